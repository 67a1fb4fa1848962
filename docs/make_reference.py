"""Writes the reference pages from the code: settings.md, commands.md and python.md. A test checks they are current."""

import inspect
import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import jaxeeg
from jaxeeg.cli import app
from jaxeeg.inference.model import Model
from jaxeeg.jobs.finetune.config import FinetuneConfig
from jaxeeg.jobs.finetune.extension import extended
from jaxeeg.jobs.pretrain.config import PretrainConfig
from jaxeeg.models.registry import MODELS, settings_class
from jaxeeg.plugins import OBJECTIVES
from jaxeeg.settings import Settings

FinetuneConfig = extended(FinetuneConfig)

INTRODUCTION = """# Settings

A recipe is a TOML file of these keys, and `--set key=value` sets any of them. Flags override the recipe, which
overrides the preset or the model's own defaults; a run's `config.toml` shows the outcome. An unknown key is an error.
Write `"none"` to switch an optional setting off. Paths in a recipe are relative to it, and may use `${VARIABLE}`.

The keys of `select` and `spell train` are on their own pages. `docs/make_reference.py` writes this one.

## Settings without effect

A setting that you give and that has no effect gets one warning with the reason, and the run goes on. The warning is
also in `result.json` (for `evaluate`, `evaluation.json`) and in the report. Defaults, presets and what a store or
`--from` brings do not count as given. Nor does a recipe's value that equals them, so a run's `config.toml` can be given
as it is. [Studies](studies.md#keys-without-effect) judge a key over all their runs.

| Setting | Has no effect |
|---|---|
| `epochs`, `optimizer`, `grid`, `seeds` and the training loop's other keys | With a classical pipeline or a probe |
| `patience`, `plateau`, `monitor` | Without validation windows, as in a rehearsal or an estimator |
| `patience`, `plateau` | With `monitor = "last"`, or if training ends before they could act |
| `validation_share` | If the given split has a validation side |
| `seed`, `optimizer.learning_rate`, pretraining's `epochs` | Beside `seeds`, `grid.learning_rate` and `steps` |
| `selection`, `case.descriptions` | Without `select`, and without `case.mode` |
| `selection.frequencies`, `selection.rest_frequency` | If all have whole cycles in `selection.window` |
| `network.cnn_*` | With descriptor tokens |
| `network.decoder_layers` | In fine-tuning, or without the spatial loss |
| A backbone's dropouts, limits and penalties, `head_first`, `layer_decay` | With `freeze` |
| `labels.events`, `labels.attribute` | With a task |
| `labels.stride` | If each trial holds one window |
| `read` | On a store |
| `mixture`, `validation` | With one corpus, and with nobody held out |
| `checkpoints`, `log_every` | In an estimator |

These are the common cases. A limit that a run merely does not reach, such as `optimizer.clip_norm`, gets no warning.
Nor does a value that asks for what happens anyway, such as `preprocessing.detrend = true` beside a high-pass filter.
"""

COMMANDS = """# Commands

`jaxeeg COMMAND --help` prints the same; `docs/make_reference.py` writes this page. Results go to standard output, and
messages to standard error. `D` is a file, a folder, a [manifest](your-data.md#manifests) or a store. A flag that
takes a list adds up when repeated: `--rows a --rows b` is `--rows a,b`.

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

[Clusters](clusters.md) has the variables for several hosts.
"""

PYTHON = """# Python

These are all the public names of `import jaxeeg`; those of `jaxeeg.extend` are on the pages about your own
[network](own-network.md), [objective](own-objective.md) and [target](own-target.md).
[Fine-tuning](finetuning.md#python) and the
[examples](../examples/README.md) show them in use, and `**settings` are [recipe keys](settings.md). Progress goes to
the `jaxeeg` logger at the level `INFO`. `docs/make_reference.py` writes this page.
"""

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


def settings_page() -> str:
    pretraining, finetuning = list(rows(PretrainConfig)), list(rows(FinetuneConfig))
    shared = [line for line in pretraining if line in finetuning]
    sections = [
        section("Shared", shared),
        section(
            "`pretrain`",
            [line for line in pretraining if line not in shared],
            "The defaults are those of the preset `small` and the objective `tsp`. The `[network]` table of\n"
            "`wave-small` and `wave-base` is [`wave`'s](#finetune---model-wave).",
        ),
        *(
            section(
                f"`pretrain --objective {name}`",
                list(rows(OBJECTIVES[name].Settings, "objective.")),
                inspect.cleandoc(OBJECTIVES[name].Settings.__doc__ or ""),
            )
            for name in ("masked", "supervised", "cbramod")
        ),
        section("`finetune`", [line for line in finetuning if line not in shared]),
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
    lines = [f"| `{name}` | {meaning} |" for name, meaning in ((n.replace("|", "\\|"), m) for n, m in flags)]
    return ["| Argument | Meaning |", "|---|---|", *lines, ""] if flags else []


def commands_page() -> str:
    everything = dict(commands("jaxeeg", typer.main.get_command(app)))
    flags = {name: [(spelled(p), p.help) for p in command.params] for name, command in everything.items()}
    counts = Counter(flag for own in flags.values() for flag in own if flag[0].startswith("--"))
    usual = {flag[0]: flag for flag in sorted(counts, key=counts.__getitem__)}  # one meaning for each name
    shared = [flag for flag, count in counts.items() if count >= _SHARED_FROM and usual[flag[0]] == flag]
    lines = [COMMANDS, "## Flags that commands share", "", *flag_table(shared)]
    for name, command in everything.items():
        needed = [p for p in command.params if p.required or p.param_type_name == "argument"]
        needed.sort(key=lambda p: p.param_type_name != "argument")
        usage = " ".join([name, *(spelled(p) if p.required else f"[{spelled(p)}]" for p in needed)])
        lines += [f"## `{usage}`", "", inspect.cleandoc(command.help), ""]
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


PAGES = {"settings.md": settings_page, "commands.md": commands_page, "python.md": python_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        Path(__file__).with_name(file).write_text(page(), encoding="utf-8")
