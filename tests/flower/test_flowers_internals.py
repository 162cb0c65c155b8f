"""What the library reads of Flower's insides. These fail on a Flower that has renamed any of it."""

import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvgM, FedYogi

from flwr_mvu import GaussianMechanism, MVUMod
from tests.flower.fakes import add_one, client_app, context, request
from tests.flower.server.test_checkpoint import run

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
    ("kind", "name"),
    [(FedAvgM, "momentum_vector"), (FedAdam, "v_t"), (FedYogi, "m_t"), (FedAdagrad, "v_t")],
)
def test_optimiser_state_is_never_lost_in_silence(kind, name, tmp_path):
    options = {"server_momentum": 0.5} if kind is FedAvgM else {}
    inner = kind(fraction_evaluate=0.0, **options)
    run(tmp_path / "server.npz", 1, inner)
    assert getattr(inner, name)
    delattr(inner, name)
    with pytest.raises(ValueError, match=f"has no {name}"):
        run(tmp_path / "server.npz", 2, inner)
