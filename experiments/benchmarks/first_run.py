"""The first `rmab compare six-arm` after an install, beside release 0.2.0.

The two versions take turns, and the best of each counts.
"""

from release import RELEASE_0_2, beside_release, ratio
from timing import show

TURNS = 4
COMMAND = """
from rmab_experiments.cli import run
assert run(["compare", "six-arm"]) == 0
"""


def main() -> None:
    runs = [beside_release(COMMAND, cold=True, commit=RELEASE_0_2) for _ in range(TURNS)]
    today, released = map(min, zip(*runs, strict=True))
    show("first rmab compare six-arm", ratio(today, released))
    show("its processor time", f"{today.cpu_seconds:.3g} s, release {released.cpu_seconds:.3g} s")


if __name__ == "__main__":
    main()
