"""Folders, apps and commands for the tests of real nodes."""

import shutil
from pathlib import Path

from typer.testing import CliRunner

from flwr_mvu.cli import app as command_line
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.deploy.node.site import node_config_for
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.study.site.folders import site_files

NOT_APPROVED = Refusal.of(RefusalCode.NOT_APPROVED).text
LACKS_APPROVAL = "not approved this app with these settings"
"""In the error of a run that needed such a site."""
STUDY = bundled("strategies") / "study"
_RAW = """
from pathlib import Path
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp

with Path({mark!r}).open("a") as mark:
    mark.write("imported\\n")
app = ClientApp()

@app.query()
def query(message, context):
    if "fail" in message.content:
        raise RuntimeError("secret row")
    seen = context.state.config_records.get("seen", ConfigRecord({{"count": 0}}))["count"] + 1
    context.state["seen"] = ConfigRecord({{"count": seen}})
    rows = Path(context.node_config["data"]).read_bytes()
    content = RecordDict({{"all": ConfigRecord({{"rows": rows, "seen": seen}})}})
    return Message(content, reply_to=message)
"""
_SERVER = """
import time
from flwr.app import Message, RecordDict
from flwr.serverapp import ServerApp

app = ServerApp()

@app.main()
def main(grid, context):
    while len(nodes := list(grid.get_node_ids())) < 2:
        time.sleep(0.2)
    for reply in grid.send_and_receive([Message(RecordDict(), node, "query") for node in nodes]):
        if reply.has_error():
            print("refused")
        else:
            print("got", len(reply.content["all"]["rows"]))
"""
_PROJECT = """
[project]
name = "raw"
version = "1.0.0"
description = "It has no mod"
license = "Apache-2.0"
[tool.flwr.app]
publisher = "tests"
[tool.flwr.app.components]
serverapp = "raw_server:app"
clientapp = "raw_client:app"
[tool.flwr.app.config]
rate = 1
"""


def raw_app(folder):
    """Write an app that returns the site's file. Return it, and the file that its import makes."""
    (app := folder / "raw").mkdir()
    (app / "pyproject.toml").write_text(_PROJECT)
    (app / "raw_server.py").write_text(_SERVER)
    (app / "raw_client.py").write_text(_RAW.format(mark=str(mark := folder / "imported")))
    return app, mark


def federation_in(folder, sites=2, epsilon=3.0, **more):
    """Return RAND's first sites, each with its own copy of its table. Nothing is started."""
    tables = [Path(shutil.copy(path, folder)) for path in site_files("")[:sites]]
    return LocalFederation(folder, [node_config_for(epsilon, t, "person") | more for t in tables])


def cli(*words, typed=None):
    """Return what a command prints. An error is raised."""
    result = CliRunner().invoke(command_line, [*map(str, words)], typed, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
