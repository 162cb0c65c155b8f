import json
import os
import sys
import tempfile
import time
import uuid
from collections import Counter
from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from flwr_mvu.flower import simulation
from flwr_mvu.log import log_once

if "PYTEST_XDIST_WORKER" in os.environ:  # Threads that wait for a busy core are slow.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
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
    os.environ["FLWR_MVU_CHECKPOINTS"] = str(tmp_path_factory.mktemp("checkpoints"))
    os.environ.pop("FLWR_MVU_DATA", None)


@pytest.fixture(autouse=True)
def checkpoints(tmp_path_factory, monkeypatch):
    """Each test's own folder for default checkpoints. It exists once a run has written to it."""
    folder = tmp_path_factory.getbasetemp() / f"checkpoints-{uuid.uuid4().hex}"
    monkeypatch.setenv("FLWR_MVU_CHECKPOINTS", str(folder))
    return folder


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """The folder of a small BERT with random weights, which knows the words of ICD-10-CM."""
    import simple_icd_10_cm as icd
    import transformers

    words = Counter(" ".join(map(icd.get_description, icd.get_all_codes()[::9])).lower().split())
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *dict(words.most_common(1000))]
    small = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(tokens), num_hidden_layers=1, **small)
    folder = tmp_path_factory.mktemp("encoder")
    transformers.BertModel(config).save_pretrained(folder)
    transformers.BertTokenizer(dict(zip(tokens, count()))).save_pretrained(folder)
    return str(folder)


@pytest.fixture(autouse=True)
def forget_warnings():
    log_once.cache_clear()


@pytest.fixture(autouse=True, scope="session")
def in_the_strategys_process():
    """Many tests play the server themselves. A node with no limit or ledger is then simulated."""
    simulation.note_strategy()


@pytest.fixture
def outside_a_simulation(monkeypatch):
    """Every node is real, even if a strategy runs in this process."""
    monkeypatch.setattr(simulation, "_strategy_processes", set())
    monkeypatch.setattr("flwr_mvu.flower.server.link.note_strategy", lambda: None)


@pytest.fixture
def no_waiting(monkeypatch):
    """A server's wait for nodes is over at once."""
    hours = count(step=3600)
    clock = SimpleNamespace(time=lambda: time.time(), monotonic=lambda: next(hours))
    monkeypatch.setattr("flwr_mvu.flower.server.link.time", clock)


@pytest.fixture
def long_temporary_folder(tmp_path_factory, monkeypatch):
    """As on macOS. The path of a socket in it would be too long."""
    monkeypatch.setenv("TMPDIR", str(tmp_path_factory.mktemp("folders" * 8)))
    monkeypatch.setattr(tempfile, "tempdir", None)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `flwr-mvu` in this process. It gives the output, or the error."""
    from flwr_mvu import cli

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["flwr-mvu", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        output, errors = capsys.readouterr()
        if stop.value.code:
            return errors if stop.value.code == 2 else stop.value.code
        return json.loads(output) if "--json" in arguments else output

    return run
