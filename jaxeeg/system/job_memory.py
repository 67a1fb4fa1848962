"""How much memory this process may count on. A scheduler or a container grants less than the machine has."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROC = Path("/proc/self")
_MOUNT_TABLE = _PROC / "mountinfo"
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
_joined_here = 1


class Mount(NamedTuple):
    device: str  # major:minor
    root: str  # the part of the file system that is mounted
    point: Path
    kind: str
    options: list[str]


def share_among(processes: int) -> None:
    """Notes how many of the job's processes are on this host."""
    global _joined_here
    _joined_here = processes


def processes_on_host() -> int:
    """Those that joined this one, or that srun or mpirun started beside it."""
    slurm = re.sub(r"\(x\d+\)", "", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # such as 8(x3),4
    started = [int(count) for count in slurm.split(",") if count.isdecimal()]
    return max(_joined_here, _variable("OMPI_COMM_WORLD_LOCAL_SIZE"), *started)


def host_bytes() -> int:
    """What the job may use on this host: the least of the machine's memory, its cgroups' limits and Slurm's grant."""
    return min([sys.maxsize, *_machine(), *_cgroup_limits(), *_slurm_grant()])


def spare_bytes() -> int:
    """This process's share of that, less what it holds and the kernel cannot take back."""
    held = re.findall(r"^Rss(?:Anon|Shmem):\s*(\d+) kB", _text(_PROC / "status"), re.MULTILINE)
    return max(host_bytes() // processes_on_host() - 1024 * sum(map(int, held)), 0)


def workers_that_fit(most: int, bytes_each: int) -> int:
    """How many workers this process has memory for, from 1 to `most`."""
    return max(min(most, spare_bytes() // bytes_each), 1)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def mounts() -> Iterator[Mount]:
    """Nothing, on systems other than Linux."""
    for line in filter(None, _text(_MOUNT_TABLE).split("\n")):  # `splitlines` would also cut at a form feed in a name
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        root, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path) for path in place[3:5])
        yield Mount(place[2], root, Path(point), system[0], system[-1].split(","))


def _machine() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError):  # a system that does not say
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_limits() -> Iterator[int]:
    """Slurm limits the job's cgroup and runs each task some levels below it, so every level counts."""
    groups = {}
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for mount in mounts():
        if mount.kind not in groups or (mount.kind == "cgroup" and "memory" not in mount.options):
            continue
        # A container sees only its own part of the tree.
        group = groups[mount.kind]
        inner = group.relative_to(mount.root) if group.is_relative_to(mount.root) else PurePosixPath()
        for folder in (mount.point / level for level in (inner, *inner.parents)):
            limits = [_text(folder / name).strip() for name in _LIMIT_FILES[mount.kind]]
            # Version 1 also tells of the levels that are out of sight.
            limits += re.findall(r"^hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
            yield from (int(limit) for limit in limits if limit.isdecimal())


def _slurm_grant() -> Iterator[int]:
    """Some sites enforce it by watching the job, without a cgroup. Zero stands for the whole node."""
    by_cpu = _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE")
    by_gpu = _variable("SLURM_MEM_PER_GPU") * _variable("SLURM_GPUS_ON_NODE")
    if mebibytes := _variable("SLURM_MEM_PER_NODE") or by_cpu or by_gpu:
        yield mebibytes * 2**20


def _variable(name: str) -> int:
    return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
