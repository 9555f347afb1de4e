"""Compares the back end with Amaranth's simulator, on random designs that use the whole
language.
"""

import operator
import random
import re
import subprocess

import pytest
from amaranth import Array, Cat, ClockDomain, Const, Instance, Module, Mux, Shape, Signal
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out
from amaranth.sim import Simulator

from lutloom.gen.emit.verilog import to_verilog
from lutloom.hw.datapath.cells import Cells
from support import lint

CYCLE_COUNT, INPUT_COUNT, SIGNAL_COUNT = 40, 5, 40
SIGNAL_NAMES = "x", "reg", "sum", "a$b", "9", "top", "unused", "clk", "inner", "process", ""
BINARY_OPERATORS = "add sub mul floordiv mod and_ or_ xor eq ne lt le gt ge".split()  # noqa: SIM905


class RandomDesign(wiring.Component):
    """Random signals in nested modules, each computed from earlier ones. Half are outputs."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        members = {f"i{k}": In(self.generate_shape()) for k in range(INPUT_COUNT)}
        super().__init__(
            members | {"sync_reset": In(1), "async_reset": In(1), "o": Out(SIGNAL_COUNT * 12)}
        )
        self.inputs = [getattr(self, name) for name in members]
        self._MustUse__silence = True  # it is elaborated by hand
        self.signals = list(self.inputs)

    def generate_shape(self):
        return Shape(self.random.choice([1, 2, 3, 5, 8, 13, 24]), self.random.random() < 0.5)

    def generate_value(self, depth=2):
        """Return a random expression of the existing signals, nested up to `depth` levels."""
        choice, randrange = self.random.choice, self.random.randrange
        if not depth or not randrange(5):
            return (
                choice(self.signals)
                if randrange(5)
                else Const(randrange(-9, 9) ** 3, self.generate_shape())
            )
        a, b, c = (self.generate_value(depth - 1) for _ in range(3))
        narrow_value = Cat(b)[: randrange(1, 4)]
        signal = choice(self.signals)  # Amaranth's simulator is wrong past the end of an expression
        operators = [lambda name=name: getattr(operator, name)(a, b) for name in BINARY_OPERATORS]
        other_operators = [
            lambda: choice([-a, ~a, abs(a), a.any(), a.all(), a.xor(), a.bool()]),
            lambda: choice(
                [
                    a << narrow_value,
                    a >> narrow_value,
                    a.shift_right(randrange(4)),
                    a.rotate_left(randrange(4)),
                ]
            ),
            lambda: choice(
                [
                    signal.bit_select(narrow_value, randrange(1, 9)),
                    signal.word_select(narrow_value, randrange(1, 5)),
                ]
            ),
            lambda: choice([Cat(a, b), Cat(a).replicate(2), Cat(a, 1).as_signed(), a[1:]]),
            lambda: Mux(a, b, c),
            lambda: Array([a, b, c, a + 1])[Cat(narrow_value, 0)[:2]] + 0,
            lambda: narrow_value.matches(*self.generate_patterns(len(narrow_value))),
        ]
        return choice(operators + 2 * other_operators)()

    def generate_patterns(self, width):
        symbols = self.random.choice(["01", "01", "01-"])
        count = self.random.randrange(1, 3)
        return ["".join(self.random.choices(symbols, k=width)) for _ in range(count)]

    def add_assignments(self, m, domain, target, depth=2):
        """Assign random values to `target`, inside `If` and `Switch` nested up to `depth`
        levels.
        """
        randrange = self.random.randrange
        for _ in range(randrange(1, 3)):
            kind = randrange(6 if depth else 4)
            if kind < 4:
                part = target.bit_select(self.signals[0].as_unsigned()[:2], 2)
                m.d[domain] += [target, target, target[randrange(len(target)) :], part][kind].eq(
                    self.generate_value()
                )
                continue
            arms = [
                lambda: m.If(self.generate_value(1)),
                lambda: m.Elif(self.generate_value(1)),
                m.Else,
            ]
            if kind == 4:
                self.fill_arms(m, domain, target, depth, arms[: randrange(1, 4)])
                continue
            with m.Switch(Cat(self.generate_value(1), 0, 0)[:2]):
                cases = [lambda: m.Case(*self.generate_patterns(2))] * randrange(1, 4)
                self.fill_arms(m, domain, target, depth, cases + [m.Default] * randrange(2))

    def fill_arms(self, m, domain, target, depth, arms):
        for arm in arms:
            with arm():
                if self.random.randrange(4):
                    self.add_assignments(m, domain, target, depth - 1)

    def add_memory(self, m):
        """Add a memory with one write port and three kinds of read port, all randomly driven."""
        init = [self.random.randrange(256) for _ in range(4)]
        m.submodules.store = memory = Memory(shape=8, depth=4, init=init)
        write = memory.write_port(domain="memory_domain", granularity=self.random.choice([4, 8]))
        reads = [
            memory.read_port(domain="memory_domain", transparent_for=transparent_ports)
            for transparent_ports in ([], [write])
        ]
        reads.append(memory.read_port(domain="comb"))
        driven = [write.data, write.en, reads[1].en, *(port.addr for port in (write, *reads))]
        m.d.comb += [signal.eq(self.generate_value(1)) for signal in driven]
        self.signals += [port.data for port in reads]

    def elaborate(self, platform):
        m, inner, innermost, sibling, anonymous = modules = [Module() for _ in range(5)]
        m.submodules.inner, m.submodules.wire, inner.submodules.inner = inner, sibling, innermost
        m.submodules += anonymous
        m.domains.sync = sync = ClockDomain()
        m.domains.async_domain = async_domain = ClockDomain(async_reset=True)
        # Amaranth's simulator resets a memory's read port, though its netlist does not.
        m.domains.memory_domain = memory_domain = ClockDomain(reset_less=True)
        async_domain.clk = memory_domain.clk = sync.clk
        m.d.comb += [sync.rst.eq(self.sync_reset), async_domain.rst.eq(self.async_reset)]
        self.clock = sync.clk
        self.add_memory(inner)
        for _ in range(SIGNAL_COUNT):
            name, init = self.random.choice(SIGNAL_NAMES), self.random.randrange(2)
            domain = self.random.choice(["comb", "comb", "sync", "sync", "async_domain"])
            shape, reset_less = (
                self.generate_shape(),
                domain == "sync" and self.random.random() < 0.5,
            )
            signal = Signal(
                shape, name=name, init=-init if shape.signed else init, reset_less=reset_less
            )
            self.add_assignments(self.random.choice(modules), domain, signal)
            self.signals.append(signal)
        m.d.comb += self.o.eq(Cat(self.signals[:INPUT_COUNT:-2]))
        return m


class ClockedRandomDesign(wiring.Component):
    """A `RandomDesign` with its clock on a port."""

    def __init__(self, seed):
        self.design = RandomDesign(seed)
        super().__init__({**self.design.signature.members, "tick": In(1)})

    def elaborate(self, platform):
        m, design = Module(), self.design
        m.submodules.design = design.elaborate(platform)
        for name, member in design.signature.members.items():
            outer, inner = getattr(self, name), getattr(design, name)
            m.d.comb += inner.eq(outer) if member.flow == In else outer.eq(inner)
        m.d.comb += design.clock.eq(self.tick)
        return m


def generate_stimulus(seed):
    """Yield the random input values of each cycle, by port name."""
    rng, inputs = random.Random(seed), RandomDesign(seed).inputs
    for _ in range(CYCLE_COUNT):
        corners = [(0, -1, 1 << (len(signal) - 1), *[rng.getrandbits(24)] * 4) for signal in inputs]
        values = [
            rng.choice(choices) % (1 << len(signal))
            for choices, signal in zip(corners, inputs, strict=True)
        ]
        resets = {name: int(rng.random() < 0.1) for name in ("sync_reset", "async_reset")}
        yield resets | {f"i{k}": value for k, value in enumerate(values)}


def simulate_in_amaranth(seed):
    """Return the output on each cycle of the design for `seed`, in Amaranth's simulator."""
    top, outputs = ClockedRandomDesign(seed), []

    async def run_testbench(context):
        for step in generate_stimulus(seed):
            for name, value in step.items():
                context.set(getattr(top, name), value)
            outputs.append(context.get(top.o))
            context.set(top.tick, 1)
            context.set(top.tick, 0)

    simulator = Simulator(top)
    simulator.add_testbench(run_testbench)
    simulator.run()
    return outputs


def simulate_in_icarus(seed, verilog_file):
    """Return the output on each cycle of `verilog_file`, the design for `seed`, in Icarus."""
    members = RandomDesign(seed).signature.members
    inputs = {"tick": 1} | {n: Shape.cast(members[n].shape).width for n in members if n != "o"}
    lines = [f"reg [{width - 1}:0] {name};" for name, width in inputs.items()]
    lines += [f"top dut({', '.join(f'.{name}({name})' for name in inputs)});", "initial begin"]
    for step in generate_stimulus(seed):
        lines += ["#1 tick = 0;", *(f"{name} = {value};" for name, value in step.items())]
        lines += ['#1 $display("%h", dut.o); tick = 1;']
    (verilog_file.parent / "bench.v").write_text(
        "\n".join(["module bench;", *lines, "end endmodule\n"])
    )
    subprocess.run(
        ["iverilog", "-o", "bench", "bench.v", verilog_file.name],
        cwd=verilog_file.parent,
        check=True,
    )
    stdout_text = subprocess.check_output(["vvp", "bench"], cwd=verilog_file.parent, text=True)
    return [int(word, 16) for word in stdout_text.split()]


@pytest.mark.slow
@lint.needs_icarus
@pytest.mark.filterwarnings("ignore:Signed values in If")
@pytest.mark.parametrize("seed", range(5))
def test_a_random_design_equals_amaranths_simulation(seed, tmp_path):
    verilog_file = tmp_path / "top.v"
    verilog_file.write_text(text := to_verilog(ClockedRandomDesign(seed), "top", Cells()))
    expected = simulate_in_amaranth(seed)
    assert len(set(expected)) > CYCLE_COUNT // 2
    assert simulate_in_icarus(seed, verilog_file) == expected
    assert not re.search(r"\\|\$(?!signed)", text)
    assert not (lint_messages := lint.lint_with_all_tools(verilog_file)), lint_messages


def test_an_instance_keeps_its_parameters_and_names_its_outputs():
    class Top(wiring.Component):
        y: Out(2)

        def elaborate(self, platform):
            m, pair = Module(), Signal(2, attrs={"keep": 1})
            settings = {"p_TEXT": 'a"\\\n', "p_WIDE": Const(5, 70), "p_LESS": -3, "a_LOC": "X1"}
            m.submodules += Instance("CELL", **settings, i_A=~self.y[0], o_P0=pair[0], o_P1=pair[1])
            m.d.sync += self.y.eq(pair)
            return m

    text = " ".join(to_verilog(Top(), "top", Cells()).split())
    assert "(* keep = 1 *) wire [1:0] pair;" in text
    assert r'(* LOC = "X1" *) CELL #( .TEXT("a\042\134\012"), ' in text
    assert ".WIDE(70'h5), .LESS(-3) ) cell_1 ( .A(!y[0]), .P0(pair[0]), .P1(pair[1]) );" in text
