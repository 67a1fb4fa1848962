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
from jaxeeg.jobs.pretrain.task import Pretraining
from jaxeeg.jobs.report import write_report
from jaxeeg.models.definition import Blueprint, Weights
from jaxeeg.models.tsp.pretrainer import Pretrainer
from jaxeeg.models.tsp.settings import SAMPLES, TSPSettings
from jaxeeg.objectives.tsp import TSPObjective
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.card import Card
from jaxeeg.runs.identity import data_identity
from jaxeeg.runs.seen import checkpoint_record
from jaxeeg.system import files
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import Devices, devices
from jaxeeg.training.loop import Output, train
from jaxeeg.training.optimizer import AdamW
from jaxeeg.training.step import Learner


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
        learner = pretraining_learner(config)
        learner.devices.check_batch_size(config.batch_size, config.optimizer.accumulation)
        course = course_of(config, distinct_records(open_data(config.data, config)), learner, target)
        given.warn(unused.in_mixture(config, list(course.shares), course.is_validated))
    card = Card(
        model="tsp",
        network=config.network.model_dump(),
        preprocessing=config.preprocessing,
        samples=SAMPLES,
    )
    with runs.claimed(run, "pretrain", config, data_identity(course.training_records)):
        record = checkpoint_record(card, run / "checkpoints", course.training_records)
        output = Output(run, run / "checkpoints", record, config.checkpoints, config.runtime)
        log.info(
            "Pretraining %s (%s parameters) for %d steps of %d windows on %d device(s)",
            *(config.model, f"{learner.blueprint.parameter_count:,}", course.steps, config.batch_size),
            learner.devices.count,
        )
        train(learner, course, course.initial_state, config.log_every, output)
        result = {"format_version": results.FORMAT_VERSION, "warnings": warnings}
        hosts.on_leader(lambda: files.write_json(run / "result.json", result))
        hosts.on_leader(lambda: write_report([run], run / "report.html"))
    return run


@functools.lru_cache(4)
def pretrainer_blueprint(network: TSPSettings, needs_frames: bool = False) -> Blueprint:
    def build(rngs: nnx.Rngs) -> Pretrainer:
        return Pretrainer(network, rngs, needs_frames)

    return Blueprint(build)


def pretraining_learner(config: PretrainConfig, mesh: Devices | None = None) -> Learner:
    objective = config.objective
    # What only a loss that is off would use is left alone, so that it costs no time and weight decay spares it.
    trained = ["encoder/"]
    trained += ["decoder/", "reconstruction/"] if objective.spatial_weight else []
    trained += ["future"] if objective.temporal_weight else []
    return Learner(
        pretrainer_blueprint(config.network, objective.needs_frames),
        TSPObjective(objective),
        AdamW.of(config.optimizer),
        mesh or devices(config.runtime.fsdp),
        config.precision,
        config.optimizer.accumulation,
        tuple(trained),
    )


def course_of(config: PretrainConfig, records: Records, learner: Learner, given: Weights | None = None) -> Pretraining:
    course = Pretraining(config, records, learner, given)
    if config.network.channel_code == "position":
        warn_of_unplaced([pool.montage for pool in course.mixture.pools])
    return course


def _target_projection(config: PretrainConfig) -> dict[str, Any]:
    if config.objective.target_weights is None:
        return {}
    from jaxeeg.models.pretrained.biot import biot_projection

    return dict(
        zip(("target_kernel", "target_bias"), biot_projection(Path(config.objective.target_weights)), strict=True)
    )
