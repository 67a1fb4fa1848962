import threading

import pytest

from jaxeeg.data.pipeline import prefetched


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("rows", [1, 20, 1000])
@pytest.mark.parametrize(("start", "stop"), [(0, 0), (5, 3), (2, 3), (3, 200)])
def test_every_step_comes_once_and_in_order(start, stop, rows, threads):
    with prefetched(lambda step: -step, start, stop, threads, rows) as batches:
        assert list(batches) == [-step for step in range(start, stop)]


def test_it_reads_ahead_but_only_a_batch_for_each_thread():
    steps, read_ahead = [], threading.Event()

    def read(step):
        steps.append(step)
        if step == 2:
            read_ahead.set()

    with prefetched(read, 0, 1000, 2) as batches:
        next(batches)
        assert read_ahead.wait(60)
    assert max(steps) == 2


def test_a_readers_error_is_raised_at_its_step():
    with prefetched(lambda step: 6 // (3 - step), 0, 9, 2) as batches:
        assert [next(batches) for _ in range(3)] == [2, 3, 6]
        with pytest.raises(ZeroDivisionError):
            next(batches)
