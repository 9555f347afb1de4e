"""The journal in the flash that records which preset was selected last."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from .flash import FLASH_SIGNATURE, FlashOpcode
from .layout import JOURNAL_ENTRY_BYTES, NUMBER_BITS, SECTOR_BYTES, FlashLayout
from .one_hot import OneHotFsm

_BYTE_INDEX_BITS = JOURNAL_ENTRY_BYTES.bit_length() - 1
_ENTRY_INDEX_BITS = SECTOR_BYTES.bit_length() - 1 - _BYTE_INDEX_BITS


class SelectionJournal(wiring.Component):
    """Reads the last recorded preset number after `scan`, and appends `number` after `record`.

    Each byte of an entry holds the number and its complement, so a partly programmed entry is
    invalid, and is skipped. The main sector's entries end at the first blank one. While that sector
    is erased for reuse, the backup sector's first entry holds the number, and has precedence. A
    power cut therefore leaves either the old number or the new one.

    Members
    -------
    scan, record
        Pulses, each answered by a pulse of `done`. A `record` must follow a `scan`.
    recorded
        The number that the journal holds, or 0. It is valid from `done` until the next `scan`.
    """

    flash: Any
    scan: Signal
    record: Signal
    number: Signal
    recorded: Signal
    done: Signal

    def __init__(self, layout: FlashLayout) -> None:
        self._main_sector = layout.first_sector
        super().__init__(
            {"flash": Out(FLASH_SIGNATURE), "scan": In(1), "record": In(1), "done": Out(1)}
            | {"number": In(NUMBER_BITS), "recorded": Out(NUMBER_BITS)}
        )

    def elaborate(self, platform: object) -> Module:
        m, flash = Module(), self.flash
        byte_index = Signal(_BYTE_INDEX_BITS)
        entry_index = Signal(_ENTRY_INDEX_BITS + 1, reset_less=True)
        in_backup, has_backup, is_full = Signal(), Signal(), entry_index[-1]
        is_valid, is_blank, candidate = Signal(), Signal(), Signal(NUMBER_BITS)
        low_bits, high_bits = flash.rx_byte[:NUMBER_BITS], flash.rx_byte[NUMBER_BITS:]
        is_code = delay_signal(m, high_bits == ~low_bits, 1, "is_code")
        is_repeat = delay_signal(m, (low_bits == candidate) | (byte_index == 0), 1, "is_repeat")
        is_erased = delay_signal(m, flash.rx_byte.all(), 1, "is_erased")
        is_last_byte = delay_signal(m, byte_index.all(), 1, "is_last_byte")
        m.d.comb += [
            flash.tx_byte.eq(Cat(self.number, ~self.number)),
            flash.address.eq(
                Cat(
                    Const(0, _BYTE_INDEX_BITS),
                    Mux(in_backup, 0, entry_index[:-1]),
                    in_backup,
                    Const(self._main_sector >> 1, 7),
                )
            ),
        ]
        m.d.sync += [flash.start.eq(0), flash.transfer.eq(0), self.done.eq(0)]
        fsm = OneHotFsm(m, "idle open read evaluate advance erase address program finish")

        def start_operation(opcode: FlashOpcode, backup: int | None, state: str) -> None:
            """Start `opcode` in the sector that `backup` selects, if any, and go to `state`."""
            m.d.sync += [flash.start.eq(1), flash.opcode.eq(opcode)]
            if backup is not None:
                m.d.sync += in_backup.eq(backup)
            fsm.go_to(state)

        def read_entry() -> None:
            m.d.sync += [flash.transfer.eq(1), is_valid.eq(1), is_blank.eq(1)]
            fsm.go_to("read")

        def erase_main_sector() -> None:
            m.d.sync += [entry_index.eq(0), has_backup.eq(1)]
            start_operation(FlashOpcode.ERASE, 0, "erase")

        def finish_request() -> None:
            m.d.sync += self.done.eq(1)
            fsm.go_to("idle")

        with fsm.when("idle", self.scan):
            m.d.sync += [entry_index.eq(0), self.recorded.eq(0)]
            start_operation(FlashOpcode.READ, 0, "open")
        with fsm.when("open", flash.done):
            read_entry()
        with fsm.when("read", flash.done):
            m.d.sync += [is_valid.eq(is_valid & is_code & is_repeat), candidate.eq(low_bits)]
            m.d.sync += [is_blank.eq(is_blank & is_erased), byte_index.eq(byte_index + 1)]
            with m.If(is_last_byte):
                fsm.go_to("evaluate")
            with m.Else():
                m.d.sync += flash.transfer.eq(1)
        with fsm.when("evaluate"):
            m.d.sync += has_backup.eq(is_valid)
            with m.If(is_valid):
                m.d.sync += self.recorded.eq(candidate)
            with m.If(in_backup):
                finish_request()
            with m.Else():
                m.d.sync += entry_index.eq(entry_index + ~is_blank)
                fsm.go_to("advance")
        with fsm.when("advance"):
            with m.If(is_blank | is_full):
                start_operation(FlashOpcode.READ, 1, "open")
            with m.Else():
                read_entry()

        with fsm.when("idle", self.record):
            m.d.sync += self.recorded.eq(self.number)
            with m.If(has_backup):
                erase_main_sector()
            with m.Elif(is_full):
                start_operation(FlashOpcode.ERASE, 1, "erase")
            with m.Else():
                start_operation(FlashOpcode.PROGRAM, 0, "address")
        with fsm.when("erase", flash.done):
            start_operation(FlashOpcode.PROGRAM, None, "address")
        with fsm.when("address", flash.done):
            m.d.sync += flash.transfer.eq(1)
            fsm.go_to("program")
        with fsm.when("program", flash.done):
            m.d.sync += byte_index.eq(byte_index + 1)
            with m.If(~is_last_byte):
                m.d.sync += flash.transfer.eq(1)
            with m.Elif(in_backup):
                erase_main_sector()
            with m.Elif(has_backup):
                start_operation(FlashOpcode.ERASE, 1, "finish")
            with m.Else():
                finish_request()
        with fsm.when("finish", flash.done):
            finish_request()
        return m
