from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import InputError
from jaxeeg.io.assemble import assemble
from jaxeeg.io.channels.units import microvolts_per
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import from_array
from tests.io.formats.writers import noise

SPELLINGS = {"nV": 1e-3, "nanovolt": 1e-3, "uV": 1, "µV": 1, "μV": 1, "microvolts": 1, "micro-volt": 1, "мкВ": 1}
SPELLINGS |= {"mV": 1e3, "milli Volts": 1e3, "V": 1e6, "volts": 1e6}


def assembled(signal, unit=None, gaps=(), **options):
    raw_file = from_array(Path("a.npy"), signal, sfreq=100, labels=["C3", "C4"], unit=unit, gaps=gaps)
    return assemble(raw_file, ReadOptions(**options))


@given(
    unit=st.sampled_from(sorted(SPELLINGS)),
    case=st.sampled_from([str, str.upper, str.lower]),
    frame=st.sampled_from(["{}", " {} ", "({})", "[{}]", "{}\0"]),
)
def test_every_spelling(unit, case, frame):
    assert microvolts_per(frame.format(case(unit))) == SPELLINGS[unit]


@pytest.mark.parametrize("unit", ["", "uS", "DegC", "kV", "uV^2", "uV/cm"])
def test_other_units_are_no_voltage(unit):
    assert microvolts_per(unit) is None


@pytest.mark.parametrize(("scale", "warned"), [(1e-6, True), (1e-3, True), (1, False), (1e3, True)])
def test_an_implausible_amplitude_is_reported_and_an_offset_is_not(scale, warned):
    assert any("implausible" in text for text in assembled((noise(2, 500) + 4200) * scale).warnings) == warned


def test_the_unit_option_fills_in_and_never_overrides():
    raw_file = from_array(Path("a"), noise(2, 500) / 1e6, sfreq=100, labels=["C3", "C4"], unit=None)
    np.testing.assert_allclose(assemble(raw_file, ReadOptions(unit="V")).data, noise(2, 500), atol=1e-4)
    stated = from_array(Path("a"), noise(2, 500), sfreq=100, labels=["C3", "C4"], unit="uV")
    assert assemble(stated, ReadOptions(unit="V")).warnings == ("--unit V was not used: the file gives uV.",)
    with pytest.raises(InputError, match="Unknown unit 'amps'"):
        assemble(raw_file, ReadOptions(unit="amps"))


def test_zero_padding_and_a_flat_channel_are_left_for_the_store_to_mark():
    signal = noise(2, 600) + 300
    signal[:, -200:], signal[1] = 0, 7
    recording = assembled(signal)
    assert (recording.channels, recording.warnings) == (("C3", "C4"), ())
    np.testing.assert_allclose(recording.data, signal, atol=1e-4)


def test_gaps_are_merged_and_blanked_without_touching_the_source():
    signal = noise(2, 500).astype(np.float32)
    recording = assembled(signal, gaps=[(300, 300), (120, 200), (100, 150), (0, 0), (490, 900)])
    assert recording.gaps == ((100, 200), (300, 300), (490, 500))
    assert np.isnan(recording.read_samples(150, 495)).sum(axis=1).tolist() == [55, 55]
    assert np.isfinite(signal).all()
