"""Run instances by a grid by policies by seeds, resumably. `rmab sweep` is this from the shell."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

from rmab_env import InputError, Instance, TooLargeError, load_instance
from rmab_env.files.paths import PathLike, checked_path, note_input
from rmab_env.suite.catalog import Overrides
from rmab_env.support import checks
from rmab_env.support.errors import unknown
from rmab_env.support.limits import MAX_EPISODES, MAX_STUDY_CELLS
from rmab_env.support.progress import Progress, reporting
from rmab_env.support.result import Row
from rmab_experiments.evaluate import lineup
from rmab_experiments.evaluate.comparison import ESTIMATORS, labelled, unsettled_notes
from rmab_experiments.evaluate.registry import PolicyLike, agent_files, label_of, trusting
from rmab_experiments.evaluate.regret import learning_span
from rmab_experiments.evaluate.spans import RUNS, Span
from rmab_experiments.reports.report import check_folder, instance_settings
from rmab_experiments.reports.study_report import Site, Study, study_report
from rmab_experiments.runs.cells import Cell
from rmab_experiments.runs.grid import InstanceMaker, Loader, StudyGrid, by_name, instance_keys
from rmab_experiments.runs.jobs import Best, LearnerRegret, PolicyValue
from rmab_experiments.runs.players import Player
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.summaries import check_replaceable


class Design(NamedTuple):
    """What to measure, and how. The fields are the arguments of `study`."""

    instances: Any
    policies: Any = None
    grid: Mapping[str, Any] | None = None
    seeds: int | Iterable[int] = 3
    episodes: int | None = None
    baseline: str | None = None
    vary_arms: bool = False
    rewards: str = "sampled"
    runs: int = 10
    reference: PolicyLike = "whittle"
    overrides: Mapping[str, Any] = {}
    load: Loader = load_instance  # of names and paths
    slots: int | None = None
    burn_in: int | None = None
    gaps: bool = True

    def span(self, instance: Instance) -> Row:
        """The `slots` and `burn_in` that were given, as far as they apply to this instance."""
        applies = {"slots": instance.is_endless, "burn_in": instance.is_averaged}
        given = {key: getattr(self, key) for key in applies if applies[key]}
        return {
            key: checks.whole_number(key, x, low=0) for key, x in given.items() if x is not None
        }

    def sampling(self, is_learner: bool, instance: Instance) -> Row:
        """The settings of a player's jobs, but for the seed, on the study's longest instance."""
        (learning_span if is_learner else Span.of)(instance, self.slots, self.burn_in)
        usual = 1 if is_learner else RUNS if instance.is_averaged else 1_000
        episodes = usual if self.episodes is None else self.episodes
        if is_learner:
            return {
                "runs": checks.whole_number("runs", self.runs, low=2),
                "episodes": checks.whole_number("episodes", episodes),
                "reference": label_of(self.reference),
            }
        return {
            "episodes": checks.whole_number("episodes", episodes, 2, MAX_EPISODES),
            "rewards": checks.one_of("kind of rewards", self.rewards, ESTIMATORS),
        }

    def checked_seeds(self, cells_each: int) -> list[int]:
        if isinstance(self.seeds, Iterable):
            seeds = self.seeds if isinstance(self.seeds, range) else list(self.seeds)
        else:
            seeds = range(checks.whole_number("seeds", self.seeds))
        if len(seeds[: MAX_STUDY_CELLS + 1]) * cells_each > MAX_STUDY_CELLS:
            raise TooLargeError(
                f"the study has too many cells; the limit is {MAX_STUDY_CELLS:,}. "
                "Use a smaller grid, or fewer seeds with more episodes each"
            )
        if not (seeds := [checks.seed(x) for x in seeds]) or len(set(seeds)) < len(seeds):
            raise InputError("the seeds must be one or more, and all differ")
        return seeds


def study(
    instances: Any,
    policies: Iterable[PolicyLike] | Mapping[str, PolicyLike] | None = None,
    grid: Mapping[str, Any] | None = None,
    seeds: int | Iterable[int] = 3,
    episodes: int | None = None,
    out: PathLike | None = None,
    *,
    slots: int | None = None,
    burn_in: int | None = None,
    baseline: str | None = None,
    vary_arms: bool = False,
    rewards: str = "sampled",
    gaps: bool = True,
    runs: int = 10,
    reference: PolicyLike = "whittle",
    reuse: bool = False,
    force: bool = False,
    trust: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **overrides: Unpack[Overrides],
) -> Study:
    """Measure policies or learners at every point of a grid, in parallel and resumably.

    Args:
        instances: A name, a path, an `Instance`, or a function that makes one from the grid's
            keys, and from `seed` if it takes one. Or a list of those, or a dict that names them.
        policies: Anything that `compare` takes, and learners by name or class. The default is
            the built-in policies that suit all the instances.
        grid: The values of each key. A key is a setting of the instance (`arms`, `budget`, its
            `share` of the arms, `horizon`, `discount`, a rule), an argument of your function, or
            else a parameter of the policies that take it.
        seeds: The number of seeds, counted from 0, or the seeds themselves.
        episodes: For each seed. The default is 1,000, or 20 if any instance has a long-run
            average, or 1 in each run of a learner.
        out: A folder for the tables, the figure and the finished cells. A later call reuses
            the cells of built-in policies.
        slots: As in `compare` and `regret`, for the instances that have no horizon.
        burn_in: Likewise.
        baseline: The label of the policy that differences are from. The default is the first.
        vary_arms: Whether each seed also draws new arms from a shipped family.
        rewards: As in `compare`.
        gaps: As in `compare`. Without them, no optimum or bound is computed.
        runs: A learner's runs for each seed.
        reference: The policy that a learner's regret is counted from.
        reuse: Whether to reuse the stored cells of your own policies, learners and reference too.
            Pass it only if their code, their data and the environment are as they were.
        force: Whether to replace the summary of another study in `out`. Repeating a study, or
            adding seeds, policies or points to it, does not need this.
        trust: Whether a saved agent that `train` did not make may be unpickled.
        workers: The number of local processes. The default is one per core.
        scheduler: A Dask `Client` or the address of a scheduler, whose workers are used instead.
        progress: Called with the work under way and the share of it that is done.
        **overrides: Settings for every instance, as in `load_instance`.

    Returns:
        The results, with `rows()`, `to_latex()` and `plot()`. A cell that fails gives a warning,
        is listed in `rows("failures")`, and is tried again by the next call.

    Raises:
        InputError: If an instance, a policy or a key is not valid, or `out` holds another study.
        TooLargeError: If there are more than 100,000 cells.

    >>> found = study("adherence", ["myopic"], {"arms": [5, 10]}, seeds=1, episodes=20, horizon=5)
    >>> [(row["arms"], row["policy"]) for row in found.rows()]
    [(5, 'myopic'), (10, 'myopic')]
    """
    folder = None if out is None else checked_path(out)
    sampling = seeds, episodes, baseline, vary_arms, rewards, runs, reference
    design = Design(instances, policies, grid, *sampling, overrides, slots=slots, burn_in=burn_in)
    design = design._replace(gaps=checks.flag("gaps", gaps))
    with reporting(progress), trusting(trust):
        found = sweep(design, folder, force, workers=workers, scheduler=scheduler, reuse=reuse)
    if folder:
        found.save(folder)
    if failures := found.rows("failures"):
        message = f'some cells failed; see rows("failures"). The first: {failures[0]["error"]}'
        warnings.warn(message, stacklevel=2)
    for note in unsettled_notes(found.rows()):
        warnings.warn(note, stacklevel=2)
    return found


def sweep(design: Design, folder: Path | None, force: bool = False, **running: Any) -> Study:
    """Run the cells that the folder lacks, and summarise all. `running` is for `Runner`."""
    runner = Runner(folder and folder / "cells", **running)
    with runner.workers:
        return _sweep(design, runner, folder, checks.flag("force", force))


def _sweep(design: Design, runner: Runner, folder: Path | None, force: bool) -> Study:
    if "seed" in design.overrides:
        raise InputError("give seeds, not seed; one draw of the arms is named as adherence:seed=2")
    grid, vary_arms = StudyGrid(design.grid), checks.flag("vary_arms", design.vary_arms)
    families = {
        name: InstanceMaker(source, design.overrides, vary_arms, design.load)
        for name, source in by_name(design.instances).items()
    }
    chosen = labelled(lineup.DEFAULTS if design.policies is None else design.policies)
    seeds = design.checked_seeds(len(families) * grid.size * len(chosen))
    players = {label: Player(policy, runner.workers) for label, policy in chosen.items()}
    keys = instance_keys(grid, list(families.values()), list(players.values()))
    instances = _instances(families, grid, keys, seeds)
    notes = []
    if design.policies is None:
        distinct = {x.fingerprint: (name, x) for (name, _), xs in instances.items() for x in xs}
        suited = lineup.for_study(list(distinct.values()))
        players, notes = {label: players[label] for label in suited.policies}, suited.notes
    if design.baseline is not None and design.baseline not in players:
        raise unknown("baseline", design.baseline, list(players))

    longest = max((xs[0] for xs in instances.values()), key=lambda x: (x.horizon, x.discount))
    sampling = {label: design.sampling(x.is_learner, longest) for label, x in players.items()}
    has_gaps = design.gaps and not all(player.is_learner for player in players.values())
    if folder:
        for file in (x for player in players.values() for x in agent_files(player.name)):
            note_input(checked_path(file))
        check_folder("sweep", folder)
        if not force and (summary := folder / "sweep.json").exists():
            _check_only_adds(
                summary, grid, instances, seeds, sampling, design.span(longest), has_gaps
            )
    reference = {}
    if any(player.is_learner for player in players.values()):
        if (known := Player(design.reference, runner.workers)).is_learner:
            raise InputError(f"the reference must be a policy, not the learner {known.name}")
        reference["reference"] = known.given({}, runner.workers)
    given, sites = {}, []  # a policy is packed once for each setting of its own parameters
    for (name, point), drawn in instances.items():
        cells: dict[str | None, list[Cell]] = {None: [Cell(x, Best()) for x in drawn if has_gaps]}
        for label, player in players.items():
            own = [key for key in grid.keys if key not in keys and key in player.parameters]
            if (variant := (label, *grid.columns(point, own).values())) not in given:
                given[variant] = player.given(grid.at(point, own), runner.workers)
            ready = {"policy": given[variant], **(reference if player.is_learner else {})}
            kind = LearnerRegret if player.is_learner else PolicyValue
            job = functools.partial(kind, given[variant].stored_name, **sampling[label])
            pairs = zip(drawn, seeds, strict=True)
            cells[label] = [
                Cell(each, job(seed=seed, span=design.span(each)), **ready) for each, seed in pairs
            ]
        sites.append(({"instance": name} | grid.columns(point, grid.keys), drawn, cells))

    outcomes = runner.finish(x for *_, cells in sites for group in cells.values() for x in group)
    measured = [
        Site(where, drawn, {label: [outcomes[x.key] for x in cells[label]] for label in cells})
        for where, drawn, cells in sites
    ]
    found = study_report(measured, seeds, sampling, design.baseline)
    found.settings.update(design.span(longest))
    ran, reused = len(runner.ran), len(outcomes) - len(runner.ran)
    if homebound := {key[0] for key, player in given.items() if not player.travels}:
        notes.append(
            f"{', '.join(sorted(homebound))} cannot be pickled, so it ran here and was not stored."
        )
    found.notes[:0] = notes
    found.notes.append(f"{ran} cells were run, and {reused} were reused from an earlier run.")
    return found


def _check_only_adds(
    summary: Path,
    grid: StudyGrid,
    instances: Mapping[tuple[str, Any], Sequence[Instance]],
    seeds: Sequence[int],
    sampling: Mapping[str, Row],
    span: Row,
    has_gaps: bool,
) -> None:
    described = [
        instance_settings(each) | {"instance": name, "seed": seed} | grid.columns(point, grid.keys)
        for (name, point), drawn in instances.items()
        for each, seed in zip(drawn, seeds, strict=True)
    ]
    cells = [row | {"policy": label} for row in described for label in sampling]
    keys = "episodes", "rewards", "runs", "reference", "slots", "burn_in"
    settings = {key: [(each | span).get(key) for each in sampling.values()] for key in keys}
    tables = {"cells": cells, "instances": described}
    columns = {"instances": ("instance", "fingerprint"), "results": ("gap_to",)}
    check_replaceable(summary, settings, tables | ({} if has_gaps else {"results": [{}]}), columns)


def _instances(
    families: Mapping[str, InstanceMaker],
    grid: StudyGrid,
    keys: Sequence[str],
    seeds: Sequence[int],
) -> dict[tuple[str, Any], list[Instance]]:
    """By name and point, each seed's instance. Each is made once, however many share it."""
    made, instances = {}, {}
    for name, family in families.items():
        for point in grid.points():
            if (same := (name, *grid.columns(point, keys).values())) not in made:
                draw = functools.partial(family.instance, grid.at(point, keys))
                made[same] = [*map(draw, seeds)] if family.varies else [draw(0)] * len(seeds)
            instances[name, point] = made[same]
    return instances
