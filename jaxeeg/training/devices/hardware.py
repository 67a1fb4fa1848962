"""Accelerators that a step can be compiled for on a machine that has none."""

import contextlib
import importlib.util
import os
import re
from dataclasses import dataclass
from typing import Any

import jax
from jax.experimental import topologies

from jaxeeg.errors import InputError

_GIB = 2**30
_GPU_SHARE = 0.75  # of a GPU's memory, which JAX takes unless told otherwise
_MOST_GPUS = 1024
_V5E_GRIDS = {1: "1x1", 4: "2x2", 8: "2x4", 16: "4x4", 32: "4x8", 64: "8x8", 128: "8x16", 256: "16x16"}


@dataclass(frozen=True)
class _Card:
    """NVIDIA's published figures, which XLA would otherwise ask the driver for."""

    kind: str
    memory_gib: float
    generation: int
    cores: int
    units_per_core: int
    shared_kib: int
    cache_mib: int
    gigahertz: float
    gigabytes_per_second: int


_CARDS = {
    "h100": _Card("NVIDIA H100 80GB HBM3", 79.6, 9, 132, 128, 228, 50, 1.98, 3350),
    "a100": _Card("NVIDIA A100-SXM4-40GB", 40, 8, 108, 64, 164, 40, 1.41, 1555),
    "a100-80gb": _Card("NVIDIA A100-SXM4-80GB", 80, 8, 108, 64, 164, 40, 1.41, 2039),
}


@dataclass(frozen=True)
class Hardware:
    """A TPU slice, or nodes of GPUs."""

    name: str
    count: int
    card: _Card | None  # None for a TPU

    @classmethod
    def named(cls, name: str) -> "Hardware":
        if (match := re.fullmatch(r"v5(?:e|litepod)-([0-9]{1,4})", name.lower())) and int(match[1]) in _V5E_GRIDS:
            return cls(name, int(match[1]), None)
        if (match := re.fullmatch(r"(.+)x([1-9][0-9]{0,3})", name.lower())) and match[1] in _CARDS:
            count = int(match[2])
            if count <= 8 or (count % 4 == 0 and count <= _MOST_GPUS):
                return cls(name, count, _CARDS[match[1]])
        raise InputError(
            f"Unknown hardware {name!r}. The known ones are {', '.join(f'v5e-{chips}' for chips in _V5E_GRIDS)}, and "
            f"{', '.join(f'{card}x8' for card in _CARDS)} with any number of GPUs up to 8, or a multiple of 4 up to "
            f"{_MOST_GPUS}."
        )

    @property
    def hosts(self) -> int:
        return 1 if self.count <= 8 else self.count // (8 if self.card and self.count % 8 == 0 else 4)

    @property
    def memory(self) -> int:
        """Bytes in one device."""
        return int((self.card.memory_gib if self.card else 16) * _GIB)

    @property
    def usable_memory(self) -> int:
        """What a program may take of them."""
        if not self.card:
            return self.memory - _GIB // 4  # the runtime's own
        for variable in ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"):
            with contextlib.suppress(KeyError, ValueError):
                return int(min(float(os.environ[variable]), 1) * self.memory)
        return int(_GPU_SHARE * self.memory)

    def absent_devices(self) -> list[Any]:
        """Devices that can be compiled for, but run nothing. From here on the process itself keeps to the CPU."""
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)  # these programs cannot be loaded again
        return self._absent_gpus(self.card) if self.card else self._absent_tpus()

    def _absent_tpus(self) -> list[Any]:
        self._require("tpu", ["libtpu"])
        # Without these, libtpu asks the cloud's metadata server which slice it is on, and locks the machine's chips.
        os.environ.update(
            TPU_SKIP_MDS_QUERY="1",
            TPU_ACCELERATOR_TYPE="v5litepod-4",
            TPU_WORKER_ID="0",
            TPU_WORKER_HOSTNAMES="localhost",
            ALLOW_MULTIPLE_LIBTPU_LOAD="1",
        )
        os.environ.setdefault("TPU_LOG_DIR", "disabled")
        host = {"chips_per_host_bounds": (1, 1, 1)} if self.count == 1 else {}
        return topologies.get_topology_desc(f"v5e:{_V5E_GRIDS[self.count]}", "tpu", **host).devices

    def _absent_gpus(self, card: _Card) -> list[Any]:
        self._require("cuda", ["jax_cuda12_plugin", "jax_cuda13_plugin"], ["nvidia.cudnn"])
        layout = f"1x{self.hosts}x{self.count // self.hosts}"
        return topologies.get_topology_desc(self.name, "cuda", target_config=_target(card), topology=layout).devices

    def _require(self, extra: str, *needs: list[str]) -> None:
        """Each need is met by any one of its modules."""
        if not all(any(map(_is_installed, modules)) for modules in needs):
            raise InputError(
                f"Compiling for {self.name} needs the `{extra}` extra, which installs on Linux without the hardware. "
                f'In jaxeeg\'s folder, run: pip install ".[{extra}]"'
            )


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # its parent is missing
        return False


def _target(card: _Card) -> str:
    """XLA's `GpuTargetConfigProto`, as text."""
    figures = {
        "core_count": card.cores,
        "fpus_per_core": card.units_per_core,
        "clock_rate_ghz": card.gigahertz,
        "device_memory_size": int(card.memory_gib * _GIB),
        "memory_bandwidth": card.gigabytes_per_second * 10**9,
        "l2_cache_size": card.cache_mib * 2**20,
        "shared_memory_per_core": card.shared_kib * 1024,
        "shared_memory_per_block_optin": (card.shared_kib - 1) * 1024,
        "shared_memory_per_block": 48 * 1024,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    }
    device = " ".join(f"{name}: {value}" for name, value in figures.items())
    return (
        f"gpu_device_info {{ {device} cuda_compute_capability {{ major: {card.generation} }} }} "
        f'platform_name: "CUDA" device_description_str: "{card.kind}" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }"
    )
