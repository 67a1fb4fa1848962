"""`--help` hides nothing, and its examples are commands that parse."""

import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from jaxeeg.cli import app

GROUP = typer.main.get_command(app)
COMMANDS = {name: own for name, own in GROUP.commands.items() if name != "spell"}
COMMANDS |= {f"spell {name}": own for name, own in GROUP.commands["spell"].commands.items()}


def help_of(name):
    return CliRunner().invoke(app, [*name.split(), "--help"], prog_name="jaxeeg", catch_exceptions=False).output


def test_every_command_is_listed_once_and_whole():
    assert sorted(re.findall(r"^  ([a-z]+) ", help_of(""), re.MULTILINE)) == sorted(GROUP.commands)
    assert "..." not in help_of("spell").partition("Commands:")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_listed_once_and_the_example_parses(name):
    command, text = COMMANDS[name], help_of(name)
    flags = [own.opts[0] for own in command.params if own.param_type_name == "option"]
    assert sorted(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)) == sorted(flags)
    (example,) = re.findall(rf"^Example:\n  jaxeeg {name} (.*)", text, re.MULTILINE)
    command.make_context(name, shlex.split(example))  # raises on an unknown flag or a missing argument


def test_the_flags_that_matter_come_first():
    text = help_of("finetune")
    assert re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)[:3] == ["--data", "--out", "--model"]
    assert text.index("Training:") < text.index("--epochs") < text.index("Reading files:") < text.index("--sfreq")
    assert "Training:" not in help_of("predict")
