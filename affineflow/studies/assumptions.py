"""What a study was computed from, as the data of a saved result."""

from typing import Any

from affineflow.grid.probability.sampling import Sampling
from affineflow.grid.results.saving import Content, assumptions_content
from affineflow.studies.scenarios import Setup
from affineflow.studies.sweeps.axes import Scenarios


def assumptions_of_study(
    setup: Setup, scenarios: Scenarios | None, sampling: Sampling | None, **settings: Any
) -> Content:
    if scenarios is not None:
        settings |= {"axes": scenarios.axes, "varied_farm": scenarios.farm}
        settings["models"] = {level: [x.to_dict() for x in plants.values()] for level, plants in setup.models.items()}
        settings["timeline"] = scenarios._timeline and scenarios._timeline.content()
    return assumptions_content(
        setup.inputs, setup.options, setup.within, sampling=sampling and sampling.summary()._asdict(), **settings
    )
