"""How much of a run's temporal loss within a recording rests on the waveform running on into the next second.

python benchmarks/temporal_margin.py runs/open
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.models.contract import Mode
from jaxeeg.models.tsp.descriptors import SIZES
from jaxeeg.models.tsp.pretrainer import Pretrainer
from jaxeeg.models.tsp.sites import SITES
from jaxeeg.objectives.tsp import Forward, TSPObjective
from jaxeeg.objectives.tsp_losses import Mask
from jaxeeg.report.verdict import mean
from jaxeeg.training.checkpoints import Checkpoints
from jaxeeg.training.step import TrainState

LEFT_OUT = {"nothing": (0, 0), "the waveform's first second": (0, 1), "its other four seconds": (1, HALF_SECONDS)}


@dataclasses.dataclass(frozen=True)
class Without(TSPObjective):
    """Scores the candidates without some seconds of the future's waveform descriptors."""

    seconds: tuple[int, int]

    def forward(self, model: Pretrainer, batch: Batch, mask: Mask, mode: Mode) -> Forward:
        forward = super().forward(model, batch, mask, mode)
        if forward.temporal is None or not model.predicts_descriptors:
            raise SystemExit("This run has no temporal loss on descriptors.")
        kept = {kind: np.ones(size, np.float32) for kind, size in SIZES.items()}
        kept["waveform"].reshape(HALF_SECONDS, -1)[slice(*self.seconds)] = 0
        predicted, target = forward.temporal
        return forward._replace(temporal=(predicted * np.tile(np.concatenate([*kept.values()]), len(SITES)), target))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run.resolve()
    config = pretrain_config(run / "config.toml", {})
    train_step, records = pretraining_step(config), distinct_records(open_data(config.data, config))
    checkpoints = Checkpoints(run / "checkpoints", train_step.devices, config.checkpoints)
    if (found := checkpoints.newest(lambda _: train_step.abstract_state()._asdict())) is None:
        raise SystemExit(f"{run} has no checkpoint.")
    for name, seconds in LEFT_OUT.items():
        partial = dataclasses.replace(train_step, objective=Without(config.objective, seconds))
        lines = PretrainingTask(config, records, partial).validate(found.step, TrainState(**found.arrays))
        figures = {line["corpus"]: line["loss_temporal_within"] for line in lines}
        figures |= {"mean": mean(lines, "loss_temporal_within"), "chance": mean(lines, "baseline_temporal_within")}
        print(f"Without {name}:", ", ".join(f"{key} {x:.3f}" for key, x in figures.items() if x is not None))


if __name__ == "__main__":
    main()
