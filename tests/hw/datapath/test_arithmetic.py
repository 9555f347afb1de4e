import numpy as np
import pytest
from amaranth import ClockDomain
from amaranth.sim import Simulator
from hypothesis import given, settings
from hypothesis import strategies as st

from lutloom.hw.datapath import arithmetic
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.datapath.circuit import Circuit
from lutloom.hw.datapath.delay_lines import TimingSettings
from lutloom.hw.datapath.fabric import Fabric
from lutloom.hw.datapath.fixed_point import Span, multiply_and_shift, to_signed_digits
from lutloom.hw.datapath.pipeline import Pipeline
from lutloom.hw.datapath.table import Table
from lutloom.hw.datapath.wire import Wire
from lutloom.hw.stages.cube_compressed import read_table_folded

numbers = st.integers(0, 44).flatmap(lambda bits: st.integers(-(1 << bits), 1 << bits))
spans = st.tuples(numbers, numbers).map(lambda ends: Span(*sorted(ends)))


def check_operator(operator, expected, *input_spans, fabric=None, freq_mhz=148.5):
    """Simulate `operator` on the limits of `input_spans` and on values between, and compare it with
    `expected`.

    Return the pipeline's resources.
    """
    p = Pipeline(fabric or Fabric())
    inputs = [Wire.create_input("x", span) for span in input_spans]
    result = operator(p, *(x.narrow_to(x.span) for x in inputs))
    circuit = Circuit(p, inputs, {"result": result}, TimingSettings(freq_mhz))
    m, (ports, (output,)) = circuit.build_module(Cells()), circuit.ports
    m.domains += ClockDomain("sync")
    rng = np.random.default_rng(0)
    rows = [
        [
            int(rng.choice([span.low, span.high, *rng.integers(span.low, span.high + 1, 2)]))
            for span in input_spans
        ]
        for _ in range(40)
    ]

    async def run_bench(context):
        for cycle in range(len(rows) + circuit.latency):
            for x, value in zip(ports, rows[cycle % len(rows)], strict=True):
                context.set(x, value)
            if cycle >= circuit.latency:
                value = context.get(output)
                assert value == expected(*rows[cycle - circuit.latency])
                assert result.span.low <= value <= result.span.high
            await context.tick()

    simulator = Simulator(m)
    simulator.add_clock(1e-6)
    simulator.add_testbench(run_bench)
    simulator.run()
    return p.resources


@pytest.mark.slow
@settings(max_examples=60)
@given(spans, spans, st.sampled_from([16, 18]), st.sampled_from([0, 1, 99, 99]))
def test_products_are_exact(a, b, multiplier_bits, max_multipliers):
    fabric = Fabric(multiplier_bits=multiplier_bits, max_stage_multipliers=max_multipliers)
    assert (
        check_operator(
            arithmetic.build_product, lambda x, y: x * y, a, b, fabric=fabric
        ).multipliers
        <= max_multipliers
    )


@settings(max_examples=40)
@given(spans, numbers)
def test_constant_products_are_exact(a, k):
    check_operator(
        lambda p, x: arithmetic.build_product(p, x, Wire.from_constant(k)), lambda x: x * k, a
    )


@settings(max_examples=60)
@given(spans, spans)
def test_saturation(a, limits):
    check_operator(
        lambda p, x: arithmetic.saturate(p, x, limits),
        lambda x: min(max(x, limits.low), limits.high),
        a,
    )


@pytest.mark.slow
@settings(max_examples=30)
@given(spans, st.integers(0, 40), st.integers(1, 20))
def test_shifts(a, max_shift, bits):
    check_operator(
        lambda p, x, n: arithmetic.shift_right(p, x, n, bits),
        lambda x, n: (x >> n) % (1 << bits),
        a,
        Span(0, max_shift),
    )


@pytest.mark.parametrize("depth", [1, 5, 64, 65, 1025, 5000, 11_000])
def test_table_reads_in_generic_amaranth(depth):
    table = Table.from_columns(np.random.default_rng(depth).integers(-200, 200, (2, depth)))
    resources = check_operator(
        lambda p, address: p.read_table(table, address)[1],
        table.columns[1].item,
        Span(0, depth - 1),
    )
    assert (resources.brams > 0) == (depth > 64)


def test_a_simple_constant_takes_no_multiplier():
    def multiply_by(k):
        return lambda p, x: arithmetic.build_product(p, x, Wire.from_constant(k))

    assert (
        check_operator(multiply_by(1023), lambda x: x * 1023, Span.from_width(16)).multipliers == 0
    )
    assert (
        check_operator(multiply_by(0x15555), lambda x: x * 0x15555, Span.from_width(16)).multipliers
        == 1
    )


@given(st.integers(-(2**60), 2**60), st.integers(-(2**60), 2**60), st.integers(0, 30))
def test_the_model_multiplies_past_64_bits(a, b, extra):
    bits = a.bit_length() + b.bit_length()
    shift = max(bits - 61, 0) + extra
    assert multiply_and_shift(np.array([a]), np.array([b]), shift, bits).tolist() == [
        (a * b) >> shift
    ]


@given(numbers)
def test_signed_digits_sum_to_the_value_and_are_never_adjacent(value):
    digits = to_signed_digits(value)
    assert sum(sign << shift for sign, shift in digits) == value
    assert (np.diff([shift for _, shift in digits]) >= 2).all()


@pytest.mark.parametrize(("exclusive_ports", "brams"), [(True, 3), (False, 4)])
def test_short_last_row_folds_if_a_port_is_unused(exclusive_ports, brams):
    words = np.random.default_rng(0).integers(0, 1 << 36, 1024 + 400)

    def read_word(p, address):
        return read_table_folded(p, Table.from_columns(words), address, exclusive_ports)[0]

    assert check_operator(read_word, words.item, Span(0, len(words) - 1)).brams == brams
