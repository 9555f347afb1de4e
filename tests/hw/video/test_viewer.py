"""The levels at which a viewer connects 8-bit lanes to a wider core."""

import numpy as np
import pytest
from amaranth.sim import Simulator

import lutloom
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.video.adapter import Video
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.video.viewer import ComparisonViewer

# 100% bars, white to black, on the red, green and blue lanes: R'G'B', and BT.709's Cr, Y' and Cb.
RGB_BARS = [[255, 255, 255], [255, 255, 0], [0, 255, 255], [0, 255, 0], [255, 0, 255], [0, 0, 0]]
YCBCR_BARS = [[128, 235, 128], [138, 219, 16], [16, 188, 154], [26, 173, 42], [230, 78, 214]]
YCBCR_BARS += [[128, 16, 128]]
LEGAL_RGB_BARS = 16 + np.array(RGB_BARS) // 255 * 219


@pytest.mark.slow
@pytest.mark.parametrize(
    ("video", "input_pixels", "expected"),
    [
        (Video(in_signal="rgb-legal"), LEGAL_RGB_BARS, RGB_BARS),
        (Video(in_signal="ycbcr709"), YCBCR_BARS, RGB_BARS),
        (Video(out_signal="ycbcr709"), RGB_BARS, YCBCR_BARS),
    ],
)
def test_a_ten_bit_core_on_eight_bit_lanes_keeps_the_levels(video, input_pixels, expected):
    design = lutloom.compile(lutloom.load("builtin:identity"), video=video)
    board = find_board("ulx3s-85f")
    coding = VideoIoConfig(core_signals=design.request.signals).build_viewer_coding(
        board, board.find_mode(), 10, 10, 0
    )
    viewer, output_pixels = (
        ComparisonViewer(lutloom.component(design), coding, Cells(), board.device.fabric),
        [],
    )

    async def feed_pixels(context):
        for red, green, blue in input_pixels:
            context.set(viewer.in_video, int(red | (green << 8) | (blue << 16) | (1 << 24)))
            await context.tick().repeat(design.latency + coding.bypass_converter.latency + 2)
            output_pixels.append(
                [(context.get(viewer.out_video) >> shift) & 255 for shift in (0, 8, 16)]
            )

    simulator = Simulator(viewer)
    simulator.add_clock(1e-8)
    simulator.add_testbench(feed_pixels)
    simulator.run()
    # The 8-bit codes of the colours are rounded; those of white and black are exact.
    np.testing.assert_allclose(output_pixels, expected, atol=1)
    np.testing.assert_array_equal(np.array(output_pixels)[[0, -1]], np.array(expected)[[0, -1]])
