"""What `auto` chooses, and the largest lead over it of any other policy, on the same episodes.

Give instances as arguments. The default is every shipped one, with its horizon and with none.
"""

import math
import sys
import time
import warnings
from contextlib import suppress

from rmab_env import InputError, load_instance
from rmab_env.suite.catalog import instance_names
from rmab_experiments import Auto, compare, make_policy
from rmab_experiments.evaluate.spans import Span

RIVALS = "lagrangian whittle finite-horizon myopic t-step:5 id ftva lp-update rollout optimal"
STEPS = 6e7  # arm steps for each rival


def leads(instance, auto):
    """Each rival's lead and its 95% margin, in percent. One that gets under 4 episodes has none."""
    slots = 2_000 if instance.is_averaged else None
    for name in RIVALS.split():
        with suppress(InputError):
            rival = make_policy(name, instance)
            effort = max(rival.effort, auto.effort, 10) * len(instance.arms)
            episodes = min(int(STEPS / effort / Span.of(instance, slots).slots), 2_000)
            if episodes >= 4 and name != auto.chosen.name:
                pair = {"auto": auto, name: rival}
                results = compare(instance, pair, episodes, slots=slots, rewards="controlled")
                lead, percent = results.difference(name, "auto"), abs(results["auto"].mean) / 100
                yield lead.mean / percent, lead.margin / percent, name


def instances():
    if sys.argv[1:]:
        yield from map(load_instance, sys.argv[1:])
        return
    for name in instance_names():
        yield load_instance(name)
        with suppress(InputError):  # some families need a horizon
            yield load_instance(name, horizon=math.inf)


def main():
    warnings.simplefilter("ignore")
    print("| Instance | Horizon | Choice | CPU seconds | Best rival | Its lead, in percent |")
    for instance in instances():
        start = time.process_time()
        auto, seconds = Auto(instance), time.process_time() - start
        lead, margin, rival = max(leads(instance, auto), default=(math.nan, math.nan, ""))
        row = instance.name, instance.horizon, auto.chosen.name, f"{seconds:.1f}", rival
        print("", *row, f"{lead:.2f} ± {margin:.2f} |", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
