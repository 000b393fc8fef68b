"""The first `rmab compare six-arm` after an install, which compiles, beside the second."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import show

COMMAND = [Path(sys.executable).with_name("rmab"), "compare", "six-arm"]


def main() -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty_cache}
        for turn in ("first", "second"):
            began = time.perf_counter()
            subprocess.run(COMMAND, env=environment, capture_output=True, check=True)
            show(f"{turn} rmab compare six-arm", f"{time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()
