import pytest

from flwr_mvu import GaussianMechanism
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.vision import recipes


def device_step(noise_multiplier, clip_norm=1.0, passes=1):
    mechanism = GaussianMechanism(noise_multiplier, clip_norm)
    return recipes.device_step_size("mnist", "scatter", mechanism, 1000, passes)


def test_a_devices_step_keeps_the_noise_on_the_weights_the_same():
    assert device_step(2.0) == pytest.approx(device_step(1.0) / 2)
    assert device_step(1.0, clip_norm=4.0) == pytest.approx(device_step(1.0) / 4)
    assert device_step(1.0, passes=4) == pytest.approx(device_step(1.0) / 2)


def test_a_run_without_noise_takes_the_longest_step():
    config = {"mvu-mechanism": "none", "mvu-epsilon": 1.0, "mvu-rounds": 10, "mvu-examples": 100}
    mechanism = terms_from(run_settings(config)).for_model(1000).mechanism
    assert recipes.device_step_size("mnist", "scatter", mechanism, 1000, 1) == device_step(1e-4)
    assert recipes.step_size("momentum", mechanism, 1000, 10, 10, momentum=0.0) == 10
