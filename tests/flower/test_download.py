"""The model goes down in a few bits, and a node that lacks its copy loses nothing."""

import gc
import logging
import tracemalloc
from collections import defaultdict

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.common import ndarrays_to_parameters
from flwr.server.strategy import FedAvg as OlderFedAvg
from flwr.serverapp.strategy import FedAvg, FedProx, Strategy

from flwr_mvu import LegacyMVUStrategy, LocalGrid, MVUMod, MVUStrategy, example_level_reply
from flwr_mvu.flower.node import download
from flwr_mvu.flower.records import DOWNLOAD
from flwr_mvu.flower.server.rounded_copy import RoundedCopy
from flwr_mvu.mechanisms.masking.keys import write_new_key
from flwr_mvu.protocol import rounding
from flwr_mvu.protocol.refusals import RefusalCode, code_of, read_refusal
from tests.flower.fakes import TOY, answer, is_hello, node_config_of, numpy, record

SIZE = 4096
ROUNDS = 5
RUN = TOY | {
    "mvu-mechanism": "mvu",
    "mvu-epsilon": 50.0,
    "mvu-rounds": ROUNDS,
    "mvu-exclude": "frozen",
    "mvu-download-bits": 2,
}
EXACT = RUN | {"mvu-download-bits": 0}
SECURE = RUN | {"mvu-mechanism": "auto", "mvu-secure-sum": True}
CHANGE_BYTES = 1 + 1 + SIZE // 256 * 2 + SIZE * 2 // 8
"""The bits, an exponent, a scale for each block, and the letters."""


def model():
    random = np.random.default_rng(0)
    return {
        "steps": np.array(7),
        "w": random.normal(size=(64, 64)).astype(np.float32),
        "frozen": random.normal(size=SIZE).astype(np.float32),
    }


class Federation(LocalGrid):
    """It notes what handlers and the server see. `before(node, round)` may disturb a node."""

    def __init__(self, config=RUN, nodes=3, mods=(), before=lambda node, number: None):
        self.config = config
        self.before = before
        self.seen = defaultdict(dict)
        self.evaluated = {}
        self.sent = defaultdict(list)
        self.refusals = []
        self.models = {}
        app = ClientApp(mods=list(mods or [MVUMod()]))
        app.train()(self.train)
        app.evaluate()(self.evaluate)
        super().__init__(app, nodes, config)

    def train(self, message, context):
        assert list(message.content) == ["arrays", "config"]
        arrays = numpy(message.content["arrays"])
        self.seen[round_of(message)][context.node_id] = arrays
        return answer(message, arrays)

    def evaluate(self, message, context):
        self.evaluated[round_of(message)] = numpy(message.content["arrays"])
        return Message(
            RecordDict({"metrics": answer(message, {}).content["metrics"]}), reply_to=message
        )

    def replies_to(self, message):
        if is_hello(message):
            return super().replies_to(message)
        node = message.metadata.dst_node_id
        number = round_of(message)
        self.sent[number, node].append(form_of(message))
        fate = self.before(node, number)
        replies = [] if fate == "lose the message" else super().replies_to(message)
        self.refusals += [code_of(each.error.reason) for each in replies if each.has_error()]
        return [] if fate == "lose the reply" else replies

    def restart(self, node):
        self.contexts[node].state = RecordDict()

    def start(self, inner=None, arrays=None, kind=MVUStrategy, **config):
        inner = inner or FedAvg(fraction_evaluate=0.0)
        self.strategy = kind.from_run_config(inner, self.config | config)

        def note(number, arrays):
            self.models[number] = numpy(arrays)

        result = self.strategy.start(self, record(arrays or model()), ROUNDS, evaluate_fn=note)
        self.metrics = result.train_metrics_clientapp
        return result

    def column(self, key):
        return [each[key] for each in self.metrics.values()]

    def assert_all_saw_the_same(self):
        for by_node in self.seen.values():
            assert (
                len({b"".join(map(np.ndarray.tobytes, a.values())) for a in by_node.values()}) == 1
            )


def round_of(message):
    return message.content["config"]["server-round"]


def form_of(message):
    """Return what travels: the names of ordinary arrays, and "whole" or "change"."""
    config = message.content.get(DOWNLOAD, {})
    kind = ["change" if "mvu-base" in config else "whole"] if "mvu-body" in config else []
    return {*message.content["arrays"], *kind}


def real_nodes(count=3):
    return [node_config_of(mvu_epsilon=50.0) for _ in range(count)]


FIRST = {"steps", "frozen", "whole"}
BOTH_KINDS = pytest.mark.parametrize("nodes", [lambda: 3, real_nodes], ids=["simulated", "real"])


@BOTH_KINDS
def test_handlers_see_ordinary_arrays_near_the_servers_and_the_bytes_are_counted(nodes, caplog):
    grid = Federation(nodes=nodes())
    with caplog.at_level(logging.INFO, "flwr"):
        result = grid.start()

    assert [grid.sent[number, 2] for number in (1, 2, 5)] == [[FIRST], [{"change"}], [{"change"}]]
    grid.assert_all_saw_the_same()
    for number in range(2, ROUNDS + 1):
        seen = grid.seen[number][2]
        exact = grid.models[number - 1]
        assert rounding.layout_of(seen) == rounding.layout_of(model())
        assert seen["steps"] == 7
        assert np.array_equal(seen["frozen"], model()["frozen"])
        step = np.linalg.norm(exact["w"] - grid.models[number - 2]["w"])
        assert 0 < np.linalg.norm(seen["w"] - exact["w"]) < 0.5 * step
    assert np.array_equal(numpy(result.arrays)["w"], grid.models[ROUNDS]["w"])

    assert grid.column("mvu-download-bytes")[1:] == [3 * CHANGE_BYTES] * 4
    envelopes = sum(grid.bytes_down.values()) - sum(grid.column("mvu-download-bytes"))
    assert 0 < envelopes < 3 * (ROUNDS + 3) * 2000
    assert (
        "1,058 bytes down for a node and 544 up in a report, or 2.07 and 1.06 bits" in caplog.text
    )
    assert f"{sum(grid.column('mvu-download-bytes')):,} bytes down and 8,160 up" in caplog.text


def test_an_update_is_relative_to_the_copy_and_goes_into_the_servers_own_model():
    """A handler that changes nothing moves nothing, although its copy differs from the model."""
    grid = Federation(RUN | {"mvu-mechanism": "none"})
    result = grid.start()
    assert not np.array_equal(grid.seen[1][2]["w"], model()["w"])
    assert np.array_equal(numpy(result.arrays)["w"], model()["w"])
    assert grid.sent[2, 2] == [set()]


@BOTH_KINDS
def test_without_the_key_all_is_exact_and_frozen_arrays_go_down_once(nodes):
    grid = Federation(EXACT, nodes())
    grid.start()
    assert [grid.sent[number, 2] for number in (1, 2, 5)] == [[set(model())], [{"w"}], [{"w"}]]
    for number, by_node in grid.seen.items():
        np.testing.assert_equal(by_node[2], grid.models[number - 1])
        assert list(by_node[2]) == list(model())


def test_an_evaluation_has_the_servers_own_model_and_leaves_the_copy():
    grid = Federation()
    grid.start(FedAvg())
    assert grid.sent[3, 2] == [{"change"}, {"w"}]
    for number in range(1, ROUNDS + 1):
        np.testing.assert_equal(grid.evaluated[number], grid.models[number])


@pytest.mark.parametrize("config", [RUN, EXACT], ids=["rounded", "exact"])
def test_a_restarted_node_says_so_for_free_and_loses_no_round(config):
    def before(node, number):
        if (node, number) == (2, 3):
            grid.restart(node)

    grid = Federation(config, real_nodes(), before=before)
    grid.start()
    undisturbed = Federation(config, real_nodes())
    undisturbed.start()

    assert grid.refusals == [RefusalCode.NO_COPY]
    assert grid.sent[3, 2] == undisturbed.sent[3, 2] + undisturbed.sent[1, 2]
    assert grid.sent[4, 2] == undisturbed.sent[4, 2]
    assert grid.column("mvu-payloads") == [3] * ROUNDS  # The ledger has room for no other report.
    assert grid.column("mvu-dropped") == [0] * ROUNDS
    assert grid.column("mvu-epsilon") == undisturbed.column("mvu-epsilon")
    assert grid.column("mvu-download-bytes")[2] > undisturbed.column("mvu-download-bytes")[2] + SIZE
    grid.assert_all_saw_the_same()


def test_a_member_of_a_secure_sum_that_lacks_the_copy_spoils_nothing():
    def before(node, number):
        if (node, number) == (2, 3):
            grid.contexts[node].state.pop("mvu-copy", None)

    grid = Federation(SECURE, before=before)
    grid.start()
    assert grid.refusals == [RefusalCode.NO_COPY]
    assert grid.column("mvu-payloads") == [3] * ROUNDS


@pytest.mark.parametrize("fate", ["lose the message", "lose the reply"])
def test_after_a_silence_the_whole_goes_at_once(fate):
    grid = Federation(before=lambda node, number: fate if (node, number) == (2, 2) else None)
    grid.start()
    assert [grid.sent[number, 2] for number in (3, 4)] == [[{"whole"}], [{"change"}]]
    assert not grid.refusals
    grid.assert_all_saw_the_same()


def test_a_paid_message_is_known_again_in_its_other_form():
    """The node pays, and dies in its handler. The server's second try has the whole copy."""

    class Dying(Federation):
        has_died = False

        def train(self, message, context):
            if round_of(message) == 3 and not self.has_died:
                self.has_died = True
                raise KeyboardInterrupt
            return super().train(message, context)

        def replies_to(self, message):
            try:
                return super().replies_to(message)
            except KeyboardInterrupt:
                self.restart(message.metadata.dst_node_id)
                return []

    grid = Dying(RUN, real_nodes())
    grid.start()
    assert [{"change"}, {"whole"}, FIRST] in [grid.sent[3, node] for node in grid.contexts]
    assert grid.column("mvu-payloads") == [3] * ROUNDS


def test_nodes_that_were_sampled_out_get_the_whole_in_one_exchange():
    grid = Federation(nodes=12)
    grid.start(FedAvg(fraction_train=0.5, fraction_evaluate=0.0))
    for (number, node), forms in grid.sent.items():
        earlier = [each for each in range(1, number) if (each, node) in grid.sent]
        later_form = {"change"} if number - 1 in earlier else {"whole"}
        assert forms == [later_form if earlier else FIRST]
    grid.assert_all_saw_the_same()


@pytest.mark.parametrize(("before", "after"), [(2, 2), (2, 0), (0, 2)])
def test_a_resumed_secure_sum_goes_on_with_the_very_same_copy(before, after, tmp_path):
    public = [write_new_key(tmp_path / n) for n in "abc"]
    (tmp_path / "members").write_text("\n".join(public))
    nodes = [
        node_config_of(
            mvu_epsilon=500.0, mvu_key=f"{tmp_path}/{n}", mvu_members=f"{tmp_path}/members"
        )
        for n in "abc"
    ]

    def crash(node, number):
        if number == 3 and len(grid.seen[3]) == 2:
            raise KeyboardInterrupt

    config = SECURE | {"mvu-checkpoint": str(tmp_path / "run.npz")}
    grid = Federation(config | {"mvu-download-bits": before}, nodes, before=crash)
    with pytest.raises(KeyboardInterrupt):
        grid.start()
    resumed = Federation(config | {"mvu-download-bits": after}, nodes)
    resumed.start()

    assert resumed.column("mvu-payloads") == [3] * ROUNDS
    [third] = resumed.seen[3].values()
    np.testing.assert_equal(third, next(iter(grid.seen[3].values())))
    assert not resumed.refusals


def test_tied_arrays_travel_once_and_variances_exactly():
    arrays = model() | {"head": model()["w"], "running_var": np.ones(300), "half": np.ones(9, "f2")}
    config = RUN | {"mvu-tied": "head=w", "mvu-include-running-stats": True}
    grid = Federation(config)
    grid.start(arrays=arrays)
    seen = grid.seen[4][2]
    assert rounding.layout_of(seen) == rounding.layout_of(arrays)
    assert np.array_equal(seen["head"], seen["w"])
    assert np.array_equal(seen["running_var"], grid.models[3]["running_var"])
    assert grid.column("mvu-download-bytes")[3] < 3 * (CHANGE_BYTES + 300 * 8 + 300)


def test_an_excluded_array_that_the_app_changes_arrives_exactly_and_the_others_stay():
    class Counting(MVUStrategy):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            arrays["steps"] = Array(np.array(server_round))
            return arrays, metrics

    grid = Federation()
    grid.start(kind=Counting)
    assert [grid.seen[number][2]["steps"] for number in grid.seen] == [7, 1, 2, 3, 4]
    assert grid.sent[3, 2] == [{"steps", "change"}]


def test_arrays_that_simulated_nodes_call_frozen_arrive_exactly_from_then_on():
    import torch

    def network():
        torch.manual_seed(0)
        layers = torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.Linear(64, 2))
        layers[0].requires_grad_(False)
        return layers

    class PartlyFrozen(Federation):
        def train(self, message, context):
            super().train(message, context)
            rows = [(torch.ones(4), 0)]
            return example_level_reply(message, network(), torch.nn.CrossEntropyLoss(), rows)

    first = numpy(ArrayRecord(network().state_dict()))
    config = RUN | {"mvu-exclude": "", "mvu-examples": 1, "mvu-mechanism": "none"}
    grid = PartlyFrozen(config, nodes=2)
    grid.start(arrays=first)
    assert grid.sent[3, 2] == [{"change"}]
    assert np.array_equal(grid.seen[3][2]["0.weight"], first["0.weight"])


def test_a_pool_of_devices_gets_one_change_for_all_of_them():
    class Pools(Federation):
        def train(self, message, context):
            devices = message.content["mvu"]["devices"]
            weights = numpy(message.content["arrays"])["w"]
            return answer(message, {"w": np.stack([weights] * len(devices))})

    grid = Pools(RUN | {"mvu-devices": 4}, nodes=2)
    grid.start()
    assert grid.column("mvu-payloads") == [8] * ROUNDS
    assert grid.column("mvu-download-bytes")[1:] == [2 * CHANGE_BYTES] * 4


def test_a_new_model_in_mid_run_is_sent_afresh():
    class Restarting(MVUStrategy):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            if server_round == 3:
                arrays["w"] = Array(-100 * model()["w"])
            return arrays, metrics

    grid = Federation()
    grid.start(kind=Restarting)
    assert [grid.sent[number, 2] for number in (4, 5)] == [[{"whole"}], [{"change"}]]
    np.testing.assert_allclose(grid.seen[4][2]["w"], -100 * model()["w"], atol=4)


def test_a_subclass_may_send_one_node_other_arrays_and_fedprox_its_config():
    class Personal(MVUStrategy):
        def configure_train(self, server_round, arrays, config, grid):
            messages = super().configure_train(server_round, arrays, config, grid)
            for message in messages:
                assert message.content["config"]["proximal-mu"] == 0.1
                if message.metadata.dst_node_id == 2 and server_round == 3:
                    message.content["arrays"] = record(model() | {"w": np.eye(64, dtype="f4")})
            return messages

    grid = Federation()
    grid.start(FedProx(fraction_evaluate=0.0, proximal_mu=0.1), kind=Personal)
    np.testing.assert_equal(grid.seen[3].pop(2), model() | {"w": np.eye(64)})
    assert [grid.sent[number, 2] for number in (3, 4)] == [[{"w"}], [{"whole"}]]
    grid.assert_all_saw_the_same()


def test_a_subclass_with_its_own_start_sends_changes():
    class OwnStart(FedAvg):
        def start(self, *arguments, **keywords):
            return super().start(*arguments, **keywords)

    grid = Federation()
    grid.start(OwnStart(fraction_evaluate=0.0))
    assert grid.column("mvu-download-bytes")[1:] == [3 * CHANGE_BYTES] * 4


def test_an_apps_own_loop_sends_the_exact_model_and_is_told(caplog):
    grid = Federation()
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), RUN)
    result = Strategy.start(strategy, grid, record(model()), 2)
    assert grid.sent[2, 2] == [set(model())]
    exact_bytes = sum(len(array.data) for array in record(model()).values())
    assert result.train_metrics_clientapp[2]["mvu-download-bytes"] == 3 * exact_bytes
    assert "mvu-download-bits has no effect" in caplog.text


def test_other_mods_see_ordinary_arrays_wherever_they_stand():
    names = []

    def looking(message, context, call_next):
        if not is_hello(message):
            names.append(list(message.content["arrays"]))
        return call_next(message, context)

    inside = Federation(mods=[message_size_mod, arrays_size_mod, MVUMod(), looking])
    inside.start()
    outside = Federation(mods=[looking, MVUMod()])
    outside.start()
    assert names == [list(model())] * 2 * 3 * ROUNDS
    assert (inside.sent[2, 2], outside.sent[2, 2]) == ([{"change"}], [set(model())])
    np.testing.assert_equal(outside.seen[1][2], inside.seen[1][2])


def test_no_handler_can_change_the_copy():
    class Careless(Federation):
        def train(self, message, context):
            reply = super().train(message, context)
            for records in (context.state.array_records, message.content.array_records):
                for array in (array for each in records.values() for array in each.values()):
                    array.data = b""
            context.state.clear()
            return reply

    grid = Careless(RUN, real_nodes())
    grid.start()
    assert not grid.refusals
    assert grid.sent[ROUNDS, 2] == [{"change"}]
    assert np.array_equal(grid.seen[ROUNDS][2]["frozen"], model()["frozen"])


def test_the_superlinks_error_for_a_dead_node_names_that_node(caplog):
    class WithADeadNode(Federation):
        def replies_to(self, message):
            if is_hello(message) or message.metadata.dst_node_id != 3:
                return super().replies_to(message)
            reply = Message(Error(5, "It is gone."), reply_to=message)
            vars(reply.metadata)["_src_node_id"] = 1
            return [reply]

    grid = WithADeadNode()
    grid.start()
    assert grid.metrics[1]["mvu-missing"] == 1
    assert "node 3 did not answer" in caplog.text


DAMAGES = {
    "version": ({"mvu-version": 2}, "Install the same version"),
    "type": ({"mvu-body": "text"}, "mvu-body must"),
    "short": ({"mvu-body": b"\1"}, "cut short"),
    "hash": ({"mvu-rounded": b"other"}, "does not have its hash"),
    "fixed": ({"mvu-fixed": b"other"}, "do not have their hash"),
    "huge": ({"mvu-layout": '[["w","float64",[2000000000,2000000000]]]'}, "at most"),
    "object": ({"mvu-layout": '[["w","object",[4096]]]'}, "one of the types"),
    "nested": ({"mvu-layout": "[" * 10**5}, "layout cannot be read"),
    "fewer": ({"mvu-order": "r"}, "other arrays than the message"),
    "more": ({"mvu-order": "krrk"}, "other arrays than the node"),
    "letter": ({"mvu-order": "krk?"}, "other arrays than the node"),
    "tie": ({"mvu-ties": '{"v":"frozen"}', "mvu-order": "krkt"}, "not rounded"),
    "twice": ({"mvu-ties": '{"frozen":"w"}', "mvu-order": "krkt"}, "listed twice"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_download_is_refused_before_any_row_or_spend(damage):
    changes, cause = DAMAGES[damage]

    class Damaging(Federation):
        def replies_to(self, message):
            if not is_hello(message):
                message.content[DOWNLOAD] = ConfigRecord({**message.content[DOWNLOAD], **changes})
                [reply] = super().replies_to(message)
                assert read_refusal(reply.error.reason).is_free
                return [reply]
            return super().replies_to(message)

    grid = Damaging(RUN, real_nodes(2))
    with pytest.raises(RuntimeError, match=f"cannot read the model's download: .*{cause}"):
        grid.start()
    assert not grid.seen
    assert grid.strategy.epsilon == 0


def test_a_change_that_leads_elsewhere_is_mended_by_the_whole():
    class Flipping(Federation):
        def replies_to(self, message):
            config = message.content.get(DOWNLOAD, {})
            if "mvu-base" in config:
                config["mvu-body"] = config["mvu-body"][:-64] + bytes(64)
            return super().replies_to(message)

    grid = Flipping(RUN, real_nodes(2))
    grid.start()
    assert grid.sent[2, 2] == [{"change"}, FIRST]
    assert grid.column("mvu-payloads") == [2] * ROUNDS


def test_a_model_past_the_limit_goes_exactly(monkeypatch, caplog):
    monkeypatch.setattr(rounding, "MAX_COPY_BYTES", 10_000)
    grid = Federation()
    grid.start()
    assert grid.sent[2, 2] == [set(model())]
    assert "go down exactly in every round" in caplog.text


def test_simulated_nodes_share_their_copies_and_a_real_one_keeps_one():
    simulated = Federation(nodes=4)
    simulated.start()
    assert not any(context.state.array_records for context in simulated.contexts.values())
    assert all(len(versions) <= 2 for versions in download._shared.values())

    real = Federation(nodes=real_nodes(2))
    real.start()
    held = [name for each in real.contexts[2].state.array_records.values() for name in each]
    assert sorted(held) == sorted(model())


def test_the_copies_do_not_pile_up_without_the_garbage_collector():
    random = np.random.default_rng(0)
    copy = RoundedCopy.first({"w": random.normal(size=10**4)}, b"")
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(30):
            copy = copy.towards({"w": random.normal(size=10**4)}, b"", 2)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < 5 * 8 * 10**4


def test_flowers_older_api_refuses_the_key_at_once():
    inner = OlderFedAvg(initial_parameters=ndarrays_to_parameters([np.zeros(3)]))
    with pytest.raises(ValueError, match=r"mvu-download-bits.* need MVUStrategy"):
        LegacyMVUStrategy.from_run_config(inner, RUN)
