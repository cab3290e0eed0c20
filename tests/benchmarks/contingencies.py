"""Every verdict of an N-1 on networks whose ratings bind, against sampled `runpp`.

python tests/benchmarks/contingencies.py [--samples 100]
"""

import argparse
import sys
from pathlib import Path

from study_cases import with_five_farms

import affineflow as af
from affineflow.studies import n_minus_1

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.studies.truth import contradictions


def against_samples(samples):
    wrong = 0
    # IEEE 30 overloads a line as published, which would leave no outage safe, so it takes an emergency rating.
    for case, loading in {"case30": 125, "case24_ieee_rts": 100}.items():
        net, limits = with_five_farms(case), {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": loading}
        inputs = af.uncertain_loads(net, 0.05, by="all")
        result = n_minus_1(net, inputs, progress=False, **limits)
        found = contradictions(net, inputs, result, limits, samples)
        by_rating = (result.outages.limit_column == "loading_percent").sum()
        print(f"{case}: {result}\n  {by_rating} decided by a rating; {samples} samples of each safe outage and")
        print(f"  every witness give {len(found)} contradictions", *found, sep="\n  ")
        wrong += len(found)
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    samples = parser.parse_args().samples
    sys.exit(against_samples(samples) > 0)
