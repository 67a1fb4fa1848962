import math
from types import SimpleNamespace

import numpy as np
import pytest

from jaxeeg.methods.speller.data.codebook import default_codebook
from jaxeeg.methods.speller.data.crops import crops_of
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial
from jaxeeg.methods.speller.scores import Outcome, bits_per_character, scored, time_course, trace_of
from jaxeeg.methods.speller.voting import vote

SCHEME = Scheme(codebook=default_codebook())
STAGES = tuple(range(start, start + 1792) for start in (0, 1792, 3584))


class Record:
    entry = SimpleNamespace(person="lab/01", session="1", path="day.edf")


def voted(tasks, scheme=SCHEME):
    """`tasks` is (stages, 8 windows, 4)."""
    crops = crops_of([SpelledTrial(None, 1, 0.0, "", STAGES)], SCHEME, 256)
    eyes = np.repeat(np.eye(2)[[0, 1, 0]], 8, axis=0)
    return vote(np.hstack([np.reshape(tasks, (24, 4)), eyes]), crops, np.arange(24), scheme)


@pytest.mark.parametrize("seed", range(5))
def test_the_ranking_matches_a_plain_loop(seed):
    tasks = np.random.default_rng(seed).dirichlet(np.ones(4), (3, 8))
    keys = []
    for code in SCHEME.codebook.codes:
        columns = [SCHEME.codebook.tasks.index(task) for task in code]
        share = math.prod(np.mean(stage.argmax(1) == column) for stage, column in zip(tasks, columns, strict=True))
        keys.append((share, math.prod(stage[:, column].mean() for stage, column in zip(tasks, columns, strict=True))))
    verdicts = voted(tasks)
    assert verdicts.ranking[0].tolist() == sorted(range(36), key=keys.__getitem__, reverse=True)
    assert verdicts.shares[0].tolist() == [share for share, _ in keys]


def test_a_majority_beats_a_confident_minority():
    first = [[0.4, 0.3, 0.2, 0.1]] * 5 + [[0, 1, 0, 0]] * 3
    verdicts = voted([first, [[0, 1, 0, 0]] * 8, [[0, 0, 1, 0]] * 8])
    assert [SCHEME.codebook.characters[row] for row in verdicts.ranking[0, :2]] == ["D", "M"]
    assert verdicts.classes[0].tolist() == [[0, 0], [1, 1], [2, 0]]


@pytest.mark.parametrize(
    ("pooling", "pool", "winner"),
    [
        ("votes", lambda p: np.eye(4)[p.argmax(1)].mean(0), 0),
        ("mean", lambda p: p.mean(0), 1),
        ("geometric", lambda p: p.prod(0) ** (1 / 8), 2),
        ("max", lambda p: p.max(0), 3),
    ],
)
def test_each_pooling_has_its_own_winner_and_shares(pooling, pool, winner):
    first = np.array([[0.37, 0.32, 0.3, 0.01]] * 5 + [[0.01, 0.7, 0.28, 0.01]] * 2 + [[1e-4, 1e-4, 0.2, 0.7998]])
    tasks = np.stack([first, *np.random.default_rng(0).dirichlet(np.ones(4), (2, 8))])
    verdicts = voted(tasks, SCHEME.replace(pooling=pooling))
    stages = np.array([pool(stage) / pool(stage).sum() for stage in tasks])
    assert verdicts.classes[0, :, 1].tolist() == [0, 1, 0] and verdicts.classes[0, 0, 0] == winner
    assert verdicts.shares[0] == pytest.approx(stages[range(3), SCHEME.targets[..., 0]].prod(1))
    assert (np.diff(verdicts.shares[0, verdicts.ranking[0]]) <= 0).all()


def test_the_time_course_counts_switches_only_between_neighbours_within_a_stage():
    crops = crops_of([SpelledTrial(Record(), 1, 0.0, "D", STAGES)], SCHEME, 256)
    predicted = np.array([0, 0, 3, 0, 0, 0, 0, 0] + [1] * 8 + [3, 3, 3, 3, 2, 2, 2, 2])  # D is 0, 1, 2
    rows = np.delete(np.arange(24), 19)[::-1]  # bad signal where the third stage changes its mind
    course = time_course([trace_of(0, 0, 3, crops, rows, predicted[rows])], SCHEME, 256)
    assert (course["window_accuracy"], course["switch_rate"]) == (19 / 23, 2 / 19)
    assert course["per_window"][2] == {"stage": "stage1", "seconds": 700 / 256, "accuracy": 0, "windows": 1}
    (example,) = course["examples"]
    assert (example["character"], example["true"], example["stages"]) == ("D", [0, 1, 2], [[0, 7], [7, 14], [14, 21]])
    assert example["predicted"] == np.delete(predicted, 19).tolist()
    assert example["seconds"][8] == pytest.approx(7 + 500 / 256, abs=1e-3)


def test_top1_needs_the_eyes_and_a_damaged_trial_is_wrong():
    record, right = Record(), SCHEME.targets[0]
    wrong_eyes = np.array([[0, 0], [1, 0], [1, 0]])
    readings = [([0, 1, 2], right), ([0, 1, 2], wrong_eyes), ([4, 3, 2, 1, 0], SCHEME.targets[4]), ([], right * 0 - 1)]
    outcomes = [
        Outcome(SpelledTrial(record, i + 1, 30.0 * i, "A", STAGES), 0, 0, 0, *reading)
        for i, reading in enumerate(readings)
    ]
    result = scored(outcomes, SCHEME)
    assert [result[key] for key in ("top1", "top1_ignoring_eyes", "top3", "top5")] == [0.25, 0.5, 0.5, 0.75]
    assert result["per_stage"][1] == {"stage": "stage2", "task": 0.5, "eyes": 0.5}
    assert result["bits_per_minute"] == pytest.approx(2 * bits_per_character(0.25, 36))


@pytest.mark.parametrize(
    ("accuracy", "characters", "bits"), [(1, 32, 5), (0.9, 2, 0.531), (0.5, 5, 0.322), (1 / 36, 36, 0), (0, 36, 0)]
)
def test_bits_per_character(accuracy, characters, bits):
    assert bits_per_character(accuracy, characters) == pytest.approx(bits, abs=1e-3)
