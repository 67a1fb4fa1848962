"""The chart of a codebook, for `spell chart` and the report."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxeeg.errors import InputError
from jaxeeg.methods.speller.data.codebook import EYES, Codebook, write_codebook, written
from jaxeeg.report.page import GREY, plot_label
from jaxeeg.system import files

_PICTURES = ("pdf", "svg", "png")
_INSTRUCTIONS = {
    "feet": "imagine moving your feet",
    "tongue": "imagine moving your tongue",
    "visual": "picture the letter A on white",
    "arithmetic": "multiply two numbers of two digits",
}


def write_chart(codebook: Codebook, out: Path) -> None:
    """A page to print or, as `.csv`, a codebook file to edit."""
    kind = out.suffix.lower().removeprefix(".")
    if kind not in (*_PICTURES, "csv") or out.is_dir():
        raise InputError(
            f"--out {out} is not a kind of file that a chart can be. Name a .pdf, .svg, .png or .csv file."
        )
    if kind == "csv":
        write_codebook(out, codebook)
        return
    with files.replacing(out) as temporary:
        codebook_chart(codebook).savefig(temporary, format=kind, dpi=200)


def codebook_chart(codebook: Codebook) -> Figure:
    """A grid for each first task, with the second task across and the third down. Two by two, it fits A4 or Letter."""
    first, second, third = ([t for t in codebook.tasks if t in used] for used in zip(*codebook.codes, strict=True))
    columns = math.ceil(math.sqrt(len(first)))
    rows = math.ceil(len(first) / columns)
    figure = Figure(figsize=(4 * columns, 3.4 * rows + 1), facecolor="white")
    figure.set_layout_engine("constrained", rect=(0.03, 0.03, 0.94, 0.94), hspace=0.06, wspace=0.06)  # for printers
    figure.suptitle("Blink, do the three tasks in turn, then blink again", fontsize=14)
    panels = {task: figure.add_subplot(rows, columns, place) for place, task in enumerate(first, start=1)}
    for task, axes in panels.items():
        axes.set_title(f"1. Eyes {EYES[0]}: {plot_label(task)}", fontweight="bold", pad=10)
        _draw_grid(axes, second, third)
    for character, code in zip(codebook.characters, codebook.codes, strict=True):
        place, size = (second.index(code[1]), third.index(code[2])), 12 if character == " " else 24
        panels[code[0]].text(*place, written(character), fontsize=size, ha="center", va="center")
    legend = "\n".join(f"{task}: {_INSTRUCTIONS[task]}" for task in codebook.tasks if task in _INSTRUCTIONS)
    figure.supxlabel(legend, fontsize=10)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    return figure


def _draw_grid(axes: Axes, across: list[str], down: list[str]) -> None:
    axes.set(xlim=(-0.5, len(across) - 0.5), ylim=(len(down) - 0.5, -0.5))
    axes.set(xlabel=f"2. Eyes {EYES[1]}", ylabel=f"3. Eyes {EYES[2]}")
    axes.xaxis.set(ticks_position="top", label_position="top")
    for axis, tasks in ((axes.xaxis, across), (axes.yaxis, down)):
        axis.set_ticks(range(len(tasks)), [plot_label(task, 12) for task in tasks], parse_math=False)
        axis.set_ticks(np.arange(len(tasks) - 1) + 0.5, minor=True)
    axes.grid(which="minor", color=GREY)
    axes.tick_params(which="both", length=0)
