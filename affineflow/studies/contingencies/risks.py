"""How likely it is that a limit breaks after an outage."""

import numpy as np

from affineflow.errors import AffineFlowError
from affineflow.grid.net_limits import Limits
from affineflow.grid.probability.result import risks_of
from affineflow.grid.probability.run import sampled_like
from affineflow.grid.probability.sampling import Sampling
from affineflow.studies.contingencies.findings import Finding, Risk
from affineflow.studies.scenarios import Runner, Scenario


def add_risk(finding: Finding, runner: Runner, scenario: Scenario, limits: Limits, sampling: Sampling) -> None:
    """Count the samples that break a limit in this scenario, or add to the reason why that fails."""
    try:
        risks = risks_of(sampled_like(runner.problem(scenario), runner.inputs(scenario.time), sampling), limits)
    except AffineFlowError as error:
        finding.reason = f"{finding.reason} No risk is known. {error}".strip()
        return
    checks = np.flatnonzero(risks.shares[0, :-1] > 0)
    by_check = list(zip(checks.tolist(), risks.shares[0, checks].tolist(), strict=True))
    probability, least, most = risks.shares[:, -1].tolist()
    finding.risk = Risk(probability, least, most, risks.unsolved / risks.samples, by_check)
