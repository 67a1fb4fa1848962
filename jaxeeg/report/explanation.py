"""The page of `explain`."""

from collections.abc import Sequence

import numpy as np

from jaxeeg.errors import counted, listed, people
from jaxeeg.report import page
from jaxeeg.report.diagnostics import LEAST_SCALE, scalp_figure
from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, GREY, Block, FigureBlock, Score, Section, cell_text

_TITLES = {"electrode": "Electrodes", "band": "Frequency bands", "time": "Time"}
_RANKED = 20
_MEASURE = "the agreement lost when a channel is swapped in from a window with another label"


def sections(result: Record) -> list[Section]:
    agreement, over = result["agreement"], result["interval_over"]
    windows = f"{counted(result['windows'], 'held-out window')} of {people(len(result['people']))}"
    text = (
        f"Model {result['model']}, on {windows}. Agreement is 0 for predictions that have nothing to do with the "
        "labels, and 1 for perfect ones. The importance of an electrode, frequency band or time span is the agreement "
        "lost when it is swapped in from a window with another label. This shows what the model uses, which need not "
        "be where the brain signal arises. Parts that carry the same information share their importance."
    )
    score = Score("Agreement", cell_text(agreement["importance"]), [f"95% interval over {over}: {_span(agreement)}"])
    found = [Section("What the model relies on", text, [score, *verdicts(result)])]
    for kind, parts in _by_kind(result).items():
        blocks: list[Block] = []
        if kind == "electrode":
            names, values = ([part[key] for part in parts] for key in ("name", "importance"))
            blocks += scalp_figure(names, result["positions"], np.array(values), _MEASURE)
            parts = sorted(parts, key=lambda part: -part["importance"])
        rows = [[part["name"], part["importance"], _span(part), part["clear"]] for part in parts]
        table = page.table_block(
            ["Part", "Importance", "95% interval", "Significant"], rows, folded="The values as a table"
        )
        figure = _spread_figure(parts[:_RANKED] if kind == "electrode" else parts, over)
        found.append(Section(_TITLES[kind], "", [*blocks, figure, table]))
    return found


def verdicts(result: Record) -> list[str]:
    """One line for each kind of part."""
    return [_verdict(parts, result["agreement"]["clear"]) for parts in _by_kind(result).values() if parts]


def _by_kind(result: Record) -> dict[str, list[Record]]:
    return {kind: [part for part in result["parts"] if part["kind"] == kind] for kind in _TITLES}


def _verdict(parts: Sequence[Record], has_learnt: bool) -> str:
    clear = sorted((part for part in parts if part["clear"]), key=lambda part: -part["importance"])
    named = listed((f"{part['name']} ({part['importance']:.2f})" for part in clear), 6)
    top = max(parts, key=lambda part: part["importance"])
    lead = f"; the largest is {top['name']} ({top['importance']:.2f})" if has_learnt and top["low"] > 0 else ""
    return f"{_TITLES[parts[0]['kind']]}: {named or f'none stands out clearly{lead}'}."


def _span(part: Record) -> str:
    return page.span((part["low"], part["high"]))


def _spread_figure(parts: Sequence[Record], over: str) -> FigureBlock:
    figure, axes = page.new_figure(height=max(1.1 + 0.2 * len(parts), 2.2), xlabel="Importance")
    each, rows = np.array([part["by_person"] for part in parts]), np.arange(len(parts))
    means, lows, highs = (np.array([part[key] for part in parts]) for key in ("importance", "low", "high"))
    colours = [COLOURS[1] if part["clear"] else "#b8bec8" for part in parts]
    axes.barh(rows, means, height=0.7, color=colours)
    jitter = np.linspace(-0.25, 0.25, each.shape[1]) * (each.shape[1] > 1)
    style: Record = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.6, "rasterized": each.size > 600}
    axes.plot(each.ravel(), (rows[:, None] + jitter).ravel(), "o", color=COLOURS[0], **style)
    axes.hlines(rows, lows, highs, color="black", linewidth=1.2)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows, [page.plot_label(part["name"], 18) for part in parts], fontsize=8)
    low, high = axes.get_xlim()
    axes.set(xlim=(low, max(high, LEAST_SCALE)), ylim=(len(parts) - 0.4, -0.6))
    axes.locator_params("x", nbins=5)
    return page.figure_block(
        figure,
        f"Each dot is a person, each bar their mean, and each line a 95% interval over {over}. An orange bar is "
        "significantly above 0, after correcting for multiple comparisons.",
    )
