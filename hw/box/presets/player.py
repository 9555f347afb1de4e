"""Finds a preset in the flash, checks it, and replays it as requests to the load controller."""

from itertools import pairwise
from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.crc import Algorithm
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from ..control import REQUEST_SIGNATURE
from .flash import FLASH_SIGNATURE, FlashOpcode, is_accessible
from .layout import CRC_POLYNOMIAL, HEADER_KIND, NUMBER_BITS, FlashLayout, RecordFlag
from .one_hot import OneHotFsm

_RESPONSE_CYCLES = 6  # enough for the load controller's flags to reflect a request
_CRC_STATES = "crc1", "crc2", "crc3"


class PresetPlayer(wiring.Component):
    """Plays the first valid preset with the given `number`, searching upwards from `first_sector`.

    A preset is a sequence of records, each with a CRC that starts from `shape_id`, so one for
    another shape is invalid. Data go to the inactive banks before their CRC is known, but a commit
    waits for it. With `verify_first`, for a box with a single bank, a whole pass that makes no
    request comes first.

    Members
    -------
    start
        A pulse, answered by a pulse of `done`. The other inputs must be held until then.
    check_only
        Makes no request, and tries only `first_sector`.
    cancelled
        Ends the search after the current record.
    found
        Whether a valid preset was played or checked.
    saw_header
        Whether any sector that was searched starts like a preset.
    """

    flash: Any
    requests: Any
    start: Signal
    number: Signal
    first_sector: Signal
    check_only: Signal
    cancelled: Signal
    done: Signal
    found: Signal
    saw_header: Signal

    def __init__(self, layout: FlashLayout, shape_id: int, verify_first: bool) -> None:
        self._layout, self._shape_id, self._verify_first = layout, shape_id, verify_first
        super().__init__(
            {"flash": Out(FLASH_SIGNATURE), "requests": Out(REQUEST_SIGNATURE), "start": In(1)}
            | {"number": In(NUMBER_BITS), "first_sector": In(8), "check_only": In(1)}
            | {"cancelled": In(1), "done": Out(1), "found": Out(1), "saw_header": Out(1)}
        )

    def elaborate(self, platform: object) -> Module:
        m, flash, requests = Module(), self.flash, self.requests
        algorithm = Algorithm(
            crc_width=32,
            polynomial=CRC_POLYNOMIAL,
            initial_crc=self._shape_id,
            reflect_input=False,
            reflect_output=False,
            xor_output=0,
        )
        crc_unit: Any = algorithm(data_width=1).create()
        m.submodules.crc_unit = crc_unit
        m.d.comb += [crc_unit.valid.eq(flash.rx_strobe), crc_unit.data.eq(flash.rx_byte[0])]
        crc_matches = delay_signal(m, crc_unit.match_detected, 1, "crc_matches")

        sector, count = Signal(9, reset_less=True), Signal(16, reset_less=True)
        flags, playing, in_header = Signal(4, reset_less=True), Signal(), Signal()
        begins, writes, commits, is_last = (flags[flag.bit_length() - 1] for flag in RecordFlag)
        is_header = delay_signal(m, flash.rx_byte == HEADER_KIND, 1, "is_header")
        is_number = delay_signal(m, flash.rx_byte == self.number, 1, "is_number")
        has_data = delay_signal(m, count != 0, 1, "has_data")
        accessible = delay_signal(m, is_accessible(self._layout, sector), 1, "accessible")
        is_settled = delay_signal(
            m, (requests.ready & ~requests.busy) | ~playing | self.cancelled, 1, "is_settled"
        )
        m.d.comb += [flash.opcode.eq(FlashOpcode.READ), flash.address[16:].eq(sector)]
        m.d.comb += requests.byte.eq(flash.rx_byte)
        pulses = (flash.start, flash.transfer, crc_unit.start, self.done)
        pulses += (requests.begin, requests.commit, requests.select, requests.push)
        m.d.sync += [pulse.eq(0) for pulse in pulses]
        fields = {
            "address_high": requests.address[8:],
            "address_low": requests.address[:8],
            "count_high": count[8:],
            "count_low": count[:8],
        }
        fsm = OneHotFsm(
            m,
            f"idle compare probe open kind table {' '.join(fields)} data {' '.join(_CRC_STATES)} "
            "check respond settle skip",
        )

        def read_byte(state: str) -> None:
            m.d.sync += flash.transfer.eq(1)
            fsm.go_to(state)

        def read_record() -> None:
            m.d.sync += crc_unit.start.eq(1)
            read_byte("kind")

        def start_pass() -> None:
            m.d.sync += [flash.start.eq(1), in_header.eq(1)]
            fsm.go_to("open")

        def finish_search(found: int) -> None:
            m.d.sync += [self.done.eq(1), self.found.eq(found)]
            fsm.go_to("idle")

        with fsm.when("idle", self.start):
            m.d.sync += [sector.eq(self.first_sector), self.saw_header.eq(0)]
            fsm.go_to("compare")
        with fsm.when("compare"):  # `accessible` follows `sector` by a cycle
            m.d.sync += playing.eq(0 if self._verify_first else ~self.check_only)
            fsm.go_to("probe")
        with fsm.when("probe"):
            with m.If(sector[-1] | self.cancelled):
                finish_search(found=0)
            with m.Elif(accessible):
                start_pass()
            with m.Else():
                fsm.go_to("skip")
        with fsm.when("skip"):
            m.d.sync += sector.eq(sector + 1)
            with m.If(self.check_only):
                finish_search(found=0)
            with m.Else():
                fsm.go_to("compare")

        with fsm.when("open", flash.done):
            read_record()
        with fsm.when("kind", flash.done):
            m.d.sync += flags.eq(flash.rx_byte)
            with m.If(in_header & ~is_header):
                fsm.go_to("skip")
            with m.Else():
                m.d.sync += self.saw_header.eq(1)
                read_byte("table")
        with fsm.when("table", flash.done):
            m.d.sync += [requests.table.eq(flash.rx_byte), in_header.eq(0)]
            with m.If(in_header & ~is_number):
                fsm.go_to("skip")
            with m.Else():
                read_byte("address_high")
        for name, next_name in pairwise([*fields, "data"]):
            with fsm.when(name, flash.done):
                m.d.sync += fields[name].eq(flash.rx_byte)
                read_byte(next_name)
        with fsm.when("count_low", flash.done):
            m.d.sync += requests.select.eq(playing & writes)
        with fsm.when("data", flash.done):
            m.d.sync += [count.eq(count - 1), requests.push.eq(playing & writes & has_data)]
            with m.If(has_data):
                m.d.sync += flash.transfer.eq(1)
            with m.Else():  # That was the CRC's first byte.
                read_byte(_CRC_STATES[0])
        for name, next_name in pairwise(_CRC_STATES):
            with fsm.when(name, flash.done):
                read_byte(next_name)
        with fsm.when(_CRC_STATES[-1], flash.done):
            fsm.go_to("check")
        with fsm.when("check"):
            with m.If(crc_matches & ~self.cancelled):
                m.d.sync += requests.begin.eq(playing & begins)
                m.d.sync += requests.commit.eq(playing & commits)
                fsm.go_to("respond")
            with m.Else():
                fsm.go_to("skip")
        with fsm.when("respond", delay_signal(m, fsm.is_in("check"), _RESPONSE_CYCLES, "checked")):
            fsm.go_to("settle")
        with fsm.when("settle", is_settled):
            with m.If(~is_last):
                read_record()
            with m.Elif(self.cancelled):
                finish_search(found=0)
            with m.Elif(playing | self.check_only):
                finish_search(found=1)
            with m.Else():
                m.d.sync += playing.eq(1)
                start_pass()
        return m
