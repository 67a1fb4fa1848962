"""What pretraining's held-out losses show, in the same words for the terminal and the page."""

import statistics
from typing import NamedTuple

from jaxeeg.errors import listed
from jaxeeg.report.folder import Record


class Loss(NamedTuple):
    title: str
    meaning: str
    baseline: str


COLLAPSED_SPREAD = 0.01
LEARNING = "learning.json"  # a run's latest reconstructions, and its probe's scores
# What the loop itself writes into a line of a log. The rest comes from the objective.
LOOP_KEYS = {"step", "corpus", "loss", "loss_total", "spread", "grad_norm", "learning_rate", "devices", "input_wait"}
LOOP_KEYS |= {"windows_per_second", "compiled_shapes", "flops_utilization"}
_DESCRIBED = {
    "total": Loss("loss", "all that the objective minimises", "its baseline"),
    "spatial": Loss("spatial loss", "the error in reconstructing masked channels", "always predicting the mean"),
    "waveform": Loss("waveform loss", "the error in the samples of hidden patches", "always predicting the mean"),
    "patches": Loss(
        "patch loss", "the squared error of hidden patches, in units of 100 µV", "always predicting the mean"
    ),
    "spectrum": Loss("spectrum loss", "the error in the predicted log power", "always predicting the mean"),
    "latent": Loss("latent loss", "the error in the averaged encoder's hidden tokens", "always predicting the mean"),
    "supervised": Loss("supervised loss", "the cross-entropy of the labels", "chance"),
    "temporal": Loss(
        "temporal loss", "the cross-entropy of picking what follows a window from among candidates", "chance"
    ),
    "temporal_within": Loss(
        "temporal loss within a recording", "the temporal loss with candidates from the same recording only", "chance"
    ),
}


def losses_in(lines: list[Record]) -> dict[str, Loss]:
    """By name. A line has `loss_`, and may have `baseline_` and `untrained_`, before each name."""
    names = [key.removeprefix("loss_") for key in _keys(lines) if key.startswith("loss_")]
    return {name: _DESCRIBED.get(name, Loss(f"{name} loss", "a part of the loss", "its baseline")) for name in names}


def other_metrics(lines: list[Record]) -> list[str]:
    keys = _keys(lines)
    return [key for key in keys if key not in LOOP_KEYS and not key.startswith(("loss_", "baseline_", "untrained_"))]


def _keys(lines: list[Record]) -> dict[str, None]:
    """Those of the last line first. Labelled and unlabelled batches log different ones."""
    return dict.fromkeys(key for line in reversed(lines) for key in line)


def is_collapsed(line: Record) -> bool:
    return line["spread"] is not None and line["spread"] < COLLAPSED_SPREAD


def mean(lines: list[Record], key: str) -> float | None:
    """Over the corpora that have the figure."""
    values = [line[key] for line in lines if line.get(key) is not None]
    return statistics.fmean(values) if values else None


def doubts(lines: list[Record]) -> list[str]:
    """Where the lines of one validation do not show learning: a loss must beat its baseline and its untrained value."""
    found = []
    for name, loss in losses_in(lines).items():
        poor = _no_better(lines, name, "baseline")
        unimproved = [corpus for corpus in _no_better(lines, name, "untrained") if corpus not in poor]
        for corpora, rival in ((poor, loss.baseline), (unimproved, "the untrained encoder's")):
            if corpora:
                found.append(
                    f"On held-out people (corpus: {listed(corpora)}), the {loss.title} is no better than {rival}."
                )
    unmeasured = [x for x in lines if x.get("baseline_temporal") is not None and x.get("loss_temporal_within") is None]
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
    both = [(line["corpus"], line.get(f"loss_{name}"), line.get(f"{kind}_{name}")) for line in lines]
    return [corpus for corpus, loss, rival in both if loss is not None and rival is not None and loss >= rival]
