"""From a study file to its runs, with every path, model and key checked before the first starts."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.config import recipes
from jaxeeg.config.given import Given, unsaid
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.data.settings import JobConfig
from jaxeeg.data.store.records import Record
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.loading import load_models
from jaxeeg.jobs.finetune.config import names_no_model
from jaxeeg.jobs.pretrain.config import PretrainConfig, in_mixture, pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.study.cells import Checked, checked, people_to_exclude
from jaxeeg.jobs.study.config import StudyConfig, layered, located, tables_of
from jaxeeg.jobs.study.jobs import Job, stamp_of
from jaxeeg.progress import filtered
from jaxeeg.runs import folder as runs
from jaxeeg.settings import NONE


@dataclass(frozen=True, eq=False)
class Cell:
    row: str
    dataset: str
    folder: Path
    checked: Checked
    jobs: dict[int | None, Job]  # by fold where each has an encoder of its own, and otherwise under None


class Plan(NamedTuple):
    pretraining: list[Job]
    cells: list[Cell]  # by data set, so that neighbours share their compiled steps
    encoders: dict[str, Given]  # for those whose settings were resolved


def plan(config: StudyConfig, study: Path, out: Path, rows: Sequence[str], datasets: Sequence[str]) -> Plan:
    planner = _Planner(config, study, out)
    with _each_message_once(), unsaid():
        cells = [planner.cell(row, name) for name in datasets for row in rows if name not in config.rows[row].skip]
        if not cells:
            raise InputError(
                f"{study} has nothing to run: the rows {listed(rows)} skip {listed(datasets)}. Choose other --rows or "
                "--datasets."
            )
        needed = {job.needs.name: job.needs for cell in cells for job in cell.jobs.values() if job.needs}
        for cell in cells:
            _check_started(cell)
    return Plan(list(needed.values()), cells, planner.given)


class _Planner:
    def __init__(self, config: StudyConfig, study: Path, out: Path) -> None:
        self._config, self._study, self._out = config, study, out
        self.given: dict[str, Given] = {}  # by encoder
        self._pretrainings: dict[str, tuple[recipes.Layer, PretrainConfig]] = {}
        self._encoder_jobs: dict[tuple[str, int | str | None], Job] = {}
        self._cells: dict[tuple[str, str], tuple[recipes.Layer, Checked]] = {}
        self._opened: dict[object, tuple[list[Record], Sequence[Record]]] = {}

    def cell(self, name: str, dataset: str) -> Cell:
        settings, found = self._checked(name, dataset)
        where, stage, encoder = f"rows/{name}/{dataset}", self._config.stage, self._pretrained_here(name)
        is_per_fold = encoder and self._config.encoders[encoder].per_fold
        jobs = {}
        for fold in (sorted(found.config.folds) or range(len(found.folds))) if is_per_fold else [None]:
            without = dataset if encoder and self._config.encoders[encoder].per_dataset else fold
            needs = self._encoder_job(encoder, without) if encoder else None
            own = {**settings, **({"pretrained": str(needs.folder)} if needs else {})}
            own, path = (own, where) if fold is None else ({**own, "folds": [fold]}, f"{where}/fold{fold}")
            stamp = stamp_of(found.config, found.identity, fold, needs and needs.stamp)
            jobs[fold] = Job(path, self._out / path, stage, own, stamp, needs)
        return Cell(name, dataset, self._out / where, found, jobs)

    def _pretrained_here(self, name: str) -> str | None:
        """The row's encoder, if the study has to pretrain it."""
        row, encoders = self._config.rows[name], self._config.encoders
        return row.encoder if row.encoder and not (row.scratch or encoders[row.encoder].checkpoint) else None

    def _checked(self, name: str, dataset: str) -> tuple[recipes.Layer, Checked]:
        if (name, dataset) in self._cells:
            return self._cells[name, dataset]
        config, row = self._config, self._config.rows[name]
        tables = list(tables_of(config, name, dataset).values())
        like = self._architecture(row.encoder) if row.encoder else {}
        with _naming(f"{self._study}, row {name} on {dataset}"):
            settings = {"report": False, **layered(tables, self._study)}
            if settings.get("pretrained") == NONE:
                del settings["pretrained"]
            own = recipes.merged(*(table.keys for table in tables[2:]))
            if row.encoder:
                if "pretrained" in settings or own.get("model", like["model"]) != like["model"]:
                    raise InputError(f"The encoder {row.encoder} decides the model. Leave out model and pretrained.")
                settings["model"] = like["model"]
            elif "model" not in own:
                # The recipe's model, or the default, must not pass for the one that the row is named after.
                settings.pop("model", None)
                settings.update({} if "pretrained" in settings else {"model": name})
            if row.scratch:
                settings = recipes.merged(like, settings)
            elif row.encoder and (checkpoint := config.encoders[row.encoder].checkpoint):
                settings["pretrained"] = located(checkpoint, "checkpoint", self._study)
            # Until its weights exist, an encoder is stood in for by its architecture.
            stand_in = like if self._pretrained_here(name) else {}
            found = checked(config.stage, recipes.merged(stand_in, settings))
            if stand_in and (changes := _network_changes(like, found)):
                raise InputError(
                    f"The architecture comes from the encoder {row.encoder}. Leave out: {listed(changes)}."
                )
        self._cells[name, dataset] = settings, found
        return settings, found

    def _architecture(self, encoder: str) -> recipes.Layer:
        """What a run takes from this encoder, other than weights."""
        if checkpoint := self._config.encoders[encoder].checkpoint:
            with _naming(f"{self._study}, encoder {encoder}"):
                source = load_models(located(checkpoint, "checkpoint", self._study), limit=1)[0].card
        else:
            source = self._pretraining(encoder)[1].card()
        preprocessing = recipes.plain(source.preprocessing)
        if source.preprocessing.channels is None:
            del preprocessing["channels"]  # a task may bring its own
        return {"model": source.model, "network": source.network, "preprocessing": preprocessing}

    def _pretraining(self, encoder: str) -> tuple[recipes.Layer, PretrainConfig]:
        if encoder not in self._pretrainings:
            with _naming(f"{self._study}, encoder {encoder}"):
                settings = layered([self._config.pretrain, self._config.encoders[encoder]], self._study)
                self.given[encoder] = Given()
                # A study that was begun when the default was `small` keeps it, or its rows would not be alike.
                is_begun = (self._out / runs.MARKER).exists()
                if is_begun and names_no_model(settings) and "default_preset" not in runs.read_marker(self._out):
                    settings = {**settings, "model": "small"}
                self._pretrainings[encoder] = settings, pretrain_config(None, settings, self.given[encoder])
        return self._pretrainings[encoder]

    def _encoder_job(self, encoder: str, fold: int | str | None) -> Job:
        """Without the test people of the fold of this number, or all the people of the data set of this name."""
        if (encoder, fold) in self._encoder_jobs:
            return self._encoder_jobs[encoder, fold]
        settings, config = self._pretraining(encoder)
        part = "" if fold is None else f"/without-{fold}" if isinstance(fold, str) else f"/fold{fold}"
        path = f"encoders/{encoder}{part}"
        tested, labelled = self._tested(encoder, fold) if fold is not None else (set(), [])
        with _naming(f"{self._study}, encoder {encoder}"):
            config.built_objective.starting_weights(pretraining_step(config).model_def)
            everything, records = self._records(config)
            people = {record.entry.person for record in records}
            if strangers := sorted(set(config.exclude) - people):
                raise InputError(f"exclude names {listed(strangers)}, who are not in the data. Write corpus/subject.")
            sizes = Counter(person.partition("/")[0] for person in people.difference(config.exclude))
            self.given[encoder].warn(in_mixture(config, list(sizes), max(sizes.values(), default=0) > 1))
            if fold is not None:
                excluded = {*config.exclude, *(people_to_exclude(tested, [*labelled, *everything]) & people)}
                if excluded == people and isinstance(fold, str):
                    raise InputError(
                        f"Everybody is in the data set {fold}, so per_dataset leaves nobody to pretrain on. Add data."
                    )
                if excluded == people:
                    raise InputError(
                        f"Fold {fold} tests everybody, so nobody is left to pretrain on. Add data, or split by subject."
                    )
                config = config.replace(exclude=sorted(excluded))
                settings = {**settings, "exclude": list(config.exclude)}
            more = [runs.weights_identity(load_models(config.pretrained, limit=1)[0])] if config.pretrained else []
            job = Job(
                path, self._out / path, "pretrain", settings, stamp_of(config, runs.data_identity(records), *more)
            )
            if not job.is_finished:
                runs.check_settings(job.folder, "pretrain", config)
        return self._encoder_jobs.setdefault((encoder, fold), job)

    def _tested(self, encoder: str, fold: int | str) -> tuple[set[str], list[Record]]:
        """A fold's test people and all labelled recordings, over the whole study, whatever part of it is to run."""
        people: set[str] = set()
        records: dict[int, Record] = {}
        for name, row in self._config.rows.items():
            for dataset in self._config.datasets if self._pretrained_here(name) == encoder else ():
                if dataset in row.skip or (isinstance(fold, str) and dataset != fold):
                    continue
                found = self._checked(name, dataset)[1]
                assert found.examples is not None
                if isinstance(fold, str):
                    people.update(np.unique(found.examples.people).tolist())
                elif fold < len(found.folds):
                    unseen = np.union1d(found.folds[fold].test, found.folds[fold].withheld)
                    people.update(np.unique(found.examples.people[unseen]).tolist())
                else:
                    continue
                records.update((id(record), record) for record in self._records(found.config)[0])
        return people, list(records.values())

    def _records(self, config: JobConfig) -> tuple[list[Record], Sequence[Record]]:
        """The recordings with their copies, and without."""
        if (key := (config.data, config.read, config.preprocessing, config.strict)) not in self._opened:
            stores = open_data(config.data, config)
            self._opened[key] = [record for store in stores for record in store.records], distinct_records(stores)
        return self._opened[key]


def _network_changes(like: recipes.Layer, found: Checked) -> list[str]:
    free = (*runs.FREE_KEYS, "network.descriptors")  # they pass the encoder by
    return recipes.differences({"network": like["network"]}, {"network": found.config.network}, free)


def _check_started(cell: Cell) -> None:
    """Refuses now, and not hours later, a folder that was begun with other settings."""
    for job in cell.jobs.values():
        if job.folder.exists() and job.is_ready and not job.is_finished:
            config = checked(job.stage, job.settings).config if job.needs else cell.checked.config
            runs.check_settings(job.folder, job.stage, config)


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _each_message_once() -> contextlib.AbstractContextManager[None]:
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = len(said)
        said.add(record.getMessage())
        return len(said) > known

    return filtered(is_new)
