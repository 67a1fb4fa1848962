"""Whether pretraining is learning something of use: the probe's scores, and reconstructions beside their targets."""

import numpy as np

from jaxeeg.errors import people
from jaxeeg.report.curves import curves_by_name
from jaxeeg.report.folder import Record
from jaxeeg.report.page import (
    COLOURS,
    FigureBlock,
    Section,
    add_legend,
    cell_text,
    figure_block,
    new_figure,
    plot_label,
)

_AXES = {
    "waveform": "Sample",
    "spectrum": "Frequency bins, one patch after another",
    "latent": "Features, one patch after another",
    "spatial": "Feature",
}


def learning_sections(learning: Record) -> list[Section]:
    found = []
    if probe := learning.get("probe"):
        lines = [{**line, "chance": probe["chance"]} for line in probe["scores"]]
        first, last = lines[0], lines[-1]
        text = (
            f"A linear classifier on the frozen encoder's features scored {cell_text(first['score'])} at step "
            f"{first['step']:,} and {cell_text(last['score'])} at step {last['step']:,}, on {probe['windows']:,} "
            f"windows of {people(probe['people'])}. Its regularisation was tuned on the same folds, so read this as "
            "a trend and not as a test score."
        )
        caption = "The probe's balanced accuracy. The dashed line is chance."
        curve = curves_by_name({"": lines}, "score", "Balanced accuracy", caption, baseline="chance")
        found.append(Section("Probe", text, curve))
    if examples := learning.get("examples"):
        text = (
            f"One held-out window of each corpus, at step {learning['step']:,}. The shaded parts were hidden from the "
            "model, which had to predict them."
        )
        found.append(Section("Reconstructions", text, [_figure(example) for example in examples]))
    return found


def _figure(example: Record) -> FigureBlock:
    target, predicted, hidden = (np.array(example[key], float) for key in ("target", "predicted", "hidden"))
    figure, axes = new_figure(xlabel=_AXES.get(example["kind"], "Feature"))
    reach = 3 * (np.nanstd(target) or 1)
    levels, steps = -2 * reach * np.arange(len(target)), np.arange(target.shape[1])
    for level, true, guess, is_hidden in zip(levels, target, predicted, hidden > 0, strict=True):
        axes.fill_between(steps, level - reach, level + reach, where=is_hidden, color="#e5e7eb", linewidth=0)
        (first,) = axes.plot(level + true - true.mean(), color="#374151", linewidth=0.6)
        (second,) = axes.plot(np.where(is_hidden, level + guess - true.mean(), np.nan), color=COLOURS[1], linewidth=1)
    axes.set_yticks(levels, [plot_label(name, 12) for name in example["channels"]])
    add_legend(figure, [(first, "target"), (second, "predicted")])
    return figure_block(figure, f"{example['corpus']}: the {example['kind']} target and its prediction.")
