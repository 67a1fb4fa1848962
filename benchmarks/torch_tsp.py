"""TSP and its objective in PyTorch, as a peer. The weights have the names that jaxeeg gives them."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_descriptors import SIZES, WIDTH, Describer, site_weights

from jaxeeg.data.store.records import Record
from jaxeeg.models.tsp.settings import BINS, FRAME, FRAMES, HOP, SAMPLES, TARGET_WIDTH, TSPSettings

WAVES = 24
HAS_ONEDNN = torch.backends.mkldnn.is_available()
EMULATES_BFLOAT16 = HAS_ONEDNN and not torch.ops.mkldnn._is_mkldnn_bf16_supported()


def onednn_product(values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(values, weight, bias, "none", [], "")


# The compiler takes that operation only for constant weights, so it gets it as one that it does not look into.
opaque_product = torch.library.custom_op("peer::onednn_product", onednn_product, mutates_args=())
opaque_product.register_fake(lambda values, weight, bias: values.new_empty(*values.shape[:-1], len(weight)))


class OneDNNLinear(torch.autograd.Function):
    """PyTorch gives float32 products to MKL, which on AMD processors runs at half the rate of oneDNN."""

    @staticmethod
    def multiply(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        return (opaque_product if torch.compiler.is_compiling() else onednn_product)(values, weight, bias)

    @staticmethod
    def forward(context: Any, values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(values, weight)
        return OneDNNLinear.multiply(values, weight, bias)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (values, weight), wanted, rows = context.saved_tensors, context.needs_input_grad, gradient.flatten(0, -2)
        return (
            OneDNNLinear.multiply(gradient, weight.T) if wanted[0] else None,
            OneDNNLinear.multiply(rows.T, values.flatten(0, -2).T),
            rows.sum(0) if wanted[2] else None,
        )


def linear(values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if HAS_ONEDNN and values.is_cpu and not torch.is_autocast_enabled("cpu"):
        return OneDNNLinear.apply(values, weight, bias)
    if EMULATES_BFLOAT16 and values.is_cpu:  # as jaxeeg does; PyTorch's own fallback is many times slower
        with torch.autocast("cpu", enabled=False):
            return OneDNNLinear.apply(values.bfloat16().float(), weight.bfloat16().float(), bias)
    return F.linear(values, weight, bias)


class Linear(nn.Linear):
    def forward(self, values: Tensor) -> Tensor:
        return linear(values, self.weight, self.bias)


def attention(query: Tensor, key: Tensor, value: Tensor, present: Tensor | None) -> Tensor:
    """On CPU the fused kernel wins only in float32 with many tokens."""
    if EMULATES_BFLOAT16 and torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False):
            return attention(query, key, value, present)
    if not query.is_cpu or (query.dtype == torch.float32 and query.shape[2] > 40):
        return F.scaled_dot_product_attention(query, key, value, attn_mask=present)
    scores = query @ key.mT * query.shape[-1] ** -0.5
    return (scores if present is None else scores.masked_fill(~present, -math.inf)).softmax(-1) @ value


class Block(nn.Module):
    def __init__(self, network: TSPSettings) -> None:
        super().__init__()
        width, hidden, self.heads = network.width, network.width * network.feed_forward, network.heads
        self.before_attention, self.after_attention = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query_key_value, self.attention_output = Linear(width, 3 * width), Linear(width, width)
        self.before_mlp, self.after_mlp = nn.LayerNorm(width), nn.LayerNorm(width)
        self.expand, self.contract = Linear(width, hidden), Linear(hidden, width)

    def forward(self, tokens: Tensor, present: Tensor | None) -> Tensor:
        projected = self.query_key_value(self.before_attention(tokens)).unflatten(-1, (3, self.heads, -1))
        attended = attention(*projected.permute(2, 0, 3, 1, 4), present)
        tokens = tokens + self.after_attention(self.attention_output(attended.transpose(1, 2).flatten(2)))
        return tokens + self.after_mlp(self.contract(F.gelu(self.expand(self.before_mlp(tokens)))))


class Transformer(nn.Module):
    def __init__(self, network: TSPSettings, layers: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(network) for _ in range(layers))
        self.norm = nn.LayerNorm(network.width)

    def forward(self, tokens: Tensor, present: Tensor | None = None) -> Tensor:
        """(batch, tokens, width), and which tokens to attend to, (batch, tokens), if not all."""
        for block in self.blocks:
            tokens = block(tokens, None if present is None else present[:, None, None])
        return self.norm(tokens)


class DynamicCNN(nn.Module):
    def __init__(self, network: TSPSettings) -> None:
        super().__init__()
        lengths, self.pool = [BINS // 2**scale for scale in (1, 2, 3)], network.cnn_pool
        joined = sum((FRAMES * BINS - length + 1) // self.pool for length in lengths)
        self.scales = nn.ModuleList(nn.Conv2d(1, network.cnn_filters, (1, length)) for length in lengths)
        self.joined_norm = nn.LayerNorm(joined)
        self.mixing = nn.Conv2d(network.cnn_filters, network.cnn_features, 1)
        self.norm = nn.LayerNorm(network.cnn_features * (joined // self.pool))
        self.projection = Linear(network.cnn_features * (joined // self.pool), network.width, bias=False)
        self.to(memory_format=torch.channels_last)  # faster than one-dimensional convolutions

    def forward(self, spectra: Tensor) -> Tensor:
        """(batch, channels, FRAMES, BINS) -> (batch, channels, width)."""
        if EMULATES_BFLOAT16 and torch.is_autocast_enabled("cpu"):
            with torch.autocast("cpu", enabled=False):
                return self.forward(spectra)
        flat = spectra.reshape(-1, 1, 1, FRAMES * BINS)
        joined = self.joined_norm(torch.cat([self.pooled(scale(flat)) for scale in self.scales], -1))
        return self.projection(self.norm(self.pooled(self.mixing(joined)).reshape(*spectra.shape[:2], -1)))

    def pooled(self, maps: Tensor) -> Tensor:
        return F.avg_pool2d(F.leaky_relu(maps), (1, self.pool))


class Descriptors(Linear):
    def __init__(self, network: TSPSettings) -> None:
        super().__init__(WIDTH, network.width)
        self.gates = nn.Parameter(torch.zeros(len(SIZES)))
        self.register_buffer("kinds", torch.arange(len(SIZES)).repeat_interleave(torch.tensor(SIZES)), persistent=False)

    def forward(self, descriptors: Tensor) -> Tensor:
        gates = (10 * self.gates).softmax(0)
        return linear(descriptors, self.weight * (gates * gates.square().mean().rsqrt())[self.kinds], self.bias)


class IndexCode(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("rates", 10_000.0 ** (-torch.arange(0, width, 2) / width), persistent=False)

    def forward(self, positions: Tensor) -> Tensor:
        angles = torch.arange(len(positions), device=positions.device)[:, None] * self.rates
        return torch.cat([angles.sin(), angles.cos()], 1)


class PositionCode(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        turns = torch.arange(WAVES, dtype=torch.float64)
        height, angle = 2 * (turns * math.sqrt(2) % 1) - 1, turns * math.pi * (3 - math.sqrt(5))
        radius, wavelengths = (1 - height**2).sqrt(), 0.6 * 0.1 ** (turns / (WAVES - 1))
        waves = 2 * math.pi * torch.stack([radius * angle.cos(), radius * angle.sin(), height]) / wavelengths
        self.register_buffer("waves", waves.float(), persistent=False)
        self.projection = Linear(4 * WAVES, width, bias=False)
        self.unplaced_tokens = nn.Parameter(torch.empty(256, width).uniform_(-1, 1))

    def forward(self, positions: Tensor) -> Tensor:
        """(channels, 2, 3) -> (channels, width)."""
        placed = positions.isfinite().all(2).all(1)
        phases = (positions.nan_to_num()[..., None] * self.waves).sum(-2).flatten(1)
        learned = self.unplaced_tokens[((~placed).cumsum(0) - 1) % len(self.unplaced_tokens)]
        return torch.where(placed[:, None], self.projection(torch.cat([phases.sin(), phases.cos()], 1)), learned)


class Encoder(nn.Module):
    def __init__(self, network: TSPSettings) -> None:
        super().__init__()
        self.tokenizer = {"cnn": DynamicCNN, "descriptors": Descriptors}[network.tokenizer](network)
        self.code = {"index": IndexCode, "position": PositionCode}[network.channel_code](network.width)
        self.class_token = nn.Parameter(torch.empty(network.width).uniform_(-0.03, 0.03))
        self.transformer = Transformer(network, network.encoder_layers)

    def forward(self, tokens: Tensor, present: Tensor | None) -> tuple[Tensor, Tensor]:
        tokens = torch.cat([self.class_token.expand(len(tokens), 1, -1), tokens], 1)
        encoded = self.transformer(tokens, None if present is None else F.pad(present, (1, 0), value=True))
        return encoded[:, :1], encoded[:, 1:]


class Window(NamedTuple):
    """The DataLoader puts the batch in front of each shape."""

    signal: Tensor  # (2, channels, SAMPLES): the past and the future, scaled
    scales: Tensor  # (2, channels); zero marks a bad channel
    positions: Tensor  # (channels, 2, 3)
    slots: Tensor  # how many channels are visible, if none is bad
    gain: Tensor  # microvolts for each unit of the scales


class Pretrainer(nn.Module):
    """The `paper` preset, which tells frames apart, or one with descriptors, which tells windows apart."""

    def __init__(self, network: TSPSettings, sites: Tensor) -> None:
        super().__init__()
        self.encoder, self.decoder = Encoder(network), Transformer(network, network.decoder_layers)
        self.describer = Describer(sites) if network.tokenizer == "descriptors" else None
        self.reconstruction = Linear(network.width, WIDTH if self.describer else TARGET_WIDTH)
        self.future = Linear(network.width, WIDTH if self.describer else FRAMES * TARGET_WIDTH, bias=False)
        self.target = None if self.describer else Linear(BINS, TARGET_WIDTH).requires_grad_(False)

    def forward(self, batch: Window, order: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The spatial and the temporal loss. `order`, (batch, channels), puts visible channels first, bad ones last."""
        good, positions, slots = (batch.scales > 0).all(1), batch.positions[0], int(batch.slots[0])
        if order is None:
            order = (torch.rand_like(good, dtype=torch.float32) + ~good).argsort(1)
        rows, places = (torch.arange(size, device=good.device) for size in good.shape)
        count, total, is_clean = good.sum(1, keepdim=True), good.shape[1], bool(good.all())
        visible = places < torch.minimum(((slots * count + total // 2) // total).clamp(min=1), count - 1)
        present, shown, first_masked = places < count, visible[:, :slots], slots if is_clean else 0
        seen, past = None if is_clean else shown, batch.signal[rows[:, None], 0, order]

        if self.describer:
            shares, scales = self.describer.shares(positions), batch.scales[:, 0].gather(1, order)
            known = (*self.describer.transformed(past), scales)
            described = self.describer(*(own[:, :slots] for own in known), shown, shares[order[:, :slots]])
            target = self.describer(*known, present, shares[order])[:, first_masked:]
        else:
            spectra = spectrogram(past)
            described, target = spectra[:, :slots], weighted_sum(self.target(spectra[:, first_masked:]), 2)
            target = F.layer_norm(target.float(), [TARGET_WIDTH], eps=1e-6)

        codes = self.encoder.code(positions)[order]
        class_token, embedded = self.encoder(self.encoder.tokenizer(described) + codes[:, :slots], seen)
        tokens = torch.where(visible[..., None], F.pad(embedded, (0, 0, 0, total - slots)), class_token) + codes
        predicted = self.reconstruction(self.decoder(tokens, None if is_clean else present)[:, first_masked:])
        masked = (present & ~visible)[:, first_masked:]
        spatial = (((predicted - target).square().mean(-1) * masked).sum(1) / masked.sum(1)).mean()

        if self.describer:
            future = site_weights(shares, good).mT @ self.describer(
                *self.describer.transformed(batch.signal[:, 1]), batch.scales[:, 1], good, shares
            )
            expected = site_weights(shares[order[:, :slots]], shown).mT @ self.future(embedded) / WIDTH
            logits = expected.flatten(1) @ future.flatten(1).T
        else:
            future = weighted_sum(self.target(spectrogram(batch.signal[rows[:, None], 1, order[:, :slots]])), 1, seen)
            logits = (self.future(weighted_sum(embedded, 1, seen)) / 64).view_as(future) @ future.mT
        return spatial, -logits.float().log_softmax(-1).diagonal(dim1=-2, dim2=-1).mean()


def spectrogram(signal: Tensor) -> Tensor:
    """(..., SAMPLES) -> (..., FRAMES, BINS)."""
    parts = torch.view_as_real(torch.fft.rfft(signal.unfold(-1, FRAME, HOP))).square()
    return (parts[..., 0] + parts[..., 1]).sqrt()  # faster than `abs`


def weighted_sum(values: Tensor, axis: int, where: Tensor | None = None) -> Tensor:
    """`where` covers the first two axes."""
    if where is not None:
        scores = values.masked_fill(~where.reshape(*where.shape, *[1] * (values.ndim - 2)), -math.inf)
    return ((values if where is None else scores).softmax(axis) * values).sum(axis)


class Windows(torch.utils.data.Dataset):
    """Scaled windows out of a jaxeeg store, whose filtering and scales the peer thus gets for nothing."""

    def __init__(self, sfreq: int) -> None:
        self.sfreq = sfreq

    def __getitem__(self, key: tuple[Record, int, int]) -> Window:
        record, second, slots = key
        stored, start, grid = record.stored(), second * self.sfreq, record.place.n_samples + second
        halves = torch.tensor(stored[start : start + 2 * SAMPLES]).float().view(2, SAMPLES, -1)
        scales = torch.tensor(stored[[grid, grid + SAMPLES // self.sfreq]]).float()
        signal = (halves / scales[:, None]).nan_to_num_(0, 0, 0).clamp_(-50, 50).mT
        positions = torch.tensor(record.montage.positions, dtype=torch.float32)
        return Window(signal, scales, positions, torch.tensor(slots), torch.tensor(record.place.gain))
