"""The hot-plug signal and the EDID, which a source reads over the DDC (I2C) before it sends."""

import math

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from ...datapath.cells import add_generic_memory
from ...datapath.table import to_bit_matrix
from ..timers import add_register, build_strobe, build_timeout

EDID_I2C_ADDRESS = 0x50
SAMPLE_PERIOD_S = 0.1e-6  # a level must last two samples, which rejects I2C's 50 ns spikes
HOLD_SAMPLES = 3  # on a slow line, SDA may change 300 ns before SCL is sampled low
BUS_TIMEOUT_S = 0.05  # with no SCL edge for this long, the transfer is abandoned


class DdcResponder(wiring.Component):
    """Serves the 256 bytes of `edid` like a 24C02 EEPROM, on a steady clock of `clock_mhz`.

    Members
    -------
    scl, sda
        The lines' levels, asynchronous.
    sda_low
        Pulls the open-drain line down.
    hot_plug
        Low for the first `unplugged_seconds`, so that a source discards any cached EDID.
    """

    scl: Signal
    sda: Signal
    sda_low: Signal
    hot_plug: Signal

    def __init__(self, edid: bytes, clock_mhz: float, unplugged_seconds: float) -> None:
        self._edid, self._clock_hz, self._unplugged_seconds = (
            edid,
            clock_mhz * 1e6,
            unplugged_seconds,
        )
        super().__init__({"scl": In(1), "sda": In(1), "sda_low": Out(1), "hot_plug": Out(1)})

    def _to_cycles(self, seconds: float) -> int:
        """Return `seconds` in clock cycles, rounded up, and at least 2."""
        return max(math.ceil(seconds * self._clock_hz), 2)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        # A reset leaves it high, because a source takes seconds to restart after a hot-plug pulse.
        m.d.comb += self.hot_plug.eq(
            build_timeout(
                m, self._to_cycles(self._unplugged_seconds), Cat(0), "unplugged", reset_less=True
            )
        )
        tick = build_strobe(m, self._to_cycles(SAMPLE_PERIOD_S), "sample")
        scl_history, sda_history = (
            _debounce_line(m, self.scl, tick, "scl"),
            _debounce_line(m, self.sda, tick, "sda"),
        )
        scl, sda, previous_scl = (
            scl_history[0],
            sda_history[0],
            add_register(m, scl_history[0], "previous_scl"),
        )
        timed_out = build_timeout(
            m, self._to_cycles(BUS_TIMEOUT_S), scl != previous_scl, "bus_timer"
        )

        offset, received_byte, bit_count = Signal(8), Signal(8), Signal(range(9))
        receiving_address, receiving_offset, reading = Signal(), Signal(), Signal()
        contents = to_bit_matrix(np.frombuffer(self._edid, np.uint8).astype(np.int64), 8)
        (edid_byte,) = add_generic_memory(m, "edid", contents, [offset], style="logic")
        acknowledging, address_matches = (
            bit_count == 8,
            receiving_address & (received_byte[1:] == EDID_I2C_ADDRESS),
        )
        # A START or STOP condition.
        with m.If(tick & scl_history.all() & (sda_history[-1] != sda_history[-2])):
            m.d.sync += [
                receiving_address.eq(sda_history[-1]),
                bit_count.eq(0),
                Cat(receiving_offset, reading).eq(0),
            ]
        with m.Elif(scl & ~previous_scl):
            m.d.sync += [
                received_byte.eq(Cat(sda, received_byte)),
                bit_count.eq(Mux(acknowledging, 0, bit_count + 1)),
            ]
            with m.If(acknowledging & sda):  # a NACK ends the read
                m.d.sync += reading.eq(0)
        with m.Elif(~scl & previous_scl & acknowledging):
            m.d.sync += [
                self.sda_low.eq(address_matches | receiving_offset),
                offset.eq(Mux(receiving_offset, received_byte, offset + reading)),
                receiving_address.eq(0),
                receiving_offset.eq(address_matches & ~received_byte[0]),
                reading.eq(reading | (address_matches & received_byte[0])),
            ]
        with m.Elif(~scl & previous_scl):
            m.d.sync += self.sda_low.eq(reading & ~edid_byte.bit_select(~bit_count[:3], 1))
        with m.Elif(timed_out):
            m.d.sync += [self.sda_low.eq(0), reading.eq(0)]
        return m


def _debounce_line(m: Module, line: Value, tick: Value, name: str) -> Value:
    """Return the debounced level of `line` at the last few ticks, most recent in bit 0.

    The level changes only when two consecutive samples agree.
    """
    sample, previous_sample = Signal(name=f"{name}_sample"), Signal(init=1, name=f"{name}_before")
    m.submodules[name] = FFSynchronizer(line, sample, init=1)
    history_length = HOLD_SAMPLES + 2
    levels = Signal(history_length, init=(1 << history_length) - 1, name=f"{name}_levels")
    with m.If(tick):
        m.d.sync += [
            previous_sample.eq(sample),
            levels.eq(Cat(Mux(sample == previous_sample, sample, levels[0]), levels)),
        ]
    return levels
