"""Elastic buffers between two clock domains.

Their pointers have no reset. If a stopped or glitching clock corrupts them, each buffer recovers
without intervention once both clocks are stable again.
"""

from amaranth import Cat, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from .timers import add_register

# In the 32-word buffer of `FastToSlowFifo`, the initial distance from the read pointer to the
# synchronised write pointer.
_START_LAG_WORDS = 11


class SlowToFastFifo(wiring.Component):
    """Moves one word per cycle of `source_domain` into the faster `sync` domain.

    Each word is output exactly once.

    Members
    -------
    in_data
        In the domain `source_domain`.
    out_valid, out_data
        The data hold while `out_valid` is low.
    """

    in_data: Signal
    out_valid: Signal
    out_data: Signal

    def __init__(self, width: int, *, source_domain: str) -> None:
        self._source_domain = source_domain
        super().__init__({"in_data": In(width), "out_valid": Out(1), "out_data": Out(width)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        read_pointer = Signal(4, reset_less=True)
        write_pointer, word = _build_circular_buffer(
            m, self._source_domain, Value.cast(1), self.in_data, read_pointer
        )
        not_empty = add_register(m, write_pointer != read_pointer, "not_empty")
        with m.If(write_pointer != read_pointer):
            m.d.sync += read_pointer.eq(read_pointer + 1)
        word = add_register(m, word, "word")
        m.d.sync += self.out_valid.eq(not_empty)
        with m.If(not_empty):
            m.d.sync += self.out_data.eq(word)
        return m


class FastToSlowFifo(wiring.Component):
    """Outputs one word per `sync` cycle, which `source_domain` supplies at that average rate.

    The read pointer stays half the buffer behind the write pointer. It is re-centred during a
    reset, when the output is 0, and whenever the buffer nears overflow or underflow.

    Members
    -------
    in_valid, in_data
        In the domain `source_domain`.
    out_data
        In `sync`.
    """

    in_valid: Signal
    in_data: Signal
    out_data: Signal

    def __init__(self, width: int, *, source_domain: str) -> None:
        self._source_domain = source_domain
        super().__init__({"in_valid": In(1), "in_data": In(width), "out_data": Out(width)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        read_pointer, needs_recentring = Signal(5, reset_less=True), Signal(init=1)
        write_pointer, word = _build_circular_buffer(
            m, self._source_domain, self.in_valid, self.in_data, read_pointer
        )
        # The true write pointer is up to five words ahead of the synchronised one.
        fill_level = add_register(
            m, (write_pointer - read_pointer)[: len(read_pointer)], "fill_level"
        )
        # Outside 4 to 19 words.
        m.d.sync += needs_recentring.eq(~fill_level[2:].matches(1, 2, 3, 4))
        with m.If(needs_recentring):
            m.d.sync += read_pointer.eq(write_pointer - _START_LAG_WORDS)
        with m.Else():
            m.d.sync += read_pointer.eq(read_pointer + 1)
        m.d.sync += self.out_data.eq(add_register(m, word, "word"))
        return m


def _build_circular_buffer(
    m: Module, source_domain: str, enable: Value, data: Value, read_pointer: Value
) -> tuple[Value, Value]:
    """Add a circular buffer that stores `data` on each cycle of `source_domain` with `enable` high.

    Return the write pointer, synchronised to `sync`, and the word at `read_pointer`.
    """
    address_bits = len(read_pointer)
    m.submodules.memory = memory = Memory(
        shape=len(data), depth=1 << address_bits, init=[], attrs={"ram_style": "distributed"}
    )
    write_port, read_port = memory.write_port(domain=source_domain), memory.read_port(domain="comb")
    write_pointer = Signal(address_bits, reset_less=True)
    m.d.comb += [
        write_port.addr.eq(write_pointer),
        write_port.data.eq(data),
        write_port.en.eq(enable),
        read_port.addr.eq(read_pointer),
    ]
    m.d[source_domain] += write_pointer.eq(write_pointer + enable)
    return synchronise_counter(m, write_pointer, source_domain), read_port.data


def synchronise_counter(m: Module, counter: Value, source_domain: str) -> Value:
    """Return `counter` in the `sync` domain, passed through a Gray-code synchroniser.

    `counter` must increase by at most one per cycle of `source_domain`.
    """
    gray, synchronised_gray = (
        add_register(m, counter ^ (counter >> 1), "gray", source_domain),
        Signal(len(counter)),
    )
    m.submodules.pointer = FFSynchronizer(gray, synchronised_gray)
    return add_register(
        m, Cat(synchronised_gray[bit:].xor() for bit in range(len(counter))), "write_pointer"
    )
