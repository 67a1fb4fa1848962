"""Which settings of MI-CES have no effect, and why."""

from collections.abc import Sequence

import numpy as np

from jaxeeg.config.given import Found, Unused
from jaxeeg.methods.mices.selection import ACTIVE_FREQUENCY, SelectionSettings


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
