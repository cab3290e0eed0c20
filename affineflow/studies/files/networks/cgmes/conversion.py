"""From a model's files to a net: what is changed for the converter, and the steps after it."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from affineflow.grid.adapter import Net
from affineflow.studies.files.networks import converted
from affineflow.studies.files.networks.cgmes import controls, equipment, limits, solution, taps
from affineflow.studies.files.networks.cgmes.documents import unpacked
from affineflow.studies.files.networks.cgmes.model import CimModel, CimTables

_WITH_POWER = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "SynchronousMachine")
_NEEDED = dict.fromkeys((*_WITH_POWER, "EquivalentInjection", *equipment.INJECTIONS), ("p", "q")) | {
    "ACLineSegment": ("r", "x"),
    "PowerTransformerEnd": ("ratedU",),
    "BaseVoltage": ("nominalVoltage",),
    "LinearShuntCompensator": ("sections", "bPerSection"),
    **dict.fromkeys(taps.CHANGERS, ("step", "neutralStep")),
}
# The converter knows four classes of switch, and would leave a gap in the network for any of these.
_OTHER_SWITCHES = ("Fuse", "Jumper", "Recloser", "Sectionaliser", "DisconnectingCircuitBreaker", "ProtectedSwitch")
# It would make these zero or NaN.
_DEFAULTS = {"ACLineSegment": ("bch", "gch"), "PowerTransformerEnd": ("r", "x", "b", "g")}
_DEFAULTS["LinearShuntCompensator"] = ("gPerSection",)
_UNRATED_MVA = 100.0


def read_cgmes(sources: Sequence[Path]) -> tuple[Net, list[str]]:
    """Return the net, and notes on what it does not take from the files."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    with tempfile.TemporaryDirectory() as folder:
        documents = unpacked(sources, Path(folder))
        notes, parser = documents.notes, CimParser(cgmes_version=documents.version)
        parser.parse_files([str(path) for path in documents.paths])
    model = CimModel(parser.get_cim_dict())
    model.require_nodes()
    model.require_numbers(_NEEDED)
    notes += solution.take_positions(model)
    changers = taps.present_settings(model)
    with converted.converter_log(notes):
        _prepare(parser, model, changers)
        net = from_cim_dict(parser, cim_version=documents.version, create_tap_controller=False)
    # Neither is plain data, so the net could not be saved and read again.
    del net["report_container"], net["CGMES"]
    net.name = sources[0].stem
    notes += equipment.complete(net, model) + taps.fold(net, model, changers)
    notes += limits.apply(net, model)
    state = solution.stored_state(net, model)
    notes += solution.take_powers(net, model, state)
    notes += controls.apply(net, model, state) + converted.settle_setpoints(net)
    notes += converted.settle_slacks(net, solution.reference_buses(net, model))
    return net, notes + solution.compare(net, state)


def _prepare(parser: Any, model: CimModel, changers: pd.DataFrame) -> None:
    profiles: CimTables = parser.get_cim_dict()
    for tables in (profiles["eq"], profiles["ssh"]):
        switches = [tables[kind] for kind in ("Switch", *_OTHER_SWITCHES) if kind in tables]
        tables["Switch"] = pd.concat(switches, ignore_index=True)
    _repeat_in_own_class(profiles, model)
    parser.prepare_cim_net()
    eq, ssh = (parser.get_cim_dict()[profile] for profile in ("eq", "ssh"))
    for kind, attributes in _DEFAULTS.items():
        eq[kind] = eq[kind].fillna(dict.fromkeys(attributes, 0.0))
    taps.take_from_converter(eq, changers)
    lines, ends, machines = eq["ACLineSegment"], eq["PowerTransformerEnd"], eq["SynchronousMachine"]
    lines["length"] = model.numbers("length", lines["rdfId"]).where(lambda length: length > 0, 1.0)
    # Any rating serves as the base of the impedance, which the files give in ohms.
    ends["ratedS"] = model.numbers("ratedS", ends["rdfId"]).where(lambda mva: mva > 0, _UNRATED_MVA)
    # The converter asks only whether the control is enabled, not whether this machine takes part.
    takes_part = model.flags("controlEnabled", machines["rdfId"], True)
    eq["SynchronousMachine"] = machines.assign(RegulatingControl=machines["RegulatingControl"].where(takes_part, ""))
    _define_once(parser.get_cim_dict())
    # It would give a machine its rated power, and fails on many HVDC links. Both are added later.
    for kind in ("AsynchronousMachine", "DCLineSegment"):
        eq[kind] = eq[kind].iloc[:0]

    # The converter reads CGMES 3's inService for some classes, takes a missing one for false, and fails on lines.
    ssh["Terminal"] = model.terminals["live"].rename("connected").rename_axis("rdfId").reset_index()
    _settle_flags(eq, ssh, model)
    parser.set_cim_data_types()
    for table in (lines, *(table for table in ssh.values() if "inService" in table)):
        table["inService"] = True


def _define_once(profiles: CimTables) -> None:
    """A base voltage or a node that several files define would double all that is connected to it."""
    eq, boundary = profiles["eq"], profiles["eq_bd"]
    eq["BaseVoltage"] = pd.concat([eq["BaseVoltage"], boundary["BaseVoltage"]]).drop_duplicates("rdfId")
    boundary["BaseVoltage"] = boundary["BaseVoltage"].iloc[:0]
    for profile, kind in (("eq", "ConnectivityNode"), ("tp", "TopologicalNode")):
        own = profiles[profile][kind] = profiles[profile][kind].drop_duplicates("rdfId")
        if (shared := profiles.get(f"{profile}_bd")) is not None:
            shared[kind] = shared[kind][~shared[kind]["rdfId"].isin(own["rdfId"])].drop_duplicates("rdfId")


def _settle_flags(eq: dict[str, pd.DataFrame], ssh: dict[str, pd.DataFrame], model: CimModel) -> None:
    """The converter does not know 1 for true, and closes a switch without a state even if it is normally open."""
    for kind, table in ssh.items():
        for flag in table.columns.intersection(["enabled", "controlEnabled", "regulationStatus"]):
            table[flag] = model.flags(flag, table["rdfId"])
        if "open" in table:
            ids = eq[kind]["rdfId"]
            is_open = model.flags("open", ids).where(model.text("open", ids).notna(), model.flags("normalOpen", ids))
            ssh[kind] = pd.DataFrame({"rdfId": ids, "open": is_open}).reindex(columns=table.columns)


def _repeat_in_own_class(profiles: CimTables, model: CimModel) -> None:
    """An SSH profile may leave out an object, or state it under a parent class. The converter needs its row."""
    for kind, table in profiles["ssh"].items():
        if kind in profiles["eq"] and "rdfId" in profiles["eq"][kind]:
            ids = profiles["eq"][kind]["rdfId"]
            attributes = {name: model.text(name, ids) for name in table.columns.drop("rdfId").unique()}
            profiles["ssh"][kind] = pd.DataFrame({"rdfId": ids, **attributes})
