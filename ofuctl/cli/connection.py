"""The options of every command that talks to a running controller."""

from pathlib import Path
from typing import Annotated

import typer

Connect = Annotated[
    str, typer.Option("--connect", metavar="ENDPOINT", help="Where the controller listens.")
]
ServerKey = Annotated[
    Path | None,
    typer.Option("--server-key", metavar="FILE", help="The controller's public key, NAME.key."),
]
ClientKey = Annotated[
    Path | None,
    typer.Option("--client-key", metavar="FILE", help="Your private key, NAME.key_secret."),
]
