import mmap
import os
import resource
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
from jaxeeg.data.settings import Masking
from jaxeeg.data.simulate import CLINICAL
from jaxeeg.data.store import maps
from jaxeeg.data.store.reading import open_store
from jaxeeg.data.windows import StoredWindows
from jaxeeg.errors import RunError
from tests.support import store_of, write_noise


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return store_of(write_noise(tmp_path_factory.mktemp("maps") / "eeg" / "long.edf", 900, CLINICAL).parent).path


@pytest.fixture
def reader(monkeypatch):
    monkeypatch.setattr(maps, "_reader", maps._Reader())


@pytest.fixture
def requests(monkeypatch, reader):
    """The ranges that the kernel is asked to read."""
    seen, madvise = [], maps._libc().madvise

    def noting(address, size, advice):
        seen.extend([(address, size)] * (advice == mmap.MADV_WILLNEED))
        return madvise(address, size, advice)

    monkeypatch.setattr(maps._libc(), "madvise", noting)
    return seen


def shards_in(folder, count):
    for number in range(count):
        (folder / f"{number}.bin").write_bytes(b"%d" % number)
    return [maps.Shard(folder / f"{number}.bin") for number in range(count)]


def disk_bytes():
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["read_bytes"])


def pretraining(records):
    pools = pools_of(records)
    mixture = Mixture(pools, shares=corpus_shares(pools, {}, 1), masking=Masking(), batch_size=8, sfreq=200, seed=0)
    return lambda: mixture.batch(0).rows["signal"]


def finetuning(records):
    windows = StoredWindows(list(records), np.zeros(8, int), 20_000 * np.arange(8), 2000, 200, records[0].montage)
    return lambda: windows.read(np.arange(8))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a process's reads")
@pytest.mark.parametrize("reading", [pretraining, finetuning])
def test_cold_windows_are_requested_together_and_little_else_is_read(stored, reader, reading):
    expected = reading(open_store(stored).records)().copy()  # so that no code is left to be paged in
    read = reading(open_store(stored).records)
    with next(stored.glob("shards/*.bin")).open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    before, faults = disk_bytes(), maps._major_faults()
    windows = read()
    fetched, faults = disk_bytes() - before, maps._major_faults() - faults
    if not fetched:
        pytest.skip("the temporary folder is not on a disk")
    np.testing.assert_array_equal(windows, expected)
    assert fetched <= 1.5 * windows.nbytes
    assert faults < len(windows), "pages were read one at a time"


def test_requests_stop_while_all_is_in_memory_and_resume_after_a_fault(stored, requests, monkeypatch):
    read, faults = pretraining(open_store(stored).records), [0]
    monkeypatch.setattr(maps, "_major_faults", lambda: faults[0])
    for _ in range(maps._WARY_BATCHES):
        read()
    assert len(requests) == maps._WARY_BATCHES * 2 * 8
    requests.clear()
    read()
    assert requests == []
    faults[0] += 1
    read()
    assert len(requests) == 2 * 8


def test_a_long_piece_is_requested_whole_in_parts_that_the_kernel_does_not_cut(stored, requests):
    piece = open_store(stored).records[0].signal()[333:20_000]
    maps.request([piece, piece[:0]])
    starts, sizes = np.array(requests).T
    assert sizes.max() <= 128 * 1024
    assert list(starts[1:]) == list((starts + sizes)[:-1])
    assert 0 <= piece.ctypes.data - starts[0] < mmap.PAGESIZE
    assert starts[-1] + sizes[-1] == piece.ctypes.data + piece.nbytes


def test_more_shards_than_descriptors_stay_mapped(tmp_path):
    shards, limits = shards_in(tmp_path, 1500), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, limits[0]), limits[1]))
    try:
        for shard in shards:
            shard.content()
            shard.path.unlink()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [int(shard.content().tobytes()) for shard in shards] == list(range(1500))


@pytest.mark.parametrize("limits", [{"_MOST_MAPS": 2}, {"_VAST_BYTES": 2, "_PIECES_PER_RENEWAL": 1}])
def test_maps_are_dropped_at_the_limits_but_not_under_a_reader(tmp_path, reader, monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(maps, name, value)
    shards = shards_in(tmp_path, 3)
    held = [shard.content() for shard in shards]
    maps.request(held)
    assert shards[0].content() is not held[0]
    assert [content.tobytes() for content in held] == [b"0", b"1", b"2"]


def test_a_map_ends_with_its_last_view(tmp_path):
    view = shards_in(tmp_path, 1)[0].content()[:1]
    address = view.ctypes.data
    assert maps._libc().madvise(address, 1, mmap.MADV_NORMAL) == 0
    del view
    assert maps._libc().madvise(address, 1, mmap.MADV_NORMAL) == -1


def test_reading_needs_nothing_that_only_linux_has(stored, reader, monkeypatch):
    expected = pretraining(open_store(stored).records)().copy()
    monkeypatch.delattr(os, "posix_fadvise", raising=False)
    np.testing.assert_array_equal(pretraining(open_store(stored).records)(), expected)
    monkeypatch.setattr(maps, "_IS_POSIX", False)
    monkeypatch.setattr(maps, "_libc", None)
    np.testing.assert_array_equal(pretraining(open_store(stored).records)(), expected)


def test_a_shard_that_has_gone_is_named(tmp_path):
    with pytest.raises(RunError, match=r"gone\.bin changed while it was in use"):
        maps.Shard(tmp_path / "gone.bin").content()
