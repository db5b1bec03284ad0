"""The entry point: gathers the commands and turns errors into exit statuses."""

import io
import os
import pkgutil
import sys
from importlib import import_module

import typer

from ofuctl.cli import commands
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
    def _root() -> None:
        """An adaptive controller that a lab can plug a rig into."""

    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)
    return app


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
        print("ofuctl:", "\n".join(map(printable, str(error).splitlines())), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
