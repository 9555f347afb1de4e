"""Defines the settings of the interface over which a box is loaded."""

from dataclasses import dataclass

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.box.grab import VSYNC_BIT
from ...hw.box.uart import DEFAULT_BAUD, MIN_CYCLES_PER_BIT
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ..compiler.request import check_freq

DEFAULT_BOX_NAME = "lutloom_box"
CONTROL_KINDS = ("uart", "axi")
VIDEO_TIMEOUT_S = 0.05  # video counts as absent after this long without a pixel
MIN_BAUD = 57_600


@dataclass(frozen=True)
class ControlConfig:
    """Configures the interface over which a box is loaded.

    `clock_mhz` converts `baud` and `video_timeout_s` to cycles. `frame_bit` is the index of the
    user bit that marks a frame. With `async_control`, an AXI4-Lite slave has its own clock.
    """

    kind: str = "uart"
    clock_mhz: float = DEFAULT_FREQ_MHZ
    baud: int = DEFAULT_BAUD
    frame_bit: int = VSYNC_BIT
    video_timeout_s: float = VIDEO_TIMEOUT_S
    async_control: bool = False

    def __post_init__(self) -> None:
        if self.kind not in CONTROL_KINDS:
            raise InputError(
                f"{format_option('--control')} must be {' or '.join(CONTROL_KINDS)}, not "
                f"{self.kind!r}"
            )
        if self.async_control and self.kind != "axi":
            raise InputError(
                f"{format_option('--async-control')} needs {format_option('--control', 'axi')}"
            )
        check_freq(self.clock_mhz)
        max_baud = int(self.clock_mhz * 1e6 / MIN_CYCLES_PER_BIT)
        if self.kind == "uart" and not MIN_BAUD <= self.baud <= max_baud:
            raise InputError(
                f"{format_option('--baud')} must be from {MIN_BAUD} to {max_baud}, not {self.baud}"
            )
        if not 0 <= self.frame_bit <= VSYNC_BIT:
            raise InputError(
                f"{format_option('--frame-bit')} must be 0, 1 or 2, not {self.frame_bit}"
            )
