"""What the first head made of each window as a trial went on: the analysis of the TSLD paper's Figure 5."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.methods.speller.data.crops import Crops
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial

EXAMPLES = 6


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


def trace_of(number: int, seed: int, character: int, crops: Crops, rows: np.ndarray, predicted: np.ndarray) -> Trace:
    """Of the trial `number`. `predicted` is (rows,): the class of each of these windows of `crops`."""
    own = crops.examples.trials[rows] == number
    stages, starts = crops.stages[rows[own]], crops.examples.starts[rows[own]]
    order = np.lexsort((starts, stages))
    return Trace(crops.trials[number], seed, character, stages[order], starts[order], predicted[own][order])


def time_course(traces: Sequence[Trace], scheme: Scheme, sfreq: int) -> dict[str, Any]:
    """How often a lone window is right, how often the next one disagrees with it, and some trials in full."""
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
    middles = trace.starts + scheme.window / 2 - trace.trial.stages[0].start
    return {
        "path": trace.trial.record.entry.path,
        "trial": trace.trial.number,
        "seed": trace.seed,
        "character": scheme.codebook.characters[trace.character],
        "stages": [
            [(edge - trace.trial.stages[0].start) / sfreq for edge in (s.start, s.stop)] for s in trace.trial.stages
        ],
        "true": scheme.targets[trace.character, :, 0].tolist(),
        "seconds": (middles / sfreq).round(3).tolist(),
        "predicted": trace.predicted.tolist(),
        "right": (trace.predicted == trace.true(scheme)).tolist(),
    }
