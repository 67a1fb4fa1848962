"""A speller's scores, from what it made of each held-out trial and of each of its windows."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.splits import by_number
from jaxeeg.evaluation import metrics
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.methods.speller.data.crops import Crops
from jaxeeg.methods.speller.data.scheme import Pooling, Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial

TOP = {"top1": 1, "top3": 3, "top5": 5}
EXAMPLES = 6


class Outcome(NamedTuple):
    """One held-out trial under one seed."""

    trial: SpelledTrial
    fold: int
    seed: int
    character: int  # the true row of the codebook
    ranking: list[int]  # empty for a damaged trial, which is wrong by every measure
    classes: np.ndarray  # (stages, heads); -1 for a damaged trial


class Trace(NamedTuple):
    """The voting windows of one whole held-out trial under one seed, in order. Each array is (windows,)."""

    trial: SpelledTrial
    seed: int
    character: int  # the true row of the codebook
    stages: np.ndarray
    starts: np.ndarray  # in samples of the recording
    predicted: np.ndarray

    def true(self, scheme: Scheme) -> np.ndarray:
        return scheme.targets[self.character, self.stages, 0]


def scored(outcomes: Sequence[Outcome], scheme: Scheme) -> dict[str, Any]:
    """Means over trials and seeds, with their spread over seeds, people, sessions and stages."""
    count = len(scheme.codebook.characters)
    wanted = scheme.targets[[outcome.character for outcome in outcomes]]
    chosen = np.stack([outcome.classes for outcome in outcomes])
    right = chosen == wanted  # (outcomes, stages, heads)
    hits = {name: np.array([one.character in one.ranking[:k] for one in outcomes]) for name, k in TOP.items()}
    hits["top1_ignoring_eyes"] = hits["top1"]
    hits["top1"] = hits["top1"] & right[..., 1:].all((1, 2))

    def means(rows: np.ndarray) -> dict[str, Any]:
        trials = len({outcomes[row].trial for row in rows})
        return {**{name: float(hit[rows].mean()) for name, hit in hits.items()}, "trials": trials}

    entries = [outcome.trial.record.entry for outcome in outcomes]
    seeds, people = _groups([outcome.seed for outcome in outcomes]), _groups([entry.person for entry in entries])
    sessions = _groups([(entry.person, entry.session) for entry in entries])
    sessions = {key: sessions[key] for key in sorted(sessions, key=lambda key: (key[0], by_number(key[1])))}
    seconds = seconds_per_character([outcome.trial for outcome in outcomes], scheme)
    per_seed = [{"seed": seed, **means(rows)} for seed, rows in seeds.items()]
    per_person = [{"person": person, **means(rows)} for person, rows in people.items()]
    for item in per_person:
        item["bits_per_minute"] = bits_per_character(item["top1"], count) * 60 / seconds
    units = people if len(people) > 1 else sessions
    heard = chosen[..., 0] >= 0
    return {
        **means(np.arange(len(outcomes))),
        "chance": {name: min(k / count, 1.0) for name, k in TOP.items()},
        "interval": {name: _interval(hits[name], list(units.values())) for name in TOP} if len(units) > 1 else None,
        "interval_over": "people" if len(people) > 1 else "sessions",
        "deviation": {name: float(np.std([s[name] for s in per_seed], ddof=1)) for name in TOP}
        if per_seed[1:]
        else None,
        "bits_per_minute": float(np.mean([item["bits_per_minute"] for item in per_person])),
        "seconds_per_character": seconds,
        "people": len(people),
        "per_stage": [
            {"stage": stage, "task": float(heads[0]), "eyes": float(heads[1]) if len(heads) > 1 else None}
            for stage, heads in zip(scheme.stages, right.mean(0), strict=True)
        ],
        "per_seed": per_seed,
        "per_person": per_person,
        "per_session": [{"person": who, "session": name, **means(rows)} for (who, name), rows in sessions.items()],
        "classes": list(scheme.heads[0]),
        "confusion": metrics.confusion(wanted[..., 0][heard], chosen[..., 0][heard], len(scheme.heads[0])).tolist(),
    }


def per_pooling(results: Mapping[Pooling, dict[str, Any]]) -> list[dict[str, Any]]:
    """The main scores of the same windows under each way of pooling them."""
    keys = (*TOP, "top1_ignoring_eyes", "interval")
    return [{"pooling": pooling, **{key: result[key] for key in keys}} for pooling, result in results.items()]


def bits_per_character(accuracy: float, characters: int) -> float:
    """Wolpaw's information transfer rate. Below chance the formula rises again, and nothing is transferred."""
    if accuracy <= 1 / characters:
        return 0.0
    errors = (1 - accuracy) * math.log2((1 - accuracy) / (characters - 1)) if accuracy < 1 else 0.0
    return math.log2(characters) + accuracy * math.log2(accuracy) + errors


def seconds_per_character(trials: Sequence[SpelledTrial], scheme: Scheme) -> float:
    """The median time from one trial to the next, pauses included; with one trial a recording, that of the stages."""
    gaps = [
        later.onset - earlier.onset
        for earlier, later in itertools.pairwise(trials)
        if later.record is earlier.record and later.number == earlier.number + 1
    ]
    return max(float(np.median(gaps)) if gaps else 0.0, scheme.seconds * len(scheme.stages))


def trace_of(number: int, seed: int, character: int, crops: Crops, rows: np.ndarray, predicted: np.ndarray) -> Trace:
    """Of the trial `number`. `predicted` is (rows,): the class of each of these windows of `crops`."""
    own = crops.examples.trials[rows] == number
    stages, starts = crops.stages[rows[own]], crops.examples.starts[rows[own]]
    order = np.lexsort((starts, stages))
    return Trace(crops.trials[number], seed, character, stages[order], starts[order], predicted[own][order])


def time_course(traces: Sequence[Trace], scheme: Scheme, sfreq: int) -> dict[str, Any]:
    """How often a lone window is right, how often the next one disagrees with it, and some trials in full.

    This is the analysis of the TSLD paper's Figure 5, and concerns the first head.
    """
    hits, switches = defaultdict(list), []
    for trace in traces:
        offsets = trace.starts - np.array([span.start for span in trace.trial.stages])[trace.stages]
        for stage, offset, hit in zip(trace.stages, offsets, trace.predicted == trace.true(scheme), strict=True):
            hits[int(stage), int(offset)].append(hit)
        # The task may rightly change between stages, and across a gap that bad signal left nothing is known.
        neighbours = (np.diff(trace.stages) == 0) & (np.diff(trace.starts) == scheme.shift)
        switches += (np.diff(trace.predicted) != 0)[neighbours].tolist()
    per_window = [
        {
            "stage": scheme.stages[stage],
            "seconds": (offset + scheme.window / 2) / sfreq,
            "accuracy": float(np.mean(own)),
            "windows": len(own),
        }
        for (stage, offset), own in sorted(hits.items())
    ]
    # The first ones, so that nothing about how they were read chooses them.
    shown = [trace for trace in traces if trace.seed == traces[0].seed][:EXAMPLES]
    return {
        "window_accuracy": float(np.concatenate(list(hits.values())).mean()) if hits else None,
        "switch_rate": float(np.mean(switches)) if switches else None,
        "per_window": per_window,
        "examples": [_example(trace, scheme, sfreq) for trace in shown],
    }


def _example(trace: Trace, scheme: Scheme, sfreq: int) -> dict[str, Any]:
    first = trace.trial.stages[0].start
    middles = trace.starts + scheme.window / 2 - first
    return {
        "path": trace.trial.record.entry.path,
        "trial": trace.trial.number,
        "seed": trace.seed,
        "character": scheme.codebook.characters[trace.character],
        "stages": [[(edge - first) / sfreq for edge in (stage.start, stage.stop)] for stage in trace.trial.stages],
        "true": scheme.targets[trace.character, :, 0].tolist(),
        "seconds": (middles / sfreq).round(3).tolist(),
        "predicted": trace.predicted.tolist(),
        "right": (trace.predicted == trace.true(scheme)).tolist(),
    }


def _groups(keys: Sequence[Any]) -> dict[Any, np.ndarray]:
    return {key: np.array(rows) for key, rows in grouped(range(len(keys)), keys.__getitem__).items()}


def _interval(hits: np.ndarray, units: Sequence[np.ndarray]) -> list[float]:
    # As confusion counts of a single class, whose accuracy is the share of hits.
    intervals = metrics.intervals([np.array([[hits[rows].sum(), (~hits[rows]).sum()], [0, 0]]) for rows in units])
    assert intervals is not None
    return intervals["accuracy"]
