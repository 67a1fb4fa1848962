"""Flags reach a command as recipe keys."""

import pytest
import typer
from typer.testing import CliRunner

from jaxeeg.cli.options import READING, TRAINING, Flag, Keys, Set, settings, takes


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", {}),
        ("--seed 0 --strict --from run", {"seed": 0, "strict": True, "pretrained": "run"}),
        ("--data a,b --channels C3,Cz --channels C4", {"data": ["a,b"], "read": {"channels": ["C3", "Cz", "C4"]}}),
        ("--set strict=true --seed 1 --set seed=2", {"strict": True, "seed": 1}),
        (
            "--checkpoint-every 5 --set checkpoints.every=9 --set checkpoints.keep=2",
            {"checkpoints": {"every": 5, "keep": 2}},
        ),
    ],
)
def test_only_given_flags_become_keys_and_they_win_over_set(line, expected):
    app, seen = typer.Typer(), []

    @app.command()
    @takes("--data --strict", TRAINING, READING, Flag("--from", str, "RUN", "Where to start.", "pretrained"))
    def train(given: Keys, assignments: Set = None):
        seen.append(settings(assignments, **given))

    CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert seen == [{"read": {}, **expected}]
