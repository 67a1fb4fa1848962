"""How well MI-CES finds the rightly labelled windows among simulated trials.

python selection/simulated.py
"""

from typing import NamedTuple

import numpy as np
import scipy.stats

from jaxeeg import MICES
from jaxeeg.cli.terminal import table
from jaxeeg.data.simulate import Head
from jaxeeg.methods.mices.selection import MOTOR_STRIP

SFREQ = 160
CLASSES = np.array(["left_hand", "right_hand"])
WRONG_SHARE = 0.3
PEOPLE = 20


class Person(NamedTuple):
    signal: np.ndarray  # (trials, channels, samples)
    labels: np.ndarray
    good: np.ndarray  # (trials,) bool: whether the hand that was imagined is the labelled one


def simulated_person(seed: int, trials: int = 200, seconds: int = 1, mu_left: float = 0.4) -> Person:
    """Imagining a hand leaves `mu_left` of the mu rhythm's amplitude over the opposite hemisphere."""
    rng = np.random.default_rng(seed)
    head, labels = Head(MOTOR_STRIP, SFREQ, trials * seconds, rng), np.arange(trials) % 2
    good = rng.permutation(trials) >= round(WRONG_SHARE * trials)
    imagined = np.repeat(np.where(good, labels, 1 - labels), seconds * SFREQ)
    signal, peak, microvolts = head.background(10, slope=1.4), rng.uniform(9, 12), rng.uniform(10, 20)
    for hand, electrode in enumerate(("C4", "C3")):
        signal += head.under(electrode) * head.rhythm(peak) * microvolts * np.where(imagined == hand, mu_left, 1)
    return Person(signal.reshape(len(MOTOR_STRIP), trials, -1).swapaxes(0, 1), CLASSES[labels], good)


def detection(person: Person, score: str) -> dict[str, float]:
    """Precision and recall for the good windows, and what keeping as many at random gives on average."""
    kept = MICES(sfreq=SFREQ, channels=MOTOR_STRIP, score=score).fit(person.signal, person.labels).sample_indices_
    return {
        "precision": person.good[kept].mean(),
        "random precision": person.good.mean(),
        "recall": person.good[kept].sum() / person.good.sum(),
        "random recall": len(kept) / len(person.good),
    }


def _mean_with_interval(values: list[float]) -> str:
    margin = scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)
    return f"{np.mean(values):.3f} ± {margin:.3f}"


def main() -> None:
    rows = []
    for mu_left in (0.4, 0.8, 1.0):
        people = [simulated_person(seed, mu_left=mu_left) for seed in range(PEOPLE)]
        for score in ("frobenius", "cosine"):
            each = [detection(person, score) for person in people]
            rows.append([f"{mu_left:.0%}", score, *(_mean_with_interval([one[k] for one in each]) for k in each[0])])
    table(("mu left", "score", *each[0]), rows)


if __name__ == "__main__":
    main()
