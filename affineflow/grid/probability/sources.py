"""Choosing how each symbol and each farm's output is drawn, and saying so."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from affineflow.arithmetic import label_of
from affineflow.arrays import Floats
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.correlations import correlated_symbols
from affineflow.grid.plants.outputs import follows_its_curve, joint_outputs, output_from_symbols
from affineflow.grid.probability.draws import Distributions, InputBounds, sobol_levels
from affineflow.grid.probability.samples import Samples, Uncertain, check_size
from affineflow.grid.probability.sampling import QuantileFunction, Sampling
from affineflow.grid.run.inputs import named_symbols, symbols_of
from affineflow.plants import JointOutput
from affineflow.plants.spans import OUTPUT
from affineflow.wording import joined

MOST_NAMED = 5
_IN_THE_BAND = "the samples stay within the band and miss the tails"


def _output_mw(alone: JointOutput, levels: Floats) -> Floats:
    return alone.outputs_mw(levels[:, None])[:, 0]


def _listed(names: Sequence[str]) -> str:
    more = [f"{len(names) - MOST_NAMED:,} more"] * (len(names) > MOST_NAMED)
    return joined([*map(label_of, names[:MOST_NAMED]), *more])


class Sources:
    """A farm's output comes from the user's distribution for it, else from its own, else from its symbols."""

    def __init__(self, sampling: Sampling, uncertain: Uncertain) -> None:
        self._sampling, self._uncertain = sampling, uncertain
        self._symbols = symbols_of(uncertain.forms.values())
        self._farms = {name: farm for name, farm in uncertain.farms.items() if name not in self._symbols}
        self._others = uncertain.live_forms(self._farms)
        self._functions = self._given_functions()
        given = [name for name in self._farms if name in self._functions]
        uncertain.refuse_both(given, self._functions)
        self._shares: dict[str, Mapping[str, float]] = {name: {f"{name}.{OUTPUT}": 1.0} for name in given}

        taken = {*self._functions, *symbols_of(self._others.values())}
        untouched = [x for name, x in self._farms.items() if taken.isdisjoint([name, *x.power.coefficients])]
        self._joints, self._warnings = joint_outputs(untouched), list[str]()
        self._fitted = [name for joint in self._joints for name in joint.names]
        self._by_symbols = [name for name in self._farms if name not in (*given, *self._fitted)]
        self._tied, self._correlation = self._correlated()
        for joint in self._joints:
            self._shares |= {name: self._by_label(joint, name) for name in joint.names}

    @staticmethod
    def _by_label(joint: JointOutput, name: str) -> dict[str, float]:
        return {f"{name}.{cause}": share for cause, share in joint.cause_shares[name].items()}

    def _given_functions(self) -> dict[str, QuantileFunction]:
        """Where two names stand for one symbol, the one that stands for fewer wins."""
        given, what = self._sampling.distributions, None if self._sampling.lenient else "distributions"
        named = named_symbols([name for name in given if name not in self._farms], self._symbols, what)
        by_breadth = sorted(named, key=lambda name: -len(named[name]))
        functions = {symbol: given[name] for name in by_breadth for symbol in named[name]}
        return functions | {name: given[name] for name in given if name in self._farms}

    def _correlated(self) -> tuple[list[str], Floats]:
        """Return the symbols and farms that the correlation ties, and its entries for them."""
        if (correlation := self._sampling.correlation) is None:
            return [], np.zeros((0, 0))
        known = [*self._symbols, *self._farms]
        if isinstance(correlation.columns, pd.RangeIndex):
            known = symbols_of(self._uncertain.live_forms().values())
        names, entries = correlated_symbols(correlation, known, lenient=self._sampling.lenient)
        for name in set(names).intersection(self._by_symbols):
            raise InputError(f"correlation: the farm {name!r} carries no distribution, so name its symbols.")
        # The symbol of a plant's forecast error stands for its output. A fleet keeps its measured dependence.
        labels = [label_of(name) for name in names]
        alone = [joint.names[0] for joint in self._joints if len(joint.names) == 1]
        for name in [name for name in (*self._shares, *self._fitted) if name not in names]:
            if (label := f"{name}.forecast") in labels and (name in self._shares or name in alone):
                names[labels.index(label)] = name
            elif label in labels:
                self._warnings.append("A fleet keeps its measured dependence, and takes no part in the correlation.")
        for name in [name for name in self._fitted if name in names]:
            (own,) = joint_outputs([self._farms[name]])
            self._functions[name], self._shares[name] = partial(_output_mw, own), self._by_label(own, name)
        self._joints = joint_outputs(self._farms[name] for name in self._fitted if name not in names)
        return names, entries

    def _drawn(self) -> dict[str, Floats]:
        """Return the samples of each farm that has a distribution, and of each symbol that is needed."""
        forms = [*self._others.values(), *(self._farms[name].power for name in self._by_symbols)]
        free = [*(name for name in self._farms if name in self._functions), *symbols_of(forms)]
        ends = np.cumsum([0, *(joint.dimensions for joint in self._joints)])
        check_size(self._sampling.samples, ends[-1] + len(free))
        rng = np.random.default_rng(self._sampling.seed)
        levels, kept = sobol_levels(self._sampling.samples, ends[-1] + len(free), rng), np.isin(self._tied, free)
        self._tied = [name for name, is_kept in zip(self._tied, kept, strict=True) if is_kept]
        given = Distributions(free, self._functions, self._tied, self._correlation[np.ix_(kept, kept)])
        drawn = dict(zip(free, given.draw(levels[:, ends[-1] :], InputBounds(self._others, free), rng).T, strict=True))
        for joint, first, last in zip(self._joints, ends, ends[1:], strict=False):
            drawn |= dict(zip(joint.names, joint.outputs_mw(levels[:, first:last]).T, strict=True))
        return drawn

    def samples(self) -> Samples:
        drawn, shared = self._drawn(), symbols_of(self._others.values())
        symbols, count = [name for name in drawn if name not in self._fitted], self._sampling.samples
        for name in self._by_symbols:
            drawn[name], self._shares[name] = output_from_symbols(self._farms[name], drawn, count, shared)
        names = [*self._farms, *shared]
        values = np.empty((count, len(names)), order="F")
        for column, name in enumerate(names):
            farm = self._farms.get(name)
            values[:, column] = np.clip(drawn[name], 0, farm.plant.peak_mw) if farm else drawn[name]
        origin, cautions = self._origin(symbols), list(dict.fromkeys([*self._warnings, *self._cautions()]))
        for sentence in cautions:
            warnings.warn(sentence, ScopeWarning, stacklevel=4)
        shares = {name: self._shares[name] for name in self._farms}
        return Samples(self._uncertain, shares, names, values, pd.RangeIndex(count), origin + cautions)

    def _origin(self, free: Sequence[str]) -> list[str]:
        given, uniform = [x for x in free if x in self._functions], [x for x in free if x not in self._functions]
        on_curves = [name for name in self._by_symbols if follows_its_curve(self._farms[name])]
        kinds = {
            f"Drawn from their calibrated distributions: {_listed(self._fitted)}.": self._fitted,
            f"Drawn from the given distributions: {_listed(given)}.": given,
            f"Taken as uniform, for want of a distribution: {_listed(uniform)}.": uniform,
            f"Not calibrated, so on the power curve at the drawn speed: {_listed(on_curves)}.": on_curves,
            f"The given correlation ties {len(self._tied)} of these.": self._tied,
        }
        return [sentence for sentence, applies in kinds.items() if applies]

    def _cautions(self) -> list[str]:
        banded = [self._farms[name] for name in self._by_symbols if not follows_its_curve(self._farms[name])]
        carrying = [name for joint in joint_outputs(banded) for name in joint.names]
        old = [farm.plant.name for farm in banded if farm.plant.name not in carrying]
        # A plant with a distribution of its output has lost its weather group's symbol.
        drawn_with = {name: joint.names for joint in self._joints for name in joint.names}
        groups: dict[str, set[tuple[str, ...]]] = {}
        for name, farm in self._farms.items():
            if farm.plant.weather_group and farm.plant.weather_share and name not in self._tied:
                source = () if name in self._by_symbols else drawn_with.get(name, (name,))
                groups.setdefault(farm.plant.weather_group, set()).add(source)
        split = [repr(group) for group, found in groups.items() if len(found) > 1]
        kinds = {
            f"No distribution is stored with {joined(old)}, so {_IN_THE_BAND}. Refit it to get one.": old,
            f"Symbols of {joined(carrying)} have a given distribution or are used by another input, "
            f"so {_IN_THE_BAND}.": carrying,
            f"Plants of the weather group {joined(split)} are drawn independently, which can understate the risk. "
            "Fit them together, or give a correlation between their names.": split,
        }
        return [sentence for sentence, applies in kinds.items() if applies]
