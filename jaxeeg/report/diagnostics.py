"""The inside of a model: the channels that it leans on, and how its embeddings fall."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Circle, Ellipse

from jaxeeg.errors import listed
from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, GREY, FigureBlock, Section, add_legend, figure_block, new_figure, plot_label

_HEAD_CENTRE = np.array([0.0, 0.015, 0.04])  # in metres, of the sphere that fits the template head
_OUTLINE = 1.2  # in quarter turns from the crown; the ring through Fpz, T7 and Oz lies near 1
_NAMED_ON_SCALP, _NAMED_OF_MANY = 40, 4
_BARS = 20
_MARKERS = "o^sD"
LEAST_SCALE = 0.05  # so that noise does not fill the colours or the axis
_NAME_SIZE = 7.5  # in points
_POINTS_ACROSS = 250  # about the width of the scalp's axes
_MEASURES = {
    "agreement": "how much worse the predictions get when a channel is swapped in from a window with another label",
    # What version 0.1.0 measured.
    None: (
        "how far the predicted probabilities move (0 to 1) when a channel is swapped for the same one of another window"
    ),
}


def diagnostics_section(diagnostics: Record, classes: Sequence[str]) -> Section:
    names, measure, blocks = diagnostics["channels"], _MEASURES[diagnostics.get("measure")], []
    if diagnostics["importance"] is not None:
        importance = np.array(diagnostics["importance"], float)
        blocks = [*scalp_figure(names, diagnostics["positions"], importance, measure)]
        blocks.append(_bars_figure(names, importance, measure))
    text = (
        "These plots show what the first fold's model relies on in a few held-out windows, which need not be where "
        "the brain signal arises. The command “jaxeeg explain” uses more windows, and also tests frequency bands and "
        "time spans."
    )
    return Section("Inside the model", text, [*blocks, *_embedding_figures(diagnostics["embedding"], classes)])


def scalp_places(positions: Sequence[Sequence[float] | None]) -> np.ndarray:
    """(channels, 2) as seen from above, from each channel's two ends. NaN where they are unknown."""
    ends = np.array([position or [np.nan] * 6 for position in positions], float).reshape(-1, 2, 3) - _HEAD_CENTRE
    right, front, up = np.moveaxis(ends, -1, 0)
    radius, angle = np.arctan2(np.hypot(right, front), up) / (np.pi / 2), np.arctan2(front, right)
    # Averaged after projecting, since the midpoint of far ends lies inside the head.
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).mean(1)


def scalp_figure(
    names: Sequence[str], positions: Sequence[Sequence[float] | None], importance: np.ndarray, measure: str
) -> list[FigureBlock]:
    """None where no channel has coordinates."""
    places = scalp_places(positions or [None] * len(names))
    if not (is_placed := np.isfinite(places).all(1)).any():
        return []
    shown = [index for index in np.argsort(importance) if is_placed[index]]  # the most important on top
    figure, axes = new_figure(height=3.8)
    reach, area = max(_OUTLINE, np.abs(places[shown]).max()) + 0.15, np.clip(4000 / len(shown), 30, 130)
    _draw_head(axes, reach)
    dots = axes.scatter(
        places[shown, 0],
        places[shown, 1],
        c=importance[shown],
        s=area,
        cmap="YlOrRd",
        norm=Normalize(0, max(importance.max(), LEAST_SCALE)),
        edgecolors=GREY,
        linewidths=0.5,
    )
    named = {
        rank: plot_label(names[index], 10)
        for rank, index in enumerate(shown)
        if len(shown) <= _NAMED_ON_SCALP or rank >= len(shown) - _NAMED_OF_MANY
    }
    style: Record = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": _NAME_SIZE}
    for rank, offset in _name_offsets(places[shown] * _POINTS_ACROSS / (2 * reach), named, area**0.5 / 2).items():
        axes.annotate(named[rank], places[shown[rank]], tuple(offset), **style)
    figure.colorbar(dots, shrink=0.7, label="Importance").ax.tick_params(labelsize=9)
    caption = f"The head is seen from above, with the nose up. Importance is {measure}."
    if any("-" in name for name in names):
        caption += " A bipolar channel lies midway between its electrodes."
    if unplaced := [name for name, placed in zip(names, is_placed, strict=True) if not placed]:
        caption += f" Not drawn, because their positions are unknown: {listed(unplaced)}."
    return [figure_block(figure, caption)]


def _name_offsets(dots: np.ndarray, names: dict[int, str], radius: float) -> dict[int, np.ndarray]:
    """For each named dot, the side on which its name covers the least of other dots and names. All in points."""
    centres, halves, offsets = dots, np.full(dots.shape, radius), {}
    for index, name in names.items():
        half = _NAME_SIZE * np.array([0.33 * len(name), 0.5])
        sides = np.array([(0, -1), (0, 1), (1, 0), (-1, 0)]) * (half + radius + 1)
        overlaps = np.maximum(half + halves - np.abs(dots[index] + sides[:, None] - centres), 0)
        offsets[index] = sides[overlaps.prod(-1).sum(-1).argmin()]
        centres, halves = np.vstack([centres, dots[index] + offsets[index]]), np.vstack([halves, half])
    return offsets


def _draw_head(axes: Axes, reach: float) -> None:
    for side in (-1, 1):
        axes.add_patch(Ellipse((side * _OUTLINE, 0), 0.2, 0.45, facecolor="white", edgecolor=GREY, zorder=0))
    axes.plot([-0.15, 0, 0.15], [_OUTLINE - 0.01, _OUTLINE + 0.13, _OUTLINE - 0.01], color=GREY, linewidth=1, zorder=0)
    axes.add_patch(Circle((0, 0), _OUTLINE, facecolor="white", edgecolor=GREY, zorder=0))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def _bars_figure(names: Sequence[str], importance: np.ndarray, measure: str) -> FigureBlock:
    top = np.argsort(-importance, kind="stable")[:_BARS]
    figure, axes = new_figure(height=min(1.0 + 0.25 * len(top), 3.8), xlabel="Importance")
    axes.barh(range(len(top)), importance[top], height=0.7)
    axes.set_yticks(range(len(top)), [plot_label(names[index], 16) for index in top], fontsize=8)
    axes.set(
        xlim=(min(importance[top].min(), 0), max(1.05 * importance.max(), LEAST_SCALE)), ylim=(len(top) - 0.4, -0.6)
    )
    axes.locator_params("x", nbins=5)
    which = f"The {len(top)} most important of {len(names)} channels" if len(top) < len(names) else "Channels, ranked"
    return figure_block(figure, f"{which}. Importance is {measure}.")


def _embedding_figures(embedding: Record, classes: Sequence[str]) -> list[FigureBlock]:
    points = np.array(embedding["points"], float)
    dots = "Each dot is a window's embedding (the model's features) on two principal components"
    caption = f"{dots}, coloured by its true class."
    figures = [_scatter_figure(points, embedding["labels"], classes, caption)] if classes else []
    if len(set(embedding["people"])) > 1:
        dots = "The same dots" if classes else dots
        caption = f"{dots}, coloured by person. Clusters here mean that the embedding tells people apart."
        figures.append(_scatter_figure(points, embedding["people"], sorted(set(embedding["people"])), caption))
    return figures


def _scatter_figure(points: np.ndarray, labels: Sequence[str], order: Sequence[str], caption: str) -> FigureBlock:
    figure, axes = new_figure(xlabel="First component", ylabel="Second component")
    entries = []
    for index, name in enumerate(order):
        if len(own := points[[label == name for label in labels]]):
            turn, colour = divmod(index, len(COLOURS))
            marker = _MARKERS[turn % len(_MARKERS)]
            drawn = axes.plot(*own.T, marker, color=COLOURS[colour], markersize=4.5, markeredgewidth=0, alpha=0.75)
            entries.append((drawn[0], name))
    if len(entries) <= 2 * len(COLOURS):
        add_legend(figure, entries)
    return figure_block(figure, caption)
