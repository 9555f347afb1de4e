"""Builds the EDID that lists the formats of a board's input: version 1.3, with a CTA-861 block."""

import struct

from ...hw.video.mode import AxisTiming, VideoMode

BLOCK_BYTES, DESCRIPTOR_BYTES = 128, 18
MANUFACTURER_ID = "LTL"  # an unregistered ID, so that no driver applies another product's quirks
MANUFACTURE_YEAR = 2026
# BT.709's red, green, blue and white, as x and y.
PRIMARIES = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)
NAME_TAG, RANGE_LIMITS_TAG, DUMMY_TAG = 0xFC, 0xFD, 0x10  # for descriptors
AUDIO_TAG, VIDEO_TAG, VENDOR_TAG, SPEAKERS_TAG, EXTENDED_TAG = 1, 2, 3, 4, 7  # for data blocks
VIDEO_CAPABILITY_TAG, COLORIMETRY_TAG = 0, 5  # for extended data blocks
VGA_KHZ, VGA_HZ = 31.469, 60  # CTA-861 requires every sink to list 640x480


def build_edid(mode: VideoMode, hdmi: bool) -> bytes:
    """Return a 256-byte EDID that prefers `mode`, and lists the other modes with its pixel clock.

    If `hdmi` is false, the EDID makes a source send DVI, which a TFP401 requires.
    """
    return _finish_block(_encode_base_block(mode)) + _finish_block(
        _encode_cta_extension(mode, hdmi)
    )


def _finish_block(data: bytes) -> bytes:
    """Return `data` padded to a 128-byte block that ends with its checksum."""
    return data.ljust(BLOCK_BYTES - 1, b"\0") + bytes([-sum(data) % 256])


def _encode_base_block(mode: VideoMode) -> bytes:
    """Return the EDID base block for `mode`, without its checksum."""
    manufacturer_code = sum(
        (ord(letter) - ord("@")) << shift
        for letter, shift in zip(MANUFACTURER_ID, (10, 5, 0), strict=True)
    )
    identity = struct.pack(">H", manufacturer_code) + struct.pack(
        "<HIBB", mode.vic, 0, 0, MANUFACTURE_YEAR - 1990
    )
    # Digital, of no fixed size, with a gamma of 2.2, in R'G'B' like sRGB's, and a preferred timing.
    display = bytes([1, 3, 0x80, 0, 0, 120, 0x0E])
    coordinates = [round(1024 * value) for value in PRIMARIES]
    low_bits = sum(
        (coordinate & 3) << (14 - 2 * index) for index, coordinate in enumerate(coordinates)
    )
    chromaticities = struct.pack(">H", low_bits) + bytes(
        coordinate >> 2 for coordinate in coordinates
    )
    timings = bytes([0x20, 0, 0]) + b"\x01" * 16  # 640x480 at 60 Hz, and no standard timing
    descriptors = (
        _encode_detailed_timing(mode),
        _encode_range_limits(mode),
        _encode_text_descriptor(NAME_TAG, b"lutloom"),
        _encode_descriptor(DUMMY_TAG, b""),
    )
    header, extension_count = b"\0" + b"\xff" * 6 + b"\0", b"\x01"
    return (
        header
        + identity
        + display
        + chromaticities
        + timings
        + b"".join(descriptors)
        + extension_count
    )


def _encode_detailed_timing(mode: VideoMode) -> bytes:
    """Return the 18-byte detailed timing descriptor of `mode`."""

    def encode_axis_sizes(axis: AxisTiming) -> list[int]:
        blanking = axis.total - axis.active
        return [axis.active & 255, blanking & 255, ((axis.active >> 8) << 4) | (blanking >> 8)]

    horizontal, vertical = mode.horizontal, mode.vertical
    syncs = [
        horizontal.front_porch & 255,
        horizontal.sync & 255,
        ((vertical.front_porch & 15) << 4) | (vertical.sync & 15),
    ]
    high_bits = (
        horizontal.front_porch >> 8,
        horizontal.sync >> 8,
        vertical.front_porch >> 4,
        vertical.sync >> 4,
    )
    syncs.append(sum(bits << (6 - 2 * index) for index, bits in enumerate(high_bits)))
    flags = 0x18 if mode.syncs_active_low else 0x1E  # separate syncs, and their polarity
    clock = struct.pack("<H", round(100 * mode.pixel_mhz))
    return clock + bytes(
        [*encode_axis_sizes(horizontal), *encode_axis_sizes(vertical), *syncs, 0, 0, 0, 0, 0, flags]
    )


def _encode_range_limits(mode: VideoMode) -> bytes:
    """Return the range limits descriptor that covers 640x480 and the modes compatible with
    `mode`.
    """
    vertical_rates_hz = [VGA_HZ, *(1 / other.frame_seconds for other in mode.compatible_modes)]
    horizontal_rates_khz = [
        VGA_KHZ,
        *(1e3 * other.pixel_mhz / other.horizontal.total for other in mode.compatible_modes),
    ]
    ranges = [
        limit
        for rates in (vertical_rates_hz, horizontal_rates_khz)
        for limit in (min(rates) - 0.5, max(rates) + 1)
    ]
    tens_of_mhz = int(mode.pixel_mhz / 10) + 1
    return _encode_text_descriptor(
        RANGE_LIMITS_TAG, bytes([*(min(int(limit), 255) for limit in ranges), tens_of_mhz, 0])
    )


def _encode_text_descriptor(tag: int, text: bytes) -> bytes:
    """Return a descriptor of `text`, terminated by a line feed and padded with spaces."""
    return _encode_descriptor(tag, (text + b"\n").ljust(DESCRIPTOR_BYTES - 5))


def _encode_descriptor(tag: int, data: bytes) -> bytes:
    """Return an 18-byte display descriptor with `tag` and `data`, padded with zeros."""
    return (bytes([0, 0, 0, tag, 0]) + data).ljust(DESCRIPTOR_BYTES, b"\0")


def _encode_cta_extension(mode: VideoMode, hdmi: bool) -> bytes:
    """Return the CTA-861 extension block for `mode`, without its padding and checksum."""

    def encode_data_block(tag: int, *data: int) -> bytes:
        return bytes([(tag << 5) | len(data), *data])

    blocks = encode_data_block(VIDEO_TAG, *(other.vic for other in mode.compatible_modes))
    features = 0x81  # nothing is overscanned, and the first timing is native
    if hdmi:
        features |= 0x70  # basic audio, and Y'CbCr at 4:4:4 and 4:2:2
        # Stereo PCM: 32 to 48 kHz, 16 to 24 bits.
        blocks += encode_data_block(AUDIO_TAG, 0x09, 0x07, 0x07)
        blocks += encode_data_block(SPEAKERS_TAG, 0x01, 0, 0)
        # HDMI, at the address 1.0.0.0.
        blocks += encode_data_block(VENDOR_TAG, 0x03, 0x0C, 0x00, 0x10, 0x00)
        # BT.2020, as R'G'B' and as Y'CbCr.
        blocks += encode_data_block(EXTENDED_TAG, COLORIMETRY_TAG, 0xC0, 0)
    # A source may state its range, and no format is overscanned.
    blocks += encode_data_block(EXTENDED_TAG, VIDEO_CAPABILITY_TAG, 0xCA if hdmi else 0x4A)
    return bytes([0x02, 3, 4 + len(blocks), features]) + blocks
