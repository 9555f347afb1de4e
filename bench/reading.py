"""Measures the load time and memory of cubes from 33 to 129 points, each in its own process."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from lutloom.gen.formats.readers import load
from lutloom.gen.ir.nodes.tables import create_identity_lattice

SIZES = (33, 65, 97, 129)
REPEATS = 3
CLF_HEAD = (
    '<ProcessList id="bench" compCLFversion="3.0"><LUT3D inBitDepth="32f" outBitDepth="32f">\n'
    '<Array dim="{size} {size} {size} 3">'
)
FORMATS = {
    "cube": ("LUT_3D_SIZE {size}", ""),
    "clf": (CLF_HEAD, "</Array></LUT3D></ProcessList>"),
}


def get_peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def write_cube(path: str, size: str) -> None:
    """Write a cube of `size` points to `path`, in the format that its suffix names."""
    header, footer = FORMATS[Path(path).suffix[1:]]
    rows = create_identity_lattice(int(size)).reshape(-1, 3) ** 0.8
    np.savetxt(path, rows, "%.6f", header=header.format(size=size), footer=footer, comments="")


def measure_load(path: str) -> None:
    """Load `path`, and print the elapsed seconds and the growth of peak memory in megabytes."""
    before, start = get_peak_megabytes(), time.perf_counter()
    load(path)
    print(time.perf_counter() - start, get_peak_megabytes() - before)


def run_in_subprocess(*arguments: object) -> list[float]:
    """Run this script with `arguments` in a new process, and return the numbers that it prints.

    A child inherits its parent's peak memory, so the parent must do no large work itself.
    """
    command = [sys.executable, __file__, *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command).split()]


def main() -> None:
    print("| Format | Points | File, MB | Seconds | Memory, MB | µs an entry | Bytes an entry |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as directory:
        for suffix in FORMATS:
            for size in SIZES:
                path = Path(directory, f"bench.{suffix}")
                run_in_subprocess("write", path, size)
                seconds, megabytes = min(run_in_subprocess("measure", path) for _ in range(REPEATS))
                print(
                    f"| {suffix} | {size} | {path.stat().st_size / 1e6:.0f} | {seconds:.2f} "
                    f"| {megabytes:.0f} | {seconds * 1e6 / size**3:.2f} "
                    f"| {megabytes * 1e6 / size**3:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    job, *arguments = sys.argv[1:] or ["main"]
    {"main": main, "write": write_cube, "measure": measure_load}[job](*arguments)
