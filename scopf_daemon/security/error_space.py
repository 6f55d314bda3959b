"""The errors as a vector of uncorrelated coordinates of variance 1: each source's own, then the common factors."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.deviations import A_LOAD, Sources


class ErrorSpace:
    def __init__(self, sources: Sources, rank: Indices) -> None:
        """`rank` orders the sources by what they are, so that the fixed sample does not depend on a file's order."""
        self.sources, self.size = sources, sum(sources.loadings.shape)
        self._column = np.r_[rank, np.arange(len(rank), self.size)]

    def gradient(self, effect: Floats) -> Floats:
        """[..., coordinate], from the effect [..., source] of each source's error."""
        return np.concatenate([effect * self.sources.own_std, effect @ self.sources.loadings], axis=-1)

    def errors(self, point: Floats) -> Floats:
        """[..., source] at these coordinates."""
        count = len(self.sources.bus)
        return np.asarray(point[..., :count] * self.sources.own_std + point[..., count:] @ self.sources.loadings.T)

    def sample(self, count: int) -> Floats:
        """[point, coordinate]: always the same, stratified in each coordinate, and with each point's negative next."""
        return _stratified(count, self.size)[:, self._column]


@lru_cache(maxsize=8)
def _stratified(count: int, size: int) -> Floats:
    random, half = np.random.default_rng(count), strata(count)[0::2]
    points = random.permuted(np.tile(half, (size, 1)), axis=1) * random.choice([-1.0, 1.0], (size, len(half)))
    return np.stack([points.T, -points.T], axis=1).reshape(count, size)


@lru_cache(maxsize=8)
def strata(count: int) -> Floats:
    """The middles of this many equally likely slices of the normal, each with its negative next, of variance 1."""
    half = ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
    return np.asarray(np.outer(half / np.sqrt(np.mean(half**2)), [1.0, -1.0]).ravel())


def normalised(vectors: Floats) -> Floats:
    """Along the last axis. A vector with no length, or with a NaN, becomes zero."""
    length = np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))
    return np.asarray(np.divide(vectors, length, out=np.zeros(vectors.shape), where=length > 1e-9))


def covariance_with(sources: Sources, weights: Floats) -> Floats:
    """[source, column]: of each source's error with these weighted sums of all."""
    return np.asarray(weights * sources.own_std[:, None] ** 2 + sources.loadings @ (sources.loadings.T @ weights))


def presence(sources: Sources, batch: Batch) -> Floats:
    """[source, lane]: the part of each source that its lane's outage leaves."""
    states, owner = batch.states, sources.unit[:, None]
    at_bus = np.where(owner == A_LOAD, states.load_on[sources.bus], states.live[sources.bus])
    return np.where(owner >= 0, states.unit_on[np.maximum(sources.unit, 0)], at_bus)
