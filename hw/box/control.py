"""Converts a link's requests into writes on the table bus, and times the switch between looks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from amaranth import Cat, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from ..datapath.cells import add_generic_memory
from ..datapath.fixed_point import ceil_div
from ..datapath.table import Table, to_bit_matrix
from ..datapath.writable import BUS_ADDRESS_BITS, TABLE_BUS

DESCRIPTION_BYTES = 1024  # the readable window holds the description, then the directory
WINDOW_BITS = 12
CHECKSUM_BYTES = 4
CHECKSUM_OFFSET = (1 << WINDOW_BITS) - CHECKSUM_BYTES  # the directory's CRC ends the window
SOURCE_STATUS_OFFSET, SOURCE_STATUS_BYTES = 4064, 16  # the video input's status, on a board
WINDOW_READ_CYCLES = 8  # the maximum latency from `offset` to `data`

BYPASS_TABLE = 255  # a load that writes to it switches a box with single-bank tables to bypass

# Directions are the link's. `select` and `push` are pulses that require both `ready` and `open`.
REQUEST_SIGNATURE = wiring.Signature(
    {
        "begin": Out(1),  # discards all writes since the last switch, and opens a load
        "commit": Out(1),  # closes the load, and switches at the next frame start
        "select": Out(1),
        "table": Out(8),
        "address": Out(BUS_ADDRESS_BITS),
        "push": Out(1),
        "byte": Out(8),
        "ready": In(1),
        "open": In(1),
        "busy": In(1),  # from `commit` until the new look is active
        "switched": In(1),  # a pulse when the new look has become active
        "bypassed": In(1),  # pixels bypass the tables, so that single-bank ones can be written
        "offset": Out(WINDOW_BITS),
        "data": In(8),
    }
)


def count_entry_bytes(table: Table) -> int:
    """Return the number of bytes in one entry of `table` on the bus."""
    return ceil_div(table.width, 8)


class LoadController(wiring.Component):
    """Writes a link's bytes to the inactive banks of `tables`, and swaps the banks at a frame
    boundary.

    `settle_cycles` must be enough for a write, or the swap, to reach the farthest table. After a
    commit, `flip` follows `boundary` by one cycle. The parent module drives `requests.data`.

    `requests.bypassed` changes in the cycle after `flip`, and a reset keeps it. A write to a
    single-bank table while it is low closes the load instead.
    """

    requests: Any
    bus: Any
    boundary: Signal
    flip: Signal

    def __init__(self, tables: Sequence[Table], settle_cycles: int) -> None:
        self._last_byte_indices = np.array([count_entry_bytes(table) - 1 for table in tables])
        self._settle_cycles = settle_cycles
        self._single_bank_numbers = [k for k, table in enumerate(tables) if table.single_bank]
        super().__init__(
            {
                "requests": In(REQUEST_SIGNATURE),
                "bus": Out(TABLE_BUS),
                "boundary": In(1),
                "flip": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m, requests, bus = Module(), self.requests, self.bus
        last_byte_indices = to_bit_matrix(
            self._last_byte_indices, max(int(self._last_byte_indices.max()).bit_length(), 1)
        )
        (last_byte_index,) = add_generic_memory(
            m, "sizes", last_byte_indices, [bus.table], style="logic"
        )
        byte_index, request_history, begin_pending = (
            Signal.like(last_byte_index),
            Signal(4),
            Signal(),
        )

        m.d.sync += [bus.push.eq(0), bus.forget.eq(0), self.flip.eq(0), requests.switched.eq(0)]
        # `request_history` records the last four cycles' requests, to keep the bus stable after
        # each.
        m.d.sync += request_history.eq((request_history << 1) | requests.select | requests.push)
        m.d.comb += requests.ready.eq(~request_history.any() & ~begin_pending)
        with m.If(requests.select & requests.open):
            m.d.sync += [
                bus.table.eq(requests.table),
                bus.address.eq(requests.address),
                byte_index.eq(0),
            ]
            m.d.sync += bus.last.eq(0)
        is_protected = self._track_bypass(m)
        with m.If(requests.push & is_protected):
            m.d.sync += requests.open.eq(0)
        with m.Elif(requests.push & requests.open):
            m.d.sync += [
                bus.push.eq(1),
                bus.byte.eq(requests.byte),
                bus.last.eq(byte_index == last_byte_index),
            ]
            m.d.sync += byte_index.eq(byte_index + 1)
        with m.If(request_history[2] & bus.last):
            m.d.sync += [bus.address.eq(bus.address + 1), byte_index.eq(0), bus.last.eq(0)]

        timer, settled = Signal(range(self._settle_cycles + 1)), Signal()
        m.d.sync += [timer.eq(timer + 1), settled.eq(timer == self._settle_cycles)]

        def start_timed_state(state: str) -> None:
            """Restart the settling timer, and go to `state`."""
            m.d.sync += [timer.eq(0), settled.eq(0)]
            m.next = state

        def handle_pending_begin() -> None:
            """Open a new load if a `begin` is pending. This overrides the state's earlier
            assignments.
            """
            with m.If(begin_pending):
                m.d.sync += [begin_pending.eq(0), bus.forget.eq(1), self.flip.eq(0)]
                m.d.sync += [requests.open.eq(1), requests.busy.eq(0)]
                m.next = "idle"

        # A reset does not stop a swap that is passing along the pipeline. The wait for it restarts,
        # so that the next load's `forget` cannot overtake it and leave only some tables swapped.
        is_swapping = Signal(reset_less=True)
        with m.If(self.flip):
            m.d.sync += is_swapping.eq(1)
        with m.Elif(requests.switched):
            m.d.sync += is_swapping.eq(0)

        with m.FSM():
            with m.State("reset"):
                m.next = "idle"
                with m.If(is_swapping):
                    m.d.sync += requests.busy.eq(1)
                    start_timed_state("switching")
            with m.State("idle"):
                with m.If(requests.commit & requests.open):
                    m.d.sync += [requests.open.eq(0), requests.busy.eq(1)]
                    start_timed_state("writing")
                handle_pending_begin()
            with m.State("writing"):
                with m.If(settled):
                    m.next = "armed"
                handle_pending_begin()
            with m.State("armed"):
                with m.If(self.boundary):
                    m.d.sync += self.flip.eq(1)
                    start_timed_state("switching")
                handle_pending_begin()
            with m.State("switching"):  # the switch can no longer be cancelled
                with m.If(settled):
                    m.d.sync += [requests.busy.eq(0), requests.switched.eq(1)]
                    m.next = "idle"
        with m.If(requests.begin):
            m.d.sync += begin_pending.eq(1)
        return m

    def _track_bypass(self, m: Module) -> Value:
        """Drive `requests.bypassed`, and return whether the selected table must not be written.

        The bypass starts with a load that writes to `BYPASS_TABLE`. It ends only with one that
        writes to every single-bank table, so that an interrupted load is never shown.
        """
        if not self._single_bank_numbers:
            return Value.cast(0)
        bus, numbers = self.bus, [BYPASS_TABLE, *self._single_bank_numbers]
        selected = delay_signal(m, Cat(bus.table == k for k in numbers), 1, "selected")
        written, bypassed = Signal(len(numbers)), Signal(reset_less=True)
        with m.If(bus.forget):
            m.d.sync += written.eq(0)
        with m.Elif(bus.push):
            m.d.sync += written.eq(written | selected)
        next_bypassed = delay_signal(m, written[0] | (bypassed & ~written[1:].all()), 1, "next")
        with m.If(self.flip):
            m.d.sync += bypassed.eq(next_bypassed)
        m.d.comb += self.requests.bypassed.eq(bypassed)
        return delay_signal(m, selected[1:].any() & ~bypassed, 1, "protected")
