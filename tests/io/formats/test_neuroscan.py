import struct

import mne
import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.formats import read_file
from jaxeeg.io.recording import Event
from tests.io.formats.writers import noise
from tests.miniatures.containers import write_cnt

NAMES = ("Fz", "Cz", "Pz", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "Oz")
SIGNAL = noise(len(NAMES), 1000)
START = 900 + 75 * len(NAMES)
FOOTER = b"NSI TFF" + bytes(range(256)) * 20
widths = pytest.mark.parametrize("width", [2, 4])


def table(width, code):
    """One event, at 3.96 s."""
    return struct.pack("<BiiHBBI11x", 2, 19, 0, code, 0, 0, START + 991 * len(NAMES) * width)


def write(folder, width, ending, *, samples, table_at, signal=SIGNAL, block_bytes=1):
    """`table_at` counts bytes from the end of the samples, and None leaves it zero."""
    content = bytearray(write_cnt(folder / "a.cnt", signal, 250, NAMES, width).read_bytes()[:-9])
    struct.pack_into("<i", content, 864, samples)
    struct.pack_into("<i4xi", content, 886, 0 if table_at is None else len(content) + table_at, block_bytes)
    (folder / "a.cnt").write_bytes(content + ending)
    return folder / "a.cnt"


@widths
@pytest.mark.parametrize("samples", [0, 500, 950, 1000, 2000])
@pytest.mark.parametrize("table_at", [0, None, -4800, 10**6])
def test_a_file_is_read_to_its_real_end(tmp_path, width, samples, table_at):
    recording = read_file(write(tmp_path, width, table(width, 7) + FOOTER, samples=samples, table_at=table_at))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=0.03)
    assert recording.events == (Event(3.96, 0, "7"),)
    assert any(f"header gives {samples:,}" in text for text in recording.warnings) == (samples not in (0, 1000))


@widths
@pytest.mark.parametrize("samples", [0, 1000])
def test_edited_events_follow_the_first_table_which_is_no_signal(tmp_path, width, samples):
    first = table(width, 7) + FOOTER
    recording = read_file(write(tmp_path, width, first + table(width, 8), samples=samples, table_at=len(first)))
    assert (recording.n_samples, recording.events) == (1000, (Event(3.96, 0, "8"),))


@widths
def test_an_interrupted_recording_has_no_table(tmp_path, width):
    recording = read_file(write(tmp_path, width, b"\x01", samples=0, table_at=None))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=0.03)
    assert "interrupted" in recording.warnings[0]


def test_a_file_that_ends_before_its_table_is_truncated(tmp_path):
    with pytest.raises(InputError, match=r"a\.cnt has no complete Neuroscan event table.*truncated"):
        read_file(write(tmp_path, 2, b"", samples=2000, table_at=24000))


def test_zeros_after_the_stated_length_are_padding(tmp_path):
    assert read_file(write(tmp_path, 2, bytes(480) + table(2, 7), samples=1000, table_at=480)).n_samples == 1000


def test_channels_in_blocks_match_mne(tmp_path):
    blocks = SIGNAL.reshape(len(NAMES), -1, 40).transpose(1, 0, 2).reshape(-1, len(NAMES)).T
    path = write(tmp_path, 2, table(2, 7), samples=1000, table_at=0, signal=blocks, block_bytes=80)
    np.testing.assert_allclose(mne.io.read_raw_cnt(path, verbose="error").get_data() * 1e6, SIGNAL, atol=0.03)
    np.testing.assert_allclose(read_file(path).read_samples(37, 911), SIGNAL[:, 37:911], atol=0.03)
