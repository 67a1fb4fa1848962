"""The exports of headsets and boards, laid out as their makers' software writes them."""

import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.formats import read_file
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Event
from tests.io.formats.test_text import table
from tests.io.formats.writers import noise

N = 1200
INDEX = np.arange(N)
ZEROS = np.zeros(N)
MARKS = (INDEX == 500) * 7
MOTION = np.random.default_rng(0).normal([0.02, -0.11, 0.99], 0.002, (N, 3)).T.round(3)
UNIX = 1_700_000_000
MUSE = ("TP9", "AF7", "AF8", "TP10")


def arrivals(sfreq, burst=120):
    return (UNIX + INDEX // burst * burst / sfreq + INDEX % burst * 2.1e-5).round(6)


def times_of_day(seconds):
    return [str(np.datetime64(round(1000 * second), "ms"))[11:] for second in seconds]


def assert_read(recording, signal, sfreq, events=(), gaps=()):
    assert (recording.sfreq, recording.events, recording.gaps) == (sfreq, events, gaps)
    data = recording.data
    np.testing.assert_allclose(data[:, ~np.isnan(data[0])], signal, atol=0.03)


@pytest.mark.parametrize(("count", "sfreq"), [(4, 200), (8, 250), (16, 125)])
@pytest.mark.parametrize("version", [3, 4, 5])
def test_openbci_gui_with_a_pause(tmp_path, count, sfreq, version):
    signal, seconds = noise(count, N), arrivals(sfreq, 20) + 4 * (INDEX >= 600)
    top = f"%OpenBCI Raw EEG Data\n%Number of channels = {count}\n%Sample Rate = {sfreq}.0 Hz"
    rest = {3: [times_of_day(seconds)], 4: [times_of_day(seconds), (seconds * 1000).astype(int)]}.get(version)
    if version == 5:
        names = [f"EXG Channel {n}" for n in range(count)] + [f"Accel Channel {n}" for n in range(3)]
        top += f"\nSample Index, {', '.join(names)}, Timestamp, Other, Timestamp (Formatted)"
        rest = [seconds, MARKS, times_of_day(seconds)]
    recording = read_file(table(tmp_path, top, INDEX % 256, *signal, *MOTION, *rest, separator=", "))
    events = (Event(500 / sfreq, 0, "7"),) if version == 5 else ()
    assert_read(recording, signal, sfreq, events, ((600, 600 + 4 * sfreq),))


def test_an_old_openbci_file_with_decimal_commas_a_restart_and_a_cut(tmp_path):
    signal = noise(8, N)
    columns = [[f"{value:.2f}".replace(".", ",") for value in row] for row in (*signal, *MOTION)]
    path = table(
        tmp_path, "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz", INDEX % 600 % 256, *columns, separator=", "
    )
    path.write_text(path.read_text() + "88, 1,25, -3")
    recording = read_file(path)
    assert_read(recording, signal, 250, gaps=((600, 600),))
    assert "last line is incomplete" in recording.warnings[0]


def card_lines(cells, motion):
    return [",".join([*row, *(motion if n % 10 == 0 else ())]) for n, row in enumerate(cells)]


@pytest.mark.parametrize("count", [8, 16])
@pytest.mark.parametrize("top", ["%OBCI SD Convert - 2019-01-01_10-00-00\n%\n%Sample Rate = 250.0 Hz", ""])
def test_the_copy_of_an_sd_card(tmp_path, count, top):
    signal = noise(count, N)
    lines = card_lines(([str(n % 256), *map(str, row)] for n, row in enumerate(signal.T)), ["0.02", "-0.1", "0.99"])
    lines[600:600] = ["7000", "9000"]
    recording = read_file(table(tmp_path, top, [*lines, "11400", "250", "903", "3, 2100, "]))
    assert_read(recording, signal, 250, gaps=((600, 1100),))


@pytest.mark.parametrize(("count", "erased"), [(8, b"\x00"), (16, b"\xff")])
@pytest.mark.parametrize(
    ("footer", "sfreq"), [("\n%SamplingFreq:\n001F4\n%Total time mS:\n00002710\n", 500), ("0A,12", 250)]
)
def test_an_sd_card(tmp_path, count, erased, footer, sfreq):
    signal = noise(count, N)
    counts = np.rint(signal / 0.022351744).astype(int) % 2**24
    cells = ([f"{n % 256:02X}", *(f"{value:06X}" for value in row)] for n, row in enumerate(counts.T))
    lines = card_lines(cells, ["00A0", "FC80", "1F40"])
    lines[600:600] = ["%STOP AT", f"{7000:08X}", "%START AT", f"{9000:08X}"]
    (tmp_path / "OBCI_01.TXT").write_bytes("\n".join([*lines, footer]).encode() + erased * 5000)
    assert_read(read_file(tmp_path / "OBCI_01.TXT"), signal, sfreq, gaps=((600, 600 + 2 * sfreq),))


def brainflow(tmp_path, width, count, sfreq, *, motion=True, separator="\t", decimal="."):
    columns = np.zeros((width, N))
    columns[0], columns[1 : count + 1], columns[-2], columns[-1] = INDEX % 256, noise(count, N), arrivals(sfreq), MARKS
    if motion:
        columns[count + 1 : count + 4] = MOTION
    cells = ([f"{value:.6f}".replace(".", decimal) for value in column] for column in columns)
    return table(tmp_path, "", *cells, separator=separator)


@pytest.mark.parametrize(
    ("width", "count", "sfreq", "motion"),
    [
        (24, 8, 250, True),
        (24, 8, 1000, True),
        (32, 16, 125, True),
        (15, 4, 200, True),
        (8, 4, 256, False),
        (12, 8, 256, False),
        (12, 4, 250, False),
    ],
)
def test_brainflow(tmp_path, width, count, sfreq, motion):
    recording = read_file(brainflow(tmp_path, width, count, sfreq, motion=motion))
    assert_read(recording, noise(count, N), sfreq, (Event(500 / sfreq, 0, "7"),))


@pytest.mark.parametrize("separator", ["\t", ","])
def test_brainflow_with_decimal_commas(tmp_path, separator):
    recording = read_file(brainflow(tmp_path, 15, 4, 200, separator=separator, decimal=","))
    assert_read(recording, noise(4, N), 200, (Event(2.5, 0, "7"),))


def test_brainflow_saved_with_row_and_column_numbers(tmp_path):
    lines = brainflow(tmp_path, 24, 8, 250, separator=",").read_text().splitlines()
    recording = read_file(table(tmp_path, ",".join(["", *map(str, range(24))]), INDEX, lines))
    assert_read(recording, noise(8, N), 250, (Event(2, 0, "7"),))


def test_a_board_keeps_its_rate_when_packets_are_lost_unseen(tmp_path):
    recording = read_file(brainflow(tmp_path, 15, 4, 180))
    assert recording.sfreq == 200
    assert "its timestamps give 180 Hz" in recording.warnings[0]


def test_brainflow_files_that_fit_no_board(tmp_path):
    with pytest.raises(InputError, match="holds motion and no EEG"):
        read_file(brainflow(tmp_path, 9, 0, 52))
    path = brainflow(tmp_path, 8, 5, 256, motion=False)
    with pytest.raises(InputError, match=r"8 columns.*--channels"):
        read_file(path)
    assert read_file(path, ReadOptions(channels=("other", *MUSE, *["other"] * 3))).channels == MUSE


@pytest.mark.parametrize("export", ["plain", "named", "brainflow"])
def test_unicorn(tmp_path, export):
    signal, gyroscope = noise(11, N)[:8], noise(11, N)[8:]
    names = "ACC X,ACC Y,ACC Z,GYR X,GYR Y,GYR Z,BAT,CNT,VALID,DT,STATUS"
    header = ",".join([*(f"EEG {n}" for n in range(1, 9)), names]) if export == "named" else ""
    delays = arrivals(250) if export == "brainflow" else 4 + MOTION[0]
    path = table(tmp_path, header, *signal, *MOTION, *gyroscope, ZEROS + 93.3, INDEX + 1, ZEROS + 1, delays, MARKS)
    assert_read(read_file(path), signal, 250, (Event(2, 0, "7"),))


def test_neurosity(tmp_path):
    marks = np.where(MARKS, "blink", "")
    path = table(tmp_path, "", INDEX % 32, *noise(8, N), marks, (UNIX + INDEX / 256) * 1000)
    assert_read(read_file(path), noise(8, N), 256, (Event(500 / 256, 0, "blink"),))


def test_emotiv_testbench(tmp_path):
    top = "title:a, sampling:128, subject:b, labels:COUNTER INTERPOLATED AF3 F7 GYROX MARKER, chan:6, units:emotiv"
    recording = read_file(table(tmp_path, top, INDEX % 129, ZEROS, *noise(3, N), MARKS, separator=", "))
    assert recording.channels == ("AF3", "F7")
    assert_read(recording, noise(3, N)[:2], 128, (Event(500 / 128, 0, "7"),))


def test_openvibe(tmp_path):
    events = np.where(MARKS, "769:33024,10.98:11.0,0.0:0.5", ",,")
    header = "Time:512Hz,Epoch,Channel 1,Channel 2,Event Id,Event Date,Event Duration"
    recording = read_file(table(tmp_path, header, 10 + INDEX / 512, INDEX // 32, *noise(2, N), events))
    assert_read(recording, noise(2, N), 512, (Event(pytest.approx(0.98), 0, "769"), Event(1, 0.5, "33024")))


@pytest.mark.parametrize("has_info", [True, False])
def test_neuroelectrics(tmp_path, has_info):
    names = ("P7", "P4", "Cz", "Pz", "P3", "P8", "O1", "O2")
    if has_info:
        montage = "".join(f"\tChannel {number}: {name}\n" for number, name in enumerate(names, 1))
        (tmp_path / "a.info").write_text(f"Number of EEG channels: 8\nEEG sampling rate: 500 Samples/second\n{montage}")
    columns = np.vstack([noise(8, N) * 1000, MOTION * 9810, MARKS, UNIX * 1000 + 2 * INDEX]).astype(int)
    recording = read_file(table(tmp_path, "", *columns, separator="\t", name="a.easy"))
    assert_read(recording, noise(8, N), 500, (Event(1, 0, "7"),))
    assert (recording.channels == names) == has_info


def test_muse_direct(tmp_path):
    lines = []
    for n, (time, row) in enumerate(zip(arrivals(256, 12), noise(5, N).T, strict=True)):
        lines += [f"{time},{','.join(map(str, row))},,,", *[f"{time},,,,,,0.1,0.1,0.99"] * (n % 5 == 0)]
    recording = read_file(table(tmp_path, "timestamps,eeg_1,eeg_2,eeg_3,eeg_4,eeg_5,acc_1,acc_2,acc_3", lines))
    assert recording.channels == MUSE
    assert_read(recording, noise(5, N)[:4], 256)


def test_muselab(tmp_path):
    lines = []
    for n, (time, row) in enumerate(zip(arrivals(220, 4), noise(4, N).T, strict=True)):
        lines += [f"{time}, /Marker/1, 1"] * (n == 440) + [f"{time}, /muse/acc, 20.1, 980.4, 66.4"] * (n % 4 == 0)
        lines.append(f"{time}, /muse/eeg, {', '.join(map(str, row))}")
    recording = read_file(table(tmp_path, "", lines))
    assert recording.channels == MUSE
    assert_read(recording, noise(4, N), 220, (Event(2, 0, "/Marker/1"),))


def test_neurosky(tmp_path):
    signal, header = noise(1, N), "timestampMs,poorSignal,eegRawValue,eegRawValueVolts,attention,meditation"
    stamps = (arrivals(512, 32) * 1000).astype(int)
    path = table(tmp_path, header, stamps, ZEROS, (signal[0] / 0.22).astype(int), signal[0] / 1e6, ZEROS, ZEROS)
    assert_read(read_file(path), signal, 512)
