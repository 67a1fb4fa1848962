"""The `study` job."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError, listed
from jaxeeg.jobs.pretrain.config import DEFAULT_PRESET
from jaxeeg.jobs.report import write_report
from jaxeeg.jobs.study.config import check_known, study_config
from jaxeeg.jobs.study.jobs import Job
from jaxeeg.jobs.study.plan import plan
from jaxeeg.jobs.study.scores import Scores, collected, shown_measures
from jaxeeg.jobs.study.unused import unused_keys
from jaxeeg.progress import log
from jaxeeg.report import study as tables
from jaxeeg.runs import folder as runs
from jaxeeg.system import files
from jaxeeg.training.devices import hosts
from jaxeeg.version import __version__

STAGE = "study"


class Study:
    """A study file's runs in the folder `out`. Making one checks them all and prepares their data."""

    def __init__(
        self,
        file: str | os.PathLike[str],
        out: str | os.PathLike[str],
        overrides: Mapping[str, Any] | None = None,
        *,
        rows: Sequence[str] | None = None,
        datasets: Sequence[str] | None = None,
    ) -> None:
        if "://" in os.fspath(out):
            raise InputError(f"A study cannot be kept at {out}. Give --out a local or mounted folder.")
        if hosts.cluster_options(os.environ):
            raise InputError(
                "Each run of a study uses one host. Unset JAXEEG_CLUSTER and JAXEEG_COORDINATOR and use --shard, or "
                "pretrain on several hosts first and give the study that run as a checkpoint."
            )
        self.config, self.out = study_config(Path(file), overrides or {}), files.run_path(out)
        check_known("row", rows or (), self.config.rows)
        check_known("data set", datasets or (), self.config.datasets)
        _check_folder(self.out)
        hosts.start()
        chosen = [
            [name for name in known if not wanted or name in wanted]
            for known, wanted in ((self.config.rows, rows), (self.config.datasets, datasets))
        ]
        self._plan = plan(self.config, Path(file), self.out, *chosen)
        self.config = self.config.replace(measures=shown_measures(self.config, self._plan.cells))
        self.unused = unused_keys(self.config, Path(file), self._plan, overrides or {})
        for warning in self.unused:
            log.warning("%s", warning)

    def jobs(self, only: str | None = None, shard: tuple[int, int] | None = None) -> list[Job]:
        """The runs in order, or `only` those to "pretrain" or "finetune". `shard=(i, n)` takes every n-th of each."""
        index, count = shard or (0, 1)
        scoring = [job for cell in self._plan.cells for job in cell.jobs.values()]
        kinds = {"pretrain": self._plan.pretraining, "finetune": scoring}
        return [job for kind, jobs in kinds.items() if only in (None, kind) for job in jobs[index::count]]

    def run(self, jobs: Sequence[Job]) -> None:
        """Does those that are not finished. One whose encoder is not there yet is left for a later call."""
        self._mark()
        todo = [job for job in jobs if not job.is_finished]
        log.info("%d of %d runs are finished.", len(jobs) - len(todo), len(jobs))
        for number, job in enumerate(todo, 1):
            if job.needs and not job.is_ready:
                log.info("%s waits for %s.", job.name, job.needs.name)
            elif not job.is_finished:  # another job may have got there in the meantime
                log.info("Run %d of %d: %s", number, len(todo), job.name)
                job.run()

    def tabulate(self) -> Scores:
        """Writes the tables and the report from whatever has finished."""
        self._mark()
        scores = collected(self.config, self._plan.cells)
        scores.table["warnings"] += self.unused
        files.write_json(self.out / "result.json", scores.table)
        files.write_csv(self.out / "table.csv", *tables.cell_rows(scores.table))
        files.write_csv(self.out / "people.csv", *tables.people_rows(scores.table))
        files.write_text(self.out / "table.md", tables.markdown_page(scores.table))
        write_report([self.out], self.out / "report.html")
        return scores

    def _mark(self) -> None:
        if not (self.out / runs.MARKER).exists():
            marker = {"stage": STAGE, "jaxeeg": __version__, "default_preset": DEFAULT_PRESET}
            runs.write_result(self.out / runs.MARKER, marker)


def _check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    taken = sorted(path.name for path in out.glob("*") if path.suffix in (".json", ".csv", ".md", ".html"))
    if (out / runs.MARKER).exists():
        if (stage := runs.read_marker(out)["stage"]) != STAGE:
            raise InputError(f"{out} holds a `{stage}` run, not a study. Use a new --out.")
    elif taken:
        raise InputError(f"{out} is not a study that can be resumed, and holds {listed(taken, 3)}. Use a new --out.")
