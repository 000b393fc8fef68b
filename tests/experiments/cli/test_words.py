"""A command leads with its answer, and its help is complete."""

import math
import re

import click
import pytest

from rmab_env.support.rounding import with_margin
from rmab_experiments import compare, regret
from rmab_experiments.cli.commands import rmab as command
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.registry import _BUILT_IN, LEARNERS
from rmab_experiments.reports import headlines
from rmab_experiments.reports.compare_report import learn_report


def options(name):
    return {x.name: x for x in command.commands[name].params if isinstance(x, click.Option)}


def policy(name, mean):
    return {"policy": name, "mean": mean, "gap_percent": math.nan}


def test_the_help_lists_every_policy_and_learner():
    for flag, names in (("policies", _BUILT_IN), ("learners", LEARNERS)):
        assert set(names) <= set(re.findall(r"[\w-]+", options("sweep")[flag].help))


@pytest.mark.parametrize("name", sorted(set(command.commands) - {"reproduce"}))
def test_every_flag_has_help(name):
    assert [flag for flag, option in options(name).items() if not option.help] == []


@pytest.mark.parametrize("resample", [False, True])
def test_a_report_of_regret_says_whether_the_arms_were_new(resample):
    found = regret("adherence:arms=3,horizon=2", ["plug-in"], 2, resample=resample)
    report = learn_report(found)
    assert ("new arms in every episode" in report.tables[0].title) is resample
    assert report.settings.get("resample", False) is resample


def test_compare_leads_with_the_best_and_its_paired_lead_over_the_next(rmab):
    names = ["random", "whittle", "myopic"]
    first = rmab("compare six-arm --episodes 200 -p", ",".join(names)).out.splitlines()[0]
    lead = compare("six-arm", names, 200, rewards="controlled").difference("whittle", "myopic")
    assert first.startswith("whittle earns the most")
    assert first.endswith(f"It leads myopic by {with_margin(lead.mean, lead.margin)}.")


def test_index_leads_with_the_top_arm(rmab):
    report = rmab("index six-arm --json").json()
    top = max(report["results"], key=lambda row: row["whittle"])
    assert report["headlines"][0].startswith(f"{top['arm']} has the highest Whittle index")


@pytest.mark.parametrize(
    ("other", "stderr", "ending"),
    [
        (1, 0.01, "It leads b by 1.000 ± 0.020."),
        (1, 1, "which is within the sampling error."),
        (1, math.nan, "the error of that difference is unknown."),
        (2, 0, "It ties with b."),
        (3, 0, "It trails b by 1."),
    ],
)
def test_a_lead_is_claimed_only_beyond_its_error(other, stderr, ending):
    rows, paired = [policy("b", other), policy("a", 2)], Estimate(2 - other, stderr, [0] * 100)
    assert headlines.agent_beside_best(rows, lambda *_: paired).endswith(ending)


def test_the_best_learner_has_the_lowest_regret():
    rows = [{"learner": name, "regret": x, "margin": 0} for name, x in (("a", 5), ("b", 3))]
    assert headlines.best_of(rows, None) == "b has the lowest regret, 3. It leads a by 2."


def test_a_study_counts_ties_for_all_in_them():
    points = [[policy("a", 1), policy("b", 2)], [policy("a", -1), policy("b", -1)], []]
    line = headlines.most_often_best(points)
    assert line.startswith("b has the best estimate at 2 of the 3 settings, a at 1.")
