"""Writes the formats of amplifier makers. Signals are (rows, samples) microvolts at 250 Hz, stored in steps of 0.25."""

import struct

import numpy as np

STEP = 0.25


def counts(signal, dtype="<i2"):
    """The bytes of one sample of every row after another."""
    return np.round(signal.T / STEP).astype(dtype).tobytes()


def three_bytes(values, order):
    """(..., 3) bytes of 24-bit numbers."""
    parts = np.round(values).astype("<i4", order="C")[..., None].view("u1")[..., :3]
    return parts if order == "<" else parts[..., ::-1]


def write_nicolet(path, labels, signal):
    path.write_bytes(counts(signal))
    path.with_suffix(".head").write_text(
        f"start_ts=2020-01-01 12:00:00.000\nnum_samples={signal.shape[1]}\nsample_freq=250\nconversion_factor={STEP}\n"
        f"num_channels={len(labels)}\nelec_names=[{','.join(labels)}]\nsample_bytes=2\n"
    )
    return path


def write_nedf(path, labels, signal, *, triggers=(), motion=3, stimulator=False):
    """Triggers are (sample, code)."""
    montage = "".join(f"<Channel{row}>{label}</Channel{row}>" for row, label in enumerate(labels, 1))
    header = (
        f"<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>{motion}"
        f"</NumberOfChannelsOfAccelerometer><EEGSettings><TotalNumberOfChannels>{len(labels)}</TotalNumberOfChannels>"
        f"<EEGSamplingRate>250</EEGSamplingRate><NumberOfRecordsOfEEG>{signal.shape[1]}</NumberOfRecordsOfEEG>"
        f"<EEGMontage>{montage}</EEGMontage></EEGSettings>{'<STIMSettings/>' * stimulator}</nedf>"
    )
    content = bytearray(header.encode().ljust(10240, b"\0"))
    for sample, values in enumerate(three_bytes(signal.T * 6 * (2**23 - 1) / 2.4e6, ">")):
        content += b"\x07" * 2 * motion * (sample % 5 == 0) + values.tobytes() + b"\x09" * 6 * len(labels) * stimulator
        content += struct.pack(">i", dict(triggers).get(sample, 0))
    path.write_bytes(content)
    return path


def write_curry(path, labels, signal, *, events=(), text=False, by_channel=False, trials=1, places=None):
    """Curry 7 as .dat, and Curry 8 as .cdt. `places` are the labels' rows from 1, with 0 for one that is not stored."""

    def block(name, lines, kind=""):
        return "".join(f"{line}\r\n" for line in [f"{name} START{kind}", *lines, f"{name} END{kind}"])

    table = signal if by_channel else signal.T
    np.savetxt(path, table, "%.2f") if text else path.write_bytes(table.astype("<f4").tobytes())
    facts = {
        "NumSamples": signal.shape[1] // trials,
        "NumChannels": len(signal),
        "NumTrials": trials,
        "SampleFreqHz": 250,
        "SampleTimeUsec": 4000,
        "TriggerOffsetUsec": -200_000,
        "DataFormat": "ASCII" if text else "FLOAT",
        "DataSampOrder": "CHAN" if by_channel else "SAMP",
    }
    header = block("DATA_PARAMETERS", [f"   {key} = {value}" for key, value in facts.items()])
    header += block("DEVICE_PARAMETERS", ["DataUnit = uV", f"NumChanThisGroup = {len(labels)}"])
    header += block("CHAN_IN_FILE", places, "_LIST") if places else ""
    if trials > 1:
        header += block("EPOCH_INFORMATION", [f"1 1 {trial + 7} 1 0 0 0" for trial in range(trials)], "_LIST")
    names = block("LABELS", labels, "_LIST")
    files = {".dap": header, ".rs3": names} if path.suffix == ".dat" else {".cdt.dpa": header + names}
    if events:
        lines = [f"{sample} 0 {code} -1 {sample} {sample} 0 0" for sample, code in events]
        files[".cef" if path.suffix == ".dat" else ".cdt.cef"] = block("NUMBER_LIST", lines, "_LIST")
    for ending, content in files.items():
        path.with_suffix(ending).write_bytes(content.encode())
    return path


def write_persyst(path, labels, signal, *, comments=(), times=()):
    path.with_suffix(".dat").write_bytes(counts(signal))
    lines = ["[FileInfo]", rf"File=D:\Archive\{path.stem}.dat", "FileType=Interleaved", "SamplingRate=250"]
    lines += ["HeaderLength=0", f"Calibration={STEP}", f"WaveformCount={len(labels)}", "DataType=0", "[ChannelMap]"]
    lines += [f"{label}-Ref={row}" for row, label in enumerate(labels, 1)]
    path.write_text("\n".join([*lines, "[SampleTimes]", *times, "[Comments]", *comments, ""]))
    return path


def write_nsx(path, labels, packets, *, version=2):
    """Each packet is (first sample on the clock, signal). Version 3 counts nanoseconds."""
    magic, head, clock = (b"NEURALCD", "<BII", 30_000) if version == 2 else (b"BRSMPGRP", "<BQI", 10**9)
    content = struct.pack("<8sBxI272xII16xI", magic, version, 314 + 66 * len(labels), 120, clock, len(labels))
    for label in labels:
        content += struct.pack("<2s2x16s2x4h16s20x", b"CC", label.encode(), -32764, 32764, -8191, 8191, b"uV")
    for onset, signal in packets:
        content += struct.pack(head, 1, onset * clock // 250, signal.shape[1]) + counts(signal)
    path.write_bytes(content)
    return path


def write_neuralynx(path, label, records):
    """Each record is (first sample on the clock, up to 512 samples). The input is inverted, as is usual."""
    header = (
        f"-AcqEntName {label}\r\n-SamplingFrequency 250\r\n-ADBitVolts {STEP / 1e6:.12f}\r\n-InputInverted True\r\n"
    )
    content = header.encode().ljust(2**14, b"\0")
    for onset, values in records:
        content += struct.pack("<QIII", 10**9 + 4000 * onset, 0, 250, len(values)) + counts(-values).ljust(1024, b"\0")
    path.write_bytes(content)
    return path


def write_neuralynx_events(path, events):
    """Events are (sample, state of the port, text)."""
    records = (struct.pack("<6xQ2xH38x128s", 10**9 + 4000 * at, port, text.encode()) for at, port, text in events)
    path.write_bytes(bytes(2**14) + b"".join(records))


def write_mef(path, labels, parts, notes=()):
    """Each part is (first sample on the clock, signal), and each note (sample, text)."""
    import pymef

    def time(sample):
        return 1_600_000_000_000_000 + 4000 * sample

    session = pymef.MefSession(str(path), "", read_metadata=False, new_session=True)
    for row, label in enumerate(labels):
        facts = {"sampling_frequency": 250, "units_conversion_factor": STEP, "units_description": b"uV"}
        facts["acquisition_channel_number"], first = row, 0
        for segment, (onset, signal) in enumerate(parts):
            span, clock = (time(onset), time(onset + signal.shape[1])), {"recording_time_offset": 0, "GMT_offset": 0}
            session.write_mef_ts_segment_metadata(
                label, segment, "", "", *span, {**facts, "start_sample": first}, clock
            )
            session.write_mef_ts_segment_data(label, segment, "", "", 100, np.round(signal[row] / STEP).astype("i4"))
            first += signal.shape[1]
    if notes:
        records = [{"type": "Note", "time": time(sample), "text": text} for sample, text in notes]
        session.write_mef_records("", "", time(0), time(10**4), 0, records)
    return path


def write_ant(path, labels, signal):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for label in labels:
        pyeep.add_channel(channels, label, "CPz", "uV")
    handle = pyeep.write_cnt(str(path), 250, channels, 1)
    pyeep.add_samples(handle, signal.T.ravel().tolist(), len(labels))
    pyeep.close(handle)
    pyeep.close_channel_info(channels)
    return path


def write_simple_binary(path, signal, *, lines, categories=()):
    """EGI's, as 16-bit counts. `lines` are (samples,) by event code. With categories, each has one segment."""
    header = struct.pack(">i6hi5h", 3 if categories else 2, 2020, 1, 1, 12, 0, 0, 0, 250, len(signal), 1, 12, 1024)
    segments = np.split(np.vstack([signal, *(line * STEP for line in lines.values())]), len(categories) or 1, axis=1)
    if categories:
        header += struct.pack(">h", len(categories)) + b"".join(bytes([len(name)]) + name for name in categories)
        header += struct.pack(">h", len(segments))
    header += struct.pack(">ih", segments[0].shape[1], len(lines)) + b"".join(lines)
    leads = [struct.pack(">hi", number + 1, 0) for number in range(len(categories))] or [b""]
    path.write_bytes(header + b"".join(lead + counts(part, ">i2") for lead, part in zip(leads, segments, strict=True)))
    return path


def write_gdf_2(path, labels, signals, *, types, version="2.20", events=(), event_rate=250, descriptions=()):
    """In four records of a second, so signals may differ in rate. Events are (sample, code, length)."""
    count = len(labels)
    texts = b"".join(b"\0" + text for text in descriptions) + b"\0\0"
    tags = (b"\x01" + len(texts).to_bytes(3, "little") + texts).ljust(256, b"\0") if descriptions else b""
    duration = struct.pack("<d", 1) if version > "2.20" else struct.pack("<II", 1, 1)
    header = f"GDF {version}".encode().ljust(184, b"\0") + struct.pack("<H50xq", 1 + count + len(tags) // 256, 4)
    header += duration + struct.pack("<H2x", count) + b"".join(label.encode().ljust(16) for label in labels)
    header += bytes(86 * count) + np.full(count, 4274, "<u2").tobytes()  # millivolts
    header += np.repeat([-8, 8, -32000, 32000], count).astype("<f8").tobytes() + bytes(80 * count)
    header += np.array([*(len(signal) // 4 for signal in signals), *types], "<u4").tobytes() + bytes(32 * count)
    columns = [
        three_bytes(signal / STEP, "<")
        if kind == 279
        else np.frombuffer(counts(signal, {3: "<i2", 16: "<f4"}[kind]), "u1")
        for signal, kind in zip(signals, types, strict=True)
    ]
    at, codes, lengths = np.array(events, int).reshape(-1, 3).T
    table = b"\x03" + len(at).to_bytes(3, "little") + struct.pack("<f", event_rate) + (at + 1).astype("<u4").tobytes()
    table += codes.astype("<u2").tobytes() + bytes(2 * len(at)) + lengths.astype("<u4").tobytes()
    path.write_bytes(header + tags + np.hstack([column.reshape(4, -1) for column in columns]).tobytes() + table)
    return path
