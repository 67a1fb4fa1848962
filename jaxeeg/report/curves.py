"""Values of a log against the step."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, FigureBlock, add_legend, figure_block, new_figure

Groups = Mapping[str, Sequence[Record]]
_POINTS_A_PLOT = 3000
_POINTS_A_CURVE = 300
_MOST_CURVES = 40
_MARKED = 15  # a curve of up to this many points shows each, so that a single one can be seen


def series(lines: Sequence[Record], key: str, most: int = _POINTS_A_CURVE) -> np.ndarray:
    """(points, 2): steps and values. In a long log each point is the mean of neighbouring lines."""
    points = np.array([(line["step"], line[key]) for line in lines if line.get(key) is not None], float).reshape(-1, 2)
    points = points[np.isfinite(points[:, 1])]
    if len(points) <= most:
        return points
    edges = np.linspace(0, len(points), most + 1).astype(int)
    return np.add.reduceat(points, edges[:-1]) / np.diff(edges)[:, None]


def curves_by_name(
    groups: Groups, key: str, ylabel: str, caption: str, *, baseline: str | None = None, start: str | None = None
) -> list[FigureBlock]:
    """One plot with a colour for each group, or none if no line has `key`.

    `baseline` is a key to draw dashed, and `start` one that holds the value at step 0.
    """
    colours = dict(zip(groups, itertools.cycle(COLOURS)))  # a group without lines keeps its colour for other plots
    if not (groups := _having(groups, key)):
        return []
    figure, axes = new_figure(xlabel="Step", ylabel=ylabel)
    entries = []
    for name, lines in list(groups.items())[:_MOST_CURVES]:
        colour = colours[name]
        points = series(lines, key, _budget(groups))
        if start and (first := lines[-1].get(start)) is not None:
            points = np.vstack([[0, first], points])
        entries.append((_draw(axes, points, colour), name))
        if baseline and len(levels := series(lines, baseline, _budget(groups))):
            from_start = np.vstack([[0, levels[0, 1]], levels])
            axes.plot(*from_start.T, color=colour, linestyle="--", linewidth=1)
    if len(groups) <= len(COLOURS) and any(groups):
        add_legend(figure, entries)
    _mark_steps(axes)
    return [figure_block(figure, caption + _omissions(groups))]


def curves_by_side(
    sides: Mapping[str, Groups], key: str, ylabel: str, caption: str, *, chance: float | None = None
) -> list[FigureBlock]:
    """One plot with a colour for each side, such as training and validation, and a line for each of its fits."""
    figure, axes = new_figure(xlabel="Step", ylabel=ylabel)
    entries, omissions = [], ""
    for colour, (side, every) in zip(COLOURS, sides.items(), strict=False):
        if fits := _having(every, key):
            drawn = [
                _draw(axes, series(lines, key, _budget(fits)), colour, alpha=max(len(fits) ** -0.3, 0.35))
                for lines in list(fits.values())[:_MOST_CURVES]
            ]
            entries.append((drawn[0], side))
            omissions = omissions or _omissions(fits)
    if not entries:
        return []
    if chance is not None:
        entries.append((axes.axhline(chance, color="black", linestyle="--", linewidth=1), "chance"))
    add_legend(figure, entries)
    _mark_steps(axes)
    return [figure_block(figure, caption + omissions)]


def _having(groups: Groups, key: str) -> Groups:
    return {name: lines for name, lines in groups.items() if any(line.get(key) is not None for line in lines)}


def _budget(groups: Groups) -> int:
    return min(_POINTS_A_CURVE, _POINTS_A_PLOT // min(len(groups), _MOST_CURVES))


def _omissions(groups: Groups) -> str:
    notes = [f" The first {_MOST_CURVES} of {len(groups)} curves are drawn."] if len(groups) > _MOST_CURVES else []
    if max(map(len, groups.values())) > _budget(groups):
        notes.append(" Each point is the mean of neighbouring logged steps.")
    return "".join(notes)


def _draw(axes: Axes, points: np.ndarray, colour: str, alpha: float = 1.0) -> Line2D:
    marker = "o" if len(points) <= _MARKED else ""
    return axes.plot(*points.T, color=colour, alpha=alpha, linewidth=1.4, marker=marker, markersize=3.5)[0]


def _mark_steps(axes: Axes) -> None:
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))
    axes.grid(axis="y", color="#e5e7eb")
