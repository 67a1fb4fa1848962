"""The known corpora. Each module declares one, or a family, and `CORPORA` lists them."""

from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import unknown_name
from jaxeeg.io.corpora.bci import bci_iv_2a, eegmmidb, muse, ssvep_exoskeleton
from jaxeeg.io.corpora.clinical import adhd_children, hbn, mumtaz, predct, sleep_edf, tdbrain, tuh
from jaxeeg.io.corpora.contract import Corpus, Facts, Release
from jaxeeg.io.corpora.mental_state import eegmat, emotionhelper, sam40, seed
from jaxeeg.io.corpora.task import Task
from jaxeeg.io.folders import Folders
from jaxeeg.io.formats.names import suffix_of

CORPORA = {
    corpus.name: corpus
    for corpus in (
        eegmmidb.CORPUS,
        eegmat.CORPUS,
        adhd_children.CORPUS,
        sam40.CORPUS,
        ssvep_exoskeleton.CORPUS,
        muse.CORPUS,
        mumtaz.CORPUS,
        seed.SEED,
        seed.SEED_IV,
        seed.SEED_V,
        seed.GERMAN,
        seed.FRENCH,
        emotionhelper.CORPUS,
        tuh.TUAB,
        tuh.TUEV,
        hbn.CORPUS,
        tdbrain.CORPUS,
        predct.CORPUS,
        bci_iv_2a.CORPUS,
        sleep_edf.CORPUS,
    )
}


class Recognised(NamedTuple):
    corpus: Corpus
    release: Release | None  # None where `--corpus` names the corpus but the file's name fits none of its releases
    facts: Facts


def corpus_names() -> tuple[str, ...]:
    return tuple(CORPORA)


def corpus_named(name: str) -> Corpus:
    if name not in CORPORA:
        raise unknown_name("corpus", name, CORPORA)
    return CORPORA[name]


def tasks_of(layout: str | None) -> tuple[Task, ...]:
    """A known corpus's labelled tasks, the default first. Empty for any other name."""
    return CORPORA[layout].tasks if layout in CORPORA else ()


def default_task(layout: str | None) -> Task | None:
    return next((task for task in tasks_of(layout) if not task.only_by_name), None)


def recognise(path: Path, folders: Folders, forced: str | None = None) -> Recognised | None:
    """The corpus that an absolute path belongs to, and what its place in the layout says about it."""
    text, suffix = path.as_posix(), suffix_of(path)
    for corpus in (corpus_named(forced),) if forced else CORPORA.values():
        if suffix not in corpus.suffixes:
            continue
        for release in corpus.releases:
            match = release.pattern.search(text)
            trusted = not release.evidence or (forced and not release.left_out)
            if match and (trusted or any(sign(path, folders) for sign in release.evidence)):
                facts = {key: value for key, value in match.groupdict().items() if value is not None}
                return Recognised(corpus, release, facts if release.left_out else corpus.complete(facts, path, folders))
        if forced:
            return Recognised(corpus, None, {})
    return None
