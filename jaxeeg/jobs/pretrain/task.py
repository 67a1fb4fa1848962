"""What pretraining trains on and how it is validated."""

import contextlib
import functools
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.data.pipeline import prefetched
from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
from jaxeeg.data.pretraining.shapes import Shape
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.data.store.columns import code_of
from jaxeeg.data.store.records import Record, Records
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.jobs.pretrain.validation import Validation
from jaxeeg.progress import log
from jaxeeg.report.verdict import doubts, is_collapsed, losses_in, mean
from jaxeeg.training.cost import peak_flops
from jaxeeg.training.loop import TrainingTask
from jaxeeg.training.optimizer import Hyperparams, scheduled_rate
from jaxeeg.training.step import Executable, TrainState, TrainStep, side_by_side

_SHORT_RUN = 200  # up to here it pays to look which shapes the steps will have, and compile only those


class PretrainingTask(TrainingTask):
    title = "Pretraining"

    def __init__(
        self,
        config: PretrainConfig,
        records: Sequence[Record],
        train_step: TrainStep,
        given: dict[str, Any] | None = None,
    ) -> None:
        """`given` weights replace the initial ones of their names."""
        self._config, self._train_step, self._given, self.memory = config, train_step, given, {}
        training, held_out = split_people(usable_records(records, config), config)
        self.training_records, self.is_validated = training, bool(len(held_out))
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
        self._validation = Validation(config, held_out, train_step)
        self.batch_size = config.batch_size
        self.epoch_windows = sum(pool.seconds for pool in self.mixture.pools) / (2 * HALF_SECONDS)
        self.steps = config.steps or math.ceil(config.epochs * self.epoch_windows / config.batch_size)
        self._validate_every = config.validation.every or max(100, -(-self.steps // 10))
        self._peak = peak_flops(train_step.devices, config.precision, config.runtime.peak_tflops)
        self._flops: dict[Shape, float] = {}

    def initial_state(self) -> TrainState:
        return self._train_step.initial_state(self._config.seed, self._given)

    def batches(self, start: int) -> contextlib.AbstractContextManager[Iterator[Batch]]:
        return prefetched(self._read, start, self.steps, self._config.runtime.reader_threads, self.batch_size)

    def hyperparams(self, step: int) -> Hyperparams:
        optimizer = self._config.optimizer
        return Hyperparams(scheduled_rate(optimizer, step, self.steps), optimizer.weight_decay)

    def recordings(self, step: int) -> list[str]:
        return sorted({record.entry.path for record, _ in self.mixture.draw(step).windows})

    def compile(self, start: int) -> None:
        shapes = self.mixture.shapes
        if self.steps - start <= _SHORT_RUN:
            shapes = sorted({self.mixture.shape(step) for step in range(start, self.steps)})
        held_out = self._validation.corpora
        jobs: list[Callable[[], object]] = [functools.partial(self.executable, shape) for shape in shapes]
        jobs += [self._validation.compile] if held_out else []
        log.info(
            "Compiling the step for %d batch shape(s)%s; %.0f%% of the tokens will be padding",
            *(len(shapes), ", and validation" if held_out else "", 100 * self.mixture.shape_use().padding),
        )
        side_by_side(jobs)
        self._flops = {shape: self.executable(shape).flops for shape in shapes}

    def executable(self, shape: Shape) -> Executable:
        state, hyperparams = self._train_step.abstract_state(), Hyperparams(np.float32(0), np.float32(0))
        return self._train_step.compiled.executable(state, hyperparams, self.abstract_batch(shape, self.batch_size))

    def abstract_batch(self, shape: Shape, rows: int) -> Batch:
        return self._train_step.devices.abstract(self.mixture.empty(shape, rows))

    def before_training(self, step: int, state: TrainState) -> None:
        untrained = self.memory.setdefault("untrained", {})
        if missing := [corpus for corpus in self._validation.corpora if corpus not in untrained]:
            # An older version's checkpoint lacks these figures, but the seed gives the first weights again.
            weights = self.initial_state().weights if step else state.weights
            for corpus in missing:
                line = self._validation.line(corpus, weights)
                untrained[corpus] = {f"untrained_{name}": line[f"loss_{name}"] for name in losses_in([line])}

    def notes(self, steps: range, seconds: float) -> dict[str, Any]:
        notes: dict[str, Any] = {"corpus": self.mixture.pool(steps[-1]).corpus}
        notes["compiled_shapes"] = len(self._train_step.compiled.executables)
        if self._peak:
            flops = sum(self._flops[self.mixture.shape(step)] for step in steps)
            notes["flops_utilization"] = round(flops / seconds / self._peak, 5)
        return notes

    def should_validate(self, step: int) -> bool:
        return step % self._validate_every == 0 or step == self.steps

    def validate(self, step: int, state: TrainState) -> list[dict[str, Any]]:
        validation, untrained = self._validation, self.memory.get("untrained", {})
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
        return lines

    def _read(self, step: int) -> Batch:
        devices = self._train_step.devices
        return devices.put(self.mixture.batch(step, devices.own_rows(self.batch_size)))


def usable_records(records: Sequence[Record], config: PretrainConfig) -> Records:
    records = Records.of(records)
    (corpora, names), people = records.corpora(), records.numbers("person")
    present = {names[number] for number in np.unique(corpora)}
    for name in config.mixture.weights.keys() - present:
        raise unknown_name("corpus in mixture.weights:", name, present)
    excluded = np.array([code_of(person) for person in config.exclude], np.uint64)
    is_excluded = _among(people, excluded)
    for stranger in np.flatnonzero(~_among(excluded, people[is_excluded])):
        known = [json.loads(text) for texts in records.distinct("person").texts("person") for text in texts]
        raise unknown_name("person in exclude:", config.exclude[stranger], known)
    is_wanted = ~is_excluded & np.array([config.mixture.weights.get(name) != 0 for name in names], bool)[corpora]
    has_window = records.numbers("run_count") > 0
    need = f"a window takes {2 * HALF_SECONDS} s without a gap, in which two or more channels, and most, are good"
    if not (usable := records[is_wanted & has_window]):
        raise InputError(f"No usable window in {listed(config.data)}: {need}. See `jaxeeg inspect`, or add recordings.")
    if unusable := records[is_wanted & ~has_window]:
        paths = listed(record.entry.path for record in unusable[:3])
        rest = f" and {len(unusable) - 3} more" if len(unusable) > 3 else ""
        log.warning("%d recording(s) give no window (%s): %s", len(unusable), need, paths + rest)
    return usable


def split_people(records: Records, config: PretrainConfig) -> tuple[Records, Records]:
    """The recordings to train on, and those of the people held out for validation."""
    corpora, names = records.corpora()
    held_out = [np.zeros(0, np.uint64)]
    for number in np.unique(corpora) if config.validation.share else ():
        people = records[corpora == number].distinct("person")
        count = min(max(round(config.validation.share * len(people)), 1), len(people) - 1)
        held_out.append(people[np.argsort(_lots(people, config.seed))[:count]].numbers("person"))
        if count == 0:
            log.warning("%s has one person, so nobody is held out and it gets no validation loss.", names[number])
    is_held_out = _among(records.numbers("person"), np.concatenate(held_out))
    return records[~is_held_out], records[is_held_out]


def _lots(people: Records, seed: int) -> np.ndarray:
    """The first 64 bits of each one's `files.digest([seed, person])`, which itself takes five times as long."""
    form = b"[%d, %%b]" % seed
    parts = [b"".join([hashlib.sha256(form % text).digest()[:8] for text in texts]) for texts in people.texts("person")]
    return np.frombuffer(b"".join(parts), ">u8").astype(np.uint64)


def _among(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """`np.isin`, in a third of its memory."""
    if not len(chosen):
        return np.zeros(len(values), bool)
    chosen = np.sort(chosen)
    return chosen.take(chosen.searchsorted(values), mode="clip") == values


def _figures(lines: list[dict[str, Any]]) -> str:
    parts = []
    for name, loss in losses_in(lines).items():
        if (value := mean(lines, f"loss_{name}")) is not None:
            rivals = {"untrained": mean(lines, f"untrained_{name}"), loss.baseline: mean(lines, f"baseline_{name}")}
            beside = ", ".join(f"{rival} {level:.3f}" for rival, level in rivals.items() if level is not None)
            parts.append(f"{loss.title.replace(' loss', '')} {value:.3f} ({beside})")
    return ", ".join(parts)
