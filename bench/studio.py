"""Compiles every log colour space of OpenColorIO's studio config to three displays and two log
spaces.

    python bench/studio.py [WORD...]

Each look is compiled at 10 bits. Its integer model is sampled against the reference, and the
reference against OpenColorIO. Only looks whose names contain every WORD are run. It prints a
Markdown table with a row for each colour space, and exits with 1 if a look fails.
"""

import os
import sys
import time
from dataclasses import dataclass
from functools import cache
from itertools import groupby

import numpy as np
import PyOpenColorIO as ocio

import lutloom

CONFIG = "ocio://studio-config-latest"
# A curve with a toe, a pure power and PQ.
DISPLAYS = ("sRGB - Display", "Rec.1886 Rec.709 - Display", "Rec.2100-PQ - Display")
VIEW = "Un-tone-mapped"
LOG_TARGETS = (
    "ACEScct",
    "ARRI LogC4",
    "S-Log3 S-Gamut3.Cine",
)  # the first two other than the source
FULL_SCALE = 1023
CODES = np.random.default_rng(0).integers(0, FULL_SCALE + 1, (20_000, 3))
# At the 99th percentile, relative to the larger of the value and 1. OpenColorIO works in float32,
# which fails where a matrix takes a dark channel from the difference of two bright ones.
OCIO_TOLERANCE = 1e-4


@cache
def load_config() -> ocio.Config:
    return ocio.Config.CreateFromFile(CONFIG)


def list_routes() -> list[str]:
    """Return the `SOURCE -> TARGET` text of each look. Aliases of a colour space are not
    repeated.
    """
    spaces = load_config().getColorSpaces(ocio.SEARCH_REFERENCE_SPACE_SCENE, ocio.COLORSPACE_ALL)
    return [
        f"{name} -> {target}"
        for name in (space.getName() for space in spaces if space.getEncoding() == "log")
        for target in (
            *(f"{display} -> {VIEW}" for display in DISPLAYS),
            *[other for other in LOG_TARGETS if other != name][:2],
        )
    ]


def measure_ocio_difference(route: str, look: lutloom.ProcessList) -> float:
    """Return the 99th percentile of the relative difference between `look` and OpenColorIO on
    `route`.
    """
    names = route.split(" -> ")
    transform_class = ocio.DisplayViewTransform if len(names) == 3 else ocio.ColorSpaceTransform
    ocio_values = (CODES / FULL_SCALE).astype(np.float32)
    reference_values = look(ocio_values)
    processor = load_config().getProcessor(transform_class(*names))
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_NONE).applyRGB(ocio_values)
    return float(
        np.percentile(
            np.abs(reference_values - ocio_values) / np.maximum(np.abs(reference_values), 1), 99
        )
    )


@dataclass
class RouteMeasurement:
    """The measurements of one look. The proved `bound` and the `sampled` error are in codes."""

    bound: float
    sampled: float
    disagreement: float
    cpu_seconds: float


def measure_route(route: str) -> RouteMeasurement:
    """Compile the look `route`, and return its errors and its compile time."""
    look, start = lutloom.load(f"{CONFIG}#{route}"), time.process_time()
    design = lutloom.compile(look)
    seconds = time.process_time() - start
    exact = look(CODES / FULL_SCALE).clip(0, 1) * FULL_SCALE
    sampled = float(np.abs(design.model(CODES) - exact).max())
    return RouteMeasurement(
        design.error_budget, sampled, measure_ocio_difference(route, look), seconds
    )


def main(words: list[str]) -> int:
    os.environ["LUTLOOM_RECOMPILE"] = "1"  # The compilations are timed.
    selected_routes = [route for route in list_routes() if all(word in route for word in words)]
    print("| From | Compiled | Bound | Sampled | From OpenColorIO | Longest compile, CPU s |")
    print("|---|--:|--:|--:|--:|--:|")
    failures = []
    for source, group in groupby(selected_routes, lambda route: route.split(" -> ")[0]):
        source_routes, results = list(group), []
        for route in source_routes:
            try:
                result = measure_route(route)
            except lutloom.LutloomError as error:
                failures.append(f"{route}: {error}")
                continue
            results.append(list(vars(result).values()))
            if not (result.sampled <= result.bound <= 1 and result.disagreement < OCIO_TOLERANCE):
                failures.append(f"{route}: {result}")
        bound, sampled, ocio_difference, seconds = np.max(results or [[np.nan] * 4], axis=0)
        figures = f"{bound:.2f} | {sampled:.2f} | {ocio_difference:.0e} | {seconds:.1f}"
        print(f"| {source} | {len(results)} of {len(source_routes)} | {figures} |", flush=True)
    print(*failures, sep="\n", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
