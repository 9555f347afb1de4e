"""Carries register accesses from a control clock to the video clock, and the replies back."""

from typing import Any

from amaranth import Module, ResetSignal, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from .control import WINDOW_BITS

# In cycles of the control clock. Without a timeout, a stopped video clock would hang the bus.
ACCESS_TIMEOUT_BITS = 20

ACCESS_LAYOUT = data.StructLayout(
    {"word_address": WINDOW_BITS + 1, "data": 32, "is_write": 1, "follows_lost_write": 1}
)
# Directions are the initiator's. It holds `request` and `command` until `done`, which is a pulse
# that comes with `error` and `read_data`. `switched` is a pulse for each completed switch.
ACCESS_SIGNATURE = wiring.Signature(
    {
        "request": Out(1),
        "command": Out(ACCESS_LAYOUT),
        "done": In(1),
        "error": In(1),
        "read_data": In(8),
        "switched": In(1),
    }
)


class AccessCrossing(wiring.Component):
    """Connects an initiator in `control_domain` to a target in `sync`, at any ratio of the clocks.

    One toggle announces an access and another its reply, and the data are stable until the other
    side has seen the toggle. No register that crosses has a reset, so the two sides agree after a
    reset of either one. An access fails if `sync` is reset during it, or after a timeout. The
    next access after a write that timed out has `follows_lost_write` set.
    """

    initiator: Any
    target: Any

    def __init__(self, control_domain: str) -> None:
        self._control_domain = control_domain
        super().__init__({"initiator": In(ACCESS_SIGNATURE), "target": Out(ACCESS_SIGNATURE)})

    def elaborate(self, platform: object) -> Module:
        m, initiator, target = Module(), self.initiator, self.target
        domain = self._control_domain
        request_toggle, reply_toggle, switch_toggle, error = (
            Signal(name=name, reset_less=True)
            for name in ("request_toggle", "reply_toggle", "switch_toggle", "reply_error")
        )
        command = Signal(ACCESS_LAYOUT, reset_less=True)
        read_data = Signal.like(target.read_data, name="reply_data", reset_less=True)

        # An access that a reset or a timeout has abandoned must end before the next one starts.
        is_free = request_toggle == _synchronise(m, reply_toggle, domain)
        started, timer = Signal(), Signal(ACCESS_TIMEOUT_BITS + 1)
        has_lost_write = Signal(reset_less=True)
        m.d[domain] += [initiator.done.eq(0), timer.eq(timer + 1)]
        with m.If(~initiator.request | initiator.done):
            m.d[domain] += [started.eq(0), timer.eq(0)]
        with m.Elif(started & is_free):
            m.d[domain] += [
                initiator.done.eq(1),
                initiator.error.eq(error),
                initiator.read_data.eq(read_data),
            ]
        with m.Elif(timer[-1]):
            m.d[domain] += [initiator.done.eq(1), initiator.error.eq(1)]
            m.d[domain] += has_lost_write.eq(has_lost_write | initiator.command.is_write)
        with m.Elif(is_free):
            m.d[domain] += [
                command.eq(initiator.command),
                command.follows_lost_write.eq(has_lost_write),
                has_lost_write.eq(0),
                request_toggle.eq(~request_toggle),
                started.eq(1),
            ]

        requested, in_reset = _synchronise(m, request_toggle, "sync"), ResetSignal("sync", True)
        with m.If(requested != reply_toggle):
            m.d.sync += [target.request.eq(1), target.command.eq(command)]
            with m.If(target.done | in_reset):
                m.d.sync += [
                    target.request.eq(0),
                    reply_toggle.eq(requested),
                    error.eq(target.error | in_reset),
                    read_data.eq(target.read_data),
                ]

        m.d.sync += switch_toggle.eq(switch_toggle ^ target.switched)
        switch_level, previous_level = (
            _synchronise(m, switch_toggle, domain),
            Signal(reset_less=True),
        )
        m.d[domain] += previous_level.eq(switch_level)
        m.d.comb += initiator.switched.eq(switch_level ^ previous_level)
        return m


def _synchronise(m: Module, level: Signal, domain: str) -> Value:
    """Return `level`, which comes from another clock, after two flip-flops in `domain`."""
    attributes = {"ASYNC_REG": "TRUE"}
    first, second = (
        Signal(name=f"{level.name}_sync{k}", reset_less=True, attrs=attributes) for k in (1, 2)
    )
    m.d[domain] += [first.eq(level), second.eq(first)]
    return second
