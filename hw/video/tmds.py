"""The TMDS line code of DVI, and a gearbox from ten bits per pixel to two per serial cycle."""

from amaranth import Array, Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from .timers import add_register

SYMBOL_BITS = 10
ENCODER_LATENCY_CYCLES = 4
SERIAL_CLOCK_RATIO = 5  # serial cycles per pixel
OUTPUT_REGISTER_STAGES = 2  # on the route to the pins, which can be 40 tiles apart
CONTROL_SYMBOLS = (0b1101010100, 0b0010101011, 0b0101010100, 0b1010101011)
CLOCK_SYMBOL = 0b0000011111


class TmdsEncoder(wiring.Component):
    """The TMDS encoder of one lane. Bit 0 of a symbol is sent first.

    Members
    -------
    de, data, control
        `data` is sent where `de` is high, else `control`.
    symbol
        The encoded symbol, `ENCODER_LATENCY_CYCLES` later.
    """

    de: Signal
    data: Signal
    control: Signal
    symbol: Signal

    def __init__(self) -> None:
        super().__init__({"de": In(1), "data": In(8), "control": In(2), "symbol": Out(10)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        # Minimise transitions: a running XOR, or a running XNOR for bytes that are mostly ones.
        xnor = add_register(m, should_use_xnor(self.data), "xnor")
        data = add_register(m, self.data, "data")
        chain = (data[: bit + 1].xor() ^ (xnor & (bit % 2)) for bit in range(8))
        transition_minimised = add_register(
            m, Cat(*(bit[0] for bit in chain), ~xnor), "transition_minimised"
        )

        # DC balance: (ones - zeros) / 2 is `excess` for this word and `disparity` for those sent.
        excess = add_register(
            m, (_count_ones(transition_minimised[:8]) - 4)[:4].as_signed(), "excess"
        )
        word, disparity = add_register(m, transition_minimised, "word"), Signal(signed(5))
        is_balanced = (disparity == 0) | (excess == 0)
        invert = Mux(is_balanced, ~word[8], disparity[-1] == excess[-1])
        control = delay_signal(m, self.control, 3, "control")
        with m.If(delay_signal(m, self.de, 3, "de")):
            m.d.sync += [
                self.symbol.eq(Cat(word[:8] ^ invert.replicate(8), word[8], invert)),
                disparity.eq(
                    Mux(invert, disparity - excess + word[8], disparity + excess - ~word[8])
                ),
            ]
        with m.Else():
            m.d.sync += [self.symbol.eq(Array(CONTROL_SYMBOLS)[control]), disparity.eq(0)]
        return m


def should_use_xnor(byte: Value) -> Value:
    """Return whether TMDS encodes `byte` with XNOR: it has over four ones, or four and bit 0
    clear.
    """
    return _count_ones(byte[1:]) >= 4


def _count_ones(value: Value) -> Value:
    """Return an adder tree that counts the set bits of `value`."""
    return value if len(value) == 1 else _count_ones(value[::2]) + _count_ones(value[1::2])


class TmdsSerialiser(wiring.Component):
    """Serialises symbols from `sync` onto four lanes in `serial_domain`.

    The same PLL must drive both domains, with `serial_domain` five times as fast. The end of reset
    sets the phase at which each symbol is loaded: two to four serial cycles after it changes. That
    is safe while the paths between the two domains take less than two serial cycles.

    Members
    -------
    symbols
        The symbols of lanes 0, 1 and 2, driven directly by registers.
    first, second
        The bits for each half of a serial cycle: lanes 0, 1 and 2, then the clock, from bit 0.
    """

    symbols: Signal
    first: Signal
    second: Signal

    def __init__(self, *, serial_domain: str) -> None:
        self._serial_domain = serial_domain
        super().__init__({"symbols": In(3 * SYMBOL_BITS), "first": Out(4), "second": Out(4)})

    def elaborate(self, platform: object) -> Module:
        m, serial_domain = Module(), self._serial_domain
        symbols = [self.symbols.word_select(lane, SYMBOL_BITS) for lane in range(3)]
        started, running = Signal(), Signal()
        m.d.sync += started.eq(1)
        m.submodules.start = FFSynchronizer(started, running, o_domain=serial_domain)
        for lane, symbol in enumerate([*symbols, CLOCK_SYMBOL]):
            # Each lane has its own phase counter, because a shared one would miss timing.
            # It counts 000, 001, 011, 110, 100: five states, and no bit needs a second LUT.
            phase_counter = Signal(3, name=f"phase{lane}", reset_less=True)
            m.d[serial_domain] += phase_counter.eq(
                Cat(running & ~phase_counter[1:].any(), phase_counter)
            )
            load = add_register(m, phase_counter[1:] == 0b10, f"load{lane}", serial_domain)
            shift_register = Signal(10, name=f"shift{lane}", reset_less=True)
            # Shifting in zeros would become a reset with a slow inverter before it.
            m.d[serial_domain] += shift_register.eq(
                Mux(load, symbol, shift_register.rotate_right(2))
            )
            bit_pair = shift_register[:2]
            for stage in range(OUTPUT_REGISTER_STAGES):
                bit_pair = add_register(m, bit_pair, f"pair{lane}_{stage}", serial_domain)
            m.d.comb += [self.first[lane].eq(bit_pair[0]), self.second[lane].eq(bit_pair[1])]
        return m
