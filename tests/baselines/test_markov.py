"""Gains, values and visits of Markov chains, against dense powers of their matrices."""

import numpy as np
import pytest
from scipy import sparse

from rmab_baselines.markov import MarkovChain


def sparse_chain(seed):
    """With so few edges, many chains are periodic or have several closed classes."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 9)
    moves = rng.random((size, size)) * (rng.random((size, size)) < 0.12)
    moves[np.arange(size), rng.integers(size, size=size)] += 0.5
    moves /= moves.sum(axis=1, keepdims=True)
    return moves, rng.normal(size=size), rng.dirichlet(np.ones(size))


@pytest.mark.parametrize("seed", range(40))
def test_the_long_run_is_the_limit_of_a_lazy_chain(seed):
    moves, rewards, start = sparse_chain(seed)
    limit = np.linalg.matrix_power((moves + np.eye(len(moves))) / 2, 2**20)
    chain = MarkovChain(sparse.csr_matrix(moves), 1.0)
    gains, values = chain.values(rewards)
    assert gains == pytest.approx(limit @ rewards, abs=1e-8)
    assert gains + values == pytest.approx(rewards + moves @ values, abs=1e-9)
    assert chain.visits(start) == pytest.approx(start @ limit, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_discounted_chain_sums_its_powers(seed):
    moves, rewards, start = sparse_chain(seed)
    total = sum(np.linalg.matrix_power(0.8 * moves, power) for power in range(200))
    chain = MarkovChain(sparse.csr_matrix(moves), 0.8)
    assert chain.values(rewards)[1] == pytest.approx(total @ rewards)
    assert chain.visits(start) == pytest.approx(0.2 * start @ total)


def test_a_long_step_counts_all_its_slots():
    chain = MarkovChain(sparse.csr_matrix([[0.0, 1.0], [1.0, 0.0]]), 1.0, np.array([3.0, 1.0]))
    assert chain.values(np.array([6.0, 2.0]))[0] == pytest.approx([2, 2])
    assert chain.visits(np.array([1.0, 0.0])) == pytest.approx([0.25, 0.25])
