"""The arrays of a store against plain Python on its `store.json`, which is how stored runs were split and drawn."""

import collections
import dataclasses
import json
import os
import shutil

import numpy as np
import pytest

from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.pretraining.mixture import pools_of
from jaxeeg.data.store import columns, index, records
from jaxeeg.data.store.reading import open_store
from jaxeeg.errors import InputError
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.people import split_people, usable_records, wanted_records
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.folder import data_identity
from jaxeeg.runs.seen import checkpoint_record
from jaxeeg.system import files
from tests.data.test_verify import refuse_writes
from tests.support import store_of, write_noise


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(columns, "_KEPT_FROM_BYTES", 0)
    monkeypatch.setattr(columns, "_BATCH", 40)
    monkeypatch.setattr(index, "_PIECE_BYTES", 7)
    monkeypatch.setattr(records, "_CHUNK_ROWS", 50)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("columns") / "eeg"
    write_noise(folder / "a.edf")
    write_noise(folder / "b.edf", channels=("Cz", "Pz", "Fz"))
    return store_of(folder).path


def write_varied(template, path, seed, **style):
    """A store that lists 200 recordings, with copies, odd names, and none or several usable ranges."""
    rng, content = np.random.default_rng(seed), json.loads((template / "store.json").read_bytes())
    items = [json.loads(json.dumps(content["recordings"][kind])) for kind in rng.integers(2, size=200)]
    for item in items:
        name = f"{rng.integers(1500)}.edf"
        item["entry"].update(path=f"/{name}", name=name, corpus=f"corpus {rng.integers(3)}", session=name[:1])
        item["entry"].update(subject=f'Zoë "%d" {rng.integers(30)}', trials=[[seed, 1.0, "left", None, False]])
        usable = [[3 * run, 3 * run + int(rng.integers(1, 3))] for run in range(rng.integers(4))]
        item["placement"].update(fingerprint=files.digest(int(rng.integers(1500))), usable=usable)
    shutil.copytree(template, path)
    (path / "store.json").write_text(json.dumps({**content, "recordings": items}, **style), encoding="utf-8")
    return items


@pytest.fixture
def store(template, tmp_path):
    write_varied(template, tmp_path / "store", 0)
    return tmp_path / "store"


@pytest.fixture
def builds(monkeypatch):
    paths, derived = [], columns._derived
    monkeypatch.setattr(columns, "_derived", lambda path, *rest: paths.append(path) or derived(path, *rest))
    return paths


def person(item):
    return f"{item['entry']['corpus']}/{item['entry']['subject']}"


def first_of_each(items, key):
    first = {}
    return [item for item in items if first.setdefault(key(item), item) is item]


def test_people_digests_and_windows_are_those_of_plain_python(template, tmp_path):
    items = write_varied(template, tmp_path / "a", 1) + write_varied(
        template, tmp_path / "b", 2, indent=1, ensure_ascii=False
    )
    excluded = person(items[0])
    config = pretrain_config(None, {"data": [tmp_path / "a", tmp_path / "b"], "exclude": [excluded], "seed": 7})
    wanted = wanted_records(distinct_records(open_data(config.data, config)), config)
    training, held_out = split_people(usable_records(wanted, config), config)

    items = first_of_each(first_of_each(items, lambda i: i["entry"]["path"]), lambda i: i["placement"]["fingerprint"])
    items = [item for item in items if person(item) != excluded and item["placement"]["usable"]]
    unseen = set()
    for corpus in {item["entry"]["corpus"] for item in items}:
        people = {person(item) for item in items if item["entry"]["corpus"] == corpus}
        unseen.update(sorted(people, key=lambda name: files.digest([7, name]))[: round(0.1 * len(people))])
    assert {record.entry.person for record in held_out} == unseen != set()
    items = [item for item in items if person(item) not in unseen]
    rows = [
        (person(i), i["entry"]["session"], *map(i["placement"].get, ("key", "fingerprint", "usable"))) for i in items
    ]
    for more in ([], [{"b": 1, "a": None}, "é"]):
        expected = {"recordings": len(rows), "digest": files.digest([rows, *more])}
        assert data_identity(training, *more) == data_identity(list(training), *more) == expected

    windows = collections.defaultdict(list)
    for item in items:
        starts = [second for run in item["placement"]["usable"] for second in range(*run)]
        windows[item["entry"]["corpus"], item["montage"]] += [(item["entry"]["path"], second) for second in starts]
    for pool, every in zip(pools_of(training), windows.values(), strict=True):
        owners, seconds = pool.draw(np.random.default_rng(0), 20)
        drawn = [(record.entry.path, second) for record, second in zip(pool.records(owners), seconds, strict=True)]
        assert drawn == [every[pick] for pick in np.random.default_rng(0).choice(len(every), 20, replace=False)]


def test_a_file_in_two_stores_gets_the_trials_of_both(template, tmp_path):
    first, second = ({i["entry"]["path"] for i in write_varied(template, tmp_path / str(n), n)} for n in (1, 2))
    joined = distinct_records([open_store(tmp_path / name) for name in "12"])
    twice = {record.entry.path for record in joined if [trial.onset for trial in record.entry.trials] == [1, 2]}
    assert twice == first & second & {record.entry.path for record in joined} != set()


def test_an_altered_record_alters_the_digest(store):
    record = open_store(store).records[0]
    altered = dataclasses.replace(record, entry=dataclasses.replace(record.entry, session="other"))
    assert data_identity([altered]) != data_identity([record])


def test_pretraining_starts_without_parsing_the_index_or_an_object_for_each_recording(store, builds, monkeypatch):
    open_store(store)
    rows, item = [], columns.Columns.item
    monkeypatch.setattr(columns.Columns, "item", lambda self, row: rows.append(row) or item(self, row))
    monkeypatch.setattr(files, "read_versioned", None)
    config = pretrain_config(None, {"data": store})
    training, _ = split_people(usable_records(distinct_records(open_data(config.data, config)), config), config)
    pools_of(training), data_identity(training)
    checkpoint_record(ModelCard(model="tsp", network={}, preprocessing={}), store.parent / "checkpoints", training)
    assert len(builds) == 1
    assert len(rows) < len(training) / 2  # those that warnings name


def test_the_columns_survive_a_copy_but_not_a_change_or_damage(store, builds):
    expected = data_identity(open_store(store).records)
    copy = shutil.copytree(store, store.with_name("copy"), copy_function=shutil.copyfile)
    assert (data_identity(open_store(copy).records), len(builds)) == (expected, 1)
    kept = (copy / "store.columns").read_bytes()
    for count, damaged in enumerate([kept[:500] + b"?" + kept[501:], kept[:-100], b""], 2):
        (copy / "store.columns").write_bytes(damaged)
        assert (data_identity(open_store(copy).records), len(builds)) == (expected, count)
    (copy / "store.json").write_bytes((copy / "store.json").read_bytes().replace(b"corpus 1", b"corpus 9"))
    os.utime(copy / "store.json", (5, 5))
    assert "corpus 9" in open_store(copy).records.corpora()[1]


def test_a_read_only_store_is_indexed_once_and_opens_even_without_a_cache(store, builds, monkeypatch, caplog):
    refuse_writes(monkeypatch, store)
    assert (len(open_store(store).records), len(open_store(store).records), len(builds)) == (200, 200, 1)
    monkeypatch.setenv("JAXEEG_CACHE", str(store / "cache"))
    assert len(list(open_store(store).records)) == 200
    assert "will be indexed again" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: "[]",
        lambda text: text[:-1],
        lambda text: text[: len(text) // 2],
        lambda text: text.replace('"offset"', '"other"'),
        lambda text: text.replace('"montages"', '"other"'),
    ],
)
def test_a_damaged_index_is_named(store, damage):
    (store / "store.json").write_text(damage((store / "store.json").read_text()))
    with pytest.raises(InputError, match=r"store\.json is not a readable jaxeeg store .* prepare the store again"):
        open_store(store)


def test_hosts_that_index_at_once_keep_the_file_of_the_first(store, monkeypatch):
    """On a network disk, a map of a file that another host has replaced kills its process."""
    fsync, first = os.fsync, []

    def let_another_host_finish(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        first.extend([columns.columns_of(store), (store / columns.COLUMNS).stat().st_ino])

    monkeypatch.setattr(os, "fsync", let_another_host_finish)
    assert len(columns.columns_of(store)) == len(first[0]) == 200
    assert (store / columns.COLUMNS).stat().st_ino == first[1]
    assert not list(store.glob(f".*{files.PARTIAL}"))


def test_the_arrays_are_kept_on_a_disk_without_hard_links(store, builds, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert len(columns.columns_of(store)) == len(columns.columns_of(store)) == 200
    assert len(builds) == 1 and (store / columns.COLUMNS).exists()
