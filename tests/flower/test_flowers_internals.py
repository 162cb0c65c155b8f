"""What the library reads of Flower's insides. These fail on a Flower that has renamed any of it."""

import re
from pathlib import Path

import flwr
import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvgM, FedYogi

from flwr_mvu import GaussianMechanism, MVUMod
from flwr_mvu.flower import adapter
from tests.flower.fakes import add_one, client_app, context, request

ADAPTIVE = (FedAdam, FedYogi, FedAdagrad)
MECHANISM = GaussianMechanism(9.0)


def test_this_flower_shows_where_the_mod_stands(caplog):
    app = ClientApp()
    app.train(mods=[MVUMod(MECHANISM)])(add_one)
    assert app(request(), context(mvu_epsilon=9.0)).has_content()
    app.train("raw")(add_one)
    assert "train.raw" in app(request(), context(mvu_epsilon=9.0)).error.reason
    assert "cannot see" not in caplog.text


def nested_by_another_name(app):
    app._registered_funcs["train.default"] = lambda *call: MVUMod(MECHANISM)(*call, add_one)


def with_handlers_elsewhere(app):
    app._call = app._registered_funcs["train.default"]
    del app._registered_funcs


@pytest.mark.parametrize("change", [nested_by_another_name, with_handlers_elsewhere])
def test_on_another_flower_a_real_node_refuses_what_it_cannot_check(change, caplog):
    change(app := client_app(MVUMod(MECHANISM)))
    assert app(request(), context()).has_content()
    assert "A real node would refuse" in caplog.text
    assert "cannot see where MVUMod stands" in app(request(), context(mvu_epsilon=9.0)).error.reason


@pytest.mark.parametrize(
    ("kind", "names"),
    [(FedAvgM, {"momentum_vector"}), *((kind, {"m_t", "v_t"}) for kind in ADAPTIVE)],
)
def test_an_optimiser_keeps_its_state_where_a_restart_and_an_old_checkpoint_expect_it(kind, names):
    assert vars(kind()).keys() >= {"current_arrays", *names}


def test_the_adapter_reads_the_mods_and_handlers_of_a_plain_flower_app():
    seen = {}

    def outer(message, where, call_next):
        return call_next(message, where)

    def middle(message, where, call_next):
        seen["running"] = adapter.running_app()
        seen["inside"] = adapter.mods_around(call_next)
        return call_next(message, where)

    def inner(message, where, call_next):
        return call_next(message, where)

    app = ClientApp(mods=[outer, middle])
    app.train(mods=[inner])(add_one)
    app.evaluate("own")(add_one)
    app(request(), context())

    assert seen == {"running": (app, [middle, outer]), "inside": [inner]}
    assert adapter.mods_by_handler(app) == {
        "train.default": [outer, middle, inner],
        "evaluate.own": [outer, middle],
    }
    assert adapter.running_app() == (None, [])


def test_the_modules_that_tell_a_simulation_from_a_real_node_are_this_flowers():
    assert not adapter.is_called_by_a_supernode()
    assert not adapter.is_called_by_the_simulation_engine()
    flowers_folder = Path(flwr.__file__).parent
    for module, is_called in {
        "simulation/ray_transport/ray_actor": adapter.is_called_by_the_simulation_engine,
        "supernode/runtime/run_clientapp": adapter.is_called_by_a_supernode,
    }.items():
        assert re.search(r"app\(message=", (flowers_folder / f"{module}.py").read_text("utf-8"))
        frame = {"__name__": "flwr." + module.replace("/", "."), "is_called": is_called}
        assert eval("is_called()", frame)
