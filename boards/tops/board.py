"""The description of a board: its platform, device, video connectors and clocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.box.presets.layout import FlashLayout
from ...hw.video.mode import MODES, VideoMode
from ..families.device import Device
from .clocking import ClockPlan, solve_genlocked_plls, solve_single_pll
from .outputs import VideoOutput

ResourceId = tuple[str, int]  # a platform resource's name and number
INPUT_RESOURCES = {"parallel": "video_in", "hdmi": "hdmi_rx"}  # resource names by input type


@dataclass(frozen=True, eq=False)
class Board:
    """An amaranth-boards platform, and the role of each of its resources.

    The platform's default clock is the oscillator. Its `uart` is connected to the processor, if
    that has UART ports.

    Parameters
    ----------
    loaders
        openFPGALoader's names for the board, one for each revision.
    resources
        Amaranth `Resource`s, added to the platform's. Those in `INPUT_RESOURCES` give the board
        an input; `inputs.py` lists the pins that they need.
    buttons
        The buttons that step through the views. All have the same effect.
    led
        The LED that is on while the input is shown.
    driven_high
        Outputs that must be driven high for the board to work.
    input_clock_lag_ns
        The minimum and maximum delay of the input's clock pin, relative to a dedicated one.
    attributes
        Further pin attributes, by the resource's name.
    constraints
        Further lines for the constraints file.
    hdmi_input_warning
        A warning that is issued when the board's HDMI input is selected.
    has_flash
        Whether the FPGA has its own configuration flash.
    flash_layout
        Where a box keeps its presets in that flash, whose pins are the resource `spi_flash`.
    """

    name: str
    platform: Callable[[], Any]
    device: Device
    loaders: tuple[str, ...]
    output: VideoOutput
    default_mode: str
    resources: tuple[Any, ...] = ()
    buttons: tuple[ResourceId, ...] = ()
    led: ResourceId | None = None
    driven_high: tuple[ResourceId, ...] = ()
    attributes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    constraints: tuple[str, ...] = ()
    input_clock_lag_ns: tuple[float, float] = (0, 0)
    hdmi_input_warning: str | None = None
    has_flash: bool = True
    flash_layout: FlashLayout | None = None

    @cached_property
    def inputs(self) -> list[str]:
        """The board's video input types, the default first."""
        names = {name for name, _ in self.platform().resources} | {
            resource.name for resource in self.resources
        }
        return [input_type for input_type, resource in INPUT_RESOURCES.items() if resource in names]

    @property
    def modes(self) -> list[VideoMode]:
        """The video modes that the output supports and the PLLs can generate."""
        return [mode for mode in MODES.values() if self._solve_clocks(mode)]

    def find_mode(self, name: str | None = None) -> VideoMode:
        """Return the video mode `name`, or the default if it is None.

        Raise `InputError` if the mode is unknown or the board does not support it.
        """
        mode = MODES.get(self.default_mode if name is None else name.lower())
        if mode is None or not self._solve_clocks(mode):
            names = ", ".join(mode.name for mode in self.modes)
            message = (
                f"{format_option('--mode')} {name!r} is not one that {self.name} can be built "
                f"for; use {names}"
            )
            if self.inputs:
                message += ". A build for 720p also shows 1080i, and each shows its 1.001 rate"
            raise InputError(message)
        return mode

    def is_within_ratings(self, mode: VideoMode) -> bool:
        """Return whether the output pins and their registers stay within their ratings in
        `mode`.
        """
        return not self.list_overdriven_parts(mode)

    def list_overdriven_parts(self, mode: VideoMode) -> list[str]:
        """Return a description of each part of the output that `mode` runs beyond its rating."""
        shell, output, parts = self.device.family.shell, self.output, []
        if mode.pixel_mhz > (output.rated_pixel_mhz or output.max_pixel_mhz):
            parts.append("the video pins")
        if (mhz := output.serial_ratio * mode.pixel_mhz) > shell.max_output_mhz:
            rates = f"{mhz:g} MHz against {shell.max_output_mhz:g}"
            parts.append(f"the {shell.output_primitive} output registers ({rates})")
        return parts

    def plan_clocks(self, mode: VideoMode) -> ClockPlan:
        """Return the PLL settings for `mode`, or raise `InputError` if there are none."""
        if clock_plan := self._solve_clocks(mode):
            return clock_plan
        raise InputError(f"{self.name} cannot make a pixel clock of {mode.pixel_mhz:g} MHz")

    def _solve_clocks(self, mode: VideoMode) -> ClockPlan | None:
        """Return the PLL settings for `mode`, or None if the output or the PLLs cannot support
        it.
        """
        shell, serial_ratio = self.device.family.shell, self.output.serial_ratio
        rates_mhz = self.platform().default_clk_frequency / 1e6, mode.pixel_mhz
        if mode.pixel_mhz > self.output.max_pixel_mhz:
            return None
        if not self.inputs and serial_ratio == 1:
            return solve_single_pll(shell.pll_limits, *rates_mhz)
        return (
            solve_genlocked_plls(shell.pll_limits, *rates_mhz, serial_ratio)
            if shell.supports_genlock
            else None
        )
