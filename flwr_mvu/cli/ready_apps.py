"""Running an app of strategies/ on this machine."""

import shlex
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from flwr_mvu import checks
from flwr_mvu.check.first_look import look_at_simulated_sites
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.files import atomic_write
from flwr_mvu.plans.settings import plan_from, run_settings
from flwr_mvu.progress import say
from flwr_mvu.study.reader.source import flattened
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.folders import simulated_source, site_files

_QUESTION = """
# Does paying a share of the bill keep people from using care? RAND gave out its plans by lot.
[tool.flwr.app.config.analyses.baseline]
kind = "table"
formula = "~ age + sex + health"
weight = 0.25

[tool.flwr.app.config.analyses.use]
kind = "logistic"
formula = "any_spending ~ coinsurance + child + sex + chronic_diseases"
weight = 0.75
"""


def app_config(app: Path, pairs: list[str]) -> dict[str, Any]:
    """Return the app's run config with `key=value` overrides, read as the defaults' types."""
    project = tomllib.loads((app / "pyproject.toml").read_text(encoding="utf-8"))
    config: dict[str, Any] = project["tool"]["flwr"]["app"]["config"]
    for key, _, text in (pair.partition("=") for pair in pairs):
        if key not in (known := [n for n, v in config.items() if not isinstance(v, dict)]):
            raise ValueError(f"Unknown key {key!r}. The app has {', '.join(known)}.")
        kind = type(config[key])
        if type(value := checks.parsed(text, kind)) is not kind:
            raise ValueError(f"{key} takes a value like {config[key]!r}, not {text!r}.")
        config[key] = text.strip("\"'") if kind is str else value
    return config


def prepare(
    name: str, pairs: list[str], data: str, output: Path | None
) -> tuple[Path, dict[str, Any]]:
    """Return an app's folder and its checked run config, once its data is ready."""
    app = bundled("strategies") / name
    if name == "study" and not (data or app_config(app, pairs)["data"]):
        app = _with_the_question(app, (output or Path(app_config(app, pairs)["output"])) / "app")
    config = app_config(app, pairs)
    config |= {
        "data": data or config["data"],
        "output": str((output or Path(config["output"])).absolute()),
    }
    return app, (_for_a_study if name == "study" else _for_images)(config, pairs)


def _with_the_question(app: Path, folder: Path) -> Path:
    """Write the ready study with analyses of RAND's rows, where its user can read and edit it."""
    text = (app / "pyproject.toml").read_text("utf-8")
    with atomic_write(folder / "pyproject.toml") as file:
        file.write((text.replace("sum = false ", "sum = true  ") + _QUESTION).encode())
    return folder.absolute()


def _for_a_study(config: dict[str, Any], _: list[str]) -> dict[str, Any]:
    Study.from_config(flat := flattened(config)).plan(study_settings(flat))
    files = site_files(config["data"])
    look_at_simulated_sites(flat)
    config = {name: value for name, value in config.items() if name in flat}  # Its tables stay.
    return config | {"data": str(files[0].parent), "num-nodes": len(files)}


def _for_images(config: dict[str, Any], pairs: list[str]) -> dict[str, Any]:
    """Cache the features. This needs the `vision` extra."""
    plan_from(run_settings(config | {"mvu-batches": 1}))  # Fail before the long steps.
    from flwr_mvu.vision import datasets
    from flwr_mvu.vision.features import load_examples, model_in
    from flwr_mvu.vision.strokes import stroke_examples

    source = datasets.locate(config["dataset"], config["data"], or_sample=True)
    train = load_examples(config["dataset"], source, model_in(config))[0]
    if config.get("strokes"):
        stroke_examples(config["dataset"], source)
    if "mvu-examples" in config and not any(pair.startswith("mvu-examples=") for pair in pairs):
        config["mvu-examples"] = max(
            1, len(train.labels) // checks.integer("num-nodes", config["num-nodes"])
        )
    return config | {"data": source}


def deploy(app: Path, config: dict[str, Any]) -> None:
    """Run on real nodes, each with its own limits and, as the data is public, a new ledger."""
    output, count = Path(config["output"]), config["num-nodes"]
    keys = ("mvu-epsilon", "mvu-delta", "mvu-adjacency", "mvu-unit", "person")
    limits = {key: config[key] for key in keys if key in config}
    files = site_files(config["data"]) if "person" in config else []
    sources = [simulated_source(file, config["person"]) for file in files]
    own: list[dict[str, Any]] = [{"data": str(s.path), **dict(s.settings)} for s in sources]
    own = own or [{"partition-id": index} for index in range(count)]
    say(f"Starting a federation and {count} nodes.")
    output.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="federation-", dir=output))
    with LocalFederation(folder, [limits | each for each in own]) as local:
        local.start_all()
        local.approve(bundle := Bundle.build(app, config))
        with live_report() as read:
            run_on(local.federation, bundle, read)
    site = shlex.quote(str(local.sites[0].folder))
    print(f"See a site's spend and audit log with: flwr-mvu ledger {site} --report site.html")


def simulate(app: Path, config: dict[str, Any]) -> None:
    """Run in Flower's simulation engine."""
    say(f"Starting Flower with {config['num-nodes']} simulated nodes. That can take half a minute.")
    with Simulation(Path(config["output"]) / "logs") as flower, live_report() as read:
        flower.run(app, config["num-nodes"], config, read)
