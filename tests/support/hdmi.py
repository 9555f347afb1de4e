"""An HDMI decoder and encoder, written from the specification and independent of the design.

The decoder is verified against a capture of an independent transmitter, and the encoder against the
decoder.
"""

import lzma
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from support.monitor import (
    CONTROL_BITS_BY_SYMBOL,
    SampledVideo,
    compute_running_disparity,
    decode_symbols,
)

CONTROL_SYMBOLS = {bits: symbol for symbol, bits in CONTROL_BITS_BY_SYMBOL.items()}
TERC4 = [0x29C, 0x263, 0x2E4, 0x2E2, 0x171, 0x11E, 0x18E, 0x13C]
TERC4 += [0x2CC, 0x139, 0x19C, 0x2C6, 0x28E, 0x271, 0x163, 0x2C3]
VIDEO_GUARD, ISLAND_GUARD = [0x2CC, 0x133, 0x2CC], 0x133
LUMA_WEIGHTS = {601: (0.299, 0.114), 709: (0.2126, 0.0722), 2020: (0.2627, 0.0593)}
BCH_POLYNOMIAL = 0b111000001  # x^8 + x^7 + x^6 + 1


def load_capture(samples_directory):
    """Return the symbols of the HDMI capture, indexed by cycle and lane, or skip the test."""
    if not (file := samples_directory / "hdmi/720p60.u32.xz").exists():
        pytest.skip("there is no HDMI capture; see docs/corpus.md")
    words = np.frombuffer(lzma.decompress(file.read_bytes()), "<u4")
    return ((words[:, None] >> np.array([0, 10, 20], np.uint32)) & 1023).astype(np.int16)


def compute_bch_parity(data):
    """Return the parity byte of `data` by long division, with the first bit as the highest
    power.
    """
    bits = "".join(f"{byte:08b}"[::-1] for byte in data)
    remainder = int(bits, 2) << 8
    while remainder >> 8:
        remainder ^= BCH_POLYNOMIAL << (remainder.bit_length() - 9)
    return int(f"{remainder:08b}"[::-1], 2)


@dataclass(frozen=True)
class IslandPacket:
    """A data island packet, without its parity. `intact` says whether the parity is correct."""

    header: bytes
    body: bytes
    intact: bool = True

    @classmethod
    def from_lanes(cls, header_bits, even, odd):
        """Return the packet in `header_bits`, `even` and `odd`, which have one value per cycle."""

        def pack_bytes(bits):
            return np.packbits(np.asarray(bits, np.uint8), bitorder="little").tobytes()

        blocks = [pack_bytes(header_bits)]
        blocks += [pack_bytes(np.column_stack([even >> k, odd >> k]).ravel() & 1) for k in range(4)]
        intact = all(compute_bch_parity(block[:-1]) == block[-1] for block in blocks)
        return cls(blocks[0][:-1], b"".join(block[:-1] for block in blocks[1:]), intact)

    def to_lanes(self):
        """Return the arguments for `from_lanes`. If not `intact`, subpacket 0 has a parity
        error.
        """

        def encode_block(block, error_mask=0):
            octets = np.frombuffer(
                block + bytes([compute_bch_parity(block) ^ error_mask]), np.uint8
            )
            return np.unpackbits(octets, bitorder="little").astype(int)

        subpackets = [
            encode_block(self.body[7 * k :][:7], k == 0 and not self.intact) for k in range(4)
        ]
        interleaved = sum(subpacket << k for k, subpacket in enumerate(subpackets))
        return encode_block(self.header), interleaved[::2], interleaved[1::2]

    @property
    def kind(self):
        return self.header[0]

    @property
    def payload(self):
        """An InfoFrame's bytes after its checksum, which must be correct."""
        assert self.intact and sum(self.header + self.body[: 1 + self.header[2]]) % 256 == 0
        return self.body[1 : 1 + self.header[2]]

    @property
    def samples(self):
        """The 16-bit left and right values of each audio sample in the packet."""
        subpackets = (self.body[7 * k :] for k in range(4) if (self.header[1] >> k) & 1)
        return [
            (int.from_bytes(subpacket[1:3], "little"), int.from_bytes(subpacket[4:6], "little"))
            for subpacket in subpackets
        ]


def build_info_frame(kind, version, payload, checksum_error=0):
    """Return an InfoFrame packet with `payload`, and `checksum_error` added to its checksum."""
    header = bytes([kind, version, len(payload)])
    checksum = (checksum_error - sum(header + payload)) % 256
    return IslandPacket(header, (bytes([checksum]) + payload).ljust(28, b"\0"))


def build_avi_packet(payload_hex, **options):
    """Return an AVI InfoFrame whose first five bytes are `payload_hex`."""
    return build_info_frame(0x82, 2, bytes.fromhex(payload_hex).ljust(13, b"\0"), **options)


def decode_hdmi(symbols, time=None):
    """Return the video in `symbols` as a `SampledVideo`, and a list of (cycle, packet) pairs.

    Any violation of HDMI fails an assertion. The incomplete periods at both ends are omitted.
    """
    control_table, terc4_table = np.full(1024, -1), np.full(1024, -1)
    control_table[list(CONTROL_BITS_BY_SYMBOL)], terc4_table[TERC4] = (
        list(CONTROL_BITS_BY_SYMBOL.values()),
        range(16),
    )
    control = control_table[symbols]
    is_control = control[:, 0] >= 0
    assert np.all((control >= 0) == is_control[:, None]), "the lanes disagree"
    edges = np.flatnonzero(np.diff(is_control)) + 1
    edges = edges[int(not is_control[edges[0]]) :]  # from the start of a control period
    edges = edges[: len(edges) - 1 + len(edges) % 2]
    de, syncs, packets = np.zeros(len(symbols), bool), control[:, 0].copy(), []
    for control_start, start, stop in zip(edges[:-1:2], edges[1::2], edges[2::2], strict=True):
        assert start - control_start >= 12, "a control period is too short"
        preamble, period = control[start - 8 : start, 1:], symbols[start:stop]
        assert np.all(preamble == preamble[0]) and not control[control_start : start - 8, 1:].any()
        if tuple(preamble[0]) == (1, 1):
            nibbles, guards = terc4_table[period], [0, 1, -2, -1]
            assert np.all(period[guards, 1:] == ISLAND_GUARD) and np.all(nibbles[guards, 0] >= 12)
            assert nibbles[2:-2].min() >= 0 and len(period) % 32 == 4 and len(period) <= 18 * 32 + 4
            syncs[start:stop] = nibbles[:, 0] & 3
            for packet_index, packet_nibbles in enumerate(nibbles[2:-2].reshape(-1, 32, 3)):
                packet = IslandPacket.from_lanes(
                    (packet_nibbles[:, 0] >> 2) & 1, packet_nibbles[:, 1], packet_nibbles[:, 2]
                )
                packets.append((start + 2 + 32 * packet_index, packet))
        elif tuple(preamble[0]) == (1, 0):
            assert np.all(period[:2] == VIDEO_GUARD), "the video has no guard band"
            de[start + 2 : stop] = True
        else:
            assert not preamble.any(), "the preamble is invalid"
            de[start:stop] = True  # DVI
    held_syncs = syncs[np.maximum.accumulate(np.where(syncs >= 0, np.arange(len(syncs)), 0))]
    rgb = np.where(de[:, None], decode_symbols(symbols)[:, ::-1], 0).astype(np.int64)
    time = np.arange(len(symbols)) if time is None else time
    fields = (
        time,
        rgb,
        de,
        held_syncs & 1 == 1,
        held_syncs & 2 == 2,
        compute_running_disparity(symbols, de),
    )
    signal = SampledVideo(*(values[edges[0] : edges[-1]] for values in fields))
    return signal, [(cycle - edges[0], packet) for cycle, packet in packets]


@cache
def encode_dvi_symbol(byte, disparity):
    """Return the symbol for `byte` and the new `disparity`, by DVI 1.0, section 3.2.2."""
    bits = [(byte >> k) & 1 for k in range(8)]
    xnor = sum(bits) > 4 or (sum(bits) == 4 and not bits[0])
    for k in range(1, 8):
        bits[k] ^= bits[k - 1] ^ xnor
    excess_ones = 2 * sum(bits) - 8
    invert = xnor if disparity == 0 or excess_ones == 0 else (disparity > 0) == (excess_ones > 0)
    symbol_bits = [bit ^ invert for bit in bits] + [not xnor, invert]
    return sum(bit << k for k, bit in enumerate(symbol_bits)), disparity + 2 * sum(symbol_bits) - 10


def generate_raster(timing, interlaced=False):
    """Return DE, hsync and vsync of a frame, indexed by line and cycle from the front porches.

    `timing` is (active, front porch, sync, back porch) horizontally, then vertically for one field.
    """
    (width, front, sync, back), (height, vertical_front, vertical_sync, vertical_back) = timing
    line_cycles, field_lines = (
        width + front + sync + back,
        height + vertical_front + vertical_sync + vertical_back,
    )
    cycle = np.arange(line_cycles * (2 * field_lines + 1 if interlaced else field_lines))
    x, y = cycle % line_cycles, cycle // line_cycles
    fields = [(0, 0), (field_lines + 1, line_cycles // 2)] if interlaced else [(0, 0)]
    de, vsync = np.zeros((2, len(cycle)), bool)
    for first_line, vsync_advance in fields:
        de |= (
            (x >= line_cycles - width)
            & (y >= first_line + field_lines - height)
            & (y < first_line + field_lines)
        )
        start = (first_line + vertical_front) * line_cycles + front - vsync_advance
        vsync |= (cycle >= start) & (cycle < start + vertical_sync * line_cycles)
    return [
        level.reshape(-1, line_cycles) for level in (de, (x >= front) & (x < front + sync), vsync)
    ]


def encode_frame(timing, rgb, packets=None, interlaced=False, syncs_active_low=False):
    """Return the symbols of a frame. `rgb` has the red, green and blue lanes of each active line.

    `packets` maps a line to the packets of its data island. If it is None, the frame is DVI.
    """
    de, hsync, vsync = generate_raster(timing, interlaced)
    syncs = (hsync + 2 * vsync) ^ (3 * syncs_active_low)
    symbols = np.full((*de.shape, 3), CONTROL_SYMBOLS[0])
    symbols[..., 0] = np.array([CONTROL_SYMBOLS[bits] for bits in range(4)])[syncs]
    start = de.shape[1] - timing[0][0]
    for line, pixels in zip(np.flatnonzero(de.any(axis=1)), rgb, strict=True):
        for lane in range(3):
            disparity, line_symbols = 0, []
            for byte in pixels[:, 2 - lane].tolist():
                symbol, disparity = encode_dvi_symbol(byte, disparity)
                line_symbols.append(symbol)
            symbols[line, start:, lane] = line_symbols
        if packets is not None:
            symbols[line, start - 10 : start - 2, 1] = CONTROL_SYMBOLS[1]
            symbols[line, start - 2 : start] = VIDEO_GUARD
    for line, island in (packets or {}).items():
        header, even, odd = np.concatenate([packet.to_lanes() for packet in island], axis=1)
        stop = 16 + len(header)  # its first guard band follows the shortest control period
        is_first_cycle = np.arange(len(header)) == 0
        lane0 = syncs[line, 12:stop] + np.r_[12, 12, 4 * header + 8 * ~is_first_cycle, 12, 12]
        symbols[line, 4:12, 1:], symbols[line, 12:stop, 1:] = CONTROL_SYMBOLS[1], ISLAND_GUARD
        symbols[line, 12:stop, 0] = np.array(TERC4)[lane0]
        symbols[line, 14 : stop - 2, 1:] = np.array(TERC4)[np.column_stack([even, odd])]
    return symbols.reshape(-1, 3).astype(np.int16)


def pack_422_lanes(codes, bits):
    """Return `codes`, with Y' and C in the last axis, packed onto the red, green and blue lanes."""
    luma, chroma = np.moveaxis(codes << (12 - bits), -1, 0)
    return np.stack([chroma >> 4, luma >> 4, ((chroma & 15) << 4) | (luma & 15)], axis=-1)


def decode_to_rgb(codes, matrix, full_range, bits):
    """Return normalised R'G'B' for `codes`: Y'CbCr if `matrix` is 601, 709 or 2020, else R'G'B'."""
    scale, step = (1 << bits) - 1, 1 << (bits - 8)
    luma = codes / scale if full_range else (codes - 16 * step) / (219 * step)
    if not matrix:
        return luma
    (red_weight, blue_weight), luma = LUMA_WEIGHTS[matrix], luma[..., 0]
    cb, cr = np.moveaxis(
        (codes[..., 1:] - 128 * step) / (scale if full_range else 224 * step), -1, 0
    )
    r, b = luma + (2 - 2 * red_weight) * cr, luma + (2 - 2 * blue_weight) * cb
    return np.stack(
        [r, (luma - red_weight * r - blue_weight * b) / (1 - red_weight - blue_weight), b], axis=-1
    )


def serialise_symbols(symbols, lags):
    """Return words of ten bits per lane, with each lane of `symbols` delayed by `lags` bits."""
    words = np.zeros(len(symbols), np.uint32)
    for lane, lag in enumerate(lags):
        lag_symbols, lag_bits = divmod(int(lag), 10)
        delayed = np.roll(symbols[:, lane].astype(np.uint32), lag_symbols)
        words |= (((delayed << lag_bits) | (np.roll(delayed, 1) >> (10 - lag_bits))) & 1023) << (
            10 * lane
        )
    return words


class I2cHost:
    """A bit-banged I2C controller.

    `drive(scl, sda)` must hold those levels for a quarter of a bit, and return the level of SDA.
    """

    def __init__(self, drive):
        self._drive = drive

    def transfer_bit(self, bit):
        """Send `bit` and return the sampled SDA. SDA changes as SCL falls, which I2C allows."""
        return [self._drive(scl, bit) for scl in (0, 0, 1, 1)][-1]

    def send_start(self):
        self.transfer_bit(1)
        self._drive(1, 0)

    def _send_byte(self, byte):
        """Send `byte`, and return whether it was acknowledged."""
        for bit in f"{byte:08b}":
            self.transfer_bit(int(bit))
        return not self.transfer_bit(1)

    def read_eeprom(self, address, offset, count):
        """Return `count` bytes from the device at `address`, or None if it does not acknowledge.

        The read starts at `offset`, or at the device's current offset if that is None.
        """
        acknowledged, data = True, []
        if offset is not None:
            self.send_start()
            acknowledged = self._send_byte(address << 1) and self._send_byte(offset)
        self.send_start()
        acknowledged = acknowledged and self._send_byte((address << 1) | 1)
        for remaining in range(count * acknowledged, 0, -1):
            data.append(sum(int(self.transfer_bit(1)) << bit for bit in reversed(range(8))))
            self.transfer_bit(remaining == 1)
        self.transfer_bit(0)
        self._drive(1, 1)
        return bytes(data) if acknowledged else None
