"""One device, real or simulated. The mod clips its update and sends a private payload."""

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod

from .data import device_data
from .model import train_locally

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Return the weights after a few steps on the device's own examples."""
    inputs, labels = device_data(int(context.node_config["partition-id"]))
    trained = train_locally(message.content.array_records["arrays"], inputs, labels)
    return Message(RecordDict({"arrays": trained}), reply_to=message)
