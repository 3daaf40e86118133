"""The typer application, and how the program ends."""

import io
import os
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from torchcal import process
from torchcal.errors import TorchcalError, is_out_of_memory

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key of the study. May be repeated."),
]


def _load_plugins(paths: list[Path] | None) -> None:
    from torchcal.registry.files import load_plugin

    for path in paths or ():
        load_plugin(path)


PluginOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE",
        callback=_load_plugins,
        help="Register a Python file's plugins. May be repeated.",
    ),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"torchcal {version('torchcal')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
    plugins: PluginOption = None,
) -> None:
    """Bayesian calibration of simulators whose runs sometimes fail."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 2 for bad input, 130 after Ctrl-C, and 1 if the output's reader has gone."""
    if arguments is None:
        process.own()
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # tables and study files are UTF-8 whatever the locale
    try:
        try:
            app(arguments, prog_name="torchcal")
        finally:
            sys.stdout.flush()
    except TorchcalError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print("Error: out of memory. Ask for fewer rows at a time, or use a machine with more.", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(f"Error: {error.filename or 'cannot write the output'}: {error.strerror or error}.", file=sys.stderr)
        # Python flushes once more as it exits, which must not fail again.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1 if isinstance(error, BrokenPipeError) else 2)
