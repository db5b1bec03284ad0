"""The entry point: gathers the commands and turns errors into exit statuses."""

import io
import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from ofuctl import __version__
from ofuctl.cli import commands
from ofuctl.installation import is_rig_side, needs_full_install
from ofuctl.output import printable
from protocol.errors import InputError, RunError

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    @app.callback()
    def _root(
        version: Annotated[
            bool,
            typer.Option(
                "--version", help="Show the version and exit.", is_eager=True, callback=_version
            ),
        ] = False,
    ) -> None:
        """An adaptive controller that a lab can plug a rig into."""

    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)
    return app


def _version(asked: bool) -> None:
    if asked:
        print(f"ofuctl {__version__}{' (rig side)' if is_rig_side() else ''}")
        raise typer.Exit


def main() -> None:
    # Set before NumPy loads: idle BLAS threads spin, and our matrices are too small to share.
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    # A name from a user's file must not crash a terminal that cannot show it.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="ofuctl")
    except (InputError, RunError, OSError) as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError:
        if not is_rig_side():
            raise
        _fail(needs_full_install("this command"), 2)


def _fail(message: str, status: int) -> NoReturn:
    print("ofuctl:", "\n".join(map(printable, message.splitlines())), file=sys.stderr)
    sys.exit(status)
