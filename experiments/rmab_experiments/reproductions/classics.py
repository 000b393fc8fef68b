"""Our figures beside published ones, on instances that defeat priority rules or have costs."""

import itertools

from matplotlib.axes import Axes

from rmab_baselines import optimal_value, upper_bound
from rmab_env import load_instance
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.reports.report import Report, grouped

# Hong et al., arXiv:2306.00196: reward per arm and slot, at 1,000 arms and 1,000 slots.
PUBLISHED = {
    "whittle-cycle": {
        "whittle": 0.114206,
        "follow the virtual advice": 0.121909,
        "random tie-breaking": 0.122281,
    },
    "conveyor": {"LP priority": 0.000372, "follow the virtual advice": 0.0114},
}
# The INFORMS tutorial code of Cire, Nadarajah, Pakiman and Soheili: the bound and the optimum.
PUBLISHED_WITH_COSTS = {"knapsack": (69.667, 49.0), "assortment": (50.4157, 46.7232)}
POLICIES = ("whittle", "lp-update")
ARMS, HORIZON, EPISODES = (30, 100, 1_000), 1_000, 4


def _measured(name: str, arms: int, seed: int) -> list[Row]:
    instance, pairs = load_instance(name, arms=arms, horizon=HORIZON), arms * HORIZON
    bound = upper_bound(instance) / pairs
    results = compare(instance, POLICIES, EPISODES, seed, rewards="controlled")
    return [
        {"instance": name, "arms": arms, "policy": policy, "reward": result.mean / pairs}
        | {"margin": result.margin / pairs, "bound": bound}
        for policy, result in results.items()
    ]


def _with_costs() -> Table:
    rows: list[Row] = [
        {"instance": name, "bound": upper_bound(name), "published_bound": bound}
        | {"optimum": optimal_value(name), "published_optimum": optimum}
        for name, (bound, optimum) in PUBLISHED_WITH_COSTS.items()
    ]
    title = "Two resources: beside the tutorial of Cire, Nadarajah, Pakiman and Soheili"
    return Table("with_costs", rows, title)


def _plot(ax: Axes, rows: list[Row]) -> None:
    own = grouped(rows, "policy")
    gaps = {name: [100 * (1 - x["reward"] / x["bound"]) for x in own[name]] for name in own}
    margins = {name: [100 * x["margin"] / x["bound"] for x in own[name]] for name in own}
    drawing.plot_curves(ax, ARMS, gaps, margins, legend=False)
    ax.set(title=rows[0]["instance"], xscale="log")
    ax.set(xlabel="arms", ylabel="gap to the upper bound (%)")


def run(seed: int) -> Report:
    rows, jobs = [], list(itertools.product(PUBLISHED, ARMS))
    for position, (name, arms) in enumerate(jobs):
        with stage(f"{name}, {arms:,} arms", position, len(jobs)):
            rows += _measured(name, arms, seed)
    published = [
        {"instance": name, "policy": policy, "reward": reward}
        for name, figures in PUBLISHED.items()
        for policy, reward in figures.items()
    ]
    formats = dict.fromkeys(("reward", "margin", "bound"), ".6f")
    return Report(
        "classics",
        {"seed": seed, "horizon": HORIZON, "episodes": EPISODES},
        [
            Table("results", rows, "Reward per arm and slot, with 95% margins", formats),
            Table("published", published, "Hong et al. (arXiv:2306.00196), 1,000 arms", formats),
            _with_costs(),
        ],
        ["Our arms draw their first states. On conveyor, the source fixes the shares exactly."],
        {"classics": drawing.panels(_plot, grouped(rows, "instance").values(), (3.8, 3), legend=2)},
    )
