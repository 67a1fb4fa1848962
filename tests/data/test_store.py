import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import jaxeeg
from jaxeeg.data.settings import Preprocessing
from jaxeeg.data.store import writing
from jaxeeg.data.store.reading import open_store
from jaxeeg.errors import InputError
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event
from tests.support import store_of, write_noise


@pytest.fixture
def source(tmp_path):
    for number in range(4):
        write_noise(tmp_path / "eeg" / f"sub-0{number}.edf", seed=number, events=[Event(1.5, 2.0, "blink é")])
    return tmp_path / "eeg"


@pytest.fixture
def reads(monkeypatch):
    names, read_entry = [], writing.read_entry
    monkeypatch.setattr(
        writing, "read_entry", lambda entry, options: names.append(entry.name) or read_entry(entry, options)
    )
    return names


def signals(store):
    return {record.entry.name: record.stored().tobytes() for record in store.records}


def test_a_store_holds_the_signal_its_events_and_its_people(source):
    store = store_of(source, preprocessing=Preprocessing(highpass=None, lowpass=None))
    record, original = store.records[2], jaxeeg.read(source / "sub-02.edf").data
    assert record.signal().dtype == np.float16
    np.testing.assert_allclose(
        record.signal().T * record.place.gain, original - original.mean(1, keepdims=True), atol=0.05
    )
    assert (record.events(), record.entry.subject, record.place.usable) == (
        [Event(1.5, 2.0, "blink é")],
        "02",
        [[0, 11]],
    )


def test_only_what_changed_is_redone(source, reads):
    before = signals(store_of(source))
    os.utime(source / "sub-00.edf", (1, 1))
    stamp = (source / "sub-01.edf").stat()
    write_noise(source / "sub-01.edf", seed=9, events=[Event(1.5, 2.0, "blink é")])
    os.utime(source / "sub-01.edf", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))  # the same size and date, too
    (source / "sub-03.edf").unlink()
    write_noise(source / "sub-04.edf", seed=4)
    reads.clear()
    store = store_of(source)
    after = signals(store)
    assert sorted(reads) == ["sub-01.edf", "sub-04.edf"]
    assert [name for name in after if after[name] == before.get(name)] == ["sub-00.edf", "sub-02.edf"]
    assert {path.stem for path in (store.path / "shards").iterdir()} == {record.place.shard for record in store.records}


def test_other_settings_redo_everything_and_a_moved_source_nothing(source, reads, tmp_path):
    out = store_of(source).path
    reads.clear()
    store_of(source.rename(tmp_path / "moved"), out)
    assert reads == []
    assert store_of(tmp_path / "moved", out, Preprocessing(sfreq=100)).records[0].place.n_samples == 2000


def test_an_interrupted_prepare_is_refused_until_it_has_resumed(source, reads, monkeypatch, tmp_path):
    counting = writing.read_entry

    def interrupt_the_third(entry, options):
        if len(reads) == 2:
            raise KeyboardInterrupt
        return counting(entry, options)

    monkeypatch.setattr(writing, "read_entry", interrupt_the_third)
    with pytest.raises(KeyboardInterrupt):
        store_of(source, tmp_path / "store")
    with pytest.raises(InputError, match="not finished"):
        open_store(tmp_path / "store")
    monkeypatch.setattr(writing, "read_entry", counting)
    assert len(store_of(source, tmp_path / "store").records) == len(reads) == 4


def test_workers_and_parts_give_the_same_store(source, reads, tmp_path):
    expected = signals(store_of(source))
    assert signals(store_of(source, tmp_path / "parallel", workers=2)) == expected
    for part in range(3):
        jaxeeg.prepare(source, tmp_path / "parts", shard=(part, 3))
    reads.clear()
    assert (signals(store_of(source, tmp_path / "parts")), reads) == (expected, [])


def test_a_copy_is_found_by_its_signal_even_in_another_format(source):
    recording = jaxeeg.read(source / "sub-01.edf")
    header = "time," + ",".join(recording.channels)
    np.savetxt(
        source / "sub-09.csv", np.c_[np.arange(4000) / 200, recording.data.T], delimiter=",", header=header, comments=""
    )
    kept, *pairs = store_of(source).records.by_signal()
    assert (len(kept), [(copy.entry.name, first.entry.name) for copy, first in zip(*pairs, strict=True)]) == (
        4,
        [("sub-09.csv", "sub-01.edf")],
    )


def test_unreadable_files_are_named_and_counted_and_the_rest_prepared(source, tmp_path, caplog):
    (source / "empty.edf").touch()
    (source / "half.edf").write_bytes((source / "sub-00.edf").read_bytes()[:9000])
    (source / "lonely.set").write_bytes(b"MATLAB")
    store = open_store(jaxeeg.prepare(source, tmp_path / "store"))
    assert (len(store.records), [name for name, _ in store.failures]) == (4, ["empty.edf", "half.edf", "lonely.set"])
    assert "half.edf" in caplog.text
    assert "3 unreadable file(s)" in caplog.messages[-1]
    with pytest.raises(InputError, match=r"empty\.edf"):
        jaxeeg.prepare(source, tmp_path / "store", strict=True)


@pytest.mark.parametrize("damage", [lambda content: content[:-64], lambda content: bytes(64) + content[64:]])
def test_a_damaged_shard_is_refused_and_then_redone_alone(source, reads, damage):
    store = store_of(source)
    expected, shard = signals(store), store.path / "shards" / f"{store.records[1].place.shard}.bin"
    shard.write_bytes(damage(shard.read_bytes()))
    with pytest.raises(InputError, match="missing or damaged"):
        open_store(store.path)
    reads.clear()
    assert (signals(store_of(source)), reads) == (expected, ["sub-01.edf"])


def test_a_copied_store_opens_without_its_source(source, tmp_path):
    store = store_of(source)
    shutil.copytree(store.path, tmp_path / "copy", copy_function=shutil.copyfile)
    shutil.rmtree(source)
    assert signals(open_store(tmp_path / "copy")) == signals(store)


def test_a_newer_format_and_a_folder_of_other_files_are_refused(source):
    index = store_of(source).path / "store.json"
    index.write_text(json.dumps({**json.loads(index.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match="Upgrade jaxeeg"):
        open_store(index.parent)
    with pytest.raises(InputError, match="is not a store"):
        writing.prepare_store(source, source, ReadOptions(), Preprocessing())


def test_reading_preparing_and_the_pipeline_import_no_jax(source, tmp_path):
    script = """
import sys, jaxeeg
from jaxeeg.jobs.inspect import inspect
from pathlib import Path
inspect([Path(sys.argv[1])], {}); jaxeeg.prepare(*sys.argv[1:])
from jaxeeg.data.pipeline import prefetched
with prefetched(lambda step: step**2, 3, 7, 2, rows=80) as batches:
    assert list(batches) == [9, 16, 25, 36]
assert "jax" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script, source, tmp_path / "store"], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_a_folder_that_cannot_be_listed_counts_as_unreadable(source, monkeypatch):
    write_noise(source / "locked" / "sub-07.edf", seed=7)
    scandir = os.scandir

    def refusing(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert [name for name, _ in store_of(source).failures] == ["locked"]
    with pytest.raises(InputError, match="locked"):
        store_of(source, strict=True)
