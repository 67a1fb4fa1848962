"""Writes a tiny simulated store, runs and exports, with what they gave, for every later version to open.

`python -m tests.compatibility.stored` writes `fixtures/VERSION` anew. Never do that to a version that was released.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import jaxeeg
from jaxeeg.data.store.reading import open_store
from jaxeeg.inference.loading import export
from jaxeeg.io.recording import Event
from jaxeeg.system import files
from jaxeeg.system.files import read_log
from tests.support import write_noise, write_study, write_trials

FIXTURES = Path(__file__).with_name("fixtures")
CHANNELS = ("C3", "C4", "Cz")
MODELS = ("pretrain", "finetune", "export-tsp", "export-tangent", "export-spectrum")
MIDDLE, END = 2, 4  # the steps of the checkpoints
_LOOP = {"log_every": 1, "checkpoints": {"every": MIDDLE}}
_MINUTE_TSP = {"width": 4, "encoder_layers": 1, "decoder_layers": 1, "heads": 2}


def write(folder):
    """Fills an empty folder. The pretraining run is left as if it had been killed in the middle."""
    with tempfile.TemporaryDirectory() as name:
        work = Path(name).resolve()
        kept = _trained(work)
        expected = {
            "store": store_contents(kept / "store"),
            "losses": {run: losses(kept / run) for run in ("pretrain", "finetune")},
        }
        shutil.rmtree(kept / "pretrain" / "checkpoints" / str(END))
        expected["outputs"] = {model: outputs(kept / model, kept / "new.edf") for model in MODELS}
        files.write_json(kept / "expected.json", expected, indent=None)
        _remove_traces(kept, work)
        shutil.copytree(kept, folder, dirs_exist_ok=True)
    return folder


def store_contents(path):
    """For each recording, its person, channels, events and any breaks, and every 100th sample in microvolts."""
    return [
        {
            "person": record.entry.person,
            "channels": list(record.montage.channels),
            "events": [list(event) for event in record.events()],
            "signal": _rounded(np.nan_to_num(record.signal()[::100].astype(float)) * record.place.gain),
            **({"breaks": [record.breaks().gaps, record.breaks().marks]} if record.place.break_bytes else {}),
        }
        for record in open_store(path).records
    ]


def losses(run):
    return [line["loss"] for line in read_log(run / "metrics.jsonl")]


def outputs(path, recording):
    """From a raw file, so that they depend on the model's preprocessing too."""
    model = jaxeeg.load(path)
    found = {"embeddings": _rounded(model.embed(recording)[:, :8])}
    if model.classes:
        table = model.predict(recording)
        found |= {column: _rounded(table[column]) for column in table if column.startswith("p_")}
    return found


def _trained(work):
    kept, study = work / "kept", write_study(work / "study", people=4, trials=6, channels=CHANNELS)
    write_trials(kept / "new.edf", ["left", "right", "right", "left", "left"], seed=9, channels=CHANNELS, sfreq=128)
    trials = [Event(2.0 * i, 2.0, ("left", "right")[i % 2]) for i in range(6)]
    breaks = [Event(4.5, 1.0, "BAD_muscle"), Event(8.0, 0.0, "boundary")]
    write_noise(study / "sub-01" / "marked.edf", 12, CHANNELS, events=trials + breaks)
    store = jaxeeg.prepare(study, kept / "store")
    sizes = {"model": "tiny", "steps": END, "batch_size": 4, "network": _MINUTE_TSP, "validation": {"batches": 1}}
    encoder = jaxeeg.pretrain(data=store, out=kept / "pretrain", **sizes, **_LOOP)
    tuning = {"data": store, "epochs": 2, "batch_size": 6, "report": False, **_LOOP}
    jaxeeg.finetune(out=kept / "finetune", model="eegnet", **tuning)
    export(jaxeeg.finetune(out=work / "tsp", pretrained=encoder, **tuning), kept / "export-tsp")
    for model in ("tangent", "spectrum"):
        export(jaxeeg.finetune(out=work / model, model=model, **tuning), kept / f"export-{model}")
    return kept


def _remove_traces(kept, work):
    """No file may name the folder that it was made in."""
    for path in (*kept.rglob(".lock"), *kept.rglob("report.html")):
        path.unlink()
    for path in kept.rglob("*"):
        if path.suffix in (".json", ".toml", ".csv", ".txt"):
            path.write_text(path.read_text(encoding="utf-8").replace(str(work), "/simulated"), encoding="utf-8")
        assert path.is_dir() or work.name.encode() not in path.read_bytes(), path


def _rounded(values):
    return np.round(np.asarray(values, float), 5).tolist()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        written = write(Path(scratch))  # first, so that a failure leaves the old fixtures
        files.remove_tree(FIXTURES / jaxeeg.__version__)
        print(shutil.copytree(written, FIXTURES / jaxeeg.__version__))
