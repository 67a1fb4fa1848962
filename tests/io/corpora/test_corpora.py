import shutil
from collections import Counter

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from jaxeeg.errors import InputError
from jaxeeg.io.corpora import corpus_names, default_task, tasks_of
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.sources.listing import discover, read, read_entry
from tests.miniatures import WRITERS, containers
from tests.miniatures.clinical import HBN_PEOPLE
from tests.miniatures.signals import frequency_of, noise

PLAIN = ReadOptions()
# corpus, release, recordings, people, channels, rates
RELEASES = [
    ("eegmmidb", "edf", 24, 6, 64, {128, 160}),
    ("eegmmidb", "bids", 24, 6, 64, {128, 160}),
    ("eegmat", None, 8, 4, 19, {500}),
    ("adhd_children", None, 8, 8, 19, {128}),
    ("sam40", "filtered", 12, 3, 32, {128}),
    ("sam40", "raw", 12, 3, 32, {128}),
    ("ssvep_exoskeleton", "fif", 4, 4, 8, {256}),
    ("ssvep_exoskeleton", "gdf", 4, 4, 8, {256}),
    ("muse", None, 3, 3, 4, {256}),
    ("mumtaz", None, 8, 4, 19, {256}),
    ("seed", "preprocessed", 3, 3, 62, {200}),
    ("seed", "raw", 3, 3, 62, {1000}),
    ("seed-iv", None, 3, 3, 62, {200}),
    ("seed-v", None, 3, 3, 62, {1000}),
    ("seed-ger", None, 3, 3, 62, {1000}),
    ("seed-fra", None, 3, 3, 62, {1000}),
    ("emotionhelper", "edf", 3, 3, 18, {300}),
    ("emotionhelper", "csv", 3, 3, 18, {300}),
    ("tuab", "3.0", 14, 14, 19, {250, 256}),
    ("tuab", "2.0", 14, 14, 19, {250, 256}),
    ("tuev", None, 7, 7, 19, {250}),
    ("hbn", "set", 3, 3, 19, {500}),
    ("hbn", "bdf", 3, 3, 19, {100}),
    ("hbn", "mat", 3, 3, 19, {500}),
    ("hbn", "raw", 3, 3, 19, {500}),
    ("tdbrain", "brainvision", 6, 3, 26, {500}),
    ("tdbrain", "bdf", 6, 3, 26, {500}),
    ("tdbrain", "csv", 6, 3, 26, {500}),
    ("predct", "bids", 3, 3, 62, {500}),
    ("predct", "mat", 3, 3, 62, {500}),
    ("predct", "cnt", 3, 3, 62, {500}),
    ("bci-iv-2a", "gdf", 6, 3, 22, {250}),
    ("bci-iv-2a", "mat", 6, 3, 22, {250}),
    ("sleep-edf", "expanded", 6, 3, 2, {100}),
    ("sleep-edf", "2002", 6, 3, 2, {100}),
]


def opened(folder, options=PLAIN):
    return [(entry, read_entry(entry, options)) for entry in discover(folder, options).entries]


def trials_of(entry, recording, task=None):
    chosen = next(other for other in tasks_of(entry.layout) if task in (None, other.name))
    return chosen.trials(entry, recording.events)


def rhythm_in(recording, trial):
    start = max(round(trial.onset * recording.sfreq), 0)
    stop = recording.n_samples if trial.to_end else round((trial.onset + trial.duration) * recording.sfreq)
    signal = recording.read_samples(start, min(stop, recording.n_samples))
    power = (np.abs(np.fft.rfft(signal - signal.mean(axis=1, keepdims=True))) ** 2).sum(axis=0)
    return round(power.argmax() * recording.sfreq / signal.shape[1])


def test_every_corpus_has_a_miniature():
    assert set(corpus_names()) == set(WRITERS) == {corpus for corpus, *_ in RELEASES}
    assert tasks_of("my recordings") == ()


def test_p300_takes_only_its_own_experiment_and_only_by_name(tmp_path):
    found = {entry.subject: trials_of(entry, recording) for entry, recording in opened(WRITERS["muse"](tmp_path))}
    assert {subject: len(trials) for subject, trials in found.items() if trials} == {"P300-subject1": 8}
    assert {(trial.label, trial.duration) for trial in found["P300-subject1"]} == {("other", 0.8)}
    assert default_task("muse") is None


def test_stress_joins_three_tasks(tmp_path):
    pairs = opened(WRITERS["sam40"](tmp_path, people=1))
    assert Counter(trial.label for pair in pairs for trial in trials_of(*pair, "stress")) == {"relax": 1, "stress": 3}


@pytest.mark.parametrize(("corpus", "release", "count", "people", "channels", "rates"), RELEASES)
def test_a_release_is_recognised_read_and_labelled(tmp_path, corpus, release, count, people, channels, rates):
    pairs = opened(WRITERS[corpus](tmp_path, **({"release": release} if release else {})))
    assert [(entry.corpus, entry.layout) for entry, _ in pairs] == [(corpus, corpus)] * count
    assert len({entry.subject for entry, _ in pairs}) == people
    assert {len(recording.channels) for _, recording in pairs} == {channels}
    assert {recording.sfreq for _, recording in pairs} == rates

    entry, recording = pairs[-1]
    assert np.isfinite(recording.positions).all()
    assert 8 < np.median(np.nanstd(recording.data, axis=1)) / (10 if corpus == "adhd_children" else 1) < 20
    alone = discover(tmp_path / entry.name, PLAIN).entries[0]
    assert (alone.person, alone.session, alone.attributes) == (entry.person, entry.session, entry.attributes)

    if corpus in ("seed-v", "tdbrain", "muse") or release == "raw":  # these miniatures hold no class signal
        return
    for task in tasks_of(corpus)[:1]:
        rhythms = {(trial.label, rhythm_in(pair[1], trial)) for pair in pairs for trial in trials_of(*pair)}
        classes = ("rest", "13Hz", "21Hz", "17Hz") if task.name == "ssvep" else task.classes
        assert rhythms == {(label, frequency_of(number)) for number, label in enumerate(classes)}


@pytest.mark.parametrize(
    ("corpus", "releases", "settings"),
    [
        ("eegmmidb", ["edf", "bids"], {"subjects": [1], "runs": [4]}),
        ("sam40", ["filtered", "raw"], {"people": 1}),
        ("ssvep_exoskeleton", ["fif", "gdf"], {"people": 1}),
        ("seed", ["preprocessed", "raw"], {"seconds": 1, "recordings": [(1, 20131107), (1, 20131027)]}),
        ("emotionhelper", ["edf", "csv"], {"seconds": 1}),
        ("hbn", ["set", "mat", "raw", "bdf"], {"seconds": 1}),
        ("tdbrain", ["bdf", "brainvision", "csv"], {"seconds": 1}),
        ("predct", ["bids", "mat"], {"seconds": 1, "people": 1}),
        ("bci-iv-2a", ["mat", "gdf"], {"subjects": [1], "per_class": 1}),
        ("sleep-edf", ["expanded", "2002"], {"people": ["SC400"]}),
    ],
)
def test_a_recording_in_several_releases_is_read_once(tmp_path, corpus, releases, settings):
    best = discover(WRITERS[corpus](tmp_path, release=releases[0], **settings), PLAIN).entries
    for release in releases[1:]:
        WRITERS[corpus](tmp_path, release=release, **settings)
    listing = discover(tmp_path, PLAIN)
    assert [entry.name for entry in listing.entries] == [entry.name for entry in best]
    assert sum("another release" in reason for _, reason in listing.skipped) == len(best) * (len(releases) - 1)


def test_corpora_side_by_side_keep_their_people_apart(tmp_path):
    for corpus in ("seed", "seed-iv", "seed-v", "seed-ger", "seed-fra"):
        WRITERS[corpus](tmp_path, seconds=1)
    listing = discover(tmp_path, PLAIN)
    assert len({entry.person for entry in listing.entries}) == len(listing.entries) == 15
    reasons = dict(listing.skipped)
    assert "features" in reasons["ExtractedFeatures/1_20131027.mat"]
    assert "another release" in reasons["EEG_raw/7_1_20180411_repaired.cnt"]


@pytest.mark.parametrize("name", ["Subject01_1.edf", "1_20240101.mat", "A01T.mat", "1_1.cnt", "v1.mat"])
def test_a_name_that_anyone_might_use_is_not_taken_for_a_corpus(tmp_path, name):
    if name.endswith(".edf"):
        containers.write_edf(tmp_path / name, noise(name, 2, 100), 100, ["C3", "C4"])
    else:
        containers.write_mat(tmp_path / name, {"signal": noise(name, 2, 100)})
    assert discover(tmp_path, PLAIN).entries[0].layout is None


def test_forcing_a_corpus_reads_renamed_files_and_checks_their_shape(tmp_path):
    containers.write_mat(tmp_path / "child.mat", {"v1p": noise("child", 19, 300).T})
    containers.write_mat(tmp_path / "other.mat", {"v2p": noise("other", 20, 300).T})
    assert read(tmp_path / "child.mat", corpus="adhd_children").sfreq == 128
    assert any("no labels" in text for text in discover(tmp_path, ReadOptions(corpus="adhd_children")).warnings)
    with pytest.raises(InputError, match=r"other\.mat.*\(300, 20\).*samples x 19"):
        read(tmp_path / "other.mat", corpus="adhd_children")
    with pytest.raises(InputError, match="Did you mean 'seed-iv'"):
        read(tmp_path / "child.mat", corpus="seed_iv")


@pytest.mark.parametrize(("corpus", "per_class"), [("seed", (3, 1, 1)), ("seed-iv", (4, 1, 1))])
def test_seed_clips_have_seams_and_a_balanced_split(tmp_path, corpus, per_class):
    task = tasks_of(corpus)[0]
    sides = dict(zip(("train", "validation", "test"), per_class, strict=True))
    for entry, recording in opened(WRITERS[corpus](tmp_path, seconds=1)):
        trials = trials_of(entry, recording)
        expected = {(label, side): count for label in task.classes for side, count in sides.items()}
        assert Counter((trial.label, trial.split) for trial in trials) == expected
        assert recording.gaps == tuple((201 * clip, 201 * clip) for clip in range(1, len(trials)))
    assert task.split == "given"


def test_seed_is_told_from_seed_iv_by_content_and_its_sessions_follow_the_dates(tmp_path):
    WRITERS["seed"](tmp_path / "a", seconds=1, recordings=[(1, 20131107), (1, 20131027), (10, 20130101)])
    WRITERS["seed-iv"](tmp_path / "a", seconds=1, recordings=[(3, 2)])
    shutil.move(tmp_path / "a" / "Preprocessed_EEG", tmp_path / "b" / "1")
    shutil.move(tmp_path / "a" / "eeg_raw_data" / "2", tmp_path / "b" / "2")
    found = [(entry.person, entry.session) for entry in discover(tmp_path / "b", PLAIN).entries]
    assert found == [("seed/10", "1"), ("seed/1", "1"), ("seed/1", "2"), ("seed-iv/3", "2")]


def test_a_seed_file_that_lacks_a_clip_is_refused(tmp_path):
    path = WRITERS["seed"](tmp_path, seconds=1) / "Preprocessed_EEG" / "1_20131027.mat"
    savemat(path, {name: value for name, value in loadmat(path).items() if "_eeg" in name and name != "djc_eeg7"})
    with pytest.raises(InputError, match=r"1_20131027\.mat.*_eeg15"):
        read(path)


def test_seed_v_takes_its_session_from_the_name_and_only_whole_clips(tmp_path):
    path = containers.write_cnt(tmp_path / "EEG_raw" / "1_1_20180804.cnt", noise(1, 2, 23000), 100, ["FP1", "FPZ"])
    (entry, recording), *_ = opened(path)
    assert [trial[:3] for trial in trials_of(entry, recording)] == [(30, 72, "happy"), (132, 96, "fear")]
    assert any("2 of the 15 clips" in warning for warning in recording.warnings)


def test_tuh_corpora_test_on_their_eval_folders(tmp_path):
    WRITERS["tuab"](tmp_path / "tuh_eeg_abnormal", train=1, test=1, seconds=1)
    WRITERS["tuev"](tmp_path / "events", train=1, test=2)
    for entry, recording in opened(tmp_path):
        assert {trial.split for trial in trials_of(entry, recording)} == {"test" if "/eval/" in entry.name else "train"}


def test_tuev_gives_a_trial_per_line_even_where_marks_repeat_or_overlap(tmp_path):
    (entry, _), *_ = opened(WRITERS["tuev"](tmp_path, train=1, test=0))
    marks = (tmp_path / entry.name).with_suffix(".rec")
    marks.write_text("0,1.0,2.0,1\r\n13,1.0,2.0,1\r\n5,1.5,2.5,6\r\n\r\n")
    trials = trials_of(entry, read_entry(entry, PLAIN))
    assert [trial[:3] for trial in trials] == [(-1, 5, "spsw"), (-1, 5, "spsw"), (-0.5, 5, "bckg")]
    assert {end for pair in tasks_of("tuev")[0].channels for end in pair.split("-")} < set(read(entry.path).channels)
    marks.write_text("0,1.0,2.0,1\n0,1.0,2.0,7\n")
    with pytest.raises(InputError, match=r"\.rec, line 2"):
        read_entry(entry, PLAIN)


@pytest.mark.parametrize("release", ["set", "mat", "raw"])
def test_hbn_keeps_the_rows_that_have_names(tmp_path, release):
    recording = read(WRITERS["hbn"](tmp_path, release=release, people=1, seconds=3))
    stored, rows = noise(HBN_PEOPLE[0], 129, 1500), dict(zip(recording.channels, recording.data, strict=True))
    for name, row in {"Fp1": 21, "Fp2": 8, "T7": 44, "T8": 107, "Fz": 10, "Pz": 61, "O2": 82}.items():
        np.testing.assert_allclose(rows[name], stored[row], atol=1e-3)
    assert not rows["Cz"].any()
    assert release == "raw" or [event.onset for event in recording.events] == [1, 2]


def test_an_hbn_file_of_test_signal_is_refused(tmp_path):
    struct = {**containers.eeglab_struct(noise(0, 6, 500), 500), "nbchan": 129.0}
    path = containers.write_mat(tmp_path / "NDARBA381JGH/EEG/raw/mat_format/RestingState.mat", {"EEG": struct})
    with pytest.raises(InputError, match=r"RestingState\.mat.*129.*\(6, 500\)"):
        read(path)
    with pytest.raises(InputError, match=r"001\.raw.*6 channels.*129"):
        read(containers.write_egi(path.parents[1] / "raw_format" / "NDARBA381JGH001.raw", noise(0, 6, 500), 500))


def test_both_releases_of_bci_iv_2a_give_the_same_trials(tmp_path):
    gdf, mat = (opened(WRITERS["bci-iv-2a"](tmp_path / kind, release=kind, subjects=[4])) for kind in ("gdf", "mat"))
    for one, other in zip(gdf, mat, strict=True):
        assert one[1].channels == other[1].channels
        assert one[1].channels[:3] == ("Fz", "FC3", "FC1")
        trials = trials_of(*one)
        assert [trial[1:] for trial in trials] == [trial[1:] for trial in trials_of(*other)]
        assert [trial.split for trial in trials] == [{"T": "train", "E": "test"}[one[0].session]] * 16
        assert len(trials_of(*one, "hands")) == 8
        first, second = (round(trials_of(*pair)[-1].onset * 250) for pair in (one, other))
        np.testing.assert_allclose(one[1].data[:, first:][:, :1000], other[1].data[:, second:][:, :1000], atol=0.05)
        assert [stop - start for start, stop in one[1].gaps] == [100] * (2 if one[0].session == "T" else 4)
        assert np.nanmin(one[1].data) > -200


def test_hidden_cues_need_the_right_true_labels(tmp_path):
    labels = WRITERS["bci-iv-2a"](tmp_path, subjects=[1], per_class=1) / "true_labels" / "A01E.mat"
    savemat(labels, {"classlabel": np.ones((5, 1))})
    with pytest.raises(InputError, match=r"A01E\.mat.*5 labels.*8 cues"):
        read(tmp_path / "A01E.gdf")
    labels.unlink()
    (entry, recording), _ = opened(tmp_path)
    assert trials_of(entry, recording) == []
    assert any("true_labels" in warning for warning in recording.warnings)


def test_eegmmidb_cues_mean_what_their_run_says(tmp_path):
    pairs = opened(WRITERS["eegmmidb"](tmp_path, subjects=[89], runs=[1, 2, 3, 4, 5, 6], cues=2))
    hands, limbs = {"left_hand", "right_hand"}, {"both_hands", "feet"}
    expected = {
        "imagery": {4: hands},
        "imagery4": {4: hands, 6: limbs},
        "executed": {3: hands},
        "executed4": {3: hands, 5: limbs},
        "eyes": {1: {"open"}, 2: {"closed"}},
    }
    for task, by_run in expected.items():
        labels = {run: {trial.label for trial in trials_of(*pair, task)} for run, pair in enumerate(pairs, 1)}
        assert {run: found for run, found in labels.items() if found} == by_run


@pytest.mark.parametrize(
    ("corpus", "task", "people", "windows"),
    [
        ("eegmat", "arithmetic", 24, 576),
        ("adhd_children", "adhd", 81, 2285),
        ("ssvep_exoskeleton", "ssvep", 8, 512 + 32),  # one recording is there twice
        ("eegmmidb", "imagery", 16, 720),
        ("sam40", "mental", 5, 300),
    ],
)
def test_real_corpora_give_the_standard_tasks(real_data, corpus, task, people, windows):
    default = tasks_of(corpus)[0]
    pairs, counts = opened(real_data / corpus), Counter()
    for entry, recording in pairs:
        for trial in trials_of(entry, recording):
            end = recording.duration if trial.to_end else min(trial.onset + trial.duration, recording.duration)
            counts[trial.label] += int((end - trial.onset) / default.window + 1e-6)
    assert (default.name, set(counts), counts.total()) == (task, set(default.classes), windows)
    assert len({entry.subject for entry, _ in pairs}) == people


def test_the_real_corpora_are_told_apart_in_one_folder(real_data):
    known = [entry for entry in discover(real_data, PLAIN).entries if entry.layout]
    assert all(entry.name.startswith(f"{entry.corpus}/") for entry in known)
    assert len({entry.person for entry in known}) == 138


def test_the_real_ssvep_releases_agree(real_data):
    name = "record-[2012.07.06-19.02.16]"
    (fif,) = opened(real_data / "ssvep_exoskeleton" / "subject01" / f"{name}_raw.fif")
    (gdf,) = opened(real_data / "formats" / "gdf" / f"{name}.gdf", ReadOptions(corpus="ssvep_exoskeleton"))
    assert 5 < np.median(fif[1].data.std(axis=1)) < 10
    np.testing.assert_allclose(gdf[1].data, fif[1].data, atol=1e-3)
    assert [trial.label for trial in trials_of(*gdf)] == [trial.label for trial in trials_of(*fif)]
