"""A speller's windows one by one, as in the TSLD paper's Figure 5."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeeg.methods.speller.data.codebook import written
from jaxeeg.report.page import (
    COLOURS,
    GREY,
    Block,
    FigureBlock,
    Score,
    Section,
    add_legend,
    cell_text,
    figure_block,
    new_figure,
    plot_label,
)

_TITLE = "Window by window"
_TRUE: dict[str, Any] = {"color": "#cbd5e1", "linewidth": 9, "solid_capstyle": "butt"}
_RIGHT: dict[str, Any] = {"color": COLOURS[0], "marker": "o", "markersize": 3.5, "linestyle": ""}
_WRONG: dict[str, Any] = {"color": COLOURS[1], "marker": "x", "markersize": 4.5, "linestyle": ""}
_MOST_CLASSES_NAMED = 10


def section(result: dict[str, Any]) -> Section:
    if "per_window" not in result:
        return Section(_TITLE, "Repeat this run's command to add this and the poolings. Nothing is trained again.")
    if not result["per_window"]:
        return Section(_TITLE, "Every held-out trial is damaged.")
    names = [written(name) for name in result["classes"]]
    blocks: list[Block] = [
        Score("Windows right", cell_text(result["window_accuracy"]), [f"chance {1 / len(names):.3f}"]),
        Score("Switch rate", cell_text(result["switch_rate"]), ["0 is steady"]),
        _examples(result["examples"], names),
        _accuracy(result["per_window"], len(names)),
    ]
    text = (
        "What each window of the whole held-out trials says before any pooling. The switch rate is the share of "
        "neighbouring windows within a stage that name different classes."
    )
    return Section(_TITLE, text, blocks)


def _examples(examples: list[dict[str, Any]], names: list[str]) -> FigureBlock:
    columns = min(len(examples), 2)
    rows = -(-len(examples) // columns)
    figure = Figure(figsize=(4.6 * columns, 1.7 * rows + 0.3), layout="constrained", facecolor="white")
    band = {**_TRUE, "linewidth": min(_TRUE["linewidth"], 80 / len(names))}  # no wider than one class's row
    for place, example in enumerate(examples, start=1):
        axes = figure.add_subplot(rows, columns, place, ylim=(len(names) - 0.3, -0.7))
        source = f"trial {example['trial']} of {plot_label(PurePath(example['path']).name)}"
        axes.set_title(f"{plot_label(written(example['character']))}: {source}", fontsize=9, loc="left")
        for span, true in zip(example["stages"], example["true"], strict=True):
            axes.plot(span, [true, true], **band)
        seconds, predicted, right = (np.array(example[key]) for key in ("seconds", "predicted", "right"))
        for chosen, style in ((right, _RIGHT), (~right, _WRONG)):
            axes.plot(seconds[chosen], predicted[chosen], **style)
        step = -(-len(names) // _MOST_CLASSES_NAMED)
        axes.set_yticks(range(0, len(names), step), [plot_label(name, 12) for name in names[::step]])
        axes.tick_params(color=GREY, labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        if place > len(examples) - columns:
            axes.set_xlabel("Seconds of imagining", fontsize=9)
    styles = {"true": _TRUE, "predicted rightly": _RIGHT, "predicted wrongly": _WRONG}
    add_legend(figure, [(Line2D([], [], **style), name) for name, style in styles.items()])
    return figure_block(figure, "The first held-out trials under the first seed, with a mark at each window's middle.")


def _accuracy(per_window: list[dict[str, Any]], classes: int) -> FigureBlock:
    figure, axes = new_figure(xlabel="Middle of the window, in seconds of its stage", ylabel="Windows right")
    entries = []
    for stage in dict.fromkeys(item["stage"] for item in per_window):
        points = [(item["seconds"], item["accuracy"]) for item in per_window if item["stage"] == stage]
        entries.append((axes.plot(*zip(*points, strict=True), marker="o", markersize=3, clip_on=False)[0], stage))
    axes.set_ylim(0, 1)
    add_legend(figure, [*entries, (axes.axhline(1 / classes, color=GREY, linestyle="--"), "chance")])
    return figure_block(figure, "The share of windows that name the true class, over all trials and seeds.")
