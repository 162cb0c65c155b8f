"""Class folders, weights, running statistics, graphs, Lightning and models without a target."""

import warnings

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from PIL import Image
from torch import nn
from torch.nn import functional as F
from torch.utils import data
from torchvision.datasets import ImageFolder
from torchvision.ops import FrozenBatchNorm2d
from torchvision.transforms.functional import to_tensor

from flwr_mvu import (
    FedAutoStep,
    MVUMod,
    MVUStrategy,
    Number,
    example_evaluation_reply,
    example_gradients_reply,
    example_level_reply,
)
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.task import HandlerCall, SumTask, current_call
from flwr_mvu.per_example.torch.arguments import Arguments
from flwr_mvu.per_example.torch.sources import torch_source
from flwr_mvu.queries.scoring import Measures
from flwr_mvu.queries.update import Update
from tests.flower.fakes import Grid, client_app, request
from tests.flower.node.test_real_nodes import Silos
from tests.per_example.probe import by_autograd, decoded_sum, sum_of
from tests.test_guide import FOLDERS, GRAPHS, LIGHTNING, NO_TARGET, WEIGHTS

with warnings.catch_warnings(action="ignore"):
    from lightning import LightningModule
    from torch_geometric import loader as graph_loaders
    from torch_geometric.data import Batch, Data

X = torch.randn(12, 4, generator=torch.Generator().manual_seed(0))
Y = torch.arange(12) % 2
ROWS = list(zip(X, Y, strict=True))
CLASSES = ["bird", "cat", "dog"]


def close(expected):
    assert np.linalg.norm(expected) > 0.05
    return pytest.approx(expected, abs=0.001)


def losses(model, rows=ROWS):
    return [F.cross_entropy(model(x[None]), torch.as_tensor(y)[None]) for x, y in rows]


def guide_sum(code, **names):
    """Run a block of the guide as a train handler. Return its sum and its model."""
    calls = []
    names |= {"torch": torch, "CrossEntropyLoss": nn.CrossEntropyLoss, "message": None}
    names["example_level_reply"] = lambda _, *given, **named: calls.append((given, named))
    exec(code, names)
    [(given, named)] = calls
    return sum_of(*given, **named), given[0]


def answered(query, reply, *given, unit="example", hides_failures=False, **named):
    """Call a reply as the mod does, and return its task with the exact sum and the findings."""
    model = given[0]
    arrays = {name: each.numpy().copy() for name, each in model.state_dict().items()}
    task = SumTask(query(arrays), arrays, unit, 0, 1, None, 1.0, 12, None, hides_failures)
    token = current_call.set(HandlerCall(task))
    try:
        reply(request(), *given, **named)
    finally:
        current_call.reset(token)
    return task


def trained(model, *given, **named):
    def query(arrays):
        return Update({name: arrays[name].shape for name, _ in model.named_parameters()}, (), 1.0)

    return answered(query, example_level_reply, model, *given, **named)


def evaluated(*given, measures=None, **named):
    def query(arrays):
        return (measures or Measures()).scoring(arrays, 4, False)

    return answered(query, example_evaluation_reply, *given, **named)


def pixels(image):
    return to_tensor(image).flatten()


def site(folder, names):
    """Write two images of one pixel for each class. Return the rows of the known classes."""
    rows = []
    for name in names:
        (folder / name).mkdir(parents=True)
        for number in range(2):
            image = Image.new("RGB", (1, 1), (ord(name[0]), ord(name[1]) * 2, 200 * number))
            image.save(folder / name / f"{number}.png")
            if name in CLASSES:
                rows.append((pixels(image), CLASSES.index(name)))
    return rows


class Wrapper(data.Dataset):
    def __init__(self, inner):
        self.inner = inner

    def __len__(self):
        return len(self.inner)

    def __getitem__(self, row):
        path, label = self.inner.samples[row]
        return pixels(self.inner.loader(path)), label


def halves(images):
    parts = [data.Subset(images, range(first, len(images), 2)) for first in (0, 1)]
    return data.DataLoader(data.ConcatDataset(parts), 3, shuffle=True)


@pytest.mark.parametrize("names", [["cat", "dog"], ["ant", "bird", "cat", "dog"]])
def test_a_missing_or_further_folder_shifts_no_label(names, tmp_path):
    rows = site(tmp_path, names)
    (tmp_path / "empty").mkdir()
    total, model = guide_sum(FOLDERS, folder=tmp_path, transform=pixels, model=nn.Linear(3, 3))
    assert total == close(by_autograd(model, losses(model, rows)))


@pytest.mark.parametrize("holder", [halves, Wrapper])
def test_classes_are_fixed_inside_other_data_sets_and_in_evaluation(holder, tmp_path):
    rows = site(tmp_path, ["ant", "dog"])
    model, images = nn.Linear(3, 3), ImageFolder(tmp_path, pixels)
    task = trained(model, F.cross_entropy, holder(images), classes=CLASSES, hides_failures=True)
    assert task.total == close(by_autograd(model, losses(model, rows)))
    assert ["'ant'" in cause for cause in task.outcome.left_out.values()] == [True, True]
    scores = evaluated(model, holder(images), classes=CLASSES).total
    assert scores == close(evaluated(model, rows).total)
    assert images.targets == [label for _, label in images] == [0, 0, 1, 1]


def test_classes_are_fixed_for_gradients_of_ones_own(tmp_path):
    site(tmp_path, ["ant", "dog"])

    def handler(message, _):
        def gradient(weights, row):
            return {"w": np.eye(3)[row[1]]}

        return example_gradients_reply(message, gradient, ImageFolder(tmp_path), classes=CLASSES)

    assert decoded_sum(request(), handler) == close([0, 0, 2])


@pytest.mark.parametrize("names", [CLASSES, ["ant"]])
def test_a_real_node_refuses_class_folders_without_a_list_whatever_they_hold(names, tmp_path):
    site(tmp_path / "images", names)
    model, images = nn.Linear(3, 3), ImageFolder(tmp_path / "images", pixels)

    def handler(message, _):
        return example_level_reply(message, model, F.cross_entropy, halves(images))

    silos = Silos(tmp_path, lambda: model, handler=handler)
    with pytest.raises(RuntimeError, match=r"nothing was trained.*classes="):
        silos.run()
    assert [read_ledger(each) for each in silos.ledgers] == [{}, {}]
    with pytest.raises(UnsupportedAppError, match="classes="):
        evaluated(model, images, classes=images.classes, hides_failures=True)
    assert list(trained(model, F.cross_entropy, images).findings) == ["classes"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"classes": CLASSES}, "needs an ImageFolder"),
        ({"classes": {"cat", "dog"}}, "list of distinct"),
        ({"classes": ["cat", "cat"]}, "list of distinct"),
        ({"weight": [1.0] * 12}, "must be a function"),
    ],
)
def test_bad_classes_and_weights_are_named(given, cause):
    with pytest.raises(UnsupportedAppError, match=cause):
        trained(nn.Linear(4, 2), F.cross_entropy, ROWS, **given)


@pytest.mark.parametrize("rows", [ROWS, data.TensorDataset(X, Y)])
def test_a_weight_multiplies_the_clipped_gradient(rows):
    total, model = guide_sum(WEIGHTS, model=nn.Linear(4, 2), rows=rows)
    common, rare = (by_autograd(model, losses(model, ROWS[label::2])) for label in (0, 1))
    assert total == close(0.05 * common + rare)


@pytest.mark.parametrize("at_once", [None, 1])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1.001, -1.0, None, "heavy", 0.0])
def test_a_bad_weight_costs_its_own_row(bad, at_once):
    model = nn.Linear(4, 2)
    named = {"weight": lambda row: 0.5 if row[1] else bad, "physical_batch_size": at_once}
    task = trained(model, lambda out, y: F.cross_entropy(out, y), ROWS, **named)
    assert task.total == close(0.5 * by_autograd(model, losses(model, ROWS[1::2])))
    assert len(task.outcome.left_out) == (0 if bad == 0 else 6)


def test_gradients_of_ones_own_take_weights():
    rows = [(0, 100.0, 0.25), (1, 0.5, 0.5), (2, 100.0, 7.0), (2, 100.0, np.nan), (2, 9.0, 0.0)]

    def handler(message, _):
        def gradient(weights, row):
            return {"w": np.eye(3)[row[0]] * row[1]}

        return example_gradients_reply(message, gradient, rows, weight=lambda row: row[2])

    assert decoded_sum(request(), handler) == close([0.25, 0.25, 0])


def test_a_person_adds_at_most_the_mean_weight_of_their_rows():
    model = nn.Linear(4, 2)
    rows = [(1e4 * x, y) for x, y in ROWS]
    task = answered(
        lambda arrays: Update.of(arrays, (), 1.0),
        example_level_reply,
        *(model, F.cross_entropy, rows),
        unit="person",
        persons=["one"] * 12,
        weight=lambda row: [0.2, 0.6][row[1]],
    )
    assert np.linalg.norm(task.total) == pytest.approx(0.4, abs=1e-3)


def test_a_weight_moves_no_example_to_another_batch():
    arguments = Arguments.of(nn.Linear(4, 2), False)
    plain = torch_source([(1.5, 1)], None, None, arguments)
    weighted = torch_source([(1.5, 1)], None, None, arguments, lambda _: 0.5)
    assert plain.content(plain.read(0)) == weighted.content(weighted.read(0)) == [1.5, 1]


def test_weights_bring_back_a_rare_class():
    """The recalls are 0.00 and 0.79. Noise moves them by about 0.01, far from both bounds."""
    rng = np.random.default_rng(0)
    labels = (rng.random(1000) < 0.05).astype(int)
    inputs = (rng.normal(size=(1000, 2)) + labels[:, None]).astype(np.float32)
    fresh = torch.tensor(rng.normal(size=(2000, 2)) + 1).float()
    rows = list(zip(inputs, labels.tolist(), strict=True))
    config = {"mvu-epsilon": 8.0, "mvu-rounds": 8, "mvu-examples": 1000}

    def weighted_loss(outputs, target):
        return F.cross_entropy(outputs, target) * (1 + 18 * target)

    def recall(loss, weight):
        model = nn.Linear(2, 2)
        first = ArrayRecord({name: 0 * each for name, each in model.state_dict().items()})

        def handler(message, _):
            return example_level_reply(message, model, loss, rows, weight=weight)

        grid = Grid([client_app(MVUMod(), handler=handler)] * 2, config)
        strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), config)
        model.load_state_dict(strategy.start(grid, first, 8).arrays.to_torch_state_dict())
        return float(model(fresh).argmax(dim=1).float().mean())

    before = recall(weighted_loss, None)
    after = recall(F.cross_entropy, lambda row: [0.05, 1.0][row[1]])
    assert before < 0.3
    assert after > 0.45


class OwnBatches(data.BatchSampler):
    def __iter__(self):
        yield [0, 0]


class OwnOrder(data.RandomSampler):
    def __iter__(self):
        yield 0


@pytest.mark.parametrize(
    ("rows", "is_refused"),
    [
        (data.DataLoader(ROWS, sampler=data.WeightedRandomSampler(Y + 1, 12)), True),
        (data.DataLoader(ROWS, sampler=data.SubsetRandomSampler([0, 1, 1])), False),
        (data.DataLoader(ROWS, batch_sampler=OwnBatches(range(12), 2, False)), False),
        (data.ConcatDataset([ROWS, data.Subset(ROWS, [1, 3])]), False),
    ],
)
def test_oversampling_is_a_finding_that_names_weights(rows, is_refused):
    model = nn.Linear(4, 2)
    [finding] = trained(model, F.cross_entropy, rows).findings.values()
    assert "pass weight=" in finding
    if is_refused:
        with pytest.raises(UnsupportedAppError, match="pass weight="):
            trained(model, F.cross_entropy, rows, hides_failures=True)


def test_a_sampler_over_fewer_rows_is_followed_and_an_unknown_one_is_refused():
    model = nn.Linear(4, 2)
    first_five = data.DataLoader(ROWS, sampler=data.RandomSampler(range(5)))
    task = trained(model, F.cross_entropy, first_five)
    assert (task.total, task.findings) == (close(by_autograd(model, losses(model, ROWS[:5]))), {})
    with pytest.raises(UnsupportedAppError, match="may leave rows out"):
        trained(model, F.cross_entropy, data.DataLoader(ROWS, sampler=OwnOrder(ROWS)))


class Centring(nn.Module):
    def __init__(self, name, **attributes):
        super().__init__()
        self.name = name
        self.register_buffer(name, torch.zeros(()))
        vars(self).update(attributes)

    def forward(self, x):
        if self.training:
            getattr(self, self.name).data.lerp_(x.detach().mean(), 0.1)
        return x - getattr(self, self.name)


def around(layer):
    return nn.Sequential(nn.Linear(4, 4), nn.Unflatten(1, (1, 2, 2)), layer, nn.Flatten())


@pytest.mark.parametrize(
    "layer",
    [nn.InstanceNorm2d(1, track_running_stats=True), Centring("running_mean", momentum=0.1)],
)
def test_running_statistics_are_refused_in_training_mode_alone(layer):
    with pytest.raises(UnsupportedAppError, match="would never move"):
        trained(around(layer.train()), F.cross_entropy, ROWS)
    task = trained(around(layer.eval()), F.cross_entropy, ROWS)
    assert (len(task.outcome.norms), task.findings) == (12, {})


@pytest.mark.parametrize("layer", [nn.InstanceNorm2d(1), FrozenBatchNorm2d(1)])
def test_layers_whose_statistics_need_not_move_pass(layer):
    task = trained(around(layer), F.cross_entropy, ROWS)
    assert (len(task.outcome.norms), task.findings) == (12, {})


def test_any_other_buffer_that_moves_is_a_finding():
    model = around(Centring("average"))
    assert "2.average" in trained(model, F.cross_entropy, ROWS).findings["moving buffers"]
    assert model[2].average == 0


def chain(nodes, label):
    edges = torch.stack([torch.arange(nodes - 1), torch.arange(1, nodes)])
    return Data(x=X[label:][:nodes], edge_index=edges, y=torch.tensor([label]))


CHAINS = [chain(3 + number % 3, number % 2) for number in range(8)]


class TakesGraph(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, batch):
        batch.x += 0  # In place, which must not reach the app's own graphs.
        return self.inner(batch.x, batch.edge_index, batch.batch)


def test_graphs_are_examples_in_each_usual_form():
    total, model = guide_sum(GRAPHS, graphs=CHAINS)
    whole = TakesGraph(model)
    batches = [Batch.from_data_list([graph]) for graph in CHAINS]
    expected = close(by_autograd(model, [F.cross_entropy(whole(b), b.y) for b in batches]))
    assert total == expected
    for each in (model, whole):
        assert sum_of(each, F.cross_entropy, graph_loaders.DataLoader(CHAINS, 4)) == expected
        assert sum_of(each, F.cross_entropy, CHAINS, prepare=lambda g: (g, g.y)) == expected
        assert sum_of(each, F.cross_entropy, [(g, int(g.y)) for g in CHAINS]) == expected
        assert len(evaluated(each, CHAINS).outcome.norms) == len(CHAINS)


@pytest.mark.parametrize("given", [CHAINS[0], graph_loaders.RandomNodeLoader(CHAINS[0], 2)])
def test_the_nodes_of_one_graph_are_refused(given):
    with pytest.raises(UnsupportedAppError, match="'Graphs' in docs/guide"):
        trained(nn.Linear(4, 2), F.cross_entropy, given)


@pytest.mark.parametrize("rows", [ROWS, data.TensorDataset(X, Y)])
def test_a_training_step_is_the_loss(rows):
    total, model = guide_sum(LIGHTNING, rows=rows)
    assert total == close(by_autograd(model, losses(model.layer)))
    for wrong in (lambda: trained(model, F.cross_entropy, rows), lambda: evaluated(model, rows)):
        with pytest.raises(UnsupportedAppError, match="'Lightning' in docs/guide"):
            wrong()
    model.automatic_optimization = False
    with pytest.raises(UnsupportedAppError, match="manual optimisation"):
        trained(model, None, rows)


class Named(LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 2)

    def forward(self, x):
        return self.layer(x)

    def training_step(self, batch):
        x, y = (batch["a"], batch["b"]) if isinstance(batch, dict) else batch
        self.log_dict({"seen": 1.0})
        return {"loss": F.cross_entropy(self(x), y)}


def test_a_training_step_gets_rows_of_any_form_and_serves_as_a_metric():
    model = Named()
    rows = [{"a": x, "b": y} for x, y in ROWS]
    assert sum_of(model, None, rows) == close(by_autograd(model, losses(model)))
    measures = Measures(metrics={"loss": Number(0, 5)})
    own, given = (
        evaluated(model, ROWS, measures=measures, metrics={"loss": metric}).total
        for metric in (None, F.cross_entropy)
    )
    assert own == close(given)


@pytest.mark.parametrize("rows", [X, X.numpy(), data.DataLoader(data.TensorDataset(X), 4)])
def test_a_row_without_a_target_is_its_own(rows):
    total, model = guide_sum(NO_TARGET, X=rows)
    assert total == close(by_autograd(model, [F.mse_loss(model(x), x) for x in X]))


def test_a_model_may_return_its_loss_for_a_row_without_a_target():
    class Scored(nn.Linear):
        def forward(self, x):
            return F.mse_loss(super().forward(x), x)

    model = Scored(4, 4)
    assert sum_of(model, None, X) == close(by_autograd(model, [model(x) for x in X]))


def test_a_forgotten_target_is_not_taken_for_the_input(caplog):
    with pytest.raises(ValueError, match="Every example failed"):
        trained(nn.Linear(4, 1), F.mse_loss, X)
    assert "'No target' in docs/guide" in caplog.text
