"""The `report` job: one HTML page about a run, or comparing several. It never starts JAX."""

import importlib
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError, listed
from jaxeeg.evaluation.pairs import paired_measure, paired_results
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.plugins import PAGES
from jaxeeg.report import comparison, explanation, finetuning, pretraining, study
from jaxeeg.report.folder import Record, read_json, read_settings
from jaxeeg.report.page import Section, render, short_names, table_block
from jaxeeg.report.scores import is_scored
from jaxeeg.report.settings import differences_section, settings_section
from jaxeeg.system import files

_STAGES = {"pretrain": ("Pretraining", pretraining.__name__), "finetune": ("Fine-tuning", finetuning.__name__), **PAGES}
EVALUATION, EXPLANATION = "evaluation.json", "explanation.json"
_ALL_PAIRS_UP_TO = 6  # beyond this many runs, each is compared only with the first that shares its people


def report(runs: Sequence[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Writes the page and returns its path: by default `report.html` in a lone run, or `comparison.html` here."""
    folders = list(dict.fromkeys(map(files.run_path, [runs] if isinstance(runs, str | os.PathLike) else runs)))
    if not folders:
        raise InputError("A report needs a run. Give the --out of a training command, or of `evaluate`.")
    default = folders[0] / "report.html" if len(folders) == 1 else files.run_path("comparison.html")
    page = default if out is None else files.run_path(out)
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"--out {page} is not an HTML file. Give a name such as report.html.")
    write_report(folders, page)
    return page


def finish_run(run: Path, result: dict[str, Any], *, report: bool = True) -> None:
    """Writes `result.json`, and the page that shows it. Every host calls it."""
    from jaxeeg.runs.folder import write_result
    from jaxeeg.training.devices.hosts import on_leader

    write_result(run / "result.json", result)
    if report:
        on_leader(lambda: write_report([run], run / "report.html"))


def write_report(folders: Sequence[Path], out: Path) -> None:
    try:
        page = _single_page(folders[0]) if len(folders) == 1 else _comparison_page(folders)
    except KeyError as error:
        raise InputError(
            f"A file in {listed(folders)} lacks the key {error}. Restore it, or repeat the command that wrote it."
        ) from error
    files.write_text(out, page)


def _stage(folder: Path) -> str:
    if marker := read_json(folder / "run.json"):
        if marker["stage"] not in _STAGES:
            raise InputError(f"{folder} is a {marker['stage']!r} run, which this jaxeeg has no report for. Upgrade it.")
        return marker["stage"]
    if (folder / EVALUATION).exists():
        return "evaluate"
    if (folder / EXPLANATION).exists():
        return "explain"
    remedy = "Give the --out of a training command, or of `evaluate`."
    if not folder.exists():
        raise files.missing(folder, remedy)
    raise InputError(f"{folder} has no run.json or {EVALUATION}. {remedy}{files.runs_inside(folder)}")


def _warnings(folder: Path, stage: str) -> list[str]:
    if stage == "pretrain":
        return [*read_json(folder / "result.json").get("warnings", []), *pretraining.warnings(folder)]
    result = read_json(folder / {"evaluate": EVALUATION, "explain": EXPLANATION}.get(stage, "result.json"))
    unfinished = [] if result else ["This run has not finished. Repeat its command to resume it."]
    return [*unfinished, *result.get("warnings", []), *(finetuning.warnings(folder) if stage == "finetune" else [])]


def _single_page(folder: Path) -> str:
    stage = _stage(folder)
    if stage == "evaluate":
        title, evaluation = "Evaluation", read_json(folder / EVALUATION)
        sections = comparison.sections(evaluation["results"], evaluation["comparisons"], detailed=True)
    elif stage == "explain":
        title, sections = "Explanation", explanation.sections(read_json(folder / EXPLANATION))
    else:
        title, module = _STAGES[stage]
        is_ready = stage not in PAGES or (folder / "result.json").exists()
        sections = importlib.import_module(module).sections(folder) if is_ready else []
        sections += [settings_section(read_settings(folder))] if stage != "study" else []
    return render(f"{title}: {folder.name}", sections, _warnings(folder, stage), subtitle=str(folder))


def _comparison_page(folders: Sequence[Path]) -> str:
    named = dict(zip(short_names([str(folder) for folder in folders]), folders, strict=True))
    stages = {name: _stage(folder) for name, folder in named.items()}
    # Runs on the same data share its warnings, which are then said once.
    warned = [(name, text) for name, folder in named.items() for text in dict.fromkeys(_warnings(folder, stages[name]))]
    warnings = [
        f"{listed((name for name, _ in own), len(own))}: {text}"
        for text, own in grouped(warned, lambda one: one[1]).items()
    ]
    results, sections = [], []
    for name, folder in named.items():
        results += (own := _results(name, folder, stages[name]))
        if stages[name] in ("finetune", "explain") and not own:
            warnings.append(f"{name} has no test scores, so the table leaves it out.")
    if results:
        pairs, doubts = _paired(results)
        sections += comparison.sections(results, pairs)
        warnings += doubts
    if encoders := {name: folder for name, folder in named.items() if stages[name] == "pretrain"}:
        sections.append(pretraining.comparison_section(encoders))
    for stage in PAGES:
        if studies := {name: folder for name, folder in named.items() if stages[name] == stage}:
            sections += _study_sections(studies) if stage == "study" else [_headlines_section(PAGES[stage][0], studies)]
    if len(settings := {name: read for name, folder in named.items() if (read := read_settings(folder))}) > 1:
        sections.append(differences_section(settings))
    return render(f"Comparison of {len(folders)} runs", sections, warnings, subtitle=listed(folders))


def _results(name: str, folder: Path, stage: str) -> list[Record]:
    """The test scores in a folder, each with the name of its `run` and its `data`."""
    if stage == "evaluate":
        results = read_json(folder / EVALUATION)["results"]
        runs, sources = (short_names([result[key] for result in results]) for key in ("run", "data"))
        return [
            {**result, "run": f"{run} ({name})", "data": data}
            for result, run, data in zip(results, runs, sources, strict=True)
        ]
    if stage != "finetune" or not is_scored(result := read_json(folder / "result.json")):
        return []
    data = " + ".join(Path(source).name for source in read_settings(folder).get("data", []))
    return [{**result, "run": name, "data": f"{data} ({result['task']})" if result["task"] else data}]


def compared(one: Record, other: Record) -> Record:
    """Two results of the same kind, paired by person."""
    names = {"data": one["data"], "run": one["run"], "other": other["run"]}
    return names | paired_results(one, other)


def _paired(results: Sequence[Record]) -> tuple[list[Record], list[str]]:
    """Comparisons of the results that share their classes and some test people, and warnings about the rest."""
    by_classes = grouped(filter(paired_measure, results), lambda one: frozenset(one.get("classes", ())))
    pairs, unequal = [], []
    for group in by_classes.values():
        each_two = itertools.combinations(group, 2)
        candidates = [(one, other) for one, other in each_two if _window_counts(one).keys() & _window_counts(other)]
        if len(group) > _ALL_PAIRS_UP_TO:
            later = {id(other) for _, other in candidates}
            candidates = [(one, other) for one, other in candidates if id(one) not in later]
        for one, other in candidates:
            pairs.append(compared(one, other))
            if _window_counts(one) != _window_counts(other):
                unequal.append(f"{one['run']} and {other['run']}")
    doubts = [f"These were not tested on the same windows, so compare with care: {listed(unequal)}."] if unequal else []
    if len(results) > 1 and not pairs:
        doubts.append("No two runs share their classes and any test person, so there is no paired comparison.")
    return pairs, doubts


def _window_counts(result: Record) -> dict[str, int]:
    return {item["person"]: item["windows"] for item in result["per_person"]}


def _study_sections(folders: Mapping[str, Path]) -> list[Section]:
    results = {name: read_json(folder / "result.json") for name, folder in folders.items()}
    return [study.scores_section({**result, "title": f"Study: {name}"}) for name, result in results.items() if result]


def _headlines_section(title: str, folders: Mapping[str, Path]) -> Section:
    results = {name: read_json(folder / "result.json") for name, folder in folders.items()}
    keys = dict.fromkeys(key for result in results.values() for key, value in result.items() if type(value) is float)
    rows = [[name, *map(result.get, keys)] for name, result in results.items()]
    header = ["Run", *(key.replace("_", " ").capitalize() for key in keys)]
    return Section(title, "The main results of each run. Its own report explains them.", [table_block(header, rows)])
