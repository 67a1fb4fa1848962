import pickle
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

from jaxeeg.errors import InputError
from jaxeeg.models.pretrained.torch_file import read_tensors
from tests.models.checkpoint_files import View, save, state_dict

TENSORS = {
    "layer.weight": np.arange(6, dtype=np.float32).reshape(2, 3),
    "half": np.array([0.5, -2], np.float16),
    "brain": np.array([1.5, -3], jnp.bfloat16),
    "count": np.array(7),
    "mask": np.array([True, False]),
    "empty": np.zeros((0, 3), np.float32),
}
ELEMENTS = np.arange(12, dtype=np.float32)
both_formats = pytest.mark.parametrize("legacy", [False, True], ids=["zip", "legacy"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.ckpt"


def assert_same(actual, expected):
    assert actual.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(actual[name], array, strict=True)


@both_formats
@pytest.mark.parametrize("protocol", [2, 4])
def test_a_state_dict_is_read(path, legacy, protocol):
    assert_same(read_tensors(save(state_dict(TENSORS), path, legacy, protocol)), TENSORS)


def test_safetensors_are_read_whatever_their_suffix(path):
    safetensors.numpy.save_file(TENSORS, path)
    assert_same(read_tensors(path), TENSORS)


@both_formats
def test_views_of_one_storage_in_nested_dictionaries(path, legacy):
    content = {"epoch": 3, "rates": [0.1, None], "state": {"turned": View(ELEMENTS, 0, (4, 3), (1, 4))}}
    content |= {"odd": View(ELEMENTS, 1, (6,), (2,)), "itself": content}
    expected = {"state.turned": ELEMENTS.reshape(3, 4).T, "odd": ELEMENTS[1::2]}
    assert_same(read_tensors(save(content, path, legacy)), expected)


@both_formats
@pytest.mark.parametrize(
    ("offset", "shape", "strides"),
    [(1, (12,), (1,)), (0, (2,), (12,)), (-1, (2,), (1,)), (5, (2,), (-1,)), (0, (10**12,), (0,)), (0, (2, 2), (1,))],
)
def test_a_tensor_outside_its_storage_is_refused(path, legacy, offset, shape, strides):
    with pytest.raises(InputError, match=r"weights\.ckpt.*(reaches beyond|impossible)"):
        read_tensors(save({"weight": View(ELEMENTS, offset, shape, strides)}, path, legacy))


@both_formats
def test_pickled_code_is_refused_and_never_runs(path, legacy):
    marker = path.with_name("ran")

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    with pytest.raises(InputError, match="only tensors are read"):
        read_tensors(save({**state_dict(TENSORS), "hook": Touch()}, path, legacy))
    assert not marker.exists()


@both_formats
def test_damage_gives_a_message_or_tensors_but_no_traceback(path, legacy):
    content = save(state_dict(TENSORS), path, legacy).read_bytes()
    for end in range(0, len(content), 13):
        path.write_bytes(content[:end])
        with pytest.raises(InputError, match=r"weights\.ckpt"):
            read_tensors(path)
    for position in range(0, len(content), 3):
        path.write_bytes(content[:position] + bytes([content[position] ^ 0x5A]) + content[position + 1 :])
        try:
            assert sum(np.array(tensor).nbytes for tensor in read_tensors(path).values()) < len(content)
        except InputError as error:
            assert "weights.ckpt" in str(error)


@pytest.mark.parametrize(
    ("content", "reason"),
    [(b"<html>Not found</html>", "neither a PyTorch checkpoint"), (pickle.dumps([1]), "pickle but not a PyTorch")],
)
def test_other_files_are_named_for_what_they_are(path, content, reason):
    path.write_bytes(content)
    with pytest.raises(InputError, match=reason):
        read_tensors(path)


def test_a_missing_file_an_empty_checkpoint_and_a_compressed_archive(path):
    with pytest.raises(InputError, match="No such file"):
        read_tensors(path)
    with pytest.raises(InputError, match="no named tensors"):
        read_tensors(save({"epoch": 1}, path))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data.pkl", bytes(10**6))
    with pytest.raises(InputError, match="compressed"):
        read_tensors(path)


@pytest.mark.slow
@pytest.mark.torch
@both_formats
def test_files_that_pytorch_wrote(path, legacy):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    state = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4)).state_dict()
    state |= {"view": state["0.weight"].T[1:], "parameter": torch.nn.Parameter(torch.ones(2))}
    torch.save(state, path, _use_new_zipfile_serialization=not legacy)
    assert_same(read_tensors(path), {name: tensor.detach().numpy() for name, tensor in state.items()})
