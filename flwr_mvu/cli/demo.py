"""`flwr-mvu demo`."""

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_mvu import checks
from flwr_mvu.progress import say

_APPS = {"device": "cross_device", "silo": "cross_silo", "study": "study"}
_VISION_MODULES = ("kymatio", "mlxtend", "ray", "torch", "torchvision")


def demo(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[APP]", help="study, cross_silo or cross_device (the default)."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE...", help="Run-config keys: mvu-epsilon=4."),
    ] = None,
    data: Annotated[str, typer.Option(help="A folder with the data (or FLWR_MVU_DATA).")] = "",
    output: Annotated[Path | None, typer.Option(help="Default: outputs/APP.")] = None,
    deploy: Annotated[bool, typer.Option("--deploy", help="Run on real nodes, with TLS.")] = False,
) -> None:
    """Run a private study, or train a private image classifier, through Flower on this machine."""
    pairs = [*(settings or []), *(word for word in words or [] if "=" in word)]
    name = _app_name([word for word in words or [] if "=" not in word], deploy)
    _check_installed(name, deploy)
    from flwr_mvu.cli import ready_apps
    from flwr_mvu.deploy.processes import exit_on_signals

    exit_on_signals()
    if name != "study":
        say("Loading torch and the images.")
    elif deploy:
        pairs.insert(0, "mvu-secure-sum=true")
    app, config = ready_apps.prepare(name, pairs, data, output)
    os.environ["HF_HUB_OFFLINE"] = "1"  # All that the run needs is here by now.
    (ready_apps.deploy if deploy else ready_apps.simulate)(app, config)
    _print_results(name, app, config)


def _check_installed(name: str, deploy: bool) -> None:
    extra, modules = (
        ("simulation", ("ray",) * (not deploy)) if name == "study" else ("vision", _VISION_MODULES)
    )
    if missing := [module for module in modules if not find_spec(module)]:
        raise ValueError(
            f"This demo needs {', '.join(missing)}. Install flwr-mvu again with its {extra} extra, "
            f'as in pip install ".[{extra}]".'
            + " `flwr-mvu demo study` needs only [simulation]."
            * (name != "study")
        )


def _print_results(name: str, app: Path, config: dict[str, Any]) -> None:
    metrics = json.loads(Path(config["output"], "metrics.json").read_text())
    if name == "study":
        _print_the_study(app, metrics, config)
        return
    from flwr_mvu.plots import describe_run
    from flwr_mvu.vision.datasets import SAMPLE

    print(f"{describe_run(metrics)}\nThe model, the metrics and a plot are in {config['output']}")
    if name == "cross_device" and config["data"] == SAMPLE:
        print(
            "The bundled images make only 4,000 devices, which is too few to learn well. As silos "
            "they do much better:\n  flwr-mvu demo cross_silo --set mvu-epsilon=3"
        )


def _print_the_study(app: Path, metrics: dict[str, Any], config: dict[str, Any]) -> None:
    """RAND's rows are public, so its regressions stand beside the fit without privacy."""
    from flwr_mvu.check.app import App
    from flwr_mvu.reports.terminal import show
    from flwr_mvu.study.analyses.planning import pooled_fit
    from flwr_mvu.study.report import views
    from flwr_mvu.study.report.study import summary
    from flwr_mvu.study.settings.study import Study
    from flwr_mvu.study.site.folders import RAND, pooled_table, site_files

    study = Study.from_config(App.read(app, {}).run_config)
    for analysis in study.analyses if Path(config["data"]) == RAND else ():
        if analysis.kind in views.MEASURES:
            found = metrics["analyses"][analysis.name]
            pooled = pooled_fit(analysis, *pooled_table(site_files(""), study)).rows
            both = (
                views.forest(analysis, r, found.get("steps", {})) for r in (found["rows"], pooled)
            )
            print(f"{views.MEASURES[analysis.kind]}s for {analysis.formula_text}")
            rows = [
                {"term": ours.label, "private": ours.text, "pooled,_without_privacy": plain.text}
                for ours, plain in zip(*(each["effects"] for each in both), strict=True)
            ]
            show({"effects": rows}, False)
    print(f"{summary(metrics)}\nOpen {Path(config['output'], 'report.html')}")


def _app_name(names: list[str], deploy: bool) -> str:
    if len(names) > 1:
        raise ValueError(f"Give one app, and settings as KEY=VALUE with no spaces, not {names}.")
    [given] = names or ["silo" if deploy else "device"]
    short = given.replace("-", "_").removeprefix("cross_").removesuffix("s")
    name = checks.choice("APP", _APPS.get(short, given), _APPS.values())
    if deploy and name == "cross_device":
        raise ValueError(
            "--deploy runs study or cross_silo. A pool of devices is only for simulation."
        )
    return name
