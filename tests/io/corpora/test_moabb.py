"""MOABB's simulated data sets. MOABB takes seconds to import, so it is imported in the tests, not on collection."""

import datetime
import http.server
import json
import os
import re
import runpy
import sys
import threading
import urllib.request
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import pytest
from filelock import FileLock

import jaxeeg
from jaxeeg.data.examples import labelled_examples, settled
from jaxeeg.data.settings import Labelling, Preprocessing
from jaxeeg.errors import InputError
from jaxeeg.io.corpora import moabb_sets
from jaxeeg.io.corpora.download import download
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover
from tests.support import command, store_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

SFREQ, HANDS = 250, ["left_hand", "right_hand"]
# (sample, code). 99 is no class, and the last trial runs past the end.
CUES = [(20, 1), (500, 2), (900, 99), (1300, 1), (2000, 3), (2700, 2), (3400, 1), (4900, 2)]


@pytest.fixture(autouse=True)
def private_home(tmp_path):
    """MOABB writes to MNE's settings and to the environment."""
    (home := tmp_path / "home" / "mne_data").mkdir(parents=True)
    own = {"_MNE_FAKE_HOME_DIR": str(home.parent), "MNE_DATA": str(home), "no_proxy": "127.0.0.1"}
    with mock.patch.dict(os.environ, own), mne.use_log_level("ERROR"):
        yield home


def fake(events=HANDS, **options):
    from moabb.datasets import FakeDataset

    return FakeDataset(events, **{"n_subjects": 2, "n_runs": 1, "n_events": 12, "duration": 40, "seed": 0, **options})


def awkward(*, stim=True, interval=(0.5, 2.5), unit_factor=1e6, events=None, paradigm="imagery", dated=True):
    from moabb.datasets.base import BaseDataset
    from moabb.datasets.metadata import schema

    def run(seed, cues):
        names, kinds = ["C3", "Cz", "C4", "Fp1", "Trig"], ["eeg", "eeg", "eeg", "eog", "stim"]
        signal = np.random.default_rng(seed).normal(0, 20 / unit_factor, (5, 20 * SFREQ))
        signal[4] = 0
        signal[4, [at for at, _ in cues]] = [code for _, code in cues]
        raw = mne.io.RawArray(signal, mne.create_info(names, SFREQ, kinds), first_samp=777)
        raw.set_meas_date(datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC) if dated else None)
        raw.info["chs"][0]["loc"][:3] = (-0.06, 0.01, 0.07)
        notes = [(11.5, 0.2, "BAD_blink")] if dated else []
        if not stim:
            notes += [(at / SFREQ, 0, {1: HANDS[0], 2: HANDS[1]}.get(code, "beep")) for at, code in cues]
            raw.drop_channels("Trig")
        return raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)) if notes else None)

    class Awkward(BaseDataset):
        METADATA = schema.DatasetMetadata(
            schema.AcquisitionMetadata(SFREQ, {"eeg": 3}),
            schema.ParticipantMetadata(2, ages=[31, 44], sexes=["female", "male"]),
            schema.ExperimentMetadata(paradigm),
            schema.DocumentationMetadata(investigators=["A. Müller"], license="CC0"),
        )

        def _get_single_subject_data(self, subject):
            rest = {"1rest": run(9, [(900, 99)])} if stim else {}  # without triggers, MOABB refuses such a run
            return {"0train": {"0": run(subject, CUES), **rest}, "1test": {"0": run(5, CUES)}}

        def data_path(self, subject, path=None, force_update=False, update_path=None, verbose=None):
            return []

    events = events or dict(zip(HANDS, (1, 2), strict=True))
    return Awkward([1, 2], 2, events, "Awkward", list(interval), paradigm, "10.0/example", unit_factor)


def entries_of(folder):
    listing = discover(folder, ReadOptions())
    assert (listing.skipped, listing.warnings) == ((), ())
    return listing.entries


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stim": False, "unit_factor": 1},
        {"stim": False, "dated": False, "interval": (0.51, 1.51)},
        {"interval": (-0.2, 0.8), "paradigm": "p300", "events": {"Target": [1, 3], "NonTarget": [2]}},
    ],
)
def test_the_default_trials_are_moabbs_own_epochs(tmp_path, options):
    from moabb.paradigms import MotorImagery

    dataset = awkward(**options)
    download(dataset, tmp_path / "set", subjects=[1])
    if "events" in options:  # the same trials, for a paradigm that takes one code for each class
        dataset = awkward(interval=options["interval"], events={"Target": 1, "NonTarget": 2, "Target3": 3})
    expected, labels, _ = MotorImagery(fmin=None, fmax=None).get_data(dataset, [1])

    as_recorded = Preprocessing(sfreq=SFREQ, highpass=None, lowpass=None)
    records = store_of(tmp_path / "set", preprocessing=as_recorded).records
    examples = labelled_examples(records, None, settled(records, None, Labelling(), SFREQ), SFREQ)
    signals = {path: jaxeeg.read(path).data for path in set(examples.paths)}
    cut = [
        signals[path][:, at : at + examples.samples] for path, at in zip(examples.paths, examples.starts, strict=True)
    ]
    assert examples.texts.tolist() == [label.rstrip("3") for label in labels] and len(labels) >= 8
    np.testing.assert_allclose(cut, expected[:, :, :-1], atol=1e-4)  # MNE's epochs include their last instant
    assert 15 < np.std(cut) < 25


def test_people_sessions_channels_and_credit_are_kept(tmp_path):
    out = tmp_path / "set"
    download(awkward(), out, subjects=[2])
    table = out / "participants.tsv"
    header, row = table.read_text().splitlines()
    table.write_text(f"{header}\tgroup\n{row}\t007\n")
    assert len(download(awkward(), out)) == 6
    entries = entries_of(out)
    facts = {(e.subject, e.attributes["age"], e.attributes["sex"], e.attributes.get("group")) for e in entries}
    assert facts == {("AwkwardS001", "31", "F", None), ("AwkwardS002", "44", "M", "007")}
    assert [(e.session, e.attributes["run"]) for e in entries[:3]] == [
        ("0train", "0"),
        ("0train", "1rest"),
        ("1test", "0"),
    ]
    recording = jaxeeg.read(entries[0].path)
    assert (recording.channels, recording.ignored_channels) == (("C3", "Cz", "C4"), ("Fp1",))
    np.testing.assert_allclose(mne.io.read_raw(entries[0].path).info["chs"][0]["loc"][:3], (-0.06, 0.01, 0.07))
    assert jaxeeg.read(entries[1].path).events == ()
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["Authors"], description["License"]) == (["A. Müller"], "CC0")
    assert "doi:10.0/example" in (out / "README").read_text(encoding="utf-8")


def test_data_sets_in_folders_of_one_name_share_no_people(tmp_path):
    download(awkward(), tmp_path / "all" / "a" / "raw")
    download(fake(), tmp_path / "all" / "b" / "raw")
    assert len({entry.person for entry in entries_of(tmp_path / "all")}) == 4


def test_names_that_bids_forbids_stay_apart():
    labels = {moabb_sets._label(name) for name in ("a1", "a_1", "a-1", "../a1", "é")}
    assert len(labels) == 5 and all(re.fullmatch("[A-Za-z0-9]+", label) for label in labels)


@pytest.mark.parametrize(
    ("name", "meant"),
    [("bnci2014_001", "BNCI2014_001"), ("BNCI2014-001", "BNCI2014_001"), ("physionetmotorimagery", "PhysionetMI")],
)
def test_a_data_set_goes_by_its_class_or_its_code(name, meant):
    assert type(moabb_sets.dataset_named(name)).__name__ == meant


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("moabb:FakeDatset", {}, "Did you mean 'FakeDataset'"),
        ("moabb:", {}, "Unknown MOABB data set"),
        ("MOABB:FakeDataset", {"subjects": [1, 11]}, "no subject 11. Choose from 1, 2"),
        ("moabb:FakeDataset", {"runs": [1]}, "--runs is for eegmmidb"),
        ("moabb:FakeDataset", {"base_url": "http://127.0.0.1"}, "--base-url is for eegmmidb"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        download(name, tmp_path / "set", **options)
    assert not (tmp_path / "set").exists()


def test_without_moabb_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb.datasets.utils", None)
    with pytest.raises(InputError, match="Install the `moabb` extra"):
        download("moabb:FakeDataset", tmp_path)


def test_a_folder_takes_one_data_set_and_one_download_at_a_time(tmp_path):
    download(fake(), out := tmp_path / "set", subjects=[1])
    for other in (awkward(), fake(["feet", "tongue"])):
        with pytest.raises(InputError, match="holds moabb:FakeDataset"):
            download(other, out)
    with pytest.raises(InputError, match="holds moabb:FakeDataset"):
        download("eegmmidb", out, base_url="unused")
    with pytest.raises(InputError, match="holds other files: home, set"):
        download(fake(), tmp_path)
    with FileLock(out / ".download.lock"), pytest.raises(InputError, match="Another download"):
        download(fake(), out)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_broken_write_shows_nothing_of_its_subject_and_resumes(tmp_path, failure):
    out, dataset, save, saved = tmp_path / "set", fake(), mne.io.BaseRaw.save, []

    def breaking(raw, path):
        save(raw, path)
        saved.append(path)
        if len(saved) == 4:
            assert {entry.subject for entry in discover(out, ReadOptions()).entries} == {"FakeDatasetS001"}
            raise failure

    with mock.patch.object(mne.io.BaseRaw, "save", breaking), pytest.raises((InputError, KeyboardInterrupt)):
        download(dataset, out)
    assert len(entries_of(out)) == 2
    (out / ".subject.partial" / "ses-9").mkdir(parents=True)  # as a kill leaves it
    with mock.patch.object(dataset, "get_data", wraps=dataset.get_data) as fetch:
        assert len(download(dataset, out)) == len(entries_of(out)) == 4
    assert fetch.call_args_list == [mock.call([2])] and not list(out.rglob("ses-9"))


def test_half_a_file_in_moabbs_own_copy_is_fetched_again(tmp_path, private_home):
    answers, dataset = [None, b"ha", b"half"], fake(n_subjects=1)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if (body := answers.pop(0)) is None:
                return self.send_error(503)
            self.send_response(200)
            self.send_header("Content-Length", "4")
            self.end_headers()
            return self.wfile.write(body)

    def data_path(subject, force_update=False, **_):
        """Writes in place, as some of MOABB's loaders do."""
        forced.append(force_update)
        if force_update or not copy.exists():
            urllib.request.urlretrieve(f"http://127.0.0.1:{server.server_port}/", copy)

    copy, forced, simulate = private_home / "subject1", [], dataset._get_single_subject_data
    dataset.data_path = data_path
    dataset._get_single_subject_data = lambda subject: data_path(subject) or simulate(subject)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            for cause in ("503", "retrieval incomplete"):
                with pytest.raises(InputError, match=f"subject 1 of FakeDataset.*{cause}.*same command.*mne_data"):
                    download(dataset, tmp_path / "set")
                assert entries_of(tmp_path / "set") == ()
            assert len(download(dataset, tmp_path / "set")) == 2
        finally:
            server.shutdown()
    # The first failure wrote nothing, so it was no reason to throw a copy away.
    assert forced == [False, False, True, False] and copy.read_bytes() == b"half"


def test_the_command_gives_a_folder_that_trains_without_flags(tmp_path):
    done = command("download", "moabb:FakeDataset", "--out", tmp_path / "set", "--subjects", "2-3")
    assert (done.returncode, done.stdout.strip()) == (0, str(tmp_path / "set")), done.stderr
    assert "8 recordings are in place" in done.stderr and "Warning" not in done.stderr
    jaxeeg.finetune(data=tmp_path / "set", model="tangent", out=tmp_path / "run")
    assert jaxeeg.load(tmp_path / "run").classes == ("fake1", "fake2", "fake3")


@pytest.mark.parametrize("return_epochs", [False, True])
@pytest.mark.parametrize("kind", ["WithinSession", "CrossSession", "CrossSubject"])
@pytest.mark.parametrize("paradigm", ["imagery", "p300"])
def test_a_classifier_learns_inside_moabbs_evaluations(tmp_path, paradigm, kind, return_epochs):
    from moabb import evaluations, paradigms

    is_imagery = paradigm == "imagery"
    sizes = {"n_subjects": 1 + (kind == "CrossSubject"), "n_sessions": 1 + (kind == "CrossSession")}
    dataset = fake(
        HANDS if is_imagery else ["Target", "NonTarget"], paradigm=paradigm, n_events=20, duration=70, **sizes
    )
    noise = dataset._generate_raw

    def with_a_rhythm(count, seconds):
        raw = noise(count, seconds)
        for at in np.flatnonzero(raw.get_data()[-1] == 1):
            raw._data[0, at : at + 384] += 6e-5 * np.sin(2 * np.pi * 10 * np.arange(384) / 128)
        return raw

    dataset._generate_raw = with_a_rhythm
    task = paradigms.LeftRightImagery() if is_imagery else paradigms.P300(tmax=1)
    evaluation = getattr(evaluations, f"{kind}Evaluation")(
        task, [dataset], return_epochs=return_epochs, hdf5_path=tmp_path, random_state=0
    )
    classifier = jaxeeg.EEGClassifier("tangent" if is_imagery else "erp", sfreq=None if return_epochs else 128)
    scores = evaluation.process({"jaxeeg": classifier})["score"]
    assert len(scores) == sizes["n_subjects"] * sizes["n_sessions"] and scores.min() > 0.8


def test_the_example_scores_a_pipeline_and_a_network(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["moabb_evaluation.py", "--epochs", "1"])
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "moabb_evaluation.py"))
    scores = dict(re.findall(r"(\w+): area under the ROC curve ([\d.]+)", capsys.readouterr().out))
    assert scores.keys() == {"tangent", "eegnet"} and all(0.2 < float(score) < 0.8 for score in scores.values())
