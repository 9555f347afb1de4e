"""Times each command and its Python function in CPU seconds, beside OpenColorIO or ffmpeg.

Each figure is the minimum of --repeats processes, with their children. The cache holds only what
the job stores for another look, so every look is new. With --baseline, the runs of the two
checkouts alternate.
"""

import argparse
import json
import os
import re
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from pathlib import Path

import numpy as np
import PyOpenColorIO as ocio
from PIL import Image
from speed_jobs import BOX, JOBS, Job

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from support.ari import build_ari_file  # noqa: E402

CONFIG = "studio-config-v4.0.0_aces-v2.0_ocio-v2.5"
CAMERA, DISPLAY = "V-Log V-Gamut", "Rec.1886 Rec.709 - Display"
ACES_VIEW = "ACES 2.0 - SDR 100 nits (Rec.709)"
GENERATED_LOOKS = {"small": "small.cc", "large": "large.cube", "aces": "aces.ctf"}
WARM_UP_FILE, CUBE_POINTS = "warm-up.cube", 65
TIMER_SCRIPT = """
import os, time, numpy as np, lutloom
def start_timer():
    global start_s
    start_s = sum(os.times()[2:4]) + time.process_time()
    return start_s
LOOKS, PORT = {looks!r}, {port!r}
[getattr(lutloom, name) for name in {names!r}]
{prelude}
start_timer()
{statement}
print(-start_s + start_timer())
"""


def write_inputs(directory: Path) -> None:
    """Write the generated looks, a smooth 1080p frame and a small ARRIRAW frame."""
    config = ocio.Config.CreateFromBuiltinConfig(CONFIG)
    aces = config.getProcessor(CAMERA, DISPLAY, ACES_VIEW, ocio.TRANSFORM_DIR_FORWARD)
    grade = ocio.CDLTransform(slope=[1.1, 1, 0.9], offset=[0.01, 0, 0], power=[1.2] * 3, sat=0.8)
    (directory / "small.cc").write_text(
        ocio.GroupTransform([grade]).write("ColorCorrection", config)
    )
    (directory / "aces.ctf").write_text(
        aces.createGroupTransform().write("Color Transform Format", config)
    )
    rgb = np.indices((CUBE_POINTS,) * 3).reshape(3, -1)[::-1].T / (CUBE_POINTS - 1)
    aces.getDefaultCPUProcessor().applyRGB(rows := np.ascontiguousarray(rgb, np.float32))
    header = f"LUT_3D_SIZE {CUBE_POINTS}"
    np.savetxt(directory / "large.cube", rows.clip(0, 1), "%.6f", header=header, comments="")
    (directory / WARM_UP_FILE).write_text("LUT_1D_SIZE 3\n0 0 0\n.4 .4 .4\n1 1 1\n")

    y, x = np.indices((1080, 1920))
    frame = 512 + 500 * np.sin(np.stack([x / 150, y / 110, (x + y) / 260], axis=-1))
    np.save(directory / "frame.npy", frame.astype(np.int64))
    Image.fromarray((frame / 4).astype(np.uint8)).save(directory / "frame.png", compress_level=1)
    (directory / "frame.ari").write_bytes(build_ari_file(2 * frame[..., 0].astype(np.int64)))


class Checkout:
    """Runs jobs with the lutloom in `root`, in a private `directory` that holds its cache."""

    def __init__(self, root: Path, directory: Path, input_directory: Path) -> None:
        self.cache, self.work_directory = directory / "cache", directory / "work"
        self.input_directory, self.port = input_directory, ""
        self.shared_entries: set[Path] = set()
        (directory / "path").mkdir(parents=True)
        (directory / "path/lutloom").symlink_to(root.resolve())
        variables = {"PYTHONPATH": str(directory / "path"), "LUTLOOM_CACHE": str(self.cache)}
        variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
        self.environment = os.environ | variables
        # An installed lutloom has its bytecode, and its cache of designs.
        for name in "PYTHONDONTWRITEBYTECODE", "LUTLOOM_RECOMPILE":
            self.environment.pop(name, None)

    def expand_command(self, command: str, looks: list[str]) -> list[str]:
        """Return the arguments of `command`. Raise `ValueError` if it cannot take `looks`."""
        if re.search("FILE|CUBE", command) and (
            looks[1:] or ("CUBE" in command and not looks[0].endswith(".cube"))
        ):
            raise ValueError("the peer cannot read this look")
        values = {"FILE": looks[0], "CUBE": looks[0], "PORT": self.port}
        arguments = [
            argument
            for word in shlex.split(command)
            for argument in (
                looks
                if word == "LOOKS"
                else [re.sub("|".join(values), lambda x: values[x[0]], word)]
            )
        ]
        return [sys.executable, "-m"] * (arguments[0] in ("lutloom", "pytest")) + arguments

    def start_process(self, arguments: list[str], **options: object) -> subprocess.Popen[str]:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(
            arguments, cwd=self.work_directory, env=self.environment, text=True, **pipes | options
        )

    def run_process(self, arguments: list[str]) -> tuple[float, str]:
        """Return the CPU time and the output of `arguments`. A server is stopped once it is ready.

        Raise `ValueError` if the process fails.
        """
        start_s, process = get_child_time(), self.start_process(arguments)
        if arguments[3:4] == ["serve"] and process.stdout.readline():
            process.terminate()
        output, error_text = process.communicate("0.5 0.5 0.5\n")
        if process.returncode:
            raise ValueError(" ".join((error_text or output).splitlines()[-2:]))
        return get_child_time() - start_s, output

    def reset_directories(self) -> None:
        """Remove every output, and the cache's entries other than `shared_entries`."""
        for entry in set(self.cache.glob("*/*")) - self.shared_entries:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        shutil.rmtree(self.work_directory, ignore_errors=True)
        self.work_directory.mkdir()
        for file in self.input_directory.glob("frame.*"):
            (self.work_directory / file.name).symlink_to(file)

    def time_job(self, job: Job, field: str, looks: list[str]) -> float:
        """Return the CPU time of the command or the statement in `field` of `job`."""
        self.reset_directories()
        text, is_peer = getattr(job, field), field.startswith("peer")
        if job.setup:
            self.run_process(self.expand_command(job.setup, looks))
        if field.endswith("command"):
            prefix = ["env", "LUTLOOM_CACHE=cache"] * job.has_empty_cache
            return self.run_process(prefix + self.expand_command(text, looks))[0]
        names, prelude = re.findall(r"lutloom\.(\w+)", text), "" if is_peer else job.prelude
        script = TIMER_SCRIPT.format(
            looks=looks, port=self.port, names=names, prelude=prelude, statement=text
        )
        return float(self.run_process([sys.executable, "-c", script])[1].split()[-1])

    def warm_up(self, job: Job) -> None:
        """Run `job` on a tiny look, and keep its entries, such as Verilator's runtime."""
        if job.command and job.uses_look and not job.has_empty_cache:
            self.time_job(job, "command", [str(self.input_directory / WARM_UP_FILE)])
            self.shared_entries = set(self.cache.glob("*/*"))

    @contextmanager
    def serve_box(self) -> Iterator[str]:
        """Run a simulated box, whose time is not counted, and yield its port."""
        self.reset_directories()
        image = self.input_directory / "frame.png"
        command = self.expand_command(f"lutloom box {BOX} --simulate --listen 0 --json", [""])
        with self.start_process(
            [*command, "--image", str(image)], stderr=subprocess.DEVNULL
        ) as box:
            try:
                yield json.loads(box.stdout.readline())["port"]
            finally:
                box.terminate()


def get_child_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure_row(
    job: Job, looks: list[str], columns: list[tuple[str, Checkout]], repeat_count: int
) -> dict[tuple[str, Checkout], float]:
    """Return the minimum time of each of `columns`, which are a field of `job` and a checkout.

    A run that fails is left out, with a message.
    """
    times = {(field, checkout): [] for field, checkout in columns if getattr(job, field)}
    for _, (field, checkout) in product(range(repeat_count), list(times)):
        try:
            if (field, checkout) in times:
                times[field, checkout].append(checkout.time_job(job, field, looks))
        except (ValueError, FileNotFoundError) as error:
            print(f"{field}: {error}", file=sys.stderr)
            del times[field, checkout]
    return {key: min(values) for key, values in times.items()}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all but routes, of {', '.join(JOBS)}")
    parser.add_argument("--routes", action="store_true", help="add the jobs that place and route")
    parser.add_argument(
        "--look",
        action="append",
        help=f"{', '.join(GENERATED_LOOKS)}, or files joined by +; default: small and large",
    )
    parser.add_argument("--baseline", type=Path, help="the root of another checkout of lutloom")
    parser.add_argument("--only", choices=["command", "function"], help="time only this form")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown_jobs := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown jobs: {', '.join(sorted(unknown_jobs))}")
    if arguments.baseline and not (arguments.baseline / "cli").is_dir():
        parser.error(f"{arguments.baseline} is not the root of a checkout of lutloom")
    return arguments


def resolve_look(name: str, input_directory: Path) -> list[str]:
    """Return the sources of the look `name`, as they are named from any working directory."""
    if name in GENERATED_LOOKS:
        return [str(input_directory / GENERATED_LOOKS[name])]
    return [os.path.abspath(x) if os.path.exists(x) else x for x in name.split("+")]


def main() -> int:
    arguments, exit_status = parse_arguments(), 0
    names = arguments.jobs or [name for name in JOBS if arguments.routes or not JOBS[name].routes]
    forms = [arguments.only] if arguments.only else ["command", "function"]
    fields = [prefix + form for form in forms for prefix in ("", "peer_")]
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_inputs(directory)
        roots = filter(None, [ROOT, arguments.baseline])
        checkouts = [Checkout(root, directory / str(k), directory) for k, root in enumerate(roots)]
        current = checkouts[0]
        columns = [
            (field, checkout)
            for field in fields
            for checkout in (checkouts[:1] if field.startswith("peer") else checkouts)
        ]
        titles = [
            "Peer" if field.startswith("peer") else field.title() if x is current else "Baseline"
            for field, x in columns
        ]
        print(f"| Job | Look | {' | '.join(titles)} |\n|---|---|{'--:|' * len(titles)}", flush=True)
        for name in names:
            job = JOBS[name]
            if "PORT" in job.command and not current.port:
                current.port = checkouts[-1].port = stack.enter_context(current.serve_box())
            for checkout in checkouts:
                with suppress(ValueError):  # The timed run reports the error.
                    checkout.warm_up(job)
            for look in (arguments.look or ["small", "large"]) if job.uses_look else [""]:
                sources = resolve_look(look, directory)
                times = measure_row(job, sources, columns, arguments.repeats)
                exit_status |= any(getattr(job, x) and (x, current) not in times for x in forms)
                cells = [f"{times[key]:.2f}" if key in times else "" for key in columns]
                print(f"| {name} | {Path(look).name} | {' | '.join(cells)} |", flush=True)
    return exit_status


if __name__ == "__main__":
    sys.exit(main())
