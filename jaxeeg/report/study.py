"""A study's result as tables: for the report, the terminal, Markdown and CSV."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from jaxeeg.report.folder import Record, read_json
from jaxeeg.report.page import MISSING, Block, Section, cell_text, table_block
from jaxeeg.report.regression import BASELINES

SCORES_CAPTION = (
    "Scores are pooled over the test data. With several seeds, they are the mean ± the standard deviation. In brackets "
    "is a 95% confidence interval from resampling people (or sessions, for a speller with one person)."
)
PAIRED_CAPTION = (
    "Differences in balanced accuracy (for regression, in mean absolute error), with 95% confidence intervals from "
    "resampling the same people for both rows."
)
_ACRONYMS = {"auroc": "AUROC", "f1": "F1", "mae": "MAE", "rmse": "RMSE", "r2": "R²", "pearson": "Pearson's r"}
_MARKUP = re.compile(r"[\\`*\[\]<>|&~#$!]|(?<![^\W_])_|_(?![^\W_])")
_SCORE_KEYS = ("mean", "deviation", "low", "high", "published", "published_deviation")
_PAIRED_KEYS = ("difference", "low", "high", "p_value")


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]


def sections(folder: Path) -> list[Section]:
    result = read_json(folder / "result.json")
    found = [scores_section(result)]
    if (paired := paired_table(result)).rows:
        found.append(Section("Paired differences", "", [table_block(*paired, PAIRED_CAPTION)]))
    blocks: list[Block] = [
        table_block(*table, folded=f"{dataset}: {_in_words(measure)}")
        for dataset in result["datasets"]
        for measure in result["measures"]
        if (table := _people_table(result, dataset, measure)).rows
    ]
    return [*found, Section("By person", "", blocks)] if blocks else found


def scores_section(result: Record) -> Section:
    header, rows = scores_table(result)
    for measure in result["measures"]:
        header = [re.sub(f"(?<=: ){re.escape(measure)}$", _in_words(measure), title) for title in header]
    # With one measure, the columns name only the data sets.
    text = "" if result["measures"][1:] else f"The score is {_in_words(result['measures'][0])}."
    return Section(result["title"], text, [table_block(header, rows, SCORES_CAPTION)])


def _in_words(measure: str) -> str:
    return _ACRONYMS.get(measure, measure.replace("_", " "))


def scores_table(result: Record) -> Table:
    """A row for each of the study's, and a column for each data set and measure, with any published figures beside."""
    cells, labels = _cells(result), {row["name"]: row["label"] for row in result["rows"]}
    for cell in result["cells"]:  # a regression's baselines are those of its first finished row
        for key, scores in cell.get("baselines", {}).items():
            title = labels.setdefault(BASELINES[key], BASELINES[key])
            cells.setdefault((title, cell["dataset"]), {"state": "finished", "scores": scores})
    header, rows = [""], [[label] for label in labels.values()]
    for dataset in result["datasets"]:
        column = [cells.get((name, dataset)) for name in labels]
        for measure in (name for name in result["measures"] if any(cell and name in cell["scores"] for cell in column)):
            header.append(f"{dataset}: {measure}" if result["measures"][1:] else dataset)
            for row, cell in zip(rows, column, strict=True):
                row.append(score_text(cell, measure))
            published: list[Record] = [cell["scores"].get(measure, {}) if cell else {} for cell in column]
            if any(score.get("published") is not None for score in published):
                header.append("published")
                for row, score in zip(rows, published, strict=True):
                    row.append(_with_deviation(score.get("published"), score.get("published_deviation"), form="g"))
    return Table(header, rows)


def paired_table(result: Record) -> Table:
    cells, labels = _cells(result), {row["name"]: row["label"] for row in result["rows"]}
    rows = [
        [row["label"], labels[row["versus"]]]
        + [difference_text(cells.get((row["name"], dataset), {}).get("paired")) for dataset in result["datasets"]]
        for row in result["rows"]
        if row["versus"] in labels
    ]
    return Table(["", "minus", *result["datasets"]], rows)


def score_text(cell: Record | None, measure: str) -> str:
    """A dash where the row skips the data set, and a word where its score is missing."""
    if cell is None or cell["state"] != "finished":
        return cell["state"] if cell else MISSING
    if (score := cell["scores"].get(measure)) is None:
        return MISSING
    interval = "" if score["low"] is None else f" ({score['low']:z.2f} to {score['high']:z.2f})"
    return _with_deviation(score["mean"], score["deviation"]) + interval


def difference_text(paired: Record | None) -> str:
    if not paired or paired["difference"] is None:
        return MISSING
    interval = "" if paired["low"] is None else f" ({paired['low']:+z.3f} to {paired['high']:+z.3f})"
    return f"{paired['difference']:+z.3f}{interval}"


def cell_rows(result: Record) -> Table:
    """A line for each row, data set and measure. The paired difference is balanced accuracy's, or the MAE's."""
    versus, rows = {row["name"]: row["versus"] for row in result["rows"]}, []
    for cell in result["cells"]:
        for measure, score in cell["scores"].items():
            paired = cell["paired"] if measure in ("balanced_accuracy", "mae") else None
            difference = [versus[cell["row"]], *(paired[key] for key in _PAIRED_KEYS)] if paired else [None] * 5
            rows.append(
                [cell["row"], cell["dataset"], measure, cell["state"], *map(score.get, _SCORE_KEYS), *difference]
            )
    paired_header = ["versus", "difference", "difference_low", "difference_high", "p_value"]
    return Table(["row", "dataset", "measure", "state", *_SCORE_KEYS, *paired_header], rows)


def people_rows(result: Record) -> Table:
    keys = ["person", "session", *result["measures"]]
    rows = [[cell["row"], cell["dataset"], *map(item.get, keys)] for cell in result["cells"] for item in cell["people"]]
    return Table(["row", "dataset", *keys], rows)


def markdown_page(result: Record) -> str:
    parts = [f"# {_as_text(result['title'])}", markdown_table(*scores_table(result)), SCORES_CAPTION]
    if (paired := paired_table(result)).rows:
        parts += [markdown_table(*paired), PAIRED_CAPTION]
    if result["warnings"]:
        parts.append("\n".join(f"- {_as_text(warning)}" for warning in result["warnings"]))
    return "\n\n".join(parts) + "\n"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(_as_text(cell_text(cell)) for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _as_text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _cells(result: Record) -> dict[tuple[str, str], Record]:
    return {(cell["row"], cell["dataset"]): cell for cell in result["cells"]}


def _with_deviation(mean: float | None, deviation: float | None, form: str = ".3f") -> str:
    if mean is None:
        return MISSING
    return f"{mean:z{form}}" + ("" if deviation is None else f" ± {deviation:{form}}")


def _people_table(result: Record, dataset: str, measure: str) -> Table:
    labels, columns = {row["name"]: row["label"] for row in result["rows"]}, {}
    for cell in (cell for cell in result["cells"] if cell["dataset"] == dataset):
        items = [item for item in cell["people"] if item["session"] is None and item[measure] is not None]
        if items:
            columns[cell["row"]] = {item["person"]: item[measure] for item in items}
    people = dict.fromkeys(person for column in columns.values() for person in column)
    rows: list[list[Any]] = [[person, *(column.get(person) for column in columns.values())] for person in people]
    mean = ["Mean", *(fmean(column.values()) for column in columns.values())]
    return Table(["Person", *(labels[row] for row in columns)], [*rows, mean] if rows else [])
