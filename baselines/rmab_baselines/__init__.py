"""What policies are measured against: simple rules, the exact optimum and an upper bound."""

from rmab_baselines.bound.following import FTVA, IDPolicy
from rmab_baselines.bound.lagrangian import Lagrangian, upper_bound
from rmab_baselines.bound.long_run import LongRunBound
from rmab_baselines.bound.lp_update import LPUpdate
from rmab_baselines.learners.average_arm import AverageArm
from rmab_baselines.learners.hierarchical import Hierarchical
from rmab_baselines.learners.learner import History, Learner, Task
from rmab_baselines.learners.model_based import Optimistic, PlugIn, Thompson
from rmab_baselines.learners.q_whittle import QWhittle
from rmab_baselines.optimum.optimal import Optimal, optimal_value
from rmab_baselines.simple import Myopic, Random, RoundRobin

__all__ = [
    "FTVA",
    "AverageArm",
    "Hierarchical",
    "History",
    "IDPolicy",
    "LPUpdate",
    "Lagrangian",
    "Learner",
    "LongRunBound",
    "Myopic",
    "Optimal",
    "Optimistic",
    "PlugIn",
    "QWhittle",
    "Random",
    "RoundRobin",
    "Task",
    "Thompson",
    "optimal_value",
    "upper_bound",
]
