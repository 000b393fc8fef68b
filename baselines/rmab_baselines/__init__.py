"""What policies are measured against: simple rules, the exact optimum and an upper bound."""

from rmab_baselines.bound import Lagrangian, upper_bound
from rmab_baselines.optimal import Optimal, optimal_value
from rmab_baselines.simple import Myopic, Random, RoundRobin

__all__ = [
    "Lagrangian",
    "Myopic",
    "Optimal",
    "Random",
    "RoundRobin",
    "optimal_value",
    "upper_bound",
]
