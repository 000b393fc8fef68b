"""Interchangeable arms, whose joint state is how many of them are at each node.

The multisets of n nodes are numbered by their last node, and then by the n - 1 before it. So every
table for n arms follows from the one for n - 1.
"""

import math

import numpy as np

from rmab_env.beliefs.successors import Successors
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.threads import stop_if_cancelled


def count_multisets(nodes: int, arms: int) -> float:
    """How many there are, or a number past every limit."""
    return float(min(math.comb(nodes + arms - 1, arms), 10**18))


class Multisets:
    """The joint states of up to `arms` arms that share a graph.

    A split is how many of the arms take each action. Its options have an axis for each action in
    use, which runs over the multisets of the arms that take it.
    """

    def __init__(self, graph: Successors, arms: int) -> None:
        nodes, actions = graph.rewards.shape
        self._rewards = graph.rewards
        self._moves = graph.matrix().toarray().reshape(nodes, actions, nodes).swapaxes(0, 1)
        self._laws = [{0: np.ones((1, 1)), 1: moves.T.copy()} for moves in self._moves]
        # By arms: where each last node's multisets begin, and each multiset's last node and rest.
        self._firsts = np.zeros((arms + 1, nodes), np.int64)
        self._lasts, self._rests = [np.zeros(1, np.int64)], [np.zeros(1, np.int64)]
        self._grown = [np.arange(nodes)[None]]  # by arms: the multiset with one node more
        sizes = np.ones(nodes, np.int64)
        for n in range(1, arms + 1):
            self._firsts[n], last = sizes.cumsum() - sizes, np.arange(nodes).repeat(sizes)
            self._lasts.append(last)
            self._rests.append(np.arange(len(last)) - self._firsts[n, last])
            sizes = sizes.cumsum()
            if n < arms:
                firsts = sizes.cumsum() - sizes
                before = firsts[last, None] + self._grown[-1][self._rests[n]]
                after = firsts + np.arange(len(last))[:, None]
                self._grown.append(np.where(np.arange(nodes) < last[:, None], before, after))
        self.size = len(self._lasts[arms])

    def numbers(self, nodes: Ints) -> Ints:
        """The multiset of each row of nodes."""
        sizes = np.arange(1, nodes.shape[1] + 1)
        return np.asarray(self._firsts[sizes, np.sort(nodes)].sum(axis=1))

    def law_of(self, starts: list[Floats]) -> Floats:
        """The law of the multiset of independent arms, from that of each arm's node."""
        law = np.ones(1)
        for grown, start in zip(self._grown, starts, strict=True):
            law = np.bincount(grown.ravel(), np.outer(law, start).ravel()).astype(float)
        return law

    def laws(self, action: int, arms: int) -> Floats:
        """Column i is the law of what follows multiset i. It is quickest to ask for few first."""
        known = self._laws[action]
        done = max(n for n in known if n <= arms)
        laws = known[done]
        for n in range(done + 1, arms + 1):
            stop_if_cancelled()
            rest, laws = laws.take(self._rests[n], axis=1), np.zeros((len(self._lasts[n]),) * 2)
            for node, grown in enumerate(self._grown[n - 1].T):
                laws[grown] += rest * self._moves[action, self._lasts[n], node]
        laws[laws < 1e-150] = 0.0  # products that underflow are slow
        return known.setdefault(arms, laws)

    def options(self, split: Ints) -> tuple[Floats, Ints]:
        """The reward of each option, and the multiset of all its arms."""
        rewards, whole, placed = np.zeros(1), np.zeros(1, np.int64), 0
        for action, arms in enumerate(split.tolist()):
            paid, merged = np.zeros(1), whole[:, None]
            for n in range(1, arms + 1):
                paid = paid[self._rests[n]] + self._rewards[self._lasts[n], action]
                merged = self._grown[placed + n - 1][merged[:, self._rests[n]], self._lasts[n]]
            rewards, whole = np.add.outer(rewards, paid).ravel(), merged.ravel()
            placed += arms
        return rewards, whole

    def actions(self, split: Ints, options: Ints) -> Ints:
        """(options, arms) the actions in order of node. Of equal arms, the first ones act."""
        nodes = []
        for arms in reversed(split.tolist()):
            options, multisets = np.divmod(options, len(self._lasts[arms]))
            for n in range(arms, 0, -1):
                nodes.append(self._lasts[n][multisets])
                multisets = self._rests[n][multisets]
        actions = np.arange(len(split)).repeat(split)[::-1]
        return np.asarray(actions[np.argsort(np.transpose(nodes), axis=1, kind="stable")])
