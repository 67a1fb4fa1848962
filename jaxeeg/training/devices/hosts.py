"""Starting JAX, and agreeing between hosts."""

import concurrent.futures
import contextlib
import ctypes
import functools
import itertools
import json
import os
import signal
import socket
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxeeg.data.store import verify
from jaxeeg.errors import InputError, RunError, Stopped, unknown_name
from jaxeeg.progress import log
from jaxeeg.system import files, heap, job_memory
from jaxeeg.training.devices import compile_cache
from jaxeeg.training.devices.platforms import open_devices

_CLUSTERS = ("auto", "slurm", "ompi", "mpi4py", "gcetpu", "gketpu")  # JAX has no name for Kubernetes; `auto` finds it
_LINGER_SECONDS = 5
_SHORT = 256  # bytes; most messages fit, and then one exchange does
_polls = itertools.count()
_preemption_handler: int | None = None  # the address of JAX's handler of SIGTERM, once this host has joined others


@functools.cache
def start() -> None:
    """Joins the other hosts if the environment asks for it, opens the devices, and chooses the compilation cache.

    `JAXEEG_CLUSTER` names a cluster that JAX detects, such as `slurm`, or is `auto`. Without it nothing is detected,
    and `JAXEEG_COORDINATOR`, `JAXEEG_PROCESSES` and `JAXEEG_PROCESS` can spell the job out.
    """
    keeps_memory = sys.platform == "linux" and "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ
    if keeps_memory:
        jax.config.update("jax_cpu_enable_async_dispatch", False)  # only the main thread's heap can grow that large
    if (options := cluster_options(os.environ)) and not jax.distributed.is_initialized():
        _join(options, _number(os.environ, "JAXEEG_TIMEOUT", least=1, default="300"))
        open_devices()
        _meet()
    else:
        open_devices()
        compile_cache.use_default()
    if keeps_memory and jax.default_backend() == "cpu":
        heap.keep_freed_memory()
    if jax.process_count() > 1:
        verify.team = verify.Team(jax.process_index(), _gather)
    if not is_leader():
        log.setLevel("ERROR")


def cluster_options(environment: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`; none for a process that runs alone."""
    if cluster := environment.get("JAXEEG_CLUSTER"):
        if cluster not in _CLUSTERS:
            raise unknown_name("cluster in JAXEEG_CLUSTER:", cluster, _CLUSTERS)
        return {"cluster_detection_method": None if cluster == "auto" else cluster}
    if not (coordinator := environment.get("JAXEEG_COORDINATOR")):
        return {}
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"JAXEEG_COORDINATOR is {coordinator!r}. Set it to HOST:PORT of process 0.")
    count, index = _number(environment, "JAXEEG_PROCESSES", least=1), _number(environment, "JAXEEG_PROCESS", least=0)
    if index >= count:
        raise InputError(f"JAXEEG_PROCESS is {index}, but {count} processes count from 0 to {count - 1}.")
    is_local = coordinator.startswith(("127.", "localhost:", "[::1]"))
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if is_local else None,
        "num_processes": count,
        "process_id": index,
        "cluster_detection_method": "deactivate",
    }


def _number(environment: Mapping[str, str], variable: str, least: int, default: str = "") -> int:
    if not (text := environment.get(variable, default)).isdecimal() or int(text) < least:
        raise InputError(f"The environment variable {variable} is {text!r}. Set it to a whole number from {least}.")
    return int(text)


def _join(options: dict[str, Any], timeout: int) -> None:
    """Waits in a thread, because JAX's own wait is deaf to Ctrl-C and ends in an abort."""
    global _preemption_handler
    joined: concurrent.futures.Future[None] = concurrent.futures.Future()

    def initialize() -> None:
        try:
            jax.distributed.initialize(
                **options,
                initialization_timeout=timeout + 60,
                heartbeat_timeout_seconds=min(timeout, 100),
                shutdown_timeout_seconds=timeout,
            )
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    threading.Thread(target=initialize, daemon=True).start()
    try:
        joined.result(timeout)
    except TimeoutError:
        raise RunError(
            f"The processes of this job did not all reach {options.get('coordinator_address', 'process 0')} within "
            f"{timeout} s. See that each one started and that no proxy is in the way, or raise JAXEEG_TIMEOUT."
        ) from None
    except jax.errors.JaxRuntimeError:
        raise
    except (ValueError, KeyError, ImportError, RuntimeError) as error:  # a named cluster is used even if it is absent
        cause = f"the variable {error.args[0]} is not set" if isinstance(error, KeyError) else error
        raise InputError(
            f"Cannot join a job of several hosts ({cause}). Use a launcher, or unset JAXEEG_CLUSTER."
        ) from None
    # JAX would swallow SIGTERM from here on, and only training asks it whether one came.
    _preemption_handler = _handle_sigterm(None)


def _meet() -> None:
    """Settles what depends on where the job's processes are: their shares of memory, and the compilation cache."""
    wanted = compile_cache.named()
    compile_cache.use(None)  # these exchanges are compiled too
    names = socket.gethostname(), compile_cache.identity(wanted)
    own = np.array([zlib.crc32(os.fsencode(name)) for name in names], np.uint32)
    # On CPU the first exchange gives up on a host that is 30 s late, and announces itself on standard output.
    with _without_output():
        machines, caches = multihost_utils.process_allgather(own).T
    job_memory.share_among(int((machines == own[0]).sum()))
    if (caches == own[1]).all() and (wanted is None or _all_see(wanted)):
        compile_cache.use(wanted)
    elif is_leader():
        log.warning(
            "The processes of this job would not all find what process 0 keeps in its compilation cache (%s), so none "
            "is used. To keep compiled steps, set JAX_COMPILATION_CACHE_DIR to a shared folder that it can write.",
            wanted or "none",
        )


def _all_see(folder: str) -> bool:
    """Whether a file that the leader writes there appears on every host."""
    if "://" in folder:
        return True
    mark = Path(folder, on_leader(lambda: f".{uuid.uuid4().hex}{files.PARTIAL}"))
    with contextlib.ExitStack() as marked:
        with contextlib.suppress(OSError):
            if is_leader():
                mark.parent.mkdir(parents=True, exist_ok=True)
                mark.touch()
                marked.callback(mark.unlink, missing_ok=True)
        on_all(True)  # nobody looks too early, for a network file system would remember the miss
        return on_all(os.access(mark, os.R_OK))


def _handle_sigterm(address: int | None) -> int | None:
    """Swaps the handler for a C function, which Python's `signal` cannot do. None is the default, which kills."""
    swap = ctypes.CDLL(None).signal
    swap.argtypes, swap.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    return swap(signal.SIGTERM, address)


@contextlib.contextmanager
def _without_output() -> Iterator[None]:
    sys.stdout.flush()
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)


def abandon(status: int) -> NoReturn:
    """Exits after an error. An orderly exit would wait for hosts that may never come."""
    if _preemption_handler is not None and is_leader():
        time.sleep(_LINGER_SECONDS)  # JAX aborts the others when the leader goes, before they can say what went wrong
    os._exit(status)


def is_leader() -> bool:
    """Whether this is the one host that writes logs and results."""
    return jax.process_index() == 0


def on_leader(action: Callable[[], Any]) -> Any:
    """Runs `action` on the leader alone. Every host gets its result, which is plain data, or raises its error."""
    if jax.process_count() == 1:
        return action()
    outcome: dict[str, Any] = {}
    if is_leader():
        try:
            outcome["result"] = action()
        except (InputError, RunError, OSError) as error:
            outcome.update(error=str(error), input=isinstance(error, InputError))
    text = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(text))))
    padded = np.zeros(max(256, 1 << length.bit_length()), np.int32)  # few sizes, so few compilations
    padded[: len(text)] = text
    outcome = json.loads(multihost_utils.broadcast_one_to_all(padded)[:length].astype(np.uint8).tobytes())
    if "error" in outcome:
        raise (InputError if outcome["input"] else RunError)(outcome["error"])
    return outcome["result"]


def _gather(value: Any) -> list[Any]:
    """Every host's plain data, on every host."""
    text, size = json.dumps(value).encode(), _SHORT
    while True:
        message = (len(text).to_bytes(4) + text).ljust(size)[:size]
        rows = np.asarray(multihost_utils.process_allgather(np.frombuffer(message, np.int32)))
        needed = 4 + max(int.from_bytes(row[:1].tobytes()) for row in rows)
        if needed <= size:
            return [json.loads(row[1:].tobytes()) for row in rows]
        size = 1 << needed.bit_length()  # few sizes, so few compilations


def on_all(condition: bool) -> bool:
    """Whether `condition` holds on every host."""
    return condition if jax.process_count() == 1 else bool(multihost_utils.process_allgather(np.int32(condition)).all())


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], int]]:
    """Catches SIGTERM and Ctrl-C. Yields a function to call once a step; it gives the signal to stop for, or 0.

    With several hosts JAX's preemption service has SIGTERM, and picks one step for all of them.
    """
    several = jax.process_count() > 1
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        received.append(number)
        if several:
            os.kill(os.getpid(), signal.SIGTERM)

    def poll() -> int:
        if several and not multihost_utils.reached_preemption_sync_point(next(_polls)):
            return 0
        if several:  # one exit status for all, so that a scheduler does not requeue what a person stopped
            return signal.SIGTERM if on_all(not received) else signal.SIGINT
        return received[0] if received else 0

    with contextlib.ExitStack() as handlers:
        if several and _preemption_handler is not None:
            handlers.callback(_handle_sigterm, _handle_sigterm(_preemption_handler))
        if threading.current_thread() is threading.main_thread():
            for number in [signal.SIGINT] if several else [signal.SIGINT, signal.SIGTERM]:
                handlers.callback(signal.signal, number, signal.signal(number, note) or signal.SIG_DFL)
        yield poll
    if received and not several:  # it came after the last step, and further folds may follow
        raise Stopped("Stopped, with everything so far saved. Run the same command to go on.", received[0])
