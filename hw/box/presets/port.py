"""A UART link with presets, which load the box at power-up and at the press of a button."""

from typing import Any, ClassVar

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from ..control import REQUEST_SIGNATURE
from ..peripheral import Transfer
from ..serial import UartPort
from .flash import FLASH_SIGNATURE, FlashController, FlashOpcode, select_half_period, select_one_hot
from .journal import SelectionJournal
from .layout import (
    LAYOUT_FORMAT,
    LEAD_IN_BYTES,
    NUMBER_BITS,
    PRESET_STATUS,
    PRESET_STATUS_OFFSET,
    FlashLayout,
    PresetCommand,
)
from .one_hot import OneHotFsm
from .player import PresetPlayer

_FLASH_OPCODES = {
    PresetCommand.READ_FLASH: FlashOpcode.READ,
    PresetCommand.PROGRAM_FLASH: FlashOpcode.PROGRAM,
    PresetCommand.ERASE_FLASH: FlashOpcode.ERASE,
    PresetCommand.IDENTIFY_FLASH: FlashOpcode.IDENTIFY,
}
_TRANSFERS: dict[Any, Transfer] = dict.fromkeys(PresetCommand, Transfer.NONE) | {
    PresetCommand.READ_FLASH: Transfer.REPLY,
    PresetCommand.IDENTIFY_FLASH: Transfer.REPLY,
    PresetCommand.PROGRAM_FLASH: Transfer.PAYLOAD,
}
_ACCEPT_CYCLES = 6  # a command that the link accepted starts within this many cycles


class PresetPort(UartPort):
    """A UART link that shares its `requests` with a player of the presets in the flash.

    Whichever of the two began a load last owns it. The other's load is aborted, just as by a second
    host. `layout`, `shape_id` and `verify_first` are as for `PresetPlayer`.

    Members
    -------
    next_preset
        A pulse selects the next valid preset, in a cycle of their numbers.
    no_preset
        A pulse that answers `next_preset` if there is no valid preset.
    has_presets
        Low if the last search found nothing in the flash that starts like a preset.
    """

    next_preset: Signal
    no_preset: Signal
    has_presets: Signal

    PORTS: ClassVar = (
        UartPort.PORTS
        | FlashController.PINS
        | {"next_preset": In(1), "no_preset": Out(1), "has_presets": Out(1)}
    )

    def __init__(
        self, clock_mhz: float, baud: int, layout: FlashLayout, shape_id: int, verify_first: bool
    ) -> None:
        cycles_per_bit = clock_mhz * 1e6 / baud
        super().__init__(cycles_per_bit)
        self._layout, self._shape_id = layout, shape_id
        self._controller = FlashController(layout, select_half_period(clock_mhz, cycles_per_bit))
        self._journal = SelectionJournal(layout)
        self._player = PresetPlayer(layout, shape_id, verify_first)
        self._host = self.add_peripheral(_TRANSFERS, PRESET_STATUS_OFFSET)

    def _connect_requests(self, m: Module) -> Any:
        """Add the presets' logic, and return the port for the host's requests."""
        controller, player = self._controller, self._player
        m.submodules.flash, m.submodules.journal = controller, self._journal
        m.submodules.player = player
        for name, member in FlashController.PINS.items():
            outer_pin, inner_pin = getattr(self, name), getattr(controller, name)
            m.d.comb += (
                inner_pin.eq(outer_pin) if member.flow == wiring.In else outer_pin.eq(inner_pin)
            )
        host_requests = REQUEST_SIGNATURE.create(path=("host",))
        own_flash = FLASH_SIGNATURE.create(path=("sequencer",))
        self._build_sequencer(m, own_flash)
        self._share_flash(m, [own_flash, self._journal.flash, player.flash])
        self._share_load_controller(m, host_requests)
        return host_requests

    def _share_flash(self, m: Module, clients: list[Any]) -> None:
        """Connect `clients` to the flash controller. Only one of them is ever active."""
        shared = self._controller.client
        for name in "start", "cancel", "transfer":
            m.d.comb += getattr(shared, name).eq(Cat(getattr(c, name) for c in clients).any())
        for name, pulse in ("opcode", "start"), ("address", "start"), ("tx_byte", "transfer"):
            pairs = [(getattr(client, pulse), getattr(client, name)) for client in clients]
            m.d.comb += getattr(shared, name).eq(select_one_hot(pairs))
        for name in "done", "rx_byte", "rx_strobe":
            m.d.comb += [getattr(client, name).eq(getattr(shared, name)) for client in clients]

    def _share_load_controller(self, m: Module, host: Any) -> None:
        """Connect the requests of `host` and of the player to `requests`."""
        shared, player, cancelled = self.requests, self._player.requests, self._player.cancelled
        player_owns = Signal()
        with m.If(host.begin):
            m.d.sync += [player_owns.eq(0), cancelled.eq(~self._player.check_only)]
        with m.Elif(player.begin & ~cancelled):
            m.d.sync += player_owns.eq(1)
        m.d.sync += shared.begin.eq(host.begin | (player.begin & ~cancelled))
        for name in "commit", "select", "table", "address", "push", "byte":
            value = Mux(player_owns, getattr(player, name), getattr(host, name))
            if name in ("commit", "select", "push"):
                m.d.sync += getattr(shared, name).eq(value)
            else:
                m.d.comb += getattr(shared, name).eq(delay_signal(m, value, 1, name))
        m.d.comb += [
            shared.offset.eq(host.offset),
            host.open.eq(shared.open & ~player_owns),
            host.busy.eq(shared.busy),
            player.busy.eq(shared.busy),
            player.ready.eq(shared.ready),
        ]

    def _build_sequencer(self, m: Module, flash: Any) -> None:
        """Add the state machine that serves power-up, the button and the host, one at a time.

        `flash` carries the host's operations.
        """
        host, journal, player = self._host, self._journal, self._player
        number, status = Signal(NUMBER_BITS), Signal(PRESET_STATUS)
        # A reset keeps the active look, so it replays a preset only if it interrupts one.
        has_started, has_presets = Signal(reset_less=True), Signal(reset_less=True)
        step_pending, stepping, from_host = Signal(), Signal(), Signal()
        is_program, is_transferring = Signal(), Signal()
        lead_in_count = Signal(LEAD_IN_BYTES.bit_length())
        command = host.command[:4]  # The link has already decoded the other bits.
        is_command = {
            code: delay_signal(m, command == code, 1, code.name.lower()) for code in PresetCommand
        }
        is_recorded = delay_signal(m, number == journal.recorded, 1, "is_recorded")
        fsm = OneHotFsm(m, "reset scan choose play record finish flush idle address data")
        can_step = delay_signal(m, fsm.is_in("idle") & step_pending, _ACCEPT_CYCLES, "can_step")
        pulses = flash.start, flash.cancel, flash.transfer, player.start, self.no_preset
        m.d.sync += [pulse.eq(0) for pulse in (*pulses, journal.scan, journal.record)]
        m.d.comb += [
            self.has_presets.eq(has_presets),
            journal.number.eq(number),
            player.number.eq(number),
            player.first_sector.eq(Mux(player.check_only, host.address, 0)),
            flash.address.eq(Cat(host.address, host.table)),
            flash.tx_byte.eq(host.byte),
            host.data.eq(flash.rx_byte),
            host.ready.eq(fsm.is_in("idle") & ~step_pending),
        ]

        def scan_journal() -> None:
            m.d.sync += journal.scan.eq(1)
            fsm.go_to("scan")

        def start_player() -> None:
            m.d.sync += player.start.eq(1)
            fsm.go_to("play")

        with fsm.when("reset"):
            scan_journal()
        with fsm.when("idle"):
            m.d.sync += [player.cancelled.eq(0), lead_in_count.eq(0), number.eq(host.table)]
            m.d.sync += [from_host.eq(host.start), stepping.eq(~host.start), has_started.eq(1)]
            m.d.sync += player.check_only.eq(host.start & is_command[PresetCommand.CHECK])
            m.d.sync += is_program.eq(host.start & is_command[PresetCommand.PROGRAM_FLASH])
            opcode = select_one_hot([(is_command[k], v) for k, v in _FLASH_OPCODES.items()])
            m.d.sync += flash.opcode.eq(opcode)
            with m.If(host.start):
                with m.If(is_command[PresetCommand.SELECT]):
                    scan_journal()
                with m.Elif(is_command[PresetCommand.CHECK]):
                    start_player()
                with m.Else():
                    m.d.sync += flash.start.eq(1)
                    fsm.go_to("address")
            with m.Elif(can_step):
                m.d.sync += step_pending.eq(0)
                scan_journal()
        with m.If(player.requests.begin):
            m.d.sync += [has_started.eq(0), status.from_button.eq(stepping)]
        with m.If(self.next_preset):
            m.d.sync += step_pending.eq(1)

        with fsm.when("scan", journal.done):
            with m.If(~from_host):
                m.d.sync += number.eq(journal.recorded)
            with m.If(has_started & ~from_host & ~stepping):
                fsm.go_to("finish")
            with m.Else():
                fsm.go_to("choose")
        with fsm.when("choose"):
            m.d.sync += number.eq(number + stepping)
            start_player()
        with fsm.when("play", player.done):
            with m.If(from_host):
                m.d.sync += status.succeeded.eq(player.found)
            with m.If(~player.check_only):
                m.d.sync += has_presets.eq(player.saw_header | player.cancelled)
            with m.If(player.found & ~player.check_only & ~is_recorded):
                m.d.sync += journal.record.eq(1)
                fsm.go_to("record")
            with m.Elif(~stepping | player.found | player.cancelled):
                fsm.go_to("finish")
            with m.Elif(player.saw_header & ~is_recorded):
                fsm.go_to("choose")
            with m.Else():
                m.d.sync += self.no_preset.eq(1)
                fsm.go_to("finish")
        with fsm.when("record", journal.done):
            fsm.go_to("finish")

        with m.If(host.push & ~lead_in_count[-1]):
            m.d.sync += lead_in_count.eq(lead_in_count + 1)
        with fsm.when("address", flash.done):
            reads = host.active & ~is_program
            m.d.sync += [flash.transfer.eq(reads), is_transferring.eq(reads)]
            fsm.go_to("data")
        with fsm.when("data"):
            with m.If(is_transferring):
                m.d.sync += is_transferring.eq(~flash.done)
            with m.Elif(host.pop | (host.push & lead_in_count[-1])):
                m.d.sync += [flash.transfer.eq(1), is_transferring.eq(1)]
            with m.Elif(~host.active):
                fsm.go_to("finish")
        with fsm.when("finish"):
            m.d.sync += [flash.start.eq(1), flash.opcode.eq(FlashOpcode.NONE)]
            m.d.sync += flash.cancel.eq(is_program & ~host.intact)
            m.d.sync += status.selected.eq(journal.recorded)
            fsm.go_to("flush")
        with fsm.when("flush", flash.done):
            fsm.go_to("idle")
        m.d.sync += status.busy.eq(~host.ready)
        m.d.comb += host.status.eq(self._complete_status(m, status))

    def _complete_status(self, m: Module, status: Any) -> Value:
        """Return `status` with its counter and constants filled in."""
        complete = Signal(PRESET_STATUS)
        progress = Signal(8, reset_less=True)
        m.d.sync += progress.eq(progress + self._controller.client.done)
        m.d.comb += [
            complete.eq(status),
            complete.progress.eq(progress),
            complete.format.eq(LAYOUT_FORMAT),
            complete.first_sector.eq(self._layout.first_sector),
            complete.sector_mask.eq(self._layout.min_sectors - 1),
            complete.shape_id.eq(self._shape_id),
        ]
        return complete.as_value()
