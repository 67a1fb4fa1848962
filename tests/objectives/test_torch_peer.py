"""The PyTorch peer of the benchmarks computes what jaxeeg computes."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxeeg.batch import Batch
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.models.contract import Mode
from jaxeeg.models.tsp.sites import SITES
from jaxeeg.objectives.masked import hidden_blocks
from jaxeeg.objectives.tsp_losses import draw_mask

pytestmark = [pytest.mark.slow, pytest.mark.torch]

SHRUNKEN = {"width": 16, "encoder_layers": 2, "decoder_layers": 1, "heads": 2}
POSITIONS = positions_of(("Fz", "C3", "C4", "Pz", "O1", "O2")).astype(np.float32)
WINDOWS, SLOTS, KEY, GAIN = 4, 3, 3, 4.0


def in_torch(weights):
    """Our arrays by the names of the peer's. Reshaping them is left to the caller."""
    named = {}
    for name, value in weights.items():
        name = name.replace("target_", "target/").replace("mixing_", "mixing/")
        if name.endswith("tap_bias"):
            named.update({name.replace("tap_bias", f"scales/{i}/bias"): row for i, row in enumerate(value)})
        elif "/taps/" in name or name.endswith("mixing"):
            named[name.replace("taps", "scales") + "/weight"] = value
        elif name.endswith("kernel"):
            named[name.replace("kernel", "weight")] = value.T
        else:
            named[name.replace("/scale", "/weight")] = value
    return {name.replace("/", "."): np.array(value) for name, value in named.items()}


def batch_of(has_bad_channel):
    signal = np.random.default_rng(0).normal(size=(WINDOWS, 2000, 6)).astype(np.float16)
    scales = np.random.default_rng(1).uniform(1, 3, (WINDOWS, 2, 6)).astype(np.float16)
    if has_bad_channel:
        signal[0, 17, 1:3], scales[0, 0, 1:3] = np.nan, 0
    shared = {"positions": POSITIONS, "slots": np.ones(SLOTS, bool), "channels": np.int32(6)}
    return Batch({"signal": signal, "scales": scales, "gains": np.full(WINDOWS, GAIN, np.float32)}, shared)


def as_record(signal, scales):
    """A recording that is just this window."""
    return SimpleNamespace(
        stored=lambda: np.concatenate([signal, scales.repeat(5, axis=0)]),
        place=SimpleNamespace(n_samples=len(signal), gain=GAIN),
        montage=SimpleNamespace(positions=POSITIONS),
    )


def shared_weights(model_def, network):
    """Random ones, which the peer is given too. It has no classifier."""
    import torch

    rng, shapes = np.random.default_rng(2), {name: value.shape for name, value in network.state_dict().items()}
    weights = {name: 0.2 * rng.standard_normal(like.shape, np.float32) for name, like in model_def.shapes.items()}
    named = in_torch({name: value for name, value in weights.items() if not name.startswith("head/")})
    network.load_state_dict({name: torch.tensor(value).reshape(shapes[name]) for name, value in named.items()})
    return weights


def assert_same_gradients(network, gradients, model_def):
    trained = [name for name in model_def.parameters if not name.startswith("head/")]
    for name, expected in in_torch({name: gradients[name] for name in trained}).items():
        error = network.get_parameter(name).grad.numpy().reshape(expected.shape) - expected
        assert np.linalg.norm(error) <= 2e-3 * np.linalg.norm(expected) + 1e-7, name


@pytest.mark.parametrize("preset", ["paper", "small"])
def test_the_peer_gives_our_losses_and_gradients(preset, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    peer = importlib.import_module("torch_tsp")
    config = pretrain_config(None, {"model": preset, "data": ["somewhere"], "network": SHRUNKEN})
    train_step = pretraining_step(config)
    network = peer.Pretrainer(config.network, torch.tensor(list(SITES.values())) / 1000)
    weights = shared_weights(train_step.model_def, network)

    @jax.jit
    def ours(weights, batch):
        def loss(weights):
            return train_step.objective(train_step.model_def.module(weights), batch, Mode(jax.random.key(KEY)))

        return jax.grad(loss, has_aux=True)(weights), draw_mask(Mode(jax.random.key(KEY)).next_key(), batch).order

    for batch in map(batch_of, (False, True)):
        (gradients, losses), order = jax.device_get(ours(weights, batch))
        records = map(as_record, batch.rows["signal"], batch.rows["scales"])
        windows = torch.utils.data.default_collate([peer.Windows(200)[r, 0, SLOTS] for r in records])
        spatial, temporal = network(windows, torch.tensor(order).long())
        assert spatial.item() == pytest.approx(losses["loss_spatial"], rel=1e-4)
        assert temporal.item() == pytest.approx(losses["loss_temporal"], rel=1e-4)
        network.zero_grad()
        (config.objective.spatial_weight * spatial + config.objective.temporal_weight * temporal).backward()
        assert_same_gradients(network, gradients, train_step.model_def)


def test_the_peer_of_wave_gives_our_loss_and_gradients(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    config = pretrain_config(None, {"model": "wave-small", "data": ["somewhere"], "network": {"width": 16}})
    train_step, dataset = pretraining_step(config), importlib.import_module("torch_tsp").Windows(200)
    network = importlib.import_module("torch_wave").Pretrainer(config.network, config.objective)
    weights = shared_weights(train_step.model_def, network)

    @jax.jit
    @jax.value_and_grad
    def ours(weights, batch):
        return train_step.objective(train_step.model_def.module(weights), batch, Mode(jax.random.key(KEY)))[0]

    for batch in map(batch_of, (False, True)):
        expected, gradients = jax.device_get(ours(weights, batch))
        present = (batch.rows["scales"] > 0).all(1).repeat(2, axis=0)
        hidden = hidden_blocks(Mode(jax.random.key(KEY)).next_key(), POSITIONS, present, 5, config.objective)
        records = map(as_record, batch.rows["signal"], batch.rows["scales"])
        windows = torch.utils.data.default_collate([dataset[record, 0, SLOTS] for record in records])
        loss = network(windows, torch.tensor(np.array(hidden)))
        assert loss.item() == pytest.approx(expected, rel=1e-4)
        network.zero_grad()
        loss.backward()
        assert_same_gradients(network, gradients, train_step.model_def)
    drawn = network.hidden(torch.tensor(POSITIONS), torch.ones(2000, 6, dtype=torch.bool))
    ours = hidden_blocks(jax.random.key(0), POSITIONS, np.ones((2000, 6), bool), 5, config.objective)
    assert drawn.float().mean().item() == pytest.approx(float(ours.mean()), abs=0.02)
