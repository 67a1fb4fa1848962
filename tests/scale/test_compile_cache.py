"""Which compilation cache each process of a job gets. A relative path stands in for a disk that a node has alone."""

import json

import jax
import pytest

from jaxeeg.training.devices import compile_cache

pytestmark = pytest.mark.slow


def started(jobs, tmp_path, *variables, one_host=True, hooks=()):
    """Starts a process for each set of variables, in a folder of its own. Gives each one's output and findings."""
    job = jobs.cluster_of(len(variables)) if len(variables) > 1 else {}
    running = []
    for index, own in enumerate(variables):
        hook = ("start_and_compile", tmp_path / f"node{index}", "node" if one_host else f"node{index}")
        environment = {"JAXEEG_CACHE": "", "XDG_CACHE_HOME": "home", "JAXEEG_PROCESS": str(index), **job, **own}
        running.append(jobs.start((), *hooks, hook, **environment))
    outputs = [each.ends().output for each in running]
    return outputs, [json.loads(output.splitlines()[-1]) for output in outputs]


def test_one_process_keeps_its_steps_in_the_home_folder(jobs, tmp_path):
    assert [started(jobs, tmp_path, {})[1][0]["hits"] for _ in range(2)] == [0, 1]


def test_after_a_restart_no_host_has_a_hit_that_another_lacks(jobs, tmp_path):
    for _ in range(2):
        outputs, found = started(jobs, tmp_path, {}, {}, one_host=False)
        assert found == [{"cache": None, "hits": 0, "processes": 1}] * 2
    assert "Devices: 2 x CPU in 2 processes" in outputs[0] and "Devices" not in outputs[1]
    assert "Warning" not in "".join(outputs)


@pytest.mark.parametrize(("variable", "inside"), [("JAX_COMPILATION_CACHE_DIR", ""), ("JAXEEG_CACHE", "compiled")])
def test_a_shared_cache_that_the_user_names_is_used(jobs, tmp_path, variable, inside):
    chosen, cache = {variable: str(tmp_path / "shared")}, tmp_path / "shared" / inside
    _, found = started(jobs, tmp_path, chosen, chosen)
    assert found == [{"cache": str(cache), "hits": 0, "processes": 2}] * 2
    assert [path.name.partition("-")[0] for path in cache.iterdir()] == ["jit_total"]


@pytest.mark.parametrize("folders", [("local", "local"), ("{}/a", "{}/b"), ("{}/a", "")])
def test_a_named_cache_that_is_not_shared_is_left_alone_with_a_warning(jobs, tmp_path, folders):
    outputs, found = started(jobs, tmp_path, *({"JAXEEG_CACHE": folder.format(tmp_path)} for folder in folders))
    assert [each["cache"] for each in found] == [None, None]
    assert "set JAX_COMPILATION_CACHE_DIR to a shared folder" in outputs[0]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_gpus_whose_keys_differ_go_without_even_a_shared_cache(jobs, tmp_path):
    """CPU processes have such keys, and so stand in for them."""
    chosen = {"JAXEEG_CACHE": str(tmp_path / "shared")}
    outputs, found = started(jobs, tmp_path, chosen, chosen, hooks=[("compile_as_gpus_do",)])
    assert [each["cache"] for each in found] == [None, None] and "none is used" in outputs[0]


def test_with_a_bucket_xla_keeps_nothing_on_the_leaders_own_disk(monkeypatch):
    chosen = {}
    monkeypatch.setattr(jax.config, "update", chosen.__setitem__)  # so that nothing reaches for the bucket
    compile_cache.use("gs://bucket/compiled")
    assert chosen["jax_persistent_cache_enable_xla_caches"] == "none"
