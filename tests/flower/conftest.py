import pytest

from flwr_mvu.flower.log import warn_once


@pytest.fixture(autouse=True)
def forget_warnings():
    warn_once.cache_clear()
