"""Resets a PLL after a loss of lock or a change of reference, and reports when it is stable."""

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from .timers import add_register, build_timeout

RESET_CYCLES = 256
SETTLE_CYCLES = 4096  # long enough for the elastic buffers to drain any backlog
LOCK_TIMEOUT_S = 0.05


class Genlock(wiring.Component):
    """Supervises the reference, reset and lock of a PLL, from another clock of `clock_mhz`.

    A change of reference may glitch, so the PLL is held in reset during it, and the logic that it
    clocks stays in reset until it has locked again. A PLL that loses lock, or does not lock within
    `LOCK_TIMEOUT_S`, is also reset.

    Members
    -------
    present
        High while there is an input to lock to. A PLL with one reference leaves it constant.
    locked
        The PLL's lock signal, which is asynchronous.
    external
        Selects the input as the PLL's reference and as the video source.
    restart
        Resets the PLL.
    running
        High while the PLL's clocks are stable.
    """

    present: Signal
    locked: Signal
    external: Signal
    restart: Signal
    running: Signal

    def __init__(self, clock_mhz: float) -> None:
        self._lock_timeout_cycles = round(LOCK_TIMEOUT_S * clock_mhz * 1e6)
        super().__init__(
            {
                "present": In(1),
                "locked": In(1),
                "external": Out(1),
                "restart": Out(1, init=1),  # pyright: ignore
                "running": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m, locked = Module(), Signal()
        m.submodules.lock = FFSynchronizer(self.locked, locked)
        lock_timed_out = build_timeout(
            m, self._lock_timeout_cycles, self.running | self.restart, "lock_timer"
        )
        needs_reset = (self.present != self.external) | (self.running & ~locked) | lock_timed_out
        reset_done = build_timeout(
            m, RESET_CYCLES, add_register(m, needs_reset, "needs_reset"), "reset_timer"
        )
        settled = build_timeout(m, SETTLE_CYCLES, self.restart | ~locked, "settle_timer")
        m.d.sync += [self.restart.eq(~reset_done), self.running.eq(settled & reset_done)]
        with m.If(self.restart & ~self.running):
            m.d.sync += self.external.eq(self.present)
        return m
