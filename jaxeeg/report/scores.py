"""The scores of one model on one test set: overall, by person and by recording."""

from jaxeeg.errors import counted, listed, people
from jaxeeg.evaluation import metrics
from jaxeeg.plugins import TARGETS, StoredName
from jaxeeg.report.folder import Record
from jaxeeg.report.page import Block, Score, TableBlock, cell_text, table_block
from jaxeeg.report.wording import short_names, span


def measures_of(result: Record) -> dict[str, str]:
    """The keys of its scores, with their titles. The first leads."""
    return result.get("measures", metrics.TITLES)


def is_scored(result: Record) -> bool:
    return "per_person" in result


def headline(result: Record) -> list[Block]:
    cards: list[Block] = []
    for key, name in measures_of(result).items():
        notes = []
        if bounds := (result["interval"] or {}).get(key):
            notes.append(f"95%: {span(bounds)}")
        if key in result["chance"]:
            notes.append(f"chance {cell_text(result['chance'][key])}")
        if key in (result["deviation"] or {}):
            notes.append(f"SD over seeds {cell_text(result['deviation'][key])}")
        cards.append(Score(name, cell_text(result[key]), notes))
    return cards


def basis(result: Record) -> str:
    """What the headline scores were measured on."""
    seeds = len(result["per_seed"])
    averaged = f", averaged over {seeds} seeds" if seeds > 1 else ""
    intervals = "The 95% intervals come from resampling people." if result["interval"] else "An interval needs two."
    windows = counted(result["windows"], "test window")
    return f"Pooled over {windows} of {people(result['people'])}{averaged}. {intervals}"


def overlap_statement(overlap: Record) -> str:
    if not (overlap["people"] or overlap["recordings"]):
        return "No test person or recording is known to have been in the pretraining data."
    return (
        f"The pretraining data held {counted(len(overlap['people']), 'test person', 'test people')} "
        f"({listed(overlap['people'])}) and {counted(len(overlap['recordings']), 'test recording')}, "
        "so the scores may flatter the model."
    )


def people_table(result: Record) -> TableBlock:
    titles = {key: title for key, title in measures_of(result).items() if key in result["per_person"][0]}
    rows = [[item["person"], item["windows"], *map(item.get, titles)] for item in result["per_person"]]
    return table_block(["Person", "Windows", *titles.values()], rows, folded="Scores of each person")


def recordings_table(result: Record) -> TableBlock:
    ranked, titles, order = result["per_recording"], measures_of(result), ""
    if "accuracy" in titles:
        ranked, order = sorted(ranked, key=lambda item: item["accuracy"]), "The least accurate come first."
        titles = {key: titles[key] for key in ("accuracy", "balanced_accuracy") if key in titles}
    paths = [item["path"] for item in ranked]
    names, seen = short_names(paths), set(result["pretraining_overlap"]["recordings"])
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
    return [*target.report(result), people_table(result), recordings_table(result)]
