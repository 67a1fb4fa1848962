"""How a speller turns trials into classes and back. It travels with the weights."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from jaxeeg.methods.speller.data.codebook import EYES, STAGES, Codebook
from jaxeeg.settings import Settings

Paradigm = Literal["tasks", "direct"]
Pooling = Literal["votes", "mean", "geometric", "max"]
EYE_CLASSES = ("eyes_closed", "eyes_open")
IMAGINE = "imagine"  # the one stage of direct imagination


class TrialSettings(Settings):
    """How trials are found in a recording, and how windows vote on them."""

    stage_seconds: PositiveFloat = 7.0
    """Seconds in a stage (one mental task of a trial) whose marker has no duration. The `direct` paradigm has one
    stage, three times as long."""
    window: PositiveInt = 1000
    """Length of the network's input window, in samples."""
    shift: PositiveInt = 100
    """Samples between the windows whose predictions are pooled into a stage's."""
    pooling: Pooling = "votes"
    """How a stage's windows are pooled: by majority (`votes`, as in the paper), or by their probabilities' `mean`,
    `geometric` mean or `max`."""
    markers: dict[str, str] = {}
    """Your own event names, each with the marker that it stands for, such as `{ go = "stage1", cue_a = "trial/A" }`."""


class Scheme(TrialSettings):
    codebook: Codebook
    paradigm: Paradigm = "tasks"

    @property
    def stages(self) -> tuple[str, ...]:
        return (IMAGINE,) if self.paradigm == "direct" else STAGES

    @property
    def seconds(self) -> float:
        """The nominal length of one of `stages`."""
        return self.stage_seconds * len(STAGES) / len(self.stages)

    @property
    def heads(self) -> list[tuple[str, ...]]:
        """The classes of each head. The first head tells the characters apart."""
        return [self.codebook.characters] if self.paradigm == "direct" else [self.codebook.tasks, EYE_CLASSES]

    @property
    def targets(self) -> np.ndarray:
        """(characters, stages, heads): the class that each head should give."""
        if self.paradigm == "direct":
            return np.arange(len(self.codebook.characters)).reshape(-1, 1, 1)
        tasks, eyes = self.codebook.tasks, [EYE_CLASSES.index(f"eyes_{state}") for state in EYES]
        return np.array([list(zip(map(tasks.index, code), eyes, strict=True)) for code in self.codebook.codes])
