"""Adapts a core to the video signals and the stream interface of the surrounding design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from amaranth.lib.wiring import Component

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.printable import quote_text
from ...hw.core.chroma import ChromaSubsampling, SubsampledCore
from ...hw.core.plan import Plan
from ...hw.core.streams import (
    FIFO_LATENCY_CYCLES,
    AxiStreamCore,
    StreamingCore,
    estimate_fifo_resources,
)
from ...hw.datapath.cells import Cells
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints
from ..compiler.request import CompileRequest
from ..compiler.vectors import BenchVectors
from ..compiler.wrapper import CoreWrapper
from ..ir.ports import IntPort
from ..ir.processlist import ProcessList
from ..ir.signals import COLOUR_BARS, VideoSignal, get_unreserved_codes
from .vectors import generate_video_vectors

Interface = Literal["plain", "axi", "stream"]


@dataclass(frozen=True, kw_only=True)
class Video:
    """The signals on either side of the look, and the core's interface, for `compile(video=...)`.

    Parameters
    ----------
    in_signal, out_signal : str
        `rgb`, `ycbcr709` or `ycbcr2020`; then optionally `-legal` or `-full`, by default full for
        RGB and legal for Y'CbCr; then, for Y'CbCr, optionally `-422`.
    interface : {"plain", "axi", "stream"}
        Plain ports, AXI4-Stream video, or `amaranth.lib.stream`.
    keep_headroom : bool
        Whether a legal-range output keeps sub-blacks and super-whites, except SDI's reserved
        codes. Otherwise they are clipped to black and white.

    Raises
    ------
    InputError
        If a signal or the interface is unknown, or `keep_headroom` is set for a full-range output.
    """

    in_signal: str = "rgb"
    out_signal: str = "rgb"
    interface: Interface = "plain"
    keep_headroom: bool = False

    def __post_init__(self) -> None:
        _, output = self._parse_signals()
        if self.keep_headroom and not output.legal:
            raise InputError(
                f"{format_option('--keep-headroom')} needs a legal-range "
                f"{format_option('--out-signal')}, such as rgb-legal or ycbcr709; {output} has no "
                "codes below black or above white"
            )
        if self.interface not in get_args(Interface):
            quoted_interface = quote_text(str(self.interface))
            raise InputError(
                f"{format_option('--interface')} must be plain, axi or stream, not "
                f"{quoted_interface}"
            )

    def _parse_signals(self) -> tuple[VideoSignal, VideoSignal]:
        """Return the parsed input and output signals, with `keep_headroom` applied to the
        output.
        """
        input = VideoSignal.parse(self.in_signal, format_option("--in-signal"))
        output = VideoSignal.parse(self.out_signal, format_option("--out-signal"))
        return input, replace(output, headroom=self.keep_headroom)

    def adapt(
        self, look: ProcessList, request: CompileRequest
    ) -> tuple[ProcessList, CompileRequest]:
        """Add the signals and the interface to a compilation. `compile` calls this method.

        Parameters
        ----------
        look : ProcessList
            The user's look.
        request : Request
            The compiler's options so far.

        Returns
        -------
        look : ProcessList
            The look between the conversions to and from full-range R'G'B'.
        request : Request
            `request` with the signals, and a wrapper for any 4:2:2 filters or stream interface.

        Raises
        ------
        InputError
            If a signal needs an integer port, or the interface cannot carry the user bits.
        """
        in_signal, out_signal = self._parse_signals()
        for side, signal, port in (
            ("in", in_signal, request.input),
            ("out", out_signal, request.output),
        ):
            if not signal.is_full_range_rgb and not isinstance(port, IntPort):
                signal_option = format_option(f"--{side}-signal", signal)
                format_requirement = format_option(f"--{side}-format", "int")
                raise InputError(f"{signal_option} needs {format_requirement}")
        if not (in_signal.is_full_range_rgb and out_signal.is_full_range_rgb):
            delta_e = request.delta_e and replace(request.delta_e, signal=out_signal)
            request = replace(request, signals=(in_signal, out_signal), delta_e=delta_e)
            if isinstance(request.output, IntPort) and _is_identity_on_bars(look):
                bars = (
                    COLOUR_BARS
                    if in_signal.is_full_range_rgb
                    else in_signal.build_encoder(request.input.bits)(COLOUR_BARS)
                )
                exact_inputs = tuple(map(tuple, request.input.encode(bars).tolist()))
                request = replace(request, exact=exact_inputs)
        if out_signal.headroom and isinstance(request.output, IntPort):
            # The port saturates too, so that no error within the bound reaches a reserved code.
            limited_port = replace(request.output, span=get_unreserved_codes(request.output.bits))
            request = replace(request, output=limited_port)
        if not in_signal.is_full_range_rgb:
            look = in_signal.build_decoder(request.input.bits) + look
        if not out_signal.is_full_range_rgb:
            look = look + out_signal.build_encoder(request.output.bits)
        wrapper = VideoWrapper(in_signal, out_signal, self.interface)
        if wrapper.chroma or self.interface != "plain":
            user_bits = self._count_core_user_bits(request.user_bits)
            request = replace(request, user_bits=user_bits, wrappers=(*request.wrappers, wrapper))
        return look, request

    def _count_core_user_bits(self, requested_bits: int) -> int:
        """Return the number of user bits that the inner core needs, given `requested_bits`.

        A stream interface adds one, for the end-of-line flag. Raise `InputError` if the interface
        cannot carry `requested_bits`.
        """
        if self.interface == "axi":
            if requested_bits not in (1, CompileRequest.user_bits):
                raise InputError(
                    f"AXI4-Stream video has one user bit; leave out {format_option('--user-bits')}"
                )
            return 2
        if self.interface == "stream" and requested_bits > 255:
            raise InputError(
                f"{format_option('--user-bits')} must be at most 255 on a stream, not "
                f"{requested_bits}"
            )
        return requested_bits + 1 if self.interface == "stream" else requested_bits


def _get_channel_names(signal: VideoSignal) -> Sequence[str]:
    """Return the names of the channels that a port with `signal` carries."""
    return "RGB" if signal.is_rgb else ("Y", "C") if signal.subsampled else ("Y", "Cb", "Cr")


def _is_identity_on_bars(look: ProcessList) -> bool:
    """Return whether `look` leaves colour bars unchanged.

    Users test with colour bars, so in that case their output codes must be exact.
    """
    return np.allclose(look(COLOUR_BARS), COLOUR_BARS, rtol=0, atol=1e-5)


@dataclass(frozen=True)
class VideoWrapper(CoreWrapper):
    """Optional 4:2:2 filters around a core, and an optional stream interface around those."""

    input: VideoSignal
    output: VideoSignal
    interface: Interface

    @property
    def chroma(self) -> ChromaSubsampling:
        return ChromaSubsampling(
            self.input.subsampled, self.output.subsampled, self.interface != "plain"
        )

    @property
    def channel_orders(self) -> list[Sequence[int]]:
        """For the input and the output, the channel in each field of a pixel.

        AXI4-Stream video has the order G, B, R.
        """
        return [
            (1, 2, 0) if signal.is_rgb and self.interface == "axi" else range(channel_count)
            for signal, channel_count in zip(
                (self.input, self.output), self.chroma.channel_counts, strict=True
            )
        ]

    def wrap_component(self, inner: Component, plan: Plan, cells: Cells) -> Component:
        if self.chroma:
            inner = SubsampledCore(inner, plan, self.chroma, cells)
        if self.interface == "plain":
            return inner
        channel_names = [
            [name.lower() for name in _get_channel_names(signal)]
            for signal in (self.input, self.output)
        ]
        streaming = StreamingCore(inner, cells, channel_names, plan.pixels_per_clock)
        if self.interface == "stream":
            return streaming
        return AxiStreamCore(streaming, self.channel_orders, (plan.input.bits, plan.output.bits))

    def extend_manifest(self, inner: dict[str, Any]) -> dict[str, Any]:
        queue_cycles, line_end_bits = (
            (0, 0) if self.interface == "plain" else (FIFO_LATENCY_CYCLES, 1)
        )
        filter_cycles = self.chroma.compute_added_latency(
            inner["pixels_per_clock"], inner["in_bits"], inner["out_bits"]
        )
        fields = {
            "interface": self.interface,
            "latency": inner["latency"] + filter_cycles + queue_cycles,
            "user_bits": inner["user_bits"] - line_end_bits,
        }
        for side, signal, order in zip(
            ("in", "out"), (self.input, self.output), self.channel_orders, strict=True
        ):
            fields[f"{side}_channels"] = [_get_channel_names(signal)[channel] for channel in order]
        return inner | fields

    def estimate_resources(self, plan: Plan) -> Resources:
        filter_resources = self.chroma.estimate_resources(plan)
        if self.interface == "plain":
            return filter_resources
        width = (
            self.chroma.channel_counts[1] * plan.pixels_per_clock * plan.output.bits
            + plan.user_bits
        )
        return filter_resources + estimate_fifo_resources(
            plan.fabric, self.chroma.compute_total_latency(plan), width
        )

    def generate_vectors(
        self, plan: Plan, pixels: Ints, seed: int, short_run_count: int
    ) -> BenchVectors:
        return generate_video_vectors(
            plan, self.chroma, self.channel_orders, self.interface, pixels, seed, short_run_count
        )

    def __str__(self) -> str:
        is_present = {
            "a filter from 4:2:2": self.input.subsampled,
            "a filter to 4:2:2": self.output.subsampled,
            "an AXI4-Stream video interface": self.interface == "axi",
            "an Amaranth stream interface": self.interface == "stream",
        }
        return ", ".join(part for part in is_present if is_present[part])
