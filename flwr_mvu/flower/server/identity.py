"""What makes a run the same as one that was cut short: its app's code, and its settings.

The first model's values may differ, as most apps draw them anew each time. No path of the app is
part of it, nor what a coordinator must be free to change, such as the number of nodes.
"""

import hashlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import FrameType, ModuleType

from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp.strategy import FedAvg

from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.aggregation.kept_runs import FIRST_MODEL, Identity
from flwr_mvu.aggregation.resumption import APP, OF_TRAINING
from flwr_mvu.flower.server.auto_step import FedAutoStep

WITHOUT_BEARING_ON_A_RESULT = frozenset(
    {
        "min-nodes",
        "num-nodes",
        "output",
        "timeout",
        "server-round",
        "mvu-allow-noisy",
        "mvu-block-metrics",
        "mvu-checkpoint",
        "mvu-download-bits",
    }
)
"""Keys of the run config and of the train config."""
_LIBRARY = "flwr_mvu"
_CODE = "version of the app's code"
_LEARNT_IN_A_RUN = vars(FedAutoStep()).keys() - vars(FedAvg()).keys()


def identity_of_strategy(driver: Driver, inner: FedAvg) -> Identity:
    """Return the identity of a strategy that is being built, and of the app that builds it."""
    plan = driver.plan
    selection = driver.training.selection
    arrays = sorted(selection.exclude), selection.tied, selection.include_running_stats
    identity = _calling_app() | {
        "inner strategy": type(inner).__name__,
        "budget": repr((plan.budget, plan.unit, plan.batches, plan.devices)),
        "choice of arrays": repr(arrays),
    }
    if plan.split is None or plan.has_fixed_training:
        identity["mechanism"] = repr(plan.mechanism)
    for name, value in vars(inner).items():
        is_a_setting = not (name.startswith(("_", "min_")) or name in _LEARNT_IN_A_RUN)
        if is_a_setting and isinstance(value, int | float):
            identity[name] = repr(value)
    return identity


def identity_of_config(config: Mapping[str, object], prefix: str = "") -> Identity:
    """Return the entries of a config that a result may depend on."""
    keys = config.keys() - WITHOUT_BEARING_ON_A_RESULT
    return {f"{prefix}value of {key}": repr(config[key]) for key in keys}


def hash_of_values(model: ArrayRecord) -> str:
    """Return a hash of a model's values, without their names."""
    digest = hashlib.sha256()
    for array in model.values():
        digest.update(array.data)
    return digest.hexdigest()


def identity_of_training(
    first_model: ArrayRecord, num_rounds: int, train_config: ConfigRecord | None
) -> Identity:
    """Return what only `start` adds to an identity."""
    layout = [(name, array.dtype, tuple(array.shape)) for name, array in first_model.items()]
    return identity_of_config(train_config or {}, OF_TRAINING) | {
        FIRST_MODEL: hash_of_values(first_model),
        f"{OF_TRAINING}model": hashlib.sha256(repr(layout).encode()).hexdigest(),
        f"{OF_TRAINING}number of rounds": str(num_rounds),
    }


def _calling_app() -> Identity:
    """Return the name and a hash of the nearest caller's package, script or notebook cell."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    caller = next(frame for frame in frames if _package_of(frame) != _LIBRARY)
    package = _package_of(caller)
    if package in sys.modules:
        return {APP: package, _CODE: _hash_of_package(sys.modules[package])}
    script = Path(caller.f_globals.get("__file__") or "notebook").stem
    lines = linecache.getlines(caller.f_code.co_filename)
    return {APP: script, _CODE: hashlib.sha256(repr(lines).encode()).hexdigest()}


@cache
def _hash_of_package(package: ModuleType) -> str:
    digest = hashlib.sha256()
    for folder in package.__path__:
        for path in sorted(filter(Path.is_file, Path(folder).rglob("*.py"))):
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def _package_of(frame: FrameType) -> str:
    """Return the outermost package of a frame's module, or "" if it is in none."""
    return str(frame.f_globals.get("__package__") or "").partition(".")[0]
