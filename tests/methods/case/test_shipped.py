import mne
import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.methods.case import encoding
from jaxeeg.methods.case.describe import describe
from jaxeeg.methods.case.descriptions import SHIPPED, read_descriptions
from jaxeeg.methods.case.settings import DEFAULT_ENCODER, CaseSettings
from jaxeeg.methods.case.vectors import electrode_vectors

needs_encoder = pytest.mark.skipif(not encoding.can_encode(), reason="sentence-transformers (extra `text`) is missing")


def similarities(channels, **settings):
    vectors = electrode_vectors(CaseSettings(**settings), channels, seed=0)
    return vectors @ vectors.T / vectors.shape[1]


@pytest.mark.parametrize("montage", ["colin27_1020", "spherical_1010", "fsaverage_1010", "biosemi64", "easycap-M1"])
def test_standard_montages_work_on_the_base_install(montage, base_install):
    channels = [*mne.channels.make_standard_montage(montage).ch_names, "CB1", "CB2", "I1", "I2", "Nz"]
    assert similarities(channels).shape == (len(channels), len(channels))


def test_every_text_names_the_side_that_its_label_implies():
    shipped = read_descriptions(SHIPPED)
    assert shipped.source.startswith("model-written")
    for item in shipped.electrodes:
        side = "midline" if item.electrode.endswith("z") else ("right", "left")[int(item.electrode[-1]) % 2]
        assert item.hemisphere == side
        assert side == "midline" or side in item.embedding_text.lower()


def test_all_electrodes_can_be_told_apart():
    names = [item.electrode for item in read_descriptions(SHIPPED).electrodes]
    between = similarities(names)[~np.eye(len(names), dtype=bool)]
    assert between.max() < 0.85
    assert abs(between.mean()) < 0.05


def test_sites_with_a_like_role_stay_alike():
    _, hand, *others = similarities(["C3", "CP3", "O1", "Fp1", "T7"])[0]
    assert hand > max(others) + 0.2


@pytest.mark.slow
@pytest.mark.torch
@needs_encoder
def test_the_shipped_vectors_are_the_real_encoders_for_the_shipped_text():
    shipped, stored = read_descriptions(SHIPPED), encoding.read_vectors(encoding.vectors_beside(SHIPPED))
    assert stored.encoder == shipped.encoder == DEFAULT_ENCODER
    assert all(map(stored.has, shipped.texts))  # or the next line would encode them afresh
    vectors = encoding.sentence_vectors(shipped, SHIPPED, None)
    np.testing.assert_allclose(vectors, encoding.encode(shipped.texts, stored.encoder), atol=5e-4)


@pytest.mark.slow
@pytest.mark.torch
@needs_encoder
def test_an_edit_moves_the_real_vector_toward_its_new_meaning(config):
    file = describe(config.replace(descriptions="motor-imagery", encoder=DEFAULT_ENCODER)) / SHIPPED.name
    old = next(item.embedding_text for item in read_descriptions(file).electrodes if item.electrode == "C3")
    visual = "Early visual cortex at the occipital pole, with alpha when the eyes close."
    file.write_text(file.read_text("utf-8").replace(old, visual), encoding="utf-8")
    _, like_c4, like_oz = similarities(["C3", "C4", "Oz"], descriptions=str(file))[0]
    assert like_oz > like_c4 + 0.2


@pytest.mark.slow
@pytest.mark.torch
@needs_encoder
def test_a_folder_without_a_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot load the encoder"):
        encoding.encode(["text"], str(tmp_path))
