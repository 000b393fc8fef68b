"""Load a saved agent. Those that `train` made are read as data, and any other needs trust."""

import base64
import importlib
import io
import itertools
import json
import math
import pickletools
import sys
import zipfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from rmab_env import InputError
from rmab_env.envs.observations import CONTINUING, KIND, RESAMPLED
from rmab_env.files.paths import PathLike, checked_path
from rmab_env.support import checks
from rmab_env.support.errors import located

TRAINED_ON = "rmab_trained_on"  # an attribute of the agent, which Stable-Baselines3 saves with it
LAST_SEEN = "_last_obs", "_last_original_obs"  # as the agent saw them, and before `VecNormalize`

_OURS = {"stable_baselines3.common.policies": "PPO", "stable_baselines3.dqn.policies": "DQN"}


def _require(trust: bool) -> None:
    if not checks.flag("trust", trust):
        raise InputError(
            "loading it would unpickle it, which can run any code; if you trust the file, pass "
            "--trust, or trust=True in Python"
        )


def stable_baselines() -> Any:
    """The `stable_baselines3` module, or an error that says how to get it."""
    try:
        return importlib.import_module("stable_baselines3")
    except ImportError as error:
        raise InputError(
            f"this needs Stable-Baselines3 ({error}); install the rl extra: "
            'pip install ".[rl]" in the rmab-env folder'
        ) from None


def load_agent(path: PathLike, *, trust: bool = False) -> Any:
    """A shared agent, or the policy network of a Stable-Baselines3 one, which has its `predict`."""
    file = checked_path(path)
    with located(str(path)):
        stable_baselines()
        from rmab_baselines.rl.shared import SHARED_SETTINGS, SharedAgent  # it needs the extra

        if not file.is_file():  # opening a pipe would wait forever
            raise InputError("cannot read it: there is no such regular file")
        try:
            with zipfile.ZipFile(file) as archive:
                if SHARED_SETTINGS in archive.namelist():
                    return SharedAgent.read(archive)
                saved = json.loads(_member(archive, "data"))
                is_ours = TRAINED_ON in saved and saved["policy_class"].get("__module__") in _OURS
                if is_ours and saved["policy_kwargs"].keys() <= {"net_arch"}:
                    return _read_as_data(saved, _member(archive, "policy.pth"))
            _require(trust)
            return _unpickled(file)
        except InputError:
            raise
        except ModuleNotFoundError as error:
            raise InputError(
                f"this agent needs the module {error.name!r}; install that, or run from its folder"
            ) from error
        except Exception as error:  # a damaged archive or a pickle can raise anything
            raise InputError(f"it is not an agent, or is damaged: {error!r}") from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if (size := archive.getinfo(name).file_size) > 100 * archive.getinfo(name).compress_size + 1e6:
        raise ValueError(f"{name} unpacks to {size:,} bytes")
    with archive.open(name) as member:
        return member.read(size)


def _read_as_data(saved: dict[str, Any], weights: bytes) -> Any:
    """Rebuild the network from the JSON that is saved beside each pickle, and from raw numbers."""
    seen, acts = saved["observation_space"], saved["action_space"]
    counts = saved[TRAINED_ON]["actions"] if "nvec" in acts else None
    inputs, shape = int(seen["_shape"][0]), [int(x) for x in acts["_shape"]]
    outputs = sum(counts) if counts else int(acts.get("n", math.prod(shape)))
    hidden = saved["policy_kwargs"].get("net_arch") or []
    for widths in [[1], *hidden.values()] if isinstance(hidden, dict) else [hidden or [1]]:
        layers = [inputs, *widths, outputs]
        if min(layers) < 1 or sum(a * b for a, b in itertools.pairwise(layers)) > len(weights):
            raise ValueError("its network is larger than its weights")
    algorithm = getattr(stable_baselines(), _OURS[saved["policy_class"]["__module__"]])
    saved["policy_class"] = algorithm.policy_aliases["MlpPolicy"]
    saved["observation_space"] = space = spaces.Box(0, 1, (inputs,))
    vars(space).update({x: seen[x] for x in (CONTINUING, KIND, RESAMPLED) if x in seen})
    if counts:
        saved["action_space"] = spaces.MultiDiscrete(counts)
    else:
        saved["action_space"] = spaces.Box(-1, 1, shape) if shape else spaces.Discrete(outputs)
    for name in filter(saved.get, LAST_SEEN):  # it may have trained further, behind a wrapper
        pickled = base64.b64decode(saved[name][":serialized:"])
        numbers = np.frombuffer(max(_literals(pickled, bytes | bytearray), key=len), "<f4")
        order: Any = "F" if "F" in _literals(pickled, str) else "C"
        saved[name] = numbers.reshape(-1, inputs, order=order)
    policy = _new_policy(saved)
    tensors = {name: tensor.numpy() for name, tensor in policy.state_dict().items()}
    # PyTorch's archive names the tensors in a pickle, and numbers their bytes in the same order.
    with zipfile.ZipFile(io.BytesIO(weights)) as archive:
        names = [x for x in _literals(_member(archive, "archive/data.pkl"), str) if x in tensors]
        for name, tensor in tensors.items():
            raw = _member(archive, f"archive/data/{names.index(name)}")
            tensor[...] = np.frombuffer(raw, "<f4").reshape(tensor.shape)
    return policy


def _literals(pickled: bytes, kind: Any) -> list[Any]:
    """The constants of one type in a pickle, which is scanned and never run."""
    return [value for _, value, _ in pickletools.genops(pickled) if isinstance(value, kind)]


def _unpickled(file: Path) -> Any:
    from stable_baselines3.common.save_util import load_from_zip_file

    sys.path.append(here := str(Path.cwd()))  # for a user's own policy class; it hides no library
    try:
        saved, weights, _ = load_from_zip_file(file, device="cpu")
    finally:
        del sys.path[-1 - sys.path[::-1].index(here)]
    policy = _new_policy(saved or {})
    policy.load_state_dict(weights["policy"])
    return policy


def _new_policy(saved: dict[str, Any]) -> Any:
    """Every algorithm leaves `predict` to its policy, so the algorithm need not be known."""
    schedule = [] if "n_delta" in saved else [lambda _: 0.0]  # ARS alone has no optimiser
    options = saved["policy_kwargs"] | ({"use_sde": True} if saved.get("use_sde") else {})
    arguments = saved["observation_space"], saved["action_space"], *schedule
    policy = saved["policy_class"](*arguments, **options)
    vars(policy).update({name: saved.get(name) for name in (TRAINED_ON, *LAST_SEEN)})
    return policy


def load_statistics(path: PathLike, agent: Any, trust: bool) -> Any:
    """The `VecNormalize` in a file, which needs trust."""
    file, wrappers = checked_path(path), stable_baselines().common.vec_env
    with located(str(path)):
        if not file.is_file():
            raise InputError("there is no such file of statistics")
        _require(trust)
        try:
            # The library restores statistics only around an environment, but needs just its spaces.
            env: gymnasium.Env[Any, Any] = gymnasium.Env()
            env.observation_space, env.action_space = agent.observation_space, spaces.Discrete(1)
            return wrappers.VecNormalize.load(file, wrappers.DummyVecEnv([lambda: env]))
        except Exception as error:  # unpickling can raise anything
            raise InputError(f"it holds no VecNormalize that fits the agent: {error!r}") from error
