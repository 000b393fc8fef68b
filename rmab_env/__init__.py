"""Partially observable restless bandits: the model, its files and its environments."""

from importlib.metadata import version

import gymnasium

from rmab_env.arm import Arm
from rmab_env.catalog import instance_names, load_instance, save_instance
from rmab_env.errors import InputError, TooLargeError
from rmab_env.generators import random_instance
from rmab_env.instance import Instance
from rmab_env.multi_agent import aec_env, parallel_env
from rmab_env.view import View

__all__ = [
    "Arm",
    "InputError",
    "Instance",
    "TooLargeError",
    "View",
    "aec_env",
    "instance_names",
    "load_instance",
    "parallel_env",
    "random_instance",
    "save_instance",
]
__version__ = version("rmab-env")

gymnasium.register(
    "RestlessBandit-v0",
    entry_point="rmab_env.env:RestlessBanditEnv",
    vector_entry_point="rmab_env.vector:RestlessBanditVectorEnv",
)
