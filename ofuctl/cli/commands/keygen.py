"""`ofuctl keygen`"""

from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag, print_json, printable


def command(
    name: Annotated[
        Path, typer.Argument(help="Writes NAME.key and NAME.key_secret; may include a folder.")
    ] = Path("ofuctl"),
    as_json: JsonFlag = False,
) -> None:
    """Make a CURVE key pair, for a controller or for one client.

    \b
    ofuctl keygen server && ofuctl keygen clients/rig
    ofuctl serve --key server.key_secret --allow clients
    ofuctl status --server-key server.key --client-key clients/rig.key_secret
    """
    from protocol.keys import write_keys

    public, secret, key = write_keys(name)
    if as_json:
        print_json({"public": str(public), "secret": str(secret), "public_key": key})
    else:
        print(f"{printable(secret)}: private, for its owner alone")
        print(f"{printable(public)}: public, to copy to the other side")
