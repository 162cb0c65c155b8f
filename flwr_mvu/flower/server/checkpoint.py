"""The server's checkpoint: model, optimiser state and spend in one file. See docs/formats.md."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import MetricRecord
from flwr.serverapp.strategy import Result

from flwr_mvu.files import atomic_write
from flwr_mvu.flower.records import to_record, view_arrays
from flwr_mvu.flower.server.coordinator import Coordinator

VERSION = 1
_OPTIMISER_STATE = ("momentum_vector", "m_t", "v_t")
_HISTORIES = ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp")


def save(path: Path, rounds: int, result: Result, inner: object, coordinator: Coordinator) -> None:
    """Store the state after `rounds` finished rounds, atomically."""
    groups: dict[str, dict[Any, np.ndarray]] = {"model": view_arrays(result.arrays)}
    for name in _OPTIMISER_STATE:
        if state := getattr(inner, name, None):
            groups[name] = state if isinstance(state, dict) else dict(enumerate(state))
    state = {
        "version": VERSION,
        "rounds": rounds,
        "setup": _setup(inner, coordinator),
        **coordinator.to_json(),
        "names": {group: list(arrays) for group, arrays in groups.items()},
        "metrics": {
            name: {number: dict(record) for number, record in getattr(result, name).items()}
            for name in _HISTORIES
        },
    }
    members = {
        f"{group}.{index}": array
        for group, arrays in groups.items()
        for index, array in enumerate(arrays.values())
    }
    members["state"] = np.frombuffer(json.dumps(state).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **members)  # type: ignore[arg-type]


def restore(path: Path, result: Result, inner: object, coordinator: Coordinator) -> int:
    """Load what `save` stored into the arguments, and return the number of finished rounds."""
    try:
        with path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            state = json.loads(file["state"].tobytes())
            if state["version"] != VERSION:
                raise ValueError(f"it has version {state['version']}, not {VERSION}")
            groups = {
                group: {name: file[f"{group}.{index}"] for index, name in enumerate(names)}
                for group, names in state["names"].items()
            }
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"Cannot read the checkpoint {path}: {error}. Restore it, or choose a new path."
        ) from error
    model, given = groups.pop("model"), view_arrays(result.arrays)
    forms = [[(name, a.shape, a.dtype) for name, a in side.items()] for side in (model, given)]
    if state["setup"] != _setup(inner, coordinator) or forms[0] != forms[1]:
        raise ValueError(
            f"The checkpoint {path} is from another model, mechanism or inner strategy "
            f"({state['setup']}). Use the same ones, or choose a new path."
        )
    result.arrays = to_record(model)
    for name, history in state["metrics"].items():
        setattr(result, name, {int(n): MetricRecord(record) for n, record in history.items()})
    for name, arrays in groups.items():
        setattr(inner, name, list(arrays.values()) if name == "momentum_vector" else arrays)
    coordinator.restore(state)
    return int(state["rounds"])


def _setup(inner: object, coordinator: Coordinator) -> dict[str, object]:
    terms = coordinator.terms
    return {
        "strategy": type(inner).__name__,
        "mechanism": repr(terms.mechanism),
        "dimension": coordinator.dimension,
        "batches": terms.batches,
        "devices": terms.devices,
    }
