"""The scores of one model on one test set: overall, by class, by person and by recording."""

from collections.abc import Iterable

import numpy as np

from jaxeeg.errors import counted, listed, people
from jaxeeg.evaluation import metrics
from jaxeeg.plugins import TARGETS, StoredName
from jaxeeg.report import page
from jaxeeg.report.folder import Record
from jaxeeg.report.page import Block, FigureBlock, Score, TableBlock, cell_text, plot_label, table_block
from jaxeeg.report.responses import rejection_blocks

_NUMBERED_CLASSES = 10
_NAMED_CLASSES = 24
_NAMED_PEOPLE = 30
_ENOUGH_PEOPLE = 5
_MEANINGS = {
    "balanced_accuracy": "The share of each class's windows that were classified correctly, averaged over classes.",
    "accuracy": "The share of all windows that were classified correctly. Chance is always guessing the largest class.",
    "kappa": "Cohen's kappa: agreement with the labels beyond chance. 0 is chance and 1 is perfect.",
    "f1": "The harmonic mean of precision and recall, averaged over classes. 1 is perfect.",
    "auroc": "The area under the ROC curve. 0.5 is chance and 1 is perfect.",
    "mae": "The mean absolute error, in the labels' unit. Lower is better.",
    "rmse": "The root mean squared error, in the labels' unit. Large errors count for more than in the MAE.",
    "r2": "The share of the labels' variance that is explained. 1 is perfect, and below 0 is worse than a constant.",
    "pearson": "The correlation between predictions and labels, from -1 to 1.",
}


def measures_of(result: Record) -> dict[str, str]:
    """The keys of its scores, with their titles. The first leads."""
    return result.get("measures", metrics.TITLES)


def chance_title(result: Record) -> str:
    return "baseline" if "baselines" in result else "chance"


def is_scored(result: Record) -> bool:
    return "per_person" in result


def headline(result: Record) -> list[Block]:
    cards: list[Block] = []
    for key, name in measures_of(result).items():
        notes = []
        if bounds := (result["interval"] or {}).get(key):
            notes.append(f"95%: {page.span(bounds)}")
        if key in result["chance"]:
            notes.append(f"{chance_title(result)} {cell_text(result['chance'][key])}")
        if key in (result["deviation"] or {}):
            notes.append(f"SD over seeds {cell_text(result['deviation'][key])}")
        cards.append(Score(name, cell_text(result[key]), notes))
    return cards


def glossary(result: Record) -> list[Block]:
    rows = [[title, _MEANINGS[key]] for key, title in measures_of(result).items() if key in _MEANINGS]
    return [table_block(["Score", "Meaning"], rows, folded="What the scores mean")] if rows else []


def basis(result: Record) -> str:
    """What the headline scores were measured on."""
    seeds = len(result["per_seed"])
    averaged = f", averaged over {seeds} seeds" if seeds > 1 else ""
    intervals = (
        "The 95% confidence intervals come from resampling people (a bootstrap). "
        f"{few_people_caveat([result['people']])}".rstrip()
        if result["interval"]
        else "A confidence interval needs at least two people."
    )
    baseline = " The baseline always predicts the mean of the training labels." if "baselines" in result else ""
    windows = counted(result["windows"], "test window")
    return f"Scores are pooled over {windows} of {people(result['people'])}{averaged}. {intervals}{baseline}"


def few_people_caveat(counts: Iterable[int]) -> str:
    """Given how many people each interval resamples. Two people with like scores give an interval of no width."""
    few = [count for count in counts if 1 < count < _ENOUGH_PEOPLE]
    remedy = "Cross-validate, as with --split subject:5, or test on more people."
    return f"With only {min(few)} test people, an interval may be far too narrow. {remedy}" if few else ""


def overlap_statement(overlap: Record) -> str:
    if not (overlap["people"] or overlap["recordings"]):
        return "No test person or recording is known to have been in the pretraining data."
    return (
        f"The pretraining data held {counted(len(overlap['people']), 'test person', 'test people')} "
        f"({listed(overlap['people'])}) and {counted(len(overlap['recordings']), 'test recording')}, "
        "so the scores may be too optimistic."
    )


def people_table(result: Record) -> TableBlock:
    titles = {key: title for key, title in measures_of(result).items() if key in result["per_person"][0]}
    titles |= {"true": "Mean label", "predicted": "Mean prediction"} if "by_person" in result else {}
    rows = [[item["person"], item["windows"], *map(item.get, titles)] for item in result["per_person"]]
    return table_block(["Person", "Windows", *titles.values()], rows, folded="Scores of each person")


def recordings_table(result: Record) -> TableBlock:
    ranked, titles, order = result["per_recording"], measures_of(result), ""
    if "accuracy" in titles:
        ranked, order = sorted(ranked, key=lambda item: item["accuracy"]), "The least accurate come first."
        titles = {key: titles[key] for key in ("accuracy", "balanced_accuracy") if key in titles}
    paths = [item["path"] for item in ranked]
    names, seen = page.short_names(paths), set(result["pretraining_overlap"]["recordings"])
    rows = [
        [name, item["windows"], *map(item.get, titles), *[item["path"] in seen] * bool(seen)]
        for name, item in zip(names, ranked, strict=True)
    ]
    header = ["Recording", "Windows", *titles.values(), *["In pretraining"] * bool(seen)]
    shared = paths[0].removesuffix(names[0])
    caption = order + (f" All are under {shared}" if shared else "")
    return table_block(header, rows, caption, folded="Scores of each recording")


def breakdown(result: Record) -> list[Block]:
    target = TARGETS[TARGETS.admit(StoredName.of(result.get("target", "class"), "The run"))]
    return [*target.report(result), *rejection_blocks(result), people_table(result), recordings_table(result)]


def confusion_figure(result: Record) -> FigureBlock:
    counts, names = np.array(result["confusion"]), [plot_label(name, 16) for name in result["classes"]]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    figure, axes = page.new_figure(
        height=3.6 if len(names) <= 4 else 4.4, xlabel="Predicted class", ylabel="True class"
    )
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    axes.spines[:].set_visible(False)
    ticks = range(0, len(names), -(-len(names) // _NAMED_CLASSES))
    size, is_crowded = 9 if len(names) <= _NUMBERED_CLASSES else 7, len(names) * max(map(len, names)) > 36
    axes.set_xticks(ticks, names[:: ticks.step], fontsize=size, rotation=90 if is_crowded else 0)
    axes.set_yticks(ticks, names[:: ticks.step], fontsize=size)
    if len(names) <= _NUMBERED_CLASSES:
        for (row, column), share in np.ndenumerate(shares):
            text = f"{share:.0%}\n{counts[row, column]:,}" if len(names) <= 6 else f"{share:.0%}"
            colour, size = "white" if share > 0.7 else "black", 9 if len(names) <= 6 else 7
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
    else:
        figure.colorbar(image, format="{x:.0%}")
    seeds = len(result["per_seed"])
    summed = f" Each window counts once for each of the {seeds} seeds." if seeds > 1 else ""
    return page.figure_block(
        figure, f"Confusion matrix: how the test windows of each true class were predicted.{summed}"
    )


def people_figure(result: Record) -> FigureBlock:
    ranked = sorted(result["per_person"], key=lambda item: item["balanced_accuracy"])
    values, is_named = [item["balanced_accuracy"] for item in ranked], len(ranked) <= _NAMED_PEOPLE
    height = max(3.4, 0.7 + 0.16 * len(ranked)) if is_named else 3.4
    figure, axes = page.new_figure(
        height=height, xlabel="Balanced accuracy", ylabel="Person" if is_named else "People, in order"
    )
    axes.plot(values, range(1, len(ranked) + 1), "o", markersize=5 if is_named else 2, rasterized=len(ranked) > 300)
    axes.set(xlim=(-0.03, 1.03), ylim=(0.3, len(ranked) + 0.7))
    if is_named:
        names = [plot_label(name, 18) for name in page.short_names([item["person"] for item in ranked])]
        axes.set_yticks(range(1, len(ranked) + 1), names, fontsize=8)
        axes.grid(axis="y", color="#e5e7eb")
    pooled = axes.axvline(result["balanced_accuracy"], color=page.COLOURS[1], linewidth=1.2)
    chance = axes.axvline(result["chance"]["balanced_accuracy"], color="black", linestyle="--", linewidth=1)
    page.add_legend(figure, [(pooled, "all people"), (chance, "chance")])
    return page.figure_block(
        figure, "Each test person's balanced accuracy: the share of correct windows, averaged over their classes."
    )
