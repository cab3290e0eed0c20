"""Each time with each outage, as scenarios that are made only when they are needed."""

from dataclasses import replace

import pandas as pd

from affineflow.errors import InputError
from affineflow.studies.outages import Event
from affineflow.studies.scenarios import Moment, Scenario
from affineflow.studies.sweeps.axes import MAX_SCENARIOS, Scenarios


class Cases:
    """The outages are the inner loop, and the first is the intact net. Without `hours` there is one time."""

    def __init__(self, events: list[Event], hours: Scenarios | None) -> None:
        self.events, self.hours = events, hours
        self.times: pd.Index | None = None if hours is None else hours.axes["time"]
        self.steps = 1 if hours is None else len(hours)
        self._latest = Moment()
        if len(self) > MAX_SCENARIOS:
            raise InputError(f"The study has {len(self)} times and outages together, and the limit is {MAX_SCENARIOS}")

    def __len__(self) -> int:
        return self.steps * len(self.events)

    def moment(self, step: int) -> Moment:
        """The outages of one time share one object, which so goes to a worker only once with each task."""
        if self.hours is not None and self._latest.step != step:
            self._latest = replace(self.hours[step].time, step=step)
        return self._latest

    def __getitem__(self, number: int) -> Scenario:
        step, place = divmod(number, len(self.events))
        return Scenario(number, self.moment(step), self.events[place])
