"""The map of a `select` run's kept and dropped windows."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeeg.report.folder import read_json
from jaxeeg.report.page import COLOURS, Block, FigureBlock, Section, add_legend, figure_block, new_figure

_TITLE = "Map of the windows"
_HOW_TO_GET = (
    'This run has no map. Install the umap extra (pip install ".[umap]" in the jaxeeg checkout), and repeat the '
    "run's select command. A run with report = false makes none."
)
_KEPT: dict[str, Any] = {"marker": "o", "markeredgecolor": "white", "markeredgewidth": 0.3}
_DROPPED: dict[str, Any] = {"marker": "x", "markeredgewidth": 0.6, "alpha": 0.4}


def section(folder: Path, result: dict[str, Any]) -> Section:
    if not (maps := read_json(folder / "map.json").get("maps")):
        return Section(_TITLE, _HOW_TO_GET)
    blocks: list[Block] = [_by_selection(own, result["classes"]) for own in maps]
    blocks += [_by_group(own, result["per"]) for own in maps if own["group"] is None]
    text = (
        "Each point is a window, placed by UMAP near those with a like spectrum. UMAP sees neither the classes nor "
        f"the selection, and its axes have no unit. The selection is among all windows of a {result['per']}."
    )
    return Section(_TITLE, text, blocks)


def _by_selection(own: dict[str, Any], classes: list[str]) -> FigureBlock:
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
            entries.append(
                (Line2D([], [], linestyle="", color=COLOURS[label % len(COLOURS)], **style), f"{name}, {state}")
            )
    add_legend(figure, entries)
    shown = f"{len(points):,}" + (f" at random of {own['windows']:,}" if len(points) < own["windows"] else "")
    whose = "Everybody" if own["group"] is None else f"{own['group']} alone"
    return figure_block(figure, f"{whose}: {shown} windows, {kept.sum():,} of them kept.")


def _by_group(own: dict[str, Any], per: str) -> FigureBlock:
    points = np.array(own["points"])
    figure, axes, size = _plane(len(points))
    colours = matplotlib.colormaps["tab20"](np.array(own["owners"]) % 20)
    axes.scatter(points[:, 0], points[:, 1], c=colours, s=size**2, linewidths=0, rasterized=True)
    return figure_block(figure, f"Everybody's map again, with a colour for each {per}. Colours repeat after twenty.")


def _plane(points: int) -> tuple[Figure, Axes, float]:
    """Also the size of mark that suits so many points."""
    figure, axes = new_figure(4.6, 4.0, xlabel="UMAP 1", ylabel="UMAP 2")
    axes.set(xticks=[], yticks=[])
    return figure, axes, 3.0 if points > 1000 else 5.0
