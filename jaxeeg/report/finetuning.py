"""The page of a fine-tuning run."""

from pathlib import Path

from jaxeeg.errors import people
from jaxeeg.report import regression, scores
from jaxeeg.report.curves import curves_by_side
from jaxeeg.report.diagnostics import diagnostics_section
from jaxeeg.report.folder import Record, read_fits, read_json, read_settings
from jaxeeg.report.page import Block, Section, TableBlock, records_table, table_block
from jaxeeg.report.responses import responses_section


def sections(folder: Path) -> list[Section]:
    result, settings = read_json(folder / "result.json"), read_settings(folder)
    found = [_scores_section(result, settings)]
    if scores.is_scored(result):
        title = "Classes and people" if "confusion" in result else "Predictions"
        found.append(Section(title, "", scores.breakdown(result)))
    if result and (responses := read_json(folder / "responses.json")):
        is_scaled = settings.get("preprocessing.standardize") or settings.get("preprocessing.zscore")
        found.append(responses_section(responses, not is_scaled))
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
    if not scores.is_scored(result):
        return found
    bounds = (result["interval"] or {}).get("balanced_accuracy")
    if bounds and bounds[0] <= result["chance"].get("balanced_accuracy", -1):
        found.append("Balanced accuracy is not clearly above chance: its 95% interval reaches down to chance or below.")
    found += regression.doubts(result)
    sides = [fold["people"] for fold in read_json(folder / "splits.json").get("folds", [])]
    if known := {person for side in sides for person in set(side["test"]) & {*side["train"], *side["validation"]}}:
        found.append(
            f"The split has {people(len(known))} in both training and test, so it gives no score on new people."
        )
    return found


def _scores_section(result: Record, settings: Record) -> Section:
    if not result:
        return Section("Scores", "There are none until the run has finished.")
    what = _outline(result, settings)
    if not scores.is_scored(result):
        return Section("Scores", f"{what} No windows were kept for testing, so there are no test scores.")
    overlap = result["pretraining_overlap"]
    is_pretrained = settings.get("pretrained") or overlap["people"] or overlap["recordings"]
    origin = scores.overlap_statement(overlap) if is_pretrained else "The model was not pretrained."
    return Section(
        "Scores", f"{what} {scores.basis(result)}", [*scores.headline(result), origin, *scores.glossary(result)]
    )


def _outline(result: Record, settings: Record) -> str:
    """The model, the task and the split, in words."""
    mode, control = settings.get("case.mode"), settings.get("case.control")
    case = f" with CASE ({mode}{f', {control} control' if control else ''})" if mode else ""
    task = f", and the task is {result['task']}" if result["task"] else ""
    kind, _, folds = result["split"].partition(":")
    split = f"The split is “{result['split']}”."
    if kind in ("subject", "session", "recording", "trial"):
        how = {"": "", "all": f", leaving one {kind} out at a time"}.get(folds, f", into {folds} folds")
        split = f"The data is split by {kind}{how}."
    return f"The model is {result['model']}{case}{task}. {split}"


def _curves_sections(folder: Path, result: Record) -> list[Section]:
    training, validation = read_fits(folder, "metrics.jsonl"), read_fits(folder, "validation.jsonl")
    caption = "The loss on the logged training batches" + (", and on the validation windows." if validation else ".")
    blocks = curves_by_side({"training": training, "validation": validation}, "loss", "Loss", caption)
    blocks += curves_by_side(
        {"training": {}, "validation": validation},
        "balanced_accuracy",
        "Balanced accuracy",
        "Balanced accuracy on the validation windows, after each epoch.",
        chance=1 / len(result["classes"]) if result.get("classes") else None,
    )
    text = f"There is a line for each of the {len(training)} models trained." if len(training) > 1 else ""
    return [Section("Training", text, blocks)] if blocks else []


def _folds_section(result: Record, settings: Record, splits: list[Record]) -> Section:
    fits = result["per_fold"]
    measures = scores.measures_of(result)
    rows = [_fit_row(fit, splits[fit["fold"]]["people"] if splits else None, measures) for fit in fits]
    caption = "A row for each model kept. People are counted as training / validation / test."
    blocks: list[Block] = [records_table(rows, caption, folded=f"{len(rows)} models" if len(rows) > 20 else "")]
    if len(seeds := result.get("per_seed", [])) > 1:
        each = [[str(seed["seed"]), *map(seed.get, measures)] for seed in seeds]
        blocks.append(table_block(["Seed", *measures.values()], each, "Each seed's pooled test scores."))
    if grids := {fit["fold"]: fit for fit in fits if "grid" in fit}:
        blocks.append(_grid_table(list(grids.values()), settings.get("monitor", "loss")))
    return Section("Folds and seeds", "", blocks)


def _fit_row(fit: Record, sides: Record | None, measures: dict[str, str]) -> Record:
    key, title = next(iter(measures.items()))
    title = title if title.isupper() else title.lower()
    test, validation = fit.get("test") or {}, fit.get("validation") or {}
    return {
        "Fold": fit["fold"],
        "Seed": str(fit["seed"]),
        "Person": fit["person"],
        "People": " / ".join(str(len(sides[side])) for side in ("train", "validation", "test")) if sides else None,
        "Parameters": fit.get("parameters"),
        "Epochs": fit.get("epochs"),
        "Epoch kept": fit.get("best_epoch") if validation else None,
        f"Validation {title}": validation.get(key),
        f"Test {title}": test.get(key),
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
    caption = "The grid search, run in each fold with the first seed and scored on validation windows only."
    return table_block(header, rows, caption, folded="The grid search" if len(rows) > 20 else "")
