from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

from jaxeeg.batch import Batch
from jaxeeg.models.definition import ModelDef
from jaxeeg.training.cost import product_flops
from jaxeeg.training.devices.mesh import devices
from jaxeeg.training.optimizer import AdamW, Hyperparams, scheduled_rate
from jaxeeg.training.settings import OptimizerSettings
from jaxeeg.training.step import TrainStep

LINEAR = ModelDef(lambda rngs: nnx.Linear(3, 2, bias_init=nnx.initializers.ones, rngs=rngs))
INPUTS = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)
RATES = Hyperparams(np.float32(0.1), np.float32(0.3))


@dataclass(frozen=True)
class Squares:
    def __call__(self, model, batch, mode):
        return (model(batch.rows["x"]) ** 2).mean(), {}


def stepped(train_step, *inputs):
    state = train_step.initial_state(0)
    for values in inputs:
        state, _ = train_step.compiled(state, RATES, devices().put(Batch({"x": values}, {})))
    return state


@pytest.mark.parametrize("accumulation", [1, 4])
def test_steps_match_optaxs_clipped_adamw_with_undecayed_biases(accumulation):
    train_step = TrainStep(LINEAR, Squares(), AdamW(0.9, 0.99, 0.5), devices(), accumulation=accumulation)
    weights = train_step.initial_state(0).weights
    adamw = optax.adamw(0.1, 0.9, 0.99, weight_decay=0.3, mask={"kernel": True, "bias": False})
    optimizer = optax.chain(optax.clip_by_global_norm(0.5), adamw)
    moments = optimizer.init(weights)
    for _ in range(3):
        gradients = jax.grad(lambda w: ((INPUTS @ w["kernel"] + w["bias"]) ** 2).mean())(weights)
        updates, moments = optimizer.update(gradients, moments, weights)
        weights = optax.apply_updates(weights, updates)
    for name, value in stepped(train_step, *[INPUTS] * 3).weights.items():
        np.testing.assert_allclose(value, weights[name], rtol=1e-5)


def test_the_state_is_donated_remembers_its_first_failure_and_trains_only_what_it_should():
    train_step = TrainStep(LINEAR, Squares(), AdamW(0.9, 0.99, None), devices(), trained=("bias",))
    first = train_step.initial_state(0)
    kernel = np.array(first.weights["kernel"].copy())
    second, _ = train_step.compiled(first, RATES, devices().put(Batch({"x": INPUTS}, {})))
    assert first.weights["bias"].is_deleted()
    np.testing.assert_array_equal(second.weights["kernel"], kernel)
    assert int(second.failed_at) == 0
    assert int(stepped(train_step, INPUTS, INPUTS * np.nan, INPUTS).failed_at) == 2


def test_the_schedule_warms_up_to_the_peak_and_falls_by_half_a_cosine():
    settings = OptimizerSettings(learning_rate=2, warmup=0.2)
    assert [scheduled_rate(settings, step, 100) for step in (0, 19, 20, 60)] == pytest.approx([0.1, 2, 2, 1])
    assert 0 < scheduled_rate(settings, 99, 100) < 0.001
    assert scheduled_rate(settings.replace(schedule="constant"), 99, 100) == 2


def test_flops_count_every_turn_of_a_loop():
    def thrice(matrix):
        return jax.lax.scan(lambda rows, _: (jax.jit(jnp.matmul)(rows, matrix), None), jnp.ones((5, 4)), length=3)[0]

    assert product_flops(jax.make_jaxpr(thrice)(jnp.ones((4, 4)))) == 3 * 2 * 5 * 4 * 4


def test_flops_count_a_convolution_and_its_gradients():
    def convolved(signal, kernel):
        return jax.lax.conv_general_dilated(signal, kernel, (1,), "SAME", feature_group_count=2).sum()

    program = jax.make_jaxpr(jax.grad(convolved, (0, 1)))(jnp.ones((3, 4, 10)), jnp.ones((6, 2, 5)))
    assert product_flops(program) == 3 * 2 * (3 * 6 * 10) * (2 * 5)
