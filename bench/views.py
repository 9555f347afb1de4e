"""Times the choice of an ACES view on the default box, and checks the errors that are stated.

Each time is the CPU time of a new process and its children, without Python's imports. The first
has an empty cache, so it includes the C++ compiler. `--check` compares each stated error with a
separate search of the box's model, for several cameras and grades.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time

import lutloom
from lutloom.gen.box.approximated_part import UNLIMITED_BOUND
from lutloom.gen.box.shape import DEFAULT_SHAPES, BoxShape
from lutloom.gen.ir.stimulus import find_worst_pixel
from lutloom.live.fitting import Loaded, fit_look

ACES1 = "ocio://studio-config-v2.2.0_aces-v1.3_ocio-v2.4#"
ACES2 = "ocio://studio-config-v4.0.0_aces-v2.0_ocio-v2.5#"
VIEWS = {
    name: f"{config}ACEScct -> {display} - Display -> {view}"
    for name, config, display, view in [
        ("aces1-srgb", ACES1, "sRGB", "ACES 1.0 - SDR Video"),
        ("aces1-709", ACES1, "Rec.1886 Rec.709", "ACES 1.0 - SDR Video"),
        ("aces1-dci", ACES1, "P3-DCI", "ACES 1.1 - SDR Cinema (D65 sim on DCI)"),
        ("aces1-pq", ACES1, "Rec.2100-PQ", "ACES 1.1 - HDR Video (1000 nits & Rec.2020 lim)"),
        ("aces1-hlg", ACES1, "Rec.2100-HLG", "ACES 1.1 - HDR Video (1000 nits & Rec.2020 lim)"),
        ("aces2-srgb", ACES2, "sRGB", "ACES 2.0 - SDR 100 nits (Rec.709)"),
        ("aces2-709", ACES2, "Rec.1886 Rec.709", "ACES 2.0 - SDR 100 nits (Rec.709)"),
        ("aces2-pq", ACES2, "Rec.2100-PQ", "ACES 2.0 - HDR 1000 nits (P3 D65)"),
        ("aces2-hlg", ACES2, "Rec.2100-HLG", "ACES 2.0 - HDR 1000 nits (P3 D65)"),
        ("untonemapped-srgb", ACES2, "sRGB", "Un-tone-mapped"),
        ("untonemapped-hlg", ACES2, "Rec.2100-HLG", "Un-tone-mapped"),
        ("colorimetric-pq", ACES2, "Rec.2100-PQ", "Video (colorimetric)"),
    ]
}
GRADED_CAMERAS = [
    ("ARRI LogC4", lutloom.CDL(style="FwdNoClamp")),
    ("ARRI LogC4", lutloom.CDL(1.1, 0.01, 0.9, 1.1, "FwdNoClamp")),
    ("S-Log3 S-Gamut3.Cine", lutloom.CDL(2, -0.1, 1.5, 2, "FwdNoClamp")),
    ("Apple Log", lutloom.CDL([1.2, 1, 0.7], [0, 0.1, -0.1], 0.4, 0.5, "FwdNoClamp")),
    ("Camera Rec.709", lutloom.CDL(0.8, -0.05, 0.5, 0)),
    ("ADX10", lutloom.CDL(1.3, -0.1, [0.7, 1, 2], 1.6)),
    ("ACEScc", lutloom.CDL(0.8, 0, 1.2, 0.55, "FwdNoClamp")),
    ("Log3G10 REDWideGamutRGB", lutloom.CDL(1, [0.02, 0, -0.01], 0.84, 1.28, "FwdNoClamp")),
]
CHECKED_PIXELS = 100_000


def get_cpu_time_s() -> float:
    """Return the CPU time of this process and of its finished children."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def fit_view(camera: str, grade: lutloom.CDL, view: lutloom.ProcessList, shape: str) -> Loaded:
    """Fit `camera`, `grade` and `view` to a box of `shape`, whatever the error."""
    look = lutloom.load(f"{ACES2}{camera} -> ACEScct") + lutloom.ProcessList([grade]) + view
    return fit_look(look, BoxShape.parse(shape), UNLIMITED_BOUND, None)[0]


def print_choice_times(name: str, shape: str) -> None:
    """Print the times of two new processes that share a cache, and the errors that they state."""
    command = [sys.executable, __file__, "--child", "--shape", shape, name]
    with tempfile.TemporaryDirectory() as cache_directory:
        environment = os.environ | {"LUTLOOM_CACHE": cache_directory}
        outputs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    print(f"| {name} | {' | '.join(output.strip() for output in outputs)} |", flush=True)


def print_checked_errors(name: str, shape: str) -> None:
    """Print the stated error and the error found for each of `GRADED_CAMERAS`."""
    view, cells = lutloom.load(VIEWS[name]), []
    for camera, grade in GRADED_CAMERAS:
        start_s = get_cpu_time_s()
        loaded = fit_view(camera, grade, view, shape)
        fit_s = get_cpu_time_s() - start_s
        found, _ = find_worst_pixel(loaded.design.input, loaded.design.errors, CHECKED_PIXELS)
        verdict = " EXCEEDED" * (found > loaded.max_error)
        cells.append(f"{loaded.max_error:.1f}, {found:.1f}{verdict}, {fit_s:.2f} s")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(VIEWS), help=", ".join(VIEWS))
    parser.add_argument("--shape", default=DEFAULT_SHAPES[0])
    parser.add_argument("--check", action="store_true", help="check the stated errors instead")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in arguments.names:
        if arguments.child:
            start_s = get_cpu_time_s()
            loaded = fit_view(*GRADED_CAMERAS[1], lutloom.load(VIEWS[name]), arguments.shape)
            errors = f"{loaded.max_error:.0f} codes, typically {loaded.typical_error or 0:.2f}"
            print(f"{get_cpu_time_s() - start_s:.2f} s, {errors}")
        elif arguments.check:
            print_checked_errors(name, arguments.shape)
        else:
            print_choice_times(name, arguments.shape)


if __name__ == "__main__":
    main()
