"""A store of an earlier release is never taken for a current one, and the runs on it can be finished."""

import json
import logging
import shutil

import pytest

import jaxeeg
from jaxeeg.data.opening import open_data
from jaxeeg.data.settings import Preprocessing, StoreConfig
from jaxeeg.data.store.reading import open_store
from jaxeeg.io.options import ReadOptions
from jaxeeg.system import files
from tests.compatibility.stored import FIXTURES
from tests.data.cut import examples_from, raw_of, saved
from tests.support import store_of

TRIALS = [(2 * n, 2, "ab"[n % 2]) for n in range(4)]


def digest_of_0_1_0():
    return files.digest(
        [1, ReadOptions().model_dump(), Preprocessing().model_dump(exclude={"zscore", "template_positions"}), None]
    )


@pytest.fixture
def source(tmp_path):
    saved(raw_of(8, TRIALS), tmp_path / "eeg" / "sub-1_raw.fif")
    return saved(raw_of(8, [*TRIALS, (2.5, 1, "BAD_x")], seed=1), tmp_path / "eeg" / "sub-2_raw.fif").parent


def prepare_as_0_1_0(source, out):
    """With its stamps and keys, and with marks as events."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxeeg.data.store.writing.REVISION", 1)
        patch.setattr("jaxeeg.io.marks.is_bad", lambda name: False)
        return store_of(source, out)


def test_an_earlier_store_is_used_with_a_warning(tmp_path, caplog):
    open_data([str(shutil.copytree(FIXTURES / "0.1.0" / "store", tmp_path / "old"))], old_settings())
    assert "was prepared by an earlier jaxeeg" in caplog.text and "jaxeeg prepare" in caplog.text


def old_settings():
    return StoreConfig(preprocessing=json.loads((FIXTURES / "0.1.0/store/store.json").read_bytes())["preprocessing"])


def test_it_gives_the_windows_that_it_gave_but_guesses_no_mark_as_a_class(tmp_path, source):
    old = prepare_as_0_1_0(source, tmp_path / "store")
    assert (len(examples_from(old)), examples_from(old).classes) == (8, ("a", "b"))
    assert len(examples_from(old, events={"a": "a", "b": "b", "BAD_x": "BAD_x"}, window=1)) == 17


def test_prepare_renews_it_and_only_a_recording_that_changed_gets_a_new_key(tmp_path, source, caplog):
    before = [record.place.key for record in prepare_as_0_1_0(source, tmp_path / "store").records]
    store = open_store(jaxeeg.prepare(source, tmp_path / "store"))
    assert len(examples_from(store)) == 7 and "is used as it is" not in caplog.text
    assert [record.place.key == key for record, key in zip(store.records, before, strict=True)] == [True, False]
    clean = source / "sub-1_raw.fif"
    assert before[0] == files.digest([digest_of_0_1_0(), clean.name, None, {}, [files.content_hash(clean)]])
    shards = sorted((tmp_path / "store" / "shards").iterdir())
    (source / "sub-2_raw.fif").touch()
    assert sorted((jaxeeg.prepare(source, tmp_path / "store") / "shards").iterdir()) == shards


def test_an_earlier_cache_is_not_served_but_is_kept_and_named(source, caplog):
    earlier = files.cache_folder() / "stores" / files.digest([str(source), digest_of_0_1_0()])
    prepare_as_0_1_0(source, earlier)
    with caplog.at_level(logging.INFO, "jaxeeg"):
        (store,) = open_data([str(source)], StoreConfig())
    assert (len(examples_from(store)), len(examples_from(open_store(earlier)))) == (7, 8)
    assert str(earlier) in caplog.text
