import dataclasses
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from jaxeeg.io.assemble import assemble
from jaxeeg.io.channels.triggers import with_trigger_events
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.raw_file import from_array
from jaxeeg.io.recording import Event

RATE, LENGTH = 500, 30_000
TIMES = np.arange(LENGTH) / RATE
STARTS = np.arange(700, LENGTH - 1000, 1130)


def pulses(heights=(1,), width=40, starts=STARTS):
    line = np.zeros(LENGTH)
    for index, start in enumerate(starts):
        line[start : start + width] = heights[index % len(heights)]
    return line


def hiss(deviation, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, LENGTH)


def read(lines, kind="", events=()):
    lines = lines if isinstance(lines, dict) else {"Trigger": lines}
    rows = np.array([hiss(20), *lines.values()], np.float32)
    raw_file = from_array(Path("a.edf"), rows, sfreq=RATE, labels=["Cz", *lines], unit="uV", events=events)
    raw_file = dataclasses.replace(raw_file, kinds=("", *[kind] * len(lines)))
    return assemble(with_trigger_events(raw_file), ReadOptions())


def samples_of(recording):
    return [round(event.onset * RATE) for event in recording.events]


def names_of(recording):
    return Counter(event.name for event in recording.events)


def filtered(line, cutoff, kind):
    return scipy.signal.lfilter(*scipy.signal.butter(1, cutoff, kind, fs=RATE), line)


ANALOG = {
    "millivolts": pulses([3300]) + hiss(2),
    "a twentieth is noise": pulses([3300]) + hiss(160),
    "a hundredth of a volt": pulses([0.01]) + hiss(1e-5),
    "clean, but rounds to nothing": pulses([0.0033]),
    "offset and drift": pulses([900]) + hiss(3) + 40_000 + TIMES,
    "hum": pulses([900]) + hiss(1) + 60 * np.sin(2 * np.pi * 50 * TIMES),
    "active low": 5000 - pulses([5000]) + hiss(4),
    "converter counts": np.rint(pulses([700]) + hiss(1.5) + 12),
    "last bit flickers": np.rint(pulses([700]) + hiss(0.27)),
    "rings": np.convolve(pulses([3300]), scipy.signal.firwin(41, 100, fs=RATE), "same"),
    "slow edges": filtered(pulses([3300]), 60, "low") + hiss(2),
    "blocks DC": filtered(pulses([3300]), 0.5, "high") + hiss(2),
    "long pulses, blocks DC": filtered(pulses([3300], width=500), 3, "high") + hiss(2),
    "one sample": pulses([3300], width=1) + hiss(2),
    "mostly high": pulses([3300], width=800) + hiss(2),
    "with a gap": np.where((TIMES > 2) & (TIMES < 3), np.nan, pulses([3300]) + hiss(2) + 500),
}


@pytest.mark.parametrize("kind", ANALOG)
def test_an_analog_line_gives_its_pulses(kind):
    recording = read(ANALOG[kind])
    assert names_of(recording) == {"Trigger": len(STARTS)}
    np.testing.assert_allclose(samples_of(recording), STARTS, atol=kind == "slow edges")
    assert any("'Trigger' is an analog line" in warning for warning in recording.warnings)


def test_a_pulse_has_its_length():
    assert read(ANALOG["millivolts"]).events[0] == Event(1.4, 0.08, "Trigger")


@pytest.mark.parametrize("seed", [1, 2])
def test_the_levels_of_an_analog_line_have_the_same_names_in_every_recording(seed):
    events = read(pulses([1000, 3300, 2000, -1000]) + hiss(8, seed) + 30 * seed).events
    assert [event.name for event in events[:4]] == ["Trigger 1000", "Trigger 3300", "Trigger 2000", "Trigger -1000"]
    assert len({event.name for event in events}) == 4


@pytest.mark.parametrize("deviation", [0.01, 0.13, 0.3])
def test_codes_under_noise_keep_their_numbers(deviation):
    recording = read(pulses([10, 11, 200]) + hiss(deviation))
    assert [event.name for event in recording.events[:4]] == ["10", "11", "200", "10"]
    assert samples_of(recording) == STARTS.tolist()


@pytest.mark.parametrize(
    "line",
    [
        hiss(2),
        hiss(0.01),
        np.rint(hiss(0.27)),
        np.cumsum(hiss(0.05)) + 930 + hiss(0.1, 1),
        filtered(hiss(200), 10, "low"),
        200 * np.sin(2 * np.pi * 50 * TIMES),
        200 * np.sin(2 * np.pi * 3 * TIMES),
        np.arange(LENGTH) % 256,
    ],
)
def test_a_line_without_pulses_gives_no_events_and_says_so(line):
    recording = read(line)
    assert not recording.events
    assert any("gave no events: 'Trigger'" in warning for warning in recording.warnings)


@pytest.mark.parametrize(("step", "width"), [(50, 1), (16, 8), (8, 4)])
def test_fast_codes_are_not_noise(step, width):
    starts = np.arange(100, LENGTH - 100, step)
    recording = read(pulses([1, 1, 2, 255], width, starts))
    assert (samples_of(recording), recording.warnings) == (starts.tolist(), ())


def test_a_line_may_rest_at_another_code_than_zero():
    assert names_of(read(255 - pulses([255]))) == {"0": len(STARTS)}
    assert names_of(read(7 + pulses([993]))) == {"1000": len(STARTS)}
    assert names_of(read({"Status": 65280 + pulses([1], width=400)})) == {"65281": len(STARTS)}
    assert not read({"Status": np.full(LENGTH, 65280)}).events


def test_a_condition_that_lasts_long_is_no_resting_level():
    assert names_of(read(1 + pulses([1], width=400))) == {"1": len(STARTS) + 1, "2": len(STARTS)}


def test_a_port_caught_while_its_bits_change_gives_one_event():
    line = pulses([5])
    line[STARTS[0]], line[STARTS[1] + 39] = 4, 1
    line[STARTS[2] - 1] = 8  # no bit of 5, so a code of its own
    recording = read(line)
    assert names_of(recording) == {"5": len(STARTS), "8": 1}
    assert recording.events[:2] == (Event(1.4, 0.08, "5"), Event(3.66, 0.08, "5"))


@pytest.mark.parametrize(
    "label",
    [
        *("DIG DTRIG", "Trigger Event", "TRIG-Ref", "EEG Trigger-REF", "Trig In", "TTL", "TRG1", "Ext. Trigger"),
        *("Stimulations", "StimulusCode", "Event marker", "Events/Markers", "Digi", "DIN1", "UPPT001", "DI", "Mark1"),
    ],
)
def test_a_trigger_channel_is_found_under_its_makers_name(label):
    recording = read({label: pulses([3, 4])})
    assert (set(names_of(recording)), recording.ignored_channels) == ({"3", "4"}, (label,))


def test_a_trigger_channel_is_found_by_its_type():
    assert set(names_of(read({"X9": pulses([3, 4])}, kind="TRIG"))) == {"3", "4"}


def test_an_input_that_may_be_anything_counts_only_with_codes_and_without_other_events():
    assert read({"Event marker": 890 + hiss(40) - pulses([750])}).events == ()
    assert names_of(read({"Digital": pulses()}, events=[Event(1, 0, "go")])) == {"go": 1}


def test_lines_with_one_code_are_told_apart_and_mirrors_count_once():
    first, second = pulses([5], starts=STARTS[:3]), pulses([5], starts=STARTS[3:5])
    assert names_of(read({"Trig1": first, "Trig2": second})) == {"Trig1": 3, "Trig2": 2}
    assert names_of(read({"Status": first, "Trigger": first})) == {"5": 3}
    assert names_of(read({"STI 001": first, "STI 014": first / 5})) == {"1": 3}
