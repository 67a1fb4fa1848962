"""The commands, as a user runs them."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from jaxeeg.system.files import csv_text
from tests.support import command, write_noise


@pytest.mark.parametrize("arguments", [["--help"], ["finetune", "-h"], ["inspect", "{file}"]])
def test_help_and_inspect_do_not_import_jax(tmp_path, arguments):
    file = write_noise(tmp_path / "a.edf")
    done = command(*(word.format(file=file) for word in arguments), env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "typer" in imported, "jax" in imported) == (0, True, False)


def test_inspect_lists_every_recording_and_why_one_is_skipped(tmp_path):
    write_noise(tmp_path / "good é.edf", channels=("EEG T3-REF", "Fpz.", "ECG"))
    (tmp_path / "empty.edf").touch()
    bad, good = json.loads(command("inspect", tmp_path, "--json").stdout)
    assert (good["channels"], good["ignored_channels"], good["duration"], good["sfreq"]) == (
        ["T7", "Fpz"],
        ["ECG"],
        20,
        200,
    )
    assert "empty.edf" in bad["error"]
    assert "skipped    empty.edf" in command("inspect", tmp_path).stdout
    assert command("inspect", tmp_path, "--strict").returncode == 2


def test_inspect_names_each_kind_of_skipped_file_in_both_forms(tmp_path):
    write_noise(tmp_path / "good.edf")
    for name in ["night.trc", *(f"a{number}.zip" for number in range(50))]:
        (tmp_path / name).write_text("1")
    assert "night.trc: Micromed" in command("inspect", tmp_path).stdout
    done = command("inspect", tmp_path, "--json")
    assert len(json.loads(done.stdout)) == 1
    assert "night.trc: Micromed" in done.stderr
    assert "a49.zip: packed" in done.stderr


def test_flags_supply_what_a_file_does_not_say(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(0, 0.02, (2, 1000)))
    assert "--sfreq" in command("inspect", tmp_path / "a.npy").stderr
    flags = ["--sfreq", 250, "--channels", "c3, T4", "--unit", "mV"]
    (found,) = json.loads(command("inspect", tmp_path / "a.npy", "--json", *flags).stdout)
    assert (found["channels"], found["duration"], round(found["std_uv"])) == (["C3", "T8"], 4, 20)


def test_a_repeated_list_flag_adds_up(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(0, 20, (3, 1000)))
    flags = ["--sfreq", 250, "--unit", "uV", "--channels", "C3,Cz", "--channels", "C4"]
    (found,) = json.loads(command("inspect", tmp_path / "a.npy", "--json", *flags).stdout)
    assert found["channels"] == ["C3", "Cz", "C4"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["prepare", "nowhere", "--out", "store"], "nowhere"),
        (["prepare", ".", "--out", "store", "--shard", "8/8"], "I from 0 to N - 1"),
        (["prepare", ".", "--out", "store", "--set", "preprocessing.notc=50"], "preprocessing.notch"),
        (["pretrain", "--out", "run"], "data is needed"),
        (["pretrain", "--stepz", "3"], "--steps"),
        (["pretrain", "--data", "a", "b", "c", "--out", "run"], "Each --data takes one path"),
        (["demo", "--data", "a", "--data", "b"], "one --data, not a, b"),
        (["pretrian"], "pretrian"),
        (["finetune", "--model", "runs/encoder", "--out", "run"], "give it to --from"),
        (["download", "eegmmidb", "--out", "x", "--subjects", "a"], "1-16,20"),
        (["predict", "nowhere", "a.edf", "--out", "p.csv"], "does not exist"),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, arguments, message):
    done = command(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("Error"), "Traceback" in done.stderr) == (2, 1, False)
    assert message in done.stderr


def test_a_cache_that_cannot_be_made_names_its_variable(tmp_path):
    file = write_noise(tmp_path / "a.edf")
    done = command("pretrain", "--data", file, "--out", tmp_path / "run", env={**os.environ, "JAXEEG_CACHE": str(file)})
    assert (done.returncode, "set JAXEEG_CACHE" in done.stderr) == (2, True)


# Each stands in for a command, and treats Ctrl-C as some library does.
INTERRUPTED = {
    "raised": "press()",
    "lost in a finaliser": "type('Litter', (), {'__del__': lambda self: press()})(); time.sleep(600)",
    "turned into another error": "try: press()\n    except KeyboardInterrupt: raise ImportError from None",
    "kept waiting by a thread": "threading.Thread(target=time.sleep, args=[600]).start(); press()",
    "printed by a library": "try: press()\n    except KeyboardInterrupt: sys.excepthook(*sys.exc_info()); raise",
    "pressed twice": "try: press()\n    finally: press()",
}
STAND_IN = """
import signal, sys, threading, time
from jaxeeg import cli
signal.signal(signal.SIGINT, signal.default_int_handler)
def press():
    signal.raise_signal(signal.SIGINT)
@cli.app.command()
def work():
    {}
cli.main()
"""


@pytest.mark.parametrize("body", INTERRUPTED.values(), ids=INTERRUPTED)
def test_ctrl_c_ends_a_command_in_one_line(body):
    line = [sys.executable, "-c", STAND_IN.format(body), "work"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300, check=False)
    assert (done.returncode, done.stderr) == (130, "Interrupted. Run the same command to go on.\n")


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_pipe_gets_plain_lines(encoder, tmp_path):
    arguments = ["pretrain", str(encoder / "config.toml"), "--out"]
    plain = command(*arguments, tmp_path / "piped").stderr
    screen, terminal = pty.openpty()
    line = [sys.executable, "-m", "jaxeeg", *arguments, tmp_path / "watched"]
    with subprocess.Popen(
        line, stderr=terminal, stdout=subprocess.DEVNULL, env={**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    ):
        os.close(terminal)
        drawn = b""
        with os.fdopen(screen, "rb", buffering=0) as stream, pytest.raises(OSError):  # how a closed terminal ends
            while chunk := stream.read(4096):
                drawn += chunk
    for text in (plain, drawn.decode()):
        assert all(
            part in text for part in ("40/40", "spatial", "temporal", "windows/s", "left", "predicting the mean")
        )
    assert ("\x1b" in plain, "━" in drawn.decode()) == (False, True)


def test_cells_that_a_spreadsheet_would_run_are_made_text():
    assert csv_text([["=1+1", "@a", "-x", "-1.5", -2, "a,b"]]) == "'=1+1,'@a,'-x,-1.5,-2,\"a,b\"\n"
