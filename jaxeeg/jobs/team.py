"""The hosts of a job, in the form in which `data`, which knows nothing of JAX, shares work among them."""

import json
import sys
from typing import Any

import numpy as np

from jaxeeg.data.store.verify import ALONE, Team

_SHORT = 256  # bytes; most messages fit, and then one exchange does


def team() -> Team:
    """It neither imports nor starts JAX: a job of several hosts has done both by now."""
    jax = sys.modules.get("jax")
    if jax is None or not jax.distributed.is_initialized() or jax.process_count() == 1:
        return ALONE
    return Team(jax.process_index(), _gather)


def _gather(value: Any) -> list[Any]:
    from jax.experimental import multihost_utils

    text, size = json.dumps(value).encode(), _SHORT
    while True:
        message = (len(text).to_bytes(4) + text).ljust(size)[:size]
        rows = np.asarray(multihost_utils.process_allgather(np.frombuffer(message, np.int32)))
        needed = 4 + max(int.from_bytes(row[:1].tobytes()) for row in rows)
        if needed <= size:
            return [json.loads(row[1:].tobytes()) for row in rows]
        size = 1 << needed.bit_length()  # few sizes, so few compilations
