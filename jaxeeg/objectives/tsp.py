"""TSP's pretraining objective, from 16-bit samples to the two losses. All of it runs on the device."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx
from pydantic import Field

from jaxeeg.batch import Batch
from jaxeeg.config.given import Unused
from jaxeeg.errors import InputError
from jaxeeg.models.contract import InputSpec, Mode, mean_of_present
from jaxeeg.models.definition import ModelDef
from jaxeeg.models.pretrained.biot import biot_projection
from jaxeeg.models.scaling import scaled
from jaxeeg.models.tsp import descriptors
from jaxeeg.models.tsp.descriptors import Channels
from jaxeeg.models.tsp.encoder import frame_magnitudes
from jaxeeg.models.tsp.network import TSP
from jaxeeg.models.tsp.pretrainer import Pretrainer
from jaxeeg.models.tsp.settings import SAMPLES, SFREQ, TSPSettings
from jaxeeg.models.tsp.sites import by_site, site_shares
from jaxeeg.objectives import tsp_losses
from jaxeeg.objectives.contract import EXAMPLE, Metrics, Objective, first_row, spread
from jaxeeg.objectives.tsp_losses import Mask
from jaxeeg.settings import Settings


class Forward(NamedTuple):
    """What the losses compare. The pair of a loss that is switched off is None."""

    embedded: jax.Array  # (batch, slots, width)
    summary: jax.Array  # (batch, width)
    spatial: tuple[jax.Array, jax.Array] | None  # predicted and true, (batch, channels, features), by place
    temporal: tuple[jax.Array, jax.Array] | None  # predicted and true, (batch, frames, features)


class ObjectiveSettings(Settings):
    """TSP's two losses."""

    name: str = "tsp"
    """The objective, whose settings then fill this table: `tsp`, `masked`, `supervised`, your own as
    `package.module:Class`, or several, as in `masked+tsp`."""
    spatial_weight: float = Field(default=0.5, ge=0)
    """Weight of the loss for reconstructing hidden channels; 0 switches it off."""
    temporal_weight: float = Field(default=0.5, ge=0)
    """Weight of the contrastive loss for predicting a window's second half from its first; 0 switches it off."""
    negatives: Literal["time", "batch", "both"] = "batch"
    """What the contrastive loss tells the true future apart from: other times in the same window (`time`), the batch's
    other windows (`batch`), or `both`."""
    target_weights: str | None = None
    """A BIOT checkpoint with the fixed projection that turns spectra into the losses' targets. By default the
    projection is random."""

    @property
    def needs_frames(self) -> bool:
        """Whether only the paper's targets will do, whatever the tokeniser. Descriptors have no frames."""
        return self.negatives != "batch" or self.target_weights is not None

    @pydantic.model_validator(mode="after")
    def _one_is_on(self) -> Self:
        if not (self.spatial_weight or self.temporal_weight):
            raise ValueError("spatial_weight and temporal_weight are both 0; switch at least one loss on")
        return self


class TSPObjective(Objective):
    """On the network `tsp` it encodes only the visible channels. Any other encoder is told that the rest are absent."""

    Settings = ObjectiveSettings
    sfreq = SFREQ
    uses_masking = True

    def pretext(self, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> Pretrainer:
        return Pretrainer(TSPSettings(), rngs, self.settings.needs_frames, width)

    def build_model(self, network: Any, spec: InputSpec, settings: Any, rngs: nnx.Rngs) -> nnx.Module:
        if network is TSP:
            return Pretrainer(settings, rngs, self.settings.needs_frames)
        return super().build_model(network, spec, settings, rngs)

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        mask = tsp_losses.draw_mask(mode.next_key(), batch)
        losses = self._losses(self.forward(model, batch, mask, mode), mask)
        weights = self.settings.spatial_weight, self.settings.temporal_weight
        return weights[0] * losses["loss_spatial"] + weights[1] * losses["loss_temporal"], losses

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        """The losses, with what their baselines and the check for collapse need.

        `batch.shared["groups"]`, (batch,), is the first row of the group of windows that each belongs to.
        """
        # A group shares its mask, or the paper's targets, made of the visible channels, would give themselves away.
        groups = batch.shared["groups"]
        mask = tsp_losses.draw_mask(mode.next_key(), batch, like=groups)
        forward = self.forward(model, batch, mask, mode)
        measures = self._losses(forward, mask)
        if forward.spatial is not None:
            target = forward.spatial[1]
            by_place = jnp.stack(
                [*map(first_row, jnp.broadcast_arrays(*forward.spatial[::-1], mask.masked[..., None]))]
            )
            measures[f"{EXAMPLE}spatial"] = by_place[:, jnp.argsort(first_row(mask.order))]
            measures["target_mean"] = tsp_losses.over_masked(target, mask.masked)
            measures["target_power"] = tsp_losses.spatial_loss(jnp.zeros(()), target, mask.masked)
        if forward.temporal is not None and self.settings.negatives != "time":
            measures |= tsp_losses.within_groups(*forward.temporal, self.settings.negatives, groups)
        return {**measures, "spread": spread(forward.summary)}

    def validation_line(self, means: Callable[[bool], dict[str, Any] | None], rows: int) -> dict[str, Any]:
        """A loss that is off or cannot be measured is None, and so is its baseline."""
        settings, mixed, found = self.settings, means(False) or {}, {}
        if settings.spatial_weight:
            # The best constant for these very windows, so that no constant prediction can beat the baseline.
            found["spatial"] = mixed["loss_spatial"], mixed["target_power"] - np.mean(mixed["target_mean"] ** 2)
        if settings.temporal_weight:
            chance = math.log(tsp_losses.temporal_candidates(settings.negatives, rows))
            found["temporal"] = mixed["loss_temporal"], chance
            if settings.negatives == "time" or rows == 1:  # the negatives are the window's own frames already
                found["temporal_within"] = found["temporal"]
            elif sums := means(True):
                found["temporal_within"] = tuple(sums[f"within_{x}"] / sums["within_count"] for x in ("loss", "chance"))
        line: dict[str, Any] = {}
        for name in ("spatial", "temporal", "temporal_within"):
            line[f"loss_{name}"], line[f"baseline_{name}"] = map(float, found[name]) if name in found else (None, None)
        return {**line, "spread": float(mixed["spread"])}

    def trained_prefixes(self, model_def: ModelDef) -> tuple[str, ...]:
        """What only a loss that is off would use is left alone, so that it costs no time and weight decay spares it."""
        spatial = ("decoder/", "reconstruction/") * bool(self.settings.spatial_weight)
        temporal = ("future",) * bool(self.settings.temporal_weight)
        return ("",) if _prefix(model_def) else ("encoder/", *spatial, *temporal)

    def starting_weights(self, model_def: ModelDef) -> dict[str, np.ndarray]:
        if self.settings.target_weights is None:
            return {}
        kernel, bias = biot_projection(self.settings.target_weights)
        return {f"{_prefix(model_def)}target_kernel": kernel, f"{_prefix(model_def)}target_bias": bias}

    def check_recipe(self, config: Any) -> Iterator[Unused]:
        settings, is_own = self.settings, config.network_name == "tsp"
        needs_others = settings.temporal_weight and settings.negatives == "batch"
        if needs_others and config.batch_size < 2 * config.optimizer.accumulation:
            raise InputError(
                "The temporal loss contrasts windows with each other, so it needs at least two in each micro-batch. "
                "Raise batch_size to at least twice optimizer.accumulation."
            )
        if is_own and not settings.spatial_weight:
            yield Unused(("network.decoder_layers",), "only the spatial loss has a decoder, and its weight is 0")
        # Otherwise the negatives decide what the spatial loss predicts, too.
        if not settings.temporal_weight and (settings.target_weights or (is_own and config.network.tokenizer == "cnn")):
            yield Unused(("objective.negatives",), "only the temporal loss has negatives, and its weight is 0")
        if config.masking.low == config.masking.high:
            yield Unused(("masking.mean", "masking.deviation", "masking.buckets"), "masking.low equals masking.high")

    def forward(self, network: Any, batch: Batch, mask: Mask, mode: Mode) -> Forward:
        model = getattr(network, "pretext", network)
        slots, encoder = len(batch.shared["slots"]), model.encoder
        visible, good = mask.visible[:, :slots], mask.visible | mask.masked
        placing = jax.nn.one_hot(mask.order, mask.order.shape[1])
        codes, shares = (placing @ of(batch.shared["positions"]) for of in (encoder.code, site_shares))
        past, future = (Channels(*_half(batch, half, mask.order), good, shares) for half in (0, 1))
        shown = Channels(*(part[:, :slots] for part in past))._replace(present=visible)
        # The visible channels are among those of the spatial target, so one transform serves both.
        is_shared = model.predicts_descriptors and self.settings.spatial_weight
        known = descriptors.transformed(past.signal) if is_shared else None
        if model is network:
            if known is None:
                described = encoder.describe(shown)
            else:
                described = descriptors.describe(shown, known=jax.tree.map(lambda part: part[:, :slots], known))
            tokens = encoder.tokenize(described, mode) + codes[:, :slots]
            class_token, embedded = encoder(tokens, visible, mode)
        else:
            inputs, seen = self.halves(batch)[0], (placing * mask.visible[..., None]).any(1)
            tokens = network.tokens(inputs.only(seen), mode).mean(2)
            embedded = encoder.projection(placing[:, :slots] @ jnp.where(seen[..., None], tokens, 0), mode)
            class_token = mean_of_present(embedded, visible)
        summary = tsp_losses.weighted_sum(embedded, 1, visible[..., None])
        spatial = temporal = None
        if self.settings.spatial_weight:
            padded = jnp.pad(embedded, ((0, 0), (0, codes.shape[1] - slots), (0, 0)))
            tokens = jnp.where(mask.visible[..., None], padded, class_token[:, None]) + codes
            target = descriptors.describe(past, known=known) if known else _embedding_target(model, past)
            spatial = model.reconstruction(model.decoder(tokens, good, mode), mode), target
        if self.settings.temporal_weight and model.predicts_descriptors:
            # The target takes all channels. Made of the visible ones, it would give itself away by the mask.
            predicted = by_site(model.future(embedded, mode), shown.shares, visible) / descriptors.WIDTH
            target = by_site(descriptors.describe(future), shares, good)
            temporal = predicted.reshape(len(good), 1, -1), target.reshape(len(good), 1, -1)
        elif self.settings.temporal_weight:
            frames = model.target(frame_magnitudes(future.signal[:, :slots]))
            temporal = model.predict_future(summary, mode), tsp_losses.weighted_sum(frames, 1, visible[..., None, None])
        return Forward(embedded, summary, spatial, temporal)

    def _losses(self, forward: Forward, mask: Mask) -> dict[str, jax.Array]:
        off, negatives = jnp.zeros(()), self.settings.negatives
        return {
            "loss_spatial": tsp_losses.spatial_loss(*forward.spatial, mask.masked) if forward.spatial else off,
            "loss_temporal": tsp_losses.temporal_loss(*forward.temporal, negatives) if forward.temporal else off,
        }


def _prefix(model_def: ModelDef) -> str:
    """Where the objective's own weights lie."""
    return next(name for name in model_def.shapes if name.endswith("future/kernel")).removesuffix("future/kernel")


def _half(batch: Batch, half: int, order: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The scaled signal, (batch, channels, SAMPLES), and its scales, (batch, channels), by place."""
    signal = batch.rows["signal"][:, half * SAMPLES : (half + 1) * SAMPLES].swapaxes(1, 2)
    pick = jax.vmap(lambda values, rows: values.at[rows].get(mode="promise_in_bounds"))
    scales = pick(batch.rows["scales"][:, half], order)
    return scaled(pick(signal, order), scales[..., None]), scales


def _embedding_target(model: Pretrainer, past: Channels) -> jax.Array:
    """(batch, channels, features): the paper's spatial target, a normalised BIOT embedding."""
    target = tsp_losses.weighted_sum(model.target(frame_magnitudes(past.signal)), 2)
    return (target - target.mean(-1, keepdims=True)) * jax.lax.rsqrt(target.var(-1, keepdims=True) + 1e-6)
