"""What pretraining trains on and how it is validated."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pipeline import prefetched
from jaxeeg.data.pretraining.labelled import LabelledMixture, LabelledPool, labelled_pools, labelled_tasks
from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
from jaxeeg.data.pretraining.shapes import Shape
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.data.store.records import Record, Records
from jaxeeg.errors import InputError, listed
from jaxeeg.evaluation.leaks import Seen, seen_in
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.jobs.pretrain.people import split_people, usable_records, wanted_records
from jaxeeg.jobs.pretrain.probe import RunningProbe
from jaxeeg.jobs.pretrain.validation import Validation
from jaxeeg.progress import log
from jaxeeg.report.verdict import LEARNING, doubts, is_collapsed, losses_in, mean
from jaxeeg.runs.folder import examples_identity, write_result
from jaxeeg.training.compiling import Executable
from jaxeeg.training.cost import peak_flops
from jaxeeg.training.loop import TrainingTask
from jaxeeg.training.optimizer import Hyperparams, scheduled_rate
from jaxeeg.training.step import TrainState, TrainStep

_SOON = 200  # steps whose shapes are looked up, to compile them in order, and in a short run no others

_COMPILING_SECONDS, _TOKEN_SECONDS, _PARAMETER_SECONDS = 5.0, 15e-6, 2e-11


class PretrainingTask(TrainingTask):
    title = "Pretraining"

    def __init__(
        self,
        config: PretrainConfig,
        records: Sequence[Record],
        train_step: TrainStep,
        given: dict[str, Any] | None = None,
        run: Path | None = None,
    ) -> None:
        """`given` weights replace the initial ones of their names. What the report shows of learning goes to `run`."""
        self._config, self._train_step, self._given, self._run, self.memory = config, train_step, given, run, {}
        objective, wanted = config.built_objective, wanted_records(records, config)
        usable = wanted if objective.label_share == 1 else usable_records(wanted, config)
        training, held_out = split_people(usable, config)
        self.training_records, self.is_validated = training, bool(len(held_out))
        self.mixture: Any = None
        if objective.label_share < 1:
            pools = pools_of(training)
            self.shares = corpus_shares(pools, config.mixture.weights, config.mixture.temperature)
            self.mixture = Mixture(
                pools,
                shares=self.shares,
                masking=config.batch_masking,
                batch_size=config.batch_size,
                sfreq=config.preprocessing.sfreq,
                seed=config.seed,
            )
        self.labelled, self.label_identity, unlabelled = Seen(), list[Any](), self.mixture
        labelled = self._add_labels(wanted, held_out) if objective.label_share else []
        self.batch_size = config.batch_size
        self.epoch_windows = sum(pool.seconds for pool in self.mixture.pools) / (2 * HALF_SECONDS)
        self.steps = config.steps or math.ceil(config.epochs * self.epoch_windows / config.batch_size)
        tokens = math.inf  # on an accelerator validation is a small part of the work, and compiling a large one
        if unlabelled and train_step.devices.platform.name == "cpu":
            tokens = _tokens_per_compilation(config, train_step.model_def.parameter_count)
            unlabelled.keep_shapes_that_save(tokens / (self.steps * self.batch_size))
        self._validate_every = config.validation.every or max(100, -(-self.steps // 10))
        validations = 1 + -(-self.steps // self._validate_every)  # the untrained encoder's too
        self._validation = Validation(
            config, held_out if objective.label_share < 1 else [], train_step, labelled, tokens / validations
        )
        self._peak = peak_flops(train_step.devices, config.precision, config.runtime.peak_tflops)
        self._flops = functools.cache(lambda shape: self.executable(shape).flops)
        self._probe = RunningProbe(config, train_step.devices) if config.probe.data else None

    def _add_labels(self, records: Records, held_out: Records) -> list[LabelledPool]:
        """Puts labelled batches into the mixture, and returns the held-out people's labelled windows."""
        config, objective = self._config, self._config.built_objective
        settings, unseen = objective.labelling, {record.entry.person for record in held_out}
        tasks = labelled_tasks(records, settings.tasks, settings.labels, config.preprocessing.sfreq, config.seed)
        pools = labelled_pools(tasks, {record.entry.person for record in records} - unseen, settings.most_classes)
        if not pools:
            raise InputError(f"All labelled people of {listed(config.data)} are held out. Lower validation.share.")
        shares = corpus_shares(pools, config.mixture.weights, config.mixture.temperature)
        self.shares = self.shares if self.mixture else shares
        self.mixture = LabelledMixture(
            pools,
            shares=shares,
            classes=settings.most_classes,
            batch_size=config.batch_size,
            seed=config.seed,
            rest=self.mixture,
            share=objective.label_share,
        )
        self.labelled = seen_in(r for pool in pools for r in pool.examples.records_of(np.arange(len(pool.examples))))
        self.label_identity = [examples_identity(task, None) for task in tasks]
        for task in tasks:
            log.info("%s: %d labelled windows of %s", task.records[0].entry.corpus, len(task), listed(task.classes))
        return labelled_pools(tasks, unseen, settings.most_classes)

    def initial_state(self) -> TrainState:
        return self._train_step.initial_state(self._config.seed, self._given)

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        return prefetched(self._read, start, self.steps, self._config.runtime.reader_threads, self.batch_size)

    def hyperparams(self, step: int) -> Hyperparams:
        optimizer = self._config.optimizer
        return Hyperparams(scheduled_rate(optimizer, step, self.steps), optimizer.weight_decay)

    def recordings(self, step: int) -> list[str]:
        return self.mixture.recordings(step)

    def compilations(self, start: int) -> list[Callable[[], object]]:
        shapes = dict.fromkeys(self.mixture.shape(step) for step in range(start, min(start + _SOON, self.steps)))
        shapes |= dict.fromkeys(self.mixture.shapes if start + _SOON < self.steps else ())
        log.info(
            "Compiling the step for %d batch shape(s)%s; %.0f%% of the tokens will be padding",
            *(len(shapes), ", and validation" * bool(self._validation.corpora), 100 * self.mixture.shape_use().padding),
        )
        return [*(functools.partial(self.executable, shape) for shape in shapes), *self._validation.compilations()]

    def executable(self, shape: Shape) -> Executable:
        state, hyperparams = self._train_step.abstract_state(), Hyperparams(np.float32(0), np.float32(0))
        return self._train_step.compiled.executable(state, hyperparams, self.abstract_batch(shape, self.batch_size))

    def abstract_batch(self, shape: Shape, rows: int) -> Batch:
        return self._train_step.devices.abstract(self.mixture.empty(shape, rows))

    def before_training(self, step: int, state: TrainState) -> None:
        if self._probe and "probe" not in self.memory:
            self.memory["probe"] = [{"step": step, "score": self._probe.score(state.weights)}]

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        notes: dict[str, Any] = {"corpus": self.mixture.pool(steps[-1]).corpus}
        notes["compiled_shapes"] = len(self._train_step.compiled.executables)
        if self._peak:
            flops = sum(self._flops(self.mixture.shape(step)) for step in steps)
            notes["flops_utilization"] = round(flops / seconds / self._peak, 5)
        return notes

    def should_validate(self, step: int) -> bool:
        return step % self._validate_every == 0 or step == self.steps

    def validate(self, step: int, state: TrainState) -> list[dict[str, Any]]:
        validation, untrained = self._validation, self._untrained()
        lines = [validation.line(corpus, state.weights) | untrained.get(corpus, {}) for corpus in validation.corpora]
        if collapsed := [line["corpus"] for line in lines if validation.rows > 1 and is_collapsed(line)]:
            log.warning(
                "At step %d the embeddings have collapsed: all windows of %s get nearly the same one. "
                "Try a lower optimizer.learning_rate.",
                *(step, listed(collapsed)),
            )
        if lines:
            log.info("Step %d, held-out people: %s", step, _figures(lines))
        for doubt in doubts(lines) if step == self.steps else ():
            log.info("%s", doubt)
        self._show_learning(step, state)
        return lines

    def _untrained(self) -> dict[str, dict[str, Any]]:
        """By corpus, the losses before any step. The seed gives those weights again, so training need not wait."""
        untrained = self.memory.setdefault("untrained", {})
        if missing := [corpus for corpus in self._validation.corpora if corpus not in untrained]:
            weights = self._train_step.initial_weights(self._config.seed, self._given)
            for corpus in missing:
                line = self._validation.line(corpus, weights)
                untrained[corpus] = {f"untrained_{name}": line[f"loss_{name}"] for name in losses_in([line])}
        return untrained

    def _show_learning(self, step: int, state: TrainState) -> None:
        learning: dict[str, Any] = {"step": step, "examples": list(self._validation.examples.values())}
        if self._probe:
            scores = [*self.memory["probe"], {"step": step, "score": self._probe.score(state.weights)}]
            self.memory["probe"], learning["probe"] = scores, {**self._probe.facts, "scores": scores}
            log.info("Step %d, probe: %.3f (at the start %.3f)", step, scores[-1]["score"], scores[0]["score"])
        if self._run and (self._probe or learning["examples"]):
            write_result(self._run / LEARNING, learning, indent=None)

    def _read(self, step: int) -> Batch:
        devices = self._train_step.devices
        return devices.put(self.mixture.batch(step, devices.own_rows(self.batch_size)))


def _tokens_per_compilation(config: PretrainConfig, parameters: int) -> float:
    """Roughly how many channels two CPU cores train on while they could compile a step. More cores speed up both."""
    patches = 1 if config.network_name == "tsp" else 2 * HALF_SECONDS
    return _COMPILING_SECONDS / (_TOKEN_SECONDS + _PARAMETER_SECONDS * parameters * patches)


def _figures(lines: list[dict[str, Any]]) -> str:
    parts = []
    for name, loss in losses_in(lines).items():
        if (value := mean(lines, f"loss_{name}")) is not None:
            rivals = {"untrained": mean(lines, f"untrained_{name}"), loss.baseline: mean(lines, f"baseline_{name}")}
            beside = ", ".join(f"{rival} {level:.3f}" for rival, level in rivals.items() if level is not None)
            parts.append(f"{loss.title.replace(' loss', '')} {value:.3f} ({beside})")
    return ", ".join(parts)
