"""The demo: the commands that a user would run, one after another, on files that it can write itself."""

from pathlib import Path
from typing import Any

from jaxeeg.data.simulate import CAPS, STATES, simulate_corpus
from jaxeeg.errors import InputError
from jaxeeg.jobs.evaluate import evaluate
from jaxeeg.jobs.finetune.run import finetune
from jaxeeg.jobs.pretrain.run import pretrain
from jaxeeg.progress import log
from jaxeeg.system import files

_STEPS, _EPOCHS = 300, 8


def demo(out: Path, data: Path | None, read: dict[str, Any]) -> Path:
    """Returns the path of the report."""
    files.check_writable(out)
    labels: dict[str, Any] = {}
    if data is None:
        log.info("1. Simulating recordings. Scores on them show only that the code runs.")
        folder = out / "data"
        sources = [simulate_corpus(folder / name, cap, people=24, seconds=120, seed=0) for name, cap in CAPS.items()]
        labelled = simulate_corpus(folder / "study", CAPS["visual"], people=10, seconds=120, seed=1)
        unseen = simulate_corpus(folder / "replication", CAPS["visual"], people=5, seconds=120, seed=2)
        labels = {"events": {state: state for state in STATES}, "window": 5}
    else:
        log.info("1. Reading %s", data)
        sources, labelled, unseen = [data], data, data
    log.info("2. Pretraining")
    encoder = pretrain(data=sources, out=out / "pretrain", model="tiny", steps=_STEPS, read=read)
    log.info("3. Fine-tuning")
    try:
        tuned = finetune(
            data=labelled, out=out / "finetune", pretrained=encoder, epochs=_EPOCHS, labels=labels, read=read
        )
    except InputError as error:
        if data is None:
            raise
        log.warning("The demo ends with pretraining, because it cannot fine-tune on this data: %s", error)
        return encoder / "report.html"
    log.info("4. Evaluating")
    (row,) = evaluate(tuned, data=unseen, out=out / "evaluate", read=read)
    log.info("Balanced accuracy on new people: %.3f (chance %.3f)", row["balanced_accuracy_new_people"], row["chance"])
    return tuned / "report.html"
