"""An I2C controller that writes a list of registers after each reset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from amaranth import Array, Cat, Const, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from .timers import add_register, build_strobe

TICK_PERIOD_S = 2.5e-6  # a quarter of a bit at 100 kHz
CHIP_RESET_S = 1e-3

# A write is 32 slots of four ticks: the start, three bytes with their acknowledgements, and the
# stop. SCL is low for the first two ticks of a clocked slot, and SDA changes between those.
CLOCKED_SLOT_MASK = sum(1 << slot for slot in range(1, 29))
ACK_SLOT_MASK = (1 << 9) | (1 << 18) | (1 << 27)


class RegisterWrite(NamedTuple):
    """One write of `value` to the 8-bit address `register`."""

    register: int
    value: Value | int  # a signal must be stable from the reset onwards
    delay_seconds: float = 0  # the pause before this write


class I2cConfigurator(wiring.Component):
    """Resets the chip at the 7-bit I2C `address`, then performs `writes`.

    If a byte is not acknowledged, it restarts from the chip's reset. It does not support clock
    stretching.

    Members
    -------
    chip_reset
        Resets the chip. It is high initially.
    scl_low, sda_low
        Pull the open-drain lines down.
    sda
        The line's level, asynchronous.
    done
        High once every write has been acknowledged.
    """

    chip_reset: Signal
    scl_low: Signal
    sda_low: Signal
    sda: Signal
    done: Signal

    def __init__(self, address: int, writes: Sequence[RegisterWrite], clock_mhz: float) -> None:
        self._address, self._writes = address, writes
        self._tick_cycles = max(math.ceil(TICK_PERIOD_S * clock_mhz * 1e6), 4)
        super().__init__(
            {
                "chip_reset": Out(1, init=1),  # pyright: ignore
                "scl_low": Out(1),
                "sda_low": Out(1),
                "sda": In(1),
                "done": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m, writes = Module(), self._writes
        sda, nack = Signal(), Signal()
        m.submodules.sda = FFSynchronizer(self.sda, sda, init=1)
        write_index, tick_index = Signal(range(len(writes) + 1)), Signal(7)
        phase, slot = tick_index[:2], tick_index[2:]
        delay_ticks = [_to_ticks(write.delay_seconds) for write in writes]
        remaining_ticks = Signal(range(-1, max(*delay_ticks, _to_ticks(CHIP_RESET_S)) + 1))

        # These registers have a whole tick to update after `write_index` or `tick_index` changes.
        def select_for_write(values: Sequence[Value | int], name: str) -> Value:
            return add_register(m, Value.cast(Array(values)[write_index]), name)

        current_delay = select_for_write(delay_ticks, "pause")
        levels = select_for_write([self._encode_write(write) for write in writes], "levels")
        level, clocked, is_ack_slot = (
            add_register(m, bits.bit_select(slot, 1), name)
            for bits, name in (
                (levels, "level"),
                (Const(CLOCKED_SLOT_MASK, 32), "clocked"),
                (Const(ACK_SLOT_MASK, 32), "acknowledged"),
            )
        )
        is_last_tick = add_register(m, tick_index.all(), "ending")
        finished = add_register(m, write_index == len(writes), "finished")

        tick = add_register(m, build_strobe(m, self._tick_cycles, "divider"), "tick")
        with m.If(tick & ~remaining_ticks[-1]):
            m.d.sync += remaining_ticks.eq(remaining_ticks - 1)
        with m.Elif(tick), m.FSM():
            with m.State("reset"):
                m.d.sync += [self.chip_reset.eq(1), remaining_ticks.eq(_to_ticks(CHIP_RESET_S))]
                m.d.sync += [write_index.eq(0), nack.eq(0)]
                m.next = "pause"
            with m.State("pause"):
                with m.If(nack):
                    m.next = "reset"
                with m.Elif(finished):
                    m.d.sync += self.done.eq(1)
                with m.Else():
                    m.d.sync += [self.chip_reset.eq(0), remaining_ticks.eq(current_delay)]
                    m.next = "write"
            with m.State("write"):
                m.d.sync += [tick_index.eq(tick_index + 1), self.scl_low.eq(clocked & ~phase[1])]
                with m.If(phase == 1):
                    m.d.sync += self.sda_low.eq(~level)
                with m.If((phase == 3) & is_ack_slot & sda):
                    m.d.sync += nack.eq(1)
                with m.If(is_last_tick):
                    m.d.sync += write_index.eq(write_index + 1)
                    m.next = "pause"
        return m

    def _encode_write(self, write: RegisterWrite) -> Value:
        """Return the SDA level in each of the 32 slots of `write`, the first in bit 0."""
        octets = self._address << 1, write.register, write.value
        start, released, stop = Const(0, 1), Const(1, 1), Const(0b1110, 4)
        # The highest bit goes first, and SDA is released for each acknowledgement.
        byte_levels = (
            Cat(Cat(Value.cast(octet), Const(0, 8))[:8][::-1], released) for octet in octets
        )
        return Cat(start, *byte_levels, stop)


def _to_ticks(seconds: float) -> int:
    """Return `seconds` in ticks of `TICK_PERIOD_S`, rounded up."""
    return math.ceil(seconds / TICK_PERIOD_S)
