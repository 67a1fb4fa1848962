"""The windows of a speller's trials: those that vote, and the denser ones that training draws from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxeeg.data.examples import Cut, Examples
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.methods.speller.data.sessions import SpelledTrial


@dataclass(frozen=True, eq=False)
class Crops:
    trials: Sequence[SpelledTrial]
    examples: Examples  # whose `trials` index the above
    stages: np.ndarray  # (windows,)
    votes: np.ndarray  # (windows,) bool: on the grid that inference slides along

    def labels(self, characters: np.ndarray, scheme: Scheme) -> np.ndarray:
        """Each trial's row in the codebook, (trials,) -> each window's classes, (windows, heads)."""
        return scheme.targets[characters[self.examples.trials], self.stages]

    def damage(self, usable: np.ndarray, scheme: Scheme) -> list[str]:
        """Why each trial cannot be read, or ""."""
        heard = np.zeros((len(self.trials), len(scheme.stages)), bool)
        heard[self.examples.trials[usable & self.votes], self.stages[usable & self.votes]] = True
        return [
            trial.damage
            or ("" if own.all() else f"most channels are bad, or there is a gap, in {scheme.stages[own.argmin()]}")
            for trial, own in zip(self.trials, heard, strict=True)
        ]


def crops_of(trials: Sequence[SpelledTrial], scheme: Scheme, sfreq: int, crop_shift: int | None = None) -> Crops:
    """No window crosses the edge of its stage. `crop_shift` adds those that only train."""
    owners = {record: owner for owner, record in enumerate(dict.fromkeys(trial.record for trial in trials))}
    cuts, stages, votes = [], [], []
    for number, trial in enumerate(trials):
        for stage, span in enumerate(trial.stages):
            possible = range(span.start, span.stop - scheme.window + 1)
            voting = possible[:: scheme.shift]
            for start in sorted({*voting, *possible[:: crop_shift or scheme.shift]}):
                cuts.append(Cut(owners[trial.record], start, number, "", ""))
                stages.append(stage)
                votes.append(start in voting)
    examples = Examples.from_cuts(list(owners), cuts, (), scheme.window, sfreq)
    return Crops(trials, examples, np.array(stages, int), np.array(votes, bool))
