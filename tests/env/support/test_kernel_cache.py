import os
import subprocess
import sys

HELPER = """
from typing import NamedTuple
from rmab_env.support.compiling.decorators import inlined
Pair = NamedTuple("Pair", [(name, int) for name in {fields!r}])
FACTOR = {factor}
@inlined
def scaled(x):
    return FACTOR * x {extra}
"""
KERNEL = """
import helper
from rmab_env.support.compiling.decorators import kernel
@kernel
def outer(pair: helper.Pair):
    return helper.scaled(pair.a)
"""
# Each line of input is run before the kernel is defined and called anew, as by a new process.
SESSION = """
import importlib, pathlib, sys
from rmab_env.support.compiling.progress import reporting_compilation
for line in sys.stdin:
    exec(line)
    sys.modules.pop("helper", None), sys.modules.pop("own", None), importlib.invalidate_caches()
    import helper, own
    exec(line.partition("# after import:")[2].strip())
    with reporting_compilation((heard := []).append):
        print(own.outer(helper.Pair(1, 2)), "compiled" if heard else "cached")
"""


def write_helper(factor, extra="", fields="ba"):
    text = HELPER.format(factor=factor, extra=extra, fields=fields)
    return f"pathlib.Path('helper.py').write_text({text!r})"


def each_entry(action, ending="nbc"):
    return f"[{action} for file in list(pathlib.Path('cache').rglob('own.*.{ending}'))]"


def test_stale_damaged_and_unwritable_caches_mean_compiling_again(folder):
    flip = "file.write_bytes(bytes(b ^ (i == 3000) for i, b in enumerate(file.read_bytes())))"
    (folder / "own.py").write_text(KERNEL)
    steps = [
        (write_helper(2, fields="ab"), "2 compiled"),
        ("", "2 cached"),
        (write_helper(3, fields="ab"), "3 compiled"),
        (write_helper(3, "+ 1", fields="ab"), "4 compiled"),
        (write_helper(3, "+ 1"), "7 compiled"),
        (f"assert len({each_entry('file')}) == 1", "7 cached"),
        (each_entry(flip), "7 compiled"),
        (each_entry("file.write_bytes(b'')"), "7 compiled"),
        (each_entry("file.write_bytes(b'?')", "nbi"), "7 compiled"),
        (each_entry("file.unlink()", "sum"), "7 compiled"),
        ("", "7 cached"),
        (each_entry("(file.unlink(), file.mkdir())"), "7 compiled"),
        # An upgrade while a program runs must not file its old code under the new source.
        (f"{write_helper(4)}  # after import: {write_helper(5)}", "8 compiled"),
        ("", "10 compiled"),
    ]
    result = subprocess.run(
        [sys.executable, "-B", "-c", SESSION],
        input="".join(f"{line}\n" for line, _ in steps),
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.stdout.splitlines() == [expected for _, expected in steps], result.stderr
