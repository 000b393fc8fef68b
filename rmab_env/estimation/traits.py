"""A model of how arms differ.

Each arm has a few traits z. The logarithms of its model's entries are, up to each row's constant,
`means[group] + z @ loadings`. Most traits move a row under all actions alike, and one is the
response to acting. The first state depends on the traits too, since it is evidence of them.

The traits take their values on a set of Sobol points of the standard normal law. Smooth bumps over
the first two traits reweigh those points, so that a population can be skewed, or fall into types.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from rmab_env.estimation.problem import FitProblem
from rmab_env.support.arrays import Floats

_BUMP_CENTRES, _BUMP_WIDTH = np.array([*itertools.product((-2, -1, 0, 1, 2), repeat=2)]), 0.7
BUMPS = len(_BUMP_CENTRES)


class Traits(NamedTuple):
    """The parameters of the model. A log of few arms has no traits, and so only means.

    Attributes:
        means: (groups, rows, K), with -inf for an entry that is ruled out.
        loadings: (traits, rows, K)
        bumps: Their heights, in the logarithm of a point's chance.
        terms: (terms, K, K) what each of a timeline's terms adds, under every action alike.
    """

    means: Floats
    loadings: Floats
    bumps: Floats
    terms: Floats

    def models(self, design: Floats | None = None, *, fine: bool = False) -> Floats:
        """(groups, rows, K, points) the present model at each point.

        With the (cells, terms) `design` of a timeline, each group has models for each cell in turn.
        """
        means, (_, rows, states) = self.means, self.means.shape
        if design is not None and design.size:
            drift = np.tile(np.tensordot(design, self.terms, 1), (rows // states, 1))
            means = means[:, None] + np.pad(drift, ((0, 0), (0, 1), (0, 0)))
            means = means.reshape(-1, rows, states)
        shifts = np.einsum("qt,trk->rkq", points_of(len(self.loadings), fine), self.loadings)
        return scipy.special.softmax(means[..., None] + shifts, axis=2)

    def chances(self, *, fine: bool = False) -> Floats:
        """(points,) the share of a group's arms at each point."""
        return scipy.special.softmax(bumps_at(len(self.loadings), fine) @ self.bumps)

    def average(self) -> Floats:
        """(groups, rows, K) the mean of the models of each group's arms."""
        return self.models() @ self.chances()


@functools.cache
def points_of(traits: int, fine: bool) -> Floats:
    """They come in pairs that differ only in the last trait's sign, and so suggest no response."""
    if not traits:
        return np.zeros((1, 0))
    cube = scipy.stats.qmc.Sobol(traits, scramble=False).random_base2(9 if fine else 3 + traits)
    half = scipy.special.ndtri(cube + 0.5 / len(cube))
    points = np.vstack([half, half * np.append(np.ones(traits - 1), -1)])
    return (points - points.mean(axis=0)) / points.std(axis=0)


@functools.cache
def bumps_at(traits: int, fine: bool) -> Floats:
    """(points, BUMPS) the value of each bump of height 1."""
    points = points_of(traits, fine)
    if traits < 2:
        return np.zeros((len(points), BUMPS))
    distances = np.square(points[:, None, :2] - _BUMP_CENTRES).sum(axis=2)
    return np.exp(-distances / (2 * _BUMP_WIDTH**2))


def first_loadings(problem: FitProblem) -> Floats:
    """Where the loadings start. NaN marks one that is held at 0."""
    states, actions = problem.states, problem.actions
    tilt = np.broadcast_to(np.linspace(-1, 1, states), (states, states))
    shapes = [tilt, tilt * tilt.T + tilt, tilt**2][: states * (states > 1)]
    has_response = problem.action_effect and states > 1
    loadings = np.zeros((len(shapes) + has_response, actions * states + 1, states))
    for trait, shape in enumerate(shapes):
        loadings[trait] = 0.3 * np.vstack([shape] * actions + [shape.mean(axis=0)])
        # Turning the traits into one another changes no likelihood, so zeros fix their directions.
        for row in (0, states - 1)[:trait]:
            loadings[trait][row:-1:states, [0, -1]] = 0
            loadings[trait][row, [0, -1]] = np.nan
    if has_response:
        loadings[-1], loadings[-1, states:-1] = np.nan, 0.15 * tilt[0]
    return loadings
