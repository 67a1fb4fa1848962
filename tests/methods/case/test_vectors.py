import json
import shutil

import numpy as np
import pydantic
import pytest

from jaxeeg.errors import InputError
from jaxeeg.methods.case import encoding
from jaxeeg.methods.case.descriptions import SHIPPED
from jaxeeg.methods.case.settings import DEFAULT_ENCODER, CaseSettings
from jaxeeg.methods.case.vectors import electrode_vectors
from tests.methods.case.support import entry, write_entries

CHANNELS = ["Fz", "C3", "Cz", "C4", "Oz"]


def vectors(channels=CHANNELS, seed=0, **settings):
    return electrode_vectors(CaseSettings(mode="gate", **settings), channels, seed)


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(SHIPPED.parent, tmp_path / "copy") / SHIPPED.name


def edit_c3(file):
    content = json.loads(file.read_text("utf-8"))
    next(item for item in content["electrodes"] if item["electrode"] == "C3")["embedding_text"] = "Other words."
    file.write_text(json.dumps(content))


@pytest.mark.parametrize("control", [None, "shuffled", "random"])
def test_vectors_and_controls_share_a_shape_and_scale(control, base_install):
    result = vectors([*CHANNELS, "Fp1-F7"], control=control)
    assert (result.shape, result.dtype) == ((6, 384), np.float32)
    np.testing.assert_allclose(np.mean(result**2, axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("control", [None, "random"])
def test_a_vector_depends_on_neither_the_other_channels_nor_the_spelling(control):
    np.testing.assert_array_equal(vectors(["T7", "C3", "Oz"], control=control)[0], vectors(["t3"], control=control)[0])


def test_a_bipolar_channel_lies_between_its_ends():
    pair, first, second = vectors(["Fp1-F7", "Fp1", "F7"])
    np.testing.assert_allclose(pair, (first + second) / np.sqrt(np.mean((first + second) ** 2)), atol=1e-5)


def test_one_electrode_against_two_references_gives_two_vectors():
    assert not np.allclose(*vectors(["C3-A1", "C3-A2"]), atol=0.1)


def test_a_bipolar_channels_own_entry_wins(tmp_path, encoder_calls):
    file = write_entries(tmp_path / "mine.json", [entry("Fp1-F7"), entry("C3")], encoder="some/encoder")
    assert vectors(["Fp1-F7"], descriptions=str(file)).shape == (1, 16)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_shuffling_leaves_no_electrode_its_own_vector(count):
    true = vectors(CHANNELS[:count])
    for seed in range(8):
        same = (vectors(CHANNELS[:count], seed, control="shuffled")[:, None] == true).all(axis=2)
        assert (same.sum(axis=0) == 1).all()
        assert not same.diagonal().any()


@pytest.mark.parametrize("control", ["shuffled", "random"])
def test_controls_follow_the_seed(control):
    np.testing.assert_array_equal(vectors(seed=1, control=control), vectors(seed=1, control=control))
    assert not np.array_equal(vectors(seed=1, control=control), vectors(seed=2, control=control))


def test_random_vectors_carry_nothing_of_the_descriptions():
    random = vectors(control="random")
    assert np.abs(random @ vectors().T / 384).max() < 0.2
    assert np.abs(random @ random.T / 384 - np.eye(5)).max() < 0.2


def test_one_channel_cannot_be_shuffled():
    with pytest.raises(InputError, match="--case-control random"):
        vectors(["C3"], control="shuffled")


def test_a_control_needs_case():
    with pytest.raises(pydantic.ValidationError, match="--case gate"):
        CaseSettings(control="random")


def test_electrodes_without_a_description_are_listed_with_the_remedy():
    with pytest.raises(InputError, match=r"no description of E101, FCC3h\. Run `jaxeeg describe.*case\.descriptions"):
        vectors(["C3", "E101", "Cz-FCC3h"])


@pytest.mark.parametrize("names", [["C3"], ["C3", "C4"]])
def test_a_tiny_file_gives_usable_vectors(tmp_path, encoder_calls, names):
    file = write_entries(tmp_path / "mine.json", [entry(name) for name in names])
    result = vectors(names, descriptions=str(file), encoder="some/encoder")
    np.testing.assert_allclose(np.mean(result**2, axis=1), 1, rtol=1e-5)


def test_reordering_entries_needs_no_encoder(copy, base_install):
    write_entries(copy, json.loads(copy.read_text("utf-8"))["electrodes"][::-1])
    np.testing.assert_allclose(vectors(descriptions=str(copy)), vectors(), atol=1e-5)


def test_edited_text_never_gets_the_old_vector(copy, base_install):
    edit_c3(copy)
    with pytest.raises(InputError, match=r"text of C3 no longer matches.*`text` extra"):
        vectors(descriptions=str(copy))


def test_edited_text_is_encoded_once(copy, encoder_calls):
    edit_c3(copy)
    np.testing.assert_array_equal(vectors(descriptions=str(copy)), vectors(descriptions=str(copy)))
    assert encoder_calls == [DEFAULT_ENCODER]


def test_the_recipes_encoder_wins_over_stored_vectors(encoder_calls):
    assert vectors(encoder=DEFAULT_ENCODER).shape == (5, 384)
    assert vectors(encoder="some/encoder").shape == (5, 16)
    assert encoder_calls == ["some/encoder"]


def test_text_without_vectors_or_an_encoder_says_what_to_set(tmp_path):
    with pytest.raises(InputError, match=r"case\.encoder"):
        vectors(["C3"], descriptions=str(write_entries(tmp_path / "mine.json", [entry("C3")])))


def test_damaged_vectors_are_refused(copy):
    stored = encoding.vectors_beside(copy)
    stored.write_bytes(stored.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"descriptions\.safetensors is damaged"):
        vectors(descriptions=str(copy))


def test_vectors_of_a_later_format_are_refused(copy, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(encoding, "FORMAT_VERSION", 2)
        encoding.write_vectors(encoding.vectors_beside(copy), "some/encoder", ["text"], np.ones((1, 4)))
    with pytest.raises(InputError, match="format version 2"):
        vectors(descriptions=str(copy))
