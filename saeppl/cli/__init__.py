"""The command line. Its modules import numerical libraries inside functions, so that help is quick."""

from __future__ import annotations

import atexit
import gc
import io
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from saeppl import __version__
from saeppl.cli.comparing import change
from saeppl.cli.demo import demo
from saeppl.cli.direct import check, direct
from saeppl.cli.estimate import estimate
from saeppl.cli.messages import ARGUMENTS, plain_messages, tell
from saeppl.cli.predict import predict


class OneValueEach(TyperCommand):
    """A command that reports a flag given twice, since the parser would silently keep the last value.

    Scripts repeat flags to override their defaults, so this is only a note.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Report any repeated flag, and then parse the arguments as usual."""
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for option, times in given.items():
            if times > 1 and not option.multiple and not option.is_eager:
                takes_list = option.metavar in ("LIST", "COLUMNS")
                advice = "Give it once, with commas between its values." if takes_list else "Give it once."
                tell(f"Note: {option.opts[0]} was given {times} times, and only the last counts. {advice}")
        return super().parse_args(ctx, args)


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (estimate, predict, change, direct, check, demo):
    app.command(cls=OneValueEach)(command)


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
    """Run the command line with these arguments, or by default with those of the process."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An area name outside the terminal's code page must not cost the user a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        # The process is ours. Imports and the compiler make millions of lasting objects, which are not worth scanning.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    ARGUMENTS[:] = sys.argv[1:] if arguments is None else arguments
    with plain_messages():
        app(args=arguments, prog_name="saeppl")
