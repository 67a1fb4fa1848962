"""BIOT's released weights, for the `biot` network and for TSP's target projection."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.errors import InputError, listed
from jaxeeg.models.contract import Network
from jaxeeg.models.layers.basic import Dense, LayerNorm
from jaxeeg.models.networks.biot import BINS, BIOT, BIOTSettings
from jaxeeg.models.pretrained.torch_file import read_tensors

RELEASED = BIOTSettings()
# The rows of the table of channel tokens. A file of 16 channels lacks the last two.
TOKEN_CHANNELS = (
    *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP2-F8", "F8-T8", "T8-P8", "P8-O2"),
    *("FP1-F3", "F3-C3", "C3-P3", "P3-O1", "FP2-F4", "F4-C4", "C4-P4", "P4-O2"),
    *("C3-A2", "C4-A1"),
)
_SYNONYMS = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "M1": "A1", "M2": "A2"}
_PROJECTION = "patch_embedding.projection"
_TOKENS = "channel_tokens.weight"
_BLOCKS = "transformer.layers.layers"


class _Encoder:
    """The tensors of BIOT's encoder, under whatever prefix a classifier or a trainer gave them."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        tensors = read_tensors(path)
        landmark = f"{_PROJECTION}.weight"
        prefix = next((name.removesuffix(landmark) for name in tensors if name.endswith(landmark)), "")
        self.tensors = {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    def take(self, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
        """The tensor as float32, if it has one of `shapes`."""
        remedy = "Give one of BIOT's released checkpoints, such as EEG-PREST-16-channels.ckpt."
        if name not in self.tensors:
            raise InputError(f"{self.path} has no tensor {name!r}; it holds {listed(self.tensors, 3)}. {remedy}")
        tensor = self.tensors[name]
        if tensor.shape not in shapes:
            expected = " or ".join(map(str, shapes))
            raise InputError(f"In {self.path}, {name!r} has shape {tensor.shape} instead of {expected}. {remedy}")
        values = tensor.astype(np.float32)
        if not np.isfinite(values).all():
            raise InputError(f"In {self.path}, {name!r} has values that are not finite. {remedy}")
        return values

    def layer(self, name: str, layer: Dense | LayerNorm) -> list[tuple[nnx.Param, np.ndarray]]:
        """The layer's two parameters, each with its value. PyTorch stores kernels transposed."""
        weight = layer.kernel if isinstance(layer, Dense) else layer.scale
        assert layer.bias is not None
        return [
            (weight, self.take(f"{name}.weight", weight.shape[::-1]).T),
            (layer.bias, self.take(f"{name}.bias", layer.bias.shape)),
        ]


def is_biot(names: Iterable[str]) -> bool:
    return any(_PROJECTION in name or _BLOCKS in name for name in names)


def biot_projection(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, (101, 256), and the bias, (256,), that map a frame's spectrum to a token."""
    encoder = _Encoder(path)
    kernel = encoder.take(f"{_PROJECTION}.weight", (RELEASED.width, BINS)).T
    return np.ascontiguousarray(kernel), encoder.take(f"{_PROJECTION}.bias", (RELEASED.width,))


def load_biot(network: Network, path: str | Path, channels: Sequence[str]) -> list[str]:
    """Fills all but the head of a `biot` network in place, and returns warnings. A refused file changes nothing."""
    if not isinstance(network, BIOT):
        raise InputError(f"BIOT's weights in {path} fit only the model 'biot'. Choose that model.")
    for size in ("width", "depth", "heads"):
        ours, theirs = getattr(network.settings, size), getattr(RELEASED, size)
        if ours != theirs:
            raise InputError(f"BIOT's weights in {path} need {size} = {theirs}, not {ours}. Leave it at its default.")
    tokens = np.array(network.channel_tokens[...])
    if len(channels) != len(tokens):
        raise InputError(f"The network has {len(tokens)} channels, but {len(channels)} were named. Name each once.")

    encoder, width = _Encoder(path), RELEASED.width
    if any(name.startswith(f"{_BLOCKS}.{RELEASED.depth}.") for name in encoder.tensors):
        raise InputError(f"{path} has more than {RELEASED.depth} blocks. Give one of BIOT's released checkpoints.")
    values = encoder.layer(_PROJECTION, network.projection)
    for index, block in enumerate(network.blocks):
        attention, feed_forward = f"{_BLOCKS}.{index}.0", f"{_BLOCKS}.{index}.1"
        qkv = [encoder.take(f"{attention}.fn.to_{part}.weight", (width, width)) for part in "qkv"]
        values += [
            (block.qkv.kernel, np.concatenate(qkv).T),
            *encoder.layer(f"{attention}.norm", block.attention_norm),
            *encoder.layer(f"{attention}.fn.to_out", block.output),
            *encoder.layer(f"{feed_forward}.norm", block.feed_forward_norm),
            *encoder.layer(f"{feed_forward}.fn.fn.w1", block.feed_forward.expand),
            *encoder.layer(f"{feed_forward}.fn.fn.w2", block.feed_forward.contract),
        ]
    trained = dict(zip(TOKEN_CHANNELS, encoder.take(_TOKENS, (16, width), (18, width)), strict=False))
    fresh = []
    for row, channel in enumerate(channels):
        if (name := _token_name(channel)) in trained:
            tokens[row] = trained[name]
        else:
            fresh.append(channel)

    for parameter, value in [*values, (network.channel_tokens, tokens)]:
        parameter[...] = jnp.asarray(value)
    if not fresh:
        return []
    return [
        f"{len(fresh)} of {len(channels)} channels start with fresh tokens, because {Path(path).name} has none for "
        f"them: {listed(fresh)}. Its tokens are for the bipolar channels {listed(trained, limit=len(trained))}."
    ]


def _token_name(channel: str) -> str:
    """The first of the channel's two spellings that the table has: a magnitude spectrum is blind to polarity."""
    ends = [_SYNONYMS.get(end, end) for end in re.split(r"\s*-\s*", channel.strip().upper())]
    forward = "-".join(ends)
    return forward if forward in TOKEN_CHANNELS else "-".join(reversed(ends))
