"""Prints the block RAM, latency and error of compressed cubes as a Markdown table.

The cubes are ACES output transforms, which OpenColorIO samples from its built-in configs. With
`--write DIR` they are saved as CLF files, for `lutloom synth`.
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import PyOpenColorIO

import lutloom
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.stimulus import find_worst_pixel

ocio: Any = PyOpenColorIO  # it has no type stubs

ACES_1, ACES_2 = (
    "studio-config-v2.2.0_aces-v1.3_ocio-v2.4",
    "studio-config-v4.0.0_aces-v2.0_ocio-v2.5",
)
SDR, PQ = "Rec.1886 Rec.709 - Display", "Rec.2100-PQ - Display"
SHOW_LUTS = {  # a config, a source, a display and a view
    "logc4-709": (ACES_2, "ARRI LogC4", SDR, "ACES 2.0 - SDR 100 nits (Rec.709)"),
    "cct-pq": (ACES_2, "ACEScct", PQ, "ACES 2.0 - HDR 1000 nits (P3 D65)"),
    "slog3-709": (ACES_1, "S-Log3 S-Gamut3.Cine", SDR, "ACES 1.0 - SDR Video"),
    "cct-709": (ACES_2, "ACEScct", SDR, "ACES 2.0 - SDR 100 nits (Rec.709)"),
}
COLUMNS = ("Look", "Block RAMs", "Multipliers", "Latency", "Error", "Budget", "Compile, s")
PIXELS = 100_000


def sample_show_lut(name: str, *sizes: int) -> np.ndarray:
    """Return the lattice of the show LUT `name` at `sizes`, to six decimals as a grading system
    saves it.
    """
    return sample_view(*SHOW_LUTS[name], sizes=sizes)


def sample_view(config: str, *view: str, sizes: tuple[int, ...]) -> np.ndarray:
    """Return the lattice at `sizes` of `view`: a source, a display and a view of `config`."""
    processor = ocio.Config.CreateFromBuiltinConfig(config).getProcessor(
        *view, ocio.TRANSFORM_DIR_FORWARD
    )
    table = np.ascontiguousarray(create_identity_lattice(*sizes), np.float32)
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS).applyRGB(table)
    return table.astype(float).clip(0, 1).round(6)


def build_looks() -> dict[str, tuple[list[Any], dict[str, Any]]]:
    """Return the nodes and the compile options of each look to measure, by name."""
    cubes = {name: lutloom.LUT3D(sample_show_lut(name, 65)) for name in SHOW_LUTS}
    base_cube = cubes["logc4-709"]
    noise = np.random.default_rng(0).normal(0, 1 / 1023, np.shape(base_cube.table))
    srgb = [lutloom.Exponent(2.4, 0.055, style) for style in ("monCurveFwd", "monCurveRev")]
    linear = lutloom.ProcessList(srgb[:1])(base_cube.table)
    return {name: ([cube], {}) for name, cube in cubes.items()} | {
        "2 pixels a clock": ([base_cube], {"pixels_per_clock": 2}),
        "12 bits": ([base_cube], {"in_bits": 12, "out_bits": 12}),
        "57 points": ([lutloom.LUT3D(sample_show_lut("logc4-709", 57))], {}),
        "Noise of 1 code RMS": ([lutloom.LUT3D(base_cube.table + noise)], {}),
        "In linear light, then sRGB": ([lutloom.LUT3D(linear), srgb[1]], {}),
    }


def main() -> None:
    os.environ["LUTLOOM_RECOMPILE"] = "1"  # The compilations are timed.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", type=Path, metavar="DIR")
    if directory := parser.parse_args().write:
        directory.mkdir(parents=True, exist_ok=True)
        for name in SHOW_LUTS:
            look = lutloom.ProcessList([lutloom.LUT3D(sample_show_lut(name, 65))])
            lutloom.save(look, directory / f"{name}.clf")
        return
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}")
    for name, (nodes, options) in build_looks().items():
        start_cpu_s = time.process_time()
        design = lutloom.compile(lutloom.ProcessList(nodes), **options)
        seconds, resources = time.process_time() - start_cpu_s, design.resources
        error, _ = find_worst_pixel(design.input, design.errors, PIXELS)
        print(
            f"| {name} | {resources.brams} | {resources.multipliers} | {design.latency} | "
            f"{error:.3f} | {design.error_budget:.3f} | {seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
