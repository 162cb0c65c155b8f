"""What `flwr-mvu node status` shows. It is read from the folder, so the node need not run."""

from typing import Any

from flwr_mvu.deploy.bundles import SHORT_ID_DIGITS
from flwr_mvu.deploy.folders import is_running
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.progress import printable


def node_status(site: NodeFolder, *, whole_ids: bool) -> dict[str, Any]:
    """Return a node's condition and budget, and the apps that wait, are approved or are running."""
    facts = site.records.facts()
    is_up = is_running(site.folder)
    statement = site.statement()

    apps = site.records.apps()
    rows = {}
    for app in apps:
        shown_id = app["id"] if whole_ids else app["id"][:SHORT_ID_DIGITS]
        rows[app["id"]] = {"id": shown_id, "app": printable(app["app"])}
    waiting = [app["id"] for app in apps if not (app["approved"] or site.serves(app["id"]))]
    runs = facts.get("running", []) if is_up else []

    return {
        "name": site.settings.name,
        "node": facts.get("condition", "starting") if is_up else "stopped",
        "federation": site.invitation.address,
        "joined": site.members_file.exists(),
        "limit": site.limits.epsilon,
        "epsilon": statement.epsilon,
        "left": statement.left(),
        "waiting": [rows[app_id] for app_id in waiting],
        "approved": [rows[app["id"]] for app in apps if app["approved"]],
        "running": [rows[app_id] | {"run": run} for run, app_id in runs if app_id in rows],
    }
