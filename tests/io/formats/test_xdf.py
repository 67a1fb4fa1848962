import gzip
import struct

import numpy as np
import pytest
import pyxdf

from jaxeeg.errors import InputError
from jaxeeg.io.formats import read_file
from jaxeeg.io.options import ReadOptions
from tests.io.formats.writers import noise

NAMES = ("Fz", "Cz", "Pz")
RATE = 100
SIGNAL = noise(3, 30 * RATE)
TIMES = 700 + np.arange(30 * RATE) / RATE
CUES = {3: "left", 11: "rächts", 19: "007", 27: "left"}  # by second
TYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


def sized(number):
    return bytes([1, number]) if number < 256 else struct.pack("<BI", 4, number)


def chunk(tag, body):
    return sized(len(body) + 2) + struct.pack("<H", tag) + body


def xml(**fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def stream(stamps, rows, *, name, kind, rate, form, channels=(), offsets=((0, 0),), desc="", **info):
    """Gives its chunks once it has a number. `rows` is (samples, channels), and a NaN stamp is left out."""

    def sample(stamp, row):
        head = b"\0" if np.isnan(stamp) else struct.pack("<Bd", 8, stamp)
        if form != "string":
            return head + np.asarray(row).astype(TYPES[form]).tobytes()
        return head + b"".join(sized(len(text.encode())) + text.encode() for text in row)

    def chunks(number):
        own = struct.pack("<I", number)
        described = xml(channels="".join(xml(channel=xml(**channel)) for channel in channels)) + desc
        facts = xml(name=name, type=kind, channel_count=np.shape(rows)[1], nominal_srate=rate, channel_format=form)
        yield chunk(2, own + xml(info=facts + xml(desc=described, **info)).encode())
        samples = list(map(sample, stamps, rows))
        for first in range(0, len(samples), 100):
            part = samples[first : first + 100]
            yield chunk(3, own + sized(len(part)) + b"".join(part)) + chunk(5, BOUNDARY)
        yield from (chunk(4, own + struct.pack("<dd", *offset)) for offset in offsets)
        yield chunk(6, own + xml(info=xml(sample_count=len(samples))).encode())

    return chunks


def eeg(stamps=TIMES, signal=SIGNAL, names=NAMES, unit="microvolts", **changes):
    channels = [{"label": name, "unit": unit, "type": "EEG"} for name in names]
    usual = {"name": "Amp", "kind": "EEG", "rate": RATE, "form": "float32", "channels": channels}
    return stream(stamps, signal.T, **usual | changes)


def markers(stamps=None, rows=None, **changes):
    stamps = 700.0 + np.array([*CUES]) if stamps is None else stamps
    rows = [[name] for name in CUES.values()] if rows is None else rows
    return stream(stamps, rows, **{"name": "Cues", "kind": "Markers", "rate": 0, "form": "string"} | changes)


def content(*streams):
    chunks = (piece for number, own in enumerate(streams, 1) for piece in own(number))
    return b"XDF:" + chunk(1, xml(info=xml(version="1.0")).encode()) + b"".join(chunks)


@pytest.fixture
def read(tmp_path):
    def write_and_read(*streams, **options):
        (tmp_path / "a.xdf").write_bytes(streams[0] if isinstance(streams[0], bytes) else content(*streams))
        return read_file(tmp_path / "a.xdf", ReadOptions(**options))

    return write_and_read


def assert_cues(recording, seconds=tuple(CUES), tolerance=0.5 / RATE):
    assert [event.name for event in recording.events] == list(CUES.values())
    np.testing.assert_allclose([event.onset for event in recording.events], seconds, atol=tolerance)


def says(recording, words):
    return any(words in warning for warning in recording.warnings)


def jitter(count, scale):
    return np.random.default_rng(0).normal(0, scale, count)


@pytest.mark.parametrize("name", ["a.xdf", "a.xdfz", "a.xdf.gz"])
def test_signal_and_markers(tmp_path, name):
    whole = content(markers(), eeg())
    (tmp_path / name).write_bytes(whole if name == "a.xdf" else gzip.compress(whole))
    recording = read_file(tmp_path / name)
    assert (recording.sfreq, recording.channels, recording.gaps, recording.warnings) == (RATE, NAMES, (), ())
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-4)
    assert_cues(recording)


@pytest.mark.parametrize("form", TYPES)
def test_values_and_times_are_those_of_pyxdf(read, tmp_path, form):
    own = np.arange(-300, -265, 5.0)  # a second computer, 1,000 s behind and slow by 1 in 2,000
    offsets = np.c_[own, 1000 + (own + 300) / 2000]
    cues = markers(np.array([*CUES]) - 300.0, offsets=offsets)
    recording = read(eeg(TIMES + jitter(3000, 0.004), form=form), cues)
    (signal, marked), _ = pyxdf.load_xdf(tmp_path / "a.xdf")
    np.testing.assert_allclose(recording.data, signal["time_series"].T, atol=1e-4)
    assert_cues(recording, marked["time_stamps"] - signal["time_stamps"][0], tolerance=0.001)
    assert_cues(recording, np.array([*CUES]) * 1.0005, tolerance=0.001)


def test_the_markers_computer_restarts(read):
    before, after = np.arange(0, 15, 2.0), np.arange(16, 30, 2.0)
    offsets = [*((500 + time, 200) for time in before), *((time - 14, 714) for time in after)]
    assert_cues(read(eeg(), markers(np.array([503.0, 511, 5, 13]), offsets=offsets)))


def test_missing_offsets_between_computers_are_named(read):
    assert says(read(eeg(hostname="a"), markers(offsets=(), hostname="b")), "lacks the clock offsets")


def test_a_stated_delay_of_the_amplifier_is_taken_off(read):
    assert_cues(read(eeg(TIMES + 0.05, desc=xml(synchronization=xml(offset_mean=0.05))), markers()))


def stalled():
    return np.where((TIMES > 712) & (TIMES < 718), 718, TIMES)


def unstamped():
    return np.where(np.arange(3000) % 50 == 49, TIMES, np.nan)


def stray():
    return np.where(np.isin(np.arange(3000), [800, 2999]), 5.0, TIMES)


def chunked():
    return TIMES + jitter(300, 0.003).repeat(10)


def congested():
    return TIMES + ((TIMES > 710) & (TIMES < 720)) * np.abs(np.sin(TIMES * 3)) * 0.04


@pytest.mark.parametrize("stamps", [stalled, unstamped, stray, chunked, congested])
def test_faults_of_the_stamps_alone_cost_no_samples(read, stamps):
    recording = read(eeg(stamps()), markers())
    assert (recording.sfreq, recording.n_samples, recording.gaps) == (RATE, 3000, ())
    assert_cues(recording)


def test_bursts_are_no_gaps(read):
    recording = read(eeg(TIMES[19::20].repeat(20)))
    assert (recording.sfreq, recording.n_samples, recording.gaps) == (RATE, 3000, ())


@pytest.mark.parametrize(
    "gaps",
    [
        ((1200, 1700),),
        ((500, 501), (2000, 2012)),
        tuple((start, start + 12) for start in (120, 204, 480, 516, 900, 1404, 1500, 1560, 2016, 2400, 2460, 2856)),
    ],
)
def test_pauses_and_lost_packets_keep_the_clock(read, gaps):
    expected = SIGNAL.copy()
    for start, stop in gaps:
        expected[:, start:stop] = np.nan
    kept = ~np.isnan(expected[0])
    recording = read(eeg((TIMES + jitter(3000, 0.0005))[kept], SIGNAL[:, kept]), markers())
    assert (recording.sfreq, recording.gaps) == (RATE, gaps)
    np.testing.assert_allclose(recording.data, expected, atol=1e-4)
    assert_cues(recording)


def test_a_clock_that_jumps_back_is_a_seam(read):
    recording = read(eeg(np.where(TIMES < 715, TIMES, TIMES - 400)), markers(np.array([703.0, 711, 319, 327])))
    assert recording.gaps == ((1500, 1500),)
    assert_cues(recording)


@pytest.mark.parametrize("declared", [0, 50, 102, 200])
def test_a_wrong_rate_gives_way_to_the_stamps(read, declared):
    dated_back = TIMES[24::25].repeat(25) - np.tile(np.arange(24, -1, -1), 120) / (declared or RATE)
    recording = read(eeg(dated_back + jitter(120, 0.0005).repeat(25), rate=declared))
    assert (recording.sfreq, recording.gaps) == (RATE, ())
    assert says(recording, f"declares {declared} Hz") == bool(declared)


def test_markers_stay_on_their_samples_when_the_amplifier_is_a_little_fast(read):
    recording = read(eeg(700 + np.arange(3000) / 100.1), markers())
    assert recording.sfreq == RATE
    assert_cues(recording, np.array([*CUES]) * 1.001, tolerance=1e-4)


@pytest.mark.parametrize(("unit", "scale"), [("V", 1e6), ("millivolts", 1e3), ("-6", 1), ("0", 1e6), ("", 1)])
def test_units(read, unit, scale):
    np.testing.assert_allclose(read(eeg(signal=SIGNAL / scale, unit=unit)).data, SIGNAL, atol=1e-4)


def test_counts_are_scaled(read):
    channels = [{"label": name, "unit": "microvolts", "scaling_factor": 0.01} for name in NAMES]
    recording = read(eeg(signal=(SIGNAL * 100).round(), form="int16", channels=channels))
    np.testing.assert_allclose(recording.data, SIGNAL, atol=1e-4)


def test_other_streams_are_left_out_by_name(read):
    motion = eeg(signal=noise(9, 3000), names=(), name="Head", kind="Accelerometer")
    recording = read(motion, eeg(), eeg(TIMES[:0], SIGNAL[:, :0], name="Spare"))
    assert recording.channels == NAMES
    assert says(recording, "'Head' (Accelerometer, 9 channels at 100 Hz), 'Spare' (EEG, 0 samples)")


@pytest.mark.parametrize(("rows", "counter", "kept"), [(4, 0, slice(1, 4)), (17, 15, slice(8))])
def test_a_nameless_counter_and_the_unicorn_s_sensors_are_no_eeg(read, rows, counter, kept):
    signal = noise(rows, 3000)
    signal[counter] = np.arange(3000) % 256
    np.testing.assert_allclose(read(eeg(signal=signal, names=())).data, signal[kept], atol=1e-4)


def test_the_unicorn_recorder_s_last_channel_is_its_trigger(read):
    signal = np.vstack([noise(8, 3000), np.arange(3000) == 400])
    recording = read(eeg(signal=signal, names=(), name="UnicornRecorderLSLStream"))
    assert (len(recording.channels), recording.events) == (8, ((4, 0, "1"),))


def test_channels_choose_among_several_amplifiers(read):
    streams = eeg(), eeg(signal=-SIGNAL[:2], names=("C3", "C4"), name="Small")
    first, second = read(*streams), read(*streams, channels=("C3", "C4"))
    assert first.channels == NAMES
    assert says(first, "'Amp' was read, and not 'Small'. To read another, give its channel names")
    np.testing.assert_allclose(second.data, -SIGNAL[:2], atol=1e-4)
    assert not says(second, "Several")


def test_two_headsets_of_one_make(read):
    assert says(read(eeg(source_id="A1"), eeg(source_id="B2")), "'Amp' (A1) was read, and not 'Amp' (B2)")


def test_numeric_markers_without_their_times(read):
    rows = [[code, 703.123 + row] for row, code in enumerate([0, 12, 12, 3])]
    recording = read(eeg(), markers(rows=rows, form="double64", channels=[{"label": "code"}, {"label": "time"}]))
    assert [event.name for event in recording.events] == ["0", "12", "12", "3"]


def test_a_sampled_marker_stream_gives_one_event_for_each_stretch(read):
    line = np.zeros((3000, 1))
    line[300:350], line[1100] = 5, 9
    recording = read(eeg(), markers(TIMES, line, form="int32", rate=RATE))
    assert [(round(onset, 3), *rest) for onset, *rest in recording.events] == [(3, 0.5, "5"), (11, 0, "9")]


def test_the_same_code_from_two_sources_stays_apart(read):
    recording = read(eeg(), markers([705.0], [["1"]]), markers([706.0], [["1"]], name="Keys"))
    assert [event.name for event in recording.events] == ["Cues/1", "Keys/1"]


def test_a_file_that_is_cut_short_keeps_its_whole_chunks(read):
    whole = content(markers(), eeg())
    recording = read(whole[: len(whole) // 2])
    np.testing.assert_allclose(recording.data, SIGNAL[:, :1400], atol=1e-4)
    assert says(recording, "cut short")


def test_damage_in_the_middle_is_a_gap(read):
    whole = bytearray(content(eeg(), markers()))
    at = whole.index(struct.pack("<d", TIMES[1200])) - 14  # the start of that chunk
    whole[at : at + 40] = bytes(40)
    recording = read(bytes(whole))
    assert (recording.gaps, says(recording, "is damaged")) == (((1200, 1300),), True)
    assert_cues(recording)


@pytest.mark.parametrize(
    ("whole", "cause"),
    [
        (b"<xdf>another format</xdf>", "does not start with `XDF:`"),
        (content(markers()), r"holds no EEG.*'Cues' \(Markers"),
        (content(eeg(TIMES[:0], SIGNAL[:, :0]), eeg(names=(), name="Box", kind="")), "holds no EEG"),
        (content(eeg(rate=-1)), "which XDF does not allow"),
        (content(eeg(np.r_[TIMES[:-1], np.inf])), "timestamps that are not numbers"),
        (content(eeg(np.where(TIMES < 715, TIMES, TIMES + 1e9))), "days"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(read, whole, cause):
    with pytest.raises(InputError, match=rf"a\.xdf.*{cause}"):
        read(whole)
