"""Putting a message's model together from what the node holds, before anything else reads it.

All that the node holds has come from the server, so nothing here depends on a row. A real node
keeps it in the run's state. Simulated ones keep only its names there, and share the arrays.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict

from flwr_mvu.flower import records
from flwr_mvu.flower.node.store import record_in_state
from flwr_mvu.protocol import rounding
from flwr_mvu.protocol.download import (
    FIXED,
    PLAIN,
    ROUNDED,
    TIED,
    TO_KEEP,
    Download,
    read_layout,
    read_ties,
)
from flwr_mvu.protocol.refusals import Refusal, RefusalCode

_NAMES_KEY = "mvu-copy"
_FIXED_KEY = "mvu-copy-fixed"
_ROUNDED_KEY = "mvu-copy-rounded"
_SHARED_VERSIONS = 2
"""Some simulated nodes still build on the last copy, while others have the next."""
_Part = Mapping[str, Array]

_shared: dict[str, dict[bytes, _Part]] = {_FIXED_KEY: {}, _ROUNDED_KEY: {}}
"""What the simulated nodes of this process hold, by its name. The newest comes last."""
_shared_lock = threading.Lock()


class _Holding(NamedTuple):
    """The fixed arrays of a node, or its rounded copy."""

    context: Context
    key: str
    is_real: bool

    @property
    def name(self) -> bytes:
        """The name of what the node holds."""
        return bytes(record_in_state(self.context, _NAMES_KEY).get(self.key, b""))

    def arrays(self, name: bytes) -> _Part:
        """Return the arrays of this name, or refuse if the node lacks them."""
        found: _Part | None
        if self.is_real:
            found = records.records_of(self.context.state, ArrayRecord).get(self.key)
        else:
            found = _shared[self.key].get(name)
        if name != self.name or found is None:
            raise Refusal.of(RefusalCode.NO_COPY)
        return found

    def replace(self, name: bytes, make: Callable[[], _Part]) -> _Part:
        """Hold the arrays of this name from here on. `make` returns them, if they are new here."""
        state = self.context.state
        if self.is_real:
            arrays = make()
            state[self.key] = records.snapshot(arrays)
        else:
            with _shared_lock:
                versions = _shared[self.key]
                arrays = versions.pop(name) if name in versions else records.snapshot(make())
                versions[name] = arrays
                for old_name in list(versions)[:-_SHARED_VERSIONS]:
                    del versions[old_name]
        names = record_in_state(self.context, _NAMES_KEY)
        state[_NAMES_KEY] = ConfigRecord({**names, self.key: name})
        return arrays


def restore_model(message: Message, context: Context, *, is_real: bool) -> None:
    """Give a message the ordinary arrays that its download stands for, and keep the new copy.

    Raises
    ------
    Refusal
        With the code `NO_COPY` if the node lacks what the message builds on. Also if it is damaged.
    """
    config = records.records_of(message.content, ConfigRecord).get(records.DOWNLOAD)
    if config is None:
        return
    fixed = _Holding(context, _FIXED_KEY, is_real)
    rounded = _Holding(context, _ROUNDED_KEY, is_real)
    models = records.records_of(message.content, ArrayRecord)
    try:
        if len(models) != 1:
            raise ValueError("it goes with exactly one ArrayRecord")
        [(key, sent)] = models.items()
        model = _model(Download.from_config(config), sent, fixed, rounded)
    except Refusal:
        raise
    except ValueError as error:
        raise Refusal(f"this node cannot read the model's download: {error}.") from None
    others = {name: each for name, each in message.content.items() if name != records.DOWNLOAD}
    message.content = RecordDict(others | {key: model})


@contextmanager
def copy_set_aside(context: Context) -> Iterator[None]:
    """Keep the node's arrays out of the state within the block, so that no handler changes them."""
    keys = [key for key in (_FIXED_KEY, _ROUNDED_KEY) if key in context.state]
    held = {key: context.state.pop(key) for key in keys}
    try:
        yield
    finally:
        context.state.update(held)


def _model(download: Download, sent: _Part, fixed: _Holding, rounded: _Holding) -> ArrayRecord:
    """Return the model's arrays, each from the source that its letter names."""
    order = download.order
    letters_of_sent = [letter for letter in order if letter in (PLAIN, TO_KEEP)]
    if len(letters_of_sent) != len(sent):
        raise ValueError("it lists other arrays than the message has")
    sources: dict[str, dict[str, Array]] = {PLAIN: {}, TO_KEEP: {}}
    for letter, (name, array) in zip(letters_of_sent, sent.items(), strict=True):
        sources[letter][name] = array

    if TO_KEEP in order:
        fixed.replace(download.fixed, lambda: _checked_fixed(download, sources[TO_KEEP]))
    elif FIXED in order:
        sources[FIXED] = dict(fixed.arrays(download.fixed))
    if ROUNDED in order:
        sources[ROUNDED] = dict(_rounded(download, rounded))
        sources[TIED] = _tied(download, sources[ROUNDED])

    counts_agree = all(order.count(letter) == len(each) for letter, each in sources.items())
    if not counts_agree or not set(order) <= sources.keys():
        raise ValueError("it lists other arrays than the node has")
    queues = {letter: iter(each.items()) for letter, each in sources.items()}
    model = dict(next(queues[letter]) for letter in order)
    if len(model) != len(order):
        raise ValueError("an array is listed twice")
    return records.snapshot(model)


def _checked_fixed(download: Download, arrays: _Part) -> _Part:
    rounding.check_size(records.bytes_in(arrays))
    if records.name_of_exact(arrays) != download.fixed:
        raise ValueError("its fixed arrays do not have their hash")
    return arrays


def _rounded(download: Download, holding: _Holding) -> _Part:
    """Return the copy that a download names. The node may have it from an earlier try."""
    if not download.body:
        return holding.arrays(download.rounded)
    if not download.base:
        return holding.replace(download.rounded, lambda: _whole_copy(download))
    if holding.name == download.rounded:
        return holding.arrays(download.rounded)
    base = holding.arrays(download.base)
    return holding.replace(download.rounded, lambda: _changed_copy(download, base))


def _whole_copy(download: Download) -> _Part:
    copy = rounding.read_whole(read_layout(download.layout), download.body)
    if rounding.name_of(copy) != download.rounded:
        raise ValueError("its copy does not have its hash")
    return records.to_record(copy)


def _changed_copy(download: Download, base: _Part) -> _Part:
    copy = rounding.apply_change(records.view_arrays(base), download.body, download.base)
    if rounding.name_of(copy) != download.rounded:  # The whole copy mends that, whatever the cause.
        raise Refusal.of(RefusalCode.NO_COPY)
    return records.to_record(copy)


def _tied(download: Download, rounded: _Part) -> dict[str, Array]:
    ties = read_ties(download.ties)
    if not set(ties.values()) <= rounded.keys():
        raise ValueError("an array is tied to one that is not rounded")
    tied = {name: rounded[original] for name, original in ties.items()}
    rounding.check_size(records.bytes_in(tied))
    return tied
