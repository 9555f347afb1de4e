"""A UART with 8 data bits, no parity and one stop bit. A bit period need not be a whole number of
cycles.
"""

from amaranth import Cat, Module, Signal, Value
from amaranth.lib.cdc import FFSynchronizer

DEFAULT_BAUD = 3_000_000
PHASE_BITS = 18
MIN_CYCLES_PER_BIT = 4
_MARKER = 1 << 9  # reaches bit 0 of the receiver's shift register when the stop bit is due


def _build_baud_generator(
    m: Module, running: Value, cycles_per_bit: float, first_tick_bits: float
) -> Value:
    """Return a pulse that occurs `first_tick_bits` bit periods after `running` rises, and then once
    per bit period.
    """
    phase_increment, phase = round((1 << PHASE_BITS) / cycles_per_bit), Signal(PHASE_BITS + 1)
    with m.If(running):
        m.d.sync += phase.eq(phase[:-1] + phase_increment)
    with m.Else():
        m.d.sync += phase.eq(
            min(round((1 - first_tick_bits) * (1 << PHASE_BITS)), (1 << PHASE_BITS) - 1)
        )
    return phase[-1] & running


def build_uart_receiver(m: Module, pin: Value, cycles_per_bit: float) -> tuple[Value, Value]:
    """Add a receiver on `pin`. Return a pulse for each received byte, and the byte, which is held
    for a bit period.
    """
    line, running = Signal(init=1), Signal()
    m.submodules += FFSynchronizer(pin, line, init=1)
    shift_register = Signal(10)  # `_MARKER` shifts down ahead of the start bit and the data
    tick = _build_baud_generator(
        m, running, cycles_per_bit, first_tick_bits=0.5 - 1.5 / cycles_per_bit
    )
    # An exported bench finds these two registers by name, and writes table data into them.
    strobe, byte = Signal(name="uart_strobe"), Signal(8, name="uart_byte")
    m.d.sync += strobe.eq(0)
    with m.If(~running):
        m.d.sync += [running.eq(~line), shift_register.eq(_MARKER)]
    with m.Elif(tick):
        m.d.sync += shift_register.eq(Cat(shift_register[1:], line))
        with m.If(shift_register[0]):  # the stop bit; the CRC catches framing errors
            m.d.sync += [running.eq(0), strobe.eq(1), byte.eq(shift_register[2:])]
        with m.Elif((shift_register == _MARKER) & line):  # a glitch instead of a start bit
            m.d.sync += running.eq(0)
    return strobe, byte


def build_uart_transmitter(
    m: Module, pin: Signal, send: Value, byte: Value, cycles_per_bit: float
) -> Value:
    """Add a transmitter on `pin` that sends `byte` on a pulse of `send`. Return its busy flag,
    during which `send` is ignored.
    """
    running, shift_register, bits_remaining = Signal(), Signal(9, init=0x1FF), Signal(range(10))
    tick = _build_baud_generator(m, running, cycles_per_bit, first_tick_bits=1 - 1 / cycles_per_bit)
    with m.If(~running & send):
        m.d.sync += [running.eq(1), shift_register.eq(Cat(0, byte)), bits_remaining.eq(9)]
    with m.Elif(tick):
        m.d.sync += [
            shift_register.eq(Cat(shift_register[1:], 1)),
            bits_remaining.eq(bits_remaining - 1),
            running.eq(bits_remaining != 0),
        ]
    m.d.comb += pin.eq(shift_register[0])
    return running
