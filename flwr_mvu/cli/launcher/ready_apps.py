"""Running an app of strategies/ on this machine."""

import contextlib
import re
import shlex
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich.progress import Progress

from flwr_mvu import checks
from flwr_mvu.analyses.folders import site_files
from flwr_mvu.analyses.settings import study_plan
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.launcher.local_flower import LocalFlower
from flwr_mvu.cli.launcher.secure_federation import SecureFederation
from flwr_mvu.plans.settings import plan_from, run_settings
from flwr_mvu.progress import say


def app_config(app: Path, pairs: list[str]) -> dict[str, Any]:
    """Return the app's run config with `key=value` overrides, read as the defaults' types."""
    project = tomllib.loads((app / "pyproject.toml").read_text(encoding="utf-8"))
    config: dict[str, Any] = project["tool"]["flwr"]["app"]["config"]
    for key, _, text in (pair.partition("=") for pair in pairs):
        if key not in (known := [name for name in config if name != "columns"]):
            raise ValueError(f"Unknown key {key!r}. The app has {', '.join(known)}.")
        kind = type(config[key])
        if type(value := checks.parsed(text, kind)) is not kind:
            raise ValueError(f"{key} takes a value like {config[key]!r}, not {text!r}.")
        config[key] = text.strip("\"'") if kind is str else value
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
            elif found := re.search(r"Server evaluation.*'accuracy': ([\d.e-]+)", line):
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
    """Return an app's folder and its checked run config, once its data is ready."""
    app = bundled("strategies") / name
    config = app_config(app, pairs)
    config |= {
        "data": data or config["data"],
        "output": str((output or Path(config["output"])).absolute()),
    }
    return app, (_for_a_study if name == "study" else _for_images)(config, pairs)


def _for_a_study(config: dict[str, Any], _: list[str]) -> dict[str, Any]:
    study_plan(run_settings(config))
    files = site_files(config["data"])
    del config["columns"]  # The app keeps its own.
    return config | {"data": str(files[0].parent), "num-nodes": len(files)}


def _for_images(config: dict[str, Any], pairs: list[str]) -> dict[str, Any]:
    """Cache the features. This needs the `vision` extra."""
    plan_from(run_settings(config | {"mvu-batches": 1}))  # Fail before the long steps.
    from flwr_mvu.vision import datasets
    from flwr_mvu.vision.features import load_examples, model_in
    from flwr_mvu.vision.strokes import stroke_examples

    source = datasets.locate(config["dataset"], config["data"])
    train = load_examples(config["dataset"], source, model_in(config))[0]
    if config.get("strokes"):
        stroke_examples(config["dataset"], source)
    if "mvu-examples" in config and not any(pair.startswith("mvu-examples=") for pair in pairs):
        config["mvu-examples"] = max(
            1, len(train.labels) // checks.integer("num-nodes", config["num-nodes"])
        )
    return config | {"data": source}


def deploy(app: Path, config: dict[str, Any]) -> None:
    """Run on real SuperNodes, each with its own limits and, as the data is public, a new ledger."""
    output, nodes = Path(config["output"]), range(config["num-nodes"])
    keys = ("mvu-epsilon", "mvu-delta", "mvu-adjacency", "mvu-unit", "person")
    limits = {key: config[key] for key in keys if key in config}
    say(f"Starting a SuperLink and {len(nodes)} SuperNodes. Each round takes several seconds.")
    with SecureFederation(output / "logs") as federation, live_report() as read:
        ledgers = Path(tempfile.mkdtemp(prefix="ledgers-", dir=output))
        federation.start_server()
        pinned = (
            federation.pinned_keys(len(nodes)) if config["mvu-secure-sum"] else [{}] * len(nodes)
        )
        for index in nodes:
            own = {"mvu-ledger": str(ledgers / f"node-{index}.db")} | pinned[index]
            if "person" in config:
                own["data"] = str(site_files(config["data"])[index])
            federation.start_node(index, limits | own)
        federation.run(app, config, on_line=read)
    print(f"See a node's spend with: flwr-mvu ledger {shlex.quote(str(ledgers / 'node-0.db'))}")


def simulate(app: Path, config: dict[str, Any]) -> None:
    """Run in Flower's simulation engine."""
    say(f"Starting Flower with {config['num-nodes']} simulated nodes. That can take half a minute.")
    with LocalFlower(Path(config["output"]) / "logs") as flower, live_report() as read:
        flower.simulate(app, config["num-nodes"], config, on_line=read)
