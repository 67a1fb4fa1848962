"""From files of published weights to a model with its card."""

import argparse

import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.inference.loading import export, load_models
from jaxeeg.inference.published import biot_file
from jaxeeg.io.corpora import corpus_names
from jaxeeg.models.pretrained.layouts import LAYOUTS
from jaxeeg.models.registry import FOUNDATIONS
from jaxeeg.progress import collected_warnings
from jaxeeg.runs.card import model_def_of
from jaxeeg.runs.readme import readme_for
from tests.models.checkpoint_files import biot_tensors, save, state_dict
from tests.published.weights import tensors_of, write_folder

every_model = pytest.mark.parametrize("model", FOUNDATIONS)
SOME_TENSOR = {
    "cbramod": "encoder.layers.1.self_attn_t.out_proj.weight",
    "labram": "blocks.1.attn.proj.weight",
    "reve": "transformer.layers.1.0.to_qkv.weight",
}


def assert_same(one, other):
    assert one.card == other.card and one.weights.keys() == other.weights.keys()
    assert all(np.array_equal(one.weights[name], other.weights[name]) for name in one.weights)


@pytest.mark.parametrize(
    ("model", "sizes", "steps"),
    [
        ("cbramod", {"width": 40, "feed_forward": 8, "heads": 8}, (0.3, 75, 60, False)),
        ("labram", {"width": 100, "heads": 2, "patches": 16}, (0.1, 75, 50, False)),
        ("reve", {"width": 32, "heads": 1, "feed_forward": 6, "frequencies": 2}, (0.5, 99.5, None, True)),
    ],
)
def test_the_tensors_tell_the_model_and_it_brings_its_preprocessing(tmp_path, model, sizes, steps):
    save(state_dict(tensors_of(model, depth=2)), tmp_path / "any name.pth")
    (loaded,) = load_models(tmp_path)
    card, own = loaded.card, loaded.card.preprocessing
    assert card.model == model and card.network.items() >= {"depth": 2, **sizes}.items()
    assert (own.sfreq, own.highpass, own.lowpass, own.notch, own.zscore) == (200, *steps)
    shapes = {name: own.shape for name, own in model_def_of(card).shapes.items() if not name.startswith("head/")}
    assert {name: value.shape for name, value in loaded.weights.items()} == shapes
    assert set(card.published.corpora) <= set(corpus_names()) and card.published.licence == LAYOUTS[model].licence


@pytest.mark.parametrize("protocol", [2, 4])
def test_the_authors_checkpoint_of_labram_equals_braindecodes_layout(tmp_path, protocol):
    tensors = tensors_of("labram")
    moments = {"state": {0: state_dict({"exp_avg": np.ones(3, np.float32)})}, "param_groups": [{"lr": np.float64(0.1)}]}
    content = {"model": state_dict(tensors), "optimizer": moments, "epoch": 49, "args": argparse.Namespace(lr=0.1)}
    save(content, tmp_path / "labram-base.pth", protocol=protocol)
    (tmp_path / "vqnsp.pth").write_bytes(b"the tokeniser")
    renamed = {name.removeprefix("student."): own for name, own in tensors.items() if name.startswith("student.")}
    changes = {"pos_embed": "position_embedding", "time_embed": "temporal_embedding", "fc1": "0", "fc2": "2"}
    for old, new in (changes | {"patch_embed": "patch_embed.temporal_conv", "lm_head": "final_layer"}).items():
        renamed = {name.replace(old, new): own for name, own in renamed.items()}
    assert_same(load_models(tmp_path)[0], load_models(write_folder(tmp_path / "braindecode", renamed))[0])


@every_model
@pytest.mark.parametrize("fault", ["missing", "surplus", "misshapen", "not finite", "quantised"])
def test_a_wrong_tensor_is_named(tmp_path, model, fault):
    tensors = tensors_of(model, depth=2)
    (name,) = (name for name in tensors if name.endswith(SOME_TENSOR[model]))
    value = tensors.pop(name)
    changed = {"surplus": {name: value, f"{name}_orig": value}, "misshapen": {name: value[1:]}}
    changed["quantised"] = {name: value.astype(np.int8)}
    write_folder(tmp_path, tensors | changed.get(fault, {} if fault == "missing" else {name: np.nan * value}))
    with pytest.raises(InputError, match=rf"model\.safetensors.*{SOME_TENSOR[model]}{'_orig' * (fault == 'surplus')}'"):
        load_models(tmp_path)


@every_model
def test_no_tensor_can_be_left_out_unless_it_is_not_needed(tmp_path, model):
    tensors, optional = tensors_of(model), set()
    for number, name in enumerate(tensors):
        try:
            load_models(write_folder(tmp_path / str(number), {key: own for key, own in tensors.items() if key != name}))
            optional.add(name.removeprefix("student.").removeprefix("patch_embedding.").partition(".")[0])
        except InputError as error:
            assert name.removeprefix("student.") in str(error)
    assert optional <= {"mask_encoding", "mask_token", "lm_head", "projection_head", "cls_query_token"}


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({"n_layer": 3}, r"without the tensor 'encoder\.layers\.2\."),
        ({"n_layer": 1}, r"tensors that CBraMod lacks: 'encoder\.layers\.1\."),
        ({"activation": "torch.nn.modules.activation.ReLU"}, "activation = 'torch.nn.modules.activation.ReLU'"),
        ({"nhead": 3}, "fit no CBraMod"),
    ],
)
def test_a_config_that_disagrees_is_refused(tmp_path, config, reason):
    with pytest.raises(InputError, match=reason):
        load_models(write_folder(tmp_path, tensors_of("cbramod", depth=2), **config))


def test_a_twin_under_another_prefix_is_surplus_and_an_unconfirmed_depth_gets_a_warning(tmp_path):
    tensors = tensors_of("labram")
    with pytest.raises(InputError, match=r"LaBraM lacks: '(student\.)?norm\.bias'"):
        load_models(write_folder(tmp_path / "twin", tensors | {"norm.bias": tensors["student.norm.bias"]}))
    with collected_warnings() as warnings:
        load_models(write_folder(tmp_path / "bare", tensors))
        load_models(write_folder(tmp_path / "confirmed", tensors, num_layers=1))
    assert len(warnings) == 1 and "has 1 block, where the published model has 12" in warnings[0]


def test_other_folders_are_named_for_what_they_are(tmp_path):
    with pytest.raises(InputError, match=r"none of CBraMod, LaBraM, REVE and BIOT; its tensors are norm\.weight"):
        load_models(write_folder(tmp_path / "other", {"norm.weight": np.ones(3)}))
    biot = write_folder(tmp_path / "biot", biot_tensors(16))
    assert biot_file(str(biot)) == biot / "model.safetensors"
    with pytest.raises(InputError, match=r"BIOT's weights.*finetune --from"):
        load_models(biot)
    (biot / "config.json").rename(tmp_path / "a.pth")
    (biot / "model.safetensors").rename(tmp_path / "b.ckpt")
    with pytest.raises(InputError, match=r"several files of weights: a\.pth, b\.ckpt"):
        load_models(tmp_path)


def test_an_export_keeps_the_card_and_never_replaces_published_weights(tmp_path):
    source = write_folder(tmp_path / "source", tensors_of("reve"))
    (source / "README.md").write_text("---\r\nlicense: other\r\nlicense_name: own-1.0\r\n---\r\nlicense: not this")
    out = export(source, tmp_path / "out")
    assert_same(load_models(out)[0], load_models(source)[0])
    readme = (out / "README.md").read_text()
    assert readme.startswith("---\nlibrary_name: jaxeeg") and "weights**: own-1.0\n" in readme and "TDBRAIN" in readme
    with pytest.raises(InputError, match="a folder of its own"):
        export(out, source)

    edited = readme.replace("tags:", "license: mit\ntags:").encode() + b"\nOur caf\xe9 study."
    (out / "README.md").write_bytes(edited)
    assert (export(source, out) / "README.md").read_bytes() == edited
    (out / "README.md").write_bytes(edited.replace(b"<!-- end", b"<!-- a broken mark"))
    assert all(b"caf\xe9 study" in (export(source, out) / "README.md").read_bytes() for _ in range(2))


def test_a_users_text_stays_text_in_the_readme(published):
    card = load_models(published["reve"])[0].card.replace(classes=("<b>[a](b)", "left_hand", "_x_\n# y"))
    assert "&#60;b&#62;&#91;a&#93;&#40;b&#41;, left_hand, &#95;x&#95;&#10;&#35; y\n" in readme_for([card], None)
