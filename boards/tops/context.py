"""The state and services of a board's top that its video input and output use."""

from collections.abc import Callable
from dataclasses import dataclass

from amaranth import Module, Signal

from ...hw.video.mode import VideoMode
from ..families.shell import PlatformPort, Shell
from .clocking import ClockPlan


@dataclass(frozen=True)
class TopContext:
    """The top's module, shell, mode and clock plan, with callbacks for pins and clock domains.

    The top has the steady domain "sync", the domain "pixel" and, for a serial output, "serial".
    `request_port(name)` returns the pins of a resource. `add_domain(name, multiple, clock=None)`
    adds a reset-less domain at `multiple` times the pixel rate, and returns its clock: `clock`, or
    a new signal for the caller to drive.
    """

    m: Module
    shell: Shell
    mode: VideoMode
    clock_plan: ClockPlan
    request_port: Callable[[str], PlatformPort]
    add_domain: Callable[..., Signal]
