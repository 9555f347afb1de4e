"""Varies each control of a CDL before a cube, a fixed look or a view, and times `Box.load`.

The time is that of `serial_model.py`: the host's CPU time, and its waits for a modelled link at
3 Mbaud. `--timer 16` models a port on which low-latency mode cannot be set.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import aces
import cubes
import look_selection
import numpy as np
from serial_model import ModelledPort
from views import ACES2, VIEWS

import lutloom
from lutloom.gen.box.approximated_part import UNLIMITED_BOUND
from lutloom.live.link import SerialLink

LOW_LATENCY_TIMER_MS = 1
GRADE: dict[str, Any] = {
    "slope": np.array([1.1, 0.95, 0.9]),
    "offset": np.array([0.01, -0.04, 0.02]),
    "power": np.array([0.9, 1.05, 1.1]),
    "saturation": np.array(1.2),
}
STEPS = {"slope": 0.01, "offset": 0.002, "power": 0.01, "saturation": 0.02}

# A name, a box, and the nodes before and after the grade.
GradedChain = tuple[str, lutloom.BoxDesign, Sequence[Any], Sequence[Any]]


class LoadTimer:
    """Loads looks into a model of the box `design`, whose link has the latency timer `timer_ms`."""

    def __init__(
        self,
        design: lutloom.BoxDesign,
        timer_ms: float = LOW_LATENCY_TIMER_MS,
        frame_rate_hz: float = 0,
    ) -> None:
        contents = design.contents
        directory, directory_index = contents.directory.columns[0], len(contents.tables) - 1
        self._port = ModelledPort(
            contents.description,
            bytes(directory.tolist()),
            directory_index,
            timer_ms / 1e3,
            frame_rate_hz,
        )
        link = SerialLink(self._port, "the box", has_latency_timer=timer_ms > LOW_LATENCY_TIMER_MS)
        self._box = lutloom.Box._from_link(link, "the box")

    def _read_times_ms(self) -> np.ndarray:
        """Return the cumulative CPU time and waiting time of the host, in milliseconds."""
        return 1e3 * np.array([self._port.host_s, self._port.wait_s])

    def load(self, look: lutloom.ProcessList, max_error: float = 1.0) -> tuple[Any, np.ndarray]:
        """Load `look`, and return the result with the CPU time and waiting time in milliseconds."""
        before = self._read_times_ms()
        loaded = self._box.load(look, max_error=max_error)
        return loaded, self._read_times_ms() - before


def build_chains(arguments: argparse.Namespace) -> Iterator[GradedChain]:
    """Yield the chains that `arguments` select."""
    if arguments.fixed:
        for name in arguments.fixed:
            head = ()
            if name in cubes.SHOW_LUTS:
                fixed = lutloom.ProcessList([lutloom.LUT3D(cubes.sample_show_lut(name, 65))])
            else:
                fixed, head = lutloom.load(aces.GRADED_VIEW), lutloom.load(aces.CAMERA).nodes
            yield name, lutloom.compile_box(fixed=fixed), head, fixed.nodes
        return
    box = lutloom.compile_box(shape=arguments.shape)
    if arguments.view:
        camera = lutloom.load(f"{ACES2}{arguments.camera} -> ACEScct")
        for name in arguments.view:
            yield name, box, camera.nodes, lutloom.load(VIEWS[name]).nodes
        return
    for files in look_selection.select_looks(arguments).values():
        nodes = lutloom.load(*files).nodes
        grade_index = [type(node) for node in nodes].index(lutloom.CDL)
        yield "In log", box, (), nodes[grade_index + 1 :]
        yield "Through ACEScct", box, nodes[:grade_index], nodes[grade_index + 1 :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    look_selection.add_arguments(parser)
    parser.add_argument("--turns", type=int, default=20, help="updates for each control")
    parser.add_argument(
        "--fixed",
        action="append",
        choices=[*cubes.SHOW_LUTS, "aces2-srgb"],
        help="grade before this fixed look instead",
    )
    parser.add_argument(
        "--view", action="append", choices=VIEWS, help="grade before this approximated view instead"
    )
    parser.add_argument("--camera", default="ARRI LogC4", help="the colour space before a view")
    parser.add_argument("--shape", help="the box's shape, by default the 85F's")
    parser.add_argument(
        "--timer", type=float, default=LOW_LATENCY_TIMER_MS, help="the FTDI chip's timer, in ms"
    )
    parser.add_argument("--fps", type=float, default=0, help="wait for frame starts at this rate")
    parser.set_defaults(names=["logc4-aces-look"])
    arguments = parser.parse_args()
    print("| Chain | Control | Host, ms | Waiting, ms | Updates a second | Stated error |")
    print("|---|---|--:|--:|--:|--:|")
    controls = [(name, "red", [1, 0, 0]) for name in ("slope", "offset", "power")]
    controls += [("saturation", "", 1), *((name, "all three", 1) for name, _, _ in controls)]
    for chain, box, head, tail in build_chains(arguments):
        timer = LoadTimer(box, arguments.timer, arguments.fps)
        style = "FwdNoClamp" if chain in VIEWS else "Fwd"  # as the page grades ACES
        bound = UNLIMITED_BOUND if arguments.view else 1.0
        for name, channels, direction in controls:
            times, errors = [], []
            # Saturation passes through 1.
            for step_index in range(arguments.turns + 1):
                value = GRADE[name] - step_index * STEPS[name] * np.array(direction)
                grade = lutloom.CDL(**GRADE | {name: value.round(6)}, style=style)
                loaded, times_ms = timer.load(lutloom.ProcessList([*head, grade, *tail]), bound)
                times.append(times_ms)
                errors.append((loaded.sampled, loaded.max_error))
            host_ms, wait_ms = np.mean(times[1:], axis=0)
            sampled, error = max(errors)
            control = ", ".join(filter(None, [name, channels]))
            figures = (
                f"{host_ms:.0f} | {wait_ms:.0f} | {1e3 / (host_ms + wait_ms):.0f} | {error:.2f}"
            )
            print(f"| {chain} | {control} | {figures}{', sampled' * sampled} |", flush=True)


if __name__ == "__main__":
    main()
