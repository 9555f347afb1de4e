"""Declares the options that put the ARRIRAW front end before a look."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from ..base.errors import InputError
from ..base.printable import quote_text
from ..gen.raw import Arriraw, read_header
from ..gen.raw.adapter import DEFAULT_HEADER
from ..gen.raw.colour import EXPOSURE_INDICES
from ..hw.raw.settings import MAX_WIDTH
from ..hw.raw.unpack import CODE_BITS, PACKINGS
from .help import HelpHeading, declare_option

FramesOption = Annotated[
    str | None,
    declare_option(
        HelpHeading.SIMULATION,
        "Only these frames of a sequence, by their own numbers.",
        metavar="FIRST-LAST",
    ),
]
PackingOption = Annotated[
    str | None,
    declare_option(
        HelpHeading.ARRIRAW,
        "How photosites are packed into words; mini is for the ALEXA Mini.",
        choices=PACKINGS,
        default="the camera's",
    ),
]


@dataclass(frozen=True)
class SensorOptions:
    """The front end's options that are compiled into a core. Each overrides the header's value."""

    exposure_index: Annotated[
        int | None,
        declare_option(
            HelpHeading.ARRIRAW,
            "Chooses the Log C curve.",
            "--exposure-index",
            "--ei",
            metavar="EI",
            choices=EXPOSURE_INDICES,
        ),
    ] = None
    kelvin: Annotated[
        float | None,
        declare_option(
            HelpHeading.ARRIRAW, "Take the matrix for this colour temperature.", metavar="K"
        ),
    ] = None
    nd_filter: Annotated[
        bool | None,
        declare_option(
            HelpHeading.ARRIRAW,
            "Take the matrix for the ALEXA Studio ND Type 1 filter, or for none.",
            "--nd-filter/--no-nd-filter",
            show_default=False,
        ),
    ] = None
    matrix: Annotated[
        str | None,
        declare_option(
            HelpHeading.ARRIRAW, "From sensor RGB to wide gamut, by rows.", metavar="M11,...,M33"
        ),
    ] = None
    packing: PackingOption = None
    header_cdl: Annotated[
        bool, declare_option(HelpHeading.ARRIRAW, "Apply the header's CDL.", "--header-cdl")
    ] = False

    def to_header_overrides(self) -> dict[str, Any]:
        """Return these options as overrides of a `RawHeader`, with None for those that are not
        set.
        """
        return {
            "exposure_index": self.exposure_index,
            "kelvin": self.kelvin,
            "nd_filter": self.nd_filter,
            "packing": self.packing,
            "matrix": parse_numbers("--matrix", self.matrix, "nine numbers", 9),
        }


@dataclass(frozen=True)
class RawOptions:
    """The options that apply only with `--in-format arriraw`."""

    sensor: SensorOptions = SensorOptions()
    header: Annotated[
        Path | None,
        declare_option(
            HelpHeading.ARRIRAW,
            "Take the matrix, the exposure index and the packing from this frame.",
            metavar="FRAME.ari",
            default=f"{DEFAULT_HEADER.kelvin:g} K, EI {DEFAULT_HEADER.exposure_index}",
        ),
    ] = None
    max_width: Annotated[
        int | None,
        declare_option(
            HelpHeading.ARRIRAW, "The longest line, in photosites.", metavar="N", default=MAX_WIDTH
        ),
    ] = None

    def add_front_end(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Return the `compile` arguments `keywords`, with the front end added if the input is
        ARRIRAW.

        For any other input format, raise `InputError` if one of these options is set.
        """
        if keywords.get("in_format") != "arriraw":
            for options in self.sensor, self:
                for field in fields(options):
                    if getattr(options, field.name) != field.default:
                        flag = field.name.replace("_", "-")
                        raise InputError(f"--{flag} needs --in-format arriraw")
            return keywords
        if keywords.get("in_bits") not in (None, CODE_BITS):
            raise InputError(
                f"--in-bits is {keywords['in_bits']}, but ARRIRAW has {CODE_BITS} bits"
            )
        header = DEFAULT_HEADER if self.header is None else read_header(self.header)
        front_end = Arriraw(
            header.overridden(**self.sensor.to_header_overrides()),
            max_width=MAX_WIDTH if self.max_width is None else self.max_width,
            header_cdl=self.sensor.header_cdl,
        )
        return keywords | {"in_format": "int", "in_bits": None, "raw": front_end}


def parse_numbers(
    flag: str, text: str | None, expected_form: str, count: int, number_type: type = float
) -> tuple[Any, ...] | None:
    """Return the `count` numbers in `text`, the value of the option `flag`, or None if it is not
    set.

    `expected_form` describes the syntax in the error message.
    """
    if text is None:
        return None
    try:
        values = tuple(map(number_type, re.split(r"[\s,;xX]+", text.strip())))
    except ValueError:
        values = ()
    if len(values) != count:
        raise InputError(f"{flag} takes {expected_form}, not {quote_text(text)}")
    return values
