"""A simulated node that runs many devices, each as if it were a node of its own."""

from flwr.app import Context, Message, RecordDict

from flwr_mvu.flower import adapter, pools
from flwr_mvu.flower.crowds import RepeatedLines
from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.simulation import is_simulated
from flwr_mvu.protocol.refusals import Refusal

_IS_REAL = (
    "a real node hosts no simulated devices. Give simulate_devices 0 devices, or leave it out."
)


def pool_reply(
    message: Message, context: Context, run_device: Handler, log_filter: RepeatedLines
) -> Message:
    """Return the replies of the devices in a pool's message, or refuse if the node is real.

    The message names each device and brings its state, so it could give it any budget. That is why
    a real node reads none of it.
    """
    if not is_simulated(context.node_config):
        raise Refusal(_IS_REAL)
    population = pools.population_in(message.content)
    replies = []
    with log_filter.limited(population):
        for parcel in pools.unpack(message.content):
            own_message = adapter.readdressed(message, parcel.device, parcel.content)
            own_context = _context_of(parcel, context, population)
            reply = run_device(own_message, own_context)
            replies.append(_parcel_of(reply, own_context))
    return Message(pools.pack(replies, population), reply_to=message)


def _context_of(parcel: pools.Parcel, of_the_node: Context, population: int) -> Context:
    partition = parcel.device - pools.FIRST_DEVICE_ID
    config = {**of_the_node.node_config, "partition-id": partition, "num-partitions": population}
    run_config = dict(of_the_node.run_config)
    return Context(of_the_node.run_id, parcel.device, config, parcel.state, run_config)


def _parcel_of(reply: Message, context: Context) -> pools.Parcel:
    """Return a copy of a reply and a state. The next device may change records that they share."""
    state = adapter.copy_of_records(context.state)
    if reply.has_error():
        error = (reply.error.code, reply.error.reason or "")
        return pools.Parcel(context.node_id, RecordDict(), state, error)
    return pools.Parcel(context.node_id, adapter.copy_of_records(reply.content), state)
