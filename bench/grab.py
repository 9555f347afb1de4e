"""Times a frame grab on a box's Verilog, with a real raster, a board's clock and 3 Mbaud.

The time is simulated time, plus an FTDI chip's 16 ms timer for each request that the host sends.
"""

import argparse

import numpy as np

import lutloom
from lutloom.gen.box.build import ControlConfig
from lutloom.hw.video.mode import MODES, VideoMode
from lutloom.live.grab import SamplingGrid
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.verilator import pack_fields

BITS = 10
CLOCK_RATIO = 1.02  # a board's clock is slightly faster than its pixel clock
TIMER_S = 0.016


class CountingBox(SimulatedBox):
    """A simulated box that counts the host's writes."""

    write_count = 0

    def write(self, data: bytes, /) -> int:
        self.write_count += 1
        return super().write(data)


def measure_grab(design: lutloom.BoxDesign, mode: VideoMode) -> tuple[lutloom.Frame, float]:
    """Return a grab of random pixels in `mode`, once it is verified, and its time in seconds."""
    width, height = mode.horizontal.active, mode.vertical.active
    image = np.random.default_rng(0).integers(0, 1 << BITS, (height, width, 3))
    data, user = np.zeros((2, mode.vertical.total, mode.horizontal.total), np.uint32)
    data[:height, :width] = pack_fields(image.reshape(-1, 3), BITS).reshape(height, width)
    user[:height, :width], user[height + mode.vertical.front_porch] = 1, 4
    words = (np.arange(round(CLOCK_RATIO * data.size)) / CLOCK_RATIO).astype(int)
    inputs = {
        "in_valid": np.diff(words, prepend=-1) > 0,
        "in_data": data.ravel()[words],
        "in_user": user.ravel()[words],
    }
    cycle = 0

    def get_inputs(cycle_count: int) -> dict[str, np.ndarray]:
        nonlocal cycle
        cycles = np.arange(cycle % len(words), cycle % len(words) + cycle_count)
        cycle += cycle_count
        return {name: values.take(cycles, mode="wrap") for name, values in inputs.items()}

    clock_mhz = CLOCK_RATIO * mode.pixel_mhz
    box = CountingBox(design, ControlConfig(clock_mhz=clock_mhz))
    box.get_video_inputs, box.step_cycles = get_inputs, 1 << 15
    box.reply_timeout_cycles = 2 * len(words)
    box.drive_uart(np.ones(2 * len(words), np.uint8))
    host, start_cycle = box.connect(retries=0), cycle
    frame, grid = host.grab(), SamplingGrid.from_raster(width, height)
    np.testing.assert_array_equal(frame.codes, image[np.ix_(grid.rows, grid.columns)])
    return frame, (cycle - start_cycle) / clock_mhz / 1e6 + TIMER_S * box.write_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", nargs="*", default=list(MODES), metavar="MODE")
    design = lutloom.compile_box(shape="curve", in_bits=BITS)
    print("| Mode | Size | Seconds |\n|---|---|--:|")
    for name in parser.parse_args().modes:
        frame, seconds = measure_grab(design, MODES[name])
        height, width, _ = frame.codes.shape
        print(f"| {name} | {width}x{height} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
