"""`flwr-mvu keygen`, which makes a stock SuperNode's key for secure sums."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[
        Path, typer.Argument(help="A new file for the secret key. None is ever overwritten.")
    ],
) -> None:
    """Make a node's key for secure sums, and print its public half.

    The secret key goes into FILE, which must be new, and which only its owner can read. Keep it on
    the node, and name it in the node config as mvu-key. Give the printed line to the other
    operators, who list it in the file that their mvu-members names. FILE has that line too, as a
    comment.

    This is for a stock SuperNode. A node from flwr-mvu node new has its key already.
    """
    from flwr_mvu.mechanisms.masking.keys import write_new_key

    try:
        public_key = write_new_key(file.expanduser())
    except FileExistsError:
        raise ValueError(
            f"{file} exists, and is left as it is. If it is a key, its second line has the public "
            "half. For a new key, choose another name."
        ) from None
    print(public_key)
    print(f"Keep {file} on this node. Give the line above to the other operators.", file=sys.stderr)
