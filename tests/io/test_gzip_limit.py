import functools
import gzip
import zlib

import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io import gzip_size, limits
from jaxeeg.io.sources.listing import read
from jaxeeg.io.tables.table import read_rows

MB = 2**20


@pytest.fixture
def unpacked(monkeypatch):
    """The sizes of all that is unpacked, by the check or by a reader."""
    sizes = []

    class Counting:
        def __init__(self, make, *arguments, **keywords):
            self.inner = make(*arguments, **keywords)

        def __getattr__(self, name):
            return getattr(self.inner, name)

        def decompress(self, *arguments):
            content = self.inner.decompress(*arguments)
            sizes.append(len(content))
            return content

    for name in {"decompressobj", "_ZlibDecompressor"} & set(dir(zlib)):  # gzip takes the second from Python 3.12
        monkeypatch.setattr(zlib, name, functools.partial(Counting, getattr(zlib, name)))
    return sizes


def one_member(head, block, count):
    """A stream of any length, for the price of packing one block. A reader finds no end to it."""
    packer = zlib.compressobj(wbits=31)
    start, packed = (packer.compress(part) + packer.flush(zlib.Z_FULL_FLUSH) for part in (head, block))
    return start + packed * count


def many_members(head, block, count):
    return gzip.compress(head) + gzip.compress(block, 6) * count


@functools.cache
def signal(lines):
    return b"".join(
        b"%d,%d\n" % tuple(pair) for pair in np.random.default_rng(0).integers(-999, 999, (lines, 2)).tolist()
    )


@pytest.mark.parametrize("pack", [one_member, many_members])
@pytest.mark.parametrize(
    ("head", "line", "reader", "message"),
    [
        (b"path,label\n", b"a.edf,x\n", read, "more than 128 MB"),
        (b"onset,label\n", b"1.5,cue\n", lambda path: read_rows(path, one_of=["onset"]), "more than 128 MB"),
        (b"C3,C4\n" + signal(20_000), b"0.0,0.0\n", lambda path: read(path, sfreq=200), "200 times its own size"),
    ],
    ids=["manifest", "events", "signal"],
)
def test_a_file_past_the_limit_is_refused_after_little_of_it(tmp_path, unpacked, pack, head, line, reader, message):
    (tmp_path / "a.csv.gz").write_bytes(pack(head, line * (MB // 8), 5000))  # 5 GB, so the trailer's length wraps
    with pytest.raises(InputError, match=rf"a\.csv\.gz.*{message}"):
        reader(tmp_path / "a.csv.gz")
    assert 0 < sum(unpacked) < 100 * MB


def test_varied_content_is_judged_by_its_start(tmp_path, unpacked, monkeypatch):
    monkeypatch.setattr(gzip_size, "_EVIDENCE", MB)
    block = signal(100_000)
    (tmp_path / "a.gz").write_bytes(one_member(b"", block, 40))
    assert 20 * len(block) < gzip_size.size_past(tmp_path / "a.gz", 20 * len(block)) <= 40 * len(block)
    assert sum(unpacked) < 2 * MB
    assert gzip_size.size_past(tmp_path / "a.gz", 40 * len(block)) is None


def test_a_flat_start_does_not_condemn_the_signal_after_it(tmp_path):
    (tmp_path / "a.gz").write_bytes(
        many_members(b"", b"0,0\n" * (MB // 4), 100) + many_members(b"", signal(100_000), 10)
    )
    assert gzip_size.size_past(tmp_path / "a.gz", 128 * MB) is None


def test_an_ordinary_signal_is_hardly_unpacked_to_check_it(tmp_path, unpacked):
    (tmp_path / "a.gz").write_bytes(many_members(b"", signal(100_000), 20))
    limits.check_gzip(tmp_path / "a.gz", limits.MAX_STREAMED_BYTES)
    assert sum(unpacked) < MB


def test_damage_is_left_for_the_reader_to_name(tmp_path):
    packed = gzip.compress(b"onset,label\n" + signal(100_000))
    (tmp_path / "a.csv.gz").write_bytes(packed[:1000] + bytes(range(256)) * 1000)
    with pytest.raises(InputError, match=r"a\.csv\.gz.*damaged"):
        read_rows(tmp_path / "a.csv.gz", one_of=["onset"])
