"""Sending each node only what it lacks of the model, and counting the bytes.

This lies below the aggregator and the strategies, which see ordinary messages and replies. A node
that lacks its copy gets the whole within the same exchange, so no spend and no round is lost.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, RecordDict

from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.flower import records
from flwr_mvu.flower.server.rounded_copy import RoundedCopy
from flwr_mvu.log import log_once
from flwr_mvu.protocol import rounding
from flwr_mvu.protocol.download import (
    DOWNLOAD_VERSION,
    FIXED,
    MAX_ARRAYS,
    PLAIN,
    READS_DOWNLOADS,
    ROUNDED,
    TIED,
    TO_KEEP,
    Download,
    to_json,
)
from flwr_mvu.protocol.refusals import RefusalCode, code_of

_STORED_COPY = "copy"
"""The checkpoint's group of arrays."""
_LEAST_FIXED_BYTES = 1024
"""Fewer are not worth a record of their own in each message."""
_OWN_LOOP = (
    "mvu-download-bits has no effect on messages that an app sends itself, so the model goes down "
    "exactly. Call MVUStrategy.start."
)
_TOO_LARGE = (
    f"A node keeps at most {rounding.MAX_COPY_BYTES:,} bytes of trained arrays, and as many of "
    "frozen ones. This model has more, so those go down exactly in every round. Leave frozen "
    "weights on the nodes, as trainable_arrays does."
)
_Part = Mapping[str, Array]
_Deliver = Callable[[list[Message]], Iterable[Message]]


class _Held(NamedTuple):
    """The names of what a node holds, as far as the server knows."""

    fixed: bytes = b""
    rounded: bytes = b""


class _Form(NamedTuple):
    """A model as it goes to all nodes that hold the same."""

    arrays: ArrayRecord
    download: ConfigRecord | None
    held_meanwhile: _Held
    """What such a node still holds if no reply comes."""
    held_after: _Held


class Downloads:
    """What each node holds of one strategy's model.

    Parameters
    ----------
    driver : Driver
        The strategy's driver.
    bits : int
        For each parameter of the model's change. With 0, every array arrives exactly.

    Attributes
    ----------
    sent_bytes : int
        The bytes of models that have gone to all nodes together.
    """

    def __init__(self, driver: Driver, bits: int = 0) -> None:
        self.sent_bytes = 0
        self._driver = driver
        self._bits = bits
        self._is_running = False
        self._forget()

    def _forget(self) -> None:
        self._held: dict[int, _Held] = {}
        self._fixed: _Part = {}
        self._fixed_name = b""
        self._seen_to_change: set[str] = set()
        self._copy: RoundedCopy | None = None
        self._trained: _Part = {}
        """The exact arrays that the copy stands for, and those that are tied to them."""
        self._ties: dict[str, str] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Return a block in which all of the run's messages pass `send`, once the driver runs."""
        stored = self._driver.checkpoint.arrays.get(_STORED_COPY)
        self._copy = RoundedCopy.from_stored(stored) if stored else None
        self._is_running = True
        try:
            yield
        finally:
            self._is_running = False
            self._forget()

    # The round's model.

    def open_round(self, number: int, model: ArrayRecord, *, trains: bool) -> None:
        """Take a round's model, before its sum is opened and the checkpoint is saved."""
        if not self._is_running:
            if self._bits:
                log_once(_OWN_LOOP)
            return
        if len(model) > MAX_ARRAYS:
            return
        arrays = records.snapshot(model)
        self._follow_fixed(arrays)
        self._copy = self._copy_for(number, arrays) if trains else None
        self._follow_trained(arrays)

        checkpoint = self._driver.checkpoint
        checkpoint.arrays.pop(_STORED_COPY, None)
        if self._copy and checkpoint.may_be_saved:
            checkpoint.arrays[_STORED_COPY] = self._copy.to_stored()

    def _follow_fixed(self, arrays: _Part) -> None:
        """Note the arrays that are not trained, but for those that the app itself changes."""
        changed = {name for name, array in self._fixed.items() if arrays.get(name) != array}
        self._seen_to_change |= changed
        names = self._driver.training.model.constants - self._seen_to_change
        fixed = _within_the_limit({name: arrays[name] for name in arrays if name in names})
        if not self._bits and records.bytes_in(fixed) < _LEAST_FIXED_BYTES:
            fixed = {}
        if list(fixed) != list(self._fixed):
            self._fixed = fixed
            self._fixed_name = records.name_of_exact(fixed)

    def _copy_for(self, number: int, arrays: _Part) -> RoundedCopy | None:
        """Return the round's copy. The same model always keeps its copy.

        A sum that is resumed must go on with the very arrays that it began with, whatever the bits
        are by then. Receipts and the masks of a secure sum depend on them.
        """
        last = self._copy
        if self._driver.has_sum(TRAINING, number):
            return last if last and _stands_for(last, arrays) else None
        if not self._bits:
            return None
        names = self._driver.training.model.roundable
        views = records.view_arrays({name: arrays[name] for name in arrays if name in names})
        model = {name: view for name, view in views.items() if rounding.can_round(view)}
        exact = _within_the_limit({name: arrays[name] for name in model})
        if not exact:
            return None
        source = records.name_of_exact(exact)
        if last is None:
            return RoundedCopy.first(model, source)
        return last if last.source == source else last.towards(model, source, self._bits)

    def _follow_trained(self, arrays: _Part) -> None:
        rounded = self._copy.arrays if self._copy else {}
        copies = self._driver.training.model.copies
        tied = {
            name: array
            for name, array in arrays.items()
            if copies.get(name) in rounded and array == arrays[copies[name]]
        }
        self._ties = {name: copies[name] for name in _within_the_limit(tied)}
        self._trained = {
            name: array for name, array in arrays.items() if name in rounded or name in self._ties
        }

    # Messages.

    def count_unless_sent_here(self, messages: Iterable[Message]) -> None:
        """Count messages that an app's own loop will send, as they are."""
        if not self._is_running:
            self.count(messages)

    def count(self, messages: Iterable[Message]) -> None:
        """Add the models in these messages to `sent_bytes`."""
        for message in messages:
            content = message.content
            self.sent_bytes += len(records.config_in(content, records.DOWNLOAD).get("mvu-body", ""))
            models = records.records_of(content, ArrayRecord).values()
            self.sent_bytes += sum(map(records.bytes_in, models))

    def send(self, messages: Sequence[Message], deliver: _Deliver) -> Iterator[Message]:
        """Have `deliver` send each message in its shortest form, and yield the replies."""
        if not (self._fixed or self._copy):
            yield from deliver(list(messages))
            return
        lacking: set[int] = set()
        for reply in self._exchange(messages, deliver):
            if reply.has_error() and code_of(reply.error.reason or "") == RefusalCode.NO_COPY:
                lacking.add(reply.metadata.src_node_id)
            else:
                yield reply
        again = [message for message in messages if message.metadata.dst_node_id in lacking]
        for node in lacking:
            self._held.pop(node, None)
        if again:
            yield from self._exchange(again, deliver)

    def _exchange(self, messages: Sequence[Message], deliver: _Deliver) -> Iterator[Message]:
        """Send the messages once, and note what the nodes that answer hold from here on."""
        forms: dict[object, _Form] = {}
        held_after: dict[int, _Held] = {}
        outgoing = []
        for message in messages:
            models = records.records_of(message.content, ArrayRecord)
            if len(models) != 1:
                outgoing.append(message)
                continue
            [(key, model)] = models.items()
            node = message.metadata.dst_node_id
            form = self._form_for(message, model, forms)
            self._held[node] = form.held_meanwhile
            held_after[node] = form.held_after
            outgoing.append(_stand_in(message, key, form))

        for reply in _with_senders(deliver(outgoing), outgoing):
            node = reply.metadata.src_node_id
            if node in held_after and not reply.has_error():
                self._held[node] = held_after[node]
            yield reply

    def _form_for(self, message: Message, model: ArrayRecord, forms: dict[object, _Form]) -> _Form:
        """Return the form of a message's model. Nodes that hold the same share one in `forms`."""
        node = message.metadata.dst_node_id
        profile = self._driver.journal.registry.profile(node)
        reads = profile.get(READS_DOWNLOADS) == DOWNLOAD_VERSION
        trains = records.type_of(message) == MessageType.TRAIN
        held = self._held.get(node, _Held())
        key = (id(model), reads, trains, held)
        if key not in forms:
            # An evaluation is of the server's own model, and so is any that an app has changed.
            copy = self._copy if trains and _has_all(model, self._trained) else None
            forms[key] = self._packed(model, copy, held) if reads else self._plain(model, copy)
        return forms[key]

    def _plain(self, model: ArrayRecord, copy: RoundedCopy | None) -> _Form:
        """Return ordinary arrays, with the values that the other nodes train on."""
        if copy:
            tied = {name: copy.arrays[original] for name, original in self._ties.items()}
            model = records.replaced(model, {**copy.arrays, **tied})
        return _Form(model, None, _Held(), _Held())

    def _packed(self, model: ArrayRecord, copy: RoundedCopy | None, held: _Held) -> _Form:
        """Return the model without what a node holds."""
        letters = dict.fromkeys(model, PLAIN)
        fields: dict[str, object] = {}
        meanwhile = held
        after = held
        if self._fixed and _has_all(model, self._fixed):
            is_held = held.fixed == self._fixed_name
            letters |= dict.fromkeys(self._fixed, FIXED if is_held else TO_KEEP)
            fields["fixed"] = self._fixed_name
            after = after._replace(fixed=self._fixed_name)
        if copy:
            letters |= dict.fromkeys(copy.arrays, ROUNDED) | dict.fromkeys(self._ties, TIED)
            fields |= {"ties": to_json(self._ties), **_way_to(copy, held.rounded)}
            meanwhile = held._replace(rounded=b"")
            after = after._replace(rounded=copy.name)
        if not fields:
            return _Form(model, None, held, held)

        sent = {name: model[name] for name in model if letters[name] in (PLAIN, TO_KEEP)}
        download = Download.model_validate({"order": "".join(letters.values()), **fields})
        return _Form(ArrayRecord(sent), ConfigRecord(download.to_config()), meanwhile, after)


def _way_to(copy: RoundedCopy, held: bytes) -> dict[str, object]:
    """Return the fields of a download that lead to a copy, from the one with the name `held`."""
    if held == copy.name:
        return {"rounded": copy.name}
    if held and held == copy.base:
        return {"rounded": copy.name, "base": copy.base, "body": copy.change}
    return {"rounded": copy.name, "layout": copy.layout, "body": copy.whole}


def _stands_for(copy: RoundedCopy, arrays: _Part) -> bool:
    exact = {name: array for name, array in arrays.items() if name in copy.arrays}
    return records.name_of_exact(exact) == copy.source


def _has_all(model: _Part, part: _Part) -> bool:
    """Return whether a model has these very arrays, in their order."""
    return [(name, array) for name, array in model.items() if name in part] == list(part.items())


def _within_the_limit(arrays: _Part) -> _Part:
    if records.bytes_in(arrays) <= rounding.MAX_COPY_BYTES:
        return arrays
    log_once(_TOO_LARGE)
    return {}


def _stand_in(message: Message, key: str, form: _Form) -> Message:
    """Return a new message with the model in this form. The strategy's own may be sent again."""
    content = RecordDict({**message.content, key: form.arrays})
    if form.download:
        content[records.DOWNLOAD] = form.download
    metadata = message.metadata
    return Message(
        content,
        metadata.dst_node_id,
        metadata.message_type,
        ttl=metadata.ttl,
        group_id=metadata.group_id,
    )


def _with_senders(replies: Iterable[Message], sent: Sequence[Message]) -> Iterator[Message]:
    """Yield the replies, with each error of the SuperLink's own as that of the node that it means.

    The strategy could not tell that, as it has not seen the messages that were sent.
    """
    addressees = {message.metadata.dst_node_id for message in sent}
    by_id: dict[str, Message] = {}
    for reply in replies:
        if not reply.has_error() or reply.metadata.src_node_id in addressees:
            yield reply
            continue
        message_id = reply.metadata.reply_to_message_id
        if message_id not in by_id:  # A message gets its id when it is sent.
            by_id = {message.metadata.message_id: message for message in sent}
        message = by_id.get(message_id)
        yield Message(reply.error, reply_to=message) if message else reply
