"""Partially observable restless bandits: the model, its files and its environments."""

from importlib.metadata import version

import gymnasium

from rmab_env.envs.multi_agent import aec_env, parallel_env
from rmab_env.envs.options import PortableSpec
from rmab_env.estimation.fit import fit_arms
from rmab_env.estimation.fitted import Fitted
from rmab_env.estimation.forecasts import HeldOut
from rmab_env.files.logs.reading import read_log
from rmab_env.model.action import Action
from rmab_env.model.arm import Arm
from rmab_env.model.instance import Instance
from rmab_env.model.log import Log
from rmab_env.model.view import View
from rmab_env.suite.catalog import instance_names, load_instance, save_instance
from rmab_env.suite.generators import random_instance
from rmab_env.support.errors import InputError, TooLargeError

__all__ = [
    "Action",
    "Arm",
    "Fitted",
    "HeldOut",
    "InputError",
    "Instance",
    "Log",
    "TooLargeError",
    "View",
    "aec_env",
    "fit_arms",
    "instance_names",
    "load_instance",
    "parallel_env",
    "random_instance",
    "read_log",
    "save_instance",
]
__version__ = version("rmab-env")

gymnasium.register(
    "RestlessBandit-v0",
    entry_point="rmab_env.envs.env:RestlessBanditEnv",
    vector_entry_point="rmab_env.envs.vector:RestlessBanditVectorEnv",
)
# The sync and async vectorisers take their spec from here.
gymnasium.registry["RestlessBandit-v0"] = PortableSpec.of(gymnasium.spec("RestlessBandit-v0"))
