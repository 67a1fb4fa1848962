"""Reading batches ahead of the step."""

import collections
import concurrent.futures
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

_HANDED_OVER = 64  # windows; passing fewer between threads at a time costs more than copying them


@contextlib.contextmanager
def prefetched(
    read: Callable[[int], T], start: int, stop: int, threads: int, rows: int = _HANDED_OVER
) -> Iterator[Iterator[T]]:
    """Yields an iterator over `read(start)` to `read(stop - 1)`, batches of `rows` that threads keep a little ahead.

    Threads suffice because the host only copies, which releases the GIL, and unlike worker processes they can put a
    batch on the device themselves. The step number is the whole state, so a run resumes on any number of hosts.
    """
    together = max(_HANDED_OVER // rows, 1)
    pool = concurrent.futures.ThreadPoolExecutor(threads, "reader")

    def read_several(first: int) -> list[T]:
        return [read(step) for step in range(first, min(first + together, stop))]

    def batches() -> Iterator[T]:
        groups = (pool.submit(read_several, first) for first in range(start, stop, together))
        ahead = collections.deque(itertools.islice(groups, threads))
        while ahead:
            ahead.extend(itertools.islice(groups, 1))
            yield from ahead.popleft().result()

    try:
        yield batches()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
