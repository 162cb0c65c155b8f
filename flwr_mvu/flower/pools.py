"""How the messages of many simulated devices travel in one message of Flower's.

`device_grid.py` packs them on the server, and `node/pool.py` unpacks them on a simulated node. Each
device's state travels with its message and back, so that any node can run any device. Both sides
are of one simulation, and nothing of this is stored.
"""

import base64
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from flwr_mvu.flower import adapter

POOL = "mvu-pool"
"""The record that makes a message a pool's."""
FIRST_DEVICE_ID = 2
"""That of the device whose `partition-id` is 0. The SuperLink has the id 1."""

_EMPTY = {"config": ConfigRecord(), "metrics": MetricRecord()}


class Parcel(NamedTuple):
    """A message to one device, or its reply."""

    device: int
    """The id under which the server knows it."""
    content: RecordDict
    state: RecordDict
    """The device's `context.state`, before the message or after it."""
    error: tuple[int, str] | None = None
    """The code and the reason of an error reply."""


def pack(parcels: Iterable[Parcel], population: int) -> RecordDict:
    """Return the content that holds these parcels. A record that they share travels once.

    Flower sends each record in a request of its own, so all but arrays go into one text.
    """
    packed = RecordDict()
    table: list[tuple[str, Any]] = []
    places: dict[int, int] = {}

    def place_of(record: Any) -> int:
        if id(record) not in places:
            places[id(record)] = len(table)
            if isinstance(record, ArrayRecord):
                packed[str(len(table))] = record
                table.append(("arrays", None))
            else:
                kind = "config" if isinstance(record, ConfigRecord) else "metrics"
                table.append((kind, list(record.items())))
        return places[id(record)]

    def places_of(records: RecordDict) -> list[tuple[str, int]]:
        return [(name, place_of(record)) for name, record in records.items()]

    alive = list(parcels)  # An object's id is its own only while it lives.
    rows = [(p.device, places_of(p.content), places_of(p.state), p.error) for p in alive]
    text = json.dumps([table, rows], default=_as_text)
    packed[POOL] = ConfigRecord({"population": population, "parcels": text.encode()})
    return packed


def unpack(packed: RecordDict) -> list[Parcel]:
    """Return the parcels in what `pack` has returned. They share nothing that can change."""
    text: Any = packed[POOL]["parcels"]
    table, rows = json.loads(text, object_hook=_as_bytes)
    records = [
        packed[str(place)] if items is None else adapter.record_like(_EMPTY[kind], dict(items))
        for place, (kind, items) in enumerate(table)
    ]

    def records_at(places: list[tuple[str, int]]) -> RecordDict:
        return RecordDict({name: adapter.copy_of_record(records[place]) for name, place in places})

    return [
        Parcel(device, records_at(content), records_at(state), tuple(error) if error else None)
        for device, content, state, error in rows
    ]


def population_in(packed: RecordDict) -> int:
    """Return the number of all devices of the simulation."""
    population: Any = packed[POOL]["population"]
    return int(population)


def _as_text(value: bytes) -> dict[str, str]:
    return {"bytes": base64.b64encode(value).decode()}


def _as_bytes(entry: dict[str, str]) -> bytes:
    return base64.b64decode(entry["bytes"])
