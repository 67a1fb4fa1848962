"""How CBraMod, LaBraM and REVE are laid out in braindecode's files and in their authors', and whence they come."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

ShapeOf = Callable[[str], tuple[int, ...]]  # one of our weights -> its shape in the file
_GELU, _LAYER_NORM = "torch.nn.modules.activation.GELU", "torch.nn.modules.normalization.LayerNorm"


@dataclass(frozen=True, kw_only=True)
class Layout:
    title: str
    # Our layers and lone weights, each with its name there. `{}` is a block's number, and `|` parts alternatives.
    # A layer's ends in what comes before `weight` and `bias`.
    names: Mapping[str, str]
    wrapper: str = ""  # what the authors' training puts before every name
    unused: tuple[str, ...]  # how the names of tensors begin that belong to another job than encoding
    sizes: Callable[[ShapeOf, Mapping[str, Any]], dict[str, Any]]  # from those and config.json, the network's settings
    depth_key: str  # in config.json
    fixed: Mapping[str, Any] = field(default_factory=dict)  # what config.json must say, since no tensor shows it
    licence: str
    pretraining: str
    corpora: tuple[str, ...]  # those of them that jaxeeg recognises


def _cbramod_sizes(shape: ShapeOf, config: Mapping[str, Any]) -> dict[str, Any]:
    width, hidden = shape("spectrum/kernel")[0], shape("blocks/0/feed_forward/expand/kernel")[0]
    return {"width": width, "feed_forward": hidden, "heads": config.get("nhead", 8)}


def _labram_sizes(shape: ShapeOf, config: Mapping[str, Any]) -> dict[str, Any]:
    width, hidden = math.prod(shape("class_token")), shape("blocks/0/feed_forward/expand/kernel")[0]
    heads = width // math.prod(shape("blocks/0/query_norm/scale"))
    return {"width": width, "feed_forward": hidden, "heads": heads, "patches": shape("time_tokens")[-2]}


def _reve_sizes(shape: ShapeOf, config: Mapping[str, Any]) -> dict[str, Any]:
    width, size = shape("projection/kernel")[0], config.get("head_dim", 64)
    return {
        "width": width,
        "heads": config.get("heads", shape("blocks/0/output/kernel")[-1] // size),
        "head_size": size,
        "feed_forward": shape("blocks/0/contract/kernel")[-1],
        "frequencies": config.get("freqs", math.ceil((width / 2) ** 0.25)),
    }


LAYOUTS = {
    "cbramod": Layout(
        title="CBraMod",
        names={
            **{f"stem/convs/{i}": f"patch_embedding.proj_in.{3 * i}." for i in range(3)},
            **{f"stem/norms/{i}": f"patch_embedding.proj_in.{3 * i + 1}." for i in range(3)},
            "spectrum": "patch_embedding.spectral_proj.0.",
            "position_code": "patch_embedding.positional_encoding.0.",
            "blocks/{}/attention_norm": "encoder.layers.{}.norm1.",
            "blocks/{}/across_channels/qkv": "encoder.layers.{}.self_attn_s.in_proj_",
            "blocks/{}/across_channels/output": "encoder.layers.{}.self_attn_s.out_proj.",
            "blocks/{}/across_time/qkv": "encoder.layers.{}.self_attn_t.in_proj_",
            "blocks/{}/across_time/output": "encoder.layers.{}.self_attn_t.out_proj.",
            "blocks/{}/feed_forward_norm": "encoder.layers.{}.norm2.",
            "blocks/{}/feed_forward/expand": "encoder.layers.{}.linear1.",
            "blocks/{}/feed_forward/contract": "encoder.layers.{}.linear2.",
            "pretext": "proj_out.0.",
        },
        wrapper="backbone.",
        unused=("patch_embedding.mask_encoding",),
        sizes=_cbramod_sizes,
        depth_key="n_layer",
        fixed={
            "activation": _GELU,
            "channels_kernel_stride_padding_norm": [[25, 49, 25, 24, [5, 25]], *[[25, 3, 1, 1, [5, 25]]] * 2],
        },
        licence="Apache-2.0 from the authors, BSD-3-Clause from braindecode",
        pretraining="the Temple University Hospital EEG corpus, of which TUAB and TUEV are parts",
        corpora=("tuab", "tuev"),
    ),
    "labram": Layout(
        title="LaBraM",
        names={
            **{
                f"stem/{kind}s/{i}": f"patch_embed.temporal_conv.{kind}{i + 1}.|patch_embed.{kind}{i + 1}."
                for kind in ("conv", "norm")
                for i in range(3)
            },
            "class_token": "cls_token",
            "channel_tokens": "position_embedding|pos_embed",
            "time_tokens": "temporal_embedding|time_embed",
            "blocks/{}/attention_norm": "blocks.{}.norm1.",
            "blocks/{}/qkv": "blocks.{}.attn.qkv.",
            "blocks/{}/query_norm": "blocks.{}.attn.q_norm.",
            "blocks/{}/key_norm": "blocks.{}.attn.k_norm.",
            "blocks/{}/output": "blocks.{}.attn.proj.",
            "blocks/{}/attention_gain": "blocks.{}.gamma_1",
            "blocks/{}/feed_forward_norm": "blocks.{}.norm2.",
            "blocks/{}/feed_forward/expand": "blocks.{}.mlp.0.|blocks.{}.mlp.fc1.",
            "blocks/{}/feed_forward/contract": "blocks.{}.mlp.2.|blocks.{}.mlp.fc2.",
            "blocks/{}/feed_forward_gain": "blocks.{}.gamma_2",
            "norm": "norm.",
        },
        wrapper="student.",
        unused=("mask_token", "lm_head.", "projection_head.", "logit_scale"),
        sizes=_labram_sizes,
        depth_key="num_layers",
        fixed={"activation": _GELU, "norm_layer": _LAYER_NORM, "qk_norm": _LAYER_NORM, "qk_scale": None},
        licence="MIT from the authors, BSD-3-Clause from braindecode",
        pretraining="about 2,500 hours from some twenty corpora, among them PhysioNet's motor imagery, four of the "
        "SEED series, and Temple University Hospital's artefact, epilepsy, seizure and slowing sets",
        corpora=("eegmmidb", "seed", "seed-iv", "seed-ger", "seed-fra"),
    ),
    "reve": Layout(
        title="REVE",
        names={
            "projection": "to_patch_embedding.0.",
            "place_code/dense": "mlp4d.0.",
            "place_code/dense_norm": "mlp4d.2.",
            "place_code/norm": "ln.",
            "blocks/{}/attention_norm": "transformer.layers.{}.0.norm.",
            "blocks/{}/qkv": "transformer.layers.{}.0.to_qkv.",
            "blocks/{}/output": "transformer.layers.{}.0.to_out.",
            "blocks/{}/feed_forward_norm": "transformer.layers.{}.1.net.0.",
            "blocks/{}/expand": "transformer.layers.{}.1.net.1.",
            "blocks/{}/contract": "transformer.layers.{}.1.net.3.",
        },
        unused=("cls_query_token",),
        sizes=_reve_sizes,
        depth_key="depth",
        fixed={"patch_overlap": 20, "use_geglu": True},
        licence="its authors' own, which limits use and sharing; read it at brain-bzh/reve-base on the Hub",
        pretraining="about 60,000 hours from 92 corpora, among them Temple University Hospital's, HBN, TDBRAIN, the "
        "SSVEP exoskeleton recordings and, by one account, PhysioNet's motor imagery",
        corpora=("tuab", "tuev", "hbn", "tdbrain", "ssvep_exoskeleton", "eegmmidb"),
    ),
}
