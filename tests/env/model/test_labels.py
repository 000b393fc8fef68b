import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest

from rmab_env import Arm, InputError
from rmab_env.support import checks

pytestmark = [pytest.mark.needs("pandas"), pytest.mark.filterwarnings("error")]

P = [[0.8, 0.2], [0.3, 0.7]]
UP_DOWN, DOWN_UP = ["up", "down"], ["down", "up"]


@pytest.fixture
def pd():
    import pandas

    return pandas


@pytest.mark.parametrize("names", [["good", "worn", "dead"], [0, 1, 2], [1, 2, 3], [2, 0, 1]])
def test_any_order_of_labels_gives_the_same_arm(pd, names):
    rng = np.random.default_rng(0)
    (passive, active), (reward, belief, rest) = rng.dirichlet([1] * 3, (2, 3)), np.eye(3) / 4 + 0.25
    expected = Arm(passive, reward, belief, active, rest)
    for first, second in itertools.product(map(list, itertools.permutations(range(3))), repeat=2):
        arm = Arm(
            pd.DataFrame(passive, names, names).iloc[:, first],
            pd.Series(reward, names).iloc[second],
            pd.Series(belief, names).iloc[first],
            pd.DataFrame(active, names, names).iloc[second, first],
            pd.Series(rest, names).iloc[second],
        )
        assert arm == expected
        assert arm.transition.flags.c_contiguous
    assert pickle.loads(pickle.dumps(arm)).state_labels == tuple(map(str, names))


def test_labels_as_tables_come(pd):
    swapped = np.fliplr(P)
    for matrix, reward in [
        (pd.DataFrame(swapped, [0, 1], ["1", "0"]), [0, 1]),
        (pd.DataFrame(swapped, ["Up", "DOWN"], DOWN_UP), [0, 1]),
        (pd.DataFrame(P, columns=UP_DOWN), pd.Series([1, 0], DOWN_UP)),
        (pd.DataFrame(P, columns=[1, 2]), pd.Series([0, 1])),
        (pd.DataFrame(P, UP_DOWN), pd.Series([0, 1])),
        (pd.DataFrame(P, dtype="Float64"), pd.Series([0, 1], UP_DOWN)),
        ([pd.Series(P[0], UP_DOWN), pd.Series(swapped[1], DOWN_UP)], [0, 1]),
        (P, pd.Series([0, 1], UP_DOWN)),
        (pd.DataFrame(P, [11, 10], [11, 10]), pd.Series([0, 1])),
        (pd.DataFrame(P, ["s1", "s0"], ["s1", "s0"]), pd.Series([0, 1])),
    ]:
        assert Arm(matrix, reward) == Arm(P, [0, 1])


def test_labels_that_disagree_are_refused(pd):
    labelled, half = pd.DataFrame(P, UP_DOWN, UP_DOWN), [0.5, 0.5]
    for fields, message in [
        ((pd.DataFrame(P, UP_DOWN, ["down", "off"]), half), "same labels"),
        ((pd.DataFrame(P, UP_DOWN, ["up", "up"]), half), "same labels"),
        ((pd.DataFrame(P, [1, 2], [2, 3]), half), "same labels"),
        ((pd.DataFrame(P, ["from_up", "from_down"], ["to_up", "to_down"]), half), "same labels"),
        ((pd.DataFrame(P, [8, 9], UP_DOWN), half), "same labels"),
        ((labelled, pd.Series(half, [8, 9])), "reward has the labels"),
        ((labelled, pd.Series(half, ["reward_0", "reward_1"])), "reward has the labels"),
        ((labelled, pd.Series(half, ["good", "bad"])), "reward has the labels"),
        ((labelled, half, None, pd.DataFrame(P, ["a", "b"], ["a", "b"])), "active_transition has"),
        ((P, pd.Series(half, UP_DOWN), pd.Series(half, DOWN_UP)), "label transition too"),
        ((P, half, pd.Series(half, [1, 0])), "out of order"),
    ]:
        with pytest.raises(InputError, match=message):
            Arm(*fields)


def test_unrelated_rows_and_columns_are_refused(pd):
    with pytest.raises(InputError, match="by position"):
        Arm(pd.DataFrame(P, UP_DOWN, ["a", "b"]), [0, 1])


def test_labelled_beliefs_are_aligned_or_refused(pd):
    belief = pd.Series([0.25, 0.75], DOWN_UP)
    for beliefs in (belief, [belief], [[belief]], belief.to_frame().T):
        aligned = checks.belief_array("belief", beliefs, 2, ("up", "down"))
        assert aligned.ravel().tolist() == [0.75, 0.25]
    with pytest.raises(InputError, match="by position"):
        checks.belief_array("belief", belief, 2)


def test_pandas_is_not_imported():
    script = "import sys, rmab_env; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
