"""Each platform's products against plain einsums."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.models.layers import cpu_matmul
from jaxeeg.models.layers.matmul import convolution, product
from jaxeeg.models.platform import Platform, tracing_for
from tests.models.support import quick_jit

LAYOUT = "NCH", "OIH", "NCH"
CASES = [
    ("...i,io->...o", (6, 5, 24), (24, 16)),
    ("...i,io->...o", (24,), (24, 16)),
    ("...i,io->...o", (1, 24), (24, 1)),
    ("...i,io->...o", (80, 40), (40, 8)),  # the kernel's gradient is cheaper transposed
    ("...i,io->...o", (20, 13, 4), (4, 3)),  # too tall to transpose in float32
    ("oi,in->on", (3, 1), (1, 40)),
    ("bqhd,bkhd->bhqk", (3, 9, 2, 8), (3, 11, 2, 8)),
    ("bhqk,bkhd->bqhd", (1, 2, 1, 11), (1, 11, 2, 8)),
    ("fbnw,ftw->fbnt", (2, 3, 4, 17), (2, 9, 17)),
    ("oki,ibtk->obt", (8, 3, 4), (4, 2, 9, 3)),
    ("kqobn,kqt->obnt", (5, 2, 3, 2, 4), (5, 2, 9)),
    ("bfc,bct->bft", (1, 8, 9), (3, 9, 10)),  # broadcasts
    ("ij,jk->i", (8, 9), (9, 10)),  # sums an axis of one operand
]


def with_gradients(multiply, left, right, cotangent):
    result, backward = jax.vjp(multiply, left, right)
    return result, *backward(cotangent)


@pytest.mark.parametrize(("platform", "dtype"), [("cpu", jnp.float32), ("cpu", jnp.bfloat16), ("gpu", jnp.bfloat16)])
@pytest.mark.parametrize(("subscripts", "left", "right"), CASES)
def test_products_and_gradients_equal_the_plain_ones(subscripts, left, right, platform, dtype, monkeypatch):
    monkeypatch.setattr(cpu_matmul, "cpu_multiplies_bfloat16", lambda: True)  # the other form is float32's
    if platform != "cpu":  # whose layouts of bfloat16 the CPU cannot all multiply
        einsum = jnp.einsum
        monkeypatch.setattr(jnp, "einsum", lambda axes, *pair, **_: einsum(axes, *map(jnp.float32, pair)))
    # Small whole numbers, which bfloat16 holds and adds up exactly.
    result = np.einsum(subscripts, np.ones(left), np.ones(right)).shape
    arrays = [np.random.default_rng(len(shape)).integers(-2, 3, shape).astype("f4") for shape in (left, right, result)]

    @quick_jit
    def both(*arrays):
        with tracing_for(Platform(platform)):
            fast = with_gradients(lambda *operands: product(subscripts, *operands, dtype, row_major=True), *arrays)
        return fast, with_gradients(lambda *operands: jnp.einsum(subscripts, *operands), *arrays)

    for fast, plain in zip(*both(*arrays), strict=True):
        assert fast.dtype == jnp.float32
        np.testing.assert_array_equal(fast, plain)


@pytest.mark.parametrize("has_instructions", [True, False])
def test_operands_are_rounded_and_the_sum_is_not(has_instructions, monkeypatch):
    monkeypatch.setattr(cpu_matmul, "cpu_multiplies_bfloat16", lambda: has_instructions)
    nearly_one = np.full((257, 257), 1 + 2**-10, "f4")

    def multiplied(*arrays):
        return with_gradients(lambda *operands: product("ij,jk->ik", *operands, jnp.bfloat16), *arrays)

    assert ("bf16[" in str(jax.make_jaxpr(multiplied)(*[nearly_one] * 3))) == has_instructions
    np.testing.assert_array_equal(jax.jit(multiplied)(*[nearly_one] * 3), 257)


@pytest.mark.parametrize(
    ("multiply", "signal", "kernel"),
    [
        (lambda *operands: product("bi,io->bo", *operands, jnp.bfloat16), (257, 2), (2, 3)),
        (lambda *operands: product("bi,bio->bo", *operands, jnp.bfloat16), (257, 2), (1, 2, 3)),
        (lambda *pair: convolution(*pair, jnp.bfloat16, LAYOUT, 1, padding="VALID"), (257, 2, 4), (3, 2, 4)),
    ],
)
def test_on_accelerators_a_weights_gradient_is_summed_in_float32(multiply, signal, kernel):
    with tracing_for(Platform("tpu")):
        gradient = jax.grad(lambda kernel: multiply(jnp.full(signal, 1 + 2**-10), kernel).sum())(jnp.ones(kernel))
    np.testing.assert_array_equal(gradient, 257)  # which bfloat16 cannot hold


@pytest.mark.parametrize("axes", [(0, 0, 0), (1, None, 2), (None, 2, 0)])
def test_products_can_be_mapped(axes):
    rng, shapes = np.random.default_rng(0), [(2, 9, 8), (2, 8, 10), (2, 9, 10)]
    shapes = [shape if axis is None else np.insert(shape, axis, 3) for shape, axis in zip(shapes, axes, strict=True)]
    arrays = [rng.integers(-2, 3, shape).astype("f4") for shape in shapes]

    def mapped(multiply):
        return quick_jit(jax.vmap(lambda *arrays: with_gradients(multiply, *arrays), axes))(*arrays)

    fast = mapped(lambda *operands: product("bij,bjk->bik", *operands, jnp.bfloat16))
    jax.tree.map(np.testing.assert_array_equal, fast, mapped(jnp.matmul))


def test_a_stored_result_leaves_the_layout_of_the_others_alone():
    rng, rows = np.random.default_rng(0), list(range(19))[::-1]
    values, kernel, bias = (rng.integers(-2, 3, shape).astype("f4") for shape in [(2, 19, 4, 200), (200, 512), (512,)])

    def loss(kernel, values, bias):
        with tracing_for(Platform("cpu")):
            outputs = (product("...i,io->...o", values, kernel, jnp.float32, row_major=True) + bias)[:, rows]
        return outputs.sum(), outputs

    flag = "xla_cpu_use_fusion_emitters"  # as users have it; the older generator of these tests hides the fault
    options = {flag: True} if flag in os.environ.get("XLA_FLAGS", "") else {}
    step = jax.jit(jax.grad(loss, has_aux=True)).lower(kernel, values, bias).compile(options)  # the gradient is stored
    # A later program may read any other layout as if it were this one.
    assert "->(f32[200,512]{1,0}, f32[2,19,4,512]{3,2,1,0})" in step.as_text().partition("\n")[0]
    np.testing.assert_array_equal(step(kernel, values, bias)[1], (values @ kernel + bias)[:, rows])
