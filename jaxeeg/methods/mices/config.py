"""The settings of `select`, and which settings of MI-CES have no effect."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.config import recipes
from jaxeeg.config.given import Found, Given, Unused
from jaxeeg.data.labels import choose_task
from jaxeeg.data.opening import entries_of, preprocessing_of_stores
from jaxeeg.data.settings import JobConfig, Labelling
from jaxeeg.data.unused import in_data, in_labelling
from jaxeeg.io.corpora.task import Task
from jaxeeg.methods.mices.selection import ACTIVE_FREQUENCY, SelectionSettings


class SelectConfig(JobConfig):
    task: str | None = None
    """Which of a known corpus's tasks gives the labels. By default its first."""
    labels: Labelling = Labelling()
    selection: SelectionSettings = SelectionSettings()
    protocol: Literal["honest", "paper"] = "honest"
    """`honest` keeps each trial within one fold, and selects only among training windows. `paper` selects first and
    then splits by window, which leaks test labels."""
    classifier: Literal["csp", "fft"] = "csp"
    """Which classifier gives the headline scores: `csp` (common spatial patterns) or `fft` (spectra). Both always
    run."""
    folds: int = Field(default=5, ge=2)
    """Cross-validation folds within each person or session. With fewer trials than this, each trial is a fold."""
    shuffles: PositiveInt = 5
    """How many shuffles of the labels the `shuffled` control is averaged over."""
    csp_components: PositiveInt = 4
    """Spatial filters of the `csp` classifier, before its linear SVM."""
    fft_band: tuple[PositiveFloat, PositiveFloat] = (6.0, 20.0)
    """The band in Hz that the `fft` classifier, an RBF SVM, sees."""
    report: bool = True
    """Write `report.html`."""


def select_config(
    recipe: recipes.Recipe, overrides: Mapping[str, Any], given: Given | None = None
) -> tuple[SelectConfig, Task | None]:
    given = given or Given()
    chosen = given.read(recipe, overrides)
    draft = recipes.validated(SelectConfig, chosen, recipe)
    task = choose_task(entries_of(draft.data, draft.read), draft.task, draft.labels)
    stored = preprocessing_of_stores(draft.data)
    config = recipes.validated(SelectConfig, recipes.merged(stored, chosen, {"task": task and task.name}), recipe)
    given.compare(config, stored)
    given.warn([*in_data(config), *in_labelling(config.labels, config.task)])
    given.warn([Unused(("labels.baseline",), "MI-CES filters each window, which takes its offset away")])
    return config, task


def in_selection(settings: SelectionSettings, classes: Sequence[str], seconds: float) -> Found:
    """For windows of these classes and this length."""
    used = {name for label in classes for name in (label, settings.ideal_name(label))}
    absent = [name for name in {*settings.electrodes, *settings.frequencies} if name not in used]
    keys = tuple(f"selection.{table}.{name}" for table in ("electrodes", "frequencies") for name in absent)
    yield Unused(keys, "the data has no such class")
    # Sinusoids of different whole numbers of cycles are uncorrelated, whatever those numbers are.
    usual = ACTIVE_FREQUENCY, SelectionSettings().rest_frequency
    cycles = settings.window * np.array([*usual, settings.rest_frequency, *settings.frequencies.values()])
    if np.allclose(cycles, cycles.round()):
        reason = "all frequencies with whole cycles in selection.window give the same ideal covariance"
        yield Unused(("selection.frequencies", "selection.rest_frequency"), reason)
    if settings.window >= seconds:
        yield Unused(("selection.stride",), f"selection.window covers the whole {seconds:g} s of a window")
