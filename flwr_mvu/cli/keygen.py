"""`flwr-mvu keygen`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[Path, typer.Argument(help="A new file for the secret key.")],
) -> None:
    """Make a node's key for secure sums, and print its public half."""
    from flwr_mvu.mechanisms.masking.keys import write_new_key

    try:
        print(write_new_key(file.expanduser()))
    except FileExistsError:
        raise ValueError(
            f"{file} exists, and is left as it is. If it is a key, its second line has the public "
            "half. For a new key, choose another name."
        ) from None
    print(f"Keep {file} on this node. Give the line above to the other operators.", file=sys.stderr)
