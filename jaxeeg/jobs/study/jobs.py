"""One run of a study, and what its folder says about it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.config.given import unsaid
from jaxeeg.data.settings import LATER_LABELLING, LATER_PREPROCESSING
from jaxeeg.errors import InputError, RunError
from jaxeeg.jobs.pretrain.run import pretrain
from jaxeeg.jobs.study.cells import scorer
from jaxeeg.progress import log
from jaxeeg.runs.folder import FREE_KEYS
from jaxeeg.settings import NONE, Settings, flattened
from jaxeeg.system import files

FORMAT_VERSION = 1
_FINISHED, _FAILURE = "finished.json", "failure.txt"
_LATER_KEYS = ("target", "probe", "head_first", "layer_decay")


@dataclass(frozen=True, eq=False)
class Job:
    name: str  # its folder within the study's
    folder: Path
    stage: str
    settings: recipes.Layer
    stamp: str  # stands for its settings, data and starting weights, so that a finished run is known at a glance
    needs: "Job | None" = None

    @property
    def is_finished(self) -> bool:
        if not (path := self.folder / _FINISHED).exists():
            return False
        is_whole = (self.folder / ("checkpoints" if self.stage == "pretrain" else "result.json")).exists()
        return is_whole and files.read_versioned(path, "run", FORMAT_VERSION, "Delete it.").get("stamp") == self.stamp

    @property
    def is_ready(self) -> bool:
        return self.needs is None or self.needs.is_finished

    @property
    def failure(self) -> str | None:
        """Why its last try failed, or that of the pretraining which it waits for."""
        if self.is_finished:
            return None
        if self.needs and not self.is_ready:
            return self.needs.failure
        path = self.folder / _FAILURE
        return f"{self.name}: {path.read_text(encoding='utf-8').strip()}" if path.exists() else None

    @property
    def state(self) -> str:
        if self.is_finished:
            return "finished"
        return "waiting" if not self.is_ready else "failed" if self.failure else "to do"

    def run(self) -> None:
        """Starts or resumes it. A failure is noted in its folder; only a request to stop gets through."""
        (self.folder / _FAILURE).unlink(missing_ok=True)
        try:
            with unsaid():
                (pretrain if self.stage == "pretrain" else scorer(self.stage).run)(out=self.folder, **self.settings)
        except Exception as error:
            reason = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
            log.warning("%s failed, and the study goes on. %s", self.name, reason)
            files.write_text(self.folder / _FAILURE, reason + "\n")
        else:
            files.write_json(self.folder / _FINISHED, {"format_version": FORMAT_VERSION, "stamp": self.stamp})


def stamp_of(config: Settings, *more: Any) -> str:
    """Leaves out what a resumed run may change. `more` is plain data."""
    # Earlier stamps lack these keys.
    before: recipes.Layer = {"objective": {"name": "tsp"}} if hasattr(config, "objective") else {}
    before |= {key: value for key, value in recipes.defaults_of(type(config)).items() if key in _LATER_KEYS}
    before["preprocessing"] = dict.fromkeys(LATER_PREPROCESSING, False)
    now, later = recipes.plain(config), tuple(f"labels.{key}" for key in LATER_LABELLING)
    off = tuple(key for key, value in flattened(now) if key.endswith(later) and value == NONE)
    return files.digest([recipes.differences(before, now, FREE_KEYS + off), *more])
