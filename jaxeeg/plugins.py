"""Classes by name: those that ship, those of entry points, and users' own. Nothing is imported before it is needed.

This is the only place in the core that names a part of `jaxeeg.methods`, and it names them as a user names a class.
"""

import contextlib
import contextvars
import functools
import importlib.metadata
import inspect
import pkgutil
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError, described, suggestion, unknown_name

ELECTRODE_PRIOR = "jaxeeg.methods.case.prior:ElectrodePrior"
EXTENSIONS = ("jaxeeg.methods.case.vectors:CASE", "jaxeeg.methods.mices.scoring:MICES")
STUDY_JOBS = {"finetune": "jaxeeg.jobs.study.cells:FINETUNE", "spell": "jaxeeg.methods.speller.train:SPELL"}
# By kind of run: the title of its page, and the module whose `sections(folder)` fill it.
PAGES = {
    "select": ("Selection study", "jaxeeg.methods.mices.report"),
    "spell": ("Speller", "jaxeeg.methods.speller.report"),
    "study": ("Study", "jaxeeg.report.study"),
}
_PATH = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_is_trusted = contextvars.ContextVar("is_trusted", default=False)


class StoredName(str):
    """A name that a run or an export gives, and not the user."""

    origin: object

    @classmethod
    def of(cls, name: str, origin: object) -> "StoredName":
        stored = cls(name)
        stored.origin = origin
        return stored


@contextlib.contextmanager
def trusting(trust_code: bool) -> Iterator[None]:
    """With `trust_code`, the block may import the classes that runs and exports name."""
    if not isinstance(trust_code, bool):  # the text "false" must not count as yes
        raise InputError(f"trust_code is {trust_code!r}. Give True or False.")
    before = _is_trusted.set(trust_code or _is_trusted.get())
    try:
        yield
    finally:
        _is_trusted.reset(before)


class Registry:
    """The subclasses of one contract. It iterates over those that ship."""

    def __init__(self, kind: str, contract: str, built_in: Mapping[str, str]) -> None:
        self.kind, self._contract, self._built_in = kind, contract, built_in
        self._registered: dict[str, type] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._built_in)

    def __getitem__(self, name: str) -> Any:
        if name in self._built_in:
            return pkgutil.resolve_name(self._built_in[name])
        return self._registered[name if name in self._registered else self.admit(StoredName.of(name, "The model"))]

    def register(self, cls: Any, name: str | None = None) -> str:
        """Returns the name that runs and exports will know it by."""
        if not (inspect.isclass(cls) and issubclass(cls, contract := self.contract)):
            what = f"{name or cls} is no subclass of jaxeeg.extend.{self.contract.__name__}"
            raise InputError(f"{what}, and so cannot be the {self.kind}. Derive a class from that, and give the class.")
        if cls is contract or name in self._built_in:
            raise InputError(f"{name or cls.__name__} is jaxeeg's own. Give a subclass, under a name of its own.")
        path = f"{cls.__module__}:{cls.__qualname__}"
        known = (own for own, at in {**self._built_in, **self._registered}.items() if at in (path, cls))
        if (name := name or next(known, path)) not in self._built_in:
            self._registered[name] = cls
        return name

    def admit(self, name: str, also: tuple[str, ...] = ()) -> str:
        """Registers the class of this name, unless the name is among `also`. Only a `StoredName` needs trust."""
        if name in (*also, *self._built_in, *self._registered):
            return str(name)
        points = {point.name: point.value for point in importlib.metadata.entry_points(group=f"jaxeeg.{self.kind}s")}
        is_stored, path = isinstance(name, StoredName), points.get(name, name)
        named = f"{getattr(name, 'origin', '')} names the {self.kind} {name}"
        if not _PATH.fullmatch(path):
            if is_stored:
                raise InputError(f"{named}, which is not known here. Install its package, or register it first.")
            known = [own for own in (*also, *self._built_in, *self._registered, *points) if ":" not in own]
            unknown = unknown_name("model" if self.kind == "network" else self.kind, name, known)
            raise InputError(f"{unknown} Name a class of your own as package.module:Class.")
        found = _already_imported(path)
        if found is None and is_stored and not (_is_trusted.get() or path in points.values()):
            raise InputError(
                f"{named}, and to import that runs its code. If you trust it, give --trust-code (trust_code=True)."
            )
        return self.register(found or _imported(path, name, self.kind), str(name))

    def source_file(self, name: str) -> Path | None:
        """That of a user's class which is registered. One from a notebook has none."""
        module = sys.modules.get(self._registered[name].__module__) if name in self._registered else None
        file = getattr(module, "__file__", None)
        return Path(file) if file and Path(file).is_file() else None

    @functools.cached_property
    def contract(self) -> type:
        return pkgutil.resolve_name(self._contract)


def _already_imported(path: str) -> Any:
    module, _, attributes = path.partition(":")
    found: Any = sys.modules.get(module)
    for attribute in attributes.split("."):
        found = getattr(found, "__dict__", {}).get(attribute)  # a module's `__getattr__` might import
    return found


def _imported(path: str, name: str, kind: str) -> Any:
    """Also from the current folder, which a console script does not have on its path."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # a module may raise anything
        module, _, attribute = path.partition(":")
        remedy = "Check the name. Its module must be installed, on PYTHONPATH or in the current folder"
        if ".py:" in path:
            remedy = f"Name the module, as in {path.replace('.py:', ':')}"
        elif isinstance(name, StoredName):  # it may have moved, or have been defined in a script
            remedy += f". If the class is elsewhere now, call jaxeeg.extend.register(Class, {str(name)!r}) first"
        elif module in sys.modules:
            remedy = f"{suggestion(attribute, dir(sys.modules[module]))} Name a class that the module defines".strip()
        raise InputError(f"The {kind} {path} cannot be imported ({described(error)}). {remedy}.") from error


NETWORKS = Registry(
    "network",
    "jaxeeg.models.contract:Network",
    {
        "tsp": "jaxeeg.models.tsp.network:TSP",
        "wave": "jaxeeg.models.wave.network:Wave",
        "eegnet": "jaxeeg.models.networks.eegnet:EEGNet",
        "eeg-tcnet": "jaxeeg.models.networks.eegnet:EEGTCNet",
        "tcnet-fusion": "jaxeeg.models.networks.eegnet:TCNetFusion",
        "shallow": "jaxeeg.models.networks.shallow:ShallowConvNet",
        "atcnet": "jaxeeg.models.networks.atcnet:ATCNet",
        "conformer": "jaxeeg.models.networks.shallow:Conformer",
        "tsld": "jaxeeg.methods.speller.network:TSLD",
        "biot": "jaxeeg.models.networks.biot:BIOT",
        "cbramod": "jaxeeg.models.foundation.cbramod:CBraMod",
        "labram": "jaxeeg.models.foundation.labram:LaBraM",
        "reve": "jaxeeg.models.foundation.reve:REVE",
        "sparcnet": "jaxeeg.models.networks.sparcnet:SPaRCNet",
        "contrawr": "jaxeeg.models.networks.spectrogram_cnn:ContraWR",
        "cnn-transformer": "jaxeeg.models.networks.spectrogram_cnn:CNNTransformer",
        "ffcl": "jaxeeg.models.networks.spectrogram_cnn:FFCL",
        "st-transformer": "jaxeeg.models.networks.st_transformer:STTransformer",
    },
)
OBJECTIVES = Registry(
    "objective",
    "jaxeeg.objectives.contract:Objective",
    {
        "tsp": "jaxeeg.objectives.tsp:TSPObjective",
        "masked": "jaxeeg.objectives.masked:Masked",
        "supervised": "jaxeeg.objectives.multitask:Multitask",
        "cbramod": "jaxeeg.objectives.cbramod:CBraModObjective",
    },
)
TARGETS = Registry(
    "target",
    "jaxeeg.targets.contract:Target",
    {"class": "jaxeeg.targets.classes:Classes", "number": "jaxeeg.targets.numbers:Number"},
)
BY_KEY = {"model": NETWORKS, "objective.name": OBJECTIVES, "target": TARGETS}  # the recipe keys that name a class
