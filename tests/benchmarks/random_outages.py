"""Hold the screen against runpp on every outage of many random networks: each bound, and each witness.

python -m tests.benchmarks.random_outages [NETWORKS [FIRST_SEED]] [--branches]

Only networks that can be screened count. With --branches, lines and transformers have inputs too.
"""

import itertools
import logging
import random
import sys
import warnings
from collections import Counter

from tests.grid.random_outages import check_random_outages


def main(networks=500, first_seed=0, with_branches=False):
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    counts = Counter(contradicted=0)
    for seed in itertools.count(first_seed):
        outcomes, faults = check_random_outages(random.Random(seed), with_branches=with_branches)
        counts.update(outcomes, contradicted=bool(faults))
        if faults:
            print(f"seed {seed}: {len(faults)} faults, such as {faults[0]}", flush=True)
        if counts["screened nets"] == networks:
            break
    print(f"up to seed {seed}: {dict(counts)}")
    return counts["contradicted"] > 0


if __name__ == "__main__":
    sys.exit(main(*(int(x) for x in sys.argv[1:] if x != "--branches"), with_branches="--branches" in sys.argv))
