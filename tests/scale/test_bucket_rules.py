"""Logs, leases and single files on the stand-in for a mounted bucket."""

import contextlib
import shutil
import types

import pytest

from jaxeeg.errors import InputError, RunError
from jaxeeg.system import buckets, files, job_memory, leases
from jaxeeg.training import logs
from tests.scale.buckets import noted


def test_the_stand_in_refuses_what_a_bucket_does(mount):
    (mount / "folder").mkdir()
    (mount / "file").write_text("once")
    for change in (
        lambda: (mount / "log").open("a"),
        lambda: (mount / "file").write_text("twice"),
        lambda: (mount / "folder").rename(mount / "other"),
    ):
        with pytest.raises(OSError):
            change()
    assert noted(mount, "refused") == ["log", "file", "other"]


def test_a_mount_is_known_by_its_type_or_by_name(mount, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(mount)
    assert buckets.holds(mount / "new/run") and buckets.holds(tmp_path / "link/run")
    beside = tmp_path / f"{mount.name}2/run"
    assert not buckets.holds(beside)
    with job_memory._MOUNT_TABLE.open("a") as table:
        table.write(f"3 2 0:0 / {mount.parent}/a\\040bucket/disk rw - tmpfs tmpfs rw\n")
    assert not buckets.holds(mount / "disk/run")
    monkeypatch.setenv("JAXEEG_BUCKET_MOUNTS", f"/elsewhere:{beside.parent}")
    assert buckets.holds(beside)


def test_a_second_write_to_an_object_waits_its_turn(mount):
    for text in ("first", "second"):
        files.write_text(mount / "result.json", text)
    assert (mount / "result.json").read_text() == "second" and not noted(mount, "refused")


def steps_in(path):
    return [line["step"] for line in files.read_log(path)]


def test_a_long_log_is_uploaded_twice_in_all_and_can_be_read_as_it_grows(mount, monkeypatch):
    now = [0]
    monkeypatch.setattr(logs, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    log = logs.open_log(path := mount / "metrics.jsonl")
    for now[0] in range(1, 1001):  # a line a second
        log.write([{"step": now[0]}])
    parts = list(files.log_parts(path).iterdir())
    assert steps_in(path) == list(range(1, 962)) and len(parts) == 17
    log.flush()
    uploaded = sum(part.stat().st_size for part in files.log_parts(path).iterdir())
    log.finish()
    assert steps_in(path) == list(range(1, 1001)) and path.stat().st_size == uploaded
    written = noted(mount, "written")
    assert len(set(written)) == len(written) and not files.log_parts(path).exists() and not noted(mount, "refused")


@pytest.mark.parametrize("is_copied", [False, True])
def test_a_kill_while_parts_are_joined_loses_and_doubles_no_line(mount, tmp_path, monkeypatch, is_copied):
    log = logs.open_log(mount / "validation.jsonl")
    for step in (1, 2, 3):
        log.write([{"step": step, "corpus": corpus} for corpus in "ab"])
        log.flush()
    folder = shutil.copytree(mount, tmp_path / "copy") if is_copied else mount
    with monkeypatch.context() as killed:
        killed.setattr(files, "remove_tree", lambda path: None)
        logs.open_log(path := folder / "validation.jsonl").rewind(3)
    assert path.exists() and steps_in(path) == [1, 1, 2, 2, 3, 3]
    logs.open_log(path).rewind(2)
    assert steps_in(path) == [1, 1, 2, 2] and not files.log_parts(path).exists()


@pytest.fixture
def clock(monkeypatch):
    """The leases' time. It passes only in a sleep, after which whatever is in `meanwhile` happens."""
    clock = types.SimpleNamespace(now=0.0, meanwhile=[], monotonic=lambda: clock.now)

    def sleep(seconds):
        clock.now += seconds
        for action in clock.meanwhile:
            action()

    clock.sleep = sleep
    monkeypatch.setattr(leases, "time", clock)
    return clock


def acquired(folder):
    (lease := leases._Lease(folder)).acquire()
    return lease


def test_a_lease_that_is_renewed_keeps_a_second_job_out(mount, clock):
    first = acquired(mount)
    clock.meanwhile.append(lambda: first.renew(unless_within=10))
    with pytest.raises(InputError, match="Another job is writing"), leases.held(mount):
        pass
    first.renew()
    assert clock.now == 10 and len(list((mount / ".lease").iterdir())) == 1 and not noted(mount, "refused")


def test_the_lease_of_a_dead_job_lapses_and_that_of_a_finished_one_costs_no_wait(mount, clock):
    acquired(mount)
    for _ in range(2):
        with leases.held(mount):
            assert clock.now == 60
    assert not any((mount / ".lease").iterdir())


def test_a_job_that_wakes_after_a_takeover_changes_nothing(mount, clock):
    (mount / "checkpoints").mkdir()
    with leases.held(mount):
        second = acquired(mount)
        for change in (lambda: files.write_text(mount / "a", ""), lambda: files.remove_tree(mount / "checkpoints")):
            with pytest.raises(RunError, match="lost its hold"):
                change()
    second.renew()
    assert sorted(path.name for path in mount.iterdir()) == [".lease", "checkpoints"]


def test_of_two_jobs_that_start_together_at_most_one_goes_on(mount, clock, monkeypatch):
    announce, holders = leases._Lease._announce, []

    def overtaken(self):
        monkeypatch.setattr(leases._Lease, "_announce", announce)
        holders.append(acquired(mount))
        return announce(self)

    monkeypatch.setattr(leases._Lease, "_announce", overtaken)
    with contextlib.suppress(InputError), leases.held(mount):
        holders.append("the overtaken job")
    (holder,) = holders
    holder.renew()
