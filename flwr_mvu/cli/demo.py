"""`flwr-mvu demo`: its arguments, and what it prints at the end of one app's run.

`ready_apps` runs an app, and `side_by_side` is the demo that names none.
"""

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ZERO_OUT
from flwr_mvu.progress import say

if TYPE_CHECKING:
    from flwr_mvu.study.settings.study import Study

_APPS_BY_SHORT_NAME = {"device": "cross_device", "silo": "cross_silo", "study": "study"}
_VISION_MODULES = ("kymatio", "mlxtend", "ray", "torch", "torchvision")


def demo(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[APP]", help="cross_device, cross_silo or study. Default: the comparison."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE...",
            help="Change keys of the app's run config, as in --set mvu-epsilon=4 num-nodes=3. An "
            "unknown key lists those that the app has.",
        ),
    ] = None,
    data: Annotated[
        str,
        typer.Option(
            help="For images: a folder or an archive, or mlxtend for a sample of 5,000. Default: "
            "FLWR_MVU_DATA, else a download, else that sample. For the study: a folder with a file "
            "for each site. Default: the RAND Health Insurance Experiment.",
            show_default=False,
        ),
    ] = "",
    output: Annotated[
        Path | None,
        typer.Option(
            help="The folder for results and logs. Default: outputs/APP, or outputs/demo."
        ),
    ] = None,
    deploy: Annotated[
        bool,
        typer.Option(
            "--deploy",
            help="Run cross_silo or study on real nodes on this machine, with TLS and ledgers.",
        ),
    ] = False,
) -> None:
    """Show MVU beside Gaussian noise and signSGD on MNIST, or run one of the ready apps.

    With no APP, it trains with MVU through Flower's simulation, and with the two others on a
    LocalGrid. It prints a table, and saves compare.csv and compare.png. With all of MNIST it runs
    cross_device. With the sample of 5,000 it runs cross_silo, at an epsilon of 3. If you set
    mvu-mechanism, cross_device runs with that one alone.

    cross_device trains an image classifier with local DP for each device.

    cross_silo, the default with --deploy, trains one on ten silos and protects each example.

    study makes a table, a regression and a prediction from the sites' CSV files.

    The image apps need the vision extra, and save model.npz, metrics.json and training.png.

    The study needs the simulation extra, and saves report.html.

    Flower and Ray stay on loopback and end with the demo. A run that fails exits with an error.
    """
    # Typer gives --set only its first value. The others arrive among the words.
    words = words or []
    pairs = [*(settings or []), *(word for word in words if "=" in word)]
    names = [word for word in words if "=" not in word]
    name = _app_name(names, deploy=deploy)
    picks_mechanism = any(pair.startswith("mvu-mechanism=") for pair in pairs)
    compares = not (names or deploy or picks_mechanism)
    _check_installed(name, deploy=deploy)

    from flwr_mvu.cli import ready_apps
    from flwr_mvu.deploy.processes import exit_on_signals

    exit_on_signals()
    if name != "study":
        say("Loading torch and the images.")
    elif deploy:
        pairs.insert(0, "mvu-secure-sum=true")
    if compares:
        from flwr_mvu.cli.side_by_side import compare_on_images

        compare_on_images(pairs, data, output or Path("outputs/demo"))
        return

    app, config = ready_apps.prepare(name, pairs, data, output)
    os.environ["HF_HUB_OFFLINE"] = "1"  # `prepare` has fetched all that the run needs.
    if deploy:
        ready_apps.deploy(app, config)
    else:
        ready_apps.simulate(app, config)

    metrics = json.loads(Path(config["output"], "metrics.json").read_text())
    if name == "study":
        _print_study(app, metrics, config)
    else:
        _print_training(name, metrics, config)


def _app_name(names: list[str], *, deploy: bool) -> str:
    """Return the app's folder in strategies/, also for a spelling such as "silos"."""
    if len(names) > 1:
        raise ValueError(f"Give one app, and settings as KEY=VALUE with no spaces, not {names}.")
    if not names:
        return "cross_silo" if deploy else "cross_device"
    [given] = names
    short_name = given.replace("-", "_").removeprefix("cross_").removesuffix("s")
    name = _APPS_BY_SHORT_NAME.get(short_name, given)
    checks.choice("APP", name, _APPS_BY_SHORT_NAME.values())
    if deploy and name == "cross_device":
        raise ValueError(
            "--deploy runs study or cross_silo. Stacked devices are only for simulation."
        )
    return name


def _check_installed(name: str, *, deploy: bool) -> None:
    """Raise ValueError, with the extra to install, if the demo lacks a module."""
    needed: tuple[str, ...]
    if name == "study":
        extra = "simulation"
        needed = () if deploy else ("ray",)
        hint = ""
    else:
        extra = "vision"
        needed = _VISION_MODULES
        hint = " `flwr-mvu demo study` needs only [simulation]."
    missing = [module for module in needed if not find_spec(module)]
    if missing:
        raise ValueError(
            f"This demo needs {', '.join(missing)}. Install flwr-mvu again with its {extra} extra, "
            f'as in pip install ".[{extra}]".{hint}'
        )


def _print_training(name: str, metrics: dict[str, Any], config: dict[str, Any]) -> None:
    from flwr_mvu.cli.local_dp import epsilon_under_replace, explain_both_epsilons
    from flwr_mvu.plots import describe_run
    from flwr_mvu.vision.datasets import SAMPLE

    print(describe_run(metrics))
    if "download_bytes" in metrics:
        print(
            f"All nodes together uploaded {metrics['upload_bytes']:,} bytes, and downloaded "
            f"{metrics['download_bytes']:,}."
        )
    if name == "cross_device" and metrics["adjacency"] == ZERO_OUT:
        epsilon = epsilon_under_replace(config)
        print(explain_both_epsilons({config["mvu-mechanism"]: epsilon}, metrics["accountant"]))
    print(f"The model, the metrics and a plot are in {config['output']}")
    if name == "cross_device" and config["data"] == SAMPLE:
        print(
            "The bundled images make only 4,000 devices, which is too few to learn well. As silos "
            "they do much better:\n  flwr-mvu demo cross_silo --set mvu-epsilon=3"
        )


def _print_study(app: Path, metrics: dict[str, Any], config: dict[str, Any]) -> None:
    from flwr_mvu.check.app import App
    from flwr_mvu.study.report.study import summary
    from flwr_mvu.study.settings.study import Study
    from flwr_mvu.study.site.folders import RAND

    if Path(config["data"]) == RAND:
        study = Study.from_config(App.read(app, {}).run_config)
        _print_beside_pooled_fits(study, metrics)
    print(summary(metrics))
    print(f"Open {Path(config['output'], 'report.html')}")


def _print_beside_pooled_fits(study: "Study", metrics: dict[str, Any]) -> None:
    """Print each regression beside its fit without privacy, as RAND's rows are public."""
    from flwr_mvu.reports.terminal import show
    from flwr_mvu.study.analyses.planning import pooled_fit
    from flwr_mvu.study.report import views
    from flwr_mvu.study.site.folders import pooled_table, site_files

    regressions = [analysis for analysis in study.analyses if analysis.kind in views.MEASURES]
    for analysis in regressions:
        private_fit = metrics["analyses"][analysis.name]
        exact_fit = pooled_fit(analysis, *pooled_table(site_files(""), study))
        steps = private_fit.get("steps", {})
        private_effects = views.forest(analysis, private_fit["rows"], steps)["effects"]
        exact_effects = views.forest(analysis, exact_fit.rows, steps)["effects"]
        rows = [
            {"term": private.label, "private": private.text, "pooled,_without_privacy": exact.text}
            for private, exact in zip(private_effects, exact_effects, strict=True)
        ]
        print(f"{views.MEASURES[analysis.kind]}s for {analysis.formula_text}")
        show({"effects": rows}, as_json=False)
