"""A miniature of Sleep-EDF."""

import datetime

import edfio
import numpy as np

from tests.miniatures.containers import made
from tests.miniatures.signals import add_rhythm, noise

START = datetime.datetime(1989, 4, 24, 16, 13)
_CLASSES = {"W": 0, "1": 1, "2": 2, "3": 3, "4": 3, "R": 4}


def write_dated_edf(path, signals=(), notes=None, start=START, **settings):
    """Without signals, an EDF+ of annotations only. `notes` are (onset, duration, name)."""
    annotations = notes and [edfio.EdfAnnotation(*note) for note in notes]
    dates = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()} if start else {}
    edfio.Edf(signals, annotations=annotations, **dates, **settings).write(made(path))
    return path


def write_sleep_edf(folder, *, release="expanded", people=("SC400", "SC401", "ST701"), stages="W12234R"):
    """`release` is "expanded" or "2002". `stages` has a letter for each 30 s."""
    for person in people:
        for night in "12":
            code = f"{person}{night}{'E' if person.startswith('SC') else 'J'}"
            signal = noise(code, 3, 3000 * len(stages))
            for epoch, stage in enumerate(stages):
                add_rhythm(signal, 100, _CLASSES[stage], 30 * epoch, 30)
            rows = [
                edfio.EdfSignal(row.astype(float), 100, label=label, physical_dimension="uV")
                for row, label in zip(signal, ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"), strict=True)
            ]
            if release == "2002":
                write_dated_edf(folder / f"{code.lower()}0.rec", rows)
                codes = np.array(["W1234R".index(stage) for stage in stages], float)
                scale = {"physical_range": (0, 9), "digital_range": (0, 9)}
                hypnogram = edfio.EdfSignal(codes, 1 / 30, label="Hypnogram", **scale)
                write_dated_edf(folder / f"{code.lower()}0.hyp", [hypnogram], data_record_duration=30)
            else:
                write_dated_edf(folder / f"{code}0-PSG.edf", rows, data_record_duration=30)
                notes = [(30 * epoch, 30, f"Sleep stage {stage}") for epoch, stage in enumerate(stages)]
                notes.append((30 * len(stages), 86400 - 30 * len(stages), "Sleep stage ?"))
                write_dated_edf(folder / f"{code}{'CH'[night == '2']}-Hypnogram.edf", notes=notes)
    return folder
