"""Mechanisms as a researcher would write them."""

import numpy as np

from flwr_mvu import CustomMechanism


class OwnNormal(CustomMechanism):
    def privatise(self, vector, noise, random):
        return vector + noise * random.normal(len(vector))

    def renyi_bound(self, orders, noise, dimension):
        return orders * (self.sensitivity / noise) ** 2 / 2


class OwnSigns(OwnNormal):
    def privatise(self, vector, noise, random):
        return super().privatise(vector, noise, random) > 0

    def estimate(self, output, noise, dimension):
        return (2 * output - 1) * noise * np.sqrt(np.pi / 2)


class OwnLaplace(CustomMechanism):
    """Its bound is Mironov's for one coordinate, at the L1 distance that the L2 distance allows."""

    def privatise(self, vector, noise, random):
        return (vector + noise * random.laplace(len(vector))).astype(np.float32)

    def renyi_bound(self, orders, noise, dimension):
        shift = self.sensitivity * dimension**0.5 / noise
        near = np.log(orders / (2 * orders - 1)) + (orders - 1) * shift
        far = np.log((orders - 1) / (2 * orders - 1)) - orders * shift
        return np.logaddexp(near, far) / (orders - 1)


def variant(base=OwnNormal, name="Variant", **members):
    return type(name, (base,), {"__module__": __name__, **members})
