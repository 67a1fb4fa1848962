"""Checkpoints: numbered folders of arrays with a JSON record. Nothing else in the package touches orbax."""

import concurrent.futures
import contextlib
import functools
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.errors import InputError, RunError
from jaxeeg.models.platform import on_one_cpu
from jaxeeg.progress import log
from jaxeeg.system import buckets, files, leases
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.settings import CheckpointSettings

FORMAT_VERSION = 1
_COMMITTED = "commit_success.txt"  # the file that orbax writes last


class Checkpoint(NamedTuple):
    step: int
    arrays: dict[str, Any]  # by group, such as "weights" and "optimizer"
    record: dict[str, Any]


class _Damaged(Exception):
    """A checkpoint cannot be used. Every host raises it at the same point."""


class Checkpoints:
    """The checkpoints in one folder, which may be any path that orbax supports."""

    def __init__(self, folder: Path, devices: DeviceMesh, settings: CheckpointSettings | None = None) -> None:
        self.folder, self._devices, self._settings = folder, devices, settings or CheckpointSettings()
        self._writing: concurrent.futures.Future[None] | None = None
        self._renames = not buckets.holds(folder)

    def steps(self) -> list[int]:
        """Finished checkpoints, oldest first. On a disk they get their name when they are done; in a bucket, a mark."""
        numbered = [path for path in buckets.entries(self.folder) if path.name.isdecimal()]
        return sorted(int(path.name) for path in numbered if self._renames or (path / _COMMITTED).exists())

    def save(self, step: int, arrays: dict[str, Any], record: dict[str, Any]) -> None:
        """Copies the arrays off the devices, and writes them in the background."""
        self.wait()
        leases.check(self.folder)
        metadata = {"format_version": FORMAT_VERSION, "checksums": _checksums(arrays), "record": record}
        orbax, context = _orbax(), _orbax().Context()
        if not self._renames:
            context.atomicity.mode = orbax.options.AtomicityMode.COMMIT_FILE
        try:
            with context:
                response = orbax.save_async(self.folder / str(step), arrays, overwrite=True, custom_metadata=metadata)
        except Exception as error:
            raise self._failure(step, error) from error
        waiter = concurrent.futures.ThreadPoolExecutor(1)
        self._writing = waiter.submit(self._finish, step, response)
        waiter.shutdown(wait=False)

    def check(self) -> None:
        """Raises if the background write has failed. It does not wait for one that is still going."""
        if self._writing is not None and self._writing.done():
            self.wait()

    def wait(self) -> None:
        write, self._writing = self._writing, None
        if write is not None:
            write.result()

    def newest(self, wanted: Callable[[dict[str, Any]], dict[str, Any]], only: int | None = None) -> Checkpoint | None:
        """The newest checkpoint that is whole, laid out for today's devices; None if none was ever written.

        `wanted` takes the stored shapes by group, and gives those to read. `only` names the one step to try.
        """
        steps = [step for step in hosts.on_leader(self.steps) if only in (None, step)]
        for step in reversed(steps):
            try:
                return self._read(step, wanted)
            except _Damaged as problem:
                log.warning("The checkpoint %s is damaged (%s), and is passed over.", self.folder / str(step), problem)
        # A folder that was copied from a bucket may hold a first save that was cut short.
        if len(steps) > 1 or (steps and hosts.on_leader((self.folder / str(steps[0]) / _COMMITTED).exists)):
            raise InputError(
                f"Every checkpoint in {self.folder} is damaged. Restore one, or delete them to start again."
            )
        return None

    def discard_after(self, step: int) -> None:
        """Sets aside the damaged checkpoints that a resume passed over, and removes those that were never finished."""
        for path in buckets.entries(self.folder):
            if path.name.isdecimal() and int(path.name) > step and self._renames:
                files.remove_tree(aside := path.with_name(f"{path.name}.damaged"))
                path.rename(aside)
            elif path.name.isdecimal() and not self._renames:
                if int(path.name) > step or not (path / _COMMITTED).exists():
                    self._remove(path)
            elif "orbax-checkpoint-tmp" in path.name or path.name.endswith(files.PARTIAL):
                files.remove_tree(path)

    def _read(self, step: int, wanted: Any) -> Checkpoint:
        orbax, path = _orbax(), self.folder / str(step)
        with _read_by_all():
            stored = orbax.metadata(path)
            files.check_version(path, "checkpoint", stored.custom_metadata["format_version"], FORMAT_VERSION)
            checksums, record = stored.custom_metadata["checksums"], stored.custom_metadata["record"]
            shapes = self._devices.shaped(wanted(stored.metadata))
        context, own = orbax.Context(), orbax.multihost.process_index()
        context.pytree.loading.partial_load = True
        # Each host reads alone. Otherwise orbax would have the others wait for one whose part is damaged.
        context.multiprocessing.active_processes, context.multiprocessing.primary_host = {own}, own
        with _read_by_all(), context:
            arrays = orbax.load(path, shapes)
        if not _checksums(arrays).items() <= checksums.items():
            raise _Damaged("its checksum does not match")
        return Checkpoint(step, arrays, record)

    def _finish(self, step: int, response: Any) -> None:
        try:
            response.result()
        except Exception as error:
            raise self._failure(step, error) from error
        if hosts.is_leader():
            self._prune()

    def _prune(self) -> None:
        every = self._settings.keep_every
        for step in self.steps()[: -self._settings.keep]:
            if every is None or step % every:
                self._remove(self.folder / str(step))

    def _remove(self, path: Path) -> None:
        """First makes it unfinished, so that a kill cannot leave half a checkpoint that looks whole."""
        leases.check(path)
        if self._renames:
            files.remove_tree(doomed := path.with_name(f"{path.name}{files.PARTIAL}"))
            path = path.rename(doomed)
        else:
            (path / _COMMITTED).unlink(missing_ok=True)
        files.remove_tree(path)

    def _failure(self, step: int, error: Exception) -> RunError:
        remedy = "Free some space or mend the folder, then run the same command again."
        if jax.process_count() > 1:  # a save may be the first to notice that a host is gone
            remedy = "Unless another host failed, free some space or mend the folder. Start the job again to resume."
        return RunError(
            f"The checkpoint {self.folder / str(step)} could not be written: {_first_line(error)}. Earlier ones are "
            f"intact. {remedy}"
        )


@contextlib.contextmanager
def _read_by_all() -> Iterator[None]:
    """Raises on every host if the block fails on any."""
    problem = None
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # orbax and tensorstore raise many kinds
        problem = _first_line(error)
    if not hosts.on_all(problem is None):
        raise _Damaged(problem or "another host could not read it")


def _checksums(arrays: dict[str, Any]) -> dict[str, int]:
    """The wrapping sum of each group's bits. Integer sums come out the same however the arrays are sharded."""
    if not on_one_cpu():
        return {group: int(total) for group, total in _sums_on_devices(arrays).items()}
    # The host has them already, and adds them up sooner than it compiles the sum.
    return {
        group: sum(int(np.asarray(leaf).view(np.uint32).sum(dtype=np.uint32)) for leaf in jax.tree.leaves(tree)) % 2**32
        for group, tree in arrays.items()
    }


@jax.jit
def _sums_on_devices(arrays: dict[str, Any]) -> dict[str, jax.Array]:
    return {
        group: sum(
            (jax.lax.bitcast_convert_type(leaf, jnp.uint32).sum(dtype=jnp.uint32) for leaf in jax.tree.leaves(tree)),
            start=jnp.uint32(0),
        )
        for group, tree in arrays.items()
    }


def _first_line(error: Exception) -> str:
    """The same words whether Python or tensorstore, which puts the cause after several long paths, failed first."""
    if code := re.search(r"(?:os_error_code='|\[Errno )(\d+)", str(error)):
        return os.strerror(int(code[1]))
    return (str(error).strip().splitlines() or [type(error).__name__])[0].partition(". See full")[0][:300]


@functools.cache
def _orbax() -> Any:
    """Imported on first use, because it takes seconds."""
    from orbax.checkpoint import v1

    _hide_abandoned_work()  # ahead of any failure, because orbax's threads learn of one before we do
    return v1


def _hide_abandoned_work() -> None:
    """When one array fails, orbax closes its event loop on the reads or writes of the others. Each prints a traceback
    when it ends or is collected, which may be as late as the interpreter's exit. The failure itself is raised."""
    report = sys.unraisablehook

    def is_late(error: BaseException | None) -> bool:
        return isinstance(error, RuntimeError) and error.args == ("Event loop is closed",)

    def report_others(unraisable: Any) -> None:
        trace = unraisable.exc_traceback
        # By file, because a module loses its name at exit.
        is_dropped = trace is not None and "/orbax/" in trace.tb_frame.f_code.co_filename.replace("\\", "/")
        if not (is_dropped or is_late(unraisable.exc_value)):
            report(unraisable)

    sys.unraisablehook = report_others  # tensorstore's threads, and the garbage collector
    logging.getLogger("concurrent.futures").addFilter(lambda record: not is_late((record.exc_info or [None] * 2)[1]))
