"""Writes the reference pages that come from the code. A test checks that they are current."""

import ast
import inspect
import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import jaxeeg
from jaxeeg import extend
from jaxeeg.cli import app
from jaxeeg.cli.help import PAGES as HELP_PAGES
from jaxeeg.cli.help import grouped_flags
from jaxeeg.inference.model import Model
from jaxeeg.jobs.explain import ExplainConfig
from jaxeeg.jobs.finetune.config import FinetuneConfig
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.pretrain.config import PRESETS, PretrainConfig
from jaxeeg.methods.mices.config import SelectConfig
from jaxeeg.methods.speller.config import SpellConfig
from jaxeeg.models.registry import MODELS, settings_class
from jaxeeg.plugins import OBJECTIVES
from jaxeeg.settings import Settings, flattened

FinetuneConfig = extended(FinetuneConfig)

DOCS = Path(__file__).parent
NOTICE = "<!-- Written by docs/make_reference.py. Edit that, or the code's docstrings. -->\n\n"

INTRODUCTION = """# Settings

Give a setting on the command line, as in `--set optimizer.learning_rate=0.003`, or in a TOML file called a *recipe*:

```toml
data = ["labels.csv"]
split = "subject:5"

[optimizer]
learning_rate = 0.003
```

Flags override the recipe, and the recipe overrides the model's own defaults, which may differ from those below. A run's
`config.toml` shows the outcome. Write `"none"` to switch an optional setting off. Paths in a recipe are relative to it,
and may use `${VARIABLE}`.

## Settings without effect

An unknown key is an error. If you give a known one that has no effect, such as `epochs` for a classical pipeline, you
get one warning with the reason, and the run goes on. The warning is also in the results and the report.

Defaults are never warned of, and nor are a recipe's values that equal them, so a run's `config.toml` works as a recipe.
Nor is a limit that the run merely does not reach, such as `optimizer.clip_norm`.
[Studies](../how-to/studies.md#keys-without-effect) judge a key over all their runs.
"""

COMMANDS = """# Commands

This page lists every command and flag, as `jaxeeg COMMAND --help` does. Results go to standard output, and messages to
standard error. A flag that takes a list may be repeated: `--rows a --rows b` is the same as `--rows a,b`.

| Exit status | Meaning |
|---|---|
| 1 | A run failed, as on a full disk or a non-finite loss |
| 2 | Bad input. One message names the file, the value and the remedy |
| 130, 143 | Ctrl-C or SIGTERM. Training saves its step first; a second Ctrl-C does not wait. The same command resumes |

| Variable | Meaning |
|---|---|
| `JAXEEG_CACHE` | The folder for prepared data and compiled steps; by default `~/.cache/jaxeeg` |
| `JAX_PLATFORMS` | `cpu` chooses the CPU on purpose, and silences the warning about an unused accelerator plugin |
| `JAXEEG_TRACEBACK` | If set, tracebacks and libraries' warnings are shown |

[Run on a cluster](../how-to/clusters.md) has the variables for several hosts.
"""

PYTHON = """# Python

These are all the public names of `import jaxeeg`. `**settings` are the [settings](settings.md) of the matching command.
The [first tutorial](../tutorials/classify.md) has a notebook that uses them, and the folder `examples/` has scripts.

In a notebook, recordings, runs and results are shown as tables, and long steps draw progress bars. Elsewhere, progress
goes to the `jaxeeg` logger: call `logging.basicConfig(level=logging.INFO)` to see it.
"""

EXTEND = """# Base classes for your own code

These are all the public names of `jaxeeg.extend`, with the members that stay compatible. The guides to your own
[network](../how-to/own-network.md), [objective](../how-to/own-objective.md) and [target](../how-to/own-target.md) show
them in use.
"""

SPELLER = """It also takes the training settings of `finetune`. Its defaults are the paper's preprocessing (256 Hz,
detrended, 4 to 38 Hz, average reference, standardised), 8 epochs, a higher learning rate and a narrower `tsld`."""

RETURNED = {
    "read": """The result has `data`, (channels, samples) in microvolts, and `read_samples(start, stop)` for a part;
`sfreq`, `n_samples` and `duration`; `channels`, `positions`, `bad_channels` and `ignored_channels`; `events`, each with
`onset`, `duration` and `name`; `marks`, the stretches marked as bad, which also have `channels`;
`gaps`, `epoch_start` (the `tmin` of MNE epochs), `warnings`, `path`, `corpus`, `subject` and `session`.""",
    "load": "The result has `name`, `classes`, `channels`, `sfreq`, and `window` in seconds.",
}
_SHARED_FROM = 3  # a flag that this many commands have is described once


def rows(kind: type[Settings], prefix: str = "") -> Iterator[str]:
    for name, field in kind.model_fields.items():
        if isinstance(field.default, Settings):
            yield from rows(type(field.default), f"{prefix}{name}.")
            continue
        value = "none" if field.default is None else field.default
        default = "" if field.is_required() else f"`{json.dumps(value)}`"
        yield f"| `{prefix}{name}` | {default} | {' '.join((field.description or '').split())} |"


def section(title: str, lines: list[str], text: str = "") -> str:
    return "\n".join(
        [f"## {title}", "", *([text, ""] if text else []), "| Key | Default | Meaning |", "|---|---|---|", *lines, ""]
    )


def own_rows(kind: type[Settings], earlier: list[str]) -> list[str]:
    """Of the keys that the class declares itself, those that are not described already."""
    declared = inspect.get_annotations(kind)
    return [line for line in rows(kind) if line not in earlier and re.split(r"[`.]", line)[1] in declared]


def presets() -> str:
    changes = {
        name: ", ".join(f"`{key}={json.dumps('none' if value is None else value)}`" for key, value in flattened(own))
        for name, own in PRESETS.items()
    }
    lines = [f"| `{name}` | {text} |" for name, text in changes.items()]
    return "\n".join(["## Presets", "", "| `pretrain --model` | Changes |", "|---|---|", *lines, ""])


def settings_page() -> str:
    pretraining, finetuning = list(rows(PretrainConfig)), list(rows(FinetuneConfig))
    shared = [line for line in pretraining if line in finetuning]
    sections = [
        section("Shared", shared),
        section(
            "`pretrain`",
            [line for line in pretraining if line not in shared],
            "Each [preset](#presets) changes some of these. `network` and `objective` are given here for TSP. The\n"
            "network of `wave-small` and `wave-base` has [the settings of `wave`](#finetune---model-wave).",
        ),
        presets(),
        *(
            section(
                f"`pretrain --objective {name}`",
                list(rows(OBJECTIVES[name].Settings, "objective.")),
                inspect.cleandoc(OBJECTIVES[name].Settings.__doc__ or ""),
            )
            for name in ("masked", "supervised", "cbramod")
        ),
        section("`finetune`", [line for line in finetuning if line not in shared]),
        section("`explain`", own_rows(ExplainConfig, finetuning)),
        section("`select`", own_rows(SelectConfig, finetuning), "`selection` and `labels` are those of `finetune`."),
        section("`spell train`", own_rows(SpellConfig, finetuning), SPELLER),
    ]
    for model in (model for model in MODELS if model != "tsp"):
        kind = settings_class(model)
        sections.append(
            section(f"`finetune --model {model}`", list(rows(kind, "network.")), inspect.cleandoc(kind.__doc__ or ""))
        )
    return "\n".join([INTRODUCTION, *sections])


def commands(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name, command
    for inner, subcommand in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {inner}", subcommand)


def spelled(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar + "..." * (parameter.nargs != 1)
    return " ".join(filter(None, [parameter.opts[0], parameter.metavar]))


def flag_table(flags: list[tuple[str, str]]) -> list[str]:
    # Inside a table, no one way of writing a bar works on both GitHub and MkDocs.
    lines = [f"| `{name.replace('|', '` or `')}` | {meaning} |" for name, meaning in flags]
    return ["| Argument | Meaning |", "|---|---|", *lines, ""] if flags else []


def commands_page() -> str:
    everything = dict(commands("jaxeeg", typer.main.get_command(app)))
    ordered = {name: grouped_flags(command, command.params).values() for name, command in everything.items()}
    flags = {name: [(spelled(p), p.help) for group in groups for p in group] for name, groups in ordered.items()}
    counts = Counter(flag for own in flags.values() for flag in own if flag[0].startswith("--"))
    usual = {flag[0]: flag for flag in sorted(counts, key=counts.__getitem__)}  # one meaning for each name
    shared = [flag for flag, count in counts.items() if count >= _SHARED_FROM and usual[flag[0]] == flag]
    lines = [COMMANDS, "## Flags that commands share", "", *flag_table(shared)]
    for name, command in everything.items():
        example = ["```sh", f"{name} {HELP_PAGES[command.name].example}", "```", ""]
        lines += [f"## `{name}`", "", inspect.cleandoc(command.help), "", *example]
        lines += flag_table([flag for flag in flags[name] if flag not in shared])
        if also := [f"`{flag[0].split()[0]}`" for flag in flags[name] if flag in shared]:
            lines += [f"Shared flags: {', '.join(also)}.", ""]
    return "\n".join(lines)


def call(name: str, function: Any) -> str:
    """A signature without its annotations, which versions of Python print differently."""
    kept = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(kept)}"


def methods(kind: type) -> list[str]:
    """Its own, without those that scikit-learn adds."""
    own = [(name, value) for name, value in vars(kind).items() if inspect.isfunction(value) and name[0] != "_"]
    lines = [
        f"| `{call(name, value)}` | {' '.join((value.__doc__ or '').split())} |"
        for name, value in own
        if value.__module__.startswith("jaxeeg.")
    ]
    return ["| Method | Notes |", "|---|---|", *lines, ""] if lines else []


def python_page() -> str:
    lines = [PYTHON]
    for name in sorted(jaxeeg.__all__, key=lambda name: (name[0].isupper(), name == "InputError", name)):
        value = getattr(jaxeeg, name)
        usage = [] if value is jaxeeg.InputError else ["```python", call(f"jaxeeg.{name}", value), "```", ""]
        lines += [f"## `{name}`", "", *usage, inspect.cleandoc(value.__doc__), ""]
        lines += [RETURNED[name], ""] if name in RETURNED else []
        lines += [inspect.cleandoc(Model.__doc__ or ""), "", *methods(Model)] if name == "load" else []
        lines += methods(value) if inspect.isclass(value) else []
    return "\n".join(lines)


def outline(kind: type) -> list[str]:
    """The source of a class's promised members, with their comments and docstrings and without their bodies."""
    surface = (DOCS.parent / "tests" / "compatibility" / "surface.txt").read_text(encoding="utf-8")
    promised = re.findall(rf"^python extend\.{kind.__name__}\.(\w+)$", surface, re.MULTILINE)
    source = inspect.getsource(kind).splitlines()
    lines: list[str] = []
    for node in ast.parse("\n".join(source)).body[0].body:
        if isinstance(node, ast.AnnAssign) and node.target.id in promised:
            comment = source[node.lineno - 2].lstrip().startswith("#")
            lines += source[node.lineno - 1 - comment : node.end_lineno]
        elif isinstance(node, ast.FunctionDef) and node.name in promised:
            first, body = min(own.lineno for own in (node, *node.decorator_list)), node.body[0]
            last = body.end_lineno if ast.get_docstring(node) else body.lineno - 1
            lines += ["", *source[first - 1 : last]]
    members = "\n".join(lines).lstrip("\n")
    return ["```python", f"class {kind.__name__}:", members, "```", ""] if members else []


def extend_page() -> str:
    lines = [EXTEND]
    for name in extend.__all__:
        value = getattr(extend, name)
        usage = outline(value) if inspect.isclass(value) else ["```python", call(name, value), "```", ""]
        lines += [f"## `{name}`", "", inspect.cleandoc(value.__doc__), "", *usage]
    return "\n".join(lines)


def written(page: Any) -> str:
    return NOTICE + page()


PAGES = {"settings.md": settings_page, "commands.md": commands_page, "python.md": python_page, "extend.md": extend_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (DOCS / "reference" / file).write_text(written(page), encoding="utf-8")
