"""The report of a `select` run."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeeg.report import page
from jaxeeg.report.folder import Record, read_json
from jaxeeg.report.page import COLOURS, GREY, Block, FigureBlock, Score, Section

SCORE_HEADER = ("classifier", "all", "selected", "shuffled", "selected - all", "Wilcoxon p", "R²")
_CLASSIFIERS = {"csp": "CSP + linear SVM", "fft": "FFT + RBF SVM"}
_CONDITIONS = {"all": "All windows", "selected": "Selected", "shuffled": "Selected, labels shuffled"}
_PROTOCOLS = {
    "honest": "Folds go by trial, selection sees only training windows, and every test window is scored.",
    "paper": "Test windows are chosen by their labels, and overlapping windows lie on both sides of a fold. Only what "
    "the selected score gains over the shuffled one says anything about imagery.",
}
_PURPOSE = (
    "MI-CES keeps the windows that most resemble an ideal example of their class. This study tests whether that helps "
    "a classifier, with shuffled labels as a control."
)
_MAP_TITLE = "Map of the windows"
_NO_MAP = (
    'This run has no map. Install the umap extra (pip install ".[umap]" in the jaxeeg checkout), and repeat the '
    "run's select command. A run with report = false makes none."
)
_KEPT: dict[str, Any] = {"marker": "o", "markeredgecolor": "white", "markeredgewidth": 0.3}
_DROPPED: dict[str, Any] = {"marker": "x", "markeredgewidth": 0.6, "alpha": 0.4}


def sections(folder: Path) -> list[Section]:
    result, maps = read_json(folder / "result.json"), read_json(folder / "covariances.json")
    leak, per = " (leaking protocol)" * result["leaks"], result["per"]
    box_plots = [_box_plot(result, name, leak) for name in _CLASSIFIERS]
    return [
        Section(
            f"MI-CES{leak}", f"{_PURPOSE} {outline(result)} {_PROTOCOLS[result['protocol']]}", _scores(result, leak)
        ),
        Section(f"Each {per}{leak}", blocks=[*box_plots, _group_table(result)]),
        Section(
            f"Accuracy against windows dropped{leak}", blocks=[_scatter(result, name, leak) for name in _CLASSIFIERS]
        ),
        _map_section(folder, result),
        Section(
            "Ideal and real covariance",
            "Covariance between channels. Each window is scaled to a mean variance of 1, so only the pattern shows.",
            [_covariance_maps(name, own, maps["channels"]) for name, own in maps["maps"].items()],
        ),
    ]


def outline(result: Record) -> str:
    return (
        f"Protocol {result['protocol']}{', which leaks' * result['leaks']}; the {result['score']} score keeps "
        f"{result['kept_share']:.0%} of {result['windows']:,} windows from {result['people']} "
        f"{'person' if result['people'] == 1 else 'people'}. Scores are mean balanced accuracy, with 95% intervals "
        f"over people; chance is {result['chance']:.2f}."
    )


def score_rows(result: Record) -> list[list[object]]:
    """A row of `SCORE_HEADER` for each classifier."""
    rows = []
    for name, own in result["classifiers"].items():
        gain = own["selected_minus_all"]
        scores = [_with_interval(own[condition], own["interval"][condition]) for condition in _CONDITIONS]
        change = _with_interval(gain["difference"], None if gain["low"] is None else [gain["low"], gain["high"]], "+")
        p_value = None if gain["p_value"] is None else f"{gain['p_value']:.2g}"
        rows.append([_CLASSIFIERS[name], *scores, change, p_value, own["r_squared"]])
    return rows


def _with_interval(value: float, interval: list[float] | None, sign: str = "") -> str:
    return f"{value:{sign}.3f}" + (f" ({interval[0]:{sign}.3f} to {interval[1]:{sign}.3f})" if interval else "")


def _scores(result: Record, leak: str) -> list[Block]:
    notes = [_CLASSIFIERS[result["classifier"]] + leak]
    blocks: list[Block] = [Score(title, f"{result[key]:.3f}", notes) for key, title in _CONDITIONS.items()]
    caption = (
        "Wilcoxon's test compares each person's score on selected windows with their score on all windows. R² says "
        "how well the number of windows dropped predicts accuracy."
    )
    blocks.append(page.table_block(SCORE_HEADER, score_rows(result), caption))
    by_session = {name: own["p_value_over_sessions"] for name, own in result["classifiers"].items()}
    if None not in by_session.values():
        values = " and ".join(f"{p_value:.2g} for {_CLASSIFIERS[name]}" for name, p_value in by_session.items())
        blocks.append(f"Paired by session, which takes one person's sessions as independent, p is {values}.")
    if result["left_out"]:
        blocks.append(page.table_block((result["per"], "reason"), result["left_out"].items(), "Left out of the study."))
    return blocks


def _box_plot(result: Record, classifier: str, leak: str) -> FigureBlock:
    values = np.array([[group[classifier][key] for key in _CONDITIONS] for group in result["per_group"]])
    figure, axes = page.new_figure(ylabel="Balanced accuracy")
    axes.axhline(result["chance"], color=GREY, linestyle="--", linewidth=1)
    axes.plot([1, 2, 3], values.T, color=COLOURS[0], marker="o", markersize=3, linewidth=0.6, alpha=0.4)
    axes.boxplot(values, tick_labels=list(_CONDITIONS), showfliers=False, medianprops={"color": COLOURS[1]})
    caption = f"{_CLASSIFIERS[classifier]}{leak}. A line joins the scores of one {result['per']}; chance is dashed."
    return page.figure_block(figure, caption)


def _group_table(result: Record) -> Block:
    pairs = [(name, condition) for name in _CLASSIFIERS for condition in _CONDITIONS]
    rows = [
        [group["group"], group["windows"], round(group["lost"]), *(group[name][key] for name, key in pairs)]
        for group in result["per_group"]
    ]
    header = [result["per"], "windows", "dropped", *(f"{name.upper()} {key}" for name, key in pairs)]
    return page.table_block(header, rows, folded=f"Scores of each {result['per']}")


def _scatter(result: Record, classifier: str, leak: str) -> FigureBlock:
    lost, line = np.array([group["lost"] for group in result["per_group"]]), result["classifiers"][classifier]
    figure, axes = page.new_figure(xlabel="Windows dropped", ylabel="Balanced accuracy after selection")
    axes.scatter(lost, [group[classifier]["selected"] for group in result["per_group"]], s=16)
    caption = f"{_CLASSIFIERS[classifier]}{leak}, with a point for each {result['per']}."
    if line["r_squared"] is not None:
        ends = np.array([lost.min(), lost.max()])
        axes.plot(ends, line["intercept"] + line["slope"] * ends, color=COLOURS[1])
        caption += f" The least-squares line has R² = {line['r_squared']:.3f}."
    return page.figure_block(figure, caption)


def _covariance_maps(name: str, maps: dict[str, Any], channels: list[str]) -> FigureBlock:
    shown = {kind: np.array(matrix) for kind, matrix in maps.items() if matrix is not None}
    figure = Figure(figsize=(3 * len(shown) + 0.4, 3), layout="constrained", facecolor="white")
    low, high = min(matrix.min() for matrix in shown.values()), max(matrix.max() for matrix in shown.values())
    labels = [page.plot_label(channel, 8) for channel in channels]
    for place, (kind, matrix) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(1, len(shown), place, title=kind.capitalize())
        image = axes.imshow(matrix, vmin=low, vmax=high, interpolation="none")
        axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=7)
        axes.set_yticks(range(len(labels)), labels, fontsize=7)
    figure.colorbar(image, ax=figure.axes, shrink=0.8)
    return page.figure_block(figure, f"{name}: the ideal example, and the mean of the real windows kept and dropped.")


def _map_section(folder: Path, result: Record) -> Section:
    if not (maps := read_json(folder / "map.json").get("maps")):
        return Section(_MAP_TITLE, _NO_MAP)
    blocks: list[Block] = [_map_by_selection(own, result["classes"]) for own in maps]
    blocks += [_map_by_group(own, result["per"]) for own in maps if own["group"] is None]
    text = (
        "Each point is a window, placed by UMAP near those with a similar spectrum. UMAP sees neither the classes nor "
        f"the selection, and its axes have no unit. The selection is among all windows of a {result['per']}."
    )
    return Section(_MAP_TITLE, text, blocks)


def _map_by_selection(own: dict[str, Any], classes: list[str]) -> FigureBlock:
    points, labels, kept = (np.array(own[key]) for key in ("points", "labels", "kept"))
    figure, axes, size = _plane(len(points))
    entries = []
    for state, chosen, style in (("dropped", ~kept, _DROPPED), ("kept", kept, _KEPT)):
        # In turns, so that no class lies on top of another.
        for part in np.array_split(np.random.default_rng(0).permutation(np.flatnonzero(chosen)), 8):
            for label in range(len(classes)):
                rows, colour = part[labels[part] == label], COLOURS[label % len(COLOURS)]
                axes.plot(*points[rows].T, linestyle="", color=colour, markersize=size, rasterized=True, **style)
        for label, name in enumerate(classes):
            handle = Line2D([], [], linestyle="", color=COLOURS[label % len(COLOURS)], **style)
            entries.append((handle, f"{name}, {state}"))
    page.add_legend(figure, entries)
    shown = f"{len(points):,}" + (f" at random of {own['windows']:,}" if len(points) < own["windows"] else "")
    whose = "Everybody" if own["group"] is None else f"{own['group']} alone"
    return page.figure_block(figure, f"{whose}: {shown} windows, {kept.sum():,} of them kept.")


def _map_by_group(own: dict[str, Any], per: str) -> FigureBlock:
    points = np.array(own["points"])
    figure, axes, size = _plane(len(points))
    colours = matplotlib.colormaps["tab20"](np.array(own["owners"]) % 20)
    axes.scatter(points[:, 0], points[:, 1], c=colours, s=size**2, linewidths=0, rasterized=True)
    return page.figure_block(
        figure, f"Everybody's map again, with a colour for each {per}. Colours repeat after twenty."
    )


def _plane(points: int) -> tuple[Figure, Axes, float]:
    """Also the size of mark that suits so many points."""
    figure, axes = page.new_figure(4.6, 4.0, xlabel="UMAP 1", ylabel="UMAP 2")
    axes.set(xticks=[], yticks=[])
    return figure, axes, 3.0 if points > 1000 else 5.0
