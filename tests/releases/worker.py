"""One side of a federation, in a process that imports an earlier release.

It reads (function, arguments) and writes the result, with pickle, which only these tests use.
"""

import os
import pickle
import sys
import traceback


def call(stream_in, stream_out, value):
    pickle.dump(value, stream_out)
    stream_out.flush()
    return pickle.load(stream_in)


class RemoteGrid:
    """Its nodes are in the test's process."""

    def __init__(self, nodes):
        self.nodes = nodes

    def get_node_ids(self):
        return self.nodes

    def send_and_receive(self, messages, timeout=None):
        if (replies := call(sys.stdin.buffer, OUT, ("messages", list(messages)))) is None:
            raise KeyboardInterrupt
        return replies


def study_node(message, context):
    from flwr_mvu.flower.node.study import app

    return app(message, context), context


def study_server(nodes, context):
    from flwr_mvu.flower.server.study import app

    app(RemoteGrid(nodes), context)


def app_server(nodes, config):
    from tests.flower.studies import Study

    study = Study(config)
    study.grid = RemoteGrid(nodes)
    study.statistics()
    return dict(study.train().evaluate_metrics_clientapp[config["mvu-rounds"]])


def signatures(config, dimension):
    from flwr_mvu.flower.config import run_settings, terms_from

    terms = terms_from(run_settings(config))
    kinds = [kind for kind in ("statistics", "evaluation") if config.get(f"mvu-{kind}-share")]
    parts = [terms.for_model(dimension), *map(terms.for_questions, kinds)]
    return [(each.signature, each.entry(dimension).scheme.key) for each in parts]


if __name__ == "__main__":
    import tests.flower.fakes  # noqa: F401  It lets this process make messages.

    OUT = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    result = None
    while request := call(sys.stdin.buffer, OUT, result):
        try:
            result = "result", globals()[request[0]](*request[1])
        except BaseException:
            result = "error", traceback.format_exc()
