import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.formats import lazy, read_file
from jaxeeg.io.options import ReadOptions
from tests.io.formats.writers import noise

COUNTS = (noise(3, 2000) * 10).round()
MICROVOLTS = (COUNTS - [[10], [-20], [0]]) * [[0.1], [0.2], [0.05]]
PARAMETERS = {
    "SamplingRate": "100Hz",
    "ChannelNames": "3 Fz EEG%20Cz Pz",
    "SourceChOffset": "3 10 -20 0",
    "SourceChGain": "3 0.1 0.2 0.05",
}
CLOCK = 60_000 + np.arange(2000) // 10 * 100  # one stamp for each block; it overflows after 5.5 s


def line(*stretches):
    """A state from its (first sample, length, value) stretches."""
    values = np.zeros(2000, int)
    for first, length, value in stretches:
        values[first : first + length] = value
    return values


def write(path, states=None, form="int16", **parameters):
    """Version 1.0 if `form` is None. States follow each other bit by bit, so that most straddle bytes."""
    states = {"Running": np.ones(2000, int), "SourceTime": CLOCK % 2**16} | (states or {})
    lines, vectors, bit = ["[ State Vector Definition ] "], np.zeros(2000, object), 0
    for name, values in states.items():
        bits = 1 if name in ("Running", "StimulusType", "StimulusBegin") else 16
        lines.append(f"{name} {bits} 0 {bit // 8} {bit % 8}")
        vectors, bit = vectors + (values.astype(object) << bit), bit + bits
    lines.append("[ Parameter Definition ] ")
    lines += [f"Source:A%20B list {name}= {v} 1 % % // a = b" for name, v in (PARAMETERS | parameters).items() if v]
    first = f"HeaderLen= ###### SourceCh= 3 StatevectorLen= {bit // 8 + 1}"
    header = "\r\n".join([f"BCI2000V= 1.1 {first} DataFormat= {form}" if form else first, *lines, "", ""])
    frames = COUNTS.T.astype({"int32": "<i4", "float32": "<f4"}.get(form, "<i2"))
    body = (frame.tobytes() + own.to_bytes(bit // 8 + 1, "little") for frame, own in zip(frames, vectors, strict=True))
    path.write_bytes(header.replace("######", f"{len(header):6}").encode() + b"".join(body))
    return path


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_BYTES", 1000)  # so that stretches cross the blocks that are read
    return tmp_path / "a.dat"


@pytest.mark.parametrize("form", [None, "int16", "int32", "float32"])
def test_every_version_and_type(path, form):
    recording = read_file(write(path, form=form))
    assert (recording.sfreq, recording.channels) == (100, ("Fz", "Cz", "Pz"))
    assert (recording.events, recording.gaps, recording.warnings) == ((), (), ())
    np.testing.assert_allclose(recording.read_samples(33, 1777), MICROVOLTS[:, 33:1777], atol=1e-4)


@pytest.mark.parametrize(
    "parameters",
    [
        {"SourceChGain": "3 0.1muV 2e-4mV 5e-8V", "SamplingRate": "0.1kHz"},
        {"SourceChGain": "{ a b c } 100nV 0.2%B5V .05%C2%B5V", "SamplingRate": "100"},
        {"SourceChGain": "4 0.1 0.2 0.05 7"},
    ],
)
def test_gains_and_rates_with_units(path, parameters):
    recording = read_file(write(path, **parameters))
    assert (recording.sfreq, recording.warnings) == (100, ())
    np.testing.assert_allclose(recording.data, MICROVOLTS, atol=1e-4)


def test_what_the_header_leaves_out(path):
    write(path, ChannelNames="0", SamplingRate="", SourceChGain="", SourceChOffset="")
    recording = read_file(path, ReadOptions(sfreq=50, channels=("C3", "Cz", "C4")))
    assert (recording.sfreq, recording.channels) == (50, ("C3", "Cz", "C4"))
    assert "pass --unit" in recording.warnings[0]
    np.testing.assert_array_equal(recording.data, COUNTS)


def test_a_speller_gives_targets_where_it_knows_them(path):
    flashes = {"StimulusCode": line((100, 10, 7), (130, 10, 300), (140, 10, 2))}
    free = read_file(write(path, flashes | {"StimulusType": line()}))
    assert free.events == ((1, 0.1, "7"), (1.3, 0.1, "300"), (1.4, 0.1, "2"))
    copied = read_file(write(path, flashes | {"StimulusType": line((130, 10, 1))}))
    assert copied.events == ((1, 0.1, "nontarget"), (1.3, 0.1, "target"), (1.4, 0.1, "nontarget"))


def test_a_stimulus_that_follows_itself(path):
    states = {"StimulusCode": line((100, 200, 4)), "StimulusBegin": line((100, 10, 1), (200, 10, 1))}
    assert read_file(write(path, states)).events == ((1, 1, "4"), (2, 1, "4"))


def test_a_cursor_task_gives_its_targets_and_names_the_other_states(path):
    states = {
        "TargetCode": line((0, 400, 2), (1700, 300, 1)),
        "ResultCode": line((350, 50, 2)),
        "CursorPosX": np.arange(2000),
        "StimulusTime": (CLOCK + 7) % 2**16,
    }
    recording = read_file(write(path, states))
    assert recording.events == ((0, 4, "2"), (17, 3, "1"))
    assert recording.warnings[0].endswith("gave no events: ResultCode, CursorPosX.")


def test_an_application_s_own_state_gives_events_unless_it_counts(path):
    counter = line(*((100 * n, 50, n + 1) for n in range(20)))
    recording = read_file(write(path, {"TrialID": counter, "Condition": line((500, 100, 3))}))
    assert recording.events == ((5, 1, "3"),)


def test_a_pause_is_a_seam(path):
    recording = read_file(write(path, {"SourceTime": (CLOCK + line((900, 1100, 8000), (300, 10, 90))) % 2**16}))
    assert recording.gaps == ((900, 900),)
    assert "pauses 1 time" in recording.warnings[0]


def test_a_file_that_is_cut_short_keeps_its_whole_samples(path):
    path.write_bytes(write(path).read_bytes()[:-13])
    recording = read_file(path)
    np.testing.assert_allclose(recording.data, MICROVOLTS[:, :1998], atol=1e-4)
    assert "cut short" in recording.warnings[0]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"a\.dat is truncated"):
        read_file(path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"form": "float24"}, "type 'float24'"),
        ({"SamplingRate": "auto"}, "'auto' as its SamplingRate"),
        ({"SourceChGain": "2 1 1"}, "3 channels, and its SourceChGain is 1, 1"),
        ({"SourceChGain": "3 1/8 1/8 1/8"}, "its SourceChGain is 1/8"),
    ],
)
def test_what_cannot_be_read_is_named(path, changes, cause):
    with pytest.raises(InputError, match=rf"a\.dat.*{cause}"):
        read_file(write(path, **changes))
