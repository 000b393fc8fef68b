import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event

from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel, subroutine

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray


@inlined
def _clipped(x):
    return min(max(x, -1.0), 1.0)


@subroutine
def _shifted(x, by):
    return x + by


@kernel
def _third(x):
    return x / 3


@inlined
def _mixed(pair, i):
    side = pair.left if i % 3 else pair.right
    return _third(_clipped(side[i])) + _shifted(i, 1) * _shifted(i, 2)


def _walk(pair, out):
    for i in range(len(out)):
        out[i] = _mixed(pair, i)


@pytest.fixture(autouse=True)
def _empty_cache(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))  # Numba reads it again as it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))


def test_kernels_agree_with_numpy_to_the_bit_and_compile_no_copy_for_a_constant():
    pair, out, i = Pair(*np.random.default_rng(0).normal(size=(2, 50))), np.zeros(50), np.arange(50)
    with event.install_recorder("numba:compile") as recorder:
        kernel(_walk)(pair, out=out)
    expected = np.where(i % 3, *pair).clip(-1, 1) / 3 + (i + 1) * (i + 2)
    assert out.tolist() == expected.tolist()

    heard = [(each.data["dispatcher"].__name__, each.is_start) for _, each in recorder.buffer]
    assert heard.count(("_shifted", True)) == 1
    assert heard.count(("_walk", True)) == heard.count(("_walk", False)) == 1


def _add_row(table, out):
    table, out = borrowed(table), borrowed(out)
    for i in range(len(out)):
        out[i] += table[1][i]


@pytest.mark.parametrize("arranged", [np.array, np.asfortranarray, lambda x: x[:, ::-1]])
def test_a_borrowed_array_is_the_same_memory_in_any_layout(arranged):
    table, out = arranged(np.arange(6.0).reshape(2, 3)), np.ones(3)
    table.flags.writeable = False
    kernel(_add_row)(table, out)
    assert out.tolist() == (table[1] + 1).tolist()


class _Table(NamedTuple):
    rows: np.ndarray
    factor: float


def _add_scaled_row(table, out):
    table, out = borrowed((table, out))
    for i in range(len(out)):
        out[i] += table.factor * table.rows[1][i]


def test_a_borrowed_tuple_keeps_its_names_its_numbers_and_its_arrays_memory():
    out = np.ones(3)
    kernel(_add_scaled_row)(_Table(np.arange(6.0).reshape(2, 3), 2.0), out)
    assert out.tolist() == [7, 9, 11]


def test_a_kernel_without_a_source_file_runs_uncached():
    assert kernel(eval("lambda x: x + 1"))(1) == 2


def test_a_failed_compilation_leaves_the_garbage_collector_on():
    with pytest.raises(numba.TypingError):
        kernel(lambda x: x.no_such_field)(1)
    assert gc.isenabled()
