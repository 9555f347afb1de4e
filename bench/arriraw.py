"""Measures the ARRIRAW front end's demosaic quality, and the speed of developing a clip.

Pass `quality` or `clip` to run only that part.
"""

import filecmp
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from skimage import data

from lutloom.hw.raw.demosaic import demosaic_frame

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.ari import build_ari_file, measure_demosaic_psnr, simulate_photograph

RENDERING = "builtin:logc-rec709"
# These levels above black are diffuse white at EI 800, about 3 stops higher, and clipping.
WHITE_LEVELS = 1820, 16000, 65279
CLIP_FRAMES = 48
MONITOR_INTERVAL_S = 15


def measure_quality() -> None:
    """Print the demosaic's PSNR on three photographs at each of `WHITE_LEVELS`."""
    print("PSNR of sRGB images taken to linear light and back, GRBG, 10-pixel border cut")
    images = data.astronaut(), data.chelsea(), data.coffee()
    for white in WHITE_LEVELS:
        psnrs_db = [measure_demosaic_psnr(demosaic_frame, image, white) for image in images]
        psnr_text = ", ".join(f"{psnr_db:.2f}" for psnr_db in psnrs_db)
        print(f"  white at {white:6}: {psnr_text}; mean {np.mean(psnrs_db):.2f} dB")


def measure_clip_speed() -> None:
    """Develop a clip, kill the run and resume it. Print the time per frame, and check sample
    frames.
    """
    print(f"lutloom raw on {CLIP_FRAMES} frames of 2880x1620, {RENDERING}, to DPX, two processes")
    with tempfile.TemporaryDirectory() as name:
        directory, codes = (
            Path(name),
            np.tile(simulate_photograph(data.astronaut()), (4, 6))[:1620, :2880],
        )
        for number in range(CLIP_FRAMES):
            frame = build_ari_file(np.roll(codes, 16 * number, axis=1))
            (directory / f"A001.{number:07}.ari").write_bytes(frame)
        base_command = [sys.executable, "-m", "lutloom", "raw", "--json", "--jobs", "2"]
        single_frame_numbers = 0, CLIP_FRAMES // 2, CLIP_FRAMES - 1
        for number in single_frame_numbers:  # the first builds the simulator
            file, output = directory / f"A001.{number:07}.ari", directory / "alone/%07d.dpx"
            subprocess.run(
                [*base_command, file, RENDERING, "-o", output], check=True, capture_output=True
            )

        command, clip_output = (
            [*base_command, directory, RENDERING, "-o", directory / "out/%07d.dpx"],
            directory / "out",
        )
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as killed_process:
            while (
                killed_process.poll() is None
                and len(list(clip_output.glob("*.dpx"))) < CLIP_FRAMES // 4
            ):
                time.sleep(0.1)
            killed_process.kill()
        wall, cpu = time.perf_counter(), get_children_cpu_seconds()
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            print_resource_usage(process)
            result = json.loads(process.communicate()[0])
        wall, cpu = time.perf_counter() - wall, get_children_cpu_seconds() - cpu
        count = len(result["developed"])
        print(f"  after a kill, {len(result['kept'])} frames were kept and {count} developed")
        print(f"  {wall / count:.2f} s a frame, {cpu / count:.2f} s of CPU")
        names = [f"{number:07}.dpx" for number in single_frame_numbers]
        identical, *_ = filecmp.cmpfiles(directory / "alone", clip_output, names, shallow=False)
        file_count = len(list(clip_output.iterdir()))
        print(f"  {file_count} files; {len(identical)} of {len(names)} equal single-frame runs")


def print_resource_usage(process: subprocess.Popen[bytes]) -> None:
    """Print the memory and CPU time of `process` and its children periodically, until it exits."""
    command = ["ps", "-o", "rss=,cputime=", "--pid", str(process.pid), "--ppid", str(process.pid)]
    while process.poll() is None:
        rows = map(
            str.split, subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
        )
        print("    " + "; ".join(f"{int(kb) >> 10} MB, {cpu}" for kb, cpu in rows), flush=True)
        with suppress(subprocess.TimeoutExpired):
            process.wait(MONITOR_INTERVAL_S)


def get_children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    parts = {"quality": measure_quality, "clip": measure_clip_speed}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"there is no part called {min(unknown)}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
