"""Loads show LUTs, each after a CDL, into a box with the slot `cube65`, and prints their figures.

A new cube's time covers reading its file, fitting it, and a modelled link at 3 Mbaud. The update
rate is that of the slowest control of the CDL. With `--verilog`, each look is also loaded into the
box's Verilog and measured there, which takes about a minute a cube.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cubes
import numpy as np
from cubes import ACES_1, ACES_2, PQ, SDR
from grading import GRADE, STEPS, LoadTimer

import lutloom
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.simulate import simulate_design

SHAPE = "curve,matrix,curve,matrix,cube65,curve"
COLUMNS = ("Cube", "Stated error", "Kilobytes", "Host, s", "Total, s", "Updates a second")
UPDATE_COUNT, PIXEL_COUNT = 5, 100_000
LUMA_WEIGHTS = np.array([0.2126, 0.7152, 0.0722])
P3, HLG = "P3-D65 - Display", "Rec.2100-HLG - Display"
VIEWS = cubes.SHOW_LUTS | {
    "vlog-p3": (ACES_2, "V-Log V-Gamut", P3, "ACES 2.0 - SDR 100 nits (P3 D65)"),
    "logc3-709": (ACES_1, "ARRI LogC3 (EI800)", SDR, "ACES 1.0 - SDR Video"),
    "clog2-hlg": (ACES_2, "CanonLog2 CinemaGamut D55", HLG, "ACES 2.0 - HDR 1000 nits (P3 D65)"),
    "dwg-pq": (ACES_2, "DaVinci Intermediate WideGamut", PQ, "ACES 2.0 - HDR 4000 nits (Rec.2020)"),
}


def emulate_film(table: np.ndarray) -> np.ndarray:
    """Return `table` with lifted blacks, an S-curve, and crosstalk that depends on the density."""
    density = -np.log10(0.004 + 0.996 * table**2.2)
    mixed = density + 0.12 * np.sin(1.3 * density) * (np.roll(density, 1, axis=-1) - density)
    toned = (10.0**-mixed).clip(0, 1) ** (1 / 2.2)
    luma = (toned @ LUMA_WEIGHTS)[..., None]
    return (toned + 0.15 * np.sin(2 * np.pi * luma) * (toned - luma) - 0.02 * luma).clip(0, 1)


def add_noise(table: np.ndarray, rms_codes: float) -> np.ndarray:
    """Return `table` with Gaussian noise of `rms_codes` 10-bit codes."""
    return (table + np.random.default_rng(0).normal(0, rms_codes / 1023, table.shape)).clip(0, 1)


def list_cubes() -> dict[str, Callable[[], np.ndarray]]:
    """Return a function that computes each cube's table, by name."""

    def sample(name: str = "vlog-p3", size: int = 65) -> np.ndarray:
        return cubes.sample_view(*VIEWS[name], sizes=(size,))

    return {name: lambda name=name: sample(name) for name in VIEWS} | {
        "64-points": lambda: sample(size=64),
        "47-points": lambda: sample(size=47),
        "33-points": lambda: sample(size=33),
        "legal-range": lambda: (64 + 876 * sample()) / 1023,
        "10-bit": lambda: np.rint(1023 * sample()) / 1023,
        "12-bit": lambda: np.rint(4095 * sample()) / 4095,
        "film": lambda: emulate_film(sample()),
        "noise-0.25": lambda: add_noise(sample(), 0.25),
        "noise-2": lambda: add_noise(sample(), 2),
    }


def write_cube(path: Path, table: np.ndarray) -> None:
    """Write `table` as a .cube file with six decimals."""
    rows = table.transpose(2, 1, 0, 3).reshape(-1, 3)
    np.savetxt(path, rows, "%.6f", header=f"LUT_3D_SIZE {len(table)}", comments="")


def measure_update_rate(timer: LoadTimer, cube: lutloom.ProcessList) -> float:
    """Return the updates a second of the slowest control of a CDL before `cube`."""
    mean_times_ms = []
    for name, step in STEPS.items():
        times_ms = []
        for index in range(1, UPDATE_COUNT + 1):
            values = GRADE.copy()
            values[name] = (GRADE[name] - index * step).round(6)
            grade = lutloom.CDL(**values)
            times_ms.append(timer.load(lutloom.ProcessList([grade]) + cube)[1].sum())
        mean_times_ms.append(np.mean(times_ms))
    return 1e3 / max(mean_times_ms)


def main() -> None:
    os.environ["LUTLOOM_RECOMPILE"] = "1"  # The compression is timed.
    parser, tables = argparse.ArgumentParser(description=__doc__), list_cubes()
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(tables))
    parser.add_argument("--verilog", action="store_true", help="also simulate the Verilog")
    arguments = parser.parse_args()
    design = lutloom.compile_box(shape=SHAPE, board="ulx3s-85f")
    timer, simulated = LoadTimer(design), SimulatedBox(design) if arguments.verilog else None
    columns = [*COLUMNS, *["Simulated error"] * arguments.verilog]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for name in arguments.names or tables:
        with tempfile.TemporaryDirectory() as directory:
            write_cube(path := Path(directory) / f"{name}.cube", tables[name]())
            start_s, cube = time.process_time(), lutloom.load(path)
            read_s = time.process_time() - start_s
        look = lutloom.ProcessList([lutloom.CDL(**GRADE)]) + cube
        try:
            loaded, times_ms = timer.load(look)
        except lutloom.FitError as error:
            print(f"| {name} | {error} |", flush=True)
            continue
        cells = [
            f"{loaded.max_error:.2f}, {'sampled' if loaded.sampled else 'proved'}",
            f"{loaded.bytes_sent / 1e3:.0f}",
            f"{read_s + times_ms[0] / 1e3:.2f}",
            f"{read_s + times_ms.sum() / 1e3:.2f}",
            f"{measure_update_rate(timer, cube):.0f}",
        ]
        if simulated:
            active = simulated.connect().load(look).design
            result = simulate_design(active, (), None, PIXEL_COUNT, 0, simulated.core)
            cells.append(f"{result.max_error:.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
