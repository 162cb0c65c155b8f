"""Reading the clipped sum out of the real mod, through next to no noise."""

import torch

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


def by_autograd(model, losses, clip_norm=1.0):
    """Clip and add each loss's gradient. A tied parameter has it under its last name alone."""
    state = model if isinstance(model, dict) else model.state_dict(keep_vars=True)
    last = {id(tensor): name for name, tensor in state.items() if tensor.requires_grad}
    trained, total = [state[name] for name in last.values()], 0
    for loss in losses:
        found = torch.autograd.grad(loss, trained, retain_graph=True, materialize_grads=True)
        named = dict(zip(last.values(), found, strict=True))
        floats = [name for name, tensor in state.items() if tensor.is_floating_point()]
        flat = torch.cat([named.get(n, 0 * state[n]).to_dense().flatten() for n in floats]).double()
        total += flat * min(1, clip_norm / flat.norm())
    return total.detach().numpy()
