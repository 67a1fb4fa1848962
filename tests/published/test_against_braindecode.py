"""Weights that braindecode saved give its features and its gradients here."""

import json
import os
from unittest import mock

import jax
import mne
import numpy as np
import pytest

from jaxeeg.inference.loading import load_models
from jaxeeg.io.channels.electrodes import positions_of
from jaxeeg.models.contract import Inputs, Mode
from jaxeeg.models.foundation.labram import TOKEN_CHANNELS
from jaxeeg.models.pretrained.foundation import converted
from jaxeeg.runs.card import model_def_of
from tests.models.support import quick_jit

pytestmark = [pytest.mark.slow, pytest.mark.torch, pytest.mark.filterwarnings("ignore")]

CLINICAL = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz".split()  # noqa: SIM905
# Each montage as a file has it, and in the order in which CBraMod must take it.
MONTAGES = {
    "clinical": (CLINICAL[::-1], CLINICAL),
    "sparse": (["PO3", "Cz", "AF4", "C3", "TP8"], ["C3", "Cz", "AF4", "PO3", "TP8"]),
}
PEERS = {"cbramod": ("CBraMod", "n_layer"), "labram": ("Labram", "num_layers"), "reve": ("REVE", "depth")}
# JAXEEG_WHOLE_MODELS=1 compares the published depths, on both lengths of both montages. That takes some minutes.
IS_WHOLE = bool(os.environ.get("JAXEEG_WHOLE_MODELS"))
CASES = [("clinical", 800), ("sparse", 1400), *[("clinical", 1400), ("sparse", 800)] * IS_WHOLE]


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    bank = tmp_path_factory.mktemp("bank")  # without one, building REVE would download it
    (bank / "reve_positions.json").write_text(json.dumps({"Cz": [0, 0, 0.1]}))
    with mock.patch.dict(os.environ, REVE_POSITIONS_PATH=str(bank)):
        yield pytest.importorskip("braindecode.models", reason="braindecode is not installed")


def perturbed_peer(peers, model, channels, samples):
    import torch

    torch.manual_seed(0)
    name, depth = PEERS[model]
    sizes = {"n_outputs": 2, "n_chans": channels, "n_times": samples, "sfreq": 200}
    peer = getattr(peers, name)(**sizes, **({} if IS_WHOLE else {depth: 2})).eval()
    for parameter in peer.parameters():  # initial ones and zeros would hide swapped tensors
        parameter.data += (0.1 if parameter.ndim == 1 else 0.01) * torch.randn_like(parameter)
    return peer


def peer_features(peer, model, signal, channels):
    import torch

    options = {"ch_names": channels} if model == "labram" else {}
    if model == "reve":
        bank = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
        options["pos"] = torch.tensor(np.array([[bank[name] for name in channels]] * len(signal), np.float32))
    features = peer(torch.from_numpy(signal), return_features=True, **options)["features"]
    return features.reshape(*signal.shape[:2], -1, features.shape[-1])


@pytest.mark.parametrize(("montage", "samples"), CASES)
@pytest.mark.parametrize("model", PEERS)
def test_features_and_gradients_agree(peers, tmp_path, record_property, model, montage, samples):
    import torch

    (channels, ordered), rng = MONTAGES[montage], np.random.default_rng(0)
    peer = perturbed_peer(peers, model, len(channels), samples)
    peer.save_pretrained(tmp_path)
    signal, rows = (
        0.5 * rng.standard_normal((2, len(channels), samples), np.float32),
        list(map(channels.index, ordered)),
    )
    expected = peer_features(peer, model, np.ascontiguousarray(signal[:, rows]), ordered)
    probe = rng.standard_normal(expected.shape, np.float32)
    (expected * torch.from_numpy(probe)).sum().backward()
    theirs = {name: own.grad.numpy() for name, own in peer.named_parameters() if own.grad is not None}
    theirs = converted(theirs, {}, "the gradients").weights

    (ours,) = load_models(tmp_path, whole=True)
    model_def = model_def_of(ours.card)
    inputs = Inputs(signal, np.ones(signal.shape[:2], bool), positions_of(channels).astype(np.float32))

    def loss(weights):
        tokens = model_def.module({**model_def.shapes, **weights}).tokens(inputs, Mode())[:, rows]
        if model == "cbramod":  # braindecode's features include the layer that reconstructs
            tokens = tokens @ weights["pretext/kernel"] + weights["pretext/bias"]
        return (tokens * probe).sum(), tokens

    gradients, tokens = quick_jit(jax.grad(loss, has_aux=True))(dict(ours.weights))
    record_property("features", error := float(np.abs(tokens - expected.detach().numpy()).max()))
    assert ours.card.model == model and error < 1e-4
    # A key's bias has no true gradient, so rounding is held against the whole.
    floor = 1e-3 * max(np.abs(own).max() for own in theirs.values())
    errors = {name: np.abs(gradients[name] - own).max() / max(np.abs(own).max(), floor) for name, own in theirs.items()}
    record_property("gradients", float(max(errors.values())))
    assert gradients.keys() == theirs.keys()
    assert {name: error for name, error in errors.items() if not error < 1e-3} == {}


def test_the_table_of_channels_is_braindecodes(peers):
    assert [name.upper() for name in TOKEN_CHANNELS] == [name.upper() for name in peers.labram.LABRAM_CHANNEL_ORDER]


def test_a_checkpoint_of_a_whole_training_is_read(peers, tmp_path):
    """As LaBraM's authors save one: with the optimiser, whose rates are NumPy's numbers, and the command line."""
    import argparse

    import torch

    peer = perturbed_peer(peers, "labram", 3, 400)
    optimizer = torch.optim.AdamW(peer.parameters(), lr=np.float64(1e-3))
    peer(torch.ones(1, 3, 400), ch_names=["C3", "Cz", "C4"]).sum().backward()
    optimizer.step()
    state = {f"student.{name}": value for name, value in peer.state_dict().items()}
    content = {"model": state, "optimizer": optimizer.state_dict(), "args": argparse.Namespace(lr=0.1, betas=[0.9])}
    torch.save(content, tmp_path / "labram-base.pth")
    np.testing.assert_array_equal(load_models(tmp_path)[0].weights["class_token"], peer.cls_token.detach().ravel())
