"""Predicted numbers: against the true ones, and beside the baselines."""

import numpy as np

from jaxeeg.evaluation.regression import TITLES
from jaxeeg.report import page
from jaxeeg.report.folder import Record
from jaxeeg.report.page import Block, FigureBlock

BASELINES = {"training_mean": "The training mean", "tangent_ridge": "Ridge on tangent features"}


def regression_blocks(result: Record) -> list[Block]:
    sample, people = result["sample"], result["per_person"]
    some = "a sample of the test windows" if len(sample["true"]) < result["windows"] else "the test windows"
    blocks: list[Block] = [_against_true(sample["true"], sample["predicted"], f"Predicted against true, for {some}.")]
    if people_differ(result):
        true, predicted = ([item[key] for item in people] for key in ("true", "predicted"))
        blocks.append(_against_true(true, predicted, "Each person's mean prediction against their mean label."))
    return [*blocks, *_tables(result)]


def people_differ(result: Record) -> bool:
    """In their mean label. Otherwise there is nothing to predict about a person."""
    return result["by_person"]["r2"] is not None


def score_rows(result: Record, by_person: bool = False) -> list[list[str]]:
    """The model and each baseline, with each measure and its interval."""
    baselines = result.get("baselines", {})
    named = {result["model"]: result} | {title: baselines[key] for key, title in BASELINES.items() if key in baselines}
    chosen = {name: own["by_person"] if by_person else own for name, own in named.items()}
    return [[name, *(_with_interval(own, key) for key in TITLES)] for name, own in chosen.items()]


def doubts(result: Record) -> list[str]:
    """Where the model's error is not clearly below that of always predicting the training mean."""
    gain = result.get("baselines", {}).get("training_mean", {}).get("paired")
    if gain and (gain["difference"] if gain["high"] is None else gain["high"]) >= 0:
        return ["The model's error is not clearly below that of always predicting the training mean."]
    return []


def _tables(result: Record) -> list[Block]:
    header = ["Predictor", *TITLES.values()]
    tables = {"By window, with 95% intervals from resampling people.": score_rows(result)}
    if people_differ(result):
        tables["By person: each one's mean prediction against their mean label."] = score_rows(result, by_person=True)
    blocks: list[Block] = [page.table_block(header, rows, caption) for caption, rows in tables.items()]
    pairs = {title: own["paired"] for key, title in BASELINES.items() if (own := result.get("baselines", {}).get(key))}
    rows = [[title, own["difference"], page.span((own["low"], own["high"]))] for title, own in pairs.items()]
    caption = "The model's MAE minus each baseline's, with the same people resampled. Below 0, the model is better."
    return blocks + [page.table_block(["Baseline", "Difference in MAE", "95% interval"], rows, caption)] * bool(rows)


def _with_interval(scores: Record, key: str) -> str:
    bounds = (scores["interval"] or {}).get(key) if scores[key] is not None else None
    return page.cell_text(scores[key]) + (f" ({page.span(bounds)})" if bounds else "")


def _against_true(true: list[float], predicted: list[float], caption: str) -> FigureBlock:
    figure, axes = page.new_figure(height=4.0, xlabel="True", ylabel="Predicted")
    is_crowded = len(true) > 300
    size, alpha = (3, 0.35) if is_crowded else (5, 0.8)
    axes.plot(true, predicted, "o", markersize=size, markeredgewidth=0, alpha=alpha, rasterized=is_crowded)
    ends = [np.min(true), np.max(true)]
    axes.plot(ends, ends, color="black", linestyle="--", linewidth=1)
    return page.figure_block(figure, f"{caption} Perfect predictions lie on the dashed line.")
