"""Compiling a function once for each shape of batch: when it is first needed, or ahead of that."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from jaxeeg.batch import Batch
from jaxeeg.models.platform import tracing_for
from jaxeeg.progress import progress
from jaxeeg.system.heap import make_room, release_freed_memory
from jaxeeg.system.job_memory import usable_cores, workers_that_fit
from jaxeeg.training.cost import DoesNotFit, product_flops
from jaxeeg.training.devices.mesh import DeviceMesh

Result = TypeVar("Result")

_COMPILER_BYTES = 2**31  # what compiling a large step takes of the host's memory
_COMPILER_CORES = 4  # what one compilation keeps busy


class Executable(NamedTuple):
    run: jax.stages.Compiled
    flops: float  # over all devices
    host_bytes: int  # the one block of temporary memory that it takes, if it runs on a CPU


class Compiled:
    """A jitted function whose last argument is a batch, with one executable for each shape of batch."""

    def __init__(self, function: Callable[..., Any], devices: DeviceMesh, **options: Any) -> None:
        @functools.wraps(function)
        def for_platform(*arguments: Any) -> Any:
            with tracing_for(devices.platform):
                return function(*arguments)

        self.jitted, self._devices = jax.jit(for_platform, **options), devices
        self.executables: dict[Hashable, Executable] = {}
        self._locks: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)

    def __call__(self, *arguments: Any) -> Any:
        executable = self.executable(*arguments)
        make_room(executable.host_bytes)
        return executable.run(*arguments)

    def is_ready(self, batch: Batch) -> bool:
        return _shape(batch) in self.executables

    def executable(self, *arguments: Any) -> Executable:
        """Waits for another thread, if one is compiling it."""
        if (shape := _shape(arguments[-1])) not in self.executables:
            with self._locks[shape]:
                if shape not in self.executables:
                    # The compiler's threads cannot use what the steps have freed, nor the steps what they have.
                    release_freed_memory()
                    self.executables[shape] = self._compile(arguments)
                    release_freed_memory()
        return self.executables[shape]

    def _compile(self, arguments: Sequence[Any]) -> Executable:
        traced = self.jitted.trace(*arguments)
        flops = product_flops(traced.jaxpr)
        try:
            compiled = traced.lower().compile(_compiler_options(self._devices))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise DoesNotFit(str(error), flops) from error
            raise
        memory = compiled.memory_analysis() if self._devices.platform[:2] == ("cpu", 1) else None
        return Executable(compiled, flops, memory.temp_size_in_bytes if memory else 0)


def _shape(batch: Batch) -> Hashable:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(batch))


def _compiler_options(devices: DeviceMesh) -> dict[str, Any]:
    level = "xla_backend_optimization_level"
    if devices.platform.name == "cpu" and level not in os.environ.get("XLA_FLAGS", ""):
        return {level: 1}  # LLVM's higher levels take half as long again to compile, and TSP's step then runs slower
    if devices.platform.name == "gpu" and devices.are_absent:
        return {"xla_gpu_enable_triton_gemm": False}  # tiles are chosen by timing them, and the default may not compile
    return {}


def side_by_side(compilations: Sequence[Callable[[], Result]]) -> list[Result]:
    """XLA releases the GIL, so several compile at once."""
    threads = workers_that_fit(min(usable_cores(), 8), _COMPILER_BYTES)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool, progress("Compiling", len(compilations)) as advance:
        try:
            futures = [pool.submit(compilation) for compilation in compilations]
            for done, future in enumerate(concurrent.futures.as_completed(futures), start=1):
                future.result()
                advance(done)
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def compiling_ahead(compilations: Sequence[Callable[[], object]], devices: DeviceMesh) -> Iterator[None]:
    """Spare cores work through the compilations while the block runs. Whatever it needs sooner, it compiles itself."""
    if devices.platform.name == "gpu" or jax.process_count() > 1:
        # A GPU's kernels are chosen by timing them, which steps would disturb, and hosts would wait for each other.
        side_by_side(compilations)
        yield
    elif threads := min(usable_cores() // _COMPILER_CORES, 8):
        pool = concurrent.futures.ThreadPoolExecutor(workers_that_fit(threads, _COMPILER_BYTES), "compiler")
        try:
            for compilation in compilations:
                pool.submit(compilation)  # one that fails is tried again when it is needed, and raises there
            yield
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield
