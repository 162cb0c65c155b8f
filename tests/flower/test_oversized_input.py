"""Input that is huge or damaged gets a short refusal that names it, before much is allocated."""

import io
import json
import os
import tracemalloc

import numpy as np
import pytest
from flwr.app import Array

from flwr_mvu import MVUMod, Table
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.download import read_layout
from flwr_mvu.protocol.messages import PROTOCOL_KEY, PROTOCOL_VERSION, Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from tests.flower.fakes import NEARLY_EXACT, context, never_called, request

MILLION = "[" + "0," * 10**6 + "0]"


def reading(key):
    return lambda value: Request.from_config({PROTOCOL_KEY: PROTOCOL_VERSION, key: value})


@pytest.mark.parametrize(
    "read",
    [*map(reading, ["mvu-excluded", "mvu-counted", "mvu-plan"]), Structure.from_reply, read_layout],
)
@pytest.mark.parametrize("text", [MILLION, "[" * 5000, "{"], ids=["long", "deep", "cut"])
def test_json_from_a_peer_is_refused_before_it_is_built(read, text):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"^.{,120}(parts|JSON|cannot be read)\.?$"):
            read(text)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize("value", [[0] * 1000, json.dumps([0] * 1000)], ids=["list", "text"])
def test_numbers_are_no_names_of_arrays(value):
    with pytest.raises(ValueError, match="mvu-excluded must be a valid string, not 0"):
        reading("mvu-excluded")(value)


@pytest.mark.parametrize("start", ["", "flwr-mvu: ", "flwr-mvu: ["])
def test_a_nodes_error_is_one_short_line(start):
    reason = refusals.bounded(f"{start}\n\x1b[2J" * 20_000)
    shown = refusals.explained(reason)
    assert len(reason) < 40_000
    assert len(shown) < 5000
    assert shown.isprintable()


def test_a_long_refusal_keeps_its_code():
    refusal = Refusal("x" * 10**6, RefusalCode.EXPIRED)
    for reason in (refusal.to_reason(), f"Traceback: {refusal.to_exception()}"):
        assert refusals.code_of(refusals.bounded(reason)) == RefusalCode.EXPIRED


def with_header(text, version=1):
    length = len(text).to_bytes(2 * version, "little")
    return b"\x93NUMPY" + bytes([version, 0]) + length + text.encode() + bytes(24)


def header(descr="'<f8'", shape="(3,)"):
    return f"{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}}}"


def pickled():
    file = io.BytesIO()
    np.save(file, np.array([{}, None]))
    return file.getvalue()


DAMAGED = {
    "empty": b"",
    "text": b"no array at all",
    "objects": pickled(),
    "an open bracket": with_header("{'descr': ("),
    "a list as a key": with_header("{[]: 1}"),
    "no type": with_header(header(descr="()")),
    "a negative size": with_header(header(shape="(-1,)")),
    "a huge size": with_header(header(shape=f"({2**40},)"), version=2),
    "an overflowing size": with_header(header(shape=f"({2**80},)")),
    "items of no size": with_header(header("'V0'", f"({2**40},)")),
    "a long header": with_header(header() + " " * 20_000),
    "a later version": with_header(header(), version=9),
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_array_is_refused_by_its_name(damage):
    message = request()
    message.content["arrays"]["w"] = Array("float64", (3,), "numpy.ndarray", DAMAGED[damage])
    reason = MVUMod(NEARLY_EXACT)(message, context(), never_called).error.reason
    assert "The array 'w' is damaged" in reason
    assert "pickle" not in reason


@pytest.mark.skipif(not os.path.exists("/dev/zero"), reason="This system has no endless file.")
def test_an_endless_file_is_no_table():
    with pytest.raises(ValueError, match="larger than the limit"):
        Table.load("/dev/zero")
