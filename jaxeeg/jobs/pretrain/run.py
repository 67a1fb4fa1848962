"""The `pretrain` job."""

import os
from pathlib import Path
from typing import Any

from jaxeeg.config.given import Given
from jaxeeg.config.recipes import Recipe
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.inference.loading import load_models
from jaxeeg.inference.shifts import warn_of_unplaced
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune.starts import seen_before
from jaxeeg.jobs.pretrain.config import PretrainConfig, in_mixture, pretrain_config
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.models.definition import ModelDef
from jaxeeg.objectives.contract import pretraining_def
from jaxeeg.plugins import NETWORKS, trusting
from jaxeeg.progress import collected_warnings, log
from jaxeeg.runs import folder as runs
from jaxeeg.runs.seen import checkpoint_record
from jaxeeg.runs.summary import with_summary
from jaxeeg.system import files
from jaxeeg.training.devices import hosts
from jaxeeg.training.devices.mesh import DeviceMesh
from jaxeeg.training.loop import Output, train
from jaxeeg.training.step import TrainStep


def pretrain(recipe: Recipe = None, *, out: str | os.PathLike[str], trust_code: bool = False, **settings: Any) -> Path:
    """Pretrains an encoder into the run folder `out`, or resumes it there, and returns its path.

    `settings` are recipe keys, and override the recipe: `pretrain(data=["eeg"], out="run", model="tiny", steps=300)`.
    `model` and `objective` may be classes.
    """
    run, given = files.run_path(out), Given()
    hosts.start()
    with collected_warnings() as warnings, trusting(trust_code):
        config = pretrain_config(recipe, settings, given, run)
        hosts.on_leader(lambda: runs.check_settings(run, "pretrain", config))
        step = pretraining_step(config)
        start = load_models(config.pretrained, limit=1, whole=True)[0] if config.pretrained else None
        weights = _carried_over(start, step.model_def, config) | config.built_objective.starting_weights(step.model_def)
        task = PretrainingTask(config, distinct_records(open_data(config.data, config)), step, weights, run)
        warn_of_unplaced(card := config.card(), [pool.montage for pool in task.mixture.pools])
        given.warn(in_mixture(config, list(task.shares), task.is_validated))
    earlier = seen_before(start)
    card = card.replace(**earlier | {"tuned_on": earlier["tuned_on"] | task.labelled})
    more = [runs.weights_identity(start)] if start else []
    with runs.claimed(run, "pretrain", config, runs.data_identity(task.training_records, *more, *task.label_identity)):
        record = checkpoint_record(card, run / "checkpoints", task.training_records)
        output = Output(run, run / "checkpoints", record, config.checkpoints, config.runtime)
        log.info(
            "Pretraining %s (%s parameters) for %d steps of %d windows on %d device(s)",
            *(config.model, f"{step.model_def.parameter_count:,}", task.steps, config.batch_size, step.devices.count),
        )
        train(step, task, task.initial_state, config.log_every, output)
        from jaxeeg.jobs.report import finish_run  # so that the first step need not wait for Matplotlib

        finish_run(run, {"warnings": warnings})
    return with_summary(run)


def pretraining_step(config: PretrainConfig, mesh: DeviceMesh | None = None) -> TrainStep:
    objective = config.built_objective
    model_def = pretraining_def(objective, NETWORKS[config.network_name], config.network, config.preprocessing.sfreq)
    return TrainStep.of(model_def, objective, config, objective.trained_prefixes(model_def), mesh)


def _carried_over(start: TrainedModel | None, model_def: ModelDef, config: PretrainConfig) -> dict[str, Any]:
    """The encoder's weights, and the objective's own where the start has them. Labels' heads begin anew."""
    if start is None:
        return {}
    shapes = {name: own.shape for name, own in model_def.shapes.items() if "/task_heads/" not in name}
    # Among other objectives, CBraMod's own keeps its layer under its name.
    moved = {name.replace("pretext/", "pretext/cbramod/"): own for name, own in start.weights.items()}
    found = {name: own for name, own in {**start.weights, **moved}.items() if shapes.get(name) == own.shape}
    if any(name not in found and not name.startswith("head/") for name in model_def.parameters):
        log.info("The encoder comes from %s. Layers that only this objective needs start afresh.", config.pretrained)
    return found
