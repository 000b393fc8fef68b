"""What wrong signals cost, and what is lost by taking them for the true state."""

import numpy as np
from matplotlib.axes import Axes

from rmab_baselines import Lagrangian
from rmab_env import Arm, Instance, View, load_instance
from rmab_env.model.view import simulated_view
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.reports.report import Report
from rmab_policies import Policy

INSTANCE, ERRORS, EPISODES = "gilbert-elliott", (0, 5, 10, 20, 30, 40, 50), 2_000  # in percent


class Credulous(Policy):
    """`lagrangian` for the arms without noise, told that each last signal was the state."""

    def __init__(self, instance: Instance, clear: Lagrangian) -> None:
        super().__init__(instance)
        self._clear = clear

    def scores(self, view: View) -> Floats:
        # On the paper's model it reads the history alone.
        history = view.last_state, view.age, view.time, None
        return self._clear.scores(simulated_view(self._clear.instance, view.beliefs, *history))


def _with_errors(clear: Instance, rate: float) -> Instance:
    signals = np.array([[1 - rate, rate], [rate, 1 - rate]])
    return clear.replace(
        arms=[Arm(arm.transition, arm.reward, observation=signals) for arm in clear.arms]
    )


def _plot(ax: Axes, rows: list[Row]) -> None:
    keys = {"allows for noise": "aware", "trusts each signal": "credulous"}
    means = {label: [row[key] for row in rows] for label, key in keys.items()}
    margins = {label: [row[f"{key}_margin"] for row in rows] for label, key in keys.items()}
    drawing.plot_curves(ax, ERRORS, means, margins)
    ax.set(title=f"lagrangian on {INSTANCE}", xlabel="wrong signals (%)")
    ax.set(ylabel="discounted reward")


def run(seed: int) -> Report:
    clear, rows = Lagrangian(load_instance(INSTANCE)), []
    for position, percent in enumerate(ERRORS):
        with stage(f"{percent}% wrong", position, len(ERRORS)):
            noisy = _with_errors(clear.instance, percent / 100)
            policies = {"aware": "lagrangian", "credulous": Credulous(noisy, clear)}
            results = compare(noisy, policies, EPISODES, seed, rewards="expected")
        row: Row = {"error_percent": percent}
        for key, each in {**results, "lead": results.difference(*policies)}.items():
            row |= {key: each.mean, f"{key}_margin": each.margin}
        rows.append(row)
    return Report(
        "noise",
        {"instance": INSTANCE, "seed": seed, "episodes": EPISODES},
        [Table("results", rows, "Reward of lagrangian, allowing for noise and ignoring it")],
        ["The arms are synthetic. Margins are 95% ones, and the lead is paired by episode."],
        {"noise": drawing.panels(_plot, [rows], (6.0, 3.4))},
    )
