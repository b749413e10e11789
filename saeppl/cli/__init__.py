"""The command line. Its modules import numerical libraries inside functions, so that help is quick."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from saeppl import __version__
from saeppl.cli.demo import demo
from saeppl.cli.direct import check, direct
from saeppl.cli.estimate import estimate
from saeppl.cli.messages import ARGUMENTS, plain_messages

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(estimate)
app.command()(direct)
app.command()(check)
app.command()(demo)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"saeppl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Small area estimates, with honest MSEs and calibrated intervals."""


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An area name outside the terminal's code page must not cost the user a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    ARGUMENTS[:] = sys.argv[1:] if arguments is None else arguments
    with plain_messages():
        app(args=arguments, prog_name="saeppl")
