"""The objectives `masked` and `supervised`, and mixtures, on single batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from flax import nnx

from jaxeeg.batch import Batch
from jaxeeg.data.pretraining.labelled import LabelledShape, empty_labelled
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.models.contract import Mode
from jaxeeg.models.tsp.sites import SITES
from jaxeeg.objectives.masked import MaskedSettings, hidden_blocks, log_spectrum
from tests.models.support import arrays, quick_jit
from tests.support import CHANNELS, MINUTE_WAVE

KEY = jax.random.key(0)


def built(objective, **settings):
    chosen = {"data": "nowhere", "model": "wave-small", "network": MINUTE_WAVE, "objective": objective}
    step = pretraining_step(pretrain_config(None, chosen | {f"objective.{k}": v for k, v in settings.items()}))
    return step.objective, step.model_def.module(quick_jit(step.model_def.initial)(KEY))


def batch_of(padding=0):
    signal = np.random.default_rng(0).standard_normal((4, 2000, 4)).astype(np.float16)
    pad = ((0, 0), (0, 0), (0, padding))
    rows = {"signal": np.pad(signal, pad), "scales": np.pad(np.full((4, 2, 4), 2, np.float16), pad)}
    positions = np.pad(positions_of(CHANNELS).astype(np.float32), ((0, padding), (0, 0), (0, 0)))
    return Batch(rows, {"positions": positions, "slots": np.ones(2, bool), "channels": np.int32(4)})


def run(objective, model, batch):
    return jax.tree.map(float, quick_jit(lambda model, batch: objective(model, batch, Mode(KEY)))(model, batch))


@pytest.mark.parametrize("names", [CHANNELS, tuple(SITES), ("a", "b", "c")], ids=["sparse", "10-20", "unplaced"])
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_the_share_is_hidden_on_any_cap(names, share):
    present = np.ones((500, len(names)), bool)
    present[:, 0] = False
    hidden = np.asarray(hidden_blocks(KEY, positions_of(names), present, 5, MaskedSettings(share=share)))
    assert not hidden[:, 0].any()
    assert hidden[:, 1:].mean() == pytest.approx(share, abs=0.04)


def test_neighbours_in_space_and_time_hide_together():
    positions = positions_of(("O1", "Oz", "Fp1"))
    hidden = np.asarray(hidden_blocks(KEY, positions, np.ones((2000, 3), bool), 5, MaskedSettings()))
    first, near, far, next_one, later = (hidden[:, c, p] for c, p in ((0, 0), (1, 0), (2, 0), (0, 1), (0, 2)))
    assert np.array_equal(first, near) and np.corrcoef(first, next_one)[0, 1] > 0.3
    assert max(abs(np.corrcoef(first, other)[0, 1]) for other in (far, later)) < 0.08


def test_the_spectrum_target_is_a_periodogram():
    patches = np.random.default_rng(0).standard_normal((3, 200)).astype(np.float32)
    power = 100 * scipy.signal.periodogram(patches, 200, scipy.signal.windows.cosine(200), detrend=False)[1][:, 1:65]
    np.testing.assert_allclose(log_spectrum(patches, 200), 0.7 * (np.log(power + 0.01) + 2), atol=2e-3)


def test_hidden_samples_reach_the_targets_and_no_prediction():
    objective, model = built("masked")
    forward, batch = quick_jit(lambda model, batch: objective.forward(model, batch, Mode(KEY))[1:]), batch_of()
    hidden, before = forward(model, batch)
    samples = np.repeat(hidden, 200, -1).reshape(4, 2, 4, 1000).transpose(0, 1, 3, 2).reshape(4, 2000, 4)
    batch.rows["signal"][samples] *= -0.5
    for name, (predicted, target) in forward(model, batch)[1].items():
        np.testing.assert_array_equal(predicted, before[name][0])
        np.testing.assert_array_equal((target != before[name][1]).any(-1), hidden)


def test_padding_changes_no_loss_and_the_weights_count():
    objective, model = built("masked", latent_weight=3, spectrum_weight=0.5, visible_weight=0)
    (loss, metrics), (_, padded) = (run(objective, model, batch_of(padding)) for padding in (0, 2))
    assert padded == pytest.approx(metrics, rel=1e-4)
    assert loss == pytest.approx(metrics["loss_waveform"] + 0.5 * metrics["loss_spectrum"] + 3 * metrics["loss_latent"])


def test_the_teacher_is_a_corrected_average_of_the_encoder():
    objective, model = built("masked", latent_weight=1, momentum=0.5)

    @quick_jit
    def two_steps(model):
        inputs, teacher = objective.halves(batch_of())[0], model.pretext.teacher
        teacher.tokens(model, inputs, 0.5, Mode(KEY))
        nnx.update(model, jax.tree.map(lambda value: value + 3, nnx.state(model, nnx.Param)))
        teacher.tokens(model, inputs, 0.5, Mode(KEY))
        teacher.tokens(model, inputs, 0.5, Mode())  # validation leaves it alone
        return sum(mean[...].sum() for mean in teacher.means)

    own = [value for name, value in arrays(model, nnx.Param).items() if not name.startswith(("head", "pretext"))]
    assert float(two_steps(model)) == pytest.approx(sum(float((value + 2).sum()) for value in own), rel=1e-5)


def test_a_mixture_is_the_weighted_mean_of_its_parts():
    objective, model = built("masked+tsp", **{"masked.weight": 3, "masked.visible_weight": 0, "tsp.temporal_weight": 0})
    loss, metrics = run(objective, model, batch_of())
    masked, tsp = metrics["loss_waveform"] + metrics["loss_spectrum"], 0.5 * metrics["loss_spatial"]
    assert loss == pytest.approx((3 * masked + tsp) / 4, rel=1e-5)


def test_a_task_trains_only_its_own_head():
    objective, model = built("supervised", most_classes=6)
    batch = empty_labelled(LabelledShape(4, 160), 4, 1000, 6)
    batch.rows.update(signal=batch_of().rows["signal"][:, :160], labels=np.array([2, 3, 4, 2]))
    batch.rows["scales"][:], batch.shared["classes"][[0, 1, 5]] = 1, False
    gradients = quick_jit(nnx.grad(lambda model: objective(model, batch, Mode(KEY))[0]))(model)
    assert jnp.any(arrays(gradients)["pretext.task_heads.kernel"], axis=0).tolist() == batch.shared["classes"].tolist()
    assert jnp.any(arrays(gradients)["patches.waveform.kernel"])
