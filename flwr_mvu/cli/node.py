"""`flwr-mvu node`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_mvu.progress import printable, say
from flwr_mvu.reports.terminal import AsJson, RunConfig, show

if TYPE_CHECKING:
    from flwr_mvu.deploy.bundles import Bundle
    from flwr_mvu.deploy.node.site import NodeFolder

node = typer.Typer(no_args_is_help=True, help="Set up and run a site's node.")
Folder = Annotated[Path, typer.Argument(help="The node's folder.")]
AppOrId = Annotated[
    str, typer.Argument(metavar="APP|ID", help="An app's folder, or an id from node status.")
]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]


@node.command()
def new(
    folder: Folder,
    invitation: Annotated[Path, typer.Option(help="From the coordinator.")],
    epsilon: Annotated[float, typer.Option(help="The most that all runs together may spend.")],
    data: Annotated[Path | None, typer.Option(exists=True, help="This site's table.")] = None,
    person: Annotated[str, typer.Option(help="The column with each person's id.")] = "",
    name: Annotated[str, typer.Option(help="Default: the folder's.")] = "",
    node_config: Annotated[str, typer.Option(help="More keys: 'mvu-colluders=2 ...'.")] = "",
) -> None:
    """Make a node's keys and ledger, and its card for the coordinator."""
    from flwr_mvu.check.first_look import first_look
    from flwr_mvu.deploy.bundles import parse_config
    from flwr_mvu.deploy.cards import Invitation
    from flwr_mvu.deploy.node.site import SETTINGS, NodeFolder, node_config_for
    from flwr_mvu.study.site.folders import is_table

    given, invited = parse_config("--node-config", node_config), Invitation.read(invitation)
    config = node_config_for(epsilon, data, person) | given
    if data and config.get("person") and data.is_file() and is_table(data):
        config |= first_look(config, folder / SETTINGS)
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
    """Accept the list of sites with which this one will share a secure sum."""
    from flwr_mvu.deploy.cards import fingerprint
    from flwr_mvu.deploy.node.site import NodeFolder

    listed = (site := NodeFolder(folder)).members_in(members)
    print(f"The list has {len(listed)} site(s), this one included.")
    print(f"Its fingerprint is {fingerprint(listed)}")
    print(
        "Compare that with the other sites directly, not through the coordinator. A site on the "
        "list that nobody knows could be the coordinator's own."
    )
    _confirm("Do all of them have the same?", yes)
    site.join(listed)
    print("Joined.")


@node.command()
def start(folder: Folder) -> None:
    """Run the node until it is stopped. It refuses every run that is not approved."""
    from flwr_mvu.deploy.adapter import check_flower
    from flwr_mvu.deploy.node.service import Service
    from flwr_mvu.deploy.node.site import NodeFolder
    from flwr_mvu.deploy.processes import exit_on_signals

    if warning := check_flower():
        say(warning)
    exit_on_signals()
    Service(NodeFolder(folder)).serve()


@node.command()
def approve(folder: Folder, app: AppOrId, run_config: RunConfig = None, yes: Yes = False) -> None:
    """Review an app with its settings, and let it run on this node."""
    from flwr_mvu.cli.review import review
    from flwr_mvu.deploy.node.records import SHORT_ID
    from flwr_mvu.deploy.node.site import NodeFolder

    bundle = _bundle(site := NodeFolder(folder), app, run_config)
    with site.approving(bundle) as approval:
        findings = review(site, bundle, approval, lambda question: _confirm(question, yes))
        if findings and yes:
            raise ValueError(
                f"It is not approved, as --yes does not skip its {findings} finding(s). Mend them, "
                "or leave --yes out and decide for yourself."
            )
        _confirm("Approve it despite the findings?" if findings else "Approve it?", yes)
    print(f"Approved. To undo that: flwr-mvu node withdraw {folder} {bundle.id[:SHORT_ID]}")


@node.command()
def withdraw(folder: Folder, app: AppOrId, run_config: RunConfig = None) -> None:
    """Take back an approval, also in mid-run."""
    from flwr_mvu.deploy.node.site import NodeFolder

    (site := NodeFolder(folder)).withdraw(_bundle(site, app, run_config).id)
    print("Withdrawn.")


@node.command()
def status(folder: Folder, as_json: AsJson = False) -> None:
    """Show what waits for approval, what is running, and the budget that is left."""
    from flwr_mvu.deploy.folders import is_running
    from flwr_mvu.deploy.node.records import SHORT_ID
    from flwr_mvu.deploy.node.site import NodeFolder

    site = NodeFolder(folder)
    facts, is_up, statement = site.records.facts(), is_running(site.folder), site.statement()
    apps = {
        each["id"]: each | {"id": each["id"][: None if as_json else SHORT_ID]}
        for each in site.records.apps()
    }

    def row(app: dict[str, Any]) -> dict[str, str]:
        return {"id": app["id"], "app": printable(app["app"])}

    running = facts.get("running", []) if is_up else []
    shown = {
        "name": site.settings.name,
        "node": facts.get("condition", "starting") if is_up else "stopped",
        "federation": site.invitation.address,
        "joined": site.members_file.exists(),
        "limit": site.limits.epsilon,
        "epsilon": statement.epsilon,
        "left": statement.left(),
        "waiting": [row(each) for each in apps.values() if not each["approved"]],
        "approved": [row(each) for each in apps.values() if each["approved"]],
        "running": [row(apps[app]) | {"run": run} for run, app in running if app in apps],
    }
    show(shown, as_json, titles=True)


def _bundle(site: "NodeFolder", given: str, run_config: list[str] | None) -> "Bundle":
    """An id comes first, so that no folder can stand in for an app that was offered."""
    from flwr_mvu.deploy.bundles import Bundle, parse_overrides

    if offered := site.records.find(given):
        if run_config:
            raise ValueError("An id includes its settings. Leave out -c.")
        return offered
    if not Path(given).expanduser().is_dir():
        raise ValueError(f"{given} is no folder, and no id that flwr-mvu node status lists.")
    return Bundle.build(Path(given).expanduser(), parse_overrides(run_config))


def _confirm(question: str, yes: bool) -> None:
    if not (yes or typer.confirm(f"\n{question}")):
        raise ValueError("Nothing was changed.")
