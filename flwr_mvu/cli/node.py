"""`flwr-mvu node`, the commands of a site's operator."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu.cli.options import AsJson, RunConfigOption
from flwr_mvu.progress import say
from flwr_mvu.reports.guarantee import EPSILONS_DO_NOT_ADD, upward
from flwr_mvu.reports.terminal import paragraph, show
from flwr_mvu.wording import counted

node = typer.Typer(no_args_is_help=True, help="Set up and run a site's node, and approve apps.")
Folder = Annotated[Path, typer.Argument(help="The node's folder.")]
AppOrId = Annotated[
    str,
    typer.Argument(
        metavar="APP|ID",
        help="An id that flwr-mvu node status lists, or an app's folder. A folder takes the same "
        "-c as its run.",
    ),
]
Yes = Annotated[bool, typer.Option("--yes", help="Answer every question with yes.")]


@node.command()
def new(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder for the node.")],
    invitation: Annotated[Path, typer.Option(help="The coordinator's invitation.toml.")],
    epsilon: Annotated[float, typer.Option(help="The most that all runs together may ever spend.")],
    data: Annotated[
        Path | None,
        typer.Option(exists=True, help="This site's table, or whatever data its apps read."),
    ] = None,
    person: Annotated[
        str,
        typer.Option(
            help="The column with each person's id. A study needs it. Without it, the node "
            "protects each record."
        ),
    ] = "",
    name: Annotated[str, typer.Option(help="The site's name. Default: the folder's.")] = "",
    node_config: Annotated[
        str,
        typer.Option(help="More keys of the node config: 'mvu-colluders=2 ...' or a TOML file."),
    ] = "",
) -> None:
    """Make a node's keys and ledger, and its card for the coordinator.

    It shows how it reads your table, and writes that down in node.toml with the limits. Send the
    coordinator NAME-card.toml. The rest of the folder is secret.

    Keep the folder for as long as you keep the data, and make no second node for the same people:
    its ledger is the only record of what was spent.
    """
    from flwr_mvu.check.first_look import first_look
    from flwr_mvu.deploy.bundles import parse_config
    from flwr_mvu.deploy.cards import Invitation
    from flwr_mvu.deploy.node.site import (
        SETTINGS_FILE,
        NodeFolder,
        node_config_for,
        refuse_mangled_paths,
    )

    config = node_config_for(epsilon, data, person) | parse_config("--node-config", node_config)
    refuse_mangled_paths(config)
    invited = Invitation.read(invitation)
    if data:
        config |= first_look(config, folder / SETTINGS_FILE)
    site = NodeFolder.create(folder, name or folder.resolve().name, invited, config)
    print(f"The node {site.settings.name} will connect to {site.invitation.address}.")
    print(f"The invitation's fingerprint is {site.invitation.fingerprint}")
    print(f"Send the coordinator {site.card_file}. Keep the rest of the folder secret.")


@node.command()
def join(
    folder: Folder,
    members: Annotated[Path, typer.Argument(help="The coordinator's members.txt.")],
    yes: Yes = False,
) -> None:
    """Accept the list of sites with which this one will share a secure sum.

    It shows the list's fingerprint. Compare that with the other sites yourselves, so that the
    coordinator cannot slip in a site of its own.
    """
    from flwr_mvu.deploy.cards import fingerprint
    from flwr_mvu.deploy.node.site import NodeFolder

    site = NodeFolder(folder)
    keys = site.members_in(members)
    print(f"The list has {counted(len(keys), 'site')}, this one included.")
    print(f"Its fingerprint is {fingerprint(keys)}")
    print(
        "Compare that with the other sites directly, not through the coordinator. A site on the "
        "list that nobody knows could be the coordinator's own."
    )
    _confirm("Do all of them have the same?", yes=yes)
    site.join(keys)
    print("Joined.")


@node.command()
def move(
    folder: Folder,
    invitation: Annotated[Path, typer.Argument(help="The coordinator's new invitation.toml.")],
) -> None:
    """Follow the federation to another host or port. Then start the node again.

    Its keys, ledger and approvals stay. An invitation of another federation is refused.
    """
    from flwr_mvu.deploy.cards import Invitation
    from flwr_mvu.deploy.folders import is_running
    from flwr_mvu.deploy.node.site import NodeFolder

    site = NodeFolder(folder)
    site.move(Invitation.read(invitation))
    print(f"The node {site.settings.name} will connect to {site.invitation.address}.")
    if is_running(site.folder):
        print("It is running with the old address. Stop it, and start it again.")


@node.command()
def start(folder: Folder) -> None:
    """Run the node until it is stopped. It refuses every run that is not approved.

    It makes one outgoing connection, and opens no port. It keeps the latest 20 apps that it has
    refused, for review. After a change to node.toml, start it again.
    """
    from flwr_mvu.deploy.adapter import check_flower
    from flwr_mvu.deploy.node.service import Service
    from flwr_mvu.deploy.node.site import NodeFolder
    from flwr_mvu.deploy.processes import exit_on_signals

    warning = check_flower()
    if warning:
        say(warning)
    exit_on_signals()
    Service(NodeFolder(folder)).serve()


@node.command()
def approve(
    folder: Folder,
    app: AppOrId,
    run_config: RunConfigOption = None,
    by: Annotated[
        str,
        typer.Option(help="Your name, for the officer's report. Your account is named anyway."),
    ] = "",
    yes: Yes = False,
) -> None:
    """Review an app with its settings, and let it run on this node.

    You see what will be asked, what it costs, and what would be left. An approval covers these very
    files with these very settings, and allows their epsilon once, however often they are run. It
    also serves a run that differs only in num-nodes, min-nodes, timeout, output or mvu-checkpoint.

    A study brings no code. The node answers it from a copy of the table that it takes here. To use
    a newer export, approve again.

    Any other app brings code, and approved code is trusted: it can read the data and send it. Its
    files are unpacked for you to read, and you are asked before flwr-mvu check runs them.

    --yes skips the questions, and not a finding. Only a person can approve despite one.
    """
    from flwr_mvu.check.approval import review_and_approve
    from flwr_mvu.deploy.node.site import NodeFolder

    site = NodeFolder(folder)
    bundle = site.find_app(app, run_config)
    review_and_approve(
        site, bundle, partial(_confirm, yes=yes), is_unattended=yes, approver=by.strip()
    )
    print(f"Approved. To undo that: flwr-mvu node withdraw {folder} {bundle.short_id}")


@node.command()
def withdraw(folder: Folder, app: AppOrId, run_config: RunConfigOption = None) -> None:
    """Take back an approval, also in mid-run. A study's copy of the table is deleted."""
    from flwr_mvu.deploy.node.site import NodeFolder

    site = NodeFolder(folder)
    site.withdraw(site.approved_form(site.find_app(app, run_config)).id)
    print("Withdrawn.")


@node.command()
def status(folder: Folder, as_json: AsJson = False) -> None:
    """Show what waits for approval, what is running, and the budget that is left.

    With --json, the ids of apps are given in full.
    """
    from flwr_mvu.deploy.node.site import NodeFolder
    from flwr_mvu.deploy.node.status import node_status

    facts = node_status(NodeFolder(folder), whole_ids=as_json)
    if as_json:
        show(facts, as_json=True)
        return
    show(facts | {"epsilon": upward(facts["epsilon"])}, titles=True)
    if facts["epsilon"] + facts["left"] > facts["limit"]:
        paragraph(f"One more run of epsilon {facts['left']:g} fits. {EPSILONS_DO_NOT_ADD}")


def _confirm(question: str, *, yes: bool) -> None:
    if not (yes or typer.confirm(f"\n{question}")):
        raise ValueError("Nothing was changed.")
