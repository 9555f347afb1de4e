"""Provides simulated boards with an HDMI input, and a 4:2:2 test image on a small raster."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lutloom
from lutloom.boards.flow.box import adapt_box_to_board
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.box.build import ControlConfig
from lutloom.hw.box.serial import PacketCommand
from lutloom.hw.core.chroma import downsample_chroma, upsample_chroma
from lutloom.hw.video.mode import AxisTiming
from lutloom.live.packets import encode_packet
from lutloom.live.source import decode_source_status
from support import hdmi, monitor
from support.rig import HdmiBoardRig

SMALL_RASTER = (64, 30, 10, 120), (16, 2, 2, 4)
FRAME_SECONDS = 224 * 24 / 74.25e6
LOOK = lutloom.ProcessList([lutloom.Matrix([[0.8, 0.15, 0.1], [0, 1.1, 0], [0.1, 0, 0.7]])])
VIDEO_422 = lutloom.Video(in_signal="ycbcr709-422", out_signal="ycbcr709-422")
# Every ten-bit code once as Y', and once as Cb or Cr.
RAMP = np.stack([np.arange(1024), np.arange(1024) * 383 % 1024], axis=1).reshape(16, 64, 2)
AVI_422 = hdmi.build_avi_packet("20 a8 00 04 00")


def create_small_mode(board, name="720p60"):
    return replace(
        board.find_mode(name),
        horizontal=AxisTiming(*SMALL_RASTER[0]),
        vertical=AxisTiming(*SMALL_RASTER[1]),
    )


@cache
def get_rig_and_model(board_name):
    """Return the cached rig of `board_name`, and the model of the logic between its 4:2:2 filters.

    The AMD board has a live box.
    """
    board, io_config = (
        find_board(board_name),
        VideoIoConfig(input="hdmi", hdr="pq" if "ulx" in board_name else None),
    )
    if board_name == "ulx3s-85f":
        design = lutloom.compile(LOOK, video=VIDEO_422)
        io_config, model = (
            replace(io_config, core_signals=design.request.signals),
            design.plan.model,
        )
        rig = HdmiBoardRig(
            lambda cells, _: lutloom.component(design.without_wrappers, cells),
            board,
            create_small_mode(board),
            io_config,
        )
    else:
        box = lutloom.compile_box(
            LOOK, board=board_name, shape="matrix,curve,matrix", video=VIDEO_422, max_error=999
        )
        control = ControlConfig(
            clock_mhz=board.plan_clocks(create_small_mode(board)).steady_mhz, baud=10_000_000
        )
        box, io_config = adapt_box_to_board(box, board, io_config, control.clock_mhz)
        rig = HdmiBoardRig(
            lambda cells, _: box.build_component(control, cells),
            board,
            create_small_mode(board),
            io_config,
        )
        model = box.contents.plan.model
    return rig, model


def encode_ramp_frame(packets=(), **options):
    """Return the symbols of a 4:2:2 frame of `RAMP`, with an AVI InfoFrame and `packets` by
    line.
    """
    packets_by_line = {3: [AVI_422], **dict(packets)}
    return hdmi.encode_frame(
        SMALL_RASTER, hdmi.pack_422_lanes(RAMP, 10), packets_by_line, **options
    )


def encode_422_lanes(codes):
    """Return the ten-bit 4:4:4 `codes` as the 4:2:2 lanes of an HDMI cable."""
    return hdmi.pack_422_lanes(np.array([downsample_chroma(line) for line in codes]), 10)


def compute_expected_lanes(model, image=RAMP):
    """Return the output lanes for the 4:2:2 `image`, after it passes through `model`."""
    return encode_422_lanes(model(np.array([upsample_chroma(line) for line in image])))


def capture_frames_and_packets(rig, frame_count=2):
    """Skip the frames in progress, and return at least `frame_count` frames and their packets."""
    rig.run(2.5 * FRAME_SECONDS)
    signal, packets = rig.run((frame_count + 1.2) * FRAME_SECONDS).decode_hdmi()
    frames = monitor.extract_frames(signal)
    assert len(frames) >= frame_count and all(frame.timing == SMALL_RASTER for frame in frames)
    return frames, [packet for _, packet in packets]


def assert_shows_ramp(rig, model, mhz=74.25):
    rig.wait_for_input()
    frames, packets = capture_frames_and_packets(rig)
    for frame in frames:
        np.testing.assert_array_equal(frame.pixels, compute_expected_lanes(model))
        assert frame.pixel_mhz == pytest.approx(mhz, rel=1e-5)
    return packets


def read_source_status(rig):
    """Return the `Source` that the Nexys Video's live box in `rig` reports over its UART."""
    request = encode_packet(PacketCommand.READ, 0, address=4064, count=12)
    reply = bytes.fromhex(rig.query_uart(request, baud=10_000_000).decode())
    return decode_source_status(
        reply[5:-4], find_board("nexys-video").plan_clocks(rig.mode).steady_mhz
    )
