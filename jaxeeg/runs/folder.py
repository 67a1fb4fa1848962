"""Run folders: claiming one, and refusing to resume it with other settings or data."""

import contextlib
import hashlib
import json
import tomllib
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxeeg.config import recipes
from jaxeeg.data.examples import Examples
from jaxeeg.data.store.records import Record, Records
from jaxeeg.errors import InputError, listed
from jaxeeg.plugins import BY_KEY, StoredName
from jaxeeg.runs import edits, seen
from jaxeeg.settings import Settings, flattened
from jaxeeg.system import buckets, files, leases
from jaxeeg.training.devices import hosts
from jaxeeg.version import __version__

FORMAT_VERSION = 1
MARKER = "run.json"
CONFIG = "config.toml"
_LOCK = ".lock"
# What a resumed run may change. The data may move, because it is compared by content.
FREE_KEYS: tuple[str, ...] = ("data", "pretrained", "strict", "log_every", "checkpoints", "runtime")
FREE_KEYS += ("network.rematerialize", "network.scan_layers")  # fewer or smaller devices may need them


def write_result(path: Path, content: dict[str, Any], *, indent: int | None = 2) -> None:
    """A JSON file of a run, with its format. Every host calls it, and the leader writes."""
    hosts.on_leader(lambda: files.write_json(path, {"format_version": FORMAT_VERSION, **content}, indent=indent))


def read_marker(run: Path) -> dict[str, Any]:
    if not (run / MARKER).exists():
        remedy = f"Give the --out of a training command.{files.runs_inside(run)}"
        raise InputError(f"{run} is not a run folder: it has no {MARKER}. {remedy}")
    return files.read_versioned(run / MARKER, "run", FORMAT_VERSION, "Restore it, or start a run in a new folder.")


def read_config(run: Path) -> recipes.Layer:
    try:
        return tomllib.loads((run / CONFIG).read_bytes().decode("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{run / CONFIG} cannot be read ({error}). Restore it, or use a new folder.") from None


def model_of(run: Path | None, stage: str) -> str | None:
    """That of the run in this folder, which a command that names none resumes with. Every host calls it."""
    if run is None:
        return None

    def read() -> str | None:
        is_begun = (run / MARKER).exists() and read_marker(run)["stage"] == stage and not _has_done_nothing(run)
        return read_config(run).get("model") if is_begun else None

    return StoredName.of(name, run) if (name := hosts.on_leader(read)) else None


def check_settings(run: Path, stage: str, config: Settings) -> None:
    """Raises unless `run` is new, empty, or a run of this job that has these settings or has done nothing yet."""
    if run.exists() and not run.is_dir():
        raise InputError(f"{run} is a file. Give --out a folder.")
    if not (run / MARKER).exists():
        files.check_writable(run)
        names = sorted(path.name for path in buckets.entries(run))
        # An export, a store or a run that lost its marker; job logs and the like may lie there.
        if taken := [name for name in names if name.endswith((".json", ".jsonl", ".csv")) or name == "checkpoints"]:
            raise InputError(f"{run} is not a run that can be resumed, and holds {listed(taken, 3)}. Use a new --out.")
        if CONFIG in names and recipes.differences(read_config(run), recipes.plain(config), FREE_KEYS):
            raise InputError(f"{run} holds a {CONFIG} that this run would overwrite. Use a new --out.")
        return
    if (found := read_marker(run)["stage"]) != stage:
        raise InputError(f"{run} holds a `{found}` run, not a `{stage}` run. Use a new --out.")
    if _has_done_nothing(run):
        return
    earlier, now = read_config(run), recipes.plain(config)
    # Another class has other settings, which would bury the change that matters.
    classes = [{key: value for key, value in flattened(own) if key in BY_KEY} for own in (earlier, now)]
    changes = recipes.differences(classes[1] | classes[0], classes[1]) or recipes.differences(
        # Read back through today's model, so that a setting newer than the run takes its default.
        recipes.plain(recipes.validated(type(config), earlier, run / CONFIG)),
        now,
        FREE_KEYS,
    )
    if changes:
        lines = "".join(f"\n  {change}" for change in changes)
        raise InputError(
            f"{run} was started with other settings:{lines}\n"
            f"To resume it, repeat them, or give {run / CONFIG} as the recipe. Otherwise use a new --out."
        )


def _has_done_nothing(run: Path) -> bool:
    """Whether it failed before it logged or saved anything, so that a mended command may take the folder over."""
    preliminary = (MARKER, CONFIG, "splits.json", seen.FOLDER, leases.FOLDER)
    return all(path.name in preliminary or _is_empty(path) for path in buckets.entries(run))


def _is_empty(path: Path) -> bool:
    if path.is_dir():
        return all(map(_is_empty, buckets.entries(path)))
    return isinstance(path, Path) and not (path.is_file() and path.stat().st_size)


@contextlib.contextmanager
def _locked(run: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if buckets.holds(run):
            stack.enter_context(leases.held(run))
        else:
            try:
                stack.enter_context(filelock.FileLock(run / _LOCK, timeout=1))
            except filelock.Timeout:
                raise leases.taken(run) from None
        if isinstance(run, Path):
            for leftover in (*run.glob(f".*{files.PARTIAL}"), *run.glob(f"logs/*/.*{files.PARTIAL}")):
                leftover.unlink()  # from a write that a kill cut short
        yield


@contextlib.contextmanager
def claimed(run: Path, stage: str, config: Settings, data: dict[str, Any]) -> Iterator[None]:
    """Holds the run folder for this job alone, after starting it or checking that it is the same run."""

    def claim() -> None:
        check_settings(run, stage, config)
        run.mkdir(parents=True, exist_ok=True)
        stack.enter_context(_locked(run))
        check_settings(run, stage, config)
        is_new = not (run / MARKER).exists() or _has_done_nothing(run)
        begun = {} if is_new else read_marker(run)
        if not is_new and (earlier := begun["data"]) != data:
            raise InputError(
                f"The data or the starting weights are not those that {run} was started on: it had "
                f"{earlier['recordings']} recordings from {listed(read_config(run)['data'])}, and now there are "
                f"{data['recordings']}, with other content, labels or people. Restore them, or use a new --out."
            )
        files.write_text(run / CONFIG, recipes.to_toml(config))
        if is_new:
            marker = {"format_version": FORMAT_VERSION, "stage": stage, "jaxeeg": __version__, "data": data}
            files.write_json(run / MARKER, marker | ({"code": code} if (code := edits.code_digests(config)) else {}))
        else:
            edits.warn_of_edits(run, begun)

    with contextlib.ExitStack() as stack:
        hosts.on_leader(claim)
        if not hosts.on_all(hosts.on_leader(lambda: data) == data):
            raise InputError("The hosts do not all see the same data. Give every host the same store.")
        yield


def data_identity(records: Iterable[Record], *more: Any) -> dict[str, Any]:
    """What a resumed run must find unchanged. `more` is plain data, such as labels."""
    if not isinstance(records, Records):  # loose ones may have been altered, as the speller alters sessions
        rows = [(r.entry.person, r.entry.session, r.place.key, r.place.fingerprint, r.place.usable) for r in records]
        return {"recordings": len(rows), "digest": files.digest([rows, *more])}
    # The same digest, from the store's text of those rows.
    digest = hashlib.sha256(b"[[")
    for number, texts in enumerate(records.texts("identity")):
        digest.update(b", " * bool(number) + b", ".join(texts))
    digest.update(("]" + "".join(f", {json.dumps(value, sort_keys=True)}" for value in more) + "]").encode())
    return {"recordings": len(records), "digest": digest.hexdigest()[:24]}


def weights_identity(model: Any) -> list[tuple[str, int]]:
    return sorted((name, zlib.crc32(array.tobytes())) for name, array in model.weights.items())


def examples_identity(examples: Examples, start: Any, file: Path | None = None) -> dict[str, Any]:
    """The same for labelled windows and the weights that training starts from: a trained model's, or a file's."""
    arrays = examples.owners, examples.starts, examples.labels, examples.trials, examples.given
    weights = zlib.crc32(file.read_bytes()) if file else start and weights_identity(start)
    return data_identity(examples.records, examples.classes, [array.tolist() for array in arrays], weights)
