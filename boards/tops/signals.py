"""The signals on a board's cables, and the conversions between those and a processor's codes."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.ir.signals import VideoSignal
from ...hw.datapath.delay_lines import TimingSettings
from ...hw.datapath.fabric import Fabric
from ...hw.video.convert import MAX_CHANNEL_BITS, CodeTransform, ColourConverter
from ...hw.video.hdmi.packets import HDR_TRANSFER_CODES, build_avi_info_frame, build_hdr_info_frame
from ...hw.video.mode import CHANNEL_BITS, VideoMode
from ...hw.video.status import ENCODINGS, PIXEL_FORMAT
from ...hw.video.viewer import ViewerCoding, get_transmitted_bits
from ..families.input_delay import TimingWindow
from .board import INPUT_RESOURCES, Board

INPUT_EDGES = ("rising", "falling")
INPUT_RANGES = ("legal", "full")
# The data-valid windows that a TFP401 guarantees at one pixel per cycle, with OCK_INV high and low.
TFP401_VALID_WINDOWS = {
    "rising": TimingWindow(setup_ns=2.1, hold_ns=0.5),
    "falling": TimingWindow(setup_ns=1.8, hold_ns=0.6),
}
# `--freq` cannot give a converter more registers, so it has a timing margin.
CONVERTER_FREQ_MARGIN = 1.08
ASPECT_UNSPECIFIED, ASPECT_4_3, ASPECT_16_9 = range(3)  # the codes of an AVI InfoFrame


@dataclass(frozen=True)
class VideoIoConfig:
    """The options of `bitstream` for the video input and output.

    `core_signals` has the processor's input signal and output signal. `is_identity_look` is true if
    the processor can never change a colour.
    """

    input_edge: str = "rising"
    input_delay: int | None = None  # in taps
    input: str | None = None
    input_range: str | None = None
    hdr: str | None = None
    dvi: bool = False
    core_signals: tuple[VideoSignal, VideoSignal] = (VideoSignal(), VideoSignal())
    is_identity_look: bool = False

    def __post_init__(self) -> None:
        for option, value, choices in (
            ("input-edge", self.input_edge, INPUT_EDGES),
            ("input", self.input, (None, *INPUT_RESOURCES)),
            ("input-range", self.input_range, (None, *INPUT_RANGES)),
            ("hdr", self.hdr, (None, *HDR_TRANSFER_CODES)),
        ):
            if value not in choices:
                names = " or ".join(filter(None, choices))
                raise InputError(f"{format_option('--' + option)} must be {names}, not {value!r}")

    def get_input_type(self, board: Board) -> str | None:
        """Return the selected input type, or else the default of `board`, or None if it has no
        input.
        """
        return self.input or next(iter(board.inputs), None)

    def should_send_hdmi(self, board: Board) -> bool:
        """Return whether `board` sends HDMI rather than DVI.

        Every monitor accepts DVI, so HDMI is sent only for an HDMI input, HDR, or an output signal
        other than full-range R'G'B'. The output must support it, and `dvi` overrides it.
        """
        needs_hdmi = (
            self.get_input_type(board) == "hdmi"
            or self.hdr
            or not self.core_signals[1].is_full_range_rgb
        )
        return bool(needs_hdmi) and board.output.supports_hdmi and not self.dvi

    def check_board_support(self, board: Board) -> None:
        """Raise `InputError` if these options conflict, or if `board` does not support them."""
        in_signal, out_signal = self.core_signals
        is_hdmi_input = self.get_input_type(board) == "hdmi"
        if self.input and self.input not in board.inputs:
            available = (
                f"only {format_option('--input', board.inputs[0])}"
                if board.inputs
                else "no video input"
            )
            raise InputError(f"{board.name} has {available}; `lutloom boards` lists the inputs")
        if is_hdmi_input and (
            self.input_delay is not None or self.input_edge != VideoIoConfig.input_edge
        ):
            raise InputError(
                f"{format_option('--input-delay')} and {format_option('--input-edge')} are for "
                f"{format_option('--input', 'parallel')}"
            )
        if self.input_range and not is_hdmi_input:
            raise InputError(
                f"{format_option('--input-range')} is for {format_option('--input', 'hdmi')}; "
                f"give the range in {format_option('--in-signal')}"
            )
        if in_signal.subsampled and not is_hdmi_input:
            raise InputError(
                f"{format_option('--in-signal', in_signal)} needs "
                f"{format_option('--input', 'hdmi')}; the parallel input and the test pattern are "
                "always 4:4:4"
            )
        if (out_signal.subsampled or self.hdr) and not self.should_send_hdmi(board):
            option = (
                format_option("--hdr") if self.hdr else format_option("--out-signal", out_signal)
            )
            reason = (
                f"leave out {format_option('--dvi')}" if self.dvi else f"{board.name} has only DVI"
            )
            raise InputError(f"{option} needs an HDMI output; {reason}")
        self.get_input_delay_taps(board)

    def get_input_delay_taps(self, board: Board) -> int | None:
        """Return the delay of the parallel input's pins in taps, or None if it is not in use.

        The default suits a TFP401. Raise `InputError` if `input_delay` is out of range or does not
        apply.
        """
        if self.get_input_type(board) != "parallel":
            if self.input_delay is not None:
                raise InputError(
                    f"{format_option('--input-delay')} needs a video input, and {board.name} has "
                    "none"
                )
            return None
        delay_line = board.device.family.shell.input_delay
        if self.input_delay is None:
            return delay_line.find_best_taps(
                TFP401_VALID_WINDOWS[self.input_edge], board.input_clock_lag_ns
            )
        if (
            not isinstance(self.input_delay, Integral)
            or not 0 <= self.input_delay < delay_line.tap_count
        ):
            raise InputError(
                f"{format_option('--input-delay')} must be from 0 to {delay_line.tap_count - 1} "
                f"taps of {1000 * delay_line.tap_ns:g} ps, not {self.input_delay!r}"
            )
        return int(self.input_delay)

    def build_info_frames(self, board: Board, mode: VideoMode) -> list[list[bytes]]:
        """Return the output's InfoFrames for each value of `RasterMeter.timing`, or [] for DVI."""
        if not self.should_send_hdmi(board):
            return []
        hdr_frames = [build_hdr_info_frame(self.hdr)] if self.hdr else []
        return [[avi, *hdr_frames] for avi in self.build_avi_info_frames(mode, bool(self.hdr))]

    def build_avi_info_frames(self, mode: VideoMode, wide_gamut: bool) -> list[bytes]:
        """Return the output's AVI InfoFrame for each value of `RasterMeter.timing`.

        With `wide_gamut`, R'G'B' is labelled as BT.2020.
        """
        aspect = ASPECT_4_3 if mode.is_standard_definition else ASPECT_16_9
        timings = [
            (0, ASPECT_UNSPECIFIED),
            *((other.vic, aspect) for other in mode.compatible_modes),
        ]
        pixel_format = to_pixel_format(self.core_signals[1])
        return [build_avi_info_frame(pixel_format, *timing, wide_gamut) for timing in timings]

    def build_viewer_coding(
        self, board: Board, mode: VideoMode, in_bits: int, out_bits: int, free_multipliers: float
    ) -> ViewerCoding:
        """Return the formats and converters around a processor with `in_bits` and `out_bits`.

        The input converter may use up to `free_multipliers` hard multipliers.
        """
        (in_signal, out_signal), bypass_in_bits, input_converter = (
            self.core_signals,
            CHANNEL_BITS,
            None,
        )
        if self.get_input_type(board) == "hdmi":
            transforms = [
                self._compute_source_transform(format_code, in_bits)
                for format_code in range(1 << PIXEL_FORMAT.size)
            ]
            input_converter = ColourConverter(
                transforms,
                MAX_CHANNEL_BITS,
                in_bits,
                *_get_converter_target(board, mode, free_multipliers),
            )
            bypass_in_bits = in_bits
        transmitted_bits = get_transmitted_bits(out_bits, out_signal.subsampled)
        bypass_converter = build_fixed_converter(
            in_signal, bypass_in_bits, out_signal, transmitted_bits, board, mode
        )
        return ViewerCoding(
            to_pixel_format(in_signal),
            to_pixel_format(out_signal),
            bypass_converter,
            input_converter,
        )

    def _compute_source_transform(self, format_code: int, in_bits: int) -> CodeTransform:
        """Return the transform from the `PIXEL_FORMAT` of value `format_code` to the core's input.

        The source's codes are left-aligned in `MAX_CHANNEL_BITS`.
        """
        source_format: Any = PIXEL_FORMAT.from_bits(format_code)
        encoding = ENCODINGS[source_format.encoding]
        is_pattern = encoding == "rgb" and source_format.subsampled  # see `PATTERN_FORMAT`
        legal = self.input_range == "legal" if self.input_range else source_format.legal
        signal = VideoSignal(encoding, legal=bool(legal) and not is_pattern)
        # 4:2:2 does not state its depth, which matters only to the level of a full-range white.
        source_bits = (
            min(in_bits, MAX_CHANNEL_BITS)
            if source_format.subsampled and not is_pattern
            else CHANNEL_BITS
        )
        transform = compute_code_transform(signal, source_bits, self.core_signals[0], in_bits)
        return CodeTransform(
            transform.matrix / (1 << (MAX_CHANNEL_BITS - source_bits)), transform.offset
        )


def to_pixel_format(signal: VideoSignal) -> Any:
    """Return `signal` as a constant of `PIXEL_FORMAT`."""
    fields = {"legal": signal.legal, "subsampled": signal.subsampled}
    return PIXEL_FORMAT.const({"encoding": ENCODINGS.index(signal.encoding), **fields})


def compute_code_transform(
    source: VideoSignal, in_bits: int, target: VideoSignal, out_bits: int
) -> CodeTransform:
    """Return the transform from `source` codes of `in_bits` to `target` codes of `out_bits`.

    It preserves R'G'B', so it changes the matrix, the range and the depth, but not the primaries.
    """
    (source_matrix, source_offset), (target_matrix, target_offset) = (
        source.compute_encoding_matrix(in_bits),
        target.compute_encoding_matrix(out_bits),
    )
    matrix = target_matrix @ np.linalg.inv(source_matrix)
    in_scale, out_scale = (1 << in_bits) - 1, (1 << out_bits) - 1
    return CodeTransform(
        matrix * out_scale / in_scale, (target_offset - matrix @ source_offset) * out_scale
    )


def build_fixed_converter(
    source: VideoSignal,
    in_bits: int,
    target: VideoSignal,
    out_bits: int,
    board: Board,
    mode: VideoMode,
) -> ColourConverter:
    """Return a converter from `source` to `target` that uses only shifts and adders."""
    transform = compute_code_transform(source, in_bits, target, out_bits)
    return ColourConverter(
        [transform], in_bits, out_bits, *_get_converter_target(board, mode, free_multipliers=0)
    )


def _get_converter_target(
    board: Board, mode: VideoMode, free_multipliers: float
) -> tuple[Fabric, TimingSettings]:
    """Return a converter's fabric, limited to `free_multipliers`, and its timing target."""
    fabric = replace(board.device.fabric, max_stage_multipliers=free_multipliers)
    return fabric, TimingSettings(CONVERTER_FREQ_MARGIN * mode.pixel_mhz)
