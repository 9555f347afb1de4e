"""Declares the options for video signals and interfaces."""

from dataclasses import dataclass
from typing import Annotated, cast, get_args

from ..gen.ir.signals import LUMA_WEIGHTS
from ..gen.video.adapter import Interface, Video
from .help import HelpHeading, declare_option, format_alternatives

ENCODINGS = "rgb", *LUMA_WEIGHTS

InSignalOption = Annotated[
    str,
    declare_option(
        HelpHeading.VIDEO,
        f"{format_alternatives(ENCODINGS)}; add -legal or -full, and -422, as in ycbcr709-422.",
        metavar="SIGNAL",
    ),
]
OutSignalOption = Annotated[
    str, declare_option(HelpHeading.VIDEO, "As --in-signal.", metavar="SIGNAL")
]
InterfaceOption = Annotated[
    str,
    declare_option(
        HelpHeading.VIDEO,
        "axi is AXI4-Stream video, and stream is amaranth.lib.stream.",
        choices=get_args(Interface),
    ),
]


@dataclass(frozen=True)
class VideoOptions:
    """The options for the signals on either side of a look, and the interface that carries them."""

    in_signal: InSignalOption = "rgb"
    out_signal: OutSignalOption = "rgb"
    interface: InterfaceOption = "plain"
    keep_headroom: Annotated[
        bool,
        declare_option(
            HelpHeading.VIDEO,
            "Keep a legal-range output's sub-blacks and super-whites, short of the reserved codes.",
            "--keep-headroom",
        ),
    ] = False

    def to_video(self) -> Video | None:
        """Return the `video` argument of `compile`, or None if every option has its default
        value.
        """
        video = Video(
            in_signal=self.in_signal,
            out_signal=self.out_signal,
            interface=cast(Interface, self.interface.lower()),
            keep_headroom=self.keep_headroom,
        )
        return None if video == Video() else video
