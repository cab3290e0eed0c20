import copy
import io
import zipfile

import numpy as np
import pandapower as pp
import pytest

from affineflow.errors import InputError
from affineflow.studies.files import read_network, read_study
from affineflow.studies.files.networks.cgmes import documents as unpacking
from tests.studies.files.cgmes_sample import BASES_KV, direct, documents

MODEL = documents()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def folder_of(tmp_path, profiles):
    (tmp_path / "model").mkdir()
    for name, text in profiles.items():
        (tmp_path / "model" / f"{name}.xml").write_text(text)
    return tmp_path / "model"


def assert_is_the_direct_grid(net, truth=None):
    pp.runpp(net, numba=False)
    found = net.res_bus.set_index(net.bus["name"]).loc[list(BASES_KV), ["vm_pu", "va_degree"]]
    np.testing.assert_allclose(found, (truth or direct()).res_bus[["vm_pu", "va_degree"]], atol=1e-7)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A zip of zips, with the boundary set beside it and once more within."""
    folder = tmp_path_factory.mktemp("cgmes")
    members = {f"{name}.zip": zipped({f"{name}.xml": text}) for name, text in MODEL.items()}
    (folder / "grid.zip").write_bytes(zipped(members | {"readme.txt": "", "__MACOSX/._EQ.xml": "\0"}))
    (folder / "boundary.xml").write_text(MODEL["BD"])
    (folder / "study.toml").write_text('version = 1\n[network]\nfile = ["grid.zip", "boundary.xml"]\n')
    return read_study(folder / "study.toml")


def test_a_study_reads_the_grid_that_the_files_describe(study):
    assert_is_the_direct_grid(study.net)
    assert [file.name for file in study.files] == ["study.toml", "grid.zip", "boundary.xml"]
    assert study.net.sgen.set_index("name").loc["Solar", ["type", "max_p_mw"]].tolist() == ["PV", 9]


def test_limits_and_tap_control_are_those_of_the_files(study):
    net = study.net
    assert net.line.set_index("name").loc["Main", ["max_i_ka", "max_loading_percent"]].tolist() == [0.4, 100]
    assert net.trafo["df"].item() == pytest.approx(np.sqrt(3) * 20 * 1.0 / 40)
    east = net.bus.set_index("name").loc["East"]
    assert [east["min_vm_pu"], east["max_vm_pu"]] == pytest.approx([0.9 * 115 / 110, 1.1])
    control = net.controller["object"].item()
    assert (control.side, control.vm_lower_pu, control.vm_upper_pu) == ("lv", *map(pytest.approx, (1.015, 1.045)))


def test_notes_tell_what_is_chosen_or_left_out(study):
    endings = ["read: 'readme.txt'.", "to: 'East'.", "loading: 'Capacitor', 'Stub'.", "of: 'Main'."]
    endings += ["run_control: 'Trafo'.", "imbalance: 'Plant'."]
    assert [note[-len(ending) :] for note, ending in zip(study.notes, endings, strict=True)] == endings


def test_cgmes_3_in_a_folder_is_checked_against_its_solution_and_can_be_saved(tmp_path):
    profiles = documents("3.0")
    profiles["SV"] = profiles["SV"].replace("<cim:SvVoltage.v>113.", "<cim:SvVoltage.v>114.")
    with pytest.warns(UserWarning) as warned:
        net = read_network(folder_of(tmp_path, profiles))
    assert "by up to 0.009 pu, most at 'West'" in str(warned[-1].message)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_is_the_direct_grid(read_network(tmp_path / "net.json"))


def shifter(kind, name, end, **attributes):
    """A phase shifter at three steps from neutral."""
    kind = f"PhaseTapChanger{kind}"
    return [
        ("EQ", kind, name, {"TransformerEnd": end, "neutralStep": 1, **attributes}),
        ("SSH", kind, name, {"step": 4}),
    ]


TABULAR = shifter("Tabular", "Table", "end1", PhaseTapChangerTable="Points")


def open_switches():
    """One is open by its state, and one, which has none, by its normal state."""
    objects = [("EQ", "Breaker", "Tie", {"normalOpen": "true"}), ("EQ", "Switch", "Link", {"normalOpen": "false"})]
    for name in ("Tie", "Link"):
        for end, node in enumerate(("West", "Yard"), 1):
            objects.append(("EQ", "Terminal", f"{name}{end}", {"ConductingEquipment": name, "sequenceNumber": end}))
            objects.append(("TP", "Terminal", f"{name}{end}", {"TopologicalNode": node}))
    return [*objects, ("SSH", "Switch", "Link", {"open": "true"})]


def test_every_tap_changer_and_switch_counts_at_its_position(tmp_path):
    point = {"PhaseTapChangerTable": "Points", "step": 4, "ratio": 1.02, "angle": 5, "r": 10, "x": 10}
    objects = [
        *TABULAR,
        *open_switches(),
        ("EQ", "PhaseTapChangerTablePoint", "Point", point),
        *shifter("Symmetrical", "Sym", "end1", voltageStepIncrement=2),
        *shifter("Asymmetrical", "Asym", "end2", voltageStepIncrement=1, windingConnectionAngle=60),
        *shifter("Linear", "Lin", "end2", stepPhaseShiftIncrement=0.5),
        ("SV", "SvTapStep", "Solved", {"TapChanger": "Tap", "position": 1}),
    ]
    profiles = documents(objects=objects)
    profiles["SSH"] = profiles["SSH"].replace(">true<", ">1<")
    profiles["SV"] = profiles["SV"].replace("SvVoltage.v>", "SvVoltage.unknown>")
    with pytest.warns(UserWarning):
        net = read_network(folder_of(tmp_path, profiles))
    truth, turn = copy.deepcopy(direct()), 1 + 0.03 * np.exp(1j * np.pi / 3)
    truth.trafo[["vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"]] *= [1.02, abs(turn), 1.1, 1.1]
    truth.trafo["shift_degree"] = 5 + np.degrees(2 * np.arctan(0.03) - np.angle(turn)) - 1.5
    truth.trafo["tap_pos"] = 1
    pp.runpp(truth, numba=False)
    assert_is_the_direct_grid(net, truth)
    assert net.controller["object"].item().side == "lv"


def test_an_svc_and_hvdc_converters_give_their_solved_power_or_hold_their_voltage(tmp_path):
    objects = [
        ("SSH", "StaticVarCompensator", "Svc", {"q": 0}),
        ("SSH", "VsConverter", "Link", {"p": 0, "q": 0}),
        ("SV", "SvPowerFlow", "SvcFlow", {"Terminal": "Svc1", "p": 0, "q": 7}),
        ("SV", "SvPowerFlow", "LinkFlow", {"Terminal": "Link1", "p": 3, "q": -2}),
        ("SSH", "VsConverter", "Holder", {"p": -1, "q": 0, "qPccControl": "voltagePcc", "targetUpcc": 112}),
    ]
    extra = [
        ("StaticVarCompensator", "Svc", "West"),
        ("VsConverter", "Link", "West"),
        ("VsConverter", "Holder", "East"),
    ]
    profiles = documents(extra=extra, objects=objects)
    # A boundary set may define the model's own nodes again.
    profiles["TP_BD"] = profiles["TP"].replace("/Topology/", "/TopologyBoundary/")
    with pytest.warns(UserWarning):
        net = read_network(folder_of(tmp_path, profiles))
    assert (len(net.bus), len(net.load)) == (6, 1)
    pp.runpp(net, numba=False)
    assert net.res_shunt["q_mvar"].item() == pytest.approx(7)
    assert net.res_sgen[net.sgen["name"] == "Link"].to_numpy().tolist() == [[-3, 2]]
    holder = net.res_gen[net.gen["name"] == "Holder"].squeeze()
    assert (holder["p_mw"], holder["vm_pu"]) == pytest.approx((1, 112 / 110))
    assert "Holder" not in set(net.sgen["name"])


BOMB = '<?xml version="1.0"?><!DOCTYPE r [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><r>&b;</r>'


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"SSH": None}, "lacks the profile SSH"),
        ({"TP": None}, "lacks the profile TP"),
        ({"BD": None}, "base voltage of 'levelWest'.*boundary set"),
        ({"SSH2": MODEL["SSH"].replace(">25<", ">26<")}, "several SSH profiles"),
        ({"SSH": MODEL["SSH"].replace(">25<", ">25,5<")}, "number as p of the EnergyConsumer 'Demand'"),
        ({"TP": MODEL["TP"].replace('"#_Fused"', '"#_Abroad"')}, "nodes of 'Fuse', 'Demand'. Add the boundary set"),
        ({"SSH": MODEL["SSH"].replace("connected>true", "connected>yes", 1)}, "neither true nor false at 'Main1'"),
        ({"EQ": MODEL["EQ"][:900]}, "EQ.xml is not well-formed XML.*line"),
        ({"SV": documents("3.0")["SV"]}, "CGMES 2.4.15 and SV.xml is CGMES 3.0"),
        ({"SV": BOMB}, "SV.xml has a DOCTYPE"),
        (documents(objects=TABULAR), "phase shifter at 'Trafo' lacks its present step"),
        ({"BD": MODEL["BD"].replace(">115<", ">220<")}, "'Capacitor', 'Main' join buses whose nominal voltages"),
        (
            {"SV": MODEL["SV"].replace(".v>113.", ".v>116.").replace(".angle>0.0<", ".angle>3<")},
            "far from .* 0.027 pu, most at 'West'; the angle .* 3.0°, most at .*'Main'.* leave the SV profile out",
        ),
        (documents(extra=[("FrequencyConverter", "Rail", "Town")]), "leaves out the FrequencyConverter 'Rail'"),
    ],
)
def test_a_model_that_would_be_misread_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_network(folder_of(tmp_path, {name: text for name, text in (MODEL | changes).items() if text}))


def test_archives_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", 2**20)
    nested = zipped({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({})})})})
    cases = {"unpacks to more": zipped({"EQ.xml": " " * 2**21}), "inside 3 other": nested, "cannot be unpacked": b"PK"}
    for message, content in cases.items():
        (tmp_path / "grid.zip").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_network(tmp_path / "grid.zip")


@pytest.mark.parametrize(
    ("suffix", "advice"),
    [("raw", "psse2mpc"), ("rawx", "pypowsybl"), ("SAV", "as a .raw"), ("pfd", "from_pfd"), ("dgs", "CGMES")],
)
def test_other_tools_files_get_advice(suffix, advice):
    with pytest.raises(InputError, match=advice):
        read_network(f"grid.{suffix}")
