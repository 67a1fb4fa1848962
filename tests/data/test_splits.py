"""Labelled windows, and how they are split."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from jaxeeg.data.examples import labelled_examples, settled, shared_montage
from jaxeeg.data.scaled_windows import ScaledWindows
from jaxeeg.data.settings import Labelling
from jaxeeg.data.splits import Split, describe_folds, make_folds
from jaxeeg.data.windows import cleaned, microvolts
from jaxeeg.errors import InputError
from jaxeeg.io.recording import Event
from tests.support import noise, store_of, write_noise, write_study, write_trials


def examples_of(*sources, workers=None, **labelling):
    records = [record for source in sources for record in store_of(source, workers=workers).records]
    return labelled_examples(records, None, settled(records, None, Labelling(**labelling), 200), 200)


def folds_of(examples, split, **options):
    return make_folds(examples, Split.parse(split), **{"validation_share": 0.2, **options})


def manifest(folder, rows, header="path,subject,label,onset,duration,split"):
    (folder / "labels.csv").write_text("\n".join([header, *rows]))
    return folder / "labels.csv"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("splits") / "study", people=10)


@pytest.mark.parametrize("workers", [1, 2])
def test_classes_are_numbered_once_for_the_whole_data_set(tmp_path, workers):
    for seed, labels in enumerate([["right", "left"], ["right"], ["left"]]):
        write_trials(tmp_path / "eeg" / f"{seed}.edf", labels, seed)
    examples = examples_of(tmp_path / "eeg", workers=workers)
    assert (examples.classes, examples.labels.tolist()) == (("left", "right"), [1, 0, 1, 0])


def test_events_can_be_chosen_renamed_shifted_and_cut(study):
    examples = examples_of(study, events={"left": "L"}, window=1, stride=0.5)
    assert (examples.classes, len(examples), examples.samples) == (("L",), 150, 200)
    assert (examples_of(study, window=1, offset=0.25).onsets[:2] == [0.25, 1.25]).all()
    with pytest.raises(InputError, match="Did you mean 'left'"):
        examples_of(study, events={"lefft": "L"})
    with pytest.raises(InputError, match="shorter than the window of 3 s"):
        examples_of(study, window=3)


def test_overlapping_events_all_give_windows_and_stay_on_one_side(tmp_path):
    marks = [(1.0, "x"), (1.0, "y"), (1.5, "x")]
    events = [Event(onset + 4 * block, 1.0, name) for block in range(8) for onset, name in marks]
    examples = examples_of(write_noise(tmp_path / "a.edf", 40, events=events))
    assert examples.onsets[:3].tolist() == [1.0, 1.0, 1.5]
    for fold in folds_of(examples, "trial:4"):
        blocks = [set((examples.onsets[side] // 4).tolist()) for side in fold[:3]]
        assert sum(map(len, blocks)) == len(set.union(*blocks)) == 8


def test_a_trial_outside_its_recording_is_reported_and_one_at_the_edge_is_padded(tmp_path, caplog):
    write_noise(tmp_path / "a.edf", 10)
    examples = examples_of(manifest(tmp_path, ["a.edf,1,x,0,4,", "a.edf,1,y,7,4,", "a.edf,1,y,50,4,"]))
    assert "1 trial(s) are not used" in caplog.text
    signal = microvolts(examples.windows(examples.records[0].montage), np.arange(2))
    assert (signal[1, :, 600:] == 0).all()
    assert signal[1, :, :600].std() > 10


def test_channels_are_matched_by_name(tmp_path, caplog):
    write_trials(tmp_path / "eeg" / "a.edf", ["left"], 0, channels=("C3", "C4", "Fz"))
    write_trials(tmp_path / "eeg" / "b.edf", ["left"], 1, channels=("Oz", "C4", "C3"))
    examples = examples_of(tmp_path / "eeg")
    shared = shared_montage(examples.records, union=False)
    assert shared.channels == ("C3", "C4")
    assert "Fz, Oz" in caplog.text
    assert microvolts(examples.windows(shared), np.arange(2)).std(2).argmax(1).tolist() == [0, 0]
    good = ScaledWindows(examples.windows(shared_montage(examples.records, union=True))).good
    assert good.tolist() == [[True, True, True, False], [True, True, False, True]]


def test_a_bad_channel_is_zeroed_but_a_short_dropout_of_all_costs_only_its_stretch():
    block = noise(4, 300).T[None].repeat(3, 0)
    block[0, 5, 1], block[0, :, 2], block[1, :40], block[2, :200] = np.nan, 3.0, np.nan, np.nan
    signal, good = cleaned(block)
    assert good.tolist() == [[True, False, False, True], [True] * 4, [False] * 4]
    assert (signal[0, 1] == 0).all()
    np.testing.assert_array_equal(signal[1], np.nan_to_num(block[1]).T)


def test_subject_folds_follow_the_sorted_ids_and_share_nobody(study):
    examples = examples_of(study)
    folds = describe_folds(examples, folds_of(examples, "subject:4"))
    assert folds[1]["people"]["test"] == ["study/02", "study/06", "study/10"]
    for fold in folds:
        assert sorted(person for side in fold["people"].values() for person in side) == sorted(set(examples.people))
        assert fold["people"]["validation"]


@pytest.mark.parametrize(
    ("split", "sizes"), [("subject", [60, 20, 20]), ("final", [80, 20, 0]), ("trial", [64, 16, 20])]
)
def test_a_hold_out(study, split, sizes):
    (fold,) = folds_of(examples_of(study), split)
    assert [len(side) for side in fold[:3]] == sizes


def test_windows_of_a_trial_stay_together_and_each_is_tested_once(study):
    examples = examples_of(study, window=1, stride=0.5)
    folds = folds_of(examples, "trial:5", per_person=True)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(examples)))
    for fold in folds:
        assert sum(len(set(examples.trials[side])) for side in fold[:3]) == 10
        assert set(examples.people[fold.train]) == {fold.person}


def test_a_label_share_keeps_the_test_people_and_thins_the_rest(study):
    examples = examples_of(study)
    (whole,), (half,) = folds_of(examples, "subject"), folds_of(examples, "subject", label_share=0.5)
    assert half.test.tolist() == whole.test.tolist()
    assert len(half.train) + len(half.validation) == 40


def test_sessions_are_ordered_by_number_and_the_last_is_tested(tmp_path):
    for session in (1, 2, 10):
        write_trials(tmp_path / "eeg" / "sub-1" / f"ses-{session}" / "a.edf", ["left", "right"] * 4, session)
    examples = examples_of(tmp_path / "eeg")
    assert set(examples.sessions[folds_of(examples, "session")[0].test]) == {"10"}
    assert [examples.sessions[fold.test][0] for fold in folds_of(examples, "session:all")] == ["1", "2", "10"]
    with pytest.raises(InputError, match="needs at least 2 people, and the data has 1"):
        folds_of(examples, "subject")


def test_two_corpora_may_each_have_a_subject_01_and_a_first_trial(tmp_path):
    examples = examples_of(write_study(tmp_path / "ab", people=1), write_study(tmp_path / "cd", people=1, seed=1))
    assert [set(examples.people[fold.test]) for fold in folds_of(examples, "subject:2")] == [{"ab/01"}, {"cd/01"}]
    assert len(set(examples.trials)) == 20


def test_people_of_one_class_each_are_held_out_from_every_class(tmp_path):
    rows = [
        f"{write_noise(tmp_path / f'{n}.edf', 10, seed=n).name},{n},{'ill' if n < 3 else 'well'}" for n in range(12)
    ]
    examples = examples_of(manifest(tmp_path, rows, "path,subject,label"), window=5)
    assert [set(examples.labels[side]) for side in folds_of(examples, "subject")[0][:3]] == [{0, 1}] * 3


@pytest.mark.parametrize(
    ("test_row", "message"),
    [
        ("a.edf,1,x,1,2,test", "overlaps"),
        ("copy.edf,2,x,10,2,test", "hold the same signal"),
        ("b.edf,2,x,0,2,", "split"),
    ],
)
def test_a_given_split_that_leaks_is_refused(tmp_path, test_row, message):
    shutil.copy(write_noise(tmp_path / "a.edf"), tmp_path / "copy.edf")
    write_noise(tmp_path / "b.edf", seed=1)
    with pytest.raises(InputError, match=message):
        folds_of(examples_of(manifest(tmp_path, ["a.edf,1,x,0,2,train", "a.edf,1,y,4,2,train", test_row])), "given")


def test_windows_that_outlast_their_events_into_the_other_side_are_refused(tmp_path):
    write_noise(tmp_path / "a.edf")
    rows = ["a.edf,1,x,0,,train", "a.edf,1,y,6,,train", "a.edf,1,x,8,,test"]
    with pytest.raises(InputError, match=r"The trial at 8 s of .*a\.edf, or one that overlaps it"):
        folds_of(examples_of(manifest(tmp_path, rows), window=3), "given")


@pytest.mark.parametrize("text", ["subjects", "subject:1", "subject:x", "given:3", ""])
def test_a_mistyped_split(text):
    with pytest.raises(InputError, match="subject"):
        Split.parse(text)


def test_shuffling_moves_whole_trials(study):
    examples = examples_of(study, window=1)
    shuffled = examples.shuffled(0)
    assert (shuffled.labels[::2] == shuffled.labels[1::2]).all()
    assert 0.3 < np.mean(shuffled.labels == examples.labels) < 0.7
    assert shuffled.labels.sum() == examples.labels.sum()


def test_splits_do_not_depend_on_hash_seeds_or_the_order_of_files(study):
    script = """
import sys
from pathlib import Path
from tests.data.test_splits import *
records = store_of(Path(sys.argv[1])).records[:: int(sys.argv[2])]
examples = labelled_examples(records, None, settled(records, None, Labelling(), 200), 200)
for split in ("subject", "trial:3"):
    for fold in folds_of(examples, split):
        print([sorted(zip(examples.paths[side], examples.starts[side])) for side in fold[:3]])
"""
    outputs = [
        subprocess.check_output([sys.executable, "-c", script, study, order], env={"PYTHONHASHSEED": seed})
        for seed, order in (("1", "1"), ("2", "-1"))
    ]
    assert outputs[0] == outputs[1]
    assert b"sub-07" in outputs[0]


def test_sessions_named_by_date_count_within_each_person(tmp_path):
    for seed, (person, day) in enumerate([(1, 301), (1, 305), (2, 302), (2, 303), (3, 309)]):
        write_trials(tmp_path / "eeg" / f"sub-{person}" / f"ses-{day}" / "a.edf", ["left", "right"] * 4, seed)
    examples = examples_of(tmp_path / "eeg")
    assert set(examples.sessions[folds_of(examples, "session")[0].test]) == {"305", "303"}


def test_a_class_that_is_never_tested_is_pointed_out(tmp_path, caplog):
    rows = [f"{write_noise(tmp_path / f'{n}.edf', 10, seed=n).name},{n},{'well' if n else 'ill'}" for n in range(6)]
    folds_of(examples_of(manifest(tmp_path, rows, "path,subject,label"), window=5), "subject")
    assert "No test window is of the class ill" in caplog.text


def test_folds_over_recordings_keep_each_whole_and_share_their_people(tmp_path):
    for seed, name in enumerate(["sub-1/a", "sub-1/b", "sub-2/a", "sub-2/b"]):
        write_trials(tmp_path / "eeg" / f"{name}.edf", ["left", "right"] * 3, seed)
    examples = examples_of(tmp_path / "eeg")
    for fold, letter in zip(folds_of(examples, "recording:2"), "ab", strict=True):
        assert [path[-5] for path in examples.paths[fold.test]] == [letter] * 12
        assert len(set(examples.people[fold.test])) == 2


def test_files_of_alternating_classes_do_not_fill_a_fold_each(tmp_path):
    for seed in range(8):
        write_trials(tmp_path / "eeg" / f"sub-{seed // 2}" / f"{seed}.edf", [("left", "right")[seed % 2]] * 2, seed)
    examples = examples_of(tmp_path / "eeg")
    assert [np.bincount(examples.labels[fold.test]).tolist() for fold in folds_of(examples, "recording:2")] == [
        [4, 4]
    ] * 2
