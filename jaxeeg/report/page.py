"""The building blocks of a page. Every string given to them stays text: it is never HTML, and never mathtext."""

import base64
import io
import math
import re
import warnings as python_warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import ClassVar

import jinja2
import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatterMathtext, NullFormatter

from jaxeeg.version import __version__

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#999933", "#882255", "#444444")
GREY = "#6b7280"
MISSING = "–"
MOST_ROWS = 500
_LOADER = jinja2.PackageLoader("jaxeeg.report")
_TEMPLATES = jinja2.Environment(loader=_LOADER, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
_TEMPLATES.tests["with_interval"] = re.compile(r"[-+\d.± ]+ \([-+\d.]+ to [-+\d.]+\)").fullmatch
_NUMERAL = re.compile(r"[-+]?[\d.]+(e[-+]\d+)?")
_PIXELS_PER_INCH = 104
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # XML refuses these
# Text is left to the browser, which has fonts for every script. The salt makes the same figure the same bytes.
_SAVING = {"svg.fonttype": "none", "svg.hashsalt": "jaxeeg", "svg.image_inline": True, "text.parse_math": False}


@dataclass(frozen=True)
class TableBlock:
    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]  # by column
    caption: str
    folded: str


@dataclass(frozen=True)
class FigureBlock:
    kind: ClassVar[str] = "figure"
    uri: str
    width: int  # in pixels
    caption: str
    alt: str


@dataclass(frozen=True)
class Score:
    """One large number, with notes under it."""

    kind: ClassVar[str] = "score"
    name: str
    value: str
    notes: Sequence[str] = ()


Block = TableBlock | FigureBlock | Score | str  # a string is a paragraph


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    blocks: Sequence[Block] = ()


def render(title: str, sections: Sequence[Section], warnings: Iterable[str] = (), *, subtitle: str = "") -> str:
    """The whole page, with the warnings at its top."""
    return _TEMPLATES.get_template("page.html").render(
        title=title, subtitle=subtitle, sections=sections, warnings=list(dict.fromkeys(warnings)), version=__version__
    )


def table_block(
    header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "", *, folded: str = ""
) -> TableBlock:
    """Floats get three decimals and None a dash. With `folded`, the table opens on a click on that text."""
    every = list(rows)
    shown = every[:MOST_ROWS]
    if len(shown) < len(every):
        caption = f"{caption} The first {len(shown)} of {len(every):,} rows are shown.".strip()
    numeric = [_is_numeric([row[column] for row in shown]) for column in range(len(header))]
    header = [str(name) for name in header]
    return TableBlock(header, [[cell_text(cell) for cell in row] for row in shown], numeric, caption, folded)


def _is_numeric(column: Sequence[object]) -> bool:
    """Seeds and p-values come as text, to keep their own format."""
    return any(isinstance(cell, Real) for cell in column) or all(_NUMERAL.fullmatch(str(cell)) for cell in column)


def records_table(rows: Sequence[dict[str, object]], caption: str = "", *, folded: str = "") -> TableBlock:
    """A column for each key that has a value in some row."""
    header = [key for key in {key: 0 for row in rows for key in row} if any(row.get(key) is not None for row in rows)]
    return table_block(header, [[row.get(key) for key in header] for row in rows], caption, folded=folded)


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return f"{float(value):z.3f}" if math.isfinite(value) else MISSING
    return MISSING if value is None else str(value)


def new_figure(width: float = 4.6, height: float = 3.2, *, xlabel: str = "", ylabel: str = "") -> tuple[Figure, Axes]:
    """A figure with one pair of axes, in inches. Two of the default width fit side by side, and one on a phone."""
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, facecolor="white")
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    return figure, axes


def plot_label(name: object, limit: int = 24) -> str:
    """A user's name, fit for a plot: printable, and cut in the middle if it is long."""
    text = _UNPRINTABLE.sub("\ufffd", str(name)).replace("\n", " ")
    head = limit // 3
    return text if len(text) <= limit else f"{text[:head]}…{text[head + 1 - limit :]}"


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """A legend under the plot. Unlike Matplotlib's own, it keeps names that start with an underscore."""
    names = [plot_label(name) for _, name in entries]
    columns = min(max(int(figure.get_figwidth() * 13) // (max(map(len, names)) + 7), 1), len(names))
    figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(names) / columns))
    handles, blanks = [handle for handle, _ in entries], [" "] * len(names)
    legend = figure.legend(handles, blanks, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


def figure_block(figure: Figure, caption: str) -> FigureBlock:
    """The caption says what the plot measures. Pass `rasterized=True` to artists with thousands of points."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterMathtext):  # its labels would show as their source
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    buffer = io.StringIO()
    with matplotlib.rc_context(_SAVING), python_warnings.catch_warnings():  # type: ignore[arg-type]
        python_warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        for text in figure.findobj(Text):
            text.set(parse_math=False, usetex=False)
        figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    drawing = buffer.getvalue()
    drawing = _UNPRINTABLE.sub("\ufffd", drawing[drawing.index("<svg") :])
    uri = "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()
    return FigureBlock(uri, round(figure.get_figwidth() * _PIXELS_PER_INCH), caption, _alt_text(figure, caption))


def _alt_text(figure: Figure, caption: str) -> str:
    """What the axes show or, where they have no labels, how the caption begins."""
    labels = [label for axes in figure.axes[:1] for label in (axes.get_ylabel(), axes.get_xlabel()) if label]
    return f"Plot: {' against '.join(labels) if len(labels) == 2 else caption.partition('. ')[0]}"


_FOLDER = re.compile(r"[^/\\]*[/\\]")


def span(bounds: Sequence[float | None] | None) -> str:
    return f"{cell_text(bounds[0])} to {cell_text(bounds[1])}" if bounds and None not in bounds else MISSING


def short_names(paths: Sequence[str]) -> list[str]:
    """The paths without the folders that all of them share."""
    start = 0
    for folders in zip(*(_FOLDER.findall(path.rstrip("/\\")) for path in paths), strict=False):
        if len(set(folders)) > 1:
            break
        start += len(folders[0])
    return [path[start:] for path in paths]
