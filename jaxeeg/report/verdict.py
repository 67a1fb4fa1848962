"""What pretraining's held-out losses show, in the same words for the terminal and the page."""

import statistics
from typing import NamedTuple

from jaxeeg.errors import listed
from jaxeeg.report.folder import Record


class Loss(NamedTuple):
    title: str
    meaning: str
    baseline: str


# A line of validation.jsonl has `loss_`, `baseline_` and `untrained_` before each of these names.
LOSSES = {
    "spatial": Loss("spatial loss", "the error in reconstructing masked channels", "always predicting the mean"),
    "temporal": Loss(
        "temporal loss", "the cross-entropy of picking what follows a window from among candidates", "chance"
    ),
    "temporal_within": Loss(
        "temporal loss within a recording", "the temporal loss with candidates from the same recording only", "chance"
    ),
}


def mean(lines: list[Record], key: str) -> float | None:
    """Over the corpora that have the figure."""
    values = [line[key] for line in lines if line.get(key) is not None]
    return statistics.fmean(values) if values else None


def doubts(lines: list[Record]) -> list[str]:
    """Where the lines of one validation do not show learning: a loss must beat its baseline and its untrained value."""
    found = []
    for name, loss in LOSSES.items():
        poor = _no_better(lines, name, "baseline")
        unimproved = [corpus for corpus in _no_better(lines, name, "untrained") if corpus not in poor]
        for corpora, rival in ((poor, loss.baseline), (unimproved, "the untrained encoder's")):
            if corpora:
                found.append(f"On held-out people of {listed(corpora)}, the {loss.title} is no better than {rival}.")
    unmeasured = [x for x in lines if x.get("loss_temporal") is not None and x.get("loss_temporal_within") is None]
    if unmeasured:
        is_short = "loss_temporal_within" in unmeasured[0]
        reason = "no held-out recording has two windows that do not overlap" if is_short else "an older jaxeeg ran it"
        found.append(
            f"For {listed([line['corpus'] for line in unmeasured])} there is no temporal loss within a recording, "
            f"because {reason}. The temporal loss alone can beat chance by telling recordings apart, so it does not "
            "show that anything about time was learned."
        )
    return found


def _no_better(lines: list[Record], name: str, kind: str) -> list[str]:
    rival = f"{kind}_{name}"
    return [line["corpus"] for line in lines if line.get(rival) is not None and line[f"loss_{name}"] >= line[rival]]
