"""Decodes a board's pins like a monitor and a logic analyser, independently of the design."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

ATTOSECONDS_PER_SECOND = 10**18
CONTROL_BITS_BY_SYMBOL = {0x354: 0, 0x0AB: 1, 0x154: 2, 0x2AB: 3}


@dataclass
class SampledVideo:
    """Video with one entry per pixel clock. `disparity` is each lane's running ones minus zeros."""

    time: np.ndarray
    rgb: np.ndarray
    de: np.ndarray
    hsync: np.ndarray
    vsync: np.ndarray
    disparity: np.ndarray | None = None


@dataclass
class DecodedFrame:
    """One frame. `timing` is (active, front porch, sync, back porch), horizontally then
    vertically.
    """

    pixels: np.ndarray
    timing: tuple
    syncs_active_low: bool
    pixel_mhz: float


def _find_rising_edges(level):
    return np.flatnonzero(level[1:] & ~level[:-1]) + 1


def _find_falling_edges(level):
    return _find_rising_edges(~level)


def receive_parallel(time, pins, bits):
    """Return the video on a parallel bus, sampled on the rising edges of its clock.

    `pins` has R, G and B of `bits` each, then DE, hsync, vsync and the clock.
    """
    clock_bit = 3 * bits + 3
    edges = _find_rising_edges((pins >> clock_bit) & 1 == 1)
    words = pins[edges].astype(np.int64)
    assert np.all(words ^ pins[edges - 1].astype(np.int64) == 1 << clock_bit), (
        "data change on the edge"
    )
    rgb = np.stack(
        [(words >> (bits * channel)) & ((1 << bits) - 1) for channel in range(3)], axis=1
    )
    return SampledVideo(time[edges], rgb, *((words >> (3 * bits + k)) & 1 == 1 for k in range(3)))


def decode_symbols(symbols):
    """Return the data bytes of the DVI `symbols`."""
    uninverted = np.where((symbols >> 9) & 1, ~symbols, symbols) & 0xFF
    return (uninverted ^ (uninverted << 1) ^ np.where((symbols >> 8) & 1, 0, 0xFE)) & 0xFF


def compute_running_disparity(symbols, de):
    """Return the disparity of `symbols` along the first axis, restarting at zero when `de` is
    low.
    """
    total = np.cumsum(2 * np.bitwise_count(symbols).astype(np.int32) - 10, axis=0)
    last_blanking_index = np.maximum.accumulate(np.where(de, 0, np.arange(len(de))))
    return total - total[last_blanking_index]


def sample_tmds(time, pins):
    """Return the symbols on the TMDS `pins`, and the start time of each.

    `pins` has lanes 0, 1 and 2, then the clock, whose rising edge starts a symbol.
    """
    edges = time[_find_rising_edges((pins >> 3) & 1 == 1)].astype(np.int64)
    starts, periods = edges[:-1], np.diff(edges)
    symbols = np.zeros((len(starts), 3), np.int16)
    for bit in range(10):
        sample_times = (starts + periods * (2 * bit + 1) // 20).astype(np.uint64)
        levels = pins[np.searchsorted(time, sample_times, "right") - 1].astype(np.int16)
        symbols |= ((levels[:, None] >> np.arange(3, dtype=np.int16)) & 1) << bit
    return symbols, starts


def receive_tmds(time, pins):
    """Return the video on the TMDS `pins`, decoded as DVI."""
    symbols, starts = sample_tmds(time, pins)
    control_table = np.full(1024, -1)
    control_table[list(CONTROL_BITS_BY_SYMBOL)] = list(CONTROL_BITS_BY_SYMBOL.values())
    control = control_table[symbols]
    de = control[:, 0] < 0
    # The syncs are not sent during active video, so they hold their last values.
    held_syncs = control[np.maximum.accumulate(np.where(de, 0, np.arange(len(de)))), 0]
    rgb = decode_symbols(symbols)[:, ::-1].astype(np.int64)
    rgb[np.any(control[:, 1:] != np.where(de, -1, 0)[:, None], axis=1)] = -1  # lanes disagree
    rgb[~de & (rgb[:, 0] >= 0)] = 0
    return SampledVideo(
        starts,
        rgb,
        de,
        held_syncs & 1 == 1,
        held_syncs & 2 == 2,
        compute_running_disparity(symbols, de),
    )


def extract_frames(signal):
    """Return each complete frame of `signal`, from vsync to vsync. An irregular one fails an
    assertion.
    """
    if not signal.de.any():
        return []
    syncs_active_low = bool(signal.vsync[signal.de][-1])
    hsync, vsync = signal.hsync ^ syncs_active_low, signal.vsync ^ syncs_active_low
    starts = _find_rising_edges(vsync)
    return [
        _decode_frame(signal, slice(start, stop), hsync, vsync, syncs_active_low)
        for start, stop in pairwise(starts)
    ]


def _decode_frame(signal, span, hsync, vsync, syncs_active_low):
    """Check the raster, the blanking and the clock in `span` of `signal`, and return its frame."""
    assert hsync[span.start] and not hsync[span.start - 1], "vsync must start with an hsync"
    line_count = 1 + len(_find_rising_edges(hsync[span]))
    assert (span.stop - span.start) % line_count == 0, "the lines differ in length"
    de, hsync, vsync = (level[span].reshape(line_count, -1) for level in (signal.de, hsync, vsync))
    rows, columns = de.any(axis=1), de.any(axis=0)
    assert np.array_equal(de, rows[:, None] & columns), "the active area is not a rectangle"
    assert np.all(hsync == hsync[0]) and np.all(vsync == vsync[:, :1]), "the syncs are irregular"
    assert not signal.rgb[span][~de.ravel()].any(), "the blanking is not blank"
    if signal.disparity is not None:
        assert np.abs(signal.disparity[span]).max() <= 8, "the link is not DC-balanced"

    def measure_axis(active, sync):
        (first,), (last,), (sync_end,) = (
            _find_rising_edges(active),
            _find_falling_edges(active),
            _find_falling_edges(sync),
        )
        return tuple(map(int, (last - first, len(active) - last, sync_end, first - sync_end)))

    periods = np.diff(signal.time[span].astype(np.int64))
    assert np.ptp(periods) <= periods[0] / 1000, "the clock period varies"
    pixels = signal.rgb[span][de.ravel()].reshape(rows.sum(), columns.sum(), 3)
    timing = measure_axis(columns, hsync[0]), measure_axis(rows, vsync[:, 0])
    return DecodedFrame(
        pixels, timing, syncs_active_low, ATTOSECONDS_PER_SECOND / periods.mean() / 1e6
    )


def decode_i2c_writes(time, scl, sda):
    """Return (start in seconds, bytes, acknowledged) for each transfer. Check standard-mode
    timing.
    """
    transfers, bits, start_seconds = [], None, 0
    changes = np.flatnonzero((scl[1:] != scl[:-1]) | (sda[1:] != sda[:-1])) + 1
    scl_edge_times = time[changes[scl[changes] != scl[changes - 1]]].astype(np.int64)
    assert np.all(np.diff(scl_edge_times) >= 4.7e-6 * ATTOSECONDS_PER_SECOND), "SCL is too fast"
    for index in changes:
        if scl[index] and not scl[index - 1]:
            assert sda[index] == sda[index - 1], "SDA has no set-up time"
            if bits is not None:
                bits.append(int(sda[index]))
        elif scl[index] and not sda[index]:
            bits, start_seconds = [], time[index] / ATTOSECONDS_PER_SECOND
        elif scl[index] and bits:
            groups = np.reshape(bits[:-1], (-1, 9))
            octets = tuple(np.packbits(groups[:, :8], axis=1).ravel().tolist())
            transfers.append((start_seconds, octets, not groups[:, 8].any()))
            bits = None
    return transfers
