import collections
import gc

import jax
import numpy as np
import pytest
import scipy.stats

from jaxeeg.data.pretraining.mixture import Buffers, Mixture, corpus_shares, pools_of
from jaxeeg.data.pretraining.shapes import Shape
from jaxeeg.data.settings import Masking
from jaxeeg.data.simulate import CLINICAL
from tests.support import store_of, write_noise


@pytest.fixture(scope="module")
def pools(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixture")
    for number in range(3):
        write_noise(folder / "wide" / f"{number}.edf", 40, CLINICAL, seed=number)
    write_noise(folder / "narrow" / "0.edf", 40, seed=5, sfreq=128)
    return pools_of([record for name in ("wide", "narrow") for record in store_of(folder / name).records])


def mixture_of(pools, seed=0, shapes=(), **shares):
    shares = corpus_shares(pools, shares.get("weights", {}), shares.get("temperature", 1))
    return Mixture(pools, shares=shares, masking=Masking(), batch_size=8, sfreq=200, seed=seed, shapes=shapes)


def content(batch):
    return [array.tobytes() for part in batch for array in part.values()]


def test_a_batch_depends_only_on_seed_and_step(pools):
    used = mixture_of(pools)
    earlier = [content(used.batch(step)) for step in range(5)]
    assert content(mixture_of(pools).batch(3)) == earlier[3] != earlier[4]
    assert content(mixture_of(pools, seed=1).batch(3)) != earlier[3]


def test_hosts_read_parts_of_one_global_batch(pools):
    whole, part = mixture_of(pools).batch(7), mixture_of(pools).batch(7, slice(4, 8))
    assert all(np.array_equal(part.rows[name], whole.rows[name][4:]) for name in whole.rows)
    assert all(np.array_equal(part.shared[name], whole.shared[name]) for name in whole.shared)


def test_a_window_is_a_copy_of_the_store_with_each_halfs_own_scale(pools):
    mixture = mixture_of(pools, shapes=[Shape(19, 10)])
    for step in range(4):
        batch, count = mixture.batch(step), len(mixture.draw(step).pool.montage.channels)
        for signal, scales, gain, (record, second) in zip(
            *batch.rows.values(), mixture.draw(step).windows, strict=True
        ):
            assert gain == record.place.gain
            np.testing.assert_array_equal(signal[:, :count], record.signal()[200 * second :][:2000])
            np.testing.assert_allclose(
                scales, np.percentile(np.abs(signal.reshape(2, 1000, 19).astype(float)), 95, axis=1), rtol=1e-3
            )


def test_every_start_is_drawn(pools):
    draws = [window for step in range(300) for window in mixture_of(pools[:1]).draw(step).windows]
    assert {(record.entry.name, second) for record, second in draws} == {
        (f"{n}.edf", s) for n in range(3) for s in range(31)
    }


@pytest.mark.parametrize(
    ("shares", "wide"),
    [
        ({}, 0.75),
        ({"weights": {"narrow": 3}}, 0.5),
        ({"temperature": 2}, 3**0.5 / (1 + 3**0.5)),
        ({"weights": {"wide": 0}}, 0),
    ],
)
def test_corpora_come_in_their_shares(pools, shares, wide):
    mixture = mixture_of(pools, **shares)
    assert np.mean([mixture.draw(step).pool.corpus == "wide" for step in range(400)]) == pytest.approx(wide, abs=0.01)


def test_the_mask_ratio_follows_the_papers_distribution_in_few_shapes(pools):
    mixture = mixture_of(pools[:1])
    draws = [mixture.draw(step) for step in range(3000)]
    ratios = scipy.stats.truncnorm(-0.2, 1.4, 0.55, 0.25)
    for visible, count in collections.Counter(draw.visible for draw in draws).items():
        assert count / 3000 == pytest.approx(
            np.diff(ratios.cdf((19 - visible + np.array([-0.5, 0.5])) / 19))[0], abs=0.025
        )
    drawn = collections.Counter(mixture.shape(step) for step in range(3000))
    assert len(drawn) == 3
    assert {shape: count / 3000 for shape, count in drawn.items()} == pytest.approx(
        mixture.shape_use().shares, abs=0.025
    )
    assert all(len(mixture.batch(step).shared["slots"]) == mixture.shape(step).slots for step in range(20))
    assert {mixture_of(pools[1:]).draw(step).visible for step in range(100)} == {1, 2}


def test_memory_is_used_again_only_when_no_view_and_no_device_holds_it():
    buffers, kind = Buffers(), np.dtype("f2")
    first = buffers.empty((64, 64), kind)
    first[:] = 1
    address, view, placed = first.ctypes.data, first[:, :3], jax.device_put(first)
    del first
    buffers.empty((64, 64), kind)[:] = 2
    assert (view == 1).all()
    del view
    buffers.empty((64, 64), kind)[:] = 3
    assert (np.array(placed) == 1).all()
    del placed
    gc.collect()
    assert address in [array.ctypes.data for array in [buffers.empty((8, 8), kind) for _ in range(2)]]
