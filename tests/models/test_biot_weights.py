import numpy as np
import pytest
import safetensors.numpy
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.models.contract import Mode
from jaxeeg.models.pretrained.biot import TOKEN_CHANNELS, biot_projection, load_biot
from tests.models.checkpoint_files import biot_tensors, save, state_dict
from tests.models.support import arrays, assert_close, build, quick_jit, windows

CHANNELS = ["C4-A1", "Fp1-F7", "T3-T5", "O2-P4", "Cz"]
TENSORS = biot_tensors(18)


@pytest.fixture(scope="module")
def fresh():
    return build("biot", {}, channels=len(CHANNELS))


@pytest.fixture
def network(fresh):
    return nnx.clone(fresh)


def checkpoint(folder, tensors):
    return save(state_dict(tensors), folder / "biot.ckpt")


def test_every_weight_but_the_head_is_filled(network, fresh, tmp_path):
    assert len(TENSORS) == 57
    load_biot(network, checkpoint(tmp_path, TENSORS), CHANNELS)
    unchanged = {name for name, value in arrays(network).items() if np.array_equal(value, arrays(fresh)[name])}
    assert unchanged == {"head.kernel", "head.bias"}
    keys = network.blocks[3].qkv.kernel[:, 256:512]
    np.testing.assert_array_equal(keys, TENSORS["transformer.layers.layers.3.0.fn.to_k.weight"].T)


def test_tokens_are_matched_by_name(network, fresh, tmp_path):
    (warning,) = load_biot(network, checkpoint(tmp_path, TENSORS), CHANNELS)
    np.testing.assert_array_equal(network.channel_tokens[:4], TENSORS["channel_tokens.weight"][[17, 0, 2, 15]])
    np.testing.assert_array_equal(network.channel_tokens[4], fresh.channel_tokens[4])
    assert "1 of 5 channels" in warning
    assert "them: Cz." in warning


def test_a_file_of_sixteen_tokens_lacks_the_sleep_channels(network, tmp_path):
    (warning,) = load_biot(network, checkpoint(tmp_path, biot_tensors(16)), CHANNELS)
    assert "them: C4-A1, Cz." in warning


def test_the_projection_is_found_under_a_prefix(tmp_path):
    safetensors.numpy.save_file({f"encoder.{name}": value for name, value in TENSORS.items()}, tmp_path / "weights")
    kernel, bias = biot_projection(tmp_path / "weights")
    np.testing.assert_array_equal(kernel, TENSORS["patch_embedding.projection.weight"].T)
    np.testing.assert_array_equal(bias, TENSORS["patch_embedding.projection.bias"])


@pytest.mark.parametrize(
    ("tokens", "reason"),
    [
        (None, "has no tensor"),
        (np.zeros((5, 256), np.float32), r"\(5, 256\)"),
        (np.full((18, 256), np.nan, np.float32), "not finite"),
    ],
)
def test_a_wrong_file_is_refused_and_changes_nothing(network, fresh, tmp_path, tokens, reason):
    tensors = {
        name: value for name, value in (TENSORS | {"channel_tokens.weight": tokens}).items() if value is not None
    }
    with pytest.raises(InputError, match=rf"biot\.ckpt.*{reason}"):
        load_biot(network, checkpoint(tmp_path, tensors), CHANNELS)
    assert_close(arrays(network), arrays(fresh), tolerance=0)


def test_a_network_that_does_not_fit_is_refused(network, tmp_path):
    path = checkpoint(tmp_path, TENSORS)
    with pytest.raises(InputError, match="width = 256, not 8"):
        load_biot(build("biot"), path, CHANNELS[:3])
    with pytest.raises(InputError, match="only the model 'biot'"):
        load_biot(build("eegnet"), path, CHANNELS[:3])
    with pytest.raises(InputError, match="5 channels, but 3"):
        load_biot(network, path, CHANNELS[:3])


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.filterwarnings("ignore")
def test_the_forward_pass_agrees_with_braindecode(tmp_path):
    peers = pytest.importorskip("braindecode.models", reason="braindecode is not installed")
    import torch

    torch.manual_seed(0)
    peer = peers.BIOT(n_chans=18, n_outputs=3, n_times=1000, sfreq=200).eval()
    for parameter in peer.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    torch.save(peer.state_dict(), tmp_path / "biot.ckpt")
    network, inputs = build("biot", {}, channels=18, samples=1000), windows(1000, channels=18)
    assert load_biot(network, tmp_path / "biot.ckpt", TOKEN_CHANNELS) == []
    weight, bias = (parameter.detach().numpy() for parameter in peer.final_layer.parameters())
    network.head.kernel[...], network.head.bias[...] = weight.T, bias

    features, logits = quick_jit(lambda net: (net.features(inputs, Mode()), net(inputs, Mode())))(network)
    with torch.no_grad():
        signal = torch.from_numpy(inputs.signal)
        assert_close(features, peer.encoder(signal).numpy(), tolerance=1e-5)
        assert_close(logits, peer(signal).numpy(), tolerance=1e-5)
