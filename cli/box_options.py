"""Declares the options of a live box, for `box` and for the commands that take `--box`."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from ..base.errors import InputError
from ..gen.box.control import CONTROL_KINDS, DEFAULT_BOX_NAME, VSYNC_BIT, ControlConfig
from ..gen.emit.files import DEFAULT_CORE_NAME
from ..hw.box.uart import DEFAULT_BAUD
from .help import HelpHeading, declare_option
from .look import load_looks
from .options import CoreOptions, DesignOptions, FixedLookOption, ShapeOption

BOUND_OPTIONS = "max_error", "max_delta_e", "display"

BaudOption = Annotated[
    int, declare_option(HelpHeading.LINK, "The UART's rate, in bits per second.", metavar="RATE")
]
PORT_OPTION = declare_option(
    HelpHeading.LINK,
    "A serial port, or a URL such as socket://HOST:PORT.",
    "--port",
    metavar="PORT",
)
TimeoutOption = Annotated[
    float,
    declare_option(
        HelpHeading.LINK, "The timeout before a request is repeated.", metavar="SECONDS"
    ),
]
SingleBankFlag = Annotated[
    bool,
    declare_option(
        HelpHeading.BOX,
        "Halve the cube's memory. The box is in bypass while a new cube is loaded.",
        "--single-bank",
    ),
]


@dataclass(frozen=True)
class BoxLinkOptions:
    """The options for the interface over which a box is loaded, as `build_box` takes them."""

    control: Annotated[
        str,
        declare_option(
            HelpHeading.LINK, "Without a board: a UART, or AXI4-Lite.", choices=CONTROL_KINDS
        ),
    ] = "uart"
    async_control: Annotated[
        bool,
        declare_option(
            HelpHeading.LINK, "Give the AXI4-Lite slave its own clock and reset.", "--async-control"
        ),
    ] = False
    baud: BaudOption = DEFAULT_BAUD
    frame_bit: Annotated[
        int,
        declare_option(
            HelpHeading.PORTS,
            "Without a board: the user bit that rises at a frame start.",
            choices=range(VSYNC_BIT + 1),
        ),
    ] = VSYNC_BIT

    def to_control(self, freq_mhz: float, interface: str) -> ControlConfig:
        """Return these options for a box that runs at `freq_mhz`, with the video `interface`."""
        if interface.lower() == "axi" and self.frame_bit not in (0, VSYNC_BIT):
            raise InputError("AXI4-Stream video has one user bit; leave out --frame-bit")
        return ControlConfig(
            self.control, freq_mhz, self.baud, self.frame_bit, async_control=self.async_control
        )


@dataclass(frozen=True)
class BoxStageOptions:
    """The flag `--box`, and the options for that box's stages."""

    box: Annotated[
        bool,
        declare_option(HelpHeading.BOX, "Use a live box with the look, not a core.", "--box"),
    ] = False
    shape: ShapeOption = None
    fixed: FixedLookOption = None
    single_bank: SingleBankFlag = False

    def __post_init__(self) -> None:
        if not self.box:
            _reject_changed_options(self)

    def to_compile_arguments(self, options: DesignOptions) -> dict[str, Any]:
        """Return these options and `options` as keyword arguments of `compile_box`, without a look.

        Raise `InputError` for one of `options` that applies only to a core.
        """
        core, look = options.core, options.look
        names = "in_bits", "out_bits", *BOUND_OPTIONS, "pixels_per_clock"
        arguments = {name: getattr(core, name) for name in names}
        applicable = CoreOptions(
            **arguments,
            in_format="arriraw" if core.in_format == "arriraw" else "int",
            freq=core.freq,
            jobs=core.jobs,
            scheduler=core.scheduler,
        )
        for name, value in vars(core).items():
            if value != getattr(applicable, name):
                raise InputError(f"--{name.replace('_', '-')} {value} does not apply to --box")
        keywords = options.to_compile_arguments()
        arguments |= {name: keywords[name] for name in ("device", "freq_mhz", "video")}
        arguments |= {"shape": self.shape, "single_bank": self.single_bank}
        if front_end := keywords.get("raw"):
            from ..gen.box.build import POWER_UP_CLIP  # It is slow to import.

            if front_end.header_cdl:
                raise InputError("--header-cdl does not apply to --box")
            default_clip = POWER_UP_CLIP.overridden(**options.raw.sensor.to_header_overrides())
            clip = front_end.header if options.raw.header else default_clip
            arguments |= {"in_bits": None, "max_width": front_end.max_width, "clip": clip}
        if self.fixed:
            arguments["fixed"] = load_looks(self.fixed, look.cdl_clamp, look.interpolation)
        return {name: value for name, value in arguments.items() if value is not None}

    def select_box_bounds(self, bounds: dict[str, Any]) -> dict[str, Any]:
        """Return those `bounds` of a look that `compile_box` takes before that look is loaded.

        Only a fixed look is compiled for a visible error, whose display the look may name.
        """
        return {name: x for name, x in bounds.items() if self.fixed or name == "max_error"}


@dataclass(frozen=True, kw_only=True)
class BoxOptions(BoxStageOptions):
    """The flag `--box`, and the options for that box's stages and its link."""

    link: BoxLinkOptions = BoxLinkOptions()

    def get_module_name(self, name: str) -> str:
        """Return the value `name` of `--name`, whose default differs for a box."""
        return DEFAULT_BOX_NAME if self.box and name == DEFAULT_CORE_NAME else name

    def to_compile_arguments(self, options: DesignOptions) -> dict[str, Any]:
        arguments = super().to_compile_arguments(options)
        self.link.to_control(arguments["freq_mhz"], options.video.interface)  # This validates them.
        return arguments


def _reject_changed_options(options: BoxStageOptions | BoxLinkOptions) -> None:
    """Raise `InputError` for the first of `options` that differs from its default."""
    for field in fields(options):
        value = getattr(options, field.name)
        if isinstance(value, BoxLinkOptions):
            _reject_changed_options(value)
        elif value not in (field.default, []):
            raise InputError(f"--{field.name.replace('_', '-')} needs --box")
