"""The command line: parsing and printing only. Commands import what they need, so that `--help` is instant."""

import atexit
import errno
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxeeg.cli import data, interrupt, models, spell, study, terminal, training
from jaxeeg.cli.help import Command, Commands
from jaxeeg.errors import InputError, RunError, Stopped
from jaxeeg.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)

for command in (
    training.demo,
    data.download,
    data.inspect,
    data.prepare,
    training.pretrain,
    training.finetune,
    models.evaluate,
    models.predict,
    models.embed,
    models.explain,
    models.export,
    models.report,
    study.study,
    study.select,
    data.describe,
):
    app.command(cls=Command)(command)
app.add_typer(spell.app, name="spell")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Pretrain, fine-tune and evaluate EEG models, straight from folders of recordings."""
    terminal.set_up()


def main() -> None:
    """Exits 2 on bad input, 1 on a run that failed, and 128 plus the signal on one that was stopped."""
    # Importing and tracing make many objects that stay. Searching them for cycles, then and at exit, is time lost.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if os.environ.get("JAXEEG_TRACEBACK"):
        app()
    try:
        # Parsed and invoked by hand, because Typer's own runner turns every Ctrl-C into a silent exit.
        group = typer.main.get_command(app)
        with interrupt.enforced(), group.make_context("jaxeeg", sys.argv[1:]) as context:
            group.invoke(context)
    except typer.Exit as finished:
        sys.exit(finished.exit_code)
    except InputError as error:
        _leave(f"Error: {error}", 2)
    except RunError as error:
        _leave(f"Error: {error}", 1)
    except Stopped as stop:
        typer.echo(str(stop), err=True)
        sys.exit(128 + stop.signal)
    except KeyboardInterrupt:
        interrupt.announce()
        _leave("", interrupt.STATUS)
    except BrokenPipeError:
        os._exit(1)  # the reader, such as `head`, has what it wants
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, then run the same command again" if is_full else "Check the path and its permissions"
        if error.filename and _is_in_cache(error.filename):
            remedy += ", or set JAXEEG_CACHE to another folder"
        _leave(
            f"Error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}. {remedy}.",
            1 if is_full else 2,
        )
    except Exception as error:
        if hasattr(error, "show") and hasattr(error, "exit_code"):  # a usage error
            error.show()
            if "extra argument" in str(error) and "--data" in sys.argv:
                typer.echo("Each --data takes one path. Repeat the flag, or give the folder.", err=True)
            sys.exit(error.exit_code)
        if not _is_one_of_several():
            raise
        _leave(f"Error: this host, or its link to another, failed: {error}. Start the job again to resume.", 1)


def _is_in_cache(filename: object) -> bool:
    """Also if it is a folder above the cache, which could not be made."""
    from jaxeeg.system.files import cache_folder

    path, cache = Path(str(filename)), cache_folder()
    return path.is_relative_to(cache) or cache.is_relative_to(path)


def _is_one_of_several() -> bool:
    distributed = getattr(sys.modules.get("jax"), "distributed", None)  # Ctrl-C may have cut the import short
    return distributed is not None and distributed.is_initialized()


def _leave(message: str, status: int) -> None:
    if message:
        typer.echo(message, err=True)
    if _is_one_of_several():
        from jaxeeg.training.devices import hosts

        hosts.abandon(status)
    sys.exit(status)
