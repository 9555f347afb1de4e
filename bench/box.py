"""Loads looks one after another into the simulated default box, through its UART.

For each look it prints the error measured on the simulated Verilog, the error that `load` states,
and the load time. The wire time is that of the bytes at 3 Mbaud.
"""

import argparse

import aces
import cubes
import look_selection
import numpy as np
from grading import GRADE, LoadTimer

import lutloom
from lutloom.gen.box.chain import fit_chain
from lutloom.gen.box.fixed_fit import insert_core_plan
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.pixel_error import compute_pixel_errors
from lutloom.gen.ir.stimulus import find_worst_pixel, generate_stimulus
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.simulate import simulate_search


def build_seven_stage_look() -> lutloom.ProcessList:
    """Return a look with every ColorBox stage: curve, matrix, curve, cube, curve, matrix, curve."""
    x = np.linspace(0, 1, 4096)[:, None]
    curves = [x ** [1.1, 1.2, 1.15], x - 0.05 * np.sin(2 * np.pi * x), x**1.05, x ** [0.9, 1, 0.95]]
    a, b, c, d = map(lutloom.LUT1D, curves)
    wider, narrower = (lutloom.Matrix(np.eye(3) * k + (1 - k) / 3) for k in (1.1, 0.85))
    cube = lutloom.LUT3D(lutloom.load("builtin:logc-rec709")(create_identity_lattice(33)))
    return lutloom.ProcessList([a, wider, b, cube, c, narrower, d])


def measure_fixed_looks(pixel_count: int) -> None:
    """Print the error and area of boxes with a fixed look, measured on their models.

    An unclamped CDL precedes each fixed look, and a LogC4 conversion precedes that for ACES views.
    """
    views = {"aces2-srgb": (aces.GRADED_VIEW, 1)}
    views["aces2-pq"] = aces.LOOKS["aces2-pq"].replace("ARRI LogC4", "ACEScct"), 64
    print("| Fixed look | Stated | Worst found | 99.9% | Block RAMs | Multipliers | LUTs, about |")
    print("|---|" + "--:|" * 6)
    for name in ("logc4-709", "cct-pq", "slog3-709", *views):
        live_look, bound = lutloom.ProcessList([lutloom.CDL(**GRADE, style="FwdNoClamp")]), 1
        if name in views:
            source, bound = views[name]
            live_look, fixed = lutloom.load(aces.CAMERA) + live_look, lutloom.load(source)
        else:
            fixed = lutloom.ProcessList([lutloom.LUT3D(cubes.sample_show_lut(name, 65))])
        box = lutloom.compile_box(fixed=fixed, board="ulx3s-85f", max_error=bound, freq_mhz=74.25)
        fit, resources = fit_chain(live_look + fixed, box.shape, bound), box.contents.resources
        design = insert_core_plan(fit.design, box.fixed_core_plan)
        max_error, _ = find_worst_pixel(design.input, design.errors, pixel_count)
        errors = compute_pixel_errors(
            design.errors(generate_stimulus(design.input, pixel_count // 4))
        )
        figures = f"{fit.error:.2f}{', sampled' * fit.sampled} | {max_error:.2f}"
        sizes = f"{resources.brams} | {resources.multipliers} | {round(resources.luts, -3):,}"
        print(f"| {name} | {figures} | {np.percentile(errors, 99.9):.2f} | {sizes} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    look_selection.add_arguments(parser)
    parser.add_argument("--model", action="store_true", help="measure the model, not the Verilog")
    parser.add_argument("--pixels", type=int, default=1_000_000)
    parser.add_argument("--before", nargs="*", default=[], help="also these, with a CDL before")
    parser.add_argument("--after", nargs="*", default=[], help="also these, with a CDL after")
    parser.add_argument("--seven", action="store_true", help="also a ColorBox's seven stages")
    parser.add_argument("--fixed", action="store_true", help="boxes with a fixed look instead")
    arguments = parser.parse_args()
    if arguments.fixed:
        return measure_fixed_looks(arguments.pixels)
    looks = {
        name: lutloom.load(*files) for name, files in look_selection.select_looks(arguments).items()
    }
    grade = lutloom.ProcessList([lutloom.CDL(**GRADE)])
    looks |= {f"CDL, {name}": grade + looks[name] for name in arguments.before}
    looks |= {f"{name}, CDL": looks[name] + grade for name in arguments.after}
    looks |= {"seven stages": build_seven_stage_look()} if arguments.seven else {}

    box_design = lutloom.compile_box()
    timer, box = LoadTimer(box_design), None if arguments.model else SimulatedBox(box_design)
    print("| Look | Measured | Stated | Host, ms | Waiting, ms |\n|---|--:|--:|--:|--:|")
    for name, look in looks.items():
        loaded, (host_ms, wait_ms) = timer.load(look, max_error=1e3)
        design = loaded.design
        if box:
            box.connect().send(loaded)
            measured = simulate_search(design, arguments.pixels, hardware=box.core).max_error
        else:
            measured, _ = find_worst_pixel(design.input, design.errors, arguments.pixels)
        stated = f"{loaded.max_error:.2f}" + ", sampled" * loaded.sampled
        print(f"| {name} | {measured:.2f} | {stated} | {host_ms:.0f} | {wait_ms:.0f} |", flush=True)


if __name__ == "__main__":
    main()
