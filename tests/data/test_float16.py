import numpy as np

from jaxeeg.data.preprocessing.float16 import as_float16


def test_rounding_is_numpys_at_and_around_every_float16_and_every_tie():
    # Every sign, exponent and kept mantissa, with the dropped bits at zero, at a tie, and beside each.
    bits = (np.arange(2**19, dtype=np.uint32) << 13)[:, None] | np.array([0, 1, 0xFFF, 0x1000, 0x1001, 0x1FFF], "u4")
    block = bits.view(np.float32).T
    with np.errstate(invalid="ignore"):  # signalling NaNs
        found, expected = as_float16(block), np.clip(block, -65504, 65504).astype(np.float16)
    np.testing.assert_array_equal(found.view(np.uint16), expected.view(np.uint16), strict=True)


def test_wider_and_empty_blocks_are_rounded_too():
    assert as_float16(np.array([[1e9, -0.1]])).tolist() == [[65504, float(np.float16(-0.1))]]
    assert as_float16(np.zeros((3, 0), np.float32)).shape == (3, 0)
