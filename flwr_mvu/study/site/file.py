"""Which file a study's node reads, and what it refuses before it answers from that file.

A refusal is free, so a real node decides it from its settings and the file's header. It reads rows
only in `site_of`, where a failure is hidden and charged like any handler's.
"""

from dataclasses import replace
from pathlib import Path

from flwr.app import ConfigRecord, Context

from flwr_mvu import checks
from flwr_mvu.flower.simulation import in_a_check, is_simulated
from flwr_mvu.log import log_once, logger
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.study.reader.reader import Mismatch, check_header
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.folders import simulated_source, site_files
from flwr_mvu.study.site.run_copy import CopyIsGone, RunCopy, is_approved_copy
from flwr_mvu.study.site.table import SiteTable, read_site

_UNREADABLE = "this node cannot read its file, or finds no header in it."
# Records in the node's state:
_RUN = "mvu-run"
_FIRST_READ = "mvu-file"


def check_file(context: Context, study: Study, request: Request) -> None:
    """Raise ValueError if the node cannot answer the study from its file.

    This comes before any spend. On a real node, no row has a say in it.
    """
    if is_simulated(context.node_config):
        _check_simulated(context, study, request)
        return
    context.state[_RUN] = ConfigRecord({"name": request.run or str(context.run_id)})
    source = source_of(context, study)
    _require_reading(source, study)
    copy = _run_copy(context, source)
    try:
        path = copy.find() if copy else source.path
        check_header(replace(source, path=path), study.columns)
    except CopyIsGone:
        raise
    except (ValueError, OSError) as error:
        logger.warning("flwr-mvu: %s", error)
        public = error.public if isinstance(error, Mismatch) else _UNREADABLE
        raise Refusal(f"{public} Its own log has more.", RefusalCode.CAUSE_IN_LOG) from None


def site_of(context: Context, study: Study) -> SiteTable:
    """Return the table that a question is answered from. Call `check_file` first."""
    source = source_of(context, study)
    copy = _run_copy(context, source)
    if copy is None:
        site = read_site(source, study)
    else:
        frozen = read_site(replace(source, path=copy.freeze()), study)
        site = replace(frozen, source=source)
    if site.findings and not in_a_check.get():
        count = len(site.findings)
        log_once(f"{source.path} has {count:,} bad cells or rows. flwr-mvu check names them.")
    return site


def source_of(context: Context, study: Study) -> FileSettings:
    """Return the node's file and its settings. The server chooses only a simulated node's."""
    node_config = context.node_config
    if "data" in node_config:
        path = Path(str(node_config["data"])).expanduser().absolute()
        defaults = {"person": study.person} if is_simulated(node_config) else {}
        return FileSettings.from_config(path, defaults | dict(node_config))
    if not is_simulated(node_config):
        raise ValueError("this node names no file. Add data='FILE.csv' to its node config.")
    return partition_source(context, study)


def partition_source(context: Context, study: Study) -> FileSettings:
    """Return the file of a simulated site, by its `partition-id` in the study's folder."""
    files = _simulated_files(context)
    given = context.node_config.get("partition-id")
    partition = checks.integer("partition-id", given, 0, len(files) - 1)
    return simulated_source(files[partition], study.person)


def _simulated_files(context: Context) -> list[Path]:
    return site_files(str(context.run_config.get("data", "")))


def _require_reading(source: FileSettings, study: Study) -> None:
    """Refuse while anything is left for the rows, or for the server, to decide."""
    if not source["person"]:
        raise ValueError(
            "a real node names its own column of ids, or the server could choose one that protects "
            f"less. Add person={study.person!r} to its node config, and the line that flwr-mvu "
            "check then prints."
        )
    # An approval has read its own copy with these very settings, and that copy never changes.
    unwritten = [] if is_approved_copy(source.path) else source.unwritten()
    if unwritten:
        raise ValueError(
            "this node has not written down how it reads its file. Its operator must run "
            "flwr-mvu check APP --node-config with the node's config, and add the line that it "
            f"prints to that config. It lacks {', '.join(unwritten)}."
        )


def _run_copy(context: Context, source: FileSettings) -> RunCopy | None:
    """Return the copy that the run keeps to. A check leaves none behind."""
    ledger = context.node_config.get("mvu-ledger")
    if not ledger or in_a_check.get() or is_approved_copy(source.path):
        return None
    run = str(context.state.config_records[_RUN]["name"])
    return RunCopy(source.path, Path(str(ledger)).expanduser().absolute(), run)


def _check_simulated(context: Context, study: Study, request: Request) -> None:
    """Stop on whatever would spoil the result. A simulation's rows are no secret."""
    if request.hello and "data" not in context.node_config:
        _check_folder(context)
    site = read_site(source_of(context, study), study)
    if _FIRST_READ not in context.state:
        _check_obstacles(context, site, study)
        context.state[_FIRST_READ] = ConfigRecord({"sha256": site.digest})
    if context.state.config_records[_FIRST_READ]["sha256"] != site.digest:
        raise ValueError(
            "this node's file has changed since the run began. Put the earlier one back, and run "
            "again."
        )


def _check_obstacles(context: Context, site: SiteTable, study: Study) -> None:
    from flwr_mvu.study.site.review import review  # A real node never loads it.

    obstacles = review(site, study).obstacles
    if not obstacles:
        return
    path = site.source.path
    place = "its node config" if "data" in context.node_config else f"{path}.toml"
    causes = " ".join(map(_with_its_first_cell, obstacles))
    raise ValueError(f"in {path.name}: {causes} That site's settings go in {place}.")


def _with_its_first_cell(finding: str) -> str:
    cause_and_first_cell = finding.splitlines()[:2]
    return " ".join(cause_and_first_cell) + "."


def _check_folder(context: Context) -> None:
    """Refuse a simulation that has not one node for each file."""
    file_count = len(_simulated_files(context))
    nodes_started = context.node_config.get("num-partitions")
    nodes_expected = checks.parsed(context.run_config.get("num-nodes"), int)
    if nodes_started != file_count or nodes_expected != file_count:
        raise ValueError(
            f"the folder has {file_count} files, so set num-nodes = {file_count} and give flwr run "
            f"--federation-config num-supernodes={file_count}."
        )
