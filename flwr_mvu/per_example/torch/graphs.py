"""Graphs of PyTorch Geometric as examples. The package is used only if the app has imported it."""

import sys
from typing import Any

from flwr_mvu.per_example import UnsupportedAppError

GRAPHS_GUIDE = "See 'Graphs' in docs/guide.md."


def is_graph(value: Any) -> bool:
    """Return whether `value` is a graph, or a batch of graphs."""
    module = sys.modules.get("torch_geometric.data.data")
    return module is not None and isinstance(value, module.BaseData)


def as_graph_batch(graph: Any) -> Any:
    """Return a copy of the graph as a batch of one, which has the `batch` that pooling needs."""
    batch_type = sys.modules["torch_geometric.data"].Batch
    copy = graph.clone()
    return copy if isinstance(copy, batch_type) else batch_type.from_data_list([copy])


def collated_graph(row: Any) -> Any:
    """Return a graph, or a pair (graph, target), as a batch of one. Return None for other rows."""
    if is_graph(row):
        return as_graph_batch(row)
    is_pair = isinstance(row, tuple | list) and len(row) == 2
    if not (is_pair and is_graph(row[0])):
        return None
    graph, target = row
    # Any target is batched as a graph's own `y` would be.
    empty_graph = sys.modules["torch_geometric.data"].Data(y=target, num_nodes=0)
    return as_graph_batch(graph), as_graph_batch(empty_graph).y


def refuse_parts_of_one_graph(dataset: Any) -> None:
    """Raise `UnsupportedAppError` for one graph, or for a loader of its neighbourhoods."""
    loader_types = [
        kind.__name__
        for kind in type(dataset).__mro__
        if kind.__module__.startswith("torch_geometric.loader.")
    ]
    samples_neighbourhoods = loader_types not in ([], ["DataLoader"])
    if is_graph(dataset) or samples_neighbourhoods:
        raise UnsupportedAppError(
            "Each example must be a graph of its own, as a node of one large graph changes its "
            "neighbours' gradients. Pass a list or a data set of graphs, or PyTorch Geometric's "
            f"DataLoader. {GRAPHS_GUIDE}"
        )
