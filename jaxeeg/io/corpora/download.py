"""Fetching an open corpus: checked against its published checksums, and resumed where an earlier attempt stopped."""

import contextlib
import http.client
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeVar

from filelock import FileLock, Timeout

from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.io.corpora import moabb_sets
from jaxeeg.system.files import PARTIAL, content_hash

T = TypeVar("T")

URLS = {"eegmmidb": "https://physionet.org/files/eegmmidb/1.0.0/"}
MOABB = "moabb:"
CHECKSUMS = "SHA256SUMS.txt"
PAUSES = (1.0, 2.0, 4.0, 8.0)  # seconds before each retry
TIMEOUT = 30.0
MAX_LIST_BYTES = 16 << 20
MAX_FILE_BYTES = 256 << 20  # a recording has about 3 MB
_BLOCK = 1 << 16
_LINE = re.compile(r"([0-9a-fA-F]{64})\s+\*?(\S.*)")
_RECORDING = re.compile(r"S(\d{3})/S\1R(\d\d)\.edf")
_WORTH_RETRYING = frozenset({408, 425, 429, 500, 502, 503, 504})


class Progress(NamedTuple):
    done: int  # files that are complete; from MOABB, subjects
    total: int
    name: str  # the file in hand
    received: int  # bytes of it so far


class _InterruptedError(Exception):
    """A failure that another attempt may not meet."""


def download(
    name: str | moabb_sets.Dataset,
    out: Path,
    *,
    subjects: Iterable[int] | None = None,
    runs: Iterable[int] | None = None,
    base_url: str | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> list[Path]:
    """Fetches a corpus's recordings into `out` and returns their paths. Those already there and intact are kept.

    `name` is `eegmmidb`, `moabb:NAME`, or one of MOABB's data set objects.
    """
    report = on_progress or (lambda progress: None)
    if not isinstance(name, str) or name.lower().startswith(MOABB):
        if runs is not None:
            raise InputError("--runs is for eegmmidb. MOABB fetches all of a subject's runs, so leave it out.")
        if base_url is not None:
            raise InputError("--base-url is for eegmmidb. MOABB chooses its own addresses, so leave it out.")
        dataset = moabb_sets.dataset_named(name[len(MOABB) :]) if isinstance(name, str) else name
        return _from_moabb(dataset, out, subjects, report)
    if name not in URLS:
        raise unknown_name("download", name, [*URLS, f"{MOABB}NAME"])
    if held := moabb_sets.held_in(out):
        raise InputError(f"{out} holds {MOABB}{held.get('Class')}. Choose another folder.")
    base = (base_url or URLS[name]).rstrip("/") + "/"
    if not base.lower().startswith(("http://", "https://")):
        raise InputError(f"The address {base_url!r} must start with https:// or http://.")
    listing = _retried(base + CHECKSUMS, lambda: _read_list(base + CHECKSUMS))
    wanted = _chosen(_checksums(listing, base + CHECKSUMS), subjects, runs)
    with _writing_to(out):
        for done, (relative, digest) in enumerate(wanted.items()):
            progress = Progress(done, len(wanted), relative, 0)
            _fetch(base + urllib.parse.quote(relative), out / relative, digest, progress, report)
            report(progress._replace(done=done + 1, received=(out / relative).stat().st_size))
    return [out / relative for relative in wanted]


def _from_moabb(
    dataset: moabb_sets.Dataset, out: Path, subjects: Iterable[int] | None, report: Callable[[Progress], None]
) -> list[Path]:
    chosen = moabb_sets.chosen_subjects(dataset, subjects)
    with _writing_to(out):
        moabb_sets.check_folder(dataset, out)
        return moabb_sets.write_subjects(
            dataset, chosen, out, lambda done, person: report(Progress(done, len(chosen), person, 0))
        )


@contextlib.contextmanager
def _writing_to(out: Path) -> Iterator[None]:
    try:
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / ".download.lock", timeout=0):
            yield
    except Timeout:
        raise InputError(f"Another download is writing to {out}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Free some space or choose another folder."
        ) from None


def _checksums(listing: str, url: str) -> dict[str, str]:
    """The recordings in a checksum list, from relative path to SHA-256."""
    digests = {}
    for match in filter(None, (_LINE.fullmatch(line.strip()) for line in listing.splitlines())):
        path = PurePosixPath(match[2].replace("\\", "/"))
        if path.is_absolute() or ".." in path.parts:
            raise InputError(f"{url} lists {match[2]!r}, which lies outside the download folder. Use another address.")
        if _RECORDING.fullmatch(str(path)):
            digests[str(path)] = match[1].lower()
    if not digests:
        raise InputError(f"{url} lists no recordings. Check the address, and that no proxy or login page replaces it.")
    return dict(sorted(digests.items()))


def _chosen(digests: dict[str, str], subjects: Iterable[int] | None, runs: Iterable[int] | None) -> dict[str, str]:
    for kind, group, numbers in (("subject", 1, subjects), ("run", 2, runs)):
        if numbers is None:
            continue
        number_of = {name: int(match[group]) for name in digests if (match := _RECORDING.fullmatch(name))}
        asked, offered = set(numbers), set(number_of.values())
        if not asked or asked - offered:
            problem = f"There is no {kind} {listed(sorted(asked - offered))}" if asked else f"No {kind} was chosen"
            raise InputError(f"{problem}. Choose from {min(offered)} to {max(offered)}.")
        digests = {name: digest for name, digest in digests.items() if number_of[name] in asked}
    return digests


def _fetch(url: str, path: Path, digest: str, progress: Progress, report: Callable[[Progress], None]) -> None:
    if path.is_file() and content_hash(path) == digest:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}{PARTIAL}")

    def attempt() -> None:
        _append_rest(url, partial, lambda received: report(progress._replace(received=received)))
        if content_hash(partial) != digest:
            partial.unlink()
            raise _InterruptedError("its content does not match the published checksum")

    _retried(url, attempt)
    partial.replace(path)


def _append_rest(url: str, partial: Path, on_received: Callable[[int], None]) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    response = _request(url, start=have)
    if response is None:  # nothing lies past what is here; the checksum decides whether that is the whole file
        return
    with response:
        resumed = response.status == 206 and response.headers.get("Content-Range", "").startswith(f"bytes {have}-")
        with partial.open("ab" if resumed else "wb") as file:
            while block := _next_block(response):
                file.write(block)
                if file.tell() > MAX_FILE_BYTES:
                    partial.unlink()
                    raise InputError(f"{url} is larger than {MAX_FILE_BYTES >> 20} MB. Check the address.")
                on_received(file.tell())


def _read_list(url: str) -> str:
    content = bytearray()
    if response := _request(url):
        with response:
            while block := _next_block(response):
                content += block
                if len(content) > MAX_LIST_BYTES:
                    raise InputError(f"{url} is too large for a list of checksums. Check the address.")
    return content.decode("utf-8-sig", errors="replace")


def _request(url: str, start: int = 0) -> http.client.HTTPResponse | None:
    """The open response, or None if `start` lies at or past the end of the file."""
    headers = {"User-Agent": "jaxeeg", **({"Range": f"bytes={start}-"} if start else {})}
    try:
        return urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=TIMEOUT)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == 416 and start:
            return None
        if error.code in _WORTH_RETRYING:
            raise _InterruptedError(f"the server answered {error.code} {error.reason}") from None
        raise InputError(f"{url}: the server answered {error.code} {error.reason}. Check the address.") from None
    except (ValueError, http.client.InvalidURL) as error:
        raise InputError(f"{url} is not a usable address ({error}). Correct it.") from None
    except (OSError, http.client.HTTPException) as error:
        raise _InterruptedError(str(getattr(error, "reason", error))) from None


def _next_block(response: http.client.HTTPResponse) -> bytes:
    try:
        block = response.read1(_BLOCK)
    except (OSError, http.client.HTTPException) as error:
        raise _InterruptedError(f"the connection broke ({error})") from None
    if not block and response.length:
        raise _InterruptedError(f"the connection closed {response.length} bytes early")
    return block


def _retried(url: str, attempt: Callable[[], T]) -> T:
    pauses = list(PAUSES)
    while True:
        try:
            return attempt()
        except _InterruptedError as error:
            if not pauses:
                raise InputError(
                    f"Could not fetch {url} in {len(PAUSES) + 1} attempts: {error}. Check the connection and run the "
                    "same command again; it continues where it stopped."
                ) from None
            time.sleep(pauses.pop(0))
