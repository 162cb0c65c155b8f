"""One site moves a random model by a fixed step. Each process notes its memory in every round."""

import gc
import os
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import FedAutoStep, MVUMod, MVUStrategy

client = ClientApp(mods=[MVUMod()])
server = ServerApp()


def note_memory(context: Context, name: str, process: int) -> None:
    """Append the resident bytes of a process to the file of its name. It needs Linux."""
    pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
    with Path(str(context.run_config["output"]), name).open("a") as file:
        print(pages * os.sysconf("SC_PAGE_SIZE"), file=file)


@client.train()
def train(message: Message, context: Context) -> Message:
    """Move the model by a vector of norm 1."""
    gc.disable()
    note_memory(context, "worker", os.getpid())
    note_memory(context, "service", os.getppid())
    [weights] = message.content.array_records["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([weights + np.float32(weights.size**-0.5)])
    return Message(RecordDict({"arrays": arrays}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Train without evaluation."""
    gc.disable()
    config = context.run_config

    def after_a_round(number: int, arrays: ArrayRecord) -> None:
        if number:
            note_memory(context, "server", os.getpid())

    inner = FedAutoStep(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy = MVUStrategy.from_run_config(inner, config)
    weights = np.random.default_rng(0).standard_normal(int(config["parameters"]), np.float32)
    rounds = int(config["mvu-rounds"])
    strategy.start(grid, ArrayRecord([weights]), rounds, evaluate_fn=after_a_round)
