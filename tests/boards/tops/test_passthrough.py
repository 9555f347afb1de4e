"""Simulates AVMUTE, timecode and HDR metadata through a board's top, from pins to pins."""

from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from support import hdmi
from support.hdmi import IslandPacket
from support.hdmi_rigs import (
    AVI_422,
    FRAME_SECONDS,
    SMALL_RASTER,
    assert_shows_ramp,
    capture_frames_and_packets,
    create_small_mode,
    encode_ramp_frame,
    get_rig_and_model,
    read_source_status,
)
from support.rig import HdmiBoardRig

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("hdmi_top")]

SET_AVMUTE, CLEAR_AVMUTE, KEEP_AVMUTE = (
    IslandPacket(b"\x03\0\0", bytes([flags, 0, 0, 0, 0, 0, 0]) * 4) for flags in (0x01, 0x10, 0)
)
AUDIO = IslandPacket(b"\x02\x01\x00", bytes(range(28)))
TIMECODE = hdmi.build_info_frame(0x81, 1, bytes.fromhex("460008 01 23595901"))
IMAGE_METADATA = [
    hdmi.build_info_frame(0x81, 1, bytes.fromhex(oui) + bytes(4))
    for oui in ("46d000", "8b8490", "d85dc4")  # Dolby Vision, HDR10+ and the HDMI Forum
]
SOURCE_HDR = hdmi.build_info_frame(0x87, 1, b"\3\0" + bytes(range(24)))
OWN_PQ, SDR = (hdmi.build_info_frame(0x87, 1, code + bytes(25)) for code in (b"\2", b"\0"))


def capture_packets(rig):
    """Return the set of the packets that `rig` sends, once it has settled."""
    return set(capture_frames_and_packets(rig, 1)[1])


def press_button(rig):
    for pressed in 1, 0:
        rig.set_inputs(pressed=pressed)
        rig.run(1.1 * FRAME_SECONDS)


def test_avmute_gives_black_and_silence_until_it_is_cleared_or_the_link_ends():
    rig, model = get_rig_and_model("nexys-video")

    def send_control_packet(packet):
        rig.loop_symbols(encode_ramp_frame({2: [packet], 5: [AUDIO]}))

    send_control_packet(replace(SET_AVMUTE, intact=False))
    assert AUDIO in assert_shows_ramp(rig, model)
    for packet in SET_AVMUTE, KEEP_AVMUTE:
        send_control_packet(packet)
        frames, packets = capture_frames_and_packets(rig, 1)
        black = hdmi.pack_422_lanes(np.array([64, 512]), 10)
        assert (frames[-1].pixels == black).all() and set(packets) == {AVI_422}
    assert read_source_status(rig).problem == "the source has muted its video and audio"
    send_control_packet(CLEAR_AVMUTE)
    assert AUDIO in assert_shows_ramp(rig, model)

    send_control_packet(SET_AVMUTE)
    rig.run(2 * FRAME_SECONDS)
    rig.disconnect_source()
    rig.wait_for_input(shown=False)
    rig.run(0.2e-3)
    pattern = capture_frames_and_packets(rig, 1)[0][-1].pixels
    assert len(np.unique(pattern[..., 1])) > 8
    send_control_packet(KEEP_AVMUTE)
    assert AUDIO in assert_shows_ramp(rig, model)


@pytest.mark.parametrize("board_name", ["ulx3s-85f", "nexys-video"])
def test_timecode_always_passes_and_hdr_metadata_only_in_bypass(board_name):
    """The ULX3S has a fixed look with `hdr="pq"`, and the Nexys Video has a live box."""
    rig = get_rig_and_model(board_name)[0].copy_at_power_up()
    own_hdr, common = {OWN_PQ} if board_name == "ulx3s-85f" else set(), {AVI_422, TIMECODE}
    islands = {4: [SOURCE_HDR, TIMECODE], 5: IMAGE_METADATA}
    rig.loop_symbols(encode_ramp_frame(islands))
    rig.wait_for_input()
    for _view in "look", "split screen":
        assert capture_packets(rig) == common | own_hdr
        press_button(rig)
    assert capture_packets(rig) == common | {SOURCE_HDR}
    # The output's BT.709 cannot state the primaries of a BT.2020 source.
    rig.loop_symbols(encode_ramp_frame(islands | {3: [hdmi.build_avi_packet("20 c0 60 04 00")]}))
    assert capture_packets(rig) == common | {SDR}
    rig.loop_symbols(encode_ramp_frame(islands))
    assert capture_packets(rig) == common | {SOURCE_HDR}
    press_button(rig)
    assert capture_packets(rig) == common | (own_hdr or {SDR})


def test_an_identity_look_at_1080p60_passes_pixels_hdr_metadata_and_primaries():
    board = find_board("nexys-video")
    design = lutloom.compile(lutloom.ProcessList(), in_bits=8, out_bits=8, device=board.device.name)
    rig = HdmiBoardRig(
        lambda cells, _: lutloom.component(design, cells),
        board,
        create_small_mode(board, "1080p60"),
        VideoIoConfig(is_identity_look=True),
    )
    image = np.random.default_rng(0).integers(0, 256, (16, 64, 3))
    for colorimetry, hdr_packets, expected_hdr in (
        ("e8 68", [SOURCE_HDR], SOURCE_HDR),
        ("28 08", [], SDR),
    ):
        avi = hdmi.build_avi_packet(f"00 {colorimetry} 10 00")
        rig.loop_symbols(hdmi.encode_frame(SMALL_RASTER, image, {3: [avi, *hdr_packets]}))
        rig.wait_for_input()
        frames, packets = capture_frames_and_packets(rig, 1)
        assert set(packets) == {avi, expected_hdr}
        np.testing.assert_array_equal(frames[-1].pixels, image)
        assert frames[-1].pixel_mhz == pytest.approx(148.5, rel=1e-5)
