"""Declares the options that several commands share."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from ..api import core as api
from ..base.errors import InputError
from ..boards.families.devices import DEFAULT_DEVICE, DEVICES, FABRICS
from ..boards.flow.synth import DEFAULT_SPEED
from ..boards.flow.tools import DEFAULT_SEEDS
from ..gen.compiler.design import Design
from ..gen.compiler.request import LANE_COUNTS
from ..gen.fit.target import Widths
from ..gen.formulas.displays import DISPLAYS
from ..gen.ir.processlist import ProcessList
from ..hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from .help import HelpHeading, declare_option
from .look import CdlClampFlag, InterpolationChoice, InterpolationOption, LooksArgument, load_looks
from .raw_options import RawOptions
from .video_options import VideoOptions

PORT_FORMATS = "int", "half"
SPEED_GRADES = sorted(
    {grade for device in DEVICES.values() for grade in device.family.speed_grades}
)

OutputDirectoryOption = Annotated[
    Path,
    declare_option(HelpHeading.OUTPUT, "The output directory.", "--output", "-o", metavar="DIR"),
]
OverwriteFlag = Annotated[
    bool,
    declare_option(
        HelpHeading.OUTPUT,
        "Replace files that lutloom did not write, or that you edited.",
        "--overwrite",
    ),
]
JsonFlag = Annotated[
    bool, declare_option(HelpHeading.OUTPUT, "Print the result as JSON.", "--json")
]
ModuleNameOption = Annotated[
    str, declare_option(HelpHeading.OUTPUT, "The top module's name.", "--name", metavar="NAME")
]
FixedLookOption = Annotated[
    list[str] | None,
    declare_option(
        HelpHeading.BOX,
        "A look to compile in after those stages, in which every chain must end. Repeat for more.",
        metavar="LOOK",
    ),
]
ShapeOption = Annotated[
    str | None,
    declare_option(
        HelpHeading.BOX,
        "The box's stages, each curve, matrix or cubeN, as in curve,matrix,cube17,curve.",
        metavar="STAGES",
        default="the largest that fits",
    ),
]
DeviceOption = Annotated[
    str,
    declare_option(
        HelpHeading.DEVICE,
        "The FPGA; generic has no limits, and is for other vendors' tools.",
        metavar="NAME",
        choices=FABRICS,
    ),
]
InBitsOption = Annotated[
    int | None,
    declare_option(
        HelpHeading.PORTS, "Bits of each input channel, 8 to 16.", metavar="N", default=10
    ),
]
OutBitsOption = Annotated[
    int | None,
    declare_option(
        HelpHeading.PORTS, "Bits of each output channel, 8 to 16.", metavar="N", default=10
    ),
]
OutFormatOption = Annotated[
    str, declare_option(HelpHeading.PORTS, "Integer codes or half floats.", choices=PORT_FORMATS)
]
PixelsPerClockOption = Annotated[
    int, declare_option(HelpHeading.PORTS, "Pixels in each word.", choices=LANE_COUNTS)
]
MaxErrorOption = Annotated[
    float | None,
    declare_option(
        HelpHeading.ACCURACY,
        "The error bound: in output codes, or relative for a half-float output.",
        metavar="BOUND",
        default="1.0; 0.002 for half",
    ),
]
MaxDeltaEOption = Annotated[
    float | None,
    declare_option(
        HelpHeading.ACCURACY,
        "Let a pixel exceed --max-error if it is within this Delta E ITP; 1 is just noticeable.",
        metavar="E",
    ),
]
DisplayOption = Annotated[
    str | None,
    declare_option(
        HelpHeading.ACCURACY,
        "The display, for Delta E ITP.",
        metavar="NAME",
        choices=DISPLAYS,
        default="a config's own",
    ),
]


@dataclass(frozen=True)
class LookOptions:
    """The options that name the looks and control how they are read."""

    looks: LooksArgument
    cdl_clamp: CdlClampFlag = True
    interpolation: InterpolationOption = InterpolationChoice.TETRAHEDRAL

    def load_chain(self) -> ProcessList:
        """Load the named looks as one chain."""
        return load_looks(self.looks, self.cdl_clamp, self.interpolation)


@dataclass(frozen=True)
class CoreOptions:
    """The options for a core's ports, accuracy and clock rate."""

    in_bits: InBitsOption = None
    out_bits: OutBitsOption = None
    in_format: Annotated[
        str,
        declare_option(
            HelpHeading.PORTS,
            "Integer codes, half floats or packed sensor words.",
            choices=[*PORT_FORMATS, "arriraw"],
        ),
    ] = "int"
    out_format: OutFormatOption = "int"
    max_error: MaxErrorOption = None
    max_delta_e: MaxDeltaEOption = None
    display: DisplayOption = None
    pixels_per_clock: PixelsPerClockOption = 1
    user_bits: Annotated[
        int,
        declare_option(
            HelpHeading.PORTS,
            "Side signals, such as syncs, that travel with each pixel.",
            metavar="N",
        ),
    ] = 3
    width: Annotated[
        list[str] | None,
        declare_option(
            HelpHeading.ACCURACY,
            "Override a stage's table, coefficient or output width, as in 2.table=10.",
            metavar="STAGE.WHAT=BITS",
        ),
    ] = None
    cube_size: Annotated[
        str | None,
        declare_option(
            HelpHeading.ACCURACY,
            "Resample larger cubes, at a loss; auto takes what fits.",
            metavar="N|auto",
        ),
    ] = None
    compress_cubes: Annotated[
        bool,
        declare_option(
            HelpHeading.DEVICE,
            "Save block RAM: compress cubes, within the bound, even if they fit as they are.",
            "--compress-cubes",
        ),
    ] = False
    freq: Annotated[
        float | None,
        declare_option(
            HelpHeading.DEVICE,
            "The clock rate to reach. It places the registers, and changes no output code.",
            metavar="MHZ",
        ),
    ] = DEFAULT_FREQ_MHZ
    no_certify: Annotated[
        bool,
        declare_option(
            HelpHeading.ACCURACY,
            "Measure the error of a look with formulas, instead of checking every input.",
            "--no-certify",
        ),
    ] = False
    jobs: Annotated[
        int | None,
        declare_option(
            HelpHeading.MEASUREMENT, "Local processes.", metavar="N", default="one per processor"
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        declare_option(
            HelpHeading.MEASUREMENT, "Use this Dask cluster instead.", metavar="ADDRESS"
        ),
    ] = None

    def to_compile_arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of `compile`."""
        size = self.cube_size
        if size is not None and not re.fullmatch(r"auto|[0-9]{1,4}", size):
            raise InputError(f"--cube-size must be a number of points or auto, not {size!r}")
        renamed = "width", "freq", "no_certify"
        unchanged_arguments = {
            name: value for name, value in vars(self).items() if name not in renamed
        }
        return unchanged_arguments | {
            "freq_mhz": DEFAULT_FREQ_MHZ if self.freq is None else self.freq,
            "certify": not self.no_certify,
            "widths": _parse_widths(self.width or []),
            "cube_size": size if size in (None, "auto") else int(size),
        }


@dataclass(frozen=True)
class DesignOptions:
    """All the options that determine a core's design."""

    look: LookOptions
    core: CoreOptions
    video: VideoOptions
    raw: RawOptions
    device: DeviceOption = DEFAULT_DEVICE

    def to_compile_arguments(self) -> dict[str, Any]:
        """Return these options, except for the look, as keyword arguments of `compile`."""
        keywords = self.core.to_compile_arguments() | {
            "device": self.device,
            "video": self.video.to_video(),
        }
        return self.raw.add_front_end(keywords)

    def compile_design(self) -> Design:
        """Load the look, and compile it with these options."""
        return api.compile(self.look.load_chain(), **self.to_compile_arguments())


@dataclass(frozen=True)
class SeedOptions:
    """The options that select the placement seeds for nextpnr."""

    seed: Annotated[
        int, declare_option(HelpHeading.DEVICE, "The first seed for placement.", metavar="N")
    ] = 1
    seeds: Annotated[
        int,
        declare_option(
            HelpHeading.DEVICE, "How many seeds to try until timing is met.", metavar="N"
        ),
    ] = DEFAULT_SEEDS


@dataclass(frozen=True)
class TimingOptions:
    """The options for timing a standalone core: the seeds and the speed grade."""

    placement: SeedOptions
    speed: Annotated[
        int,
        declare_option(
            HelpHeading.DEVICE,
            "The speed grade, where the family has grades.",
            choices=SPEED_GRADES,
        ),
    ] = DEFAULT_SPEED

    def to_synthesis_arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of `synthesise`."""
        return {"speed": self.speed, **vars(self.placement)}


def _parse_widths(settings: list[str]) -> dict[int, Widths]:
    """Return the width overrides by stage number, from comma-separated `settings` such as
    `2.table=10`.
    """
    widths: dict[int, Widths] = {}
    for setting in (part for text in settings for part in text.split(",")):
        match = re.fullmatch(
            r"\s*([0-9]{1,4})\.(table|coefficient|output)=([0-9]{1,4})\s*", setting
        )
        if not match:
            raise InputError(
                f"--width {setting!r}: write STAGE.table=BITS, STAGE.coefficient=BITS or "
                "STAGE.output=BITS, with the stage numbers that `lutloom info` shows"
            )
        stage, width_kind, bits = int(match[1]), match[2], int(match[3])
        widths[stage] = replace(widths.get(stage, Widths()), **{width_kind: bits})
    return widths
