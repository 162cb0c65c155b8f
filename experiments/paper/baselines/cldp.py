"""The communication-limited mechanisms of Girgis et al. (2021). All have a pure epsilon."""

import math

import numpy as np
from scipy.linalg import hadamard
from scipy.special import gammaln


def _signs(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return random signs with these expectations."""
    return np.where(rng.uniform(-1, 1, means.shape) < means, 1.0, -1.0)


def one_bit(values: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Send each number in [-1, 1] as one bit."""
    signal = math.tanh(epsilon / 2)
    return _signs(signal * values, rng) / signal


def in_l1_ball(vectors: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Send one bit about one random Hadamard coefficient: log2(d) + 1 bits in all."""
    count, dimension = vectors.shape
    rows = hadamard(dimension)[rng.integers(dimension, size=count)]
    return rows * one_bit(np.vecdot(rows, vectors), epsilon, rng)[:, None]


def hemisphere(vectors: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Return random unit vectors that favour each input's side (Duchi, Jordan and Wainwright)."""
    directions = rng.standard_normal(vectors.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sides = _signs(math.tanh(epsilon / 2) * np.linalg.norm(vectors, axis=1), rng)
    towards_input = np.copysign(1, np.vecdot(directions, vectors))
    return directions * (sides * towards_input)[:, None]


def in_l2_ball(vectors: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Privatise with `hemisphere`, then send d signed coordinates of log2(d) + 1 bits."""
    dimension = vectors.shape[1]
    directions = hemisphere(vectors, epsilon, rng)
    gamma_ratio = math.exp(gammaln((dimension + 1) / 2) - gammaln(dimension / 2))
    length = math.sqrt(math.pi) * gamma_ratio / math.tanh(epsilon / 2)
    l1_norms = np.abs(directions).sum(axis=1, keepdims=True)
    draws = rng.multinomial(dimension, np.abs(directions) / l1_norms)
    flips = _signs(l1_norms / math.sqrt(dimension), rng)
    return length * flips * np.sign(directions) * draws / math.sqrt(dimension)
