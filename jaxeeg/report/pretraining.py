"""The page of a pretraining run."""

import statistics
from collections.abc import Mapping
from pathlib import Path

from jaxeeg.errors import counted, listed
from jaxeeg.io.sources.grouping import grouped
from jaxeeg.report.curves import curves_by_name
from jaxeeg.report.folder import Record, read_json, read_settings
from jaxeeg.report.learning import learning_sections
from jaxeeg.report.page import Block, Score, Section, TableBlock, cell_text, records_table
from jaxeeg.report.verdict import COLLAPSED_SPREAD, LEARNING, Loss, doubts, is_collapsed, losses_in, mean, other_metrics
from jaxeeg.system.files import read_log

_SUMMARY = (
    "Losses are measured on held-out people and averaged over the corpora; lower is better. Under each is the loss of "
    "the untrained encoder, and that of a baseline which ignores the input."
)


def sections(folder: Path) -> list[Section]:
    training, validation = _training_log(folder), read_log(folder / "validation.jsonl")
    if not training:
        return [Section("Summary", "No step has been logged yet.")]
    corpora = sorted({line.get("corpus", "") for line in training + validation})
    return [
        Section(
            "Summary", _SUMMARY if validation else "", _summary(training, _latest(validation), read_settings(folder))
        ),
        _validation_section(validation, corpora),
        *learning_sections(read_json(folder / LEARNING)),
        _training_section(training, corpora),
        _throughput_section(training),
    ]


def warnings(folder: Path) -> list[str]:
    latest, settings, found = _latest(read_log(folder / "validation.jsonl")), read_settings(folder), []
    steps = settings.get("steps")
    # A finished run has validated at its last step, which spares reading the long log.
    if steps and not (latest and latest[0]["step"] == steps):
        reached = max((line["step"] for line in read_log(folder / "metrics.jsonl")), default=0)
        if reached < steps:
            found.append(f"This run has not finished: it has logged {reached:,} of {steps:,} steps.")
    # A run counted in epochs has finished when it has a result, which version 0.1.0 did not write.
    if not steps and not (folder / "result.json").exists() and read_json(folder / "run.json").get("jaxeeg") != "0.1.0":
        found.append("This run has not finished. Repeat its command to resume it.")
    # Spread is measured within a batch, so a lone window has none.
    is_measured = settings.get("batch_size") != settings.get("optimizer.accumulation", 1)
    if collapsed := [line["corpus"] for line in latest if is_measured and is_collapsed(line)]:
        found.append(
            f"At step {latest[0]['step']:,} the embeddings have collapsed: all windows of {listed(collapsed)} get "
            f"nearly the same one (spread under {COLLAPSED_SPREAD}). Try a lower optimizer.learning_rate."
        )
    return found + doubts(latest)


def comparison_section(folders: Mapping[str, Path]) -> Section:
    logs = {name: read_log(folder / "validation.jsonl") for name, folder in folders.items()}
    blocks: list[Block] = []
    if lines := [{"run": name, **line} for name, log in logs.items() for line in _latest(log)]:
        blocks += _validation_tables(lines)
    training = {name: _training_log(folder) for name, folder in folders.items()}
    for key, loss in {key: loss for log in training.values() for key, loss in _trained(log).items()}.items():
        blocks += curves_by_name(training, key, f"Training {loss.title}", f"By run: {loss.meaning}.")
    return Section("Pretraining", "Compare losses only between runs with the same data, masking and targets.", blocks)


def _training_log(folder: Path) -> list[Record]:
    """Without the losses that are switched off, which are logged as 0."""
    lines = read_log(folder / "metrics.jsonl")
    for key in (f"loss_{name}" for name in losses_in(lines)):
        for line in () if any(line.get(key) for line in lines) else lines:
            line[key] = None
    return lines


def _trained(training: list[Record]) -> dict[str, Loss]:
    """The parts of the loss by their keys or, where it has none, the whole."""
    parts = {f"loss_{name}": loss for name, loss in losses_in(training).items()}
    return parts or {"loss": losses_in([{"loss_total": None}])["total"]}


def _latest(validation: list[Record]) -> list[Record]:
    return [line for line in validation if line["step"] == validation[-1]["step"]]


def _by_corpus(lines: list[Record], names: list[str]) -> dict[str, list[Record]]:
    return {name: [] for name in names} | grouped(lines, lambda line: line.get("corpus", ""))


def _summary(training: list[Record], latest: list[Record], settings: Record) -> list[Block]:
    planned = [f"of {settings['steps']:,}"] if settings.get("steps") else []
    cards: list[Block] = [Score("Steps", cell_text(training[-1]["step"]), planned)]
    for name, loss in losses_in(latest).items():
        if (value := mean(latest, f"loss_{name}")) is not None:
            rivals = {kind: mean(latest, f"{kind}_{name}") for kind in ("untrained", "baseline")}
            notes = [f"{kind} {cell_text(level)}" for kind, level in rivals.items() if level is not None]
            cards.append(Score(loss.title.capitalize(), cell_text(value), notes))
    speed = statistics.median(line["windows_per_second"] for line in training)
    devices = counted(training[-1]["devices"], "device")
    return [*cards, Score("Windows per second", f"{speed:,.0f}", [f"median, on {devices}"])]


def _validation_section(validation: list[Record], names: list[str]) -> Section:
    if not validation:
        return Section("Validation", "Nothing has been validated: nobody is held out, or the first check is to come.")
    corpora = _by_corpus(validation, names)
    blocks = _validation_tables(_latest(validation))
    for name, (title, meaning, baseline) in losses_in(validation).items():
        caption = f"The {title} on held-out people: {meaning}."
        caption += f" Dashed lines show {baseline}." if mean(validation, f"baseline_{name}") is not None else ""
        blocks += curves_by_name(
            corpora, f"loss_{name}", title.capitalize(), caption, baseline=f"baseline_{name}", start=f"untrained_{name}"
        )
    for key in other_metrics(validation):
        blocks += curves_by_name(corpora, key, key, f"The objective's {key} on held-out people.")
    text = "A loss shows learning only where it is below both its baseline and the untrained encoder's."
    if mean(validation, "loss_temporal_within") is not None:
        text += (
            " A model can lower the temporal loss just by telling recordings apart, so the temporal loss within a "
            "recording is the stricter test."
        )
    return Section("Validation", text, blocks)


def _validation_tables(lines: list[Record]) -> list[Block]:
    """One for each loss, because side by side they would be too wide for the page."""
    labels = {"run": "Run", "corpus": "Corpus", "step": "Step"}
    tables: list[Block] = []
    for name, loss in {name: loss for line in lines for name, loss in losses_in([line]).items()}.items():
        if mean(lines, f"loss_{name}") is not None:
            figures = {"loss": loss.title, "untrained": "untrained", "baseline": loss.baseline}
            columns = labels | {f"{kind}_{name}": title.capitalize() for kind, title in figures.items()}
            tables.append(_table(lines, columns, f"The latest {loss.title}: {loss.meaning}."))
    caption = (
        f"Spread is how much the embeddings of different windows differ. Under {COLLAPSED_SPREAD}, the encoder has "
        "collapsed: it gives nearly the same output for every input."
    )
    return [*tables, _table(lines, labels | {"spread": "Spread"}, caption)]


def _table(lines: list[Record], columns: dict[str, str], caption: str) -> TableBlock:
    return records_table([{title: line.get(key) for key, title in columns.items()} for line in lines], caption)


def _training_section(training: list[Record], names: list[str]) -> Section:
    corpora, blocks = _by_corpus(training, names), []
    for key, (title, meaning, _) in _trained(training).items():
        caption = f"The {title} of each logged batch, by its corpus: {meaning}."
        blocks += curves_by_name(corpora, key, title.capitalize(), caption)
    for key in other_metrics(training):
        blocks += curves_by_name(corpora, key, key, f"The objective's {key} on each logged batch, by its corpus.")
    blocks += curves_by_name({"": training}, "learning_rate", "Learning rate", "The learning rate of each step.")
    blocks += curves_by_name({"": training}, "grad_norm", "Gradient norm", "The norm of the gradient, before clipping.")
    return Section("Training", "", blocks)


def _throughput_section(training: list[Record]) -> Section:
    plots = (
        ("windows_per_second", "Windows per second", "Training speed, not counting validation and saving."),
        ("input_wait", "Share of time", "Time spent waiting for data. If it is high, reading slows training down."),
        ("flops_utilization", "Share of peak", "The share of the devices' peak arithmetic speed that was used."),
    )
    return Section("Throughput", "", [block for plot in plots for block in curves_by_name({"": training}, *plot)])
