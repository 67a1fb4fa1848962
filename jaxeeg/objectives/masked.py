"""The objective `masked`: blocks of neighbouring electrodes and patches are blanked, and predicted from the rest."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx
from pydantic import Field, NonNegativeFloat, PositiveInt

from jaxeeg.batch import Batch
from jaxeeg.config.given import Unused
from jaxeeg.models.contract import Inputs, InputSpec, Mode, mean_of_present
from jaxeeg.models.foundation.base import Foundation
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.fusion import stored
from jaxeeg.models.layers.random import Initialiser
from jaxeeg.objectives.contract import EXAMPLE, Metrics, Objective, first_row, spread
from jaxeeg.settings import Settings

_TOP_HERTZ = 64
_CLIP = 2.0  # times the 95th percentile, so that artefacts do not make up the loss


class MaskedSettings(Settings):
    """Hides blocks of patches (a patch is one second of one channel), and predicts them from the rest. A weight of 0
    switches that loss off."""

    share: float = Field(default=0.5, gt=0, lt=1)
    """Share of the patches that are hidden, on average."""
    radius: NonNegativeFloat = 0.09
    """A hidden block covers all electrodes within this many metres of its centre. A channel without a position is
    hidden alone."""
    patches: PositiveInt = 2
    """Length of a hidden block, in patches."""
    waveform_weight: NonNegativeFloat = 1.0
    """Weight of the error in the samples."""
    spectrum_weight: NonNegativeFloat = 1.0
    """Weight of the error in the log power at each hertz, which can be known even where the phase cannot."""
    latent_weight: NonNegativeFloat = 0.0
    """Weight of the error in predicting the tokens that a moving average of the encoder gives for the unmasked
    window."""
    momentum: float = Field(default=0.99, ge=0, lt=1)
    """Decay per step of the moving average that `latent_weight` uses."""
    visible_weight: NonNegativeFloat = 0.5
    """Weight of the same errors in the patches that are not hidden. It makes their tokens describe their own signal,
    which matters because fine-tuning hides nothing."""

    @property
    def weights(self) -> dict[str, float]:
        every = {"waveform": self.waveform_weight, "spectrum": self.spectrum_weight, "latent": self.latent_weight}
        return {name: weight for name, weight in every.items() if weight}

    @pydantic.model_validator(mode="after")
    def _one_is_on(self) -> Self:
        if not self.weights:
            raise ValueError("waveform_weight, spectrum_weight and latent_weight are all 0; switch at least one on")
        return self


class Predictors(nnx.Module):
    """A linear map from a token to each target, so that the work falls to the encoder."""

    def __init__(self, targets: list[str], sfreq: float, patches: int, hop: int, width: int, rngs: nnx.Rngs) -> None:
        self.sfreq, self.patches, self.hop, init = sfreq, patches, hop, Initialiser(rngs.params())
        sizes = {"waveform": hop, "spectrum": len(_hertz(sfreq)), "latent": width}
        self.layers = nnx.Dict({name: Dense(width, sizes[name], init) for name in targets})


class Teacher(nnx.Module):
    """A moving average of the encoder's parameters. It is carried from step to step as batch statistics are."""

    def __init__(self, model: nnx.Module) -> None:
        self.means = nnx.List([nnx.BatchStat(jnp.zeros_like(own[...])) for own in _encoder_parameters(model)])
        self.updates = nnx.BatchStat(jnp.zeros((), jnp.float32))

    def tokens(self, model: Any, inputs: Inputs, momentum: float, mode: Mode) -> jax.Array:
        """Standardised. What all windows share is taken out, since the codes of place and time would give it away."""
        updates, copy = self.updates[...] + 1, nnx.clone(model)
        share = (1 - momentum) / (1 - momentum**updates)  # the first update copies, whatever the run started from
        for mean, own in zip(self.means, _encoder_parameters(copy), strict=True):
            own[...] = jax.lax.stop_gradient((1 - share) * mean[...] + share * own[...])
            if mode.training:
                mean[...] = own[...]
        if mode.training:
            self.updates[...] = updates
        present = inputs.present[..., None, None]
        tokens = jnp.where(present, copy.tokens(inputs, Mode(None, mode.dtype)), 0)
        tokens = (tokens - tokens.sum(0) / jnp.maximum(present.sum(0), 1)) * present
        return tokens * jax.lax.rsqrt((tokens**2).sum((0, 1)).mean(0) / present.sum() + 1e-4)


class Masked(Objective):
    """A hidden patch is set to zero, so any encoder will do. Both halves of each window are used, each by itself."""

    Settings = MaskedSettings

    def pretext_for(self, model: nnx.Module, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> nnx.Module:
        hop = model.hop if isinstance(model, Foundation) else spec.samples // patches  # REVE's patches overlap
        pretext: Any = Predictors(list(self.settings.weights), spec.sfreq, patches, hop, width, rngs)
        if self.settings.latent_weight:
            pretext.teacher = Teacher(model)
        return pretext

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        _, hidden, pairs = self.forward(model, batch, mode)
        visible = _in_turn(*self.halves(batch)).present[..., None] & ~hidden
        loss, metrics = jnp.zeros(()), {}
        for name, weight in self.settings.weights.items():
            metrics[f"loss_{name}"] = error = error_in(*pairs[name], hidden)
            loss += weight * (error + self.settings.visible_weight * error_in(*pairs[name], visible))
        return loss, metrics

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        summary, hidden, pairs = self.forward(model, batch, mode)
        metrics = {"spread": spread(summary)}
        for name, (predicted, target) in pairs.items():
            metrics[f"loss_{name}"] = error_in(predicted, target, hidden)
            metrics[f"baseline_{name}"] = error_in(mean_in(target, hidden), target, hidden)
            metrics |= example_of(name, predicted, target, hidden)
        return metrics

    def check_recipe(self, config: Any) -> Iterator[Unused]:
        yield from super().check_recipe(config)
        if not self.settings.latent_weight:
            yield Unused(
                ("objective.momentum",),
                "only the latent loss uses a moving average of the encoder, and latent_weight is 0",
            )

    def forward(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, jax.Array, dict[str, tuple[Any, Any]]]:
        """The mean tokens, (windows, width); which patches are hidden, (windows, channels, patches); and for each
        target, what is predicted and what is true, (windows, channels, patches, features)."""
        pretext, inputs = model.pretext, _in_turn(*self.halves(batch))
        inputs = inputs._replace(signal=stored(inputs.signal))  # the encoder and both targets read it
        hidden = hidden_blocks(mode.next_key(), inputs.positions, inputs.present, pretext.patches, self.settings)
        length, rest = pretext.hop, inputs.signal.shape[-1] - pretext.hop * pretext.patches
        blanked = jnp.pad(jnp.repeat(hidden, length, axis=-1), ((0, 0), (0, 0), (0, rest)), mode="edge")
        tokens = model.tokens(inputs._replace(signal=jnp.where(blanked, 0, inputs.signal)), mode)
        tokens = jnp.where(inputs.present[..., None, None], tokens, 0)
        patches = inputs.signal[..., : length * pretext.patches].reshape(*hidden.shape, length)
        targets = {
            "waveform": lambda: 2 * jnp.clip(patches, -_CLIP, _CLIP),
            "spectrum": lambda: log_spectrum(patches, pretext.sfreq),
            "latent": lambda: pretext.teacher.tokens(model, inputs, self.settings.momentum, mode),
        }
        pairs = {name: (pretext.layers[name](tokens, mode), targets[name]()) for name in self.settings.weights}
        return mean_of_present(tokens.mean(2), inputs.present), hidden, pairs


def hidden_blocks(
    key: jax.Array, positions: jax.Array, present: jax.Array, patches: int, settings: MaskedSettings
) -> jax.Array:
    """-> (batch, channels, patches) bool. Blocks fall at random, as often as it takes to hide the share on any cap."""
    (batch, channels), length, middles = present.shape, settings.patches, positions.mean(1)
    is_near = ((middles[:, None] - middles) ** 2).sum(-1) <= settings.radius**2  # never, without a position
    near = (is_near | jnp.eye(channels, dtype=bool)).astype(jnp.float32)
    chance = 1 - (1 - settings.share) ** (1 / jnp.maximum(length * present @ near, 1))
    # Drawn channel by channel, so that padding the montage does not change the draw.
    lots = jax.random.uniform(key, (channels, batch, patches + length - 1)).swapaxes(0, 1)
    begun = jnp.einsum("cd,bdp->bcp", near, ((lots < chance[..., None]) & present[..., None]).astype(jnp.float32))
    return (sum(begun[..., start : start + patches] for start in range(length)) > 0) & present[..., None]


def log_spectrum(patches: jax.Array, sfreq: float) -> jax.Array:
    """(..., samples) -> (..., hertz), with a spread of about one."""
    times = np.arange(samples := patches.shape[-1])
    taper, angles = np.sin(np.pi * (times + 0.5) / samples), 2 * np.pi / sfreq * np.outer(times, _hertz(sfreq))
    basis = np.concatenate([np.cos(angles), np.sin(angles)], axis=1) * (taper / np.linalg.norm(taper))[:, None]
    real, imaginary = jnp.split(jnp.matmul(patches, basis.astype(np.float32), precision="highest"), 2, axis=-1)
    return 0.7 * (jnp.log(real**2 + imaginary**2 + 1e-2) + 2)


def _hertz(sfreq: float) -> np.ndarray:
    return np.arange(1, max(min(_TOP_HERTZ, int(sfreq // 2)), 1) + 1)


def _in_turn(past: Inputs, future: Inputs) -> Inputs:
    """Each past followed by its future, so that both stay on their device."""
    rows = ("signal", "present", "scales", *("gains",) * (past.gains is not None))
    both = {name: jnp.stack([getattr(past, name), getattr(future, name)], axis=1) for name in rows}
    return past._replace(**{name: pairs.reshape(-1, *pairs.shape[2:]) for name, pairs in both.items()})


def mean_in(values: jax.Array, hidden: jax.Array) -> jax.Array:
    """(batch, channels, patches, features) -> (features,)."""
    return jnp.where(hidden[..., None], values, 0).sum((0, 1, 2)) / jnp.maximum(hidden.sum(), 1)


def error_in(predicted: jax.Array, target: jax.Array, hidden: jax.Array) -> jax.Array:
    return mean_in(((predicted - target) ** 2).mean(-1, keepdims=True), hidden)[0]


def example_of(name: str, predicted: jax.Array, target: jax.Array, hidden: jax.Array) -> Metrics:
    rows = (first_row(part) for part in jnp.broadcast_arrays(target, predicted, hidden[..., None]))
    return {f"{EXAMPLE}{name}": jnp.stack([row.reshape(len(row), -1) for row in rows])}


def _encoder_parameters(model: nnx.Module) -> list[nnx.Param]:
    found = ((path, node) for path, node in nnx.iter_graph(model) if isinstance(node, nnx.Param))
    return [node for path, node in found if path[0] not in ("head", "pretext")]
