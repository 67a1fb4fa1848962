"""A lock on a folder in a bucket, which lapses when its job dies.

The holder keeps an empty object in `.lease`, and swaps it for one of a new name every few seconds. Only listings are
read, which a bucket keeps consistent and gcsfuse does not cache. No object is written twice, and no two clocks are
compared.
"""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxeeg.errors import InputError, RunError
from jaxeeg.progress import log
from jaxeeg.system import buckets

FOLDER = ".lease"
_RENEW_SECONDS = 10.0
_LAPSE_SECONDS = 60.0
_held: list["_Lease"] = []


def taken(folder: Path) -> InputError:
    return InputError(f"Another job is writing to {folder}. Wait for it, or use another --out.")


@contextlib.contextmanager
def held(folder: Path) -> Iterator[None]:
    """Raises if a living job holds the folder, and waits out the lease of a dead one."""
    lease, done = _Lease(folder), threading.Event()

    def keep() -> None:
        while not done.wait(_RENEW_SECONDS):
            with contextlib.suppress(Exception):  # the next try may work; if none does, `check` raises
                lease.renew()

    with contextlib.ExitStack() as stack:
        stack.callback(lease.release)
        lease.acquire()
        (keeper := threading.Thread(target=keep, daemon=True)).start()
        stack.callback(keeper.join)
        stack.callback(done.set)
        _held.append(lease)
        stack.callback(_held.remove, lease)
        yield


def check(path: Path) -> None:
    """To call before changing `path`. Raises if this job was silent for so long that another took its folder over."""
    for lease in _held:
        if str(path).startswith(f"{lease.folder}/"):
            lease.renew(unless_within=_LAPSE_SECONDS / 2)


class _Lease:
    def __init__(self, folder: Path) -> None:
        self.folder, self._job, self._count = folder, uuid.uuid4().hex, 0
        self._current, self._renewed_at, self._is_lost = "", 0.0, False
        self._lock = threading.Lock()

    def acquire(self) -> None:
        if earlier := self._names():
            log.info(
                "%s is held by another job. If that job is no longer running, this one starts in %g s.",
                self.folder,
                _LAPSE_SECONDS,
            )
            deadline = time.monotonic() + _LAPSE_SECONDS
            while earlier and time.monotonic() < deadline:
                time.sleep(_RENEW_SECONDS / 10)
                if not (names := self._names()) <= earlier:
                    raise taken(self.folder)
                earlier = names
            self._remove(earlier)
        self._renewed_at, self._current = time.monotonic(), self._announce()
        # Each job writes before it looks, so of two that start together at least one sees the other.
        if self._names() - {self._current}:
            raise taken(self.folder)

    def renew(self, unless_within: float = 0.0) -> None:
        if not self._is_lost and time.monotonic() - self._renewed_at < unless_within:
            return
        with self._lock:
            if not self._is_lost:
                # A job that takes over removes, writes and looks. So it sees the new name, or this one misses the old.
                began, name = time.monotonic(), self._announce()
                names = self._names()
                self._is_lost = self._current not in names
                if not self._is_lost:
                    self._renewed_at, self._current = began, name
                self._remove(self._own(names) - {self._current})
            if self._is_lost:
                raise RunError(
                    f"This job lost its hold on {self.folder}, as it does after {_LAPSE_SECONDS:g} s of silence when "
                    "another takes over. It writes no more. If no other job is running, run the same command again."
                )

    def release(self) -> None:
        with contextlib.suppress(Exception):  # then it lapses, and the error that ends the job is not hidden
            self._remove(self._own(self._names()))

    def _announce(self) -> str:
        self._count += 1
        path = self.folder / FOLDER / f"{self._job}-{self._count}"
        with buckets.writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"")
        return path.name

    def _names(self) -> set[str]:
        return {path.name for path in buckets.entries(self.folder / FOLDER)}

    def _own(self, names: set[str]) -> set[str]:
        return {name for name in names if name.startswith(self._job)}

    def _remove(self, names: set[str]) -> None:
        for name in names:
            (self.folder / FOLDER / name).unlink(missing_ok=True)
