"""Hold the ranges of many random networks against runpp, and count the outcomes.

python -m tests.benchmarks.random_networks [COUNT [FIRST_SEED]] [FLAG] [--branches]

With --sets, each study is within a random budget or ellipsoid. With --samples, the brackets, the solved samples and
the risks of a probabilistic power flow are checked. With --limits, many units are near their reactive limits. With
--taps, several tap controllers are near their thresholds. With --sensitivities, derivatives and their ranges are
held against central differences. With --branches, lines and transformers have inputs too.
"""

import logging
import random
import sys
import warnings
from collections import Counter
from functools import partial

from tests.grid.random_limits import check_random_limits
from tests.grid.random_networks import check_random_study
from tests.grid.random_samples import check_random_samples
from tests.grid.random_sensitivities import check_random_sensitivities
from tests.grid.random_taps import check_random_taps

CHECKS = {
    "--sets": partial(check_random_study, with_set=True),
    "--samples": check_random_samples,
    "--limits": check_random_limits,
    "--taps": check_random_taps,
    "--sensitivities": check_random_sensitivities,
}


def main(count=2000, first_seed=0, check=check_random_study):
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    counts = Counter(escaped=0, crashed=0)
    for seed in range(first_seed, first_seed + count):
        try:
            outcome, faults = check(random.Random(seed))
        except Exception as error:
            outcome, faults = "crashed", [repr(error)]
        counts[outcome] += 1
        counts["escaped"] += bool(faults) and outcome != "crashed"
        if faults:
            print(f"seed {seed}: {len(faults)} faults, such as {faults[0]}", flush=True)
        if (seed + 1) % 100 == 0:
            print(f"up to seed {seed}: {dict(counts)}", flush=True)
    print(dict(counts))
    return counts["escaped"] + counts["crashed"] > 0


if __name__ == "__main__":
    chosen = next((CHECKS[flag] for flag in sys.argv if flag in CHECKS), check_random_study)
    numbers = (int(x) for x in sys.argv[1:] if x not in (*CHECKS, "--branches"))
    sys.exit(main(*numbers, check=partial(chosen, with_branches="--branches" in sys.argv)))
