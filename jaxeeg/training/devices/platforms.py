"""Which devices JAX found, and why an accelerator that should be among them is not."""

import collections
import contextlib
import functools
import importlib.metadata
import importlib.util
import logging
import os
import pkgutil
import socket
from collections.abc import Iterator, Sequence

import jax

from jaxeeg.errors import RunError, counted, listed, unknown_name
from jaxeeg.progress import log

_REQUIREMENTS = ("gpu", "tpu", "installed")
_ON_PURPOSE = "To use the CPU on purpose, set JAX_PLATFORMS=cpu."
_INSTALL = "Check the driver, and that jaxeeg[cuda] or jaxeeg[tpu] is installed."


@functools.cache
def open_devices() -> None:
    """Starts JAX's backend and says what it is. Left alone, JAX falls back to the CPU when an accelerator fails.

    That is a warning here, and an error if `JAXEEG_REQUIRE` is `gpu`, `tpu`, or `installed` for whichever has a plugin.
    """
    if (required := os.environ.get("JAXEEG_REQUIRE")) and required not in _REQUIREMENTS:
        raise unknown_name("platform in JAXEEG_REQUIRE:", required, _REQUIREMENTS)
    host, chosen = socket.gethostname(), jax.config.values["jax_platforms"] or jax.config.values["jax_platform_name"]
    with _backend_records() as records:
        try:
            found = jax.devices()
        except Exception as error:  # a plugin may raise anything, and JAX only asserts that a chosen GPU exists
            cause = _sentence(str(error) or f"JAX_PLATFORMS is {chosen!r}, and there is no such device")
            causes = [*_causes(records, of_tpu=False), cause]
            raise RunError(" ".join([f"JAX cannot start on {host}.", *causes, _INSTALL])) from error
    platform = found[0].platform
    # JAX tries for a TPU on every machine, and beside a GPU, libtpu is there only to compile with.
    causes = _causes(records, of_tpu=_has_libtpu() and (platform == "cpu" or required == "tpu"))
    wants_cpu = chosen.split(",")[0] == "cpu"
    plugins = [] if platform != "cpu" or wants_cpu else _installed_plugins()
    if plugins:
        state = f"{listed(plugins)} is installed, but gave no device."
        causes = [state, *causes] if causes else [state, "No accelerator is visible to this process."]
    if required in ("gpu", "tpu") and platform != required:
        remedy = f"JAX_PLATFORMS is {chosen!r}. Unset it." if wants_cpu else _INSTALL
        problem = f"This job needs a {required.upper()} (JAXEEG_REQUIRE), and on {host} JAX has only {describe(found)}."
        raise RunError(" ".join([problem, *causes, remedy]))
    if required == "installed" and plugins:
        raise RunError(" ".join([f"No accelerator works on {host}.", *causes, _INSTALL, _ON_PURPOSE]))
    if causes and platform != "cpu":
        log.warning("An accelerator plugin failed on %s. %s", host, " ".join(causes))
    elif causes and not wants_cpu:
        log.warning(
            "RUNNING ON THE CPU of %s, and not on an accelerator.\n  %s", host, "\n  ".join([*causes, _ON_PURPOSE])
        )
    if jax.process_index() == 0:
        log.info("Devices: %s", describe(found))


def describe(devices: Sequence[jax.Device]) -> str:
    """Such as "16 x NVIDIA H100 in 2 processes"."""
    kinds = collections.Counter("CPU" if device.platform == "cpu" else device.device_kind for device in devices)
    processes = len({device.process_index for device in devices})
    spread = f" in {counted(processes, 'process', 'processes')}" if processes > 1 else ""
    return ", ".join(f"{count} x {kind}" for kind, count in kinds.items()) + spread


def _installed_plugins() -> list[str]:
    """What JAX tries to load. It keeps no list of failures, and may have started before anyone listened."""
    names = {point.value for point in importlib.metadata.entry_points(group="jax_plugins")}
    if namespace := importlib.util.find_spec("jax_plugins"):
        names |= {
            module.name for module in pkgutil.iter_modules(namespace.submodule_search_locations or [], "jax_plugins.")
        }
    return sorted(names) + ["libtpu"] * _has_libtpu()


def _has_libtpu() -> bool:
    return importlib.util.find_spec("libtpu") is not None


@contextlib.contextmanager
def _backend_records() -> Iterator[list[logging.LogRecord]]:
    """Collects what JAX logs as it starts. No more of it is shown than would have been."""
    logger, records = logging.getLogger("jax._src.xla_bridge"), []
    own, shown = logger.level, logger.getEffectiveLevel()

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return record.levelno >= shown

    logger.addFilter(keep)
    logger.setLevel(min(shown, logging.INFO))
    try:
        yield records
    finally:
        logger.setLevel(own)
        logger.removeFilter(keep)


def _causes(records: Sequence[logging.LogRecord], of_tpu: bool) -> list[str]:
    causes = []
    for record in records:
        message = record.getMessage()
        if record.exc_info:
            causes.append(f"{message}: {record.exc_info[1]}")
        elif message.startswith("Unable to initialize backend 'tpu'"):
            causes += [message] if of_tpu else []
        elif message.startswith("Unable to initialize backend 'proxy'"):
            continue  # JAX 0.12.1 tries for a remote runtime on every machine
        elif (
            record.levelno >= logging.WARNING or message.startswith("Unable to")
        ) and "is experimental" not in message:
            causes.append(message)
    return [_sentence(cause) for cause in causes]


def _sentence(text: str) -> str:
    return " ".join(text.split()).rstrip(".") + "."
