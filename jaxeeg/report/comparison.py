"""Many scored models side by side. Each result names its `run` and its `data`."""

from collections.abc import Sequence

from jaxeeg.io.sources.grouping import grouped
from jaxeeg.report import page, scores
from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, MISSING, FigureBlock, Section, short_names, span

_DETAILED = 4  # results that each get their own plots; more would make the page slow and long
_PLOTTED_DATA_SETS = 8


def sections(results: Sequence[Record], pairs: Sequence[Record], *, detailed: bool = False) -> list[Section]:
    """`pairs` are paired comparisons, each of a `run` and an `other` on some `data`."""
    results, pairs = _shortened(results, pairs)
    by_data = grouped((result for result in results if "confusion" in result), lambda result: result["data"])
    plots = [_intervals_figure(data, own) for data, own in list(by_data.items())[:_PLOTTED_DATA_SETS] if len(own) > 1]
    # Classes and numbers have no score in common, so each gets its own table.
    by_measure = grouped(results, lambda result: next(iter(scores.measures_of(result))))
    tables = [page.records_table([_scores_row(result) for result in own]) for own in by_measure.values()]
    text = (
        "Scores are pooled over all test windows. The 95% confidence interval, from resampling people, and the chance "
        "or baseline level belong to the score on their left."
    )
    caveat = scores.few_people_caveat(result["people"] for result in results)
    found = [Section("Scores", f"{text} {caveat}".rstrip(), [*tables, *plots])]
    if pairs:
        found.append(_pairs_section(pairs))
    for result in results if detailed and len(results) <= _DETAILED else ():
        blocks = [*scores.headline(result), scores.overlap_statement(result["pretraining_overlap"])]
        title = f"{result['run']} on {result['data']}"
        found.append(Section(title, scores.basis(result), [*blocks, *scores.breakdown(result)]))
    return found


def _shortened(results: Sequence[Record], pairs: Sequence[Record]) -> tuple[list[Record], list[Record]]:
    def names(key: str) -> dict[str, str]:
        full = [result[key] for result in results]
        return dict(zip(full, short_names(full), strict=True))

    runs, data = names("run"), names("data")
    results = [{**result, "run": runs[result["run"]], "data": data[result["data"]]} for result in results]
    pairs = [{**one, "run": runs[one["run"]], "other": runs[one["other"]], "data": data[one["data"]]} for one in pairs]
    return results, pairs


def _scores_row(result: Record) -> Record:
    new_people = result["new_people"] if result.get("trained_on_windows") else None
    (first, title), *others = scores.measures_of(result).items()
    return {
        "Run": result["run"],
        "Data": result["data"],
        "Model": result["model"],
        title: result[first],
        "95% interval": span((result["interval"] or {}).get(first)),
        scores.chance_title(result).capitalize(): result["chance"].get(first),
        **{name: result[key] for key, name in others},
        "Windows": result["windows"],
        "People": result["people"],
        "People in pretraining": len(result["pretraining_overlap"]["people"]) or None,
        "Windows of people trained on": result.get("trained_on_windows") or None,
        f"{title} on new people": new_people and new_people[first],
    }


def _intervals_figure(data: str, results: Sequence[Record]) -> FigureBlock:
    figure, axes = page.new_figure(height=0.9 + 0.3 * len(results), xlabel="Balanced accuracy")
    rows = range(len(results))
    for row, result in enumerate(results):
        if result["interval"]:
            axes.plot(result["interval"]["balanced_accuracy"], [row, row], color=COLOURS[0], linewidth=1.5)
    (dots,) = axes.plot([result["balanced_accuracy"] for result in results], rows, "o", color=COLOURS[0])
    levels = [result["chance"]["balanced_accuracy"] for result in results]
    chance = axes.vlines(levels, [row - 0.5 for row in rows], [row + 0.5 for row in rows], "black", "--", linewidth=1)
    axes.set_yticks(rows, [page.plot_label(result["run"], 20) for result in results])
    axes.set_ylim(len(results) - 0.5, -0.5)
    page.add_legend(figure, [(dots, "score"), (chance, "chance")])
    return page.figure_block(figure, f"Balanced accuracy on {data}, with 95% intervals from resampling people.")


def _pairs_section(pairs: Sequence[Record]) -> Section:
    header = ["Run", "Compared with", "Data", "People", "Difference", "95% interval", "p"]
    rows = [
        [
            *(pair[key] for key in ("run", "other", "data", "people", "difference")),
            span((pair["low"], pair["high"])),
            MISSING if pair["p_value"] is None else f"{pair['p_value']:.2g}",
        ]
        for pair in pairs
    ]
    names = {None: "balanced accuracy", "mae": "mean absolute error"}
    measures = " or ".join(dict.fromkeys(names[pair.get("measure")] for pair in pairs))
    caveat = scores.few_people_caveat(pair["people"] for pair in pairs)
    reading = caveat or "An interval that does not include 0 suggests a real difference."
    text = f"The first run's {measures} minus the second's, on the people whom both were tested on. {reading}"
    caption = "p is from Wilcoxon's signed-rank test over people, with no correction for the number of comparisons."
    return Section("Paired comparisons", text, [page.table_block(header, rows, caption)])
