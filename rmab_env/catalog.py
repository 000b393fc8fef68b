"""Find an instance by name or path, and save one."""

from pathlib import Path
from typing import TypedDict, Unpack

from rmab_env.errors import located, unknown
from rmab_env.files import json_format
from rmab_env.files.atomic import PathLike, write_atomically
from rmab_env.instance import Instance

InstanceLike = Instance | PathLike

_DATA = Path(__file__).parent / "data"
SELECTED = ("six-arm", "six-arm-separation", "six-arm-myopic-gap", "six-arm-separation-2")


class Overrides(TypedDict, total=False):
    budget: int | None
    discount: float | None
    horizon: int | None


def instance_names() -> list[str]:
    return list(SELECTED)


def load_instance(source: InstanceLike, **overrides: Unpack[Overrides]) -> Instance:
    """Load a shipped instance by name, or a file by path."""
    settings = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(source, Instance):
        return source.replace(**settings) if settings else source
    path = _DATA / f"{source}.json" if source in SELECTED else Path(source)
    if not path.exists():
        raise unknown("instance", source, SELECTED)
    with located(str(source)):
        return Instance(**{"name": path.stem} | json_format.parse(path.read_text()) | settings)


def save_instance(instance: Instance, path: PathLike) -> None:
    write_atomically(path, json_format.dumps(instance))
