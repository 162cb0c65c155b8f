import os

import pytest
from hypothesis import HealthCheck, settings

from flwr_mvu.flower.log import _log_once

os.environ["HF_HUB_OFFLINE"] = os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["FLWR_MVU_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("FLWR_MVU_DATA", None)


@pytest.fixture(autouse=True)
def forget_warnings():
    _log_once.cache_clear()
