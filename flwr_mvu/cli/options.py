"""The options that several commands share."""

from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
RunConfigOption = Annotated[
    list[str] | None,
    typer.Option(
        "--run-config",
        "-c",
        help="Settings that replace the app's own, as for flwr run: 'key=value ...' with text in "
        "quotes, or a TOML file. It may be given several times.",
    ),
]
