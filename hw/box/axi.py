"""The box's AXI4-Lite registers, which docs/protocol.md defines."""

from typing import Any

from amaranth import Cat, ClockDomain, DomainRenamer, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from .control import REQUEST_SIGNATURE, WINDOW_BITS, WINDOW_READ_CYCLES
from .crossing import ACCESS_SIGNATURE, AccessCrossing

CONTROL_REGISTER, SELECT_REGISTER, DATA_REGISTER, BYTE_REGISTER = 0x0, 0x4, 0x8, 0xC
IRQ_STATUS_REGISTER, IRQ_ENABLE_REGISTER = 0x10, 0x14  # bit 0 is for a completed switch
WINDOW_BASE = 4 << WINDOW_BITS  # each 32-bit word holds one byte of the window
CONTROL_BEGIN, CONTROL_COMMIT = 1, 2  # written to CONTROL_REGISTER
STATUS_OPEN, STATUS_BUSY, STATUS_BYPASS = 2, 4, 8  # read from CONTROL_REGISTER
AXI_ADDRESS_BITS = WINDOW_BASE.bit_length()
SLAVE_ERROR = 0b10
CONTROL_CLOCK_PORT, CONTROL_RESET_PORT = "s_axi_aclk", "s_axi_aresetn"

_AXI_MEMBERS = {
    "awaddr": In(AXI_ADDRESS_BITS),
    "awvalid": In(1),
    "awready": Out(1),
    "wdata": In(32),
    "wstrb": In(4),  # every write counts as a whole word, as AXI4-Lite allows
    "wvalid": In(1),
    "wready": Out(1),
    "bresp": Out(2),
    "bvalid": Out(1),
    "bready": In(1),
    "araddr": In(AXI_ADDRESS_BITS),
    "arvalid": In(1),
    "arready": Out(1),
    "rdata": Out(32),
    "rresp": Out(2),
    "rvalid": Out(1),
    "rready": In(1),
}


_SLAVE_PORTS = {f"s_axi_{name}": member for name, member in _AXI_MEMBERS.items()} | {"irq": Out(1)}


class AxiLitePort(wiring.Component):
    """An AXI4-Lite slave that turns register accesses into `requests` to the controller.

    `PORTS` lists the members that are ports of the box. With `has_own_clock`, they include a clock
    and an active-low reset for the slave and for `irq`.
    """

    requests: Any

    def __init__(self, has_own_clock: bool = False) -> None:
        self._has_own_clock = has_own_clock
        clock_ports = {CONTROL_CLOCK_PORT: In(1), CONTROL_RESET_PORT: In(1)}
        self.PORTS = (clock_ports if has_own_clock else {}) | _SLAVE_PORTS
        super().__init__(self.PORTS | {"requests": Out(REQUEST_SIGNATURE)})

    def elaborate(self, platform: object) -> Module:
        m, slave = Module(), _AxiLiteSlave()
        m.submodules.registers = registers = _LoadRegisters()
        wiring.connect(m, registers.requests, wiring.flipped(self.requests))
        for name, member in _SLAVE_PORTS.items():
            outer, inner = getattr(self, name), getattr(slave, name)
            m.d.comb += inner.eq(outer) if member.flow == In else outer.eq(inner)
        if not self._has_own_clock:
            m.submodules.slave = slave
            wiring.connect(m, slave.access, registers.access)
            return m
        domain: Any = ClockDomain("s_axi")
        m.domains += domain
        m.d.comb += domain.clk.eq(getattr(self, CONTROL_CLOCK_PORT))
        m.d.comb += domain.rst.eq(~getattr(self, CONTROL_RESET_PORT))
        m.submodules.slave = DomainRenamer(domain.name)(slave)
        m.submodules.crossing = crossing = AccessCrossing(domain.name)
        wiring.connect(m, slave.access, crossing.initiator)
        wiring.connect(m, crossing.target, registers.access)
        return m


class _AxiLiteSlave(wiring.Component):
    """Serves reads and writes in turn. It holds the interrupt's registers, and passes every other
    address to `access`.
    """

    access: Any
    irq: Signal

    def __init__(self) -> None:
        super().__init__(_SLAVE_PORTS | {"access": Out(ACCESS_SIGNATURE)})

    def elaborate(self, platform: object) -> Module:
        m, axi = Module(), {name: getattr(self, f"s_axi_{name}") for name in _AXI_MEMBERS}
        access, command = self.access, self.access.command
        irq_status, irq_enable, error = Signal(), Signal(), Signal()
        is_status, is_enable = Signal(), Signal()
        m.d.sync += [
            is_status.eq(command.word_address == IRQ_STATUS_REGISTER >> 2),
            is_enable.eq(command.word_address == IRQ_ENABLE_REGISTER >> 2),
            self.irq.eq(irq_status & irq_enable),
        ]
        m.d.comb += [axi[name].eq(Mux(error, SLAVE_ERROR, 0)) for name in ("bresp", "rresp")]
        with m.FSM():
            with m.State("idle"):
                is_write = axi["awvalid"] & axi["wvalid"] & ~(axi["arvalid"] & command.is_write)
                m.d.sync += [
                    command.word_address.eq(Mux(is_write, axi["awaddr"], axi["araddr"])[2:]),
                    command.data.eq(axi["wdata"]),
                    command.is_write.eq(is_write),
                ]
                with m.If(is_write | axi["arvalid"]):
                    m.next = "accept"
            with m.State("accept"):
                m.d.comb += [axi[name].eq(command.is_write) for name in ("awready", "wready")]
                m.d.comb += axi["arready"].eq(~command.is_write)
                m.next = "decode"
            with m.State("decode"):
                m.d.sync += [error.eq(0), axi["rdata"].eq(Mux(is_status, irq_status, irq_enable))]
                with m.If(command.is_write & is_status & command.data[0]):
                    m.d.sync += irq_status.eq(0)
                with m.If(command.is_write & is_enable):
                    m.d.sync += irq_enable.eq(command.data[0])
                with m.If(is_status | is_enable):
                    m.next = "respond"
                with m.Else():
                    m.d.sync += access.request.eq(1)
                    m.next = "wait"
            with m.State("wait"), m.If(access.done):
                m.d.sync += [access.request.eq(0), error.eq(access.error)]
                m.d.sync += axi["rdata"].eq(Mux(access.error, 0, access.read_data))
                m.next = "respond"
            with m.State("respond"):
                m.d.comb += [
                    axi["bvalid"].eq(command.is_write),
                    axi["rvalid"].eq(~command.is_write),
                ]
                with m.If(Mux(command.is_write, axi["bready"], axi["rready"])):
                    m.next = "idle"
        with m.If(access.switched):
            m.d.sync += irq_status.eq(1)
        return m


class _LoadRegisters(wiring.Component):
    """Converts each `access` to the load's registers, or to the window, into `requests`."""

    access: Any
    requests: Any

    def __init__(self) -> None:
        super().__init__({"access": In(ACCESS_SIGNATURE), "requests": Out(REQUEST_SIGNATURE)})

    def elaborate(self, platform: object) -> Module:
        m, access, requests = Module(), self.access, self.requests
        command, write_data = access.command, Signal(32, reset_less=True)
        bytes_remaining, elapsed_cycles = Signal(range(5)), Signal(range(WINDOW_READ_CYCLES + 1))
        selected = {
            register: Signal()
            for register in (CONTROL_REGISTER, SELECT_REGISTER, DATA_REGISTER, BYTE_REGISTER)
        }
        is_control, in_window = selected[CONTROL_REGISTER], command.word_address[-1]
        is_table_write = (
            selected[SELECT_REGISTER] | selected[DATA_REGISTER] | selected[BYTE_REGISTER]
        )
        m.d.comb += [
            requests.table.eq(write_data[16:]),
            requests.address.eq(write_data[:16]),
            requests.byte.eq(write_data[:8]),
            access.switched.eq(requests.switched),
        ]
        # A load that has lost a write counts as closed, so that it can never be committed.
        is_incomplete = Signal()
        is_open = requests.open & ~is_incomplete
        with m.If(requests.begin):
            m.d.sync += is_incomplete.eq(0)
        pulses = requests.begin, requests.commit, requests.select, requests.push, access.done
        m.d.sync += [pulse.eq(0) for pulse in pulses]
        with m.FSM():
            with m.State("idle"):
                m.d.sync += [write_data.eq(command.data), requests.offset.eq(command.word_address)]
                m.d.sync += [
                    flag.eq(command.word_address == (address >> 2))
                    for address, flag in selected.items()
                ]
                m.d.sync += elapsed_cycles.eq(0)
                with m.If(access.request & ~access.done):
                    m.d.sync += is_incomplete.eq(is_incomplete | command.follows_lost_write)
                    with m.If(~command.is_write):
                        m.next = "read"
                    with m.Elif(requests.ready):
                        m.next = "write"
            with m.State("read"):
                status = Cat(False, is_open, requests.busy, requests.bypassed)
                m.d.sync += [
                    elapsed_cycles.eq(elapsed_cycles + 1),
                    access.read_data.eq(Mux(in_window, requests.data, status)),
                    access.error.eq(~in_window & ~is_control),
                ]
                with m.If(elapsed_cycles == WINDOW_READ_CYCLES):
                    m.d.sync += access.done.eq(1)
                    m.next = "idle"
            with m.State("write"):
                is_begin = is_control & (write_data[:2] == CONTROL_BEGIN)
                is_commit = is_control & (write_data[:2] == CONTROL_COMMIT) & is_open
                m.d.sync += [
                    requests.begin.eq(is_begin),
                    requests.commit.eq(is_commit),
                    requests.select.eq(selected[SELECT_REGISTER]),
                    bytes_remaining.eq(Mux(selected[DATA_REGISTER], 4, selected[BYTE_REGISTER])),
                    access.error.eq(~is_begin & ~is_commit),
                ]
                m.next = "pause"
            with m.State("pause"):  # one cycle, for `ready` to fall
                with m.If(requests.push):
                    m.d.sync += write_data.eq(write_data >> 8)
                m.next = "push"
            with m.State("push"):
                with m.If(is_table_write):  # it fails unless the load is still open
                    m.d.sync += access.error.eq(~is_open)
                with m.If(requests.ready & (bytes_remaining == 0)):
                    m.d.sync += access.done.eq(1)
                    m.next = "idle"
                with m.Elif(requests.ready):
                    m.d.sync += [requests.push.eq(1), bytes_remaining.eq(bytes_remaining - 1)]
                    m.next = "pause"
        return m
