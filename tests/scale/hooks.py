"""What a forked process does before its command: set up a fault, or watch something."""

import asyncio
import atexit
import concurrent.futures
import errno
import itertools
import json
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
import types
import zlib
from pathlib import Path

import jax
from etils import epath

from jaxeeg.data.pretraining.mixture import Mixture
from jaxeeg.data.store import verify
from jaxeeg.jobs.pretrain import validation
from jaxeeg.runs import seen
from jaxeeg.system import job_memory, leases
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.compiling import Compiled
from jaxeeg.training.devices import compile_cache, hosts
from jaxeeg.training.devices.mesh import devices
from jaxeeg.training.journal import Journal
from jaxeeg.training.step import TrainState
from tests.scale import buckets

_CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
mount_bucket, serve_bucket, use_bucket_server = buckets.mount, buckets.serve, buckets.use_server


def _after_each_step(action):
    log = Journal.log

    def logged(self, step, *arguments):
        log(self, step, *arguments)
        self.wait()
        action(step)

    Journal.log = logged


def _after_saving(step, action):
    save = Checkpoints.save

    def saved(self, reached, *arguments):
        save(self, reached, *arguments)
        if reached == step:
            self.wait()
            action()

    Checkpoints.save = saved


def _before_each_change(action):
    """Calls `action` with the kind and the path of each change that Python makes to a file."""

    def audit(event, arguments):
        if event in _CHANGES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            action(f"{event} {arguments[0]}")

    sys.addaudithook(audit)


def cache_as_leader():
    """JAX lets only process 0 store what it compiles, so the other would compile again in every test."""
    from jax._src import compiler

    compiler.distributed = types.SimpleNamespace(global_state=types.SimpleNamespace(process_id=0, client=None))


def start_and_compile(folder, hostname):
    """Starts as a command does, on a node of its own, and prints what became of one compilation."""
    Path(folder).mkdir(exist_ok=True)
    os.chdir(folder)
    socket.gethostname = lambda: hostname
    chosen = os.environ["JAX_COMPILATION_CACHE_DIR"]
    is_own = Path(chosen).is_relative_to(Path(folder).parent)  # as opposed to that of the whole test suite
    jax.config.update("jax_compilation_cache_dir", chosen if is_own else None)
    hosts.start()
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

    def total(values):
        return values.sum()

    jax.jit(total).lower(jax.ShapeDtypeStruct((8,), "float32", sharding=devices().by_row)).compile()
    found = {
        "cache": jax.config.values["jax_compilation_cache_dir"],
        "hits": events.count("/jax/compilation_cache/cache_hits"),
        "processes": job_memory.processes_on_host(),
    }
    print(json.dumps(found), flush=True)


def compile_as_gpus_do():
    compile_cache._COMPILES_TOGETHER = "cpu"


def signal_at_step(number, step):
    def act(reached):
        if reached == step:
            signal.raise_signal(number)  # unlike `kill`, it cannot be handled later by another thread
        elif reached > step:
            time.sleep(0.5)  # several hosts take a second to agree, in which these tiny runs would end

    _after_each_step(act)


def signal_at_change(number, pattern, count=1):
    seen = itertools.count(1)  # counts atomically, for a save changes files from several threads

    def act(change):
        if re.search(pattern, change) and next(seen) == count:
            signal.raise_signal(number)

    _before_each_change(act)


def signal_before_commit(number, step):
    """When a checkpoint in a bucket lacks only its mark."""
    write = epath.gpath.PosixGPath.write_text

    def written(path, *arguments, **options):
        if str(path).endswith(f"/{step}/commit_success.txt"):
            signal.raise_signal(number)
        return write(path, *arguments, **options)

    epath.gpath.PosixGPath.write_text = written


def shorten_leases(renew, lapse):
    leases._RENEW_SECONDS, leases._LAPSE_SECONDS = renew, lapse


def list_seen_apart():
    """As for a corpus too large for a checkpoint to list."""
    seen._INLINE = 1


def fail_at_change(pattern):
    def act(change):
        if re.search(pattern, change):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    _before_each_change(act)


def _pause(until):
    while not Path(until).exists():
        time.sleep(0.02)


def pause_at_step(step, until):
    _after_each_step(lambda reached: reached == step and _pause(until))


def pause_at_change(pattern, until):
    _before_each_change(lambda change: re.search(pattern, change) and _pause(until))


def leave_after_saving(step):
    _after_saving(step, sys.exit)


def limit_files_after_saving(step, size):
    def limit():
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)  # no torn entries for other tests
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    _after_saving(step, limit)


def fill_disk_after_saving(step, filler):
    def fill():
        disk = os.statvfs(Path(filler).parent)
        Path(filler).write_bytes(bytes(disk.f_bavail * disk.f_frsize))

    _after_saving(step, fill)


def outlive_the_event_loop():
    """After the first save, and at exit, ends work whose loop has closed, as a failed save or read does by chance."""
    import tensorstore

    def abandon():
        (promise, write), job = tensorstore.Promise.new(), concurrent.futures.Future()

        async def start():
            next(write.__await__())
            kept.append(asyncio.wrap_future(job))

        loop, kept = asyncio.new_event_loop(), [write]
        loop.run_until_complete(start())
        loop.close()

        def end():
            promise.set_result(kept)
            loop.is_closed = lambda: False  # as if it closed just after the job's thread had looked
            job.set_result(None)
            del loop.is_closed

        return end

    def end_in_a_thread():
        (thread := threading.Thread(target=abandon())).start()
        thread.join()

    class Unrelated:
        def __del__(self):
            raise ValueError("an unrelated fault")

    _after_saving(8, lambda: (end_in_a_thread(), Unrelated(), sys.exit()))
    atexit.register(abandon())


def mount_disk(folder, size):
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True, timeout=60)


def note_changes(notes):
    handle = os.open(notes, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    _before_each_change(lambda change: os.write(handle, f"{change}\n".encode()))


def note_verified(notes):
    """Notes each shard that this process reads through."""
    handle, checksum = os.open(notes, os.O_WRONLY | os.O_CREAT | os.O_APPEND), verify._checksum

    def noted(path):
        os.write(handle, f"{path.name}\n".encode())
        return checksum(path)

    verify._checksum = noted


def note_windows(notes):
    """Notes a checksum of each training window that this process reads."""
    handle, read = os.open(notes, os.O_WRONLY | os.O_CREAT | os.O_APPEND), Mixture.batch

    def noted(self, step, rows=slice(None)):
        batch = read(self, step, rows)
        if self._seed != validation._SEED:
            sums = [zlib.crc32(window.tobytes()) for window in batch.rows["signal"]]
            os.write(handle, f"{json.dumps([step, rows.start, sums])}\n".encode())
        return batch

    Mixture.batch = noted


def note_layout(notes):
    """Notes how the first state lies on the devices, and the text of the compiled step that takes it."""
    call = Compiled.__call__

    def noted(self, state, *arguments):
        if isinstance(state, TrainState) and not Path(notes).exists():
            arrays = {
                jax.tree_util.keystr(path): [leaf.size, max(shard.data.size for shard in leaf.addressable_shards)]
                for path, leaf in jax.tree.leaves_with_path(state)
            }
            program = self.executable(state, *arguments).run.as_text()
            layout = {"arrays": arrays, "program": program, "signal": arguments[-1].rows["signal"].shape}
            Path(notes).write_text(json.dumps(layout))
        return call(self, state, *arguments)

    Compiled.__call__ = noted


def execute(*line):
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execv(line[0], list(map(str, line)))
