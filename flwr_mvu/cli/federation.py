"""`flwr-mvu federation`, the coordinator's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flwr_mvu.progress import say
from flwr_mvu.wording import counted

if TYPE_CHECKING:
    from flwr_mvu.deploy.coordinator.federation import Federation

federation = typer.Typer(no_args_is_help=True, help="Set up and run the coordinator's server.")
Folder = Annotated[Path, typer.Argument(help="The federation's folder.")]


@federation.command()
def new(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder for the federation.")],
    host: Annotated[
        str,
        typer.Option(help="The name or IPv4 address under which the sites reach this machine."),
    ],
    port: Annotated[
        int, typer.Option(help="The port on which the sites connect. Open it in your firewall.")
    ] = 8443,
) -> None:
    """Make a federation's keys and certificates, and the invitation for its sites.

    Send each site invitation.toml, and get its card back. The rest of the folder is secret.
    """
    from flwr_mvu.deploy.coordinator.federation import Federation

    created = Federation.create(folder, host, port)
    print(f"Send each site {created.invitation_file}. Keep the rest of the folder secret.")
    print(f"The invitation's fingerprint is {created.invitation.fingerprint}")


@federation.command()
def add(
    folder: Folder,
    cards: Annotated[
        list[Path], typer.Argument(help="The sites' cards, which flwr-mvu node new has written.")
    ],
) -> None:
    """Admit sites by their cards. A running federation takes them at once.

    If one card is wrong, none is added. Afterwards, send every site the new members.txt.
    """
    from flwr_mvu.deploy.coordinator.federation import Federation

    opened = Federation(folder)
    opened.add(cards)
    _show_members(opened)


@federation.command()
def remove(
    folder: Folder,
    names: Annotated[list[str], typer.Argument(help="The names of the sites, as on their cards.")],
) -> None:
    """Shut sites out. A running federation drops them at once.

    Afterwards, send every other site the new members.txt, and lower num-nodes. The other sites need
    not approve again.
    """
    from flwr_mvu.deploy.coordinator.federation import Federation

    opened = Federation(folder)
    opened.remove(names)
    _show_members(opened)


@federation.command()
def move(
    folder: Folder,
    host: Annotated[
        str | None, typer.Option(help="The new name or IPv4 address. Default: the present one.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="The new port. Default: the present one.")
    ] = None,
) -> None:
    """Give a stopped federation another host or port. Its sites, keys and checkpoints stay.

    For another machine, copy the whole folder there first. Afterwards, send every site the new
    invitation.toml, for flwr-mvu node move.
    """
    from flwr_mvu.deploy.coordinator.federation import Federation

    if host is None and port is None:
        raise ValueError("Give --host, --port or both.")
    opened = Federation(folder)
    old = opened.invitation
    opened.move(old.host if host is None else host, old.port if port is None else port)
    print(f"The federation will listen on {opened.invitation.address}.")
    print(f"Send each site {opened.invitation_file}, for flwr-mvu node move.")


@federation.command()
def renew(folder: Folder) -> None:
    """Replace the server's key and certificate at once. The sites need do nothing.

    A certificate lasts a year, and a running federation renews it in time by itself.
    """
    from flwr_mvu.deploy.coordinator.certificates import expiry
    from flwr_mvu.deploy.coordinator.federation import Federation

    opened = Federation(folder)
    opened.renew()
    print(f"The new certificate is valid until {expiry(opened.certificate):%Y-%m-%d}.")


@federation.command()
def start(folder: Folder) -> None:
    """Run the SuperLink, with TLS and node authentication, until it is stopped.

    The public port passes on the calls of registered nodes alone. Any account on this machine can
    submit runs. An app's relative paths start at the federation's folder, and the logs are in its
    folder logs.
    """
    from flwr_mvu.deploy.adapter import check_flower
    from flwr_mvu.deploy.coordinator.federation import Federation
    from flwr_mvu.deploy.coordinator.server import FederationServer
    from flwr_mvu.deploy.processes import exit_on_signals

    warning = check_flower()
    if warning:
        say(warning)
    exit_on_signals()
    FederationServer(Federation(folder)).serve()


def _show_members(opened: "Federation") -> None:
    names = list(opened.sites())
    print(f"The federation has {counted(len(names), 'site')}: {', '.join(names) or 'none'}.")
    print(f"Send each of them {opened.members_file}, for flwr-mvu node join.")
