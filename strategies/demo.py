"""Run one of the apps on this machine: `python -m strategies.demo --help`."""

import argparse
import contextlib
import json
import re
import shlex
import signal
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich.progress import Progress

from flwr_mvu import checks
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.plots import describe_run
from flwr_mvu.vision import datasets
from flwr_mvu.vision.features import load_examples
from flwr_mvu.vision.strokes import stroke_examples
from strategies.local_flower import LocalFlower, RunFailed
from strategies.secure_federation import SecureFederation

APPS = Path(__file__).parent


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train privately through Flower on this machine.")
    parser.add_argument(
        "app", nargs="?", default="cross_device", choices=["cross_device", "cross_silo"]
    )
    parser.add_argument(
        "--deploy", action="store_true", help="run cross_silo on real SuperNodes, with TLS"
    )
    parser.add_argument("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    parser.add_argument("--output", type=Path, help="default: outputs/APP")
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="run-config keys from the app's pyproject.toml, such as mvu-epsilon=4",
    )
    return parser.parse_args()


def app_config(app: Path, pairs: list[str]) -> dict[str, Any]:
    """Return the app's run config with `key=value` overrides, read as the defaults' types."""
    project = tomllib.loads((app / "pyproject.toml").read_text(encoding="utf-8"))
    config: dict[str, Any] = project["tool"]["flwr"]["app"]["config"]
    for key, _, text in (pair.partition("=") for pair in pairs):
        if key not in config:
            raise ValueError(f"Unknown key {key!r}. The app has {', '.join(config)}.")
        kind = type(config[key])
        try:
            config[key] = {"true": True, "false": False}[text] if kind is bool else kind(text)
        except (KeyError, ValueError):
            raise ValueError(f"{key} takes a value like {config[key]!r}, not {text!r}.") from None
    return config


@contextlib.contextmanager
def live_report() -> Iterator[Callable[[str], None]]:
    """Yield a reader of the server's log that shows progress, results and warnings."""
    with Progress() as progress:
        task = progress.add_task("Training", total=None)
        status, uploaded = {"round": "0", "epsilon": "0"}, [0]

        def read(line: str) -> None:
            if found := re.search(r"\[ROUND (\d+)/(\d+)\]", line):
                status["round"] = found[1]
                progress.update(task, completed=int(found[1]), total=int(found[2]))
            elif found := re.search(r"'mvu-epsilon': (.+?), 'mvu-upload-bytes': (\d+)", line):
                status["epsilon"] = f"{float(found[1]):.2f}"
                uploaded.append(int(found[2]))
            elif found := re.search(r"'accuracy': ([\d.e-]+)", line):
                progress.console.print(
                    f"round {status['round']:>4}  accuracy {float(found[1]):6.1%}  "
                    f"epsilon {status['epsilon']:>5}  uploaded {sum(uploaded):,} bytes"
                )
            elif "flwr-mvu:" in line and "ClientAppActor" not in line:
                progress.console.print(line[line.index("flwr-mvu:") :].rstrip(), markup=False)

        yield read


def prepare(
    name: str, pairs: list[str], data: str, output: Path | None
) -> tuple[Path, dict[str, Any]]:
    """Return an app's folder and checked run config, once its features are cached."""
    config = app_config(APPS / name, pairs)
    terms_from(run_settings(config | {"mvu-batches": 1}))  # Fail before the long steps.
    source = datasets.locate(config["dataset"], data or config["data"])
    train = load_examples(config["dataset"], source, config.get("model", "scatter"))[0]
    if config.get("strokes"):
        stroke_examples(config["dataset"], source)
    if "mvu-examples" in config and not any(pair.startswith("mvu-examples=") for pair in pairs):
        config["mvu-examples"] = max(
            1, len(train.labels) // checks.integer("num-nodes", config["num-nodes"])
        )
    output = (output or Path(config["output"])).absolute()
    return APPS / name, config | {"data": source, "output": str(output)}


def deploy(app: Path, config: dict[str, Any]) -> None:
    """Run on real SuperNodes, each with its own limits and, as the data is public, a new ledger."""
    if app.name != "cross_silo":
        raise ValueError("--deploy runs cross_silo. A pool of devices is only for simulation.")
    output = Path(config["output"])
    limits = {key: config[key] for key in ("mvu-epsilon", "mvu-delta", "mvu-adjacency")}
    with SecureFederation(output / "logs") as federation, live_report() as read:
        ledgers = Path(tempfile.mkdtemp(prefix="ledgers-", dir=output))
        federation.start_server()
        for index in range(config["num-nodes"]):
            federation.start_node(index, limits | {"mvu-ledger": str(ledgers / f"node-{index}.db")})
        federation.run(app, config, on_line=read)
    print(f"See a node's spend with: flwr-mvu ledger {shlex.quote(str(ledgers / 'node-0.db'))}")


def run_demo(arguments: argparse.Namespace) -> None:
    app, config = prepare(arguments.app, arguments.set, arguments.data, arguments.output)
    output = Path(config["output"])
    if arguments.deploy:
        deploy(app, config)
    else:
        with LocalFlower(output / "logs") as flower, live_report() as read:
            flower.simulate(app, config["num-nodes"], config, on_line=read)
    print(describe_run(json.loads((output / "metrics.json").read_text())))
    print(f"The model, the metrics and a plot are in {output}")


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):  # Leave through the clean-up.
        signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    try:
        run_demo(parse_arguments())
    except (ValueError, RunFailed) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
