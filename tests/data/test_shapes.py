import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeeg.data.pretraining.shapes import MOST_SHAPES, Shape, choose_shapes, shape_use, smallest_holding, visible_count
from jaxeeg.data.settings import Masking

# The paper's corpora by channel count, in hours.
PAPER = {18: 740, 19: 1510, 26: 90, 62: 360}


def shares_of(sizes):
    return {count: size / sum(sizes.values()) for count, size in sizes.items()}


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(2, 256), st.floats(1e-3, 1e3), min_size=1, max_size=30), st.integers(1, 5))
def test_a_few_shapes_hold_every_batch(sizes, buckets):
    masking = Masking(buckets=buckets)
    shapes = choose_shapes(shares_of(sizes), masking)
    assert len(shapes) <= min(MOST_SHAPES, buckets * len(sizes))
    for count in sizes:
        need = Shape(count, visible_count(masking, count, 1.0))
        held = smallest_holding(shapes, need)
        assert held.width >= need.width and held.slots >= need.slots


def test_one_wide_montage_does_not_widen_the_others():
    shapes = choose_shapes(shares_of(dict.fromkeys([*range(16, 30), 128], 1)), Masking(buckets=1))
    assert all(smallest_holding(shapes, Shape(count, 1)).width - count <= 3 for count in range(16, 30))


def test_the_papers_mixture_loses_little_to_padding():
    shapes = choose_shapes(shares_of(PAPER), Masking())
    assert len(shapes) == MOST_SHAPES
    assert 0 < shape_use(shapes, shares_of(PAPER), Masking()).padding < 0.08


def test_padding_is_the_share_of_tokens_that_are_not_real():
    half = Masking(low=0.5, high=0.5)
    use = shape_use([Shape(8, 4), Shape(20, 10)], {4: 0.5, 20: 0.5}, half)
    assert use.shares == pytest.approx({Shape(8, 4): 0.5, Shape(20, 10): 0.5})
    assert use.padding == pytest.approx(1 - (6 + 30) / (12 + 30))


def test_a_shape_is_kept_only_if_it_saves_enough():
    shares, masking = shares_of({4: 1, 8: 1, 19: 2}), Masking(buckets=1)
    # Padding 4 channels to 8 costs the average window 1.5 tokens, and then both to 19 costs it 8.
    widths = {least: [shape.width for shape in choose_shapes(shares, masking, least)] for least in (1, 2, 9)}
    assert widths == {1: [4, 8, 19], 2: [8, 19], 9: [19]}
