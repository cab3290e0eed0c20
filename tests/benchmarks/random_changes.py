"""Hold models that are derived for random outages and setpoints against runpp, in every result column.

python -m tests.benchmarks.random_changes [NETWORKS [FIRST_SEED]]
"""

import logging
import random
import sys
from collections import Counter

from tests.grid.changes import check_random_changes


def main(networks=500, first_seed=0):
    logging.disable(logging.ERROR)
    counts = Counter(compared=0, with_runpp=0, differing=0)
    for seed in range(first_seed, first_seed + networks):
        compared, with_runpp, faults = check_random_changes(random.Random(seed), 5)
        counts.update(compared=compared, with_runpp=with_runpp, differing=bool(faults))
        if faults:
            print(f"seed {seed}: {len(faults)} faults, such as {faults[0]}", flush=True)
    print(dict(counts))
    return counts["differing"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
