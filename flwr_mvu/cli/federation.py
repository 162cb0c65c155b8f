"""`flwr-mvu federation`."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu.progress import say

federation = typer.Typer(no_args_is_help=True, help="Set up and run the coordinator's server.")
Folder = Annotated[Path, typer.Argument(help="The federation's folder.")]


@federation.command()
def new(
    folder: Folder,
    host: Annotated[str, typer.Option(help="The name under which the sites reach this machine.")],
    port: int = 8443,
) -> None:
    """Make a federation's keys and certificates, and the invitation for its sites."""
    from flwr_mvu.deploy.coordinator.federation import Federation

    made = Federation.create(folder, host, port)
    print(f"Send each site {made.invitation_file}. Keep the rest of the folder secret.")
    print(f"The invitation's fingerprint is {made.invitation.fingerprint}")


@federation.command()
def add(
    folder: Folder, cards: Annotated[list[Path], typer.Argument(help="From node new.")]
) -> None:
    """Admit sites by their cards. A running federation takes them at once."""
    from flwr_mvu.deploy.coordinator.federation import Federation

    (own := Federation(folder)).add(cards)
    _show_members(list(own.sites()), own.members_file)


@federation.command()
def remove(folder: Folder, names: Annotated[list[str], typer.Argument(help="Of sites.")]) -> None:
    """Shut sites out. A running federation drops them at once."""
    from flwr_mvu.deploy.coordinator.federation import Federation

    (own := Federation(folder)).remove(names)
    _show_members(list(own.sites()), own.members_file)


@federation.command()
def renew(folder: Folder) -> None:
    """Replace the server's key and certificate. The sites need do nothing."""
    from flwr_mvu.deploy.coordinator.certificates import expiry
    from flwr_mvu.deploy.coordinator.federation import Federation

    (own := Federation(folder)).renew()
    print(f"The new certificate is valid until {expiry(own.certificate):%Y-%m-%d}.")


@federation.command()
def start(folder: Folder) -> None:
    """Run the SuperLink, with TLS and node authentication, until it is stopped."""
    from flwr_mvu.deploy.adapter import check_flower
    from flwr_mvu.deploy.coordinator.federation import Federation
    from flwr_mvu.deploy.coordinator.server import Server
    from flwr_mvu.deploy.processes import exit_on_signals

    if warning := check_flower():
        say(warning)
    exit_on_signals()
    Server(Federation(folder)).serve()


def _show_members(names: list[str], members: Path) -> None:
    print(f"The federation has {len(names)} site(s): {', '.join(names) or 'none'}.")
    print(f"Send each of them {members}, for flwr-mvu node join.")
