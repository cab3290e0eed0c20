"""The checks on random networks, with clipped inputs in place of most of their uncertain powers.

python -m tests.benchmarks.random_clipping [COUNT [FIRST_SEED]] [--sets | --samples | --outages]
"""

import sys
from contextlib import ExitStack
from unittest import mock

from affineflow.arithmetic import ClippedForm
from tests.benchmarks.random_networks import CHECKS, main
from tests.grid.random_networks import check_random_study, random_study
from tests.grid.random_outages import check_random_outages


def clipped_study(rng, *settings):
    net, inputs, options = random_study(rng, *settings)
    keeps_others = rng.random() < 0.3
    for cell, form in inputs.items():
        if cell[2].endswith(("mw", "mvar")) and not (keeps_others and rng.random() < 0.5):
            terms = dict(list(form.coefficients.items())[: 2 if keeps_others else 1])
            below, above = (form.radius * rng.choice([0, rng.random(), rng.random(), 2]) for _ in range(2))
            inputs[cell] = ClippedForm(form.center, terms, (form.center - below, form.center + above))
    return net, inputs, options


def check_outages(rng):
    outcomes, faults = check_random_outages(rng)
    return ", ".join(sorted(outcomes)), faults


if __name__ == "__main__":
    checks = {"--sets": CHECKS["--sets"], "--samples": CHECKS["--samples"], "--outages": check_outages}
    chosen = next((checks[flag] for flag in sys.argv if flag in checks), check_random_study)
    with ExitStack() as patches:
        for module in ("networks", "samples", "outages"):
            patches.enter_context(mock.patch(f"tests.grid.random_{module}.random_study", clipped_study))
        # That would make plain forms of them again.
        patches.enter_context(mock.patch("tests.grid.random_networks.with_parallel_symbols", lambda _, x, __: x))
        sys.exit(main(*(int(x) for x in sys.argv[1:] if x not in checks), check=chosen))
