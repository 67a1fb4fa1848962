"""The `pretrain` stage."""

import functools
import os
from pathlib import Path
from typing import Any

from flax import nnx

from jaxeeg.config.given import Given
from jaxeeg.data.store.records import Records
from jaxeeg.evaluation import results
from jaxeeg.jobs import unused
from jaxeeg.jobs.prepare import distinct_records, open_data, warn_of_unplaced
from jaxeeg.jobs.pretrain.config import PretrainConfig, pretrain_config
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.jobs.report import write_report
from jaxeeg.models.definition import ModelDef, Weights
from jaxeeg.models.tsp.pretrainer import Pretrainer
from jaxeeg.models.tsp.settings import SAMPLES, TSPSettings
from jaxeeg.objectives.tsp import TSPObjective
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import ModelCard
from jaxeeg.runs.identity import data_identity
from jaxeeg.runs.seen import checkpoint_record
from jaxeeg.system import files
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import DeviceMesh, devices
from jaxeeg.training.loop import Output, train
from jaxeeg.training.optimizer import AdamW
from jaxeeg.training.step import TrainStep


def pretrain(recipe: str | os.PathLike[str] | None = None, *, out: str | os.PathLike[str], **settings: Any) -> Path:
    """Pretrains TSP into the run folder `out`, or resumes it there, and returns its path.

    `settings` are recipe keys, and override the recipe: `pretrain(data=["eeg"], out="run", model="tiny", steps=300)`.
    """
    with collected_warnings() as warnings:
        given = Given()
        config, run = pretrain_config(recipe, settings, given), files.run_path(out)
        hosts.start()
        hosts.on_leader(lambda: runs.check_settings(run, "pretrain", config))
        target = _target_projection(config)
        train_step = pretraining_step(config)
        train_step.devices.check_batch_size(config.batch_size, config.optimizer.accumulation)
        task = task_of(config, distinct_records(open_data(config.data, config)), train_step, target)
        given.warn(unused.in_mixture(config, list(task.shares), task.is_validated))
    card = ModelCard(
        model="tsp",
        network=config.network.model_dump(),
        preprocessing=config.preprocessing,
        samples=SAMPLES,
    )
    with runs.claimed(run, "pretrain", config, data_identity(task.training_records)):
        record = checkpoint_record(card, run / "checkpoints", task.training_records)
        output = Output(run, run / "checkpoints", record, config.checkpoints, config.runtime)
        log.info(
            "Pretraining %s (%s parameters) for %d steps of %d windows on %d device(s)",
            *(config.model, f"{train_step.model_def.parameter_count:,}", task.steps, config.batch_size),
            train_step.devices.count,
        )
        train(train_step, task, task.initial_state, config.log_every, output)
        result = {"format_version": results.FORMAT_VERSION, "warnings": warnings}
        hosts.on_leader(lambda: files.write_json(run / "result.json", result))
        hosts.on_leader(lambda: write_report([run], run / "report.html"))
    return run


@functools.lru_cache(4)
def pretrainer_def(network: TSPSettings, needs_frames: bool = False) -> ModelDef:
    def build(rngs: nnx.Rngs) -> Pretrainer:
        return Pretrainer(network, rngs, needs_frames)

    return ModelDef(build)


def pretraining_step(config: PretrainConfig, mesh: DeviceMesh | None = None) -> TrainStep:
    objective = config.objective
    # What only a loss that is off would use is left alone, so that it costs no time and weight decay spares it.
    trained = ["encoder/"]
    trained += ["decoder/", "reconstruction/"] if objective.spatial_weight else []
    trained += ["future"] if objective.temporal_weight else []
    return TrainStep(
        pretrainer_def(config.network, objective.needs_frames),
        TSPObjective(objective),
        AdamW.of(config.optimizer),
        mesh or devices(config.runtime.fsdp),
        config.precision,
        config.optimizer.accumulation,
        tuple(trained),
    )


def task_of(
    config: PretrainConfig, records: Records, train_step: TrainStep, given: Weights | None = None
) -> PretrainingTask:
    task = PretrainingTask(config, records, train_step, given)
    if config.network.channel_code == "position":
        warn_of_unplaced([pool.montage for pool in task.mixture.pools])
    return task


def _target_projection(config: PretrainConfig) -> dict[str, Any]:
    if config.objective.target_weights is None:
        return {}
    from jaxeeg.models.pretrained.biot import biot_projection

    return dict(
        zip(("target_kernel", "target_bias"), biot_projection(Path(config.objective.target_weights)), strict=True)
    )
