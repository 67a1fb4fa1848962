"""Where JAX keeps compiled steps between runs.

Every process reads that cache, but only process 0 writes it. On a disk of its own, process 0 would skip a compilation
that the others begin, and on GPUs they would wait for ever for its part of the autotuning. So a job of several
processes has no cache unless one is named for it.
"""

import contextlib
import os

import jax
from jax.experimental.compilation_cache import compilation_cache
from jaxlib import xla_client

from jaxeeg.system import files

_COMPILES_TOGETHER = "gpu"
_LEAST_SECONDS = 0.1  # a quicker compilation is not worth a file


def named() -> str | None:
    """The cache that the user chose, with JAX's own setting or with `JAXEEG_CACHE`."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if (folder := jax.config.values["jax_compilation_cache_dir"]) is not None:
        return str(folder) or None
    return str(files.cache_folder() / "compiled") if os.environ.get("JAXEEG_CACHE") else None


def identity(folder: str | None) -> str:
    """What must be the same in all processes for them to find the same entries. Part of an entry's key is the folder.

    Another part is the topology's fingerprint, which on CPUs differs between processes. There that only costs time.
    """
    if folder is None or jax.default_backend() != _COMPILES_TOGETHER:
        return folder or ""
    try:
        return f"{folder} {xla_client.get_topology_for_devices(jax.devices()).fingerprint()}"
    except (jax.errors.JaxRuntimeError, AttributeError):  # JAX then goes by the kinds of device
        return folder


def use(folder: str | None) -> None:
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    if folder and "://" in folder and "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # JAX would turn the URL into a local path for XLA's autotuning results, which only process 0's node would have.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    if folder != jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()  # JAX holds on to the first folder that it opened


def use_default() -> None:
    """For a process that is alone, or whose own program joined it to others. JAX's setting stands, if there is one."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and jax.process_count() == 1:
        with contextlib.suppress(OSError):  # a read-only home only costs compile time
            (own := files.cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            folder = str(own)
    use(folder)
