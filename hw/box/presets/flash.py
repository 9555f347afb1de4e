"""A controller for SPI NOR flash, which cannot reach the sectors that hold the bitstream."""

import math
from enum import IntEnum
from functools import reduce
from operator import or_
from typing import Any, ClassVar

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from .layout import FlashLayout
from .one_hot import OneHotFsm

READ_STATUS_OPCODE, WRITE_ENABLE_OPCODE = 0x05, 0x06
ROUND_TRIP_NS = 35  # allowed from a falling clock edge, through the flash, to the input register
_BYTE_OVERHEAD_CYCLES = 8  # the maximum gap between two bytes


class FlashOpcode(IntEnum):
    """The operations of the controller, by the flash's opcode."""

    NONE = 0x00  # only ends the previous operation, and waits until the flash is idle
    PROGRAM = 0x02
    READ = 0x03
    IDENTIFY = 0x9F
    ERASE = 0xD8


# Directions are the client's. After a pulse of `start` or `transfer`, it waits for `done`.
FLASH_SIGNATURE = wiring.Signature(
    {
        "start": Out(1),  # ends the previous operation, and sends `opcode` and `address`
        "cancel": Out(1),  # with `start`: makes the flash discard the previous operation
        "opcode": Out(8),
        "address": Out(24),
        "transfer": Out(1),  # sends `tx_byte`, and receives `rx_byte`
        "tx_byte": Out(8),
        "done": In(1),
        "rx_byte": In(8),  # valid from one cycle before `done` until the next request
        "rx_strobe": In(1),  # a pulse for each new bit 0 of `rx_byte`
    }
)


def select_half_period(clock_mhz: float, uart_cycles_per_bit: float) -> int:
    """Return the cycles in half a period of the flash's clock.

    It allows for `ROUND_TRIP_NS`, unless a byte would then take longer than on the UART.
    """
    half_period = math.ceil((ROUND_TRIP_NS * clock_mhz / 1000 + 1) / 2)
    return min(half_period, int((9.5 * uart_cycles_per_bit - _BYTE_OVERHEAD_CYCLES) / 16))


def is_accessible(layout: FlashLayout, sector: Value) -> Value:
    """Return whether `sector` is clear of the bitstream on every chip that `layout` allows."""
    return sector[: layout.min_sectors.bit_length() - 1] >= layout.first_sector


def select_one_hot(pairs: list[tuple[Value, Value | int]]) -> Value:
    """Return the value of the `(flag, value)` in `pairs` whose flag is high, or else 0."""
    return reduce(or_, (Mux(flag, value, 0) for flag, value in pairs))


class FlashController(wiring.Component):
    """Runs one operation at a time in SPI mode 0, with `half_period` cycles for each clock level.

    It sets the write enable before each program and erase, and waits for them to end. For an
    address that `layout` does not make accessible, it selects the chip for neither command. A byte
    is clocked before each command with the chip deselected, which also supplies the three pulses
    that a STARTUPE2 drops after configuration.
    """

    client: Any
    flash_sck: Signal
    flash_cs: Signal
    flash_copi: Signal
    flash_cipo: Signal

    PINS: ClassVar = {
        "flash_sck": Out(1),
        "flash_cs": Out(1),  # active high
        "flash_copi": Out(1),
        "flash_cipo": In(1),
    }

    def __init__(self, layout: FlashLayout, half_period: int) -> None:
        self._layout, self._half_period = layout, half_period
        super().__init__(self.PINS | {"client": In(FLASH_SIGNATURE)})

    def elaborate(self, platform: object) -> Module:
        m, client = Module(), self.client
        opcode, address = Signal(8, reset_less=True), Signal(24, reset_less=True)
        tx_byte = Signal(8, reset_less=True)
        # A reset can interrupt the wait for an erase, so the flash counts as busy at first.
        may_be_busy, write_enabled, shift = Signal(init=1), Signal(), Signal()
        is_identify = delay_signal(m, opcode == FlashOpcode.IDENTIFY, 1, "is_identify")
        is_write = delay_signal(
            m, opcode.matches(FlashOpcode.PROGRAM, FlashOpcode.ERASE), 1, "is_write"
        )
        accessible = delay_signal(m, is_accessible(self._layout, address[16:]), 1, "accessible")
        is_allowed = delay_signal(
            m, (opcode != FlashOpcode.NONE) & (accessible | is_identify), 1, "is_allowed"
        )
        fsm = OneHotFsm(m, "wait data cancel gap poll status enable opcode sector page column")
        next_byte = select_one_hot(
            [
                (fsm.is_in("data"), tx_byte),
                (fsm.is_in("poll"), READ_STATUS_OPCODE),
                (fsm.is_in("enable"), WRITE_ENABLE_OPCODE),
                (fsm.is_in("opcode"), opcode),
                (fsm.is_in("sector"), address[16:]),
                (fsm.is_in("page"), address[8:16]),
                (fsm.is_in("column"), address[:8]),
            ]
        )
        shifted = self._build_shifter(m, shift, next_byte, single_bit=fsm.is_in("cancel"))
        m.d.sync += [shift.eq(0), client.done.eq(0)]

        def shift_in_state(name: str, selected: int | None = None) -> None:
            """Shift the byte of the state `name`, after setting the chip select to `selected`."""
            m.d.sync += shift.eq(1)
            if selected is not None:
                m.d.sync += self.flash_cs.eq(selected)
            fsm.go_to(name)

        def finish_request() -> None:
            m.d.sync += client.done.eq(1)
            fsm.go_to("wait")

        with fsm.when("wait"):
            m.d.sync += [opcode.eq(client.opcode), address.eq(client.address)]
            m.d.sync += [tx_byte.eq(client.tx_byte), write_enabled.eq(0)]
            # A flash ignores a program command that does not end after a whole byte.
            with m.If(client.start & client.cancel):
                shift_in_state("cancel")
            with m.Elif(client.start):
                shift_in_state("gap", selected=0)
            with m.Elif(client.transfer):
                shift_in_state("data")
        with fsm.when("gap", shifted):
            with m.If(may_be_busy):
                shift_in_state("poll", selected=1)
            with m.Elif(~is_allowed):
                finish_request()
            with m.Elif(is_write & ~write_enabled):
                shift_in_state("enable", selected=1)
            with m.Else():
                shift_in_state("opcode", selected=1)
        with fsm.when("status", shifted):
            m.d.sync += may_be_busy.eq(client.rx_byte[0])
            shift_in_state("gap", selected=0)
        with fsm.when("enable", shifted):
            m.d.sync += write_enabled.eq(1)
            shift_in_state("gap", selected=0)
        with fsm.when("cancel", shifted):
            shift_in_state("gap", selected=0)
        with fsm.when("opcode", shifted):
            m.d.sync += may_be_busy.eq(is_write)
            with m.If(is_identify):
                finish_request()
            with m.Else():
                shift_in_state("sector")
        for name, next_name in ("poll", "status"), ("sector", "page"), ("page", "column"):
            with fsm.when(name, shifted):
                shift_in_state(next_name)
        for name in "column", "data":
            with fsm.when(name, shifted):
                finish_request()
        return m

    def _build_shifter(self, m: Module, start: Value, byte: Value, single_bit: Value) -> Value:
        """Add a shift register that exchanges `byte`, or only one bit if `single_bit` is high,
        after a pulse of `start`. Return a pulse that marks the end.
        """
        register, sck = Signal(8, reset_less=True), self.flash_sck
        running, finished = Signal(), Signal()
        remaining_bits = Signal(7, reset_less=True)  # a thermometer code
        phase = Signal(self._half_period, init=1)  # one-hot
        cipo = delay_signal(m, self.flash_cipo, 1, "cipo")
        m.d.comb += [self.flash_copi.eq(register[-1]), self.client.rx_byte.eq(register)]
        m.d.sync += [finished.eq(0), self.client.rx_strobe.eq(0)]
        with m.If(start):
            m.d.sync += [register.eq(byte), running.eq(1)]
            m.d.sync += remaining_bits.eq(Mux(single_bit, 0, Const(-1, 7)))
        with m.If(running):
            m.d.sync += phase.eq(phase.rotate_left(1))
            with m.If(phase[-1]):
                m.d.sync += sck.eq(~sck)
            # The input is sampled as late as possible, just before the flash changes it.
            with m.If(phase[-1] & sck):
                m.d.sync += [register.eq(Cat(cipo, register)), self.client.rx_strobe.eq(1)]
                m.d.sync += [remaining_bits.eq(remaining_bits >> 1), running.eq(remaining_bits[0])]
                m.d.sync += finished.eq(~remaining_bits[0])
        return finished
