from importlib.metadata import version

import pytest
import typer
from rich.text import Text

from flwr_mvu import Budget, Table
from flwr_mvu.cli import app
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.flower.config import run_settings
from flwr_mvu.plans.limits import NodeLimits


def test_design_then_inspect_and_plot(command, tmp_path):
    path, plot = tmp_path / "table.json", tmp_path / "table.png"
    options = ["--epsilon", 3, "--input-bits", 3, "--output-bits", 3, "--metric", "strict"]
    designed = command("design", *options, "-o", path, "--json")
    assert designed["mean_variance"] == Table.load(path).variances.mean()
    assert command("inspect", path, "--plot", plot, "--json") == designed
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "mean variance: 0.0685" in command("inspect", path)


def test_mean_of_a_column(command, tmp_path):
    (tmp_path / "a.csv").write_text("id,age\n" + "1,30\n2,50\n" * 5000 + "3,\n")
    options = ["--column", "age", "--low", 0, "--high", 100, "--epsilon", 2, "--bits", 1]
    result = command("mean", tmp_path / "a.csv", *options, "--skip-missing", "--json")
    assert (result["rows"], result["empty_rows"]) == (10_000, 1)
    assert result["not_private"] == ["rows", "empty_rows", "standard_error"]
    assert abs(result["mean"] - 40) < 7 * result["standard_error"] < 5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design --epsilon 99", "--epsilon"),
        ("inspect missing.json", "missing.json"),
        ("ledger missing.db", "There is no ledger"),
        ("mean a.csv --column a --low 0 --high 1 --epsilon 1 --bits 9", "--bits"),
        ("plan --epsilon 1 --dimension 1.5 --clients 2", "--dimension"),
        ("plan --epsilon 1 --dimension 9 --clients 2 --adjacency add-remove", "--examples"),
        ("demo hospital", "cross_silo"),
        ("demo cross_device --deploy", "only for simulation"),
        ("demo --set mvu-rotate=maybe", "mvu-rotate takes a value like"),
    ],
)
def test_bad_input_is_one_message_with_the_cause(command, line, cause):
    message = command(*line.split())
    assert "Error" in message
    assert cause in Text.from_ansi(message).plain


def test_design_replaces_another_file_only_if_forced(command, tmp_path):
    path = tmp_path / "table.json"
    assert command("design", "--epsilon", 1, "-o", path) == command(
        "design", "--epsilon", 1, "-o", path
    )
    assert "--force" in command("design", "--epsilon", 2, "-o", path)
    assert Table.load(path).epsilon == 1
    command("design", "--epsilon", 2, "-o", path, "--force")
    assert Table.load(path).epsilon == 2


def test_the_version(command):
    assert command("--version") == f"flwr-mvu {version('flwr-mvu')}\n"


def test_settings_are_read_as_they_are_meant():
    pairs = ["mvu-rotate=False", 'mvu-delta="1e-6"', "mvu-batches=1e2", "dataset='mnist'"]
    config = app_config(bundled("strategies") / "cross_device", pairs)
    assert [config[pair.split("=")[0]] for pair in pairs] == [False, 1e-6, 100, "mnist"]
    given = {"mvu-delta": "1e-5", "mvu-rotate": "False", "mvu-rounds": 1e2}
    assert [run_settings(given)[key] for key in given] == [1e-5, False, 100]
    assert NodeLimits.from_config({"mvu-epsilon": "2", "mvu-delta": "1e-6"}).budget == Budget(
        2, 1e-6, "tight"
    )
    with pytest.raises(ValueError, match="mvu-update must be 'weights' or 'gradients'"):
        run_settings({"mvu-update": "gradient"})


@pytest.mark.parametrize("name", ["design", "inspect", "keygen", "plan"])
def test_the_help_explains_every_option_and_argument(name):
    command = typer.main.get_command(app).commands[name]
    assert command.params
    for parameter in command.params:
        if parameter.param_type_name == "argument":  # Some versions of click drop its own help.
            assert parameter.name.upper() in command.help
        else:
            assert parameter.help
