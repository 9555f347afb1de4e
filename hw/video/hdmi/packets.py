"""HDMI data island packets: their parity, their mapping onto the lanes, and the InfoFrames."""

from enum import IntEnum
from typing import Any

from amaranth.lib.data import StructLayout

from ..status import ENCODINGS

PACKET_CYCLES = 32
HEADER_BYTES, SUBPACKET_COUNT, SUBPACKET_BYTES = 3, 4, 7
PARITY_FEEDBACK = 0x83  # BCH(32, 24) and BCH(64, 56), shifted right

# One cycle of a packet. Bit k of `even` (lane 1) and of `odd` (lane 2) belongs to subpacket k.
PACKET_SLICE = StructLayout({"header": 1, "even": SUBPACKET_COUNT, "odd": SUBPACKET_COUNT})


class PacketType(IntEnum):
    """The packet type, which is the first byte of a packet's header."""

    AUDIO_CLOCK = 0x01
    AUDIO_SAMPLES = 0x02
    GENERAL_CONTROL = 0x03
    VENDOR = 0x81
    AVI = 0x82
    AUDIO_INFO = 0x84
    HDR = 0x87


# The AVI InfoFrame's checksum and first five bytes, as CTA-861 lays them out.
AVI_LAYOUT = StructLayout(
    {
        "checksum": 8,
        "bars_and_scan": 5,
        "sampling": 3,
        "active_format": 4,
        "aspect": 2,
        "colorimetry": 2,
        "scaling": 2,
        "rgb_range": 2,
        "extended_colorimetry": 3,
        "it_content": 1,
        "vic": 8,
        "repetition": 4,
        "content_type": 2,
        "ycbcr_range": 2,
    }
)
AVI_VERSION, AVI_BYTES = 2, 13
RGB, YCBCR_422, YCBCR_444 = range(3)  # `sampling`
UNSPECIFIED, BT601, BT709, EXTENDED = range(4)  # `colorimetry`
XV_601, XV_709, S_601, OP_601, OP_RGB, BT2020_CONSTANT, BT2020 = range(7)  # `extended_colorimetry`
RGB_LEGAL, RGB_FULL, YCBCR_FULL = 1, 2, 1  # quantisation ranges; 0 is the mode's default
SAME_AS_CODED_FRAME = 8  # `active_format`

SET_AVMUTE_BIT, CLEAR_AVMUTE_BIT = 0, 4  # in the first byte of a general control packet's body

# The IEEE OUIs of the vendor InfoFrames that describe the image or the link: those of HDMI
# Licensing, the HDMI Forum, Dolby Vision, HDR10+ and HDR Vivid. Cameras send timecode and recording
# commands under their makers' own OUIs.
IMAGE_METADATA_OUIS = 0x000C03, 0xC45DD8, 0x00D046, 0x90848B, 0x047503
VENDOR_LAYOUT = StructLayout({"checksum": 8, "oui": 24})

HDR_VERSION, HDR_BYTES = 1, 26
HDR_TRANSFER_CODES = {"pq": 2, "hlg": 3}


def update_parity(remainder: Any, bit: Any) -> Any:
    """Return the BCH `remainder` after shifting in bit 0 of `bit`.

    The arguments may be integers or Amaranth values.
    """
    feedback = (remainder ^ bit) & 1
    return (remainder >> 1) ^ (-feedback & PARITY_FEEDBACK)


def _append_parity(data: bytes) -> int:
    """Return `data` followed by its BCH parity byte, as a little-endian integer."""
    bits, remainder = int.from_bytes(data, "little"), 0
    for bit_index in range(8 * len(data)):
        remainder = update_parity(remainder, bits >> bit_index)
    return bits | (remainder << (8 * len(data)))


def encode_packet(packet: bytes) -> list[int]:
    """Return the `PACKET_SLICE` of each cycle of `packet` (header, then body), with parity
    added.
    """
    header, body = _append_parity(packet[:HEADER_BYTES]), packet[HEADER_BYTES:]
    body = body.ljust(SUBPACKET_COUNT * SUBPACKET_BYTES, b"\0")
    starts = range(0, len(body), SUBPACKET_BYTES)
    subpackets = [_append_parity(body[offset : offset + SUBPACKET_BYTES]) for offset in starts]

    def gather_subpacket_bits(bit_index: int) -> int:
        return sum(((subpacket >> bit_index) & 1) << k for k, subpacket in enumerate(subpackets))

    fields: Any = (
        {
            "header": (header >> cycle) & 1,
            "even": gather_subpacket_bits(2 * cycle),
            "odd": gather_subpacket_bits(2 * cycle + 1),
        }
        for cycle in range(PACKET_CYCLES)
    )
    return [PACKET_SLICE.const(values).as_bits() for values in fields]


def _build_info_frame(packet_type: PacketType, version: int, body: bytes) -> bytes:
    """Return an InfoFrame packet: its header, its checksum and `body`."""
    header = bytes([packet_type, version, len(body)])
    return header + bytes([-sum(header + body) % 256]) + body


def build_avi_info_frame(
    pixel_format: Any, vic: int, aspect: int, wide_gamut: bool = False
) -> bytes:
    """Return the AVI InfoFrame for video in `pixel_format`, a constant of `PIXEL_FORMAT`.

    `vic` and `aspect` are CTA-861 codes. With `wide_gamut`, R'G'B' is labelled as BT.2020.
    """
    encoding = ENCODINGS[pixel_format.encoding]
    fields: Any = {"vic": vic, "aspect": aspect, "active_format": SAME_AS_CODED_FRAME}
    if encoding == "rgb":
        fields["rgb_range"] = RGB_LEGAL if pixel_format.legal else RGB_FULL
    else:
        fields["sampling"] = YCBCR_422 if pixel_format.subsampled else YCBCR_444
        fields["ycbcr_range"] = 0 if pixel_format.legal else YCBCR_FULL
        fields["colorimetry"] = BT601 if encoding == "ycbcr601" else BT709
    if encoding == "ycbcr2020" or (encoding == "rgb" and wide_gamut):
        fields |= {"colorimetry": EXTENDED, "extended_colorimetry": BT2020}
    body = (AVI_LAYOUT.const(fields).as_bits() >> 8).to_bytes(AVI_BYTES, "little")
    return _build_info_frame(PacketType.AVI, AVI_VERSION, body)


def build_hdr_info_frame(transfer: str | None) -> bytes:
    """Return the HDR InfoFrame for `transfer`: "pq", "hlg", or None for standard dynamic range.

    The mastering display's fields are zero, which means unknown.
    """
    body = bytes([HDR_TRANSFER_CODES[transfer] if transfer else 0]).ljust(HDR_BYTES, b"\0")
    return _build_info_frame(PacketType.HDR, HDR_VERSION, body)
