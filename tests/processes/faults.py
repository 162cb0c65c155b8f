"""Harming and watching a federation that a test has started."""

import contextlib
import time

import psutil
import pytest

from flwr_mvu.deploy.adapter import Rejected, Unreachable
from flwr_mvu.deploy.processes import family


def once_each(faults):
    """Return a reader of the log that pops and calls each fault when its text comes."""

    def read(line):
        for text in [text for text in faults if text in line]:
            faults.pop(text)()

    return read


def kill(local, word):
    """Kill the federation's processes whose command line has this word."""
    killed = []
    for process in family({"FLWR_HOME": local.environment["FLWR_HOME"]}):
        with contextlib.suppress(psutil.Error):
            if word in " ".join(process.cmdline()):
                process.kill()
                killed.append(process)
    assert killed


def kill_superlink(local):
    kill(local, "bin/flower-superlink")


def soon(call):
    """Return the call's first result that is not None or False."""
    for _ in range(600):
        with contextlib.suppress(Unreachable, Rejected):
            if result := call():
                return result
        time.sleep(0.2)
    pytest.fail("It never happened.")
