"""Builds a look's bitstream for each board, and prints its figures as a Markdown table.

    python bench/boards.py camera.clf output.clf --board ulx3s-85f --board ecpix5-85f
    python bench/boards.py grade.cc --board icebreaker --bits 8 --simulate
    python bench/boards.py show.cube --board ulx3s-85f --input hdmi --signals ycbcr709-422{,}

`--simulate` also runs the same top from pins to pins, at the mode's full size, and compares one
frame with the model: the input's where the board has one, else the pattern's. That needs R'G'B' on
a parallel input, or 4:2:2 on both sides with HDMI.
"""

import argparse
import os
import sys
import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np

import lutloom
from lutloom.boards.flow.bitstream import bitstream
from lutloom.boards.targets import find_board
from lutloom.boards.tops.board import Board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.hw.core.chroma import ChromaSubsampling

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support import hdmi, monitor
from support.rig import BoardRig, HdmiBoardRig, find_source_frame_number, generate_test_pattern

COLUMNS = ("Board", "Mode", "Clocks, MHz reached / needed", "LUTs", "Flip-flops", "Block RAMs")
COLUMNS += ("Multipliers", "Seed", "Wall, s", "CPU, s")


def verify_parallel_frame(design: lutloom.Design, board: Board) -> bool:
    """Simulate `board` from pin to pin with R'G'B', and return whether a frame equals the
    model's.
    """
    mode, extra_bits = board.find_mode(), design.input.bits - 8

    def compute_pin_codes(codes: np.ndarray) -> np.ndarray:
        """Return the model's 8-bit output for the 8-bit input `codes`."""
        return design.model((codes << extra_bits) | (codes >> (8 - extra_bits))) >> (
            design.output.bits - 8
        )

    rig = BoardRig(lambda cells, _: lutloom.component(design, cells), board, mode)
    frame_seconds = mode.frame_cycles / mode.pixel_mhz / 1e6
    if not board.inputs:
        (frame,) = rig.run(1.05 * frame_seconds).decode_frames()
        expected = compute_pin_codes(
            generate_test_pattern(mode.horizontal.active, mode.vertical.active)
        )
        return np.array_equal(frame.pixels, expected & (-256 >> rig.wiring.bits))
    rig.connect_source(rate_error=-0.001)
    for _ in range(19):  # in parts, to keep the trace small
        rig.run(0.1 * frame_seconds)
    (frame,) = rig.run(1.1 * frame_seconds).decode_frames()
    return find_source_frame_number(frame, compute_pin_codes) is not None


def verify_hdmi_frame(design: lutloom.Design, board: Board) -> bool:
    """Simulate `board` with 4:2:2 HDMI in and out, and return whether a frame equals the
    model's.
    """
    mode, signals = (
        board.find_mode(),
        VideoIoConfig(input="hdmi", core_signals=design.request.signals),
    )
    size, bits = (mode.vertical.active, mode.horizontal.active, 2), design.input.bits
    image = np.random.default_rng(0).integers(0, 1 << bits, size)
    timing, lanes = (
        (astuple(mode.horizontal), astuple(mode.vertical)),
        hdmi.pack_422_lanes(image, bits),
    )
    rig = HdmiBoardRig(
        lambda cells, _: lutloom.component(design.without_wrappers, cells), board, mode, signals
    )
    rig.loop_symbols(
        hdmi.encode_frame(timing, lanes, {8: [hdmi.build_avi_packet("20 80 00 00 00")]})
    )
    rig.wait_for_input(timeout_seconds=4 * mode.frame_seconds)  # which is just after a vsync
    for _ in range(19):  # in parts, to keep the trace small
        rig.run(0.05 * mode.frame_seconds)
    (frame,) = monitor.extract_frames(rig.run(1.1 * mode.frame_seconds).decode_hdmi()[0])
    expected = np.array(ChromaSubsampling(input=True, output=True).model(design.plan, image))
    return np.array_equal(frame.pixels, hdmi.pack_422_lanes(expected, design.output.bits))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", metavar="LOOK")
    parser.add_argument("--board", action="append", required=True)
    parser.add_argument("--bits", type=int, default=10)
    parser.add_argument("--input")
    parser.add_argument("--signals", nargs=2, default=["rgb", "rgb"], metavar=("IN", "OUT"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--simulate", action="store_true")
    options, status = parser.parse_args(), 0
    look = lutloom.load(*options.files)
    video = lutloom.Video(in_signal=options.signals[0], out_signal=options.signals[1])
    print("|", " | ".join(COLUMNS), "|\n|" + "---|" * len(COLUMNS))
    for board in map(find_board, options.board):
        before = os.times()
        try:
            bits = {"in_bits": options.bits, "out_bits": options.bits}
            design = lutloom.compile(look, device=board.device.name, video=video, **bits)
            with tempfile.TemporaryDirectory() as directory:
                result = bitstream(
                    design, directory, board=board.name, input=options.input, seeds=options.seeds
                )
        except lutloom.LutloomError as error:
            print(f"{board.name}: {error}", file=sys.stderr)
            status = 1
            continue
        *cpu, wall = (now - then for now, then in zip(os.times(), before, strict=True))
        clocks = ", ".join(
            f"{name} {clock['fmax_mhz']:.1f} / {clock['freq_mhz']:.1f}"
            for name, clock in result.clocks.items()
        )
        counts = result.luts, result.ffs, result.brams, result.multipliers, result.seed
        cells = [f"{round(number):,}" for number in (*counts, wall, sum(cpu))]
        print("|", " | ".join([board.name, result.mode, clocks, *cells]), "|", flush=True)
        if options.simulate:
            is_equal = (verify_hdmi_frame if options.input == "hdmi" else verify_parallel_frame)(
                design, board
            )
            print(
                f"{board.name}: the frame {'equals' if is_equal else 'IS NOT'} the model's",
                file=sys.stderr,
            )
            status |= not is_equal
    return status


if __name__ == "__main__":
    sys.exit(main())
