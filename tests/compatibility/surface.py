"""Everything that users script against, as lines of text. Lines may be added to `surface.txt`, and never removed.

`python -m tests.compatibility.surface` records additions. `--anew` also drops what is gone, which breaks scripts.
"""

import dataclasses
import inspect
import sys
import typing
from pathlib import Path

import typer

import jaxeeg
from jaxeeg import extend
from jaxeeg.cli import app
from jaxeeg.inference.model import Model
from jaxeeg.io.corpora import corpus_names, tasks_of
from jaxeeg.io.corpora.download import download
from jaxeeg.io.recording import Event, Recording
from jaxeeg.jobs.evaluate import EvaluateConfig
from jaxeeg.jobs.explain import ExplainConfig
from jaxeeg.jobs.finetune.config import FinetuneConfig
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.pretrain.config import PRESETS, PretrainConfig
from jaxeeg.jobs.study.config import StudyConfig
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.speller.config import SpellConfig
from jaxeeg.models.registry import MODELS, settings_class
from jaxeeg.plugins import OBJECTIVES
from jaxeeg.settings import Settings

FinetuneConfig, SpellConfig = map(extended, (FinetuneConfig, SpellConfig))

# What the manual promises of each contract. The other members are for the classes that ship.
_CONTRACTS = {
    "Network": "Settings scaling piece sfreq any_montage head features classify penalty constrain",
    "Encoder": "tokens pretext",
    "InputSpec": "channels samples sfreq outputs",
    "Inputs": "signal present positions scales only",
    "Mode": "next_key",
    "Objective": "Settings sfreq settings pretext __call__ halves",
    "Target": "measures example_labels outputs fit encode loss predict scores columns details report agreement",
}
SNAPSHOT = Path(__file__).with_name("surface.txt")
_RECIPES = {
    "pretrain": PretrainConfig,
    "finetune": FinetuneConfig,
    "evaluate": EvaluateConfig,
    "explain": ExplainConfig,
    "select": SelectConfig,
    "spell train": SpellConfig,
    "study": StudyConfig,
}


def recorded():
    return set(SNAPSHOT.read_text(encoding="utf-8").splitlines())


def current():
    lines = [*_commands("jaxeeg", typer.main.get_command(app))]
    for name in jaxeeg.__all__:
        lines += python_lines(name, getattr(jaxeeg, name))
    for name in extend.__all__:
        lines += _contract_lines(name, getattr(extend, name))
    lines += [line for line in python_lines("Model", Model) if not line.startswith("python Model(")]
    lines += python_lines("io.corpora.download.download", download)  # the manual names it for MOABB's objects
    lines += [f"python Recording.{field.name}" for field in dataclasses.fields(Recording)]
    lines += [f"python Recording.{name}" for name, value in vars(Recording).items() if isinstance(value, property)]
    lines += [f"python Event.{name}" for name in Event._fields]
    for stage, kind in _RECIPES.items():
        lines += [f"recipe {stage}: {key}" for key in _keys(kind) if not key.endswith(".keys")]  # a study's own field
    for model in MODELS:
        lines += [f"model {model}", *(f"model {model}: network.{key}" for key in _keys(settings_class(model)))]
    for name in ("masked", "supervised", "cbramod"):
        lines += [
            f"objective {name}",
            *(f"objective {name}: objective.{key}" for key in _keys(OBJECTIVES[name].Settings)),
        ]
    for corpus in corpus_names():
        lines += [f"corpus {corpus}", *(f"corpus {corpus}: task {task.name}" for task in tasks_of(corpus))]
    return {*lines, *(f"preset {name}" for name in PRESETS)}


def python_lines(name, value):
    """A function or class, its methods and its arguments. An argument that may be left out has a further line."""
    yield f"python {name}"
    if inspect.isclass(value):
        for owner in (base for base in value.__mro__ if base.__module__.startswith("jaxeeg.")):
            for method, function in vars(owner).items():
                # scikit-learn adds methods of its own, which differ between its versions.
                is_ours = inspect.isfunction(function) and function.__module__.startswith("jaxeeg.")
                if is_ours and (method == "__init__" or not method.startswith("_")):
                    yield from python_lines(name if method == "__init__" else f"{name}.{method}", function)
        return
    arguments = [argument for argument in inspect.signature(value).parameters.values() if argument.name != "self"]
    for place, argument in enumerate(arguments, start=1):
        start = f"python {name}({'**' if argument.kind is argument.VAR_KEYWORD else argument.name})"
        yield start
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{start} is argument {place}"
        if argument.default is not argument.empty:
            yield f"{start} is optional"


def _contract_lines(name, value):
    if not inspect.isclass(value):
        yield from python_lines(f"extend.{name}", value)
        return
    yield f"python extend.{name}"
    fields = getattr(value, "__annotations__", {})
    for member in _CONTRACTS.get(name, "").split():
        found = None if member in fields else getattr(value, member)
        is_method = inspect.isroutine(found)
        yield from python_lines(f"extend.{name}.{member}", found) if is_method else [f"python extend.{name}.{member}"]


def _commands(name, command):
    yield f"command {name}"
    for place, argument in enumerate((p for p in command.params if p.param_type_name == "argument"), start=1):
        yield f"command {name}: argument {place} is {argument.metavar}"
        if argument.nargs != 1:
            yield f"command {name}: argument {place} may repeat"
    for option in (p for p in command.params if p.param_type_name == "option"):
        yield from (f"command {name} {flag}" for flag in option.opts)
    for inner, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {inner}", subcommand)


def _keys(kind, prefix=""):
    """Every key, and for one that takes a few words, each of those."""
    for name, field in kind.model_fields.items():
        options = (field.annotation, *typing.get_args(field.annotation))
        tables = [option for option in options if inspect.isclass(option) and issubclass(option, Settings)]
        if tables:
            is_named = typing.get_origin(field.annotation) is dict
            yield from _keys(tables[0], f"{prefix}{name}.{'NAME.' * is_named}")
            continue
        yield prefix + name
        for option in options:
            if typing.get_origin(option) is typing.Literal:
                yield from (f"{prefix}{name} = {word}" for word in typing.get_args(option))


if __name__ == "__main__":
    lines = current() if "--anew" in sys.argv else current() | recorded()
    SNAPSHOT.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
