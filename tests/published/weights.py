"""Small random weights with the tensor names and shapes of the published files."""

import json

import numpy as np
import safetensors.numpy


def _layer(name, *shape, bias=True):
    return {f"{name}weight": shape, **({f"{name}bias": shape[:1]} if bias else {})}


def _cbramod(depth, width=40, filters=5):
    shapes = {"patch_embedding.mask_encoding": (200,), **_layer("proj_out.0.", 200, width)}
    shapes |= _layer("patch_embedding.positional_encoding.0.", width, 1, 19, 7)
    shapes |= _layer("patch_embedding.spectral_proj.0.", width, 101)
    for i, kernel in ((0, (1, 1, 49)), (3, (filters, 1, 3)), (6, (filters, 1, 3))):
        shapes |= _layer(f"patch_embedding.proj_in.{i}.", filters, *kernel)
        shapes |= _layer(f"patch_embedding.proj_in.{i + 1}.", filters)
    for block in (f"encoder.layers.{i}." for i in range(depth)):
        for attention in (f"{block}self_attn_s.", f"{block}self_attn_t."):
            shapes |= _layer(f"{attention}in_proj_", 3 * width // 2, width // 2)
            shapes |= _layer(f"{attention}out_proj.", width // 2, width // 2)
        shapes |= _layer(f"{block}linear1.", 8, width) | _layer(f"{block}linear2.", width, 8)
        shapes |= _layer(f"{block}norm1.", width) | _layer(f"{block}norm2.", width)
    return shapes


def _labram(depth, width=100, filters=4):
    """In the authors' layout."""
    shapes = {"cls_token": (1, 1, width), "mask_token": (1, 1, width), **_layer("norm.", width)}
    shapes |= {"pos_embed": (1, 129, width), "time_embed": (1, 16, width), **_layer("lm_head.", 32, width)}
    for i, kernel in ((1, (1, 1, 15)), (2, (filters, 1, 3)), (3, (filters, 1, 3))):
        shapes |= _layer(f"patch_embed.conv{i}.", filters, *kernel) | _layer(f"patch_embed.norm{i}.", filters)
    for block in (f"blocks.{i}." for i in range(depth)):
        shapes |= {f"{block}gamma_1": (width,), f"{block}gamma_2": (width,)}
        shapes |= _layer(f"{block}norm1.", width) | _layer(f"{block}norm2.", width)
        shapes |= _layer(f"{block}attn.qkv.", 3 * width, width, bias=False) | _layer(f"{block}attn.proj.", width, width)
        shapes |= _layer(f"{block}attn.q_norm.", width // 2) | _layer(f"{block}attn.k_norm.", width // 2)
        shapes |= _layer(f"{block}mlp.fc1.", 8, width) | _layer(f"{block}mlp.fc2.", width, 8)
    outer = _layer("lm_head.", 32, width) | _layer("projection_head.0.", width, width)
    return {f"student.{name}": shape for name, shape in shapes.items()} | outer


def _reve(depth, width=32):
    shapes = {"cls_query_token": (1, 1, width), **_layer("to_patch_embedding.0.", width, 200)}
    shapes |= {"mlp4d.0.weight": (width, 4), **_layer("mlp4d.2.", width), **_layer("ln.", width)}
    block = {"0.norm": (width,), "0.to_qkv": (192, width), "0.to_out": (width, 64)}
    block |= {"1.net.0": (width,), "1.net.1": (12, width), "1.net.3": (width, 6)}
    return shapes | {f"transformer.layers.{i}.{name}.weight": own for i in range(depth) for name, own in block.items()}


def tensors_of(model, depth=1, seed=0):
    rng, shapes = np.random.default_rng(seed), {"cbramod": _cbramod, "labram": _labram, "reve": _reve}[model](depth)
    is_gain = {name: len(shape) == 1 and name.endswith("weight") for name, shape in shapes.items()}
    return {name: is_gain[name] + 0.1 * rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}


def write_folder(folder, tensors, **config):
    folder.mkdir(parents=True, exist_ok=True)
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    return folder
