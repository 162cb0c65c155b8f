"""Which file a study's node reads, and what it refuses before it answers from that file."""

from pathlib import Path

from flwr.app import ConfigRecord, Context

from flwr_mvu import checks
from flwr_mvu.analyses.folders import simulated_source, site_files
from flwr_mvu.analyses.settings import Study
from flwr_mvu.analyses.site import Site, read_site
from flwr_mvu.data.reader import Mismatch
from flwr_mvu.data.source import Source
from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.flower.simulation import is_simulated
from flwr_mvu.log import logger
from flwr_mvu.protocol.messages import Request

_UNREADABLE = "this node cannot read its file, or the file is empty or too large."
_FIRST_READ = "mvu-file"


def site_of(context: Context, study: Study) -> Site:
    """Return the table that a question is answered from."""
    return read_site(source_of(context, study), study)


def check_file(context: Context, study: Study, request: Request) -> None:
    """Refuse before any spend, and tell the server nothing that a row could change."""
    if request.hello and is_simulated(context.node_config):
        _check_folder(context)
    source = source_of(context, study)
    try:
        site = read_site(source, study)
    except (ValueError, OSError) as error:
        logger.warning("flwr-mvu: %s", error)
        public = error.public if isinstance(error, Mismatch) else _UNREADABLE
        raise ValueError(f"{public} Its own log has more.") from None
    first = context.state.config_records.get(_FIRST_READ, ConfigRecord({"sha256": site.digest}))
    context.state[_FIRST_READ] = first
    if first["sha256"] != site.digest:
        raise ValueError(
            "this node's file has changed since the run began. Put the earlier one back, and run "
            "again."
        )
    if site.findings:
        text = f"{source.path} has {len(site.findings):,} bad cells or rows."
        say_once_a_run(context, "faults", f"{text} flwr-mvu check names them.")


def source_of(context: Context, study: Study) -> Source:
    """The server chooses neither the file of a real node, nor the ids of one with a limit."""
    own = context.node_config
    if is_simulated(own):
        files = site_files(str(context.run_config.get("data", "")))
        place = checks.integer("partition-id", own["partition-id"], 0, len(files) - 1)
        return simulated_source(files[place], study.person)
    source = Source.from_config(Path(str(own.get("data", ""))).expanduser().absolute(), own)
    if "data" not in own:
        raise ValueError("this node names no file. Add data='FILE.csv' to its node config.")
    if not source["person"] and own.keys() & {"mvu-epsilon", "mvu-unit"}:
        raise ValueError(
            "a node with a limit names its own column of ids, or the server could choose one that "
            f"protects less. Add person={study.person!r} to its node config."
        )
    return source


def _check_folder(context: Context) -> None:
    files = len(site_files(str(context.run_config.get("data", ""))))
    asked = checks.parsed(context.run_config.get("num-nodes"), int)
    if {context.node_config["num-partitions"], asked} != {files}:
        raise ValueError(
            f"the folder has {files} files, so set num-nodes = {files} and give flwr run "
            f"--federation-config num-supernodes={files}."
        )
