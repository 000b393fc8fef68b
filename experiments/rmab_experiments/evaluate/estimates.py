"""Means with their sampling error."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from rmab_env.support.arrays import Floats
from rmab_env.support.result import Result, Row

_RESIDUALS_KEPT = 5_000


@dataclass(frozen=True)
class Estimate(Result):
    """The mean of independent samples, with its standard error and 95% interval.

    Attributes:
        mean: The samples' mean.
        stderr: Its standard error, which is NaN if there is only one sample.
        samples: The samples, such as each episode's discounted reward.
        factor: The margin in standard errors, where it is not Student's for so many samples.

    >>> estimate = Estimate.of(np.array([1.0, 2.0, 3.0]))
    >>> estimate.mean, round(estimate.stderr, 3), round(estimate.margin, 3)
    (2.0, 0.577, 2.484)
    """

    mean: float
    stderr: float
    samples: Floats = field(repr=False, compare=False)
    factor: float | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(cls, samples: Floats, rare_size: float = 0.0) -> Self:
        """The mean and its standard error.

        Args:
            rare_size: For skewed samples, about how large an outlier that they missed could be.
                The variance then counts four more outliers of that size, or of the largest seen.
                So with none seen, the margin is about the 3.7 / count of a Poisson interval.
        """
        count, mean = len(samples), float(samples.mean())
        stderr = float(samples.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        if rare_size:
            outlier = max(rare_size, float(np.abs(samples - mean).max()))
            stderr = math.hypot(stderr, 2 * outlier / count)
        return cls(mean, stderr, samples)

    @property
    def margin(self) -> float:
        """Half the width of the 95% Student interval."""
        return self.stderr * (self.factor or student_factor(len(self.samples)))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Student interval."""
        return self.mean - self.margin, self.mean + self.margin

    def rows(self) -> list[Row]:
        """One row: the mean, its standard error, and the margin and ends of its 95% interval."""
        low, high = self.interval
        row = {"mean": self.mean, "stderr": self.stderr, "margin": self.margin}
        return [row | {"low": low, "high": high}]


class Doubt(NamedTuple):
    """What runs with no horizon may have missed.

    Attributes:
        rare: How much an event that no run met could change a run, as in `Estimate.of`.
        bias: How far all runs may be off together.
    """

    rare: float
    bias: float

    def widened(self, estimate: Estimate) -> Estimate:
        """The estimate, with about `bias` more in its margin."""
        stderr = math.hypot(estimate.stderr, 2 * self.rare / len(estimate.samples))
        return Estimate(estimate.mean, stderr + self.bias / 2, estimate.samples)


def doubted(estimate: Estimate, doubts: Iterable[Doubt | None]) -> Estimate:
    """An estimate from one result, or the difference of two, widened by any doubts of theirs."""
    if not (known := [each for each in doubts if each]):
        return estimate
    return Doubt(max(x.rare for x in known), sum(x.bias for x in known)).widened(estimate)


def student_factor(count: int) -> float:
    return float(stdtrit(count - 1, 0.975)) if count > 1 else math.nan


def pack_residuals(estimate: Estimate) -> str:
    """The samples less their mean, as text, so that a stored result can be paired with another.

    Many samples are kept as the means of batches, which have the same standard error.
    """
    residuals = estimate.samples - estimate.mean
    starts = np.linspace(0, len(residuals), min(len(residuals), _RESIDUALS_KEPT), endpoint=False)
    batches = np.add.reduceat(residuals, starts.round().astype(int)) * len(starts) / len(residuals)
    return base64.b64encode(batches.astype("<f4").tobytes()).decode()


def unpack_residuals(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f4").astype(float)


def residuals_are_sound(text: str, samples: int) -> bool:
    residuals = unpack_residuals(text)
    return len(residuals) == min(samples, _RESIDUALS_KEPT) and bool(np.isfinite(residuals).all())


class Curve:
    """A mean at each of several times, with its error. It is the `curve` of a result.

    Args:
        count: The number of episodes or runs that were averaged.
        means: Their mean at each time.
        squares: At each time, the sum of their squared deviations from the mean.

    >>> curve = compare("six-arm", ["myopic"], episodes=100)["myopic"].curve
    >>> curve.means.shape, curve.margins.shape
    ((6,), (6,))
    """

    def __init__(self, count: int, means: Floats, squares: Floats) -> None:
        self.count = count
        self.means = means
        self._squares = squares  # summed squared deviations from the means

    def merged(self, other: Curve) -> Curve:
        """Both batches as one, by the update of Chan, Golub and LeVeque."""
        count, shift = self.count + other.count, other.means - self.means
        squares = self._squares + other._squares + shift**2 * self.count * other.count / count
        return Curve(count, self.means + shift * other.count / count, squares)

    @property
    def stderrs(self) -> Floats:
        """The standard error of each mean."""
        if self.count < 2:
            return np.full_like(self.means, math.nan)
        return np.sqrt(self._squares / (self.count * (self.count - 1)))

    @property
    def margins(self) -> Floats:
        """Half the width of each slot's 95% Student interval."""
        return self.stderrs * student_factor(self.count)


def gap_percent(value: float, reference: float) -> float:
    """How far a value is below a reference, as a percentage of it. NaN if that is zero."""
    return 100 * (reference - value) / abs(reference) if reference else math.nan
