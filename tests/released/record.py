"""Write what users of release 0.3.0 (commit 08724c3) stored, and the answers that it gave.

Only that release may run this. The folders of 0.1.0 (commit 5a36657) and 0.2.0 (commit 611278c)
were written by those releases. A later release adds a folder of its own, and edits none.
"""

import contextlib
import gzip
import json
import pickle
import shutil
import tempfile

import numpy as np
import pandas as pd
import promises
from promises import AGENTS, FITS, REPORTS, STORED, STUDIES

import rmab_env
from rmab_env import Action, Arm, Instance, fit_arms, load_instance, save_instance

FOLDER = STORED / "0.3.0"
EARLIER = ("0.1.0/mixed", "0.2.0/noisy", "0.2.0/observed", "0.2.0/mixed", "0.2.0/at-most")


def instances_with_costs():
    rng = np.random.default_rng(0)

    def action(states, **more):
        return Action(rng.dirichlet(np.ones(states), states), rng.random(states), **more)

    text = action(2, cost={"hours": 0.1}, observation=[[0.9, 0.1], [0.2, 0.8]])
    visit = action(2, cost={"hours": 3, "cars": 1})
    member = Arm.from_actions(
        {"wait": action(2), "text": text, "visit": visit}, name="=Zoë", state_names=["off", "ön"]
    )
    mend = action(3, cost={"hours": 2})
    machine = Arm.from_actions({"run": action(3), "mend": mend}, [0, 1, 0], observed=True)
    priced = [Arm(rng.dirichlet([1, 1], 2), [0, 1], cost=cost) for cost in (0.5, 1, 2.5)]
    budget = {"hours": 4, "cars": 1}
    return {
        "actions": Instance([member, machine, member], budget, 0.9, 4, "visits", "Two resources"),
        "costs": Instance(priced, 3, 0.95, 5),
    }


def many_arms(**more):
    """Over 1,000 arms of 35 kinds, from round numbers so that their pickle packs small."""
    number = np.arange(1_050)
    rise, stay = (1 + number % 5) / 16, (9 + number % 7) / 16
    passive = np.stack([1 - rise, rise, 1 - stay, stay], axis=1).reshape(-1, 2, 2)
    settings = {"budget": 100, "discount": 0.9, "horizon": 4}
    active = 0.75 * passive + [0, 0.25]
    return Instance.from_arrays(passive, [0, 1], [0.5, 0.5], active, [0, 0.5], **settings, **more)


def store_instances():
    pickled = instances_with_costs()
    for name, instance in pickled.items():
        save_instance(instance, FOLDER / f"{name}.json")
    save_instance(pickled["costs"], FOLDER / "costs.csv")
    pickled |= {
        "hidden": promises.opened("0.1.0/mixed.json"),
        "mixed": promises.opened("0.2.0/mixed.json"),
        "many-named": many_arms(names=[f"p{n}" for n in range(1_050)], state_names=["low", "high"]),
        "many-noisy": many_arms(observation=[[0.75, 0.25], [0.125, 0.875]]),
        "many-costs": many_arms(observed=True, cost=1 + np.arange(1_050) % 3),
        "outreach": load_instance("outreach", arms=3, horizon=4),
        "arm": Arm([[0.8, 0.2], [0.3, 0.7]], [0, 1]),
        "arm-actions": pickled["actions"].arms[0],
        "arm-noisy": promises.opened("0.2.0/noisy.json").arms[1],
        "arm-of-many": many_arms(observed=True).arms[3],
    }
    for name, value in pickled.items():
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(value), mtime=0))


def store_fits():
    calls = pd.read_csv(STORED / "0.2.0/calls.csv")
    kinds = np.where(calls.action, np.where(calls.index % 3, "text", "visit"), "none")
    visits = calls.assign(action=kinds, date=pd.to_datetime(calls.date).dt.strftime("%d/%m/%Y"))
    visits.to_csv(FOLDER / "visits.csv", index=False, sep=";")
    calls.pivot(index="id", columns="date", values="state").to_csv(FOLDER / "wide.csv")
    for name, log in FITS.items():
        if name.startswith("0.3.0"):
            pooling = "partial" if "partial" in name else "all"
            fitted = fit_arms(STORED / log, {"dormant": 0, "engaged": 1}, pooling=pooling)
            fitted.save(STORED / name, 3, 0.95, 20)


def store_results():
    for name, line in (STUDIES | REPORTS).items():
        if name.startswith("0.3.0"):
            promises.report_of(line, name)
            shutil.copytree(name, STORED / name, ignore=shutil.ignore_patterns("*.png", "*.pdf"))
    for name, instance in AGENTS.items():
        if name.startswith("0.3.0"):
            algorithm = (STORED / name).stem
            promises.report_of(f"train {instance} --algorithm {algorithm} --steps 300", algorithm)
            shutil.copy(f"{algorithm}/agent.zip", STORED / name)


def write_answers(topic, question, names):
    answers = {name: promises.plain(question(name)) for name in names}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
    (STORED / "answers" / f"{topic}.json").write_text(f"{{\n{lines}\n}}\n")


def main():
    assert rmab_env.__version__ == "0.3.0"
    FOLDER.mkdir()
    (STORED / "answers").mkdir()
    store_instances()
    store_fits()
    store_results()
    stems = (*EARLIER, "0.3.0/costs")
    files = [f"{stem}.json" for stem in (*stems, "0.3.0/actions")]
    pickles = [f"0.3.0/{path.name}" for path in sorted(FOLDER.glob("*.gz"))]
    everything = [*files, *(f"{stem}.csv" for stem in stems), *FITS, *pickles]
    write_answers("instances", lambda name: promises.contents(promises.opened(name)), everything)
    write_answers("plans", promises.planned, FITS)
    write_answers("agents", promises.agent_scores, AGENTS)
    write_answers("arms", promises.seeded_arms, [*rmab_env.instance_names(), "random_instance"])
    write_answers("returns", promises.seeded_returns, [*files, "0.3.0/many-named.pickle.gz"])
    played = [f"{kind} {name}" for kind in ("single", "vector", "parallel") for name in files[:5]]
    write_answers("episodes", promises.seeded_episodes, [*played, "vector adherence"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
