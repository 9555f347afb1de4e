"""Tests the commands, payloads, reply data and status that the UART link gives a peripheral."""

from amaranth import Module, Signal
from amaranth.sim import Simulator

from lutloom.hw.box.peripheral import Transfer
from lutloom.hw.box.serial import PacketCommand, ReplyStatus, UartPort
from lutloom.live.packets import LinkReply, encode_packet

CYCLES_PER_BIT = 4
COMMANDS = {20: Transfer.NONE, 21: Transfer.PAYLOAD, 22: Transfer.REPLY}


def exchange_requests(requests):
    """Send each `(is_ready, packet)`. Return the replies and the peripheral's events."""
    m, replies, events = Module(), [], []
    m.submodules.link = link = UartPort(CYCLES_PER_BIT)
    port, was_active = link.add_peripheral(COMMANDS, 4048), Signal()
    other_port = link.add_peripheral({30: Transfer.REPLY}, 4032)
    m.d.comb += [port.data.eq(port.offset[4:]), port.status.eq(0x0201), link.requests.data.eq(9)]
    m.d.comb += [other_port.ready.eq(1), other_port.data.eq(7)]
    m.d.sync += was_active.eq(port.active)

    async def record_events(context):
        async for _ in context.tick():
            if context.get(port.start):
                events.append(("start", context.get(port.command), context.get(port.address)))
            if context.get(port.push):
                events.append(context.get(port.byte))
            if context.get(was_active & ~port.active):
                events.append(("end", context.get(port.intact)))

    async def receive_replies(context):
        line = bytearray()
        while True:
            await context.negedge(link.uart_tx)
            await context.tick().repeat(CYCLES_PER_BIT // 2)
            line.append(0)
            for bit_index in range(8):
                await context.tick().repeat(CYCLES_PER_BIT)
                line[-1] |= context.get(link.uart_tx) << bit_index
            if line.endswith(b"\n"):
                replies.append(LinkReply.parse(bytes(line[:-1])))
                line.clear()

    async def send_requests(context):
        for is_ready, packet in requests:
            context.set(port.ready, is_ready)
            for byte in packet:
                for level in 0, *((byte >> k) & 1 for k in range(8)), 1:
                    context.set(link.uart_rx, level)
                    await context.tick().repeat(CYCLES_PER_BIT)
            await context.tick().repeat(300 * CYCLES_PER_BIT)

    simulator = Simulator(m)
    simulator.add_clock(1e-6)
    simulator.add_testbench(record_events, background=True)
    simulator.add_testbench(receive_replies, background=True)
    simulator.add_testbench(send_requests)
    simulator.run()
    assert {reply.expected_sequence for reply in replies} == {0}
    return [(ReplyStatus.ACCEPTED in reply.status, reply.data) for reply in replies], events


def test_a_peripheral_gets_its_commands_only_while_it_is_ready():
    write = encode_packet(21, 5, address=6, count=2, data=b"ab")
    replies, events = exchange_requests(
        [
            (1, encode_packet(20, 1, address=7, count=3)),
            (0, encode_packet(22, 2, count=2)),
            (1, encode_packet(22, 3, address=0x123F, count=2)),
            (1, encode_packet(30, 3, count=1)),
            (1, encode_packet(PacketCommand.READ, 4, address=4047, count=3)),
            (1, write),
            (1, write.replace(b"ab", b"ac")),
            (1, write.partition(b"ab")[0] + b"a\0"),
            (0, write),
        ]
    )
    assert [data for _, data in replies[:5]] == [b"", b"", b"\x23\x24", b"\7", b"\0\1\2"]
    assert [accepted for accepted, _ in replies] == [1, 0, 1, 1, 1, 1, 0, 0]
    assert events == [
        *[("start", 20, 7), ("start", 22, 0x123F), ("end", 1)],
        *[("start", 21, 6), *b"ab", ("end", 1)],
        *[("start", 21, 6), *b"ac", ("end", 0)],
        *[("start", 21, 6), *b"a", ("end", 0)],
    ]
