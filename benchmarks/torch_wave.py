"""`wave` and the objective `masked` in PyTorch, as a peer. The weights have the names that jaxeeg gives them."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_tsp import Block, Linear, PositionCode, Window

from jaxeeg.models.tsp.settings import SAMPLES, SFREQ
from jaxeeg.models.wave.settings import PATCH, WaveSettings

PATCHES, HERTZ, TIME_WIDTH = SAMPLES // PATCH, 64, 16
RHYTHMS, TRANSIENTS = torch.arange(2, 66, 2), 8


class FilterBank(Linear):
    def __init__(self, length: int, pairs: int) -> None:
        super().__init__(length, 2 * pairs, bias=False)

    def forward(self, signal: Tensor) -> Tensor:
        """(batch, channels, SAMPLES) -> (batch, channels, PATCHES, frames, pairs)."""
        hop = self.in_features // 2
        frames = F.pad(signal, (hop // 2, hop - hop // 2)).unfold(-1, 2 * hop, hop).contiguous()
        first, second = super().forward(frames).square().chunk(2, -1)
        return (first + second).unflatten(2, (PATCHES, -1))


class PatchEmbedding(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.rhythms, self.transients = FilterBank(100, len(RHYTHMS)), FilterBank(20, TRANSIENTS)
        self.powers = Linear(len(RHYTHMS) + TRANSIENTS + 5, width // 2)
        self.waveform = Linear(PATCH, width // 2, bias=False)
        self.register_buffer("slope", (1.5 * (RHYTHMS / 8).log()).clamp(0, 2) + 0.5, persistent=False)
        self.register_buffer("waves", torch.tensor([0.5, 1.5]), persistent=False)

    def forward(self, signal: Tensor, level: Tensor, present: Tensor) -> Tensor:
        rhythms, brief = (self.rhythms(signal).mean(3) + 1e-3).log() + self.slope, self.transients(signal)
        peaks = ((brief.amax(3) + 1e-3) / (brief.mean(3) + 1e-3)).log() - 1.3
        phases = (level[..., None] - math.log(20)) * self.waves
        relative = level - (level * present).sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
        amplitude = torch.cat([phases.sin(), phases.cos(), 2 * relative[..., None]], -1)
        measures = torch.cat([0.7 * rhythms, 2 * peaks, amplitude[:, :, None].expand(-1, -1, PATCHES, -1)], -1)
        waveform = self.waveform(signal.unflatten(2, (PATCHES, PATCH)))
        waveform = waveform * (waveform.square().mean((2, 3), keepdim=True) + 1e-4).rsqrt()
        return torch.cat([waveform, self.powers(measures)], -1)


class AxialLayer(nn.Module):
    def __init__(self, network: WaveSettings) -> None:
        super().__init__()
        self.across_channels, self.across_time = Block(network), Block(network)

    def forward(self, tokens: Tensor, present: Tensor | None) -> Tensor:
        batch, channels = tokens.shape[:2]
        seen = None if present is None else present.repeat_interleave(PATCHES, 0)[:, None, None]
        rows = self.across_channels(tokens.transpose(1, 2).flatten(0, 1), seen)
        rows = rows.unflatten(0, (batch, PATCHES)).transpose(1, 2).flatten(0, 1)
        return self.across_time(rows, None).unflatten(0, (batch, channels))


class Pretrainer(nn.Module):
    """With the objective's default targets, the waveform and the spectrum."""

    def __init__(self, network: WaveSettings, objective: Any, is_compiled: bool = False) -> None:
        super().__init__()
        self.is_compiled, self.loss = is_compiled, torch.compile(self.loss, dynamic=False) if is_compiled else self.loss
        width, self.visible_weight = network.width, objective.visible_weight
        self.share, self.radius, self.length = objective.share, objective.radius, objective.patches
        self.patches, self.channel_code = PatchEmbedding(width), PositionCode(width)
        self.time_code = Linear(TIME_WIDTH, width, bias=False)
        blocks = nn.ModuleList(AxialLayer(network) for _ in range(network.layers))
        self.transformer = nn.ModuleDict({"blocks": blocks, "norm": nn.LayerNorm(width)})
        layers = nn.ModuleDict({"waveform": Linear(width, PATCH), "spectrum": Linear(width, HERTZ)})
        self.pretext = nn.ModuleDict({"layers": layers})
        feature, times = torch.arange(TIME_WIDTH), torch.arange(PATCH, dtype=torch.float64)
        turns = torch.arange(PATCHES)[:, None] / 10000.0 ** (feature // 2 * 2 / TIME_WIDTH)
        self.register_buffer("times", torch.where(feature % 2 == 0, turns.sin(), turns.cos()), persistent=False)
        taper = (math.pi * (times + 0.5) / PATCH).sin()
        angles = 2 * math.pi / SFREQ * torch.arange(1, HERTZ + 1)[:, None] * times
        basis = torch.cat([angles.cos(), angles.sin()]) * taper / taper.norm()
        self.fourier = Linear(PATCH, 2 * HERTZ, bias=False)
        del self.fourier.weight
        self.fourier.register_buffer("weight", basis.float(), persistent=False)

    def forward(self, batch: Window, hidden: Tensor | None = None) -> Tensor:
        """The loss. `hidden` is (2 * batch, channels, PATCHES), with each past followed by its future."""
        present, positions = (batch.scales > 0).all(1).repeat_interleave(2, 0), batch.positions[0]
        signal = batch.signal.flatten(0, 1) * present[..., None]
        level = (
            torch.where(present, batch.scales.flatten(0, 1), 1).log() + batch.gain.log().repeat_interleave(2)[:, None]
        )
        hidden = self.hidden(positions, present) if hidden is None else hidden
        codes = self.channel_code(positions)[:, None] + self.time_code(self.times)
        # Compiled, it always takes the mask, which then costs little, so that the warm-up meets every variant.
        return self.loss(signal, level, codes, hidden, present, not self.is_compiled and bool(present.all()))

    def loss(
        self, signal: Tensor, level: Tensor, codes: Tensor, hidden: Tensor, present: Tensor, is_clean: bool
    ) -> Tensor:
        patches = signal.unflatten(2, (PATCHES, PATCH))
        tokens = self.patches((patches * ~hidden[..., None]).flatten(2), level, present) + 0.5 * codes
        for layer in self.transformer.blocks:
            tokens = layer(tokens, None if is_clean else present)
        tokens, (real, imaginary) = self.transformer.norm(tokens), self.fourier(patches).square().chunk(2, -1)
        targets = {"waveform": 2 * patches.clamp(-2, 2), "spectrum": 0.7 * ((real + imaginary + 1e-2).log() + 2)}
        errors = sum((self.pretext.layers[name](tokens) - own).square().mean(-1) for name, own in targets.items())
        visible = present[..., None] & ~hidden
        means = [(errors * where).sum() / where.sum().clamp(min=1) for where in (hidden, visible)]
        return means[0] + self.visible_weight * means[1]

    def hidden(self, positions: Tensor, present: Tensor) -> Tensor:
        middles = positions.mean(1)
        near = ((middles[:, None] - middles).square().sum(-1) <= self.radius**2).fill_diagonal_(True).float()
        chance = 1 - (1 - self.share) ** (1 / (self.length * present.float() @ near).clamp(min=1))
        lots = torch.rand(*present.shape, PATCHES + self.length - 1, device=present.device)
        begun = near @ ((lots < chance[..., None]) & present[..., None]).float()
        return (begun.unfold(-1, self.length, 1).sum(-1) > 0) & present[..., None]
