"""`affineflow demo`: a first study, which needs no file."""

from pathlib import Path
from typing import Annotated

import typer

from affineflow.cli import EXIT_NOT_VERIFIED, _terminal
from affineflow.errors import InputError

# Name, bus, rated MW and forecast speed in m/s, as in cases/cigre-mv.toml.
_FARMS = (("north", 7, 9.0, 9.0), ("south", 14, 6.0, 8.0))


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture: PNG, SVG or PDF.")] = Path(
        "affineflow-demo.png"
    ),
) -> None:
    """Put two wind farms on the CIGRE MV network, print the proven ranges and their causes, and save a picture."""
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--output {output} must end in .png, .svg or .pdf")
    _terminal.say("Two Fujian-type wind farms on the CIGRE medium-voltage network", bold=True)
    with _terminal.importing():
        from pandapower.networks import create_cigre_network_mv

        from affineflow.grid import create_wind_farm, run_interval_pf
        from affineflow.plants import fujian_farm
        from affineflow.report.drawing import save_figure
        from affineflow.report.grid import plot_overview
        from affineflow.report.single import single_findings

    with _terminal.explaining_waits():
        net = create_cigre_network_mv()
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
        for name, bus, rated_mw, speed_m_s in _FARMS:
            create_wind_farm(net, bus, fujian_farm(name).scaled(rated_mw), speed_m_s)
        # pandapower compiles its own solver at every start, which takes far longer than it saves here.
        result = run_interval_pf(net, numba=False)
        _terminal.show(single_findings(net, result))
    if not result.verified:
        raise typer.Exit(EXIT_NOT_VERIFIED)
    save_figure(plot_overview(net, result), output)
    _terminal.say(f"\nSaved the voltage bands and impacts as {output}")
