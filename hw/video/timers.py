"""Small sequential building blocks, each with a registered output."""

from amaranth import Module, Mux, Signal, Value


def add_register(m: Module, value: Value, name: str, domain: str = "sync") -> Signal:
    """Return `value` delayed by one cycle of `domain`, in a reset-less register called `name`."""
    signal = Signal(value.shape(), name=name, reset_less=True)
    m.d[domain] += signal.eq(value)
    return signal


def detect_rising_edge(m: Module, value: Value, name: str) -> Signal:
    """Return a one-cycle pulse that follows each rising edge of `value` by one cycle."""
    return add_register(m, value & ~add_register(m, value, f"{name}_before"), name)


def build_timeout(
    m: Module, cycle_count: int, restart: Value, name: str, reset_less: bool = False
) -> Value:
    """Return a flag that is high once `restart` has been low for `cycle_count` cycles.

    The flag is low at power-up, and after a reset unless `reset_less`. The counter counts down past
    zero, so the flag is its sign bit and needs no comparator.
    """
    remaining = Signal(
        range(-1, cycle_count), init=cycle_count - 1, name=name, reset_less=reset_less
    )
    with m.If(restart | ~remaining[-1]):
        m.d.sync += remaining.eq(Mux(restart, cycle_count - 1, remaining - 1))
    return remaining[-1]


def build_strobe(m: Module, cycle_count: int, name: str) -> Value:
    """Return a strobe that is high for one cycle in every `cycle_count` (at least 2)."""
    remaining = Signal(range(-1, cycle_count), init=cycle_count - 2, name=name)
    m.d.sync += remaining.eq(Mux(remaining[-1], cycle_count - 2, remaining - 1))
    return remaining[-1]
