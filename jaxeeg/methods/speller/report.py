"""A speller run's part of the report, and the chart of a codebook."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxeeg.methods.speller import report_course
from jaxeeg.methods.speller.data.codebook import EYES, TASKS, Codebook, written
from jaxeeg.report.page import (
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
    table_block,
)

_TOP = {"top1": "Top-1", "top3": "Top-3", "top5": "Top-5"}
_INSTRUCTIONS = dict(
    zip(
        TASKS,
        (
            "imagine moving your feet",
            "imagine moving your tongue",
            "picture the letter A on white",
            "multiply two numbers of two digits",
        ),
        strict=True,
    )
)
_POOLINGS = {
    "votes": "its share of the windows that name it",
    "mean": "the mean over the windows",
    "geometric": "the geometric mean over the windows",
    "max": "the greatest in any window",
}
_MOST_PEOPLE_DRAWN = 10


def sections(folder: Path) -> list[Section]:
    result = json.loads((folder / "result.json").read_bytes())
    if result["top1"] is None:
        found = [Section("Speller", "There is no score, because the split keeps nothing for testing.")]
    else:
        found = [_headline(result), _by_session(result), _by_stage(result), report_course.section(result)]
        found += [_by_pooling(result)] if "per_pooling" in result else []
    if result["paradigm"] == "tasks":
        chart = figure_block(codebook_chart(Codebook(**result["codebook"])), "The three tasks of each character.")
        found.append(Section("Codebook", blocks=[chart]))
    return found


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


def _headline(result: dict[str, Any]) -> Section:
    blocks: list[Block] = []
    for key, name in _TOP.items():
        notes = [f"chance {result['chance'][key]:.3f}"]
        if result["interval"]:
            notes.append(
                "95% interval over {} {:.3f} to {:.3f}".format(result["interval_over"], *result["interval"][key])
            )
        if result["deviation"]:
            notes.append(f"± {result['deviation'][key]:.3f} over {len(result['per_seed'])} seeds")
        blocks.append(Score(name, cell_text(result[key]), notes))
    pace = f"at {result['seconds_per_character']:.3g} s a character"
    blocks.append(Score("Bits per minute", f"{result['bits_per_minute']:.2f}", [pace]))
    text = f"{result['model']} on {result['trials']:,} held-out trials (split {result['split']})."
    if result["paradigm"] == "tasks":
        text += f" Top-1 needs all three eye states right too; without that it is {result['top1_ignoring_eyes']:.3f}."
    if result["shuffled"]:
        text += " The labels were shuffled, so these scores should be at chance."
    return Section("Speller", text, blocks)


def _by_session(result: dict[str, Any]) -> Section:
    figure, axes = new_figure(xlabel="Held-out session, in order", ylabel="Top-1")
    entries = []
    for person in result["per_person"]:
        scores = [item["top1"] for item in result["per_session"] if item["person"] == person["person"]]
        entries.append((axes.plot(range(1, len(scores) + 1), scores, marker="o", clip_on=False)[0], person["person"]))
    chance = axes.axhline(result["chance"]["top1"], color=GREY, linestyle="--")
    axes.set_ylim(0, 1)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    add_legend(figure, [*(entries if len(entries) <= _MOST_PEOPLE_DRAWN else []), (chance, "chance")])
    people = [[item[key] for key in ("person", "trials", *_TOP, "bits_per_minute")] for item in result["per_person"]]
    sessions = [[item[key] for key in ("person", "session", "trials", *_TOP)] for item in result["per_session"]]
    blocks: list[Block] = [
        figure_block(figure, "The share of characters read right in each held-out session."),
        table_block(("Person", "Trials", *_TOP.values(), "Bits per minute"), people),
        table_block(("Person", "Session", "Trials", *_TOP.values()), sessions, folded="Every session"),
    ]
    return Section("People and sessions", blocks=blocks)


def _by_stage(result: dict[str, Any]) -> Section:
    rows = [[item["stage"], item["task"], item["eyes"]] for item in result["per_stage"]]
    table = table_block(("Stage", "Task", "Eye state"), rows, "The share of stages in which a head's choice was right.")
    return Section("Stages", blocks=[table] * (result["paradigm"] == "tasks") + [_confusion(result)])


def _by_pooling(result: dict[str, Any]) -> Section:
    rows = []
    for item in result["per_pooling"]:
        interval = item["interval"] and "{:.3f} to {:.3f}".format(*item["interval"]["top1"])
        rows.append([item["pooling"], _POOLINGS[item["pooling"]], item["top1"], interval, item["top3"], item["top5"]])
    header = ("Pooling", "A class's probability in a stage", "Top-1", "95% interval", "Top-3", "Top-5")
    text = (
        f"The same models and windows, pooled in each way. The rest of this page uses {result['pooling']}, as "
        "trials.pooling says. The best row is chosen on the test trials, so confirm it on new sessions."
    )
    return Section("Ways of pooling windows", text, [table_block(header, rows)])


def _confusion(result: dict[str, Any]) -> FigureBlock:
    counts, names = np.array(result["confusion"]), [plot_label(written(name), 12) for name in result["classes"]]
    figure, axes = new_figure(4.6, 4.0, xlabel="Predicted", ylabel="True")
    image = axes.imshow(counts / np.maximum(counts.sum(1, keepdims=True), 1), cmap="Blues", vmin=0, vmax=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(range(len(names)), names, fontsize=9 if len(names) < 12 else 5)
    figure.colorbar(image, ax=axes, shrink=0.8)
    return figure_block(figure, "How the stages of each class were read, as shares of the row.")
