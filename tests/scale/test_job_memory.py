"""The memory that a job has, read from stand-ins for /proc and the cgroup trees, and what is kept within it."""

import os
import tempfile
import tracemalloc

import numpy as np
import pytest

from jaxeeg.errors import RunError
from jaxeeg.system import job_memory, scratch

MIB = 2**20
UNLIMITED = 9223372036854771712  # as version 1 writes it


class Host:
    def __init__(self, folder):
        self.folder = folder
        self.write({"proc/cgroup": "", "proc/mountinfo": ""})

    def write(self, contents):
        for name, content in contents.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(f"{content}\n" if content != "" else "")

    def mount(self, point, kind, options="rw", root="/", device="0:0"):
        escaped = str(self.folder / point).replace(" ", r"\040")
        with (self.folder / "proc/mountinfo").open("a") as file:
            print(f"30 20 {device} {root} {escaped} rw shared:1 - {kind} none {options}", file=file)

    def limit(self, size):
        self.mount("v2", "cgroup2")
        self.write({"proc/cgroup": "0::/", "v2/memory.max": size})

    def lose_disks(self):
        device = self.folder.stat().st_dev
        self.mount("", "tmpfs", device=f"{os.major(device)}:{os.minor(device)}")


@pytest.fixture
def host(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(job_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(job_memory, "_MOUNT_TABLE", tmp_path / "proc/mountinfo")
    monkeypatch.setattr(job_memory, "_joined_here", 1)
    monkeypatch.setattr(scratch, "_LAST_RESORT", tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("JAXEEG_CACHE", str(tmp_path / "cache"))
    return Host(tmp_path)


def test_without_limits_a_job_has_the_machine(host):
    host.limit("max")
    assert job_memory.host_bytes() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.parametrize("name", ["memory.max", "memory.high"])
def test_the_tightest_level_of_version_2_counts(host, name):
    host.mount("a tree", "cgroup2")
    limits = {"memory.max": 900 * MIB, f"job/{name}": 300 * MIB, "job/step/memory.max": "max", "other/memory.max": 1}
    host.write({"proc/cgroup": "0::/job/step/task", **{f"a tree/{key}": value for key, value in limits.items()}})
    assert job_memory.host_bytes() == 300 * MIB


def test_version_1_is_read_beside_an_empty_version_2(host):
    host.mount("cpu", "cgroup", "rw,cpu")
    host.mount("memory", "cgroup", "rw,memory")
    host.mount("unified", "cgroup2")
    host.write({"proc/cgroup": "4:memory:/job/task\n1:cpu:/other\n0::/", "memory/other/memory.limit_in_bytes": 1})
    host.write({"memory/job/memory.limit_in_bytes": 200 * MIB, "memory/job/task/memory.limit_in_bytes": UNLIMITED})
    assert job_memory.host_bytes() == 200 * MIB


def test_a_container_finds_its_part_of_the_tree_and_the_limit_above_it(host):
    host.mount("memory", "cgroup", "rw,memory", root="/pod/box")
    host.write({"proc/cgroup": "4:memory:/pod/box/inner", "memory/inner/memory.limit_in_bytes": 500 * MIB})
    assert job_memory.host_bytes() == 500 * MIB
    host.write({"memory/memory.stat": f"cache 1\nhierarchical_memory_limit {100 * MIB}"})
    assert job_memory.host_bytes() == 100 * MIB


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "400"}, 400),
        ({"SLURM_MEM_PER_NODE": "0"}, 800),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}, 200),
        ({"SLURM_MEM_PER_GPU": "50", "SLURM_GPUS_ON_NODE": "2"}, 100),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x30),4"}, 100),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 200),
    ],
)
def test_a_schedulers_grant_and_its_tasks_count(host, monkeypatch, variables, mebibytes):
    host.limit(800 * MIB)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert job_memory.spare_bytes() == mebibytes * MIB


def test_what_a_process_holds_is_not_spare_but_its_mapped_files_are(host):
    host.limit(800 * MIB)
    host.write({"proc/status": "RssAnon:\t  102400 kB\nRssFile:\t  512000 kB\nRssShmem:\t  1024 kB"})
    job_memory.share_among(2)
    assert job_memory.spare_bytes() == 299 * MIB


@pytest.mark.parametrize(("mebibytes", "workers"), [(50, 1), (350, 3), (900, 4)])
def test_workers_are_as_many_as_fit(host, mebibytes, workers):
    host.limit(mebibytes * MIB)
    assert job_memory.workers_that_fit(4, 100 * MIB) == workers


def allocated_for_8_mib():
    tracemalloc.start()
    try:
        kept = scratch.concatenate((np.full((3, 2**15), i, np.float32) for i in range(22)), 64)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert kept.shape == (64, 2**15) and (kept == np.arange(64)[:, None] // 3).all()
    return peak


def test_what_fits_one_process_goes_to_disk_when_eight_share_the_host(host):
    host.limit(64 * MIB)
    assert allocated_for_8_mib() >= 8 * MIB
    job_memory.share_among(8)
    assert allocated_for_8_mib() < 2 * MIB
    assert not list((host.folder / "cache/scratch").iterdir())


def test_a_scratch_folder_in_memory_counts_as_memory(host):
    host.limit(24 * MIB)
    host.lose_disks()
    assert allocated_for_8_mib() >= 8 * MIB
    job_memory.share_among(8)
    with pytest.raises(RunError, match=r"take 8 MiB.*24 MiB for 8 processes.*JAXEEG_CACHE"):
        allocated_for_8_mib()


def test_a_cache_in_memory_or_out_of_reach_gives_way_to_a_disk(host, monkeypatch):
    assert scratch.disk_folder() == host.folder / "cache/scratch"
    monkeypatch.setattr(scratch, "is_in_memory", lambda folder: "cache" in folder.parts)
    assert scratch.disk_folder() == host.folder
    monkeypatch.setenv("JAXEEG_CACHE", str(host.folder / "proc/cgroup"))
    assert scratch.disk_folder() == host.folder


def test_a_real_tmpfs_is_recognised():
    shared = [mount.point for mount in job_memory.mounts() if str(mount.point) == "/dev/shm"]
    if not shared:
        pytest.skip("this system has no /dev/shm")
    assert scratch.is_in_memory(shared[0]) and not scratch.is_in_memory(job_memory._PROC)
