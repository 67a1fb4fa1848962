"""TSP's blocks and the layer norm against their plain forms, and the form that each platform gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxeeg.models.contract import Mode
from jaxeeg.models.definition import ModelDef
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.models.platform import Platform, tracing_for
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.models.tsp.transformer import Transformer
from tests.models.support import quick_jit

HEADS = 2
TOKENS, COTANGENT = np.random.default_rng(0).standard_normal((2, 3, 9, 16), np.float32)
PRESENT = np.arange(9) < np.array([[9], [4], [1]])


def transformer(layers, **settings):
    """Random weights, and the network as a function of them."""
    network = TSPSettings(width=16, heads=HEADS, **settings)
    model_def = ModelDef(lambda rngs: Transformer(network, layers, Initialiser(rngs.params())))
    rng = np.random.default_rng(1)
    weights = {name: 0.4 * rng.standard_normal(like.shape, np.float32) for name, like in model_def.shapes.items()}
    return weights, lambda weights, tokens, dtype: model_def.module(weights)(tokens, PRESENT, Mode(dtype=dtype))


def plain(weights, tokens):
    def norm(name, values):
        return jax.nn.standardize(values, epsilon=1e-5) * weights[f"{name}/scale"] + weights[f"{name}/bias"]

    def dense(name, values):
        return values @ weights[f"{name}/kernel"] + weights[f"{name}/bias"]

    for block in ("blocks/0", "blocks/1"):
        projected = dense(f"{block}/query_key_value", norm(f"{block}/before_attention", tokens))
        parts = jnp.split(projected.reshape(*tokens.shape[:2], 3 * HEADS, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(*parts, mask=PRESENT[:, None, None]).reshape(tokens.shape)
        tokens += norm(f"{block}/after_attention", dense(f"{block}/attention_output", attended))
        hidden = nnx.gelu(dense(f"{block}/expand", norm(f"{block}/before_mlp", tokens)), approximate=False)
        tokens += norm(f"{block}/after_mlp", dense(f"{block}/contract", hidden))
    return norm("norm", tokens)


def with_gradients(function, weights):
    def run(weights, tokens):
        outputs, backward = jax.vjp(function, weights, tokens)
        return outputs, *backward(COTANGENT)

    return jax.tree.leaves(quick_jit(run)(weights, TOKENS))


@pytest.mark.parametrize(
    ("dtype", "tolerance", "settings"),
    [("float32", 1e-4, {}), ("bfloat16", 0.05, {}), ("bfloat16", 0.05, {"scan_layers": True, "rematerialize": True})],
)
def test_outputs_and_gradients_match_the_plain_transformer(dtype, tolerance, settings):
    weights, network = transformer(2, **settings)
    fast = with_gradients(lambda weights, tokens: network(weights, tokens, dtype), weights)
    for ours, expected in zip(fast, with_gradients(plain, weights), strict=True):
        assert np.linalg.norm(ours - expected) < tolerance * np.linalg.norm(expected)


def test_the_fused_attention_is_given_what_cudnn_takes_and_matches_the_plain_transformer(monkeypatch):
    attend, calls = jax.nn.dot_product_attention, []

    def without_cudnn(query, key, value, *, mask, implementation, **options):
        calls.append((implementation, query.dtype, mask.shape))
        return attend(query, key, value, mask=mask, **options)

    weights, network = transformer(2)
    expected = with_gradients(plain, weights)
    monkeypatch.setattr(jax.nn, "dot_product_attention", without_cudnn)
    with tracing_for(Platform("gpu", fuses_attention=True)):
        fused = with_gradients(lambda weights, tokens: network(weights, tokens, "bfloat16"), weights)
        jax.eval_shape(lambda: network(weights, TOKENS, "float32"))
    assert calls == [("cudnn", jnp.bfloat16, (3, 1, 10, 10))]
    for ours, theirs in zip(fused, expected, strict=True):
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_each_platform_gets_its_own_form_whatever_was_traced_before():
    weights, network = transformer(5)
    gradient = jax.jit(jax.grad(lambda weights: network(weights, TOKENS, "bfloat16").sum()))
    for platform, is_scanned, is_pinned in [("cpu", False, True), ("tpu", True, False)]:
        with tracing_for(Platform(platform)):
            program = str(gradient.trace(weights).jaxpr)
        has_pins = "optimization_barrier" in program or "layout_constraint" in program
        assert ("scan[" in program, has_pins) == (is_scanned, is_pinned)
