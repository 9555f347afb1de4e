"""Unit tests of the HDMI receiver and transmitter."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from lutloom.hw.video.hdmi.packets import build_hdr_info_frame
from lutloom.hw.video.hdmi.receiver import HdmiReceiver
from lutloom.hw.video.hdmi.transmitter import HdmiTransmitter
from lutloom.hw.video.mode import MODES, AxisTiming
from lutloom.hw.video.status import ENCODINGS, LINK_STATUS
from lutloom.sim.run.verilator import Simulator
from support import hdmi, monitor
from support.components import build_simulator, generate_verilog
from support.hdmi import IslandPacket

SMALL_RASTER = (64, 30, 10, 120), (16, 2, 2, 4)
IMAGE = np.random.default_rng(0).integers(0, 256, (16, 64, 3))
MODE = MODES["720p60"]
COMPLETE_ISLAND_CYCLES = range(270, 2_474_900)  # the capture starts and ends inside an island
LOCK_CYCLES = 275_000  # two sweeps of 32 taps, each for two and a half lines of that mode


@pytest.fixture(scope="module")
def receiver_verilog():
    return generate_verilog(HdmiReceiver(MODE))


@pytest.fixture
def receiver(receiver_verilog):
    return Simulator({"top.v": receiver_verilog}, "top")


@pytest.fixture(scope="module")
def capture(samples):
    return hdmi.load_capture(samples)


def extract_video(outputs):
    """Return the receiver's `video` output as a `SampledVideo`."""
    video = outputs["video"].astype(np.int64)
    levels = [(video >> bit) & 1 == 1 for bit in (24, 25, 26)]
    rgb = (video[:, None] >> np.array([0, 8, 16])) & 255
    return monitor.SampledVideo(np.arange(len(video)), rgb, *levels)


def extract_video_and_packets(outputs):
    """Return the video and the intact packets in the receiver's `outputs`."""
    packets = []
    for end in np.flatnonzero(outputs["packets_intact"][31:]) + 32:
        bits = outputs["packets_slice"][end - 32 : end].astype(int)
        packets.append(IslandPacket.from_lanes(bits & 1, (bits >> 1) & 15, bits >> 5))
    return extract_video(outputs), packets


def feed_symbols(receiver, symbols, cycle_count=None, lags=(3, 17, 8)):
    """Run `receiver` on whole repeats of `symbols`, for at least `cycle_count` cycles."""
    words = np.tile(hdmi.serialise_symbols(symbols, lags), -(-(cycle_count or 1) // len(symbols)))
    return receiver.run(len(words), bits=words)


def describe_format(outputs):
    """Return the last format in `outputs`, such as "HDMI rgb-legal", or None if it is not
    readable.
    """
    link = LINK_STATUS.from_bits(int(outputs["link"][-1]))
    if not link.readable:
        return None
    coding, link_type = link.format, "HDMI" if link.hdmi else "DVI"
    range_name = "legal" if coding.legal else "full"
    return f"{link_type} {ENCODINGS[coding.encoding]}-{range_name}{'-422' * coding.subsampled}"


def assert_matches_capture(signal, packets):
    """Assert that `signal` and `packets` have the contents that the capture's description lists."""
    y, x = np.mgrid[:720, :1280]
    image = np.stack([x % 256, y % 256, x // 8], axis=2)
    np.testing.assert_array_equal(signal.rgb[signal.de].reshape(2, 720, 1280, 3), [image] * 2)
    assert all(packet.intact for packet in packets)
    type_counts = Counter(packet.kind for packet in packets)
    assert type_counts == {0: 14_551, 1: 33, 2: 400, 0x82: 2, 0x83: 2, 0x84: 2}
    audio_samples = [sample for packet in packets if packet.kind == 2 for sample in packet.samples]
    assert audio_samples == [(left, left ^ 0xFFFF) for left in range(780, 780 + 1600)]
    for packet in packets:
        if packet.kind == 1:  # CTS and N
            assert packet.body[1:7] == (74_250).to_bytes(3) + (6144).to_bytes(3)
        if packet.kind > 0x80:
            assert packet.payload[:4].hex() == "00088004" or packet.kind != 0x82


@pytest.fixture(scope="module")
def decoded_capture(capture):
    signal, packets = hdmi.decode_hdmi(np.concatenate([capture[-3000:], capture, capture[:3000]]))
    in_capture = (signal.time >= 3000) & (signal.time < 3000 + len(capture))
    complete_packets = [
        packet
        for cycle, packet in packets
        if int(signal.time[cycle]) - 3000 in COMPLETE_ISLAND_CYCLES
    ]
    return monitor.SampledVideo(
        *(values[in_capture] for values in vars(signal).values())
    ), complete_packets


@pytest.mark.slow
def test_the_monitor_decodes_an_independent_capture(decoded_capture):
    assert_matches_capture(*decoded_capture)


@pytest.mark.slow
def test_the_receiver_decodes_the_whole_capture(receiver, capture, decoded_capture):
    words = hdmi.serialise_symbols(capture, (24, 3, 16))
    receiver.run(LOCK_CYCLES, bits=words[-LOCK_CYCLES:])
    outputs = receiver.run(len(words) + 40, bits=np.append(words, words[:40]))
    latency = np.argmax(extract_video(outputs).de[100:]) + 100 - 30_002
    signal = extract_video({"video": outputs["video"][latency:][: len(words)]})
    _, packets = extract_video_and_packets(
        {
            name: x[latency:][COMPLETE_ISLAND_CYCLES.start : COMPLETE_ISLAND_CYCLES.stop]
            for name, x in outputs.items()
        }
    )
    assert_matches_capture(signal, packets)
    assert packets == decoded_capture[1]
    for name in "de", "hsync", "vsync":
        np.testing.assert_array_equal(getattr(signal, name), getattr(decoded_capture[0], name))
    assert outputs["packets_audio"][latency:][: len(words)].sum() == 400 + 33 + 2
    assert describe_format(outputs) == "HDMI rgb-legal"  # the default of a television's format


@pytest.mark.slow
@pytest.mark.parametrize("phase", range(10))
def test_the_receiver_locks_to_the_capture_at_any_phase_and_skew(
    receiver, capture, decoded_capture, phase
):
    lags = phase + np.roll([0, 20 - phase % 3, 7 + phase], phase)
    # 20 lines of the second frame.
    excerpt = capture[1_237_500 - LOCK_CYCLES : 1_237_500 + 40 * 1650]
    signal, packets = extract_video_and_packets(feed_symbols(receiver, excerpt, lags=lags))
    expected = decoded_capture[0].rgb[decoded_capture[0].de][1280 * 720 :][: 1280 * 20]
    np.testing.assert_array_equal(
        signal.rgb[-40 * 1650 + 1000 :][signal.de[-40 * 1650 + 1000 :]][: len(expected)], expected
    )
    audio_samples = [sample for packet in packets if packet.kind == 2 for sample in packet.samples][
        -40:
    ]
    assert np.diff(audio_samples, axis=0).tolist() == [[1, -1]] * 39


def encode_small_frame(*packets, **options):
    """Return the symbols of an HDMI frame of `IMAGE`, with `packets` in line 3."""
    return hdmi.encode_frame(SMALL_RASTER, IMAGE, {3: packets} if packets else {}, **options)


def test_each_format_is_decoded_as_cta_861_specifies(receiver):
    dvi = hdmi.encode_frame(SMALL_RASTER, IMAGE)
    assert describe_format(feed_symbols(receiver, dvi, LOCK_CYCLES)) == "DVI rgb-full"
    # An InfoFrame may still arrive.
    assert describe_format(feed_symbols(receiver, encode_small_frame())) is None
    assert describe_format(feed_symbols(receiver, encode_small_frame(), 25_000)) == "HDMI rgb-legal"
    for payload, expected in {
        "00 00 00 04 00": "rgb-legal",
        "00 00 00 01 00": "rgb-full",
        "00 00 00 00 00": "rgb-full",
        "00 00 08 04 00": "rgb-full",
        "00 00 04 00 00": "rgb-legal",
        "00 c0 64 04 40": "rgb-legal",
        "20 00 00 04 00": "ycbcr709-legal-422",
        "30 a8 08 22 00": "ycbcr709-legal-422",
        "20 80 00 22 40": "ycbcr709-full-422",
        "40 40 00 04 00": "ycbcr601-legal",
        "40 c0 10 04 00": "ycbcr709-legal",
        "40 c0 20 04 40": "ycbcr601-full",
        "20 c0 60 04 00": "ycbcr2020-legal-422",
        "40 c0 50 04 00": None,  # constant luminance
        "40 c0 70 04 00": None,  # ICtCp
        "60 80 00 04 00": None,  # 4:2:0
        "20 40 00 06 01": None,  # repeated pixels
    }.items():
        assert describe_format(
            feed_symbols(receiver, encode_small_frame(hdmi.build_avi_packet(payload)))
        ) == (expected and f"HDMI {expected}")
    assert describe_format(feed_symbols(receiver, dvi)) == "DVI rgb-full"


@pytest.mark.parametrize(
    "corrupt_packet",
    [
        replace(hdmi.build_avi_packet("40 40 00 04 40"), intact=False),
        hdmi.build_avi_packet("40 40 00 04 40", checksum_error=16),
    ],
)
def test_a_corrupt_info_frame_is_ignored_but_not_treated_as_absent(receiver, corrupt_packet):
    assert (
        describe_format(
            feed_symbols(receiver, encode_small_frame(corrupt_packet), LOCK_CYCLES + 50_000)
        )
        is None
    )
    feed_symbols(receiver, encode_small_frame(hdmi.build_avi_packet("20 80 00 04 00")))
    assert (
        describe_format(feed_symbols(receiver, encode_small_frame(corrupt_packet), 50_000))
        == "HDMI ycbcr709-legal-422"
    )


def test_the_format_reverts_to_the_default_when_info_frames_stop(receiver):
    feed_symbols(receiver, encode_small_frame(hdmi.build_avi_packet("20 80 00 04 40")), LOCK_CYCLES)
    # Three fields.
    assert (
        describe_format(feed_symbols(receiver, encode_small_frame(), 15_000))
        == "HDMI ycbcr709-full-422"
    )
    assert describe_format(feed_symbols(receiver, encode_small_frame(), 15_000)) == "HDMI rgb-legal"


@pytest.mark.slow
def test_the_defaults_of_640x480_are_full_range_and_bt601():
    receiver = build_simulator(
        HdmiReceiver(replace(MODES["640x480"], horizontal=AxisTiming(*SMALL_RASTER[0])))
    )
    assert describe_format(feed_symbols(receiver, encode_small_frame(), 70_000)) == "HDMI rgb-full"
    assert (
        describe_format(
            feed_symbols(receiver, encode_small_frame(hdmi.build_avi_packet("40 00 00 01 00")))
        )
        == "HDMI ycbcr601-legal"
    )


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2, 6])
def test_a_burst_of_noise_on_all_lanes_keeps_the_format_and_the_raster(receiver, length):
    """The burst is anywhere in a line with an island, except at the edges of DE and hsync."""
    timing, rng = ((16, 30, 10, 40), (2, 1, 1, 1)), np.random.default_rng(length)
    clean = hdmi.encode_frame(
        timing, IMAGE[:2, :16], {4: [hdmi.build_avi_packet("20 80 00 04 00")]}
    )
    feed_symbols(receiver, clean, LOCK_CYCLES)
    expected, _ = extract_video_and_packets(clean_outputs := feed_symbols(receiver, clean))
    edge_cycles = {0, *range(29, 32), *range(39, 42), *range(69, 81), 95, 96}
    for start in range(96):
        if edge_cycles.isdisjoint(range(start, start + length)):
            frames = np.tile(clean, (20, 1, 1))
            frames[0, 4 * 96 + start :][:length] = rng.choice([0x3FF, 0x01F, 0x200], (length, 3))
            signal, _ = extract_video_and_packets(
                outputs := feed_symbols(receiver, frames.reshape(-1, 3))
            )
            assert np.all(outputs["link"] == clean_outputs["link"][-1]), start
            for name in "de", "hsync", "vsync":
                assert np.array_equal(getattr(signal, name), np.tile(getattr(expected, name), 20))


@pytest.mark.slow
@pytest.mark.parametrize("link", ["HDMI", "DVI"])
def test_no_single_bit_error_changes_the_timing_or_corrupts_a_packet(receiver, link):
    """Each bit of one line's blanking and first pixels is flipped, in a frame of its own."""
    tiny_raster, audio_packet = (
        ((8, 20, 6, 46), (2, 1, 1, 1)),
        IslandPacket(b"\x02\x0f\x00", bytes(range(28))),
    )
    packets = (
        {0: [hdmi.build_avi_packet("20 80 00 04 00")], 3: [audio_packet]}
        if link == "HDMI"
        else None
    )
    clean = hdmi.encode_frame(tiny_raster, IMAGE[:2, :8], packets)
    feed_symbols(receiver, clean, LOCK_CYCLES)
    expected, _ = extract_video_and_packets(feed_symbols(receiver, clean))
    for cycle in range(3 * 80, 4 * 80):
        # Then a clean window, so that the lanes stay locked.
        frames = np.tile(clean, (30 + 25, 1, 1))
        frames[np.arange(30), cycle, np.arange(30) // 10] ^= 1 << (
            np.arange(30, dtype=np.int16) % 10
        )
        outputs = feed_symbols(receiver, frames.reshape(-1, 3))
        signal, received_packets = extract_video_and_packets(outputs)
        assert len(set(outputs["link"] & 127)) == 1 and set(received_packets) <= {
            audio_packet,
            hdmi.build_avi_packet("20 80 00 04 00"),
        }
        assert np.array_equal(signal.de, np.tile(expected.de, len(frames)))
        for name in "hsync", "vsync":  # an edge may move slightly, but no pulse is added or lost
            edges = [
                np.flatnonzero(np.diff(x))
                for x in (getattr(signal, name), np.tile(getattr(expected, name), len(frames)))
            ]
            assert len(edges[0]) == len(edges[1]) and np.abs(edges[0] - edges[1]).max() <= 2
        assert (signal.rgb != np.tile(expected.rgb, (len(frames), 1))).any(axis=1).sum() <= 30


@pytest.mark.slow
@pytest.mark.parametrize("jitter_taps", [0, 3])
def test_the_delay_settles_at_the_centre_of_the_widest_eye(jitter_taps):
    """A bit is 17 taps long. Within `jitter_taps` of an edge, either adjacent bit may be
    sampled.
    """
    receiver = build_simulator(HdmiReceiver(replace(MODE, horizontal=AxisTiming(*SMALL_RASTER[0]))))
    rng, symbols, edges = np.random.default_rng(0), encode_small_frame(), np.array([2, 9, 14])
    words_by_lag = np.array([hdmi.serialise_symbols(symbols, [lag] * 3) for lag in range(4)])
    taps = np.zeros(3, int)
    for start in range(0, 80_000, 32):
        cycles = np.arange(start, start + 32) % len(symbols)
        jittered_taps = taps[:, None] + rng.integers(-jitter_taps, jitter_taps + 1, (3, 32))
        lags = (jittered_taps - edges[:, None]) // 17 + 1
        words = sum(words_by_lag[lags[k], cycles] & (1023 << (10 * k)) for k in range(3))
        if start < 16_000:  # the cable is connected near the end of a sweep
            words = rng.integers(0, 1 << 30, 32)
        outputs = receiver.run(32, bits=words)
        taps = (int(outputs["taps"][-1]) >> np.array([0, 5, 10])) & 31
    assert LINK_STATUS.from_bits(int(outputs["link"][-1])).locked
    assert np.abs(taps - (edges + 8.5)).max() <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["720p60", "1080p24", "480p60", "1080i50"])
def test_the_transmitter_fits_its_islands_into_any_raster(name):
    mode = next(mode for mode in (*MODE.compatible_modes, MODES["480p60"]) if mode.name == name)
    timing = tuple(vars(mode.horizontal).values()), (6, 2, 2, 3)
    de, hsync, vsync = (
        np.tile(x.ravel(), 4) for x in hdmi.generate_raster(timing, mode.interlaced)
    )
    rgb = np.random.default_rng(0).integers(0, 256, (len(de), 3)) * de[:, None]
    video = rgb @ [1, 1 << 8, 1 << 16] + (de << 24) + (hsync << 25) + (vsync << 26)
    avi_packets = [hdmi.build_avi_packet(f"20 80 00 0{k} 00") for k in range(3)]
    info_frames = [
        [packet.header + packet.body, build_hdr_info_frame("hlg")] for packet in avi_packets
    ]
    # An audio packet is always pending, which maximises the number of islands.
    outputs = build_simulator(HdmiTransmitter(info_frames)).run(
        len(de), video=video, timing=2, info_frame_mask=3, packets_waiting=1
    )
    symbols = (outputs["symbols"][:, None] >> np.array([0, 10, 20], np.uint32)) & 1023
    signal, packets = hdmi.decode_hdmi(symbols[100:].astype(np.int16))
    input_cycles = signal.time + 100 - 69  # its latency
    for actual, expected in zip(
        list(vars(signal).values())[1:5], (rgb, de, hsync, vsync), strict=True
    ):
        np.testing.assert_array_equal(actual, expected[input_cycles])
    assert np.abs(signal.disparity).max() <= 8 and all(packet.intact for _, packet in packets)
    field_starts = np.flatnonzero(np.diff(signal.vsync.astype(int)) > 0)
    for field_start in field_starts:
        first, second = [
            packet for cycle, packet in packets if cycle > field_start and packet.kind
        ][:2]
        assert first == avi_packets[2] and (second.header, second.payload) == (
            b"\x87\x01\x1a",
            b"\3" + bytes(25),
        )
    assert len(packets) >= 2 * (len(signal.de) // mode.horizontal.total)
    # Lane 0 has bit 3 low on an island's first cycle only.
    starts = signal.time[[cycle for cycle, _ in packets]] + 100
    assert set(symbols[starts, 0]) <= set(hdmi.TERC4[:8]) and set(symbols[starts + 1, 0]) <= set(
        hdmi.TERC4[8:]
    )
