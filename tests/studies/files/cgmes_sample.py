"""A small CGMES model with what pandapower's converter drops or misreads, and the same grid built directly."""

from functools import cache

import numpy as np
import pandapower as pp

NAMESPACES = {"2.4.15": "http://iec.ch/TC57/2013/CIM-schema-cim16#", "3.0": "http://iec.ch/TC57/CIM100#"}
ADDRESSES = {
    "2.4.15": ("EquipmentCore", "SteadyStateHypothesis", "Topology", "StateVariables", "EquipmentBoundary"),
    "3.0": ("CoreEquipment-EU", "SteadyStateHypothesis-EU", "Topology-EU", "StateVariables-EU", "EquipmentBoundary-EU"),
}
PROFILES = ("EQ", "SSH", "TP", "SV", "BD")
# East is on a base of 115 kV, though lines join it to 110 kV.
BASES_KV = {"West": 110, "East": 115, "Yard": 110, "Town": 20, "Spur": 110}


@cache
def direct():
    net = pp.create_empty_network()
    west, east, yard, town, spur = (pp.create_bus(net, min(kv, 110), name=name) for name, kv in BASES_KV.items())
    pp.create_gen(net, west, 30, vm_pu=113 / 110, slack=True)
    for start, end, r, x, b in ((west, east, 2, 12, 1e-4), (east, yard, 0.5, -3, 0), (west, spur, 1, 9, 3e-4)):
        pp.create_line_from_parameters(net, start, end, 1, r, x, 1e9 * b / (100 * np.pi), 1)
    pp.create_switch(net, spur, 2, "l", closed=False)
    base_ohm = 110**2 / 40
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    vkr, vk = 100 / base_ohm, 100 * np.hypot(1, 36) / base_ohm
    pp.create_transformer_from_parameters(net, yard, town, 40, 110, 20, vkr, vk, 0, 0, **taps)
    pp.create_load(net, town, 25, 8)
    pp.create_sgen(net, town, 6, -1)
    pp.create_sgen(net, east, 4, 2)
    pp.runpp(net, numba=False)
    return net


def documents(version="2.4.15", extra=(), objects=()):
    """Return each profile's text, with `extra` (class, name, node) and `objects` (profile, class, id, attributes)."""
    parts = {profile: [] for profile in PROFILES}

    def add(profile, kind, key, /, **attributes):
        identity = f'rdf:about="#_{key}"' if profile == "SSH" or (profile, kind) == ("TP", "Terminal") else ""
        if not identity:
            identity, attributes = f'rdf:ID="_{key}"', {"name": key, **attributes}
        cells = [
            f'<cim:{kind}.{name} rdf:resource="#_{value}"/>'
            if name[0].isupper()
            else f'<cim:{kind}.{name} rdf:resource="{NAMESPACES[version]}Kind.{value}"/>'
            if name in ("mode", "limitType", "kind", "qPccControl")
            else f"<cim:{kind}.{name}>{value}</cim:{kind}.{name}>"
            for name, value in attributes.items()
        ]
        parts[profile].append(f"<cim:{kind} {identity}>\n{''.join(cells)}\n</cim:{kind}>")

    def equipment(kind, key, nodes, state=None, **attributes):
        add("EQ", kind, key, **attributes)
        if state:
            add("SSH", kind, key, **state)
        for number, node in enumerate(nodes, 1):
            add("EQ", "Terminal", f"{key}{number}", ConductingEquipment=key, sequenceNumber=number)
            add("TP", "Terminal", f"{key}{number}", TopologicalNode=node)
            add("SSH", "Terminal", f"{key}{number}", connected=str(node != "Spur").lower())

    def limit(kind, terminal, value, of_type):
        add("EQ", "OperationalLimitSet", f"set{terminal}{of_type}", Terminal=terminal)
        links = {"OperationalLimitSet": f"set{terminal}{of_type}", "OperationalLimitType": of_type}
        add("EQ", kind, f"{terminal}{of_type}", **links, **{"value" if version == "2.4.15" else "normalValue": value})

    add("EQ", "GeographicalRegion", "Land")
    add("EQ", "SubGeographicalRegion", "Shire", Region="Land")
    add("EQ", "Substation", "Station", Region="Shire")
    for kv in (20, 110, 115):
        add("BD", "BaseVoltage", f"kv{kv}", nominalVoltage=kv)
    add("EQ", "BaseVoltage", "kv20", nominalVoltage=20)
    solved = direct()
    for bus, (node, kv) in enumerate(BASES_KV.items()):
        add("EQ", "VoltageLevel", f"level{node}", BaseVoltage=f"kv{kv}", Substation="Station", lowVoltageLimit=0.9 * kv)
        add("TP", "TopologicalNode", node, BaseVoltage=f"kv{kv}", ConnectivityNodeContainer=f"level{node}")
        vm_pu, va_degree = solved.res_bus.fillna(0).loc[bus, ["vm_pu", "va_degree"]]
        add("SV", "SvVoltage", f"v{node}", TopologicalNode=node, v=vm_pu * min(kv, 110), angle=va_degree)
    add("TP", "TopologicalNode", "Fused", BaseVoltage="kv20", ConnectivityNodeContainer="levelTown")

    equipment("ACLineSegment", "Main", ["West", "East"], r=2, x=12, bch=1e-4, length=30)
    equipment("ACLineSegment", "Capacitor", ["East", "Yard"], r=0.5, x=-3, length=0)
    equipment("ACLineSegment", "Stub", ["West", "Spur"], r=1, x=9, bch=3e-4)
    equipment("PowerTransformer", "Trafo", ["Yard", "Town"])
    for end, kv, r, x in ((1, 110, 1, 36), (2, 20, 0, 0)):
        links = {"PowerTransformer": "Trafo", "Terminal": f"Trafo{end}"}
        add("EQ", "PowerTransformerEnd", f"end{end}", **links, endNumber=end, ratedS=40, ratedU=kv, r=r, x=x)
    steps = {"neutralStep": 0, "lowStep": -9, "highStep": 9, "stepVoltageIncrement": 1.5}
    add("EQ", "RatioTapChanger", "Tap", TransformerEnd="end1", TapChangerControl="TapControl", **steps)
    add("SSH", "RatioTapChanger", "Tap", step=2, controlEnabled="true")
    add("EQ", "TapChangerControl", "TapControl", mode="voltage", Terminal="Trafo2")
    add("SSH", "TapChangerControl", "TapControl", enabled="true", discrete="true", targetValue=20.6, targetDeadband=0.6)
    equipment("Fuse", "Fuse", ["Town", "Fused"], {"open": "false"})
    equipment("EnergyConsumer", "Demand", ["Fused"], {"p": 25, "q": 7})
    equipment("AsynchronousMachine", "Pump", ["Town"], {"p": 0, "q": 1})
    add("EQ", "PhotoVoltaicUnit", "Panels", maxP=9)
    equipment("PowerElectronicsConnection", "Solar", ["Town"], {"p": -6, "q": 1}, PowerElectronicsUnit="Panels")
    for name, node, p, q, is_on in (("Plant", "West", -30, 0, "true"), ("Mill", "East", -4, -2, "false")):
        add("EQ", "RegulatingControl", f"{name}Control", mode="voltage", Terminal=f"{name}1")
        add("SSH", "RegulatingControl", f"{name}Control", enabled="true", targetValue=113)
        state = {"p": p, "q": q, "controlEnabled": is_on, "referencePriority": 0}
        equipment("SynchronousMachine", name, [node], state, RegulatingControl=f"{name}Control", ratedS=60)
    for kind, name, node in extra:
        equipment(kind, name, [node])
    for profile, kind, key, attributes in objects:
        add(profile, kind, key, **attributes)
    if version == "3.0":
        equipment("ACLineSegment", "Retired", ["West", "Yard"], r=1, x=1)
        add("SSH", "Equipment", "Retired", inService="false")

    for of_type in ("patl", "tatl", "highVoltage"):
        add("EQ", "OperationalLimitType", of_type, **{"limitType" if version == "2.4.15" else "kind": of_type})
    limit("CurrentLimit", "Main1", 500, "patl")
    limit("CurrentLimit", "Main2", 400, "patl")
    limit("CurrentLimit", "Main2", 600, "tatl")
    limit("CurrentLimit", "Trafo2", 1000, "patl")
    limit("VoltageLimit", "Main2", 121, "highVoltage")

    return {
        profile: '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="{NAMESPACES[version]}" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">\n'
        f'<md:FullModel rdf:about="urn:uuid:{profile}">'
        f"<md:Model.profile>http://entsoe.eu/CIM/{address}/3/1</md:Model.profile></md:FullModel>\n"
        + "\n".join(parts[profile])
        + "\n</rdf:RDF>\n"
        for profile, address in zip(PROFILES, ADDRESSES[version], strict=True)
    }
