"""The entry point: gathers the commands and turns bad input into one message and exit code 2."""

import io
import signal
import sys
import warnings
from typing import Annotated

import typer
from numba.core import event

from cbm_cli.console import print_problem
from cbm_cli.instances import list_instances, show
from cbm_cli.new import new
from cbm_cli.scoring import report, score, sweep
from cbm_cli.solving import bound, solve
from cbm_cli.training import benchmark, train
from cbm_gym import InputError, __version__

app = typer.Typer(
    help="Condition-based maintenance with a mobile resource: solve, score and train.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("list")(list_instances)
for _command in (show, new, solve, score, bound, report, sweep, train, benchmark):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cbm-gym {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Print the version.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """The options of `cbm` itself."""


class _CompilingNote(event.Listener):
    """Explains the pause of a first run, once."""

    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            print_problem("note", "compiling; later runs start at once")

    def on_end(self, _: object) -> None:
        """Numba asks for this method too."""


def main() -> None:
    """Run `cbm`."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a letter of a node's name
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: print_problem("warning", str(message))
    if sys.stderr.isatty():
        event.register("numba:compile", _CompilingNote())
    try:
        app(prog_name="cbm")
    except (InputError, OSError) as error:
        print_problem("error", str(error))
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
