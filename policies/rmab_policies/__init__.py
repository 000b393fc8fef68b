"""The policy interface, and indices for partially observed arms."""

from rmab_policies.finite_horizon import FiniteHorizon
from rmab_policies.index_policies import IndexPolicy, TStep, Whittle
from rmab_policies.indices.indexability import GridVerdict, check_indexability, grid_indexability
from rmab_policies.indices.interface import Verdict, Witness
from rmab_policies.indices.whittle import (
    finite_horizon_index,
    indifference_subsidies,
    t_step_index,
    whittle_index,
    whittle_index_error,
)
from rmab_policies.policy import Policy
from rmab_policies.rollout import Rollout

__all__ = [
    "FiniteHorizon",
    "GridVerdict",
    "IndexPolicy",
    "Policy",
    "Rollout",
    "TStep",
    "Verdict",
    "Whittle",
    "Witness",
    "check_indexability",
    "finite_horizon_index",
    "grid_indexability",
    "indifference_subsidies",
    "t_step_index",
    "whittle_index",
    "whittle_index_error",
]
