"""Simulates HDMI through a board's top, from input pins to output pins, on a small raster."""

from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.boards.targets import find_board
from lutloom.boards.tops.edid import build_edid
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.hw.box.serial import PacketCommand
from lutloom.hw.core.chroma import upsample_chroma
from lutloom.live.packets import LinkReply, encode_packet
from support import hdmi, monitor
from support.hdmi import IslandPacket, decode_to_rgb
from support.hdmi_rigs import (
    AVI_422,
    FRAME_SECONDS,
    LOOK,
    RAMP,
    SMALL_RASTER,
    assert_shows_ramp,
    capture_frames_and_packets,
    compute_expected_lanes,
    create_small_mode,
    encode_422_lanes,
    encode_ramp_frame,
    get_rig_and_model,
    read_source_status,
)
from support.rig import BoardRig, generate_source_image, generate_test_pattern

pytestmark = pytest.mark.xdist_group("hdmi_top")

NOISE = np.random.default_rng(0).integers(0, 256, (16, 64, 3))


@pytest.fixture(params=["ulx3s-85f", "nexys-video"])
def rig_and_model(request):
    return get_rig_and_model(request.param)


def encode_bt709(rgb):
    """Return `rgb` as unrounded ten-bit legal-range BT.709 Y'CbCr codes."""
    luma = rgb @ [0.2126, 0.7152, 0.0722]
    chroma = (rgb[..., 2] - luma) / 1.8556, (rgb[..., 0] - luma) / 1.5748
    return np.clip(np.stack([64 + 876 * luma, *(512 + 896 * c for c in chroma)], axis=-1), 0, 1023)


def assert_frame_close(frame, model, exact_codes):
    """Assert that `frame` is within two codes of `model` applied to `exact_codes`.

    The converter may round either way, which this look amplifies to one or two codes.
    """
    lanes = frame.pixels, encode_422_lanes(model(np.rint(exact_codes).astype(int)))
    actual, expected = (
        np.stack([(x[..., 1] << 4) | (x[..., 2] & 15), (x[..., 0] << 4) | (x[..., 2] >> 4)]) >> 2
        for x in lanes
    )
    assert np.abs(actual - expected).max() <= 2 and np.mean(actual == expected) > 0.9


@pytest.mark.slow
def test_without_a_source_the_pattern_has_the_correct_colours(rig_and_model):
    rig, model = rig_and_model
    rig.disconnect_source()
    rig.wait_for_input(shown=False)
    rig.run(0.3e-3)
    frames, packets = capture_frames_and_packets(rig)
    assert_frame_close(frames[0], model, encode_bt709(generate_test_pattern(64, 16) / 255))
    assert AVI_422 in packets


@pytest.mark.slow
@pytest.mark.parametrize(("latency_ns", "lags"), [(0.2, (0, 13, 7)), (0.9, (29, 11, 20))])
def test_a_ten_bit_ramp_equals_the_model_and_its_audio_passes_through(
    rig_and_model, latency_ns, lags
):
    rig, model = rig_and_model
    rig.disconnect_source()
    rig.wait_for_input(shown=False)
    rng = np.random.default_rng(1)
    types_by_line = {line: [2, 0, 2] if line % 4 else [1, 0x84, 0x83] for line in range(4, 24)}
    islands = {
        line: [
            IslandPacket(bytes([packet_type, 15, 0]), rng.bytes(28), line != 9)
            for packet_type in row
        ]
        for line, row in types_by_line.items()
    }
    rig.set_inputs(latency=round(latency_ns * 1e9))
    rig.loop_symbols(encode_ramp_frame(islands), lags=lags)
    packets = assert_shows_ramp(rig, model)
    sent_packets = [
        p for row in islands.values() for p in row if p.intact and p.kind in (1, 2, 0x84)
    ]
    received_packets = [packet for packet in packets if packet.kind in (1, 2, 0x84)]
    assert (
        len(received_packets) > 2 * len(sent_packets)
        and received_packets
        == (5 * sent_packets)[sent_packets.index(received_packets[0]) :][: len(received_packets)]
    )
    other_packets = {packet for packet in packets if packet not in received_packets}
    hdr = hdmi.build_info_frame(0x87, 1, b"\2" + bytes(25))
    assert other_packets == ({AVI_422, hdr} if rig.wiring.crystal == "G2" else {AVI_422})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payload", "matrix", "full_range", "bits"),
    [
        (None, None, True, 8),  # DVI
        ("00 00 08 04 00", None, True, 8),
        ("00 00 00 04 00", None, False, 8),
        ("40 80 00 04 00", 709, False, 8),
        ("40 40 00 04 00", 601, False, 8),
        ("40 c0 60 04 40", 2020, True, 8),
        ("20 80 00 04 40", 709, True, 10),
        ("20 c0 60 04 00", 2020, False, 12),
    ],
)
def test_any_other_format_is_converted(rig_and_model, payload, matrix, full_range, bits):
    rig, model = rig_and_model
    lanes, codes = NOISE, np.roll(NOISE, -1, axis=2) if matrix else NOISE
    if bits > 8:
        image = np.random.default_rng(2).integers(0, 1 << bits, (16, 64, 2))
        lanes = hdmi.pack_422_lanes(image, bits)
        codes = np.array([upsample_chroma(line << (12 - bits)) for line in image]) / (
            1 << (12 - bits)
        )
    rig.loop_symbols(
        hdmi.encode_frame(SMALL_RASTER, lanes, payload and {3: [hdmi.build_avi_packet(payload)]}),
        lags=(29, 11, 20),
    )
    rig.run(2 * FRAME_SECONDS)
    rig.wait_for_input()
    frames, packets = capture_frames_and_packets(rig, 1)
    assert_frame_close(
        frames[-1], model, encode_bt709(decode_to_rgb(codes, matrix, full_range, bits))
    )
    assert AVI_422 in packets


@pytest.mark.slow
def test_bit_errors_and_bad_packets_corrupt_only_their_own_pixels(rig_and_model):
    rig, model = rig_and_model
    rig.loop_symbols(encode_ramp_frame(), lags=(29, 11, 20))
    assert_shows_ramp(rig, model)
    corrupt_avi = replace(hdmi.build_avi_packet("00 00 08 04 00"), intact=False)
    symbols, rng = encode_ramp_frame({3: [corrupt_avi]}), np.random.default_rng(3)
    error_cycles = np.r_[7 * 224 + rng.integers(0, 160, 6), 8 * 224 + 200]  # and one pixel
    symbols[error_cycles, rng.integers(0, 3, 7)] ^= 1 << rng.integers(0, 10, 7, np.int16)
    rig.loop_symbols(symbols, lags=(29, 11, 20))
    for frame in capture_frames_and_packets(rig, 3)[0]:
        assert 0 < (frame.pixels != compute_expected_lanes(model)).any(axis=2).sum() <= 8
    rig.loop_symbols(encode_ramp_frame(), lags=(29, 11, 20))
    assert_shows_ramp(rig, model)


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", ["dropout", "noise", "new skew", "27 MHz", "4:2:0"])
def test_the_video_recovers_automatically(rig_and_model, disturbance):
    rig, model = rig_and_model
    rig.loop_symbols(encode_ramp_frame())
    rig.wait_for_input()
    if disturbance == "dropout":
        rig.run_steps(3000, source_clocked=0)
    elif disturbance == "noise":
        rig.loop_symbols(np.random.default_rng(4).integers(0, 1024, (999, 3)))
    elif disturbance == "new skew":
        # Without a break in the clock, so that the lanes must detect it.
        rig.set_inputs(latency=1_500_000_000)
    elif disturbance == "27 MHz":
        rig.loop_symbols(encode_ramp_frame(), mhz=27)
    else:
        rig.loop_symbols(encode_ramp_frame({3: [hdmi.build_avi_packet("60 80 00 04 00")]}))
    if disturbance not in ("dropout", "new skew"):
        rig.wait_for_input(shown=False)
    mhz = 74.25 / 1.001 if disturbance == "27 MHz" else 74.25
    rig.loop_symbols(
        encode_ramp_frame(), mhz, lags=(5, 0, 19) if disturbance == "new skew" else (0, 13, 7)
    )
    rig.run(0.25e-3)
    assert_shows_ramp(rig, model, mhz)


@pytest.mark.slow
def test_video_and_audio_follow_a_change_of_raster_and_a_switch_to_dvi(rig_and_model):
    """The clock keeps running, so nothing is reset."""
    rig, model = rig_and_model
    rig.loop_symbols(encode_ramp_frame())
    rig.wait_for_input()
    timing, rng = ((32, 30, 10, 170), (8, 2, 2, 4)), np.random.default_rng(5)
    audio_packets = {line: [IslandPacket(b"\x02\x0f\x00", rng.bytes(28))] for line in range(4, 16)}
    rig.loop_symbols(
        hdmi.encode_frame(
            timing, hdmi.pack_422_lanes(RAMP[:8, :32], 10), {3: [AVI_422]} | audio_packets
        )
    )
    rig.run(3 * FRAME_SECONDS)
    signal, packets = rig.run(2 * FRAME_SECONDS).decode_hdmi()
    frame = monitor.extract_frames(signal)[0]
    assert frame.timing == timing
    np.testing.assert_array_equal(frame.pixels, compute_expected_lanes(model, RAMP[:8, :32]))
    sent_packets, received_packets = (
        [p for (p,) in audio_packets.values()],
        [p for _, p in packets if p.kind == 2],
    )
    assert (
        len(received_packets) > 2 * len(sent_packets)
        and received_packets
        == (9 * sent_packets)[sent_packets.index(received_packets[0]) :][: len(received_packets)]
    )

    rig.loop_symbols(hdmi.encode_frame(SMALL_RASTER, NOISE))
    rig.run(2 * FRAME_SECONDS)
    frames, packets = capture_frames_and_packets(rig, 1)
    assert_frame_close(frames[-1], model, encode_bt709(NOISE / 255))
    assert not any(packet.kind == 2 for packet in packets)


@pytest.mark.slow
def test_an_interlaced_source_passes_cycle_for_cycle_and_is_reported_to_the_host():
    rig, model = get_rig_and_model("nexys-video")
    timing, audio_packet = (
        ((48, 30, 10, 140), (8, 2, 2, 3)),
        IslandPacket(b"\x02\x01\x00", bytes(28)),
    )
    packets = {3: [AVI_422, audio_packet], 19: [AVI_422, audio_packet]}
    symbols = hdmi.encode_frame(
        timing, hdmi.pack_422_lanes(RAMP[:, :48], 10), packets, True, syncs_active_low=True
    )
    rig.loop_symbols(symbols)
    rig.wait_for_input()
    rig.run(5 * FRAME_SECONDS)
    signal, packets = rig.run(3 * FRAME_SECONDS).decode_hdmi()
    levels = np.stack([signal.de, signal.hsync, signal.vsync])
    expected = np.reshape(hdmi.generate_raster(timing, interlaced=True), (3, -1))
    (start,) = (
        k for k in range(len(symbols)) if np.array_equal(levels[:, k:][:, : len(symbols)], expected)
    )
    pixels = signal.rgb[start:][: len(symbols)][expected[0]].reshape(16, 48, 3)
    np.testing.assert_array_equal(pixels, compute_expected_lanes(model, RAMP[:, :48]))
    # Not a CTA-861 format.
    assert packets and hdmi.build_avi_packet("20 88 00 00 00") in dict(packets).values()

    status = read_source_status(rig)
    assert status.rate_hz == pytest.approx(2 * 74.25e6 / len(symbols), rel=1e-3)
    assert replace(status, rate_hz=0) == lutloom.Source(
        None, "HDMI", 48, 16, True, 0, "ycbcr709-legal-422", True
    )


@pytest.mark.slow
def test_the_edid_can_be_read_once_hot_plug_is_high(rig_and_model):
    rig, _ = rig_and_model
    rig.disconnect_source()
    rig.wait_for_input(shown=False)

    def drive_bus(scl, sda):
        rig.set_inputs(scl_low=not scl, sda_low=not sda)
        return rig.run(1e-6).get_pin_levels("sda")[-1]

    assert rig.run(1e-3).get_pin_levels("hot_plug")[-1]
    assert (
        hdmi.I2cHost(drive_bus).read_eeprom(0x50, 126, 4)
        == build_edid(rig.mode, hdmi=True)[126:130]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ecpix5-85f", "ulx3s-85f"])
def test_a_parallel_input_is_output_as_hdmi_422(name):
    board = find_board(name)
    design = lutloom.compile(LOOK, in_bits=8, video=lutloom.Video(out_signal="ycbcr709-422"))
    io_config = VideoIoConfig(hdr="hlg", core_signals=design.request.signals)
    rig = BoardRig(
        lambda cells, _: lutloom.component(design.without_wrappers, cells),
        board,
        create_small_mode(board),
        io_config,
    )
    rig.connect_source()
    rig.run(1.5e-3)

    def capture_frame():
        trace = rig.run(2.2 * FRAME_SECONDS)
        return monitor.extract_frames(
            trace.decode_video() if rig.wiring.chip else trace.decode_hdmi()[0]
        )[0]

    frame, images = capture_frame(), [generate_source_image(number, 64, 16) for number in range(60)]
    assert any(np.array_equal(frame.pixels, encode_422_lanes(design.model(x))) for x in images)
    for pressed in 1, 0, 1, 0:  # to the original, which is converted too
        rig.set_inputs(pressed=pressed)
        rig.run(1.1 * FRAME_SECONDS)
    luma = capture_frame().pixels[..., 1]
    assert min(np.abs(luma - encode_bt709(x / 255)[..., 0] / 4).max() for x in images) < 1.2

    hdr = hdmi.build_info_frame(0x87, 1, b"\3" + bytes(25))
    if not rig.wiring.chip:
        assert set(dict(rig.run(1.2 * FRAME_SECONDS).decode_hdmi()[1]).values()) == {AVI_422, hdr}
        return
    banks, bank, trace = [{}, {}], 0, rig.run(24e-3)
    for _, (_, register, value), _ in monitor.decode_i2c_writes(
        trace.time, trace.get_pin_levels("scl"), trace.get_pin_levels("sda")
    ):
        bank = value if register == 0x0F else bank
        banks[bank][register] = value
    assert [banks[0][address] for address in (0x70, 0xC0, 0xC1, 0xC6, 0xC9, 0xCD)] == [
        0x40,
        1,
        0,
        3,
        3,
        3,
    ]
    avi_bytes = bytes(
        banks[1][address] for address in (0x5D, *range(0x58, 0x5D), *range(0x5E, 0x66))
    )
    assert avi_bytes == AVI_422.body[:14]
    assert bytes(banks[1][address] for address in range(0x38, 0x57)) == hdr.header + hdr.body


@pytest.mark.slow
def test_the_video_and_a_loaded_look_survive_a_break_in_the_oscillator():
    rig = get_rig_and_model("nexys-video")[0].copy_at_power_up()
    rig.loop_symbols(encode_ramp_frame())
    rig.wait_for_input()
    original_frame = capture_frames_and_packets(rig, 1)[0][0]
    for command in (
        encode_packet(PacketCommand.BEGIN, 1),
        encode_packet(PacketCommand.WRITE, 2, table=0, count=8, data=bytes(8)),
        encode_packet(PacketCommand.COMMIT, 3),
    ):
        rig.query_uart(command, baud=10_000_000)
    loaded_frame = capture_frames_and_packets(rig, 1)[0][0]
    assert not np.array_equal(loaded_frame.pixels, original_frame.pixels)

    assert rig.run(0.2e-3).get_pin_levels("hot_plug")[-1]
    rig.run_steps(20_000, oscillator_stopped=1)
    rig.set_inputs(oscillator_stopped=0)
    trace = rig.run(50e-6)
    assert trace.get_pin_levels("hot_plug").all() and not trace.get_pin_levels("led")[-1]
    rig.wait_for_input()
    frame = capture_frames_and_packets(rig, 1)[0][0]
    np.testing.assert_array_equal(frame.pixels, loaded_frame.pixels)
    assert frame.pixel_mhz == pytest.approx(74.25, rel=1e-5)


@pytest.mark.slow
def test_a_grab_has_the_codes_that_enter_the_look():
    """The request is for columns 60 to 63 in strips of two, and for one line in eight."""
    rig, _ = get_rig_and_model("nexys-video")
    rig.loop_symbols(encode_ramp_frame())
    rig.wait_for_input()
    rig.run(2 * FRAME_SECONDS)
    request = encode_packet(PacketCommand.GRAB, 0, table=2, address=60, count=0xFF1F)
    lines = rig.query_uart(request, baud=10_000_000, reply_bits=3000).split()
    samples = np.frombuffer(b"".join(LinkReply.parse(line).data for line in lines), "<u4")
    codes = (samples[:, None] >> [0, 10, 20]) & 1023
    expected = np.array([upsample_chroma(line) for line in RAMP[3::8]])
    np.testing.assert_array_equal(codes.reshape(2, 2, 2, 3), [expected[:, 60:62], expected[:, 62:]])
