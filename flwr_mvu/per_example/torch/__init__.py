"""Clipped gradient sums of torch models. Needs the `torch` extra.

`summing.model_sum` is the way in. Before it, `binding` loads the server's weights into the model,
`frozen` and `running_statistics` refuse a model that could not learn, and `sources` reads each
row as an `examples.Example`, with the help of `arguments` and `graphs`. `objective` is the loss
of one example. `scores` serves an evaluation.

There are two ways to an example's gradient, and `mvu-one-at-a-time` turns the second off.

`one_at_a_time`
    Plain autograd on a batch of one. It takes any model.
`lane_summer`
    The fast path. `torch.vmap` runs a *chunk* of examples side by side, each in a *lane* of its
    own, and made-up *fillers* take the gaps. Whatever cannot run so goes the first way.

The fast path must not let one example change how another is rounded. "Examples computed together"
in docs/proofs.md has the argument, and these modules carry it.

==================  ==============================================================================
`widths`            chooses a chunk's width from public facts
`self_test`         tries the device's kernels at that width
`padding`           brings texts to a few public lengths
`chunks`            deals the examples into lanes
`running`           runs one chunk forward and backward
`lanes`             stands between the model and torch, with `attention` and `dropout`
`operators`         allows only kernels that keep lanes apart, and `indices` checks their indices
`factors`           holds the gradients, with `convolution`, and gives their norms and their sum
==================  ==============================================================================
"""
