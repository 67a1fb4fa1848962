"""Miniatures of the open corpora other than eegmmidb."""

import mne
import numpy as np

from tests.miniatures import containers as write
from tests.miniatures.signals import add_rhythm, labelled, noise

_EEGMAT_SITES = [
    "Fp1",
    "Fp2",
    "F3",
    "F4",
    "F7",
    "F8",
    "T3",
    "T4",
    "C3",
    "C4",
    "T5",
    "T6",
    "P3",
    "P4",
    "O1",
    "O2",
    "Fz",
    "Cz",
    "Pz",
    "A2-A1",
]
_SSVEP_SITES = ["Oz", "O1", "O2", "PO3", "POz", "PO7", "PO8", "PO4"]


def write_eegmat(folder, *, people=4, seconds=25):
    for person in range(people):
        for part in (1, 2):
            signal = labelled(("eegmat", person, part), 21, 500 * seconds, 500, part - 1)
            labels = [*(f"EEG {site}" for site in _EEGMAT_SITES), "ECG ECG"]
            write.write_edf(folder / f"Subject{person:02d}_{part}.edf", signal, 500, labels)
    write.write_rows(folder / "subject-info.csv", [("Subject", "Age", "Count quality"), ("Subject00", 21, 0)], ",")
    return folder


def write_adhd_children(folder, *, people=4, seconds=25):
    """`people` counts children per group."""
    for label, group in enumerate(("Control", "ADHD")):
        for person in range(people):
            name = f"v{40 * (1 - label) + person + 1}p"
            signal = (10 * labelled(name, 19, 128 * seconds, 128, label)).T.astype((np.int16, float)[person % 2])
            write.write_mat(folder / f"{group}_part{1 + person % 2}" / f"{name}.mat", {name: signal})
    return folder


def write_mumtaz(folder, *, people=2, seconds=25):
    """`people` counts those of each group, whose numbers start again."""
    labels = [*(f"EEG {site}-LE" for site in _EEGMAT_SITES[:-1]), "EEG A2-A1", "EEG 23A-23R", "EEG 24A-24R"]
    for label, group in enumerate(("H", "MDD")):
        for person in range(1, people + 1):
            for state in ("EC", "EO"):
                name = "6921143_" * ((group, person, state) == ("H", 2, "EO")) + f"{group} S{person} {state}.edf"
                write.write_edf(folder / name, labelled(name, 22, 256 * seconds, 256, label), 256, labels)
    return folder


def write_sam40(folder, *, release="filtered", people=3):
    """`release` is "filtered" or "raw"."""
    for person in range(1, people + 1):
        for label, task in enumerate(("Relax", "Arithmetic", "Mirror_image", "Stroop")):
            signal = labelled((task, person), 32, 3200, 128, label)
            variables = {"Clean_data" if release == "filtered" else "Data": signal}
            write.write_mat(folder / f"{release}_data" / f"{task}_sub_{person}_trial1.mat", variables)
    return folder


def write_ssvep_exoskeleton(folder, *, release="fif", people=4):
    """`release` is "fif", whose amplitudes are 1,000 times too large, or "gdf", where they are as much too small."""
    for person in range(1, people + 1):
        stem = folder / f"subject{person:02d}" / f"record-[2012.07.0{person}-19.02.16]"
        signal = noise(stem.name, 8, 256 * 50)
        events = [(256 * (1 + 6 * trial), 0, 1 + trial % 4) for trial in range(8)]
        for sample, _, code in events:
            add_rhythm(signal, 256, code - 1, sample / 256, 5)
        if release == "gdf":
            marks = [mark for at, _, code in events for mark in ((at - 128, 33023 + code), (at, 32779))]
            write.write_gdf(stem.with_name(f"{stem.name}.gdf"), signal / 1000, 256, _SSVEP_SITES, marks, limit=0.2)
            continue
        raw = mne.io.RawArray(signal * 1e-3, mne.create_info(_SSVEP_SITES, 256, "eeg"), verbose="error")
        raw.save(write.made(stem.with_name(f"{stem.name}_raw.fif")), verbose="error")
        mne.write_events(stem.with_name(f"{stem.name}-eve.fif"), np.array(events), verbose="error")
    return folder


def write_muse(folder, *, seconds=25):
    samples = 256 * seconds
    for experiment, subject, suffix in (("P300", 1, ".csv"), ("SSVEP", 1, ".csv"), ("SSVEP", 3, ".csv.csv")):
        path = folder / "visual" / experiment / f"subject{subject}" / "session1" / f"data_2017-02-09-18.12.53{suffix}"
        markers = np.arange(samples) % 768 == 300
        table = np.vstack([1.4866e9 + np.arange(samples) / 256, noise((experiment, subject), 5, samples), markers])
        write.write_csv(path, ["timestamps", "TP9", "AF7", "AF8", "TP10", "Right AUX", "Marker0"], table)
    return folder
