"""Whose recordings pretraining uses, and who is held out."""

import hashlib
import json
from collections.abc import Sequence

import numpy as np

from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.data.store.columns import code_of
from jaxeeg.data.store.records import Record, Records
from jaxeeg.errors import InputError, listed, unknown_name
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.progress import log


def wanted_records(records: Sequence[Record], config: PretrainConfig) -> Records:
    """Without those that `exclude` or a weight of 0 leave out."""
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
    if not is_wanted.any():
        raise InputError(f"exclude and mixture.weights leave nothing of {listed(config.data)}. Leave out fewer.")
    return records[is_wanted]


def usable_records(records: Records, config: PretrainConfig) -> Records:
    has_window = records.numbers("run_count") > 0
    need = f"a window takes {2 * HALF_SECONDS} s without a gap, in which most channels, and at least two, are good"
    if not (usable := records[has_window]):
        raise InputError(f"No usable window in {listed(config.data)}: {need}. See `jaxeeg inspect`, or add recordings.")
    if unusable := records[~has_window]:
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
