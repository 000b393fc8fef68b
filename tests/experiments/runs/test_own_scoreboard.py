"""`scoreboard` on a user's own instances, with functions that no module holds."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

from rmab_baselines import Learner, optimal_value
from rmab_env import Arm, InputError, Instance, load_instance
from rmab_experiments import compare, exact_value, scoreboard

SMALL = "adherence:arms=3,horizon=4"


@pytest.fixture
def methods():
    def train(env, steps, seed):
        """Its agent always plays the arm that the seed picks."""
        wish = np.arange(3) == seed % 3
        action = wish.astype(int) if env.action_space.shape else seed % 3
        return SimpleNamespace(predict=lambda seen: np.array([action] * len(seen)))

    class First(Learner):
        def scores(self, history):
            return [1, 0, 0]

    return {"mine": train, "first": First, "known": lambda view: [[1, 0, 0]] * len(view)}


def always(instance, arm):
    return exact_value(
        instance, lambda view: [np.where(np.arange(3) == arm, 1.0, -1.0)] * len(view)
    )


@pytest.mark.parametrize(
    "settings", [{}, {"horizon": np.inf, "discount": 0.5}, {"horizon": np.inf, "discount": 1}]
)
def test_every_kind_of_method_is_scored_with_or_without_a_horizon(methods, settings):
    coins = [Arm(np.full((2, 2), 0.5), [0, 2 * mean]) for mean in (1, 2, 6)]
    instance = Instance(coins, 1, 0.9, 4).replace(**settings)
    slots = {0.9: 3.439, 0.5: 2, 1: 1}[instance.discount]
    board = scoreboard(instance, methods, seeds=3, steps=40, workers=1)
    values = [row["value"] / slots for row in board.rows("results")]
    assert values == pytest.approx([1, 2, 6] + [1] * 6, rel=1e-3)
    assert [(row["policy"], row["kind"], row["iqm"]) for row in board.rows()] == [
        ("mine", "agent", pytest.approx(0, abs=1e-3)),
        ("first", "learner", pytest.approx(-2 / 3, abs=1e-3)),
        ("known", "policy", pytest.approx(-2 / 3, abs=1e-3)),
    ]


def test_rules_hold_and_the_result_is_drawn_typeset_and_saved(methods, folder):
    instance = load_instance(SMALL, min_rest=1)
    given = {"$mine$": methods["mine"], "best": "optimal"}
    board = scoreboard({"rested": instance}, given, 3, out="out", workers=1)
    (task,), mine = board.rows("tasks"), board.rows("results")[1]
    assert task["best"] == pytest.approx(optimal_value(instance))
    assert task["random"] == pytest.approx(compare(instance, "random")["random"].mean, rel=0.01)
    assert mine["value"] == pytest.approx(always(instance, 1), abs=4 * mine["stderr"])
    assert board.rows()[1]["iqm"] == pytest.approx(1, abs=0.01)
    latex = board.to_latex(against="task", bold=True)
    assert latex.count(r"\mathbf") == latex.count("rested") == latex.count(r"\$mine\$") == 1
    figure, ax = pyplot.subplots()
    assert board.plot(ax) is figure
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$mine\$", "best"]
    pyplot.close(figure)
    assert (folder / "out/agents.png").exists()
    with pytest.raises(InputError, match="force"):
        scoreboard({"rested": SMALL}, given, 3, out="out", workers=1)


def test_a_function_is_a_family(methods):
    def family(seed):
        return load_instance("adherence:arms=3,horizon=4", seed=seed + 7)

    board = scoreboard(family, methods, seeds=3, steps=8, draws=3, workers=1)
    draws = [*map(family, range(3))]
    assert board.rows("tasks")[0]["best"] == pytest.approx(np.mean([*map(optimal_value, draws)]))
    for row in board.rows("results")[0], board.rows("results")[-1]:
        exact = np.mean([always(each, 0) for each in draws])
        assert row["value"] == pytest.approx(exact, abs=4 * row["stderr"])


def test_the_command_takes_a_file_and_any_policy(rmab, folder):
    rmab(f"export {SMALL} mine.json")
    line = "reproduce agents --instance mine.json --method one-step --workers 1 --json"
    (row,) = rmab(line).json()["scores"]
    assert (row["task"], row["policy"]) == ("mine.json", "one-step")
    assert row["value"] == pytest.approx(exact_value(SMALL, "one-step"), rel=0.01)


@pytest.mark.parametrize(
    ("instance", "given", "cause"),
    [
        (SMALL, lambda env, seed: None, r"function of \(env, steps, seed\)"),
        (SMALL, {"mine": 3}, "not a policy"),
        (SMALL, [], "no policies"),
        (f"{SMALL},budget=3", "myopic", "no policy beats random"),
    ],
)
def test_what_cannot_be_scored_is_refused(instance, given, cause):
    with pytest.raises(InputError, match=cause):
        scoreboard(instance, given, workers=1)


def test_a_failed_run_warns_and_the_rest_are_kept():
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        board = scoreboard(SMALL, [lambda env, steps, seed: 1 / 0, "myopic"], 3, workers=1)
    assert [row["policy"] for row in board.rows()] == ["myopic"]
