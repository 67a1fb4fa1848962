"""Tables of unknown make: what their columns hold, and what their clocks say."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.io.formats import read_file
from jaxeeg.io.formats.text.clock import read_clock
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event
from tests.io.formats.test_text import table
from tests.io.formats.writers import noise

N = 1000
INDEX = np.arange(N)
SIGNAL = noise(3, N)
MOTION = np.random.default_rng(0).normal([0.02, -0.11, 0.99], 0.002, (N, 3)).T.round(3)
AT_250 = ReadOptions(sfreq=250)
OTHERS = {
    "counter": [INDEX % 256],
    "short counter": [INDEX % 16],
    "packet number": [INDEX // 12],
    "milliseconds": [INDEX * 4 % 1000],
    "clock": [INDEX / 250],
    "unix time in bursts": [1.7e12 + INDEX // 50 * 200],
    "accelerometer": MOTION,
    "accelerometer in m/s²": MOTION * 9.81,
    "accelerometer on every tenth line": MOTION * (INDEX % 10 == 0),
    "class": [1 + INDEX // 400],
}


@pytest.mark.parametrize("others", OTHERS)
@pytest.mark.parametrize(("is_first", "is_named"), [(True, False), (False, False), (False, True)])
def test_other_columns_are_told_by_their_values(tmp_path, others, is_first, is_named):
    columns = [*OTHERS[others], *SIGNAL] if is_first else [*SIGNAL, *OTHERS[others]]
    header = ",".join(f"col{n}" for n in range(len(columns))) if is_named else ""
    recording = read_file(table(tmp_path, header, *columns), AT_250)
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-3)
    assert (recording.sfreq, recording.events, recording.gaps) == (250, (), ())


@pytest.mark.parametrize(
    "signal",
    [
        noise(6, N) + 577,  # any three add up to 1 g in mg
        noise(6, N) / 1000 + 0.577,
        (noise(6, N) / 20).round() + 512,
        noise(6, N) * np.array([1, 0, 1, 1, 1, 1])[:, None],
        noise(6, N) + 3.0 * INDEX,
        np.vstack([noise(5, N), np.full(N, 187500.0)]),
    ],
)
def test_offsets_drift_and_dead_channels_are_still_eeg(tmp_path, signal):
    np.testing.assert_allclose(read_file(table(tmp_path, "", *signal), AT_250).data, signal, atol=1e-3)


def test_the_users_names_overrule_the_values(tmp_path):
    names = ("C3", "Cz", "C4", "Pz")
    path = table(tmp_path, "", INDEX % 256, *SIGNAL, 0 * INDEX)
    assert read_file(path, AT_250).channels == ("ch2", "ch3", "ch4")
    assert read_file(path, AT_250.replace(channels=names)).channels == names


@pytest.mark.parametrize("is_sideways", [False, True])
def test_unnamed_times_and_markers(tmp_path, is_sideways):
    columns = np.vstack([INDEX % 256, SIGNAL, 1.7e9 + INDEX / 250, (INDEX == 900) * 3, 0 * INDEX])
    recording = read_file(table(tmp_path, "", *(columns.T if is_sideways else columns)))
    assert (recording.sfreq, len(recording.channels), recording.events) == (250, 3, (Event(3.6, 0, "3"),))


def test_the_times_of_trials_do_not_overrule_the_rate(tmp_path):
    recording = read_file(table(tmp_path, "C3,Cz,C4,trial time", *SIGNAL, 1.7e9 + INDEX // 100 * 60), AT_250)
    assert (recording.sfreq, recording.n_samples) == (250, N)


def clock_of(stamps, given=None):
    steps = np.diff(stamps).astype(np.float32)
    return read_clock(Path("a.csv"), stamps[0], steps, unit=None, stated=None, given=given)


@given(
    sfreq=st.sampled_from([125, 200, 250, 256, 500, 1000]),
    burst=st.sampled_from([2, 3, 4, 10, 12, 32, 120]),
    haste=st.sampled_from([0, 2e-5, 1e-4, 3e-4]),
    pauses=st.integers(0, 5),
    form=st.sampled_from([(1.7e9, 1), (1.7e9, 1000), (0, 1), (50, 1000)]),
)
def test_bursts_and_pauses_do_not_change_the_rate(sfreq, burst, haste, pauses, form):
    index, rng = np.arange(600 * burst), np.random.default_rng(0)
    late = rng.uniform(0, 0.1 * burst / sfreq, 600)[index // burst]
    paused = 30 * np.minimum(index // (100 * burst), pauses)
    clock = clock_of((form[0] + index // burst * burst / sfreq + index % burst * haste + late + paused) * form[1])
    assert clock.sfreq == pytest.approx(sfreq, rel=1e-3)
    assert [first for _, first, _ in clock.stretches] == [100 * burst * n for n in range(pauses + 1)]


def test_epochs_are_not_bursts():
    index = np.arange(5000)
    clock = clock_of(index / 250 + index // 125)
    assert (clock.sfreq, len(clock.stretches), clock.stretches[1]) == (250, 40, (375, 125, 125))


def test_a_late_stamp_that_is_made_up_for_by_degrees_is_no_loss():
    stamps = np.arange(3000) / 125
    stamps[1000:1030] += np.arange(30, 0, -1) / 1000
    stamps[2000:] += 3 / 125
    assert clock_of(stamps).stretches == [(0, 0, 2000), (2003, 2000, 1000)]


def test_bursts_that_hide_losses_give_way_to_the_users_rate():
    stamps = np.arange(6000) // 12 * 12 / 236
    assert "unusual rate of 236 Hz" in clock_of(stamps).warnings[0]
    assert clock_of(stamps, given=256).sfreq == 256


@pytest.mark.parametrize(("rest", "height", "digits"), [(0, 3300, 3), (512, 400, 0), (0.2, 3.3, 4)])
def test_an_analog_trigger_column_gives_its_pulses(tmp_path, rest, height, digits):
    line = (
        rest
        + height * ((INDEX % 250 >= 100) & (INDEX % 250 < 125))
        + np.random.default_rng(0).normal(0, height / 300, N)
    )
    stamps = INDEX / 250 + 2 * (INDEX >= 500)
    recording = read_file(table(tmp_path, "time,C3,Trigger", stamps, SIGNAL[0], line.round(digits)))
    assert recording.events == tuple(Event(onset, 0.1, "Trigger") for onset in (0.4, 1.4, 4.4, 5.4))


def test_noted_numbers_stay_as_they_are(tmp_path):
    pairs = np.select([INDEX % 50 == 10, INDEX % 50 == 11], [1, 20240101003])
    events = read_file(table(tmp_path, "C3,Marker", SIGNAL[0], pairs), AT_250).events
    assert [event.name for event in events] == ["1", "20240101003"] * 20
    events = read_file(table(tmp_path, "C3,Stimulus", SIGNAL[0], np.where(INDEX < 500, 7.5, 8.57)), AT_250).events
    assert events == (Event(0, 2, "7.5"), Event(2, 2, "8.57"))


@pytest.mark.parametrize(
    "retype",
    [
        lambda cell: f"({cell[1:]})" if cell[0] == "-" else cell,
        lambda cell: f"{cell[1:]}-" if cell[0] == "-" else cell,
        lambda cell: "".join(chr(ord(sign) + 0xFEE0) for sign in cell),
    ],
)
def test_numbers_as_people_type_them(tmp_path, retype):
    columns = [[retype(f"{value:.4f}") for value in row] for row in SIGNAL - 20]
    np.testing.assert_allclose(read_file(table(tmp_path, "a,b,c", *columns), AT_250).data, SIGNAL - 20, atol=1e-3)


@pytest.mark.parametrize(
    ("above", "form", "below"),
    [("```csv\nC3,Cz,C4", "{}", ["```"]), ("", "[{}]", []), ("n,C3,Cz,C4", "a,{}", ["Total,1,2,3", "Mean,1,2,3"])],
)
def test_what_surrounds_the_samples_is_left_out(tmp_path, above, form, below):
    lines = [form.format(",".join(map(str, row))) for row in SIGNAL.T]
    np.testing.assert_allclose(read_file(table(tmp_path, above, lines + below), AT_250).data, SIGNAL, atol=1e-3)


@pytest.mark.parametrize("mark", ",.")
def test_whole_numbers_with_thousands_separators(tmp_path, mark):
    signal = (SIGNAL + 1000).astype(int)
    columns = [[f"{value:,}".replace(",", mark) for value in row] for row in signal]
    recording = read_file(table(tmp_path, "t;a;b;c", [f"{4 * n} ms" for n in INDEX], *columns, separator=";"))
    assert (recording.sfreq, recording.data.tolist()) == (250, signal.tolist())


def test_decimal_commas_beside_timestamps_with_points(tmp_path):
    columns = [[f"{value:.3f}".replace(".", ",") for value in row] for row in SIGNAL]
    recording = read_file(table(tmp_path, "time;a;b;c", 1.7e9 + INDEX / 250, *columns, separator=";"))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-3)


def test_a_repeated_header_is_a_seam(tmp_path):
    lines = [",".join(map(str, row)) for row in SIGNAL.T]
    recording = read_file(table(tmp_path, "C3,Cz,C4", [*lines[:400], "C3,Cz,C4", *lines[400:]]), AT_250)
    assert (recording.n_samples, recording.gaps) == (N, ((400, 400),))
