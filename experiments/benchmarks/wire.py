"""What a site's line carries: `python -m experiments.benchmarks.wire`.

Each case has a real federation and one real node, with a relay between them that counts every byte
of TLS. The cases mostly wait, so they run side by side.
"""

import contextlib
import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

from experiments.support.relay import Relay
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.progress import say

APP = Path(__file__).with_name("wire_app")
IDLE_SECONDS = 240
SLOW_LINE = 50_000
"""In bytes a second, each way."""
PACKET_HEADER_BYTES = 2 * 52
"""The headers of IP and TCP, for a small packet and for its acknowledgement."""
_DAY_SECONDS = 86_400
_START_SECONDS = 300


class Case(NamedTuple):
    """A run and the line that it has. Without a run config, the node is idle."""

    name: str
    config: Config | None
    bytes_per_second: float | None = None
    break_seconds: float | None = None


_FEW_BITS = {"mvu-download-bits": 2}
_FOUR_MEGABYTES = {"mvu-mechanism": "gaussian"}
CASES = [
    Case("a million parameters", _FEW_BITS | {"mvu-rounds": 10}),
    Case("the README's size", _FEW_BITS | {"mvu-rounds": 60, "parameters": 39_700}),
    Case("4 MB on a slow line", _FOUR_MEGABYTES, SLOW_LINE),
    Case("4 MB on a slow line that breaks", _FOUR_MEGABYTES, SLOW_LINE, break_seconds=20),
    Case("idle", config=None),
]


@contextlib.contextmanager
def connected(case: Case, folder: Path) -> Iterator[tuple[LocalFederation, Relay]]:
    """Yield a federation whose only site has signed on through a relay."""
    with LocalFederation(folder, [{"mvu-epsilon": 8.0}]) as local:
        port = local.federation.invitation.port
        with Relay(port, case.bytes_per_second, case.break_seconds) as relay:
            [site] = local.sites
            relay.carry(site)
            local.start_all()
            deadline = time.monotonic() + _START_SECONDS
            while site.records.facts().get("condition") != "connected":
                if time.monotonic() > deadline:
                    raise TimeoutError(f"The node of the case {case.name!r} has not connected.")
                time.sleep(1)
            yield local, relay


def run(local: LocalFederation, config: Config, folder: Path) -> Row:
    """Run the app, and return its payloads and what the site's ledger has been charged."""
    output = folder / "rounds.json"
    files = {"output": str(output), "mvu-checkpoint": str(folder / "checkpoint.npz")}
    bundle = Bundle.build(APP, config | files)
    local.approve(bundle)
    run_on(local.federation, bundle, on_line=lambda line: None)

    rounds = json.loads(output.read_text())
    [site] = local.sites
    return {
        "replies": sum(each["mvu-payloads"] for each in rounds),
        "charged": sum(entry.reports for entry in site.statement().entries),
        "payloads_up": sum(each["mvu-upload-bytes"] for each in rounds),
        "payloads_down": sum(each["mvu-download-bytes"] for each in rounds),
    }


def measure(case: Case) -> Row:
    """Count from the node's first poll to the end of the run, or for a while if there is none."""
    with tempfile.TemporaryDirectory() as name, connected(case, Path(name)) as (local, relay):
        before = _counts(relay)
        began = time.monotonic()
        if case.config is None:
            time.sleep(IDLE_SECONDS)
            payloads = dict.fromkeys(("replies", "charged", "payloads_up", "payloads_down"), 0)
        else:
            payloads = run(local, case.config, Path(name))
        seconds = time.monotonic() - began
        counts = {key: count - before[key] for key, count in _counts(relay).items()}

    wire = counts["wire_up"] + counts["wire_down"]
    headers = counts.pop("bursts") * PACKET_HEADER_BYTES
    row = {"case": case.name, "seconds": round(seconds)} | payloads | counts
    if case.config is None:
        days = seconds / _DAY_SECONDS
        return row | {"wire/payloads": "", "mb_a_day": round((wire + headers) / days / 1e6, 2)}
    ratio = wire / (payloads["payloads_up"] + payloads["payloads_down"])
    return row | {"wire/payloads": round(ratio, 3), "mb_a_day": ""}


def _counts(relay: Relay) -> dict[str, int]:
    return {
        "wire_up": relay.up.bytes,
        "wire_down": relay.down.bytes,
        "bursts": relay.up.bursts + relay.down.bursts,
        "breaks": relay.breaks,
    }


def main() -> None:
    """Write wire.csv."""
    with ThreadPoolExecutor(len(CASES)) as threads:
        cases = [threads.submit(measure, case) for case in CASES]
        for number, done in enumerate(as_completed(cases), start=1):
            say(f"Case {number} of {len(CASES)}: {done.result()}")
    save_rows(RESULTS / "wire.csv", [case.result() for case in cases], show=True)


if __name__ == "__main__":
    main()
