"""MI-CES scores for windows of 15 channels and 1 s at 250 Hz, against two ideal examples."""

from pathlib import Path

from classifier_rows import trials
from harness import Comparison, Lap, Row, Side

WINDOWS, CHANNELS, SFREQ = 2048, 15, 250


def write_ideals(folder: Path) -> None:
    """Also our scores, which the loop must repeat."""
    import numpy as np

    from jaxeeg.methods.mices.selection import HANDS, SelectionSettings, ideal_covariances, score_windows

    ideals = ideal_covariances(SelectionSettings(), list(HANDS), SFREQ)
    scored = score_windows(trials(WINDOWS, CHANNELS, SFREQ)[0], SFREQ, ideals, SelectionSettings())
    np.savez(folder / "ideals.npz", ideals=ideals, scores=scored.scores)


def ours(folder: Path, lap: Lap) -> None:
    import numpy as np

    from jaxeeg.methods.mices.selection import SelectionSettings, score_windows

    signal, ideals = trials(WINDOWS, CHANNELS, SFREQ)[0], np.load(folder / "ideals.npz")["ideals"]
    while True:
        lap(sum(len(score_windows(signal, SFREQ, ideals, SelectionSettings()).scores) for _ in range(10)))


def loop(folder: Path, lap: Lap) -> None:
    import numpy as np
    import scipy.signal

    signal, (ideals, expected) = trials(WINDOWS, CHANNELS, SFREQ)[0], np.load(folder / "ideals.npz").values()
    sections = scipy.signal.butter(4, (4, 40), "bandpass", fs=SFREQ, output="sos")
    flat_ideals = ideals.reshape(len(ideals), -1)

    def scores() -> list[np.ndarray]:
        return [flat_ideals @ np.cov(scipy.signal.sosfiltfilt(sections, window)).ravel() for window in signal]

    np.testing.assert_allclose(scores(), expected, rtol=1e-3)
    lap(WINDOWS)
    while True:
        lap(len(scores()))


ROWS = [
    Row(
        "mi-ces",
        unit="windows",
        sides=[Side("jaxeeg", ours, "jax"), Side("NumPy loop", loop)],
        comparisons=[Comparison("MI-CES scoring, float32 against float64", "jaxeeg", "NumPy loop", 10)],
        write_data=write_ideals,
    )
]
