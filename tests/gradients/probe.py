"""Reading the clipped sum out of the real mod, through next to no noise."""

from flwr_mvu import GaussianMechanism, MVUMod, example_level_reply
from tests.flower.fakes import context, payloads, request


def quiet(clip_norm=1.0):
    """Its noise has a deviation of 0.0001 clip norms."""
    return GaussianMechanism(1e-4, clip_norm, "add-remove", batch_size=1)


def model_request(model):
    return request({name: tensor.numpy() for name, tensor in model.state_dict().items()})


def decoded_sum(message, handler, clip_norm=1.0):
    reply = MVUMod(quiet(clip_norm))(message, context(), handler)
    assert reply.has_content(), reply.error.reason
    [payload] = payloads(reply)
    dimension = (len(payload) - 32) // 4
    return -quiet(clip_norm).decode(payload, dimension=dimension) / (1 - 2**-12)


def sum_of(model, loss, data, clip_norm=1.0, before=lambda: None, **options):
    def handler(message, _):
        before()
        return example_level_reply(message, model, loss, data, **options)

    return decoded_sum(model_request(model), handler, clip_norm)
