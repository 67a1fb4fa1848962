"""What the report shows of a classifier's answers."""

import numpy as np

from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, FigureBlock, add_legend, figure_block, new_figure, plot_label
from jaxeeg.report.wording import short_names

_NUMBERED_CLASSES = 10
_NAMED_CLASSES = 24
_NAMED_PEOPLE = 30


def confusion_figure(result: Record) -> FigureBlock:
    counts, names = np.array(result["confusion"]), [plot_label(name, 16) for name in result["classes"]]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    figure, axes = new_figure(height=3.6 if len(names) <= 4 else 4.4, xlabel="Predicted class", ylabel="True class")
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    axes.spines[:].set_visible(False)
    ticks = range(0, len(names), -(-len(names) // _NAMED_CLASSES))
    size, is_crowded = 9 if len(names) <= _NUMBERED_CLASSES else 7, len(names) * max(map(len, names)) > 36
    axes.set_xticks(ticks, names[:: ticks.step], fontsize=size, rotation=90 if is_crowded else 0)
    axes.set_yticks(ticks, names[:: ticks.step], fontsize=size)
    if len(names) <= _NUMBERED_CLASSES:
        for (row, column), share in np.ndenumerate(shares):
            text = f"{share:.0%}\n{counts[row, column]:,}" if len(names) <= 6 else f"{share:.0%}"
            colour, size = "white" if share > 0.6 else "black", 9 if len(names) <= 6 else 7
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
    else:
        figure.colorbar(image, format="{x:.0%}")
    seeds = len(result["per_seed"])
    summed = f" Each window counts once for each of the {seeds} seeds." if seeds > 1 else ""
    return figure_block(figure, f"Confusion matrix: how the test windows of each true class were predicted.{summed}")


def people_figure(result: Record) -> FigureBlock:
    ranked = sorted(result["per_person"], key=lambda item: item["balanced_accuracy"])
    values, is_named = [item["balanced_accuracy"] for item in ranked], len(ranked) <= _NAMED_PEOPLE
    height = max(3.4, 0.7 + 0.15 * len(ranked)) if is_named else 3.4
    figure, axes = new_figure(height=height, xlabel="Balanced accuracy", ylabel="" if is_named else "People, in order")
    axes.plot(values, range(1, len(ranked) + 1), "o", markersize=5 if is_named else 2, rasterized=len(ranked) > 300)
    axes.set(xlim=(-0.03, 1.03), ylim=(0.3, len(ranked) + 0.7))
    if is_named:
        names = [plot_label(name, 18) for name in short_names([item["person"] for item in ranked])]
        axes.set_yticks(range(1, len(ranked) + 1), names, fontsize=8)
        axes.grid(axis="y", color="#e5e7eb")
    pooled = axes.axvline(result["balanced_accuracy"], color=COLOURS[1], linewidth=1.2)
    chance = axes.axvline(result["chance"]["balanced_accuracy"], color="black", linestyle="--", linewidth=1)
    add_legend(figure, [(pooled, "pooled"), (chance, "chance")])
    return figure_block(figure, "Each test person's balanced accuracy: the mean recall of the classes that they have.")
