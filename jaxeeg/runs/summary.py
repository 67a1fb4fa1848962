"""The path that `pretrain` and `finetune` return, which a prompt or a notebook shows with the run's outcome."""

from pathlib import Path
from typing import Any

from jaxeeg.display import facts_html
from jaxeeg.errors import InputError, counted, people
from jaxeeg.report.folder import Record, read_json, read_settings
from jaxeeg.system.files import read_log

_KINDS = {"pretrain": "Pretraining run", "finetune": "Fine-tuning run"}


class RunPath(type(Path())):  # type: ignore[misc]  # before Python 3.12, `Path` itself cannot be subclassed
    """A `Path` in all but how it is shown. Paths made from it share its class, and are shown as plain ones."""

    def __repr__(self) -> str:
        title, facts = self._summary()
        if not facts:
            return repr(Path(self))
        return f"<{title}: {'; '.join(f'{name} {text}' for name, text in list(facts.items())[:3])}>"

    def _repr_html_(self) -> str | None:
        title, facts = self._summary()
        return facts_html(title, facts) if facts else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, (str(self),)  # so that what users save does not name this class

    def _summary(self) -> tuple[str, dict[str, str]]:
        try:
            stage, result = read_json(self / "run.json")["stage"], read_json(self / "result.json")
            outcome = _losses(self) if stage == "pretrain" else _scores(result)
            facts = {"Model": read_settings(self)["model"], **outcome}
            facts |= {f"Warning {number}": text for number, text in enumerate(result["warnings"], start=1)}
            report = {"Report": str(self / "report.html")} if (self / "report.html").exists() else {}
            return f"{_KINDS[stage]} {self}", facts | report
        except (InputError, OSError, LookupError):  # no finished run lies here; showing a path must not fail
            return "", {}


def with_summary(run: Path) -> Path:
    """A path in a bucket has a class of its own, and keeps it."""
    return RunPath(run) if isinstance(run, Path) else run


def _losses(run: Path) -> dict[str, str]:
    last = read_log(run / "metrics.jsonl")[-1]
    facts = {"Steps": f"{last['step']:,}", "Last training loss": f"{last['loss']:.3f}"}
    for line in read_log(run / "validation.jsonl"):  # a corpus's later line replaces its earlier one
        losses = {key.removeprefix("loss_"): value for key, value in line.items() if key.startswith("loss_")}
        facts[f"Held-out losses, {line['corpus']}"] = ", ".join(
            f"{name} {value:.3f}" + _beside(baseline=line.get(f"baseline_{name}"))
            for name, value in losses.items()
            if value is not None
        )
    return facts


def _scores(result: Record) -> dict[str, str]:
    if result.get("per_person") is None:
        return {"Scores": "none, because the split keeps nothing for testing"}
    side = "Validated on" if result.get("rehearsal") else "Tested on"
    facts = {side: f"{counted(result['windows'], 'window')} of {people(result['people'])}, split by {result['split']}"}
    for key, title in result["measures"].items():
        if result[key] is not None:
            bounds = (result["interval"] or {}).get(key)
            facts[title] = f"{result[key]:.3f}" + _beside(bounds, chance=result["chance"].get(key))
    return facts


def _beside(bounds: list[float] | None = None, **references: float | None) -> str:
    parts = ["95% interval {:.3f} to {:.3f}".format(*bounds)] if bounds else []
    parts += [f"{name} {value:.3f}" for name, value in references.items() if value is not None]
    return f" ({', '.join(parts)})" if parts else ""
