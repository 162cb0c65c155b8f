"""Running an app of strategies/ on this machine, for `demo` and the experiments."""

import shlex
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from flwr_mvu import checks
from flwr_mvu.check.first_look import look_at_simulated_sites
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.files import atomic_write
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.progress import say
from flwr_mvu.study.reader.source import flattened
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.folders import simulated_source, site_files

_RAND_HEADING = """\
# Does paying a share of the bill keep people from using care? RAND gave out its plans by lot.
# `flwr-mvu new --study FOLDER` writes a study with a comment on each setting.

"""
_RAND_SETTINGS = {
    "mvu-secure-sum": True,
    "analyses": {
        "baseline": {"kind": "table", "formula": "~ age + sex + health", "weight": 0.25},
        "use": {
            "kind": "logistic",
            "formula": "any_spending ~ coinsurance + child + sex + chronic_diseases",
            "weight": 0.75,
        },
    },
}
_LIMIT_KEYS = ("mvu-epsilon", "mvu-delta", "mvu-adjacency", "mvu-unit", "person")
"""The keys that each node of a demo copies from the run config into its own."""


def app_config(app: Path, pairs: list[str]) -> dict[str, Any]:
    """Return the app's run config with `key=value` overrides, each read as its default's type.

    Raises
    ------
    ValueError
        If the app has no such key, or the value is not of its type.
    """
    return with_overrides(_run_config_of(_read_project(app)), pairs)


def with_overrides(defaults: dict[str, Any], pairs: list[str]) -> dict[str, Any]:
    """Return a run config with `key=value` overrides. It raises as `app_config` does."""
    config = dict(defaults)
    known_keys = [key for key, value in config.items() if not isinstance(value, dict)]
    for key, text in _split_pairs(pairs):
        if key not in known_keys:
            raise ValueError(f"Unknown key {key!r}. The app has {', '.join(known_keys)}.")
        config[key] = _parsed_like(config[key], key, text)
    return config


def prepare(
    name: str, pairs: list[str], data: str, output: Path | None
) -> tuple[Path, dict[str, Any]]:
    """Return an app's folder and its checked run config, once its data is ready.

    Parameters
    ----------
    name : str
        The app's folder in strategies/.
    pairs : list of str
        Overrides of its run config, each as `key=value`.
    data : str
        The source of its data. If it is empty, the run config's `data` stays.
    output : Path or None
        The folder for its results. If it is None, the run config's `output` stays.
    """
    app = bundled("strategies") / name
    config = app_config(app, pairs)
    data = data or config["data"]
    output = (output or Path(config["output"])).absolute()
    if name == "study" and not data:
        app = _write_rand_study(app, output / "app")
        config = app_config(app, pairs)
    config["data"] = data
    config["output"] = str(output)
    if name == "study":
        return app, _prepare_study(config)
    overridden = {key for key, _ in _split_pairs(pairs)}
    return app, _prepare_images(config, overridden)


def simulate(app: Path, config: dict[str, Any]) -> None:
    """Run an app in Flower's simulation engine."""
    say(f"Starting Flower with {config['num-nodes']} simulated nodes. That can take half a minute.")
    with Simulation(Path(config["output"]) / "logs") as flower, live_report() as read:
        flower.run(app, config["num-nodes"], config, read)


def deploy(app: Path, config: dict[str, Any]) -> None:
    """Run an app on real nodes, each with its own limits and, as the data is public, a new ledger.

    The federation's folder stays in the output.
    """
    node_configs = _node_configs(config)
    say(f"Starting a federation and {config['num-nodes']} nodes.")
    output = Path(config["output"])
    output.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="federation-", dir=output))
    with LocalFederation(folder, node_configs) as local:
        local.start_all()
        bundle = Bundle.build(app, config)
        local.approve(bundle)
        with live_report() as read:
            run_on(local.federation, bundle, read)
    site = shlex.quote(str(local.sites[0].folder))
    print(f"See a site's spend and audit log with: flwr-mvu ledger {site} --report site.html")


def _read_project(app: Path) -> dict[str, Any]:
    return tomllib.loads((app / "pyproject.toml").read_text("utf-8"))


def _run_config_of(project: dict[str, Any]) -> dict[str, Any]:
    config: dict[str, Any] = project["tool"]["flwr"]["app"]["config"]
    return config


def _split_pairs(pairs: list[str]) -> list[tuple[str, str]]:
    parts = (pair.partition("=") for pair in pairs)
    return [(key, text) for key, _, text in parts]


def _parsed_like(default: object, key: str, text: str) -> object:
    """Return `text` as a value of the default's type."""
    if isinstance(default, str):
        return text.strip("\"'")
    value = checks.parsed(text, type(default))
    if type(value) is not type(default):
        raise ValueError(f"{key} takes a value like {default!r}, not {text!r}.")
    return value


def _write_rand_study(app: Path, folder: Path) -> Path:
    """Write the ready study with analyses of RAND's rows, where its user can read and edit it."""
    project = _read_project(app)
    _run_config_of(project).update(_RAND_SETTINGS)
    with atomic_write(folder / "pyproject.toml") as file:
        file.write(_RAND_HEADING.encode())
        tomli_w.dump(project, file)
    return folder


def _prepare_study(config: dict[str, Any]) -> dict[str, Any]:
    """Check the study and its sites' files, and return the keys that a run may override."""
    flat_config = flattened(config)
    Study.from_config(flat_config).plan(study_settings(flat_config))
    files = site_files(config["data"])
    look_at_simulated_sites(flat_config)
    without_tables = {key: value for key, value in config.items() if not isinstance(value, dict)}
    return without_tables | {"data": str(files[0].parent), "num-nodes": len(files)}


def _prepare_images(config: dict[str, Any], overridden: set[str]) -> dict[str, Any]:
    """Check the settings and cache the features. This needs the `vision` extra."""
    terms_from(run_settings(config | {"mvu-batches": 1}))  # Fail before the long steps.

    from flwr_mvu.vision import datasets
    from flwr_mvu.vision.features import load_examples, model_in
    from flwr_mvu.vision.strokes import stroke_examples

    source = datasets.locate(config["dataset"], config["data"], or_sample=True)
    train, _ = load_examples(config["dataset"], source, model_in(config))
    if config.get("strokes"):
        stroke_examples(config["dataset"], source)
    config = config | {"data": source}
    if "mvu-examples" in config and "mvu-examples" not in overridden:
        silos = checks.integer("num-nodes", config["num-nodes"])
        config["mvu-examples"] = max(1, len(train.labels) // silos)
    return config


def _node_configs(config: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each node's limits, with its own file in a study, and else its share of the images."""
    limits = {key: config[key] for key in _LIMIT_KEYS if key in config}
    is_study = "person" in config
    if not is_study:
        return [limits | {"partition-id": index} for index in range(config["num-nodes"])]
    sources = [simulated_source(file, config["person"]) for file in site_files(config["data"])]
    return [limits | {"data": str(source.path), **dict(source.settings)} for source in sources]
