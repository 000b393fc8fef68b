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

RIVALS = "lagrangian whittle finite-horizon myopic t-step:5 id ftva lp-update rollout optimal"
STEPS = 6e7  # arm steps for each rival


def leads(instance, auto):
    """Each rival's lead and its 95% margin, in percent. One that gets under 4 episodes has none."""
    slots = 2_000 if instance.is_averaged else 150 if instance.is_endless else None
    for name in RIVALS.split():
        with suppress(InputError):
            rival = make_policy(name, instance)
            effort = max(rival.effort, auto.effort, 10) * len(instance.arms)
            episodes = min(int(STEPS / effort / (slots or instance.horizon)), 2_000)
            if episodes >= 4 and name != auto.chosen.name:
                pair = {"auto": auto, name: rival}
                results = compare(instance, pair, episodes, slots=slots, rewards="controlled")
                lead, percent = results.difference(name, "auto"), abs(results["auto"].mean) / 100
                yield lead.mean / percent, lead.margin / percent, name


def main():
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or [x + end for x in instance_names() for end in ("", ":horizon=inf")]
    print("| Instance | Choice | CPU seconds | Best rival | Its lead, in percent |")
    for name in names:
        with suppress(InputError):  # some families need a horizon
            instance, start = load_instance(name), time.process_time()
            auto, seconds = Auto(instance), time.process_time() - start
            lead, margin, rival = max(leads(instance, auto), default=(math.nan, math.nan, ""))
            row = name, auto.chosen.name, f"{seconds:.1f}", rival, f"{lead:.2f} ± {margin:.2f}"
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
