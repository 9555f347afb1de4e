"""Compares each look with formulas with the same look baked into 33-point and 65-point cubes.

    python bench/aces.py [--exhaustive] [NAME...]

It prints a Markdown table and draws the figure of docs/results.md. Certifying takes some minutes
for each look, once. `--exhaustive` takes as long again, and confirms each error by the report's
method.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import lutloom
from lutloom.gen.ir.pixel_error import compute_pixel_errors
from lutloom.sim.measure.accuracy import sample_errors
from lutloom.sim.measure.baked import BakedCube
from lutloom.sim.measure.checkpoint import Checkpoint
from lutloom.sim.measure.exhaustive import measure_all_inputs
from lutloom.sim.report.preview import generate_chart
from lutloom.sim.workers import create_workers

ACES2 = "ocio://studio-config-v4.0.0_aces-v2.0_ocio-v2.5#"
ACES1 = "ocio://studio-config-v2.2.0_aces-v1.3_ocio-v2.4#"
REC1886, SDR = "Rec.1886 Rec.709 - Display", "ACES 2.0 - SDR 100 nits (Rec.709)"
LOOKS = {
    "aces2-srgb": f"{ACES2}ARRI LogC4 -> sRGB - Display -> {SDR}",
    "aces2-rec1886": f"{ACES2}ARRI LogC4 -> {REC1886} -> {SDR}",
    "aces2-pq": f"{ACES2}ARRI LogC4 -> Rec.2100-PQ - Display -> ACES 2.0 - HDR 1000 nits (P3 D65)",
    "aces1-rec1886": f"{ACES1}ARRI LogC4 -> {REC1886} -> ACES 1.0 - SDR Video",
    "rec1886-hlg": f"{ACES2}{REC1886} -> Rec.2100-HLG - Display",
}
# On either side of a live grade.
CAMERA = f"{ACES2}ARRI LogC4 -> ACEScct"
GRADED_VIEW = f"{ACES2}ACEScct -> sRGB - Display -> {SDR}"
CUBE_SIZES = (33, 65)
CORE_PIXELS, CUBE_PIXELS = 1 << 20, 1 << 18
COLUMNS = ("Look", "Budget", "Exceptions", "Core", *(f"{n}-point cube" for n in CUBE_SIZES))
COLUMNS += ("LUTs, about", "Block RAMs", "Multipliers", "Latency", "Compiling, CPU s")


def compile_and_time(source: str) -> tuple[lutloom.Design, float]:
    """Compile and certify the look `source`. Return the design and the CPU seconds, including
    workers'.
    """
    look, start_cpu_s = lutloom.load(source), sum(os.times()[:4])
    return lutloom.compile(look, certify=True), sum(os.times()[:4]) - start_cpu_s


def draw_error_maps(rows: dict[str, list[np.ndarray]], path: Path) -> None:
    """Save a figure to `path` with a row for each look: the core's output, then each method's
    error.
    """
    figure = Figure(figsize=(11, 1.5 * len(rows) + 0.3), layout="constrained")
    axes = figure.subplots(len(rows), 2 + len(CUBE_SIZES), squeeze=False)
    scale = LogNorm(0.5, 100, clip=True)
    for (name, (image, *errors)), (first, *others) in zip(rows.items(), axes, strict=True):
        first.imshow(image)
        first.set_ylabel(name)
        error_plots = [ax.imshow(e, "magma", scale) for ax, e in zip(others, errors, strict=True)]
    titles = ["The core's output", "Its error", *(f"Error in a {n}-point cube" for n in CUBE_SIZES)]
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize=10)
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    colour_bar = figure.colorbar(
        error_plots[0], ax=axes, label="10-bit codes", aspect=50, extend="both"
    )
    colour_bar.set_ticks([1, 3, 10, 30, 100], labels=["1", "3", "10", "30", "100"])
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LOOKS))
    parser.add_argument("--exhaustive", action="store_true", help="every input of each core")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/aces"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(LOOKS):
        parser.error(f"there is no look {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)

    print("Errors are the 99.9th percentile and the worst, in codes.\n")
    print(f"| {' | '.join(COLUMNS)} |\n|---|{'--:|' * (len(COLUMNS) - 1)}", flush=True)
    images = {}
    for name in arguments.names or LOOKS:
        design, seconds = compile_and_time(LOOKS[name])
        cubes = [BakedCube(design, points) for points in CUBE_SIZES]
        if arguments.exhaustive:
            with create_workers() as pool:
                statistics_list = [
                    measure_all_inputs(design, pool, Checkpoint(design, arguments.output))
                ]
        else:
            statistics_list = [sample_errors(design.input, design.errors, CORE_PIXELS, 0)]
        statistics_list += [
            sample_errors(design.input, cube.compute_errors, CUBE_PIXELS, 0) for cube in cubes
        ]
        resources = design.resources
        cells = [f"`{name}`", f"{design.error_budget:.3g}", f"{len(design.exceptions):,}"]
        cells += [
            f"{statistics.estimate_percentile(99.9):.3g} / {statistics.max_error:.3g}"
            for statistics in statistics_list
        ]
        cells += [
            f"{round(resources.luts, -2):,}",
            resources.brams,
            resources.multipliers,
            design.latency,
        ]
        print(f"| {' | '.join(map(str, cells))} | {seconds:.0f} |", flush=True)

        codes = design.input.encode(generate_chart())
        reference = design.reference(codes)
        outputs = [method.model(codes) for method in (design, *cubes)]
        errors = [design.output.compute_error(output, reference) for output in outputs]
        images[name] = [
            design.output.decode(outputs[0]),
            *(compute_pixel_errors(e) for e in errors),
        ]
    draw_error_maps(images, arguments.output / "formulas.png")


if __name__ == "__main__":
    main()
