"""The page of a fine-tuning run."""

from pathlib import Path

from jaxeeg.errors import people
from jaxeeg.report import scores
from jaxeeg.report.curves import curves_by_side
from jaxeeg.report.diagnostics import diagnostics_section
from jaxeeg.report.folder import Record, read_fits, read_json, read_settings
from jaxeeg.report.page import Block, Section, TableBlock, table_block


def sections(folder: Path) -> list[Section]:
    result, settings = read_json(folder / "result.json"), read_settings(folder)
    found = [_scores_section(result, settings)]
    if is_scored(result):
        found.append(Section("Classes and people", "", scores.breakdown(result)))
    found += _curves_sections(folder, result)
    if result and (diagnostics := read_json(folder / "insight.json")):
        found.append(diagnostics_section(diagnostics, result["classes"]))
    if result:
        found.append(_folds_section(result, settings, read_json(folder / "splits.json").get("folds", [])))
    return found


def warnings(folder: Path) -> list[str]:
    """What a reader should know before trusting the scores, beyond what the run itself warned of."""
    result, found = read_json(folder / "result.json"), []
    if read_settings(folder).get("labels.shuffle"):
        found.append("The labels were shuffled, so this run is a control and should score at chance.")
    if not is_scored(result):
        return found
    if result["interval"] and result["interval"]["balanced_accuracy"][0] <= result["chance"]["balanced_accuracy"]:
        found.append("Balanced accuracy is not clearly above chance: its 95% interval reaches down to chance or below.")
    sides = [fold["people"] for fold in read_json(folder / "splits.json").get("folds", [])]
    if known := {person for side in sides for person in set(side["test"]) & {*side["train"], *side["validation"]}}:
        found.append(
            f"The split has {people(len(known))} in both training and test, so it gives no score on new people."
        )
    return found


def is_scored(result: Record) -> bool:
    return result.get("balanced_accuracy") is not None


def _scores_section(result: Record, settings: Record) -> Section:
    if not result:
        return Section("Scores", "There are none until the run has finished.")
    task = f"task {result['task']}, " if result["task"] else ""
    what = f"Model {result['model']}, {task}split {result['split']}."
    if not is_scored(result):
        return Section("Scores", f"{what} No windows were kept for testing, so there are no test scores.")
    overlap = result["pretraining_overlap"]
    is_pretrained = settings.get("pretrained") or overlap["people"] or overlap["recordings"]
    origin = scores.overlap_statement(overlap) if is_pretrained else "The model was not pretrained."
    return Section("Scores", f"{what} {scores.basis(result)}", [*scores.headline(result), origin])


def _curves_sections(folder: Path, result: Record) -> list[Section]:
    training, validation = read_fits(folder, "metrics.jsonl"), read_fits(folder, "validation.jsonl")
    caption = "Cross-entropy on the logged training batches" + (
        ", and on the validation windows." if validation else "."
    )
    blocks = curves_by_side({"training": training, "validation": validation}, "loss", "Loss", caption)
    blocks += curves_by_side(
        {"training": {}, "validation": validation},
        "balanced_accuracy",
        "Balanced accuracy",
        "The mean recall of the classes on the validation windows, after each epoch.",
        chance=1 / len(result["classes"]) if result else None,
    )
    text = f"A line for each of the {len(training)} fits." if len(training) > 1 else ""
    return [Section("Training", text, blocks)] if blocks else []


def _folds_section(result: Record, settings: Record, splits: list[Record]) -> Section:
    fits = result["per_fold"]
    blocks: list[Block] = [_fits_table(fits, splits)]
    if len(seeds := result.get("per_seed", [])) > 1:
        rows = [[str(seed["seed"]), *(seed[key] for key in scores.MEASURES)] for seed in seeds]
        blocks.append(table_block(["Seed", *scores.MEASURES.values()], rows, "Each seed's pooled test scores."))
    if grids := {fit["fold"]: fit for fit in fits if "grid" in fit}:
        blocks.append(_grid_table(list(grids.values()), settings.get("monitor", "loss")))
    return Section("Folds and seeds", "", blocks)


def _fits_table(fits: list[Record], splits: list[Record]) -> TableBlock:
    rows = [_fit_row(fit, splits[fit["fold"]]["people"] if splits else None) for fit in fits]
    header = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    caption = "A row for each model kept. People are counted as training / validation / test."
    folded = f"{len(rows)} models" if len(rows) > 20 else ""
    return table_block(header, [[row[name] for name in header] for row in rows], caption, folded=folded)


def _fit_row(fit: Record, sides: Record | None) -> Record:
    test, validation = fit.get("test") or {}, fit.get("validation") or {}
    return {
        "Fold": fit["fold"],
        "Seed": str(fit["seed"]),
        "Person": fit["person"],
        "People": " / ".join(str(len(sides[side])) for side in ("train", "validation", "test")) if sides else None,
        "Parameters": fit.get("parameters"),
        "Epochs": fit.get("epochs"),
        "Epoch kept": fit.get("best_epoch") if validation else None,
        "Validation balanced accuracy": validation.get("balanced_accuracy"),
        "Test balanced accuracy": test.get("balanced_accuracy"),
        "Test kappa": test.get("kappa"),
    }


def _grid_table(fits: list[Record], monitor: str) -> TableBlock:
    is_loss = monitor in ("loss", "last")  # stored negated, so that higher is always better
    rows = [
        [
            fit["fold"],
            f"{point['learning_rate']:g}",
            f"{point['weight_decay']:g}",
            -point["score"] if is_loss else point["score"],
            "chosen" if all(point[key] == fit[key] for key in ("learning_rate", "weight_decay")) else "",
        ]
        for fit in fits
        for point in fit["grid"]
    ]
    measure = "loss" if is_loss else monitor.replace("_", " ")
    header = ["Fold", "Learning rate", "Weight decay", f"Validation {measure}", ""]
    caption = "The grid, searched in each fold with the first seed, on validation windows alone."
    return table_block(header, rows, caption, folded="The grid" if len(rows) > 20 else "")
