import concurrent.futures
import json
import logging
import os
import shutil
import threading
import zlib

import pytest

from jaxeeg.data.store import verify
from jaxeeg.data.store.shards import Seal
from jaxeeg.data.store.verify import Team, damaged_shards
from jaxeeg.system import files

NAMES = [f"{number:02d}" for number in range(10)]
SEALS = {name: Seal(2, zlib.crc32(name.encode()), mtime_ns=1) for name in NAMES}


@pytest.fixture
def copy(tmp_path):
    (tmp_path / "copy" / "shards").mkdir(parents=True)
    for name in NAMES:
        (tmp_path / "copy" / "shards" / f"{name}.bin").write_text(name)
    return tmp_path / "copy"


@pytest.fixture
def reads(monkeypatch):
    paths, checksum = [], verify._checksum
    monkeypatch.setattr(verify, "_checksum", lambda path: paths.append(path) or checksum(path))
    monkeypatch.setattr(verify, "_ROUND", 2)
    return paths


def together(stores):
    """What each host finds, with threads as the hosts."""
    barrier, values = threading.Barrier(len(stores), timeout=30), [None] * len(stores)

    def host(rank):
        def gather(value):
            values[rank] = value
            barrier.wait()
            everyones = json.loads(json.dumps(values))
            barrier.wait()
            return everyones

        return damaged_shards(stores[rank], SEALS, Team(rank, gather))

    with concurrent.futures.ThreadPoolExecutor(len(stores)) as pool:
        return list(pool.map(host, range(len(stores))))


def refuse_writes(monkeypatch, folder):
    """Permissions would not stop root."""
    replacing = files.replacing

    def refusing(path, **options):
        if path.is_relative_to(folder):
            raise OSError(30, "Read-only file system")
        return replacing(path, **options)

    monkeypatch.setattr(files, "replacing", refusing)


def test_a_copy_is_read_once_even_by_a_host_with_another_cache(copy, reads, monkeypatch, tmp_path):
    assert damaged_shards(copy, SEALS) == []
    monkeypatch.setenv("JAXEEG_CACHE", str(tmp_path / "other"))
    assert damaged_shards(copy, SEALS) == []
    assert sorted(path.stem for path in reads) == NAMES


def test_a_read_only_copy_is_remembered_in_the_cache(copy, reads, monkeypatch, caplog):
    refuse_writes(monkeypatch, copy)
    assert damaged_shards(copy, SEALS) == damaged_shards(copy, SEALS) == []
    assert (len(reads), list(copy.iterdir()), caplog.text) == (10, [copy / "shards"], "")


def test_having_nowhere_to_remember_is_said(copy, monkeypatch, caplog):
    refuse_writes(monkeypatch, copy.anchor)
    assert damaged_shards(copy, SEALS) == []
    assert "will be verified again" in caplog.text


def test_a_change_after_verifying_and_a_copy_of_the_copy_are_noticed(copy, reads):
    damaged_shards(copy, SEALS)
    (shard := copy / "shards" / "03.bin").write_text("xx")
    os.utime(shard, (5, 5))
    assert damaged_shards(copy, SEALS) == damaged_shards(copy, SEALS) == ["03"]
    assert reads[10:] == [shard, shard]
    again = shutil.copytree(copy, copy.with_name("again"))
    os.utime(again / "shards" / "07.bin", (6, 6))
    assert (damaged_shards(again, SEALS), sorted(path.stem for path in reads[12:])) == (["03"], ["03", "07"])


def test_an_interrupted_check_goes_on_where_it_was(copy, reads, monkeypatch):
    def interrupted(value):
        if len(reads) == 6:
            raise KeyboardInterrupt
        return [value]

    with pytest.raises(KeyboardInterrupt):
        damaged_shards(copy, SEALS, Team(0, interrupted))
    assert (damaged_shards(copy, SEALS), sorted(path.stem for path in reads[6:])) == ([], NAMES[4:])


def test_shards_are_read_at_the_same_time_with_progress(copy, monkeypatch, caplog):
    barrier, checksum = threading.Barrier(5, timeout=30), verify._checksum
    monkeypatch.setattr(verify, "_checksum", lambda path: (barrier.wait(), checksum(path))[1])
    monkeypatch.setattr(verify, "_ANNOUNCED_BYTES", 1)
    with caplog.at_level(logging.INFO, "jaxeeg"):
        assert damaged_shards(copy, SEALS) == []
    assert "10 shards" in caplog.messages[0]
    assert caplog.messages[-1].startswith("Verifying 10/10")


def test_hosts_divide_a_shared_copy_and_all_hear_of_the_damage(copy, reads):
    (copy / "shards" / "04.bin").write_text("xx")
    (copy / "shards" / "09.bin").unlink()
    assert together([copy] * 3) == [["04", "09"]] * 3
    assert sorted(path.stem for path in reads) == NAMES[:9]


def test_a_host_with_a_copy_of_its_own_checks_all_of_it(copy, reads):
    own, checked = (shutil.copytree(copy, copy.with_name(name)) for name in ("own", "checked"))
    damaged_shards(checked, SEALS)
    reads.clear()
    (own / "shards" / "06.bin").write_text("xx")
    assert together([copy, own, checked, copy]) == [["06"]] * 4
    assert sorted(reads) == [store / "shards" / f"{name}.bin" for store in (copy, own) for name in NAMES]
