"""Random small networks from every supported element, with random boxes and sets, and the check of one of them."""

import copy
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.pypower.idx_brch import F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import VA

import affineflow as af
from affineflow.errors import ConvergenceError, InputError, UnsupportedError
from affineflow.grid.adapter import BRANCH_COLUMNS, COLUMNS
from tests.grid.oracle import differences, escapes, solved, symbols_of, tolerance, values_at
from tests.grid.random_sets import RandomSet, with_parallel_symbols

RUNPP_FAILED = "verified, but runpp found no operating point somewhere"

# Making one takes ten times as long as copying it.
empty_network = cache(pp.create_empty_network)


class Builder:
    """A meshed 110 kV grid that feeds a 20 kV one."""

    def __init__(self, rng):
        self.rng, self.net = rng, copy.deepcopy(empty_network(sn_mva=rng.choice([1, 10, 37, 100])))
        self._indices = rng.sample(range(60), 40)
        self.high = [self.bus(110) for _ in range(rng.randint(2, 5))]
        self.medium = [self.bus(20) for _ in range(rng.randint(1, 4))]
        self.setpoints, self.options, self.transfers = {}, {}, {}

    def chance(self, share):
        return self.rng.random() < share

    def bus(self, vn_kv, **settings):
        return pp.create_bus(self.net, vn_kv, index=self._indices.pop(), **settings)

    def any_bus(self):
        """Return a bus and a power that suits it, in MW."""
        bus = self.rng.choice(self.net.bus.index.tolist())
        return bus, self.rng.uniform(0.1, 1) * {110: 30, 20: 3, 10: 2}[self.net.bus.vn_kv[bus]]

    def setpoint(self, bus):
        return self.setpoints.setdefault(bus, self.rng.uniform(0.995, 1.02))

    def line(self, a, b, **settings):
        rng, is_high = self.rng, self.net.bus.vn_kv[a] == 110
        length_km = rng.uniform(8, 40) if is_high else rng.choice([0.02, rng.uniform(0.5, 6), rng.uniform(0.5, 6)])
        data = (
            rng.uniform(0.05, 0.3),
            rng.uniform(0.1, 0.4),
            rng.uniform(5, 15 if is_high else 250),
            rng.uniform(0.2, 0.8),
        )
        settings |= {"df": rng.choice([1, 0.8]), "parallel": rng.choice([1, 1, 2]), "g_us_per_km": rng.choice([0, 1])}
        return pp.create_line_from_parameters(self.net, a, b, length_km, *data, **settings)

    def branches(self):
        rng, net = self.rng, self.net
        for buses in (self.high, self.medium):
            for i, bus in enumerate(buses[1:], 1):
                self.line(rng.choice(buses[:i]), bus)
            for _ in range(rng.randint(0, 2) if len(buses) > 1 else 0):
                ends = rng.sample(buses, 2)
                line = self.line(*ends, in_service=self.chance(0.85))
                if self.chance(0.4):
                    pp.create_switch(net, ends[0], line, "l", closed=self.chance(0.5), in_ka=0.5)
        shift = rng.choice([0, 0, 150, 179])
        taps = {"tap_side": rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_min": -4, "tap_max": 4}
        taps |= {"tap_step_percent": 1.5, "tap_pos": rng.randint(-2, 2), "tap_changer_type": "Ratio"}
        for i in range(rng.choice([1, 1, 2])):
            data = 25, 110, rng.choice([20, 21]), 0.3, 12, 14, 0.07
            trafo = pp.create_transformer_from_parameters(
                net, rng.choice(self.high), self.medium[0], *data, shift, **taps
            )
            if i and self.chance(0.5):
                pp.create_switch(net, self.medium[0], trafo, "t", closed=self.chance(0.5), in_ka=1.0)
        if self.chance(0.25):
            buses = rng.choice(self.high), self.bus(20), self.bus(10, in_service=self.chance(0.9))
            data = 110, 20, 10, 40, 25, 10, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1
            pp.create_transformer3w_from_parameters(net, *buses, *data, **taps)
            self.options["trafo3w_losses"] = rng.choice(["hv", "star", "lv"])
        if self.chance(0.2):
            ideal = taps | {"tap_changer_type": "Ideal", "tap_step_percent": 0, "tap_step_degree": 1.0}
            pp.create_transformer_from_parameters(net, *rng.sample(self.high, 2), 100, 110, 110, 0.2, 10, 0, 0, **ideal)
        if self.chance(0.2):
            pp.create_impedance(
                net, *rng.sample(self.high, 2), 0.02, 0.1, 100, rtf_pu=0.025, xtf_pu=rng.choice([0.1, 0.11])
            )
        for _ in range(rng.choice([0, 0, 1, 2])):
            bus = self.bus(20, in_service=self.chance(0.9))
            pp.create_switch(
                net, rng.choice(self.medium), bus, "b", closed=self.chance(0.85), z_ohm=rng.choice([0, 0, 0.1])
            )
        if self.chance(0.15):
            self.line(self.medium[-1], self.bus(20, in_service=False))
        if self.chance(0.15):
            island = self.bus(20), self.bus(20)
            self.line(*island)
            if self.chance(0.6):
                pp.create_gen(net, island[0], 1.0, self.setpoint(island[0]), slack=True, slack_weight=1.0)

    def units(self):
        rng, net = self.rng, self.net
        angle = rng.choice([0, 0, 20])
        for bus in [self.high[0], *([rng.choice(self.high)] if self.chance(0.2) else [])]:
            pp.create_ext_grid(net, bus, self.setpoint(bus), angle, slack_weight=rng.choice([1.0, 2.0]))
        for _ in range(rng.randint(0, 4)):
            bus = rng.choice([*self.high, *self.high, self.medium[0]])
            size = 25 if bus in self.high else 4
            limits = {"min_q_mvar": -rng.uniform(0, size), "max_q_mvar": rng.uniform(0, size)}
            settings = {
                "scaling": rng.choice([1, 0.7]),
                "in_service": self.chance(0.9),
                "slack_weight": rng.choice([0, 1.0]),
            }
            settings |= {"min_p_mw": 0.2 * size, "max_p_mw": 0.8 * size} | (limits if self.chance(0.85) else {})
            pp.create_gen(net, bus, rng.uniform(0, size), self.setpoint(bus), **settings)
        if self.chance(0.12):
            ends = rng.sample(self.high, 2)
            limits = {
                f"{end}_q_{side}_mvar": sign * 15 for end, sign in (("min", -1), ("max", 1)) for side in ("from", "to")
            }
            pp.create_dcline(net, *ends, rng.uniform(-10, 10), 2, 0.1, *map(self.setpoint, ends), **limits)

    def injections(self):
        rng, net, has_zip = self.rng, self.net, self.chance(0.25)
        for _ in range(rng.randint(2, 6)):
            bus, size = self.any_bus()
            shares = {f"const_{a}_{b}_percent": rng.uniform(0, 45) * has_zip for a in "zi" for b in "pq"}
            settings = {"scaling": rng.choice([1, 1, 0.6]), "in_service": self.chance(0.9)}
            pp.create_load(net, bus, size, size * rng.uniform(-0.1, 0.5), **shares, **settings)
        for _ in range(rng.randint(1, 3)):
            bus, size = self.any_bus()
            limits = {"min_q_mvar": -0.1 * size, "max_q_mvar": 0.1 * size, "max_p_mw": 1.1 * size}
            pp.create_sgen(net, bus, size, size * rng.uniform(-0.15, 0.15), scaling=rng.choice([1, 0.8]), **limits)
        makers = [
            lambda bus, size: pp.create_storage(net, bus, -size / 2, 10, size / 10),
            lambda bus, size: pp.create_shunt(net, bus, -size / 5, size / 100, step=2, max_step=2),
            lambda bus, size: pp.create_ward(net, bus, size / 3, size / 9, size / 4, size / 8),
            lambda bus, size: pp.create_xward(net, bus, size / 3, size / 9, size / 4, size / 8, 1, 40, 1.01),
            lambda bus, size: pp.create_motor(net, bus, size / 4, 0.85),
            lambda bus, size: pp.create_asymmetric_load(net, bus, size / 9, size / 8, size / 7, size / 20),
            lambda bus, size: pp.create_asymmetric_sgen(net, bus, size / 9, size / 8, size / 7),
        ]
        for make in makers:
            if self.chance(0.15):
                make(*self.any_bus())

    def near_ties(self):
        """Setpoints that nearly agree, and a gen whose reactive power is exactly its limit."""
        rng, net = self.rng, self.net
        if self.chance(0.15):
            net.gen["vm_pu"] += rng.choice([-9e-6, 9e-6]) * net.gen.bus.isin(net.ext_grid.bus)
        if self.chance(0.1):
            held = rng.choice(list(self.setpoints))
            stub = self.bus(net.bus.vn_kv[held])
            pp.create_impedance(net, held, stub, 0.0, 0.2, 100)
            pp.create_gen(net, stub, 0.0, self.setpoints[held], min_q_mvar=0.0, max_q_mvar=rng.choice([0.0, 20.0]))

    def corridors(self):
        """Long lines whose flow reverses, and comes near to the most that they can carry."""
        rng, net = self.rng, self.net
        for _ in range(rng.choice([1, 1, 2])):
            start = self.high[0] if self.chance(0.7) else rng.choice(self.high)
            end, length_km, r_ohm_per_km = self.bus(110), rng.uniform(80, 250), rng.uniform(0.02, 0.2)
            pp.create_line_from_parameters(net, start, end, length_km, r_ohm_per_km, 0.39, rng.choice([0, 9]), 3.0)
            z_ohm = length_km * abs(complex(r_ohm_per_km, 0.39))
            short_circuit_mva, resistive = 110**2 / z_ohm, length_km * r_ohm_per_km / z_ohm
            if self.chance(0.65):
                most_mw = short_circuit_mva * (1 - resistive), short_circuit_mva * (1 + resistive)
                q_mvar = short_circuit_mva * rng.choice([0.1, 0.4, 0.8, 10])
                pp.create_gen(net, end, 0.0, self.setpoint(end), min_q_mvar=-q_mvar, max_q_mvar=q_mvar)
            else:
                most_mw = short_circuit_mva / 2 / (1 + resistive), short_circuit_mva / 2 / (1 - resistive)
            high_mw, low_mw = most_mw[0] * rng.uniform(0.6, 0.98), -most_mw[1] * rng.uniform(0.0, 0.85)
            center_mw = rng.choice([high_mw, high_mw, low_mw, rng.uniform(low_mw, high_mw)])
            symbol, bounds = rng.choice(["e0", f"transfer {end}"]), (low_mw, high_mw)
            form = af.AffineForm(center_mw, {symbol: (high_mw - low_mw) * rng.choice([-1, 1, 0.1])}, bounds)
            self.transfers["load", pp.create_load(net, end, center_mw), "p_mw"] = form

    def controls(self):
        net, options = self.net, self.options
        shares = {"enforce_q_lims": 0.4, "enforce_p_lims": 0.15, "distributed_slack": 0.12, "run_control": 0.12}
        options |= {name: True for name, share in shares.items() if self.chance(share)}
        options |= {"trafo_loading": self.rng.choice(["current", "power"]), "trafo_model": self.rng.choice(["t", "pi"])}
        if options.get("run_control"):
            DiscreteTapControl(net, 0, 0.99, 1.02)
        if options.get("enforce_q_lims") and self.chance(0.3):
            curve = {"p_mw": [0.0, 2.0, 30.0], "q_min_mvar": [-0.1, -1.0, -8.0], "q_max_mvar": [0.1, 1.0, 6.0]}
            net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
            for element in ("gen", "sgen"):
                net[element].loc[net[element].index[:1], ["id_q_capability_characteristic", "curve_style"]] = (
                    0,
                    "straightLineYValues",
                )
            create_q_capability_characteristics_object(net)

    def inputs(self):
        rng, net, inputs = self.rng, self.net, {}
        symbols, scale = [f"e{i}" for i in range(rng.randint(1, 4))], rng.choice([0.05, 0.3, 0.3, 1.0, 3.0])
        cells = [(x, i, column) for x, columns in COLUMNS.items() for i in net[x].index for column in columns]
        for element, index, column in [("sgen", 0, "p_mw"), *rng.sample(cells, min(len(cells), 6))]:
            center = float(net[element].at[index, column])
            size = {"vm_pu": 0.004, "va_degree": 0.5}.get(column, scale * abs(center))
            sizes = {
                symbol: size * rng.uniform(-1, 1)
                for symbol in rng.sample(symbols, min(len(symbols), rng.randint(1, 2)))
            }
            bounds = (center - size * rng.random(), center + size * rng.random()) if self.chance(0.2) else None
            inputs[element, index, column] = af.AffineForm(center, sizes, bounds)
            if column in ("vm_pu", "va_degree"):
                self._move_together(inputs, element, index, column)
        return inputs | self.transfers

    def _move_together(self, inputs, element, index, column):
        """Setpoints on one bus must agree."""
        net, bus = self.net, self.net[element].bus[index]
        form = inputs.pop((element, index, column))
        if bus not in net.dcline[["from_bus", "to_bus"]].to_numpy():
            for kind in ("gen", "ext_grid") if column == "vm_pu" else ("ext_grid",):
                inputs.update({(kind, other, column): form for other in net[kind].index[net[kind].bus == bus]})


def with_branch_inputs(rng, net, inputs, symbols=("e0", "e1", "heat")):
    """Return the inputs with some on branches. These share symbols with the others, and need not be centred."""
    cells = [(x, i, column) for x, columns in BRANCH_COLUMNS.items() for i in net[x].index for column in columns]
    largest, is_fixed, added = rng.choice([0.02, 0.1, 0.1, 0.3]), rng.random() < 0.15, {}
    for element, index, column in rng.sample(cells, min(len(cells), rng.choice([1, 4, 12, 40]))):
        center = float(net[element].at[index, column]) * rng.choice([1, rng.uniform(0.85, 1.15)])
        size = largest * abs(center)
        sizes = {symbol: size * rng.uniform(-1, 1) for symbol in rng.sample(symbols, rng.randint(1, 2))}
        bounds = (center - size * rng.random(), center + size * rng.random()) if rng.random() < 0.05 else None
        added[element, index, column] = af.AffineForm(center, {} if is_fixed else sizes, bounds)
    return inputs | added


def _vary_branch_models(rng, net, options):
    net.trafo["parallel"] = [rng.choice([1, 1, 2]) for _ in net.trafo.index]
    if rng.random() < 0.3:
        net.trafo["leakage_resistance_ratio_hv"], net.trafo["leakage_reactance_ratio_hv"] = 0.3, 0.8
        net.trafo["i0_percent"] *= 30
        net.trafo["vkr_percent"] = 3.0
    if rng.random() < 0.3:
        net.line["temperature_degree_celsius"], net.line["alpha"] = [rng.uniform(0, 80) for _ in net.line.index], 0.004
        options["consider_line_temperature"] = True


def random_study(rng, with_branches=False):
    builder = Builder(rng)
    builder.branches()
    builder.units()
    builder.injections()
    if builder.chance(0.4):
        builder.corridors()
    builder.near_ties()
    builder.controls()
    net, inputs, options = builder.net, builder.inputs(), builder.options
    if with_branches:
        _vary_branch_models(rng, net, options)
        inputs = with_branch_inputs(rng, net, inputs)
    return net, inputs, options


def _points(rng, symbols):
    corners = {tuple(rng.choice([-1.0, 1.0]) for _ in symbols) for _ in range(6)}
    inner = [[rng.uniform(-1, 1) for _ in symbols] for _ in range(3)]
    return [dict(zip(symbols, point, strict=True)) for point in [*sorted(corners), *inner]]


def nearest_values(inputs, point):
    """Return the cells' values at a point, each cut to its bounds."""
    return {cell: float(np.clip(form.evaluate(point), *form.interval)) for cell, form in inputs.items()}


def admissible_points(points, inputs):
    """Bounds often rule out a corner, which is then drawn in until it is admissible."""
    for point in points:
        for share in (1.0, 0.8, 0.5, 0.2):
            scaled = {symbol: share * value for symbol, value in point.items()}
            if (values := values_at(inputs, scaled)) is not None:
                yield scaled, values
                break


def operating_point(net, values, options):
    """Return the net as runpp solves it, or None if it finds no operating point."""
    try:
        truth = solved(net, values, **options)
    except (pp.ControllerNotConverged, pp.LoadflowNotConverged):
        return None
    return None if _is_spurious(truth) else truth


def _jump_about(rng, prepared, net, inputs, options):
    """Run at far-apart points, so that each start is a poor one. Return a line for each value outside its range."""
    faults = []
    for point in rng.sample(_points(rng, symbols_of(inputs)), 3):
        values = nearest_values(inputs, point)
        try:
            result = prepared.run(values, refine=False)
        except ConvergenceError:
            continue
        if result.verified and (truth := operating_point(net, values, options)):
            faults += escapes(result, truth, ["bus", "line"])
    return faults


def _is_spurious(net):
    """From a poor start, Newton's method can end with a branch turned by half a circle."""
    branch, angle = net._ppc["branch"].real, net._ppc["bus"][:, VA]
    across = angle[branch[:, F_BUS].astype(int)] - angle[branch[:, T_BUS].astype(int)] - branch[:, SHIFT]
    return (np.cos(np.radians(across[net._ppc["internal"]["branch_is"]])) < 0).any()


def _is_solvable(net, values, options):
    try:
        return not _is_spurious(solved(net, values, max_iteration=10, **options))
    except Exception:
        return False


def _misses_bracket(result, point, truth):
    low, high = (end.iloc[0] for end in result.evaluate("bus", "vm_pu", point))
    value = truth.res_bus.vm_pu
    return bool((np.isinf(low) | (value < low - 1e-7) | (value > high + 1e-7)).any())


def _is_within_bounds(inputs, point):
    values = nearest_values(inputs, point)
    return all(abs(form.evaluate(point) - values[cell]) < 1e-6 * (1 + form.radius) for cell, form in inputs.items())


def check_random_study(rng, with_set=False, with_branches=False):
    """Return "verified", "not verified", "refused" or "unsolvable", and a line for each value outside its range."""
    net, inputs, options = random_study(rng, with_branches)
    chosen = None
    if with_set:
        inputs = with_parallel_symbols(rng, inputs, symbols_of(inputs))
        chosen = RandomSet(rng, symbols_of(inputs)) if symbols_of(inputs) else None
    within = chosen and chosen.within
    centers = {cell: form.center for cell, form in inputs.items()}
    faults, max_boxes = [], rng.choice([1, 5, 9]) + (20 if net.line.length_km.max() > 50 else 0)
    try:
        # A small budget groups the symbols, as on large grids.
        budget = mock.patch(
            "affineflow.solver.proof.expansion.QUADRATIC_BUDGET", rng.choice([1, 30, 10**6, 10**6, 10**6])
        )
        # Units that are this few would seldom get bands otherwise.
        few = mock.patch("affineflow.solver.controls.passes.FEW_LIMITED_BUSES", 6 * (len(net.line) % 2))
        with budget, few, warnings.catch_warnings(action="ignore", category=UserWarning):
            if rng.random() < 0.3:
                prepared = af.PreparedNetwork(net, **options)
                faults = _jump_about(rng, prepared, net, inputs, options)
                result = prepared.run(inputs, within=within, max_boxes=max_boxes)
            else:
                result = af.run_interval_pf(net, inputs, within=within, max_boxes=max_boxes, **options)
    except UnsupportedError as error:
        return "refused", [str(error)] * ("affineflow's model" in str(error))
    except (InputError, ConvergenceError) as error:
        return "unsolvable", [str(error)] * _is_solvable(net, centers, options)
    if not result.verified:
        return "not verified", faults

    center = solved(net, centers, **options)
    outcome = "verified"
    faults += differences(result, center)
    inputs = {cell: form for cell, form in inputs.items() if cell not in result.ignored_inputs}
    columns = [("bus", "vm_pu"), ("bus", "q_mvar"), ("trafo", "loading_percent"), ("ext_grid", "p_mw")]
    columns += [("line", "loading_percent")] * (with_branches and result.res_line.loading_percent.notna().any().item())
    probed = [
        (x, rng.choice(result.table(x, column).dropna().index.tolist()), column) for x, column in rng.sample(columns, 2)
    ]
    for point, values in admissible_points(chosen.points() if chosen else _points(rng, symbols_of(inputs)), inputs):
        if (truth := operating_point(net, values, options)) is None:
            outcome = RUNPP_FAILED
            continue
        faults += escapes(result, truth)
        if chosen and _misses_bracket(result, point, truth):
            faults.append(f"the bracket at {point} misses a voltage")
        for element, index, column in probed:
            form, value = result.form(element, index, column), truth[f"res_{element}"].at[index, column]
            free = {symbol: size for symbol, size in form.coefficients.items() if symbol not in point}
            plane = form.evaluate(point | dict.fromkeys(free, 0.0))
            if abs(value - plane) > sum(free.values()) + tolerance(column, np.array(value)):
                faults.append(f"the form of {element} {index} {column} misses {value} at {point}")
    for element, index, column in probed:
        try:
            witness = result.worst_case(element, index, column, rng.choice(["min", "max"]))
        except ConvergenceError:
            outcome = RUNPP_FAILED
            continue
        faults += escapes(result, witness.net)
        if chosen and not (chosen.holds(witness.point) and _is_within_bounds(inputs, witness.point)):
            faults.append(f"the witness {witness.point} is not admissible in {within!r}")
    return outcome, faults
