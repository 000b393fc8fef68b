"""Zhang and Frazier's bounds on many Bernoulli arms, and the gap of `lagrangian` to them."""

import itertools

from matplotlib.axes import Axes

from rmab_baselines import Lagrangian
from rmab_env import load_instance
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.reports.report import Report, grouped

PUBLISHED = {15: 3.516196286503916, 20: 4.814311826391183}  # the bound per arm, by horizon
EPISODES = {300: 2_000, 1_200: 2_000, 4_800: 500, 19_200: 200, 38_400: 200}  # by arms


def _measured(horizon: int, arms: int, seed: int) -> Row:
    policy = Lagrangian(load_instance("bernoulli", arms=arms, horizon=horizon))
    results = compare(policy.instance, [policy], EPISODES[arms], seed, rewards="controlled")
    result = results["lagrangian"]
    gap = policy.bound - result.mean
    return {
        "horizon": horizon,
        "arms": arms,
        "episodes": results.episodes,
        "bound_per_arm": policy.bound / arms,
        "published": PUBLISHED[horizon],
        "gap": gap,
        "margin": result.margin,
        "gap_percent": 100 * gap / policy.bound,
    }


def _plot(ax: Axes, rows: list[Row]) -> None:
    own = {f"{slots} slots": each for slots, each in grouped(rows, "horizon").items()}
    gaps, margins = ({h: [row[key] for row in own[h]] for h in own} for key in ("gap", "margin"))
    drawing.plot_curves(ax, list(EPISODES), gaps, margins)
    ax.set(title="lagrangian on bernoulli", xscale="log", xlabel="arms")
    ax.set(ylabel="gap to the upper bound, over all arms")


def run(seed: int) -> Report:
    rows, jobs = [], list(itertools.product(PUBLISHED, EPISODES))
    for position, (horizon, arms) in enumerate(jobs):
        with stage(f"{horizon} slots, {arms:,} arms", position, len(jobs)):
            rows.append(_measured(horizon, arms, seed))
    formats: dict[str, str | None] = dict.fromkeys(("bound_per_arm", "published"), ".9f")
    formats |= {"gap": ".2f", "margin": ".2f", "gap_percent": ".4f"}
    title = "The bound, and lagrangian's gap to it with 95% margins"
    note = (
        "The published bounds are Zhang and Frazier's (arXiv:2107.11911). A gap is in expected "
        "successes over all arms and slots, and some of it is slack in the bound."
    )
    figures = {"bernoulli": drawing.panels(_plot, [rows], (6.0, 3.4))}
    return Report(
        "bernoulli", {"seed": seed}, [Table("results", rows, title, formats)], [note], figures
    )
