"""A speller run's part of the report."""

from pathlib import Path, PurePath
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from jaxeeg.methods.speller.chart import codebook_chart
from jaxeeg.methods.speller.data.codebook import Codebook, written
from jaxeeg.report import page
from jaxeeg.report.folder import Record, read_json
from jaxeeg.report.page import COLOURS, GREY, Block, FigureBlock, Score, Section, span

_TOP = {"top1": "Top-1", "top3": "Top-3", "top5": "Top-5"}
_POOLINGS = {
    "votes": "its share of the windows that name it",
    "mean": "the mean over the windows",
    "geometric": "the geometric mean over the windows",
    "max": "the greatest in any window",
}
_MOST_PEOPLE_DRAWN = 10
_WINDOWS_TITLE = "Window by window"
_TRUE: dict[str, Any] = {"color": "#cbd5e1", "linewidth": 9, "solid_capstyle": "butt"}
_RIGHT: dict[str, Any] = {"color": COLOURS[0], "marker": "o", "markersize": 3.5, "linestyle": ""}
_WRONG: dict[str, Any] = {"color": COLOURS[1], "marker": "x", "markersize": 4.5, "linestyle": ""}
_MOST_CLASSES_NAMED = 10


def sections(folder: Path) -> list[Section]:
    result = read_json(folder / "result.json")
    if result["top1"] is None:
        found = [Section("Scores", "There is no score, because the split keeps nothing for testing.")]
    else:
        found = [_headline(result), _by_session(result), _by_stage(result), _by_window(result)]
        found += [_by_pooling(result)] if "per_pooling" in result else []
    if result["paradigm"] == "tasks":
        chart = page.figure_block(codebook_chart(Codebook(**result["codebook"])), "The three tasks of each character.")
        found.append(Section("Codebook", blocks=[chart]))
    return found


def _headline(result: Record) -> Section:
    blocks: list[Block] = []
    for key, name in _TOP.items():
        notes = [f"chance {result['chance'][key]:.3f}"]
        if result["interval"]:
            notes.append(f"95%: {span(result['interval'][key])}")
        if result["deviation"]:
            notes.append(f"SD over {len(result['per_seed'])} seeds {result['deviation'][key]:.3f}")
        blocks.append(Score(name, page.cell_text(result[key]), notes))
    pace = f"at {result['seconds_per_character']:.3g} s per character"
    blocks.append(Score("Bits per minute", f"{result['bits_per_minute']:.2f}", [pace]))
    text = (
        f"The model is {result['model']}, tested on {result['trials']:,} held-out trials (split {result['split']}). "
        "Top-k is the share of trials in which the true character is among the model's k best guesses."
    )
    if result["paradigm"] == "tasks":
        text += f" Top-1 needs all three eye states right too; without that it is {result['top1_ignoring_eyes']:.3f}."
    if result["interval"]:
        text += f" The 95% confidence intervals come from resampling {result['interval_over']}."
    if result["shuffled"]:
        text += " The labels were shuffled, so these scores should be at chance."
    return Section("Scores", text, blocks)


def _by_session(result: Record) -> Section:
    figure, axes = page.new_figure(xlabel="Held-out session, in order", ylabel="Top-1")
    entries = []
    for person in result["per_person"]:
        scores = [item["top1"] for item in result["per_session"] if item["person"] == person["person"]]
        entries.append((axes.plot(range(1, len(scores) + 1), scores, marker="o", clip_on=False)[0], person["person"]))
    chance = axes.axhline(result["chance"]["top1"], color=GREY, linestyle="--")
    axes.set_ylim(0, 1)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    page.add_legend(figure, [*(entries if len(entries) <= _MOST_PEOPLE_DRAWN else []), (chance, "chance")])
    people = [[item[key] for key in ("person", "trials", *_TOP, "bits_per_minute")] for item in result["per_person"]]
    sessions = [[item[key] for key in ("person", "session", "trials", *_TOP)] for item in result["per_session"]]
    blocks: list[Block] = [
        page.figure_block(figure, "The share of characters decoded correctly in each held-out session."),
        page.table_block(("Person", "Trials", *_TOP.values(), "Bits per minute"), people),
        page.table_block(("Person", "Session", "Trials", *_TOP.values()), sessions, folded="Every session"),
    ]
    return Section("People and sessions", blocks=blocks)


def _by_stage(result: Record) -> Section:
    rows = [[item["stage"], item["task"], item["eyes"]] for item in result["per_stage"]]
    table = page.table_block(
        ("Stage", "Task", "Eye state"),
        rows,
        "How often the task and the eye state were right in each stage of a trial.",
    )
    return Section("Stages", blocks=[table] * (result["paradigm"] == "tasks") + [_confusion(result)])


def _by_pooling(result: Record) -> Section:
    rows = []
    for item in result["per_pooling"]:
        interval = item["interval"] and span(item["interval"]["top1"])
        rows.append([item["pooling"], _POOLINGS[item["pooling"]], item["top1"], interval, item["top3"], item["top5"]])
    header = ("Pooling", "A class's probability in a stage", "Top-1", "95% interval", "Top-3", "Top-5")
    text = (
        f"The same models and windows, pooled in each way. The rest of this page uses {result['pooling']}, as "
        "trials.pooling says. The best row is chosen on the test trials, so confirm it on new sessions."
    )
    return Section("Ways of pooling windows", text, [page.table_block(header, rows)])


def _confusion(result: Record) -> FigureBlock:
    counts, names = np.array(result["confusion"]), [page.plot_label(written(name), 12) for name in result["classes"]]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    height = 3.6 if len(names) <= _MOST_CLASSES_NAMED else 5.0
    figure, axes = page.new_figure(height=height, xlabel="Predicted class", ylabel="True class")
    image = axes.imshow(shares, aspect="auto", cmap="Blues", vmin=0, vmax=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(range(len(names)), names, fontsize=9 if len(names) < 12 else 6.5)
    if len(names) * max(map(len, names)) > 44:  # side by side, the longer names would run into their neighbours
        for label in axes.get_xticklabels():
            label.set_rotation(90 if len(label.get_text()) > 1 else 0)
    if len(names) <= _MOST_CLASSES_NAMED:
        for (row, column), share in np.ndenumerate(shares):
            colour = "white" if share > 0.7 else "black"
            axes.text(column, row, f"{share:.0%}", ha="center", va="center", color=colour, fontsize=9)
    else:
        figure.colorbar(image, ax=axes, location="top", shrink=0.6, format="{x:.0%}").ax.tick_params(labelsize=9)
    return page.figure_block(figure, "Confusion matrix: how the stages of each true class were predicted.")


def _by_window(result: Record) -> Section:
    """The windows one by one, as in the TSLD paper's Figure 5."""
    if "per_window" not in result:
        return Section(
            _WINDOWS_TITLE, "Repeat this run's command to add this and the poolings. Nothing is trained again."
        )
    if not result["per_window"]:
        return Section(_WINDOWS_TITLE, "Every held-out trial is damaged.")
    names = [written(name) for name in result["classes"]]
    blocks: list[Block] = [
        Score("Window accuracy", page.cell_text(result["window_accuracy"]), [f"chance {1 / len(names):.3f}"]),
        Score("Switch rate", page.cell_text(result["switch_rate"]), ["0 is steady"]),
        "The first held-out trials, with the first seed. Each mark is one window's prediction.",
        *(_example(example, names) for example in result["examples"]),
        _window_accuracy(result["per_window"], len(names)),
    ]
    text = (
        "The prediction for each window of the undamaged held-out trials, before a stage's windows are pooled. The "
        "switch rate is how often the predicted class changes from one window to the next within a stage."
    )
    return Section(_WINDOWS_TITLE, text, blocks)


def _example(example: dict[str, Any], names: list[str]) -> FigureBlock:
    figure, axes = page.new_figure(height=2.0, xlabel="Seconds of imagery")
    band = {**_TRUE, "linewidth": min(_TRUE["linewidth"], 80 / len(names))}  # no wider than one class's row
    for edges, true in zip(example["stages"], example["true"], strict=True):
        axes.plot(edges, [true, true], **band)
    seconds, predicted, right = (np.array(example[key]) for key in ("seconds", "predicted", "right"))
    for chosen, style in ((right, _RIGHT), (~right, _WRONG)):
        axes.plot(seconds[chosen], predicted[chosen], clip_on=False, **style)
    step = -(-len(names) // _MOST_CLASSES_NAMED)
    axes.set_yticks(range(0, len(names), step), [page.plot_label(name, 12) for name in names[::step]])
    axes.set_ylim(len(names) - 0.3, -0.7)
    styles = {"true class": _TRUE, "correct": _RIGHT, "wrong": _WRONG}
    page.add_legend(figure, [(Line2D([], [], **style), name) for name, style in styles.items()])
    source = f"trial {example['trial']} of {PurePath(example['path']).name}"
    return page.figure_block(figure, f"“{written(example['character'])}”, {source}.")


def _window_accuracy(per_window: list[dict[str, Any]], classes: int) -> FigureBlock:
    figure, axes = page.new_figure(xlabel="Middle of the window, in seconds of its stage", ylabel="Window accuracy")
    entries = []
    for stage in dict.fromkeys(item["stage"] for item in per_window):
        points = [(item["seconds"], item["accuracy"]) for item in per_window if item["stage"] == stage]
        entries.append((axes.plot(*zip(*points, strict=True), marker="o", markersize=3, clip_on=False)[0], stage))
    axes.set_ylim(0, 1)
    page.add_legend(figure, [*entries, (axes.axhline(1 / classes, color=GREY, linestyle="--"), "chance")])
    return page.figure_block(figure, "The share of windows classified correctly, over all trials and seeds.")
