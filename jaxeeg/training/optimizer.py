"""AdamW, with the rates as arguments of the step, so that a schedule or a grid never recompiles it."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxeeg.models.definition import Weights
from jaxeeg.training.settings import OptimizerSettings

NEW_LAYERS = ("head/", "case/")  # how the names of the weights begin that a task adds to a backbone
_BLOCK = re.compile(r"(?:^|/)blocks/(\d+)/")


class Hyperparams(NamedTuple):
    learning_rate: Any
    weight_decay: Any
    backbone: Any = np.float32(1)  # the factor on the rate of all but the head


class AdamW(NamedTuple):
    beta1: float
    beta2: float
    clip_norm: float | None
    layer_decay: float = 1.0

    def init(self, parameters: Weights) -> dict[str, Any]:
        return optax.scale_by_adam(self.beta1, self.beta2).init(parameters)._asdict()

    def update(
        self, parameters: Weights, gradients: Weights, state: dict[str, Any], hyperparams: Hyperparams
    ) -> tuple[Weights, dict[str, Any], jax.Array]:
        """The new parameters and state, and the gradient's norm before clipping."""
        norm = optax.tree.norm(gradients)
        if self.clip_norm is not None:
            gradients = optax.tree.scale(self.clip_norm / jnp.maximum(norm, self.clip_norm), gradients)
        steps, moments = optax.scale_by_adam(self.beta1, self.beta2).update(gradients, optax.ScaleByAdamState(**state))
        updated, depths = {}, depths_of(parameters)
        for name, value in parameters.items():
            decay = hyperparams.weight_decay * value if is_decayed(name, value) else 0
            factor = hyperparams.backbone * self.layer_decay ** depths[name] if depths[name] else 1
            updated[name] = value - hyperparams.learning_rate * factor * (steps[name] + decay)
        return updated, moments._asdict(), norm


def depths_of(names: Iterable[str]) -> dict[str, int]:
    """How far each parameter lies below the head: 1 in the last of the `blocks`, and the most outside them."""
    blocks = {name: int(found[1]) if (found := _BLOCK.search(name)) else -1 for name in names}
    count = max(blocks.values(), default=-1) + 1
    return {name: 0 if name.startswith(NEW_LAYERS) else count - block for name, block in blocks.items()}


def is_decayed(name: str, value: jax.Array) -> bool:
    return value.ndim > 1 and not name.endswith(("bias", "scale", "token", "tokens"))


def scheduled_rate(settings: OptimizerSettings, step: int, steps: int) -> float:
    """The learning rate of update number `step`, from 0, in a run of `steps`."""
    warmup = round(settings.warmup * steps)
    if step < warmup:
        return settings.learning_rate * (step + 1) / warmup
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * 0.5 * (1 + math.cos(math.pi * (step - warmup) / (steps - warmup)))
