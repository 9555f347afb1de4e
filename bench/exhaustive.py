"""Measures each look's worst error over every input, and the time and memory that this takes.

    python bench/exhaustive.py [--acceptance] [NAME...] [-- REPORT OPTIONS]
    python bench/exhaustive.py builtin:demo camera.clf+output.clf -- --in-bits 8

The names are those of looks.toml. It prints a Markdown table. An interrupted look resumes from its
checkpoint, and its times then cover only the remainder.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import look_selection

COLUMNS = ("Look", "Inputs", "Worst", "99.9%", "Mean", "Budget", "33-point cube")
COLUMNS += ("Wall, s", "CPU, s", "Memory, MB")


def measure_resident_megabytes(pid: int) -> float:
    """Return the total resident memory of the process `pid` and its descendants. It is 0 outside
    Linux.
    """
    total, process_ids = 0.0, {pid}
    for status in sorted(Path("/proc").glob("[0-9]*/status"), key=lambda p: int(p.parent.name)):
        with suppress(OSError, KeyError):
            fields = dict(re.findall(r"^(\w+):\s+(\d+)", status.read_text(), re.MULTILINE))
            if int(fields["Pid"]) in process_ids or int(fields["PPid"]) in process_ids:
                process_ids.add(int(fields["Pid"]))
                total += int(fields["VmRSS"]) * 1024 / 1e6
    return total


def measure_look(name: str, files: list[str], directory: Path, options: list[str]) -> bool:
    """Run an exhaustive report on `files`, print its table row, and return whether it met the
    bound.
    """
    (directory / "report.json").unlink(missing_ok=True)
    command = [sys.executable, "-m", "lutloom", "report", *files, "--exhaustive", "-o", directory]
    before, peak_megabytes = os.times(), 0.0
    with subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak_megabytes = max(peak_megabytes, measure_resident_megabytes(process.pid))
            time.sleep(0.5)
    *_, user, system, wall = (now - then for now, then in zip(os.times(), before, strict=True))
    if not (directory / "report.json").exists():
        print(f"| {name} | failed with status {process.returncode} |", flush=True)
        return False
    data = json.loads((directory / "report.json").read_text())
    errors = [data[key] for key in ("max_error", "p999_error", "mean_error", "error_budget")]
    cells = [name, f"{data['pixels']:,}", *(f"{error:.3g}" for error in errors)]
    cells += [
        f"{data['baked']['max_error']:.4g}",
        *(f"{x:.0f}" for x in (wall, user + system, peak_megabytes)),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return data["passed"]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    look_selection.add_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/exhaustive"))
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    arguments = parser.parse_intermixed_args(sys.argv[1:split])

    looks = look_selection.select_looks(arguments)
    print(f"| {' | '.join(COLUMNS)} |\n|---|{'--:|' * (len(COLUMNS) - 1)}", flush=True)
    passed = [
        measure_look(
            name,
            files,
            arguments.output / re.sub(r"[^\w-]+", "_", name)[-100:],
            sys.argv[split + 1 :],
        )
        for name, files in looks.items()
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
