"""Proves that our Verilog equals Amaranth's own netlist, by one step of induction in Z3.

Yosys reads and flattens both. Registers and memories are paired by name. They must have equal
initial values, and from any equal state and any inputs they must give equal outputs and an equal
next state.
"""

import json
import operator
import re
from functools import cache, reduce
from itertools import groupby
from unittest import mock

import z3
from amaranth import Signal
from amaranth.back import rtlil
from amaranth.hdl import Fragment

from lutloom.boards.flow.tools import run_yosys
from lutloom.gen.emit.verilog import to_verilog
from lutloom.hw.datapath.cells import Cells

Z3_RESOURCE_LIMIT = 50_000_000  # per obligation, in Z3 steps, so it is independent of machine load
UNIQUE_SUFFIX_PATTERN = re.compile(r"_u\d+$")
WORD_OPERATORS = {"$add": operator.add, "$sub": operator.sub, "$mul": operator.mul}
WORD_OPERATORS |= {"$and": operator.and_, "$or": operator.or_, "$xor": operator.xor}
WORD_OPERATORS |= {"$not": operator.invert, "$neg": operator.neg, "$pos": operator.pos}
SHIFT_OPERATORS = {
    "$shl": operator.lshift,
    "$shr": z3.LShR,
    "$shift": z3.LShR,
    "$sshr": operator.rshift,
}
COMPARISON_OPERATORS = {
    name: getattr(operator, name[1:]) for name in ("$eq", "$ne", "$lt", "$le", "$gt", "$ge")
}
BOOLEAN_OPERATORS = {
    "$reduce_or": lambda a: a != 0,
    "$reduce_bool": lambda a: a != 0,
    "$reduce_and": lambda a: ~a == 0,
    "$reduce_xor": lambda a: reduce(z3.Xor, (z3.Extract(k, k, a) == 1 for k in range(a.size()))),
    "$logic_not": lambda a: a == 0,
    "$logic_and": lambda a, b: z3.And(a != 0, b != 0),
    "$logic_or": lambda a, b: z3.Or(a != 0, b != 0),
}


def generate_rtlil_and_verilog(create_component):
    """Return Amaranth's RTLIL and our Verilog for `create_component()`.

    Each internal signal gets a unique name, which is the same in both.
    """
    original_init = Signal.__init__

    def convert_with_unique_names(convert):
        signals = []

        def record_signal(self, *arguments, **options):
            original_init(self, *arguments, **options)
            signals.append(self)

        with mock.patch.object(Signal, "__init__", record_signal):
            fragment = Fragment.get(component := create_component(), None)
        for index, signal in enumerate(signals):
            signal.name = f"{signal.name}_u{index}"
        fragment.origins = None  # else Amaranth finds the component in it twice
        with mock.patch.object(component, "elaborate", lambda platform: fragment):
            return convert(component)

    return (
        convert_with_unique_names(
            lambda component: rtlil.convert(component, "top", emit_src=False)
        ),
        convert_with_unique_names(lambda component: to_verilog(component, "top", Cells())),
    )


def find_differences(rtlil_text, verilog, directory):
    """Return the names of the outputs, registers and memories that can differ between the two
    texts.
    """
    (directory / "gold.il").write_text(rtlil_text)
    passes = (
        "hierarchy -top top",
        "proc -norom",
        "flatten",
        "opt_clean",
        "memory_collect",
        "memory_nordff",
        "dffunmap",
    )
    script = []
    for read_command, side in ("read_rtlil gold.il", "gold"), ("read_verilog design.v", "gate"):
        script += ["design -reset", read_command, *passes, f"write_json {side}.json"]
    run_yosys(script, verilog, directory)
    gold, gate = (
        _SymbolicNetlist(json.loads((directory / f"{side}.json").read_text())["modules"]["top"])
        for side in ("gold", "gate")
    )
    ports = [
        {
            port_name: (port["direction"], len(port["bits"]))
            for port_name, port in netlist.ports.items()
        }
        for netlist in (gold, gate)
    ]
    assert ports[0] == ports[1]
    differing_names = []
    for name, a, b in _iter_proof_obligations(gold, gate):
        if not z3.is_false(differs := z3.simplify(a != b)):
            solver = z3.SolverFor("QF_UFBV")
            solver.set(rlimit=Z3_RESOURCE_LIMIT)
            solver.add(differs)
            result = solver.check()
            assert result != z3.unknown, f"{name} has too much logic per cycle for Z3 to decide"
            differing_names += [name] if result == z3.sat else []
    return differing_names


def _iter_proof_obligations(gold, gate):
    """Yield a name and two terms that must be equal, for each output, register and memory.

    `gold` is Amaranth's netlist and `gate` is ours, which may omit bits that nothing reads.
    """
    pairs = []
    for name, port in gold.ports.items():
        gold_item, gate_item = port["bits"], gate.ports[name]["bits"]
        if port["direction"] == "input":
            word = z3.BitVec(name, len(gate_item))
            gold.bind_bits(gold_item, word), gate.bind_bits(gate_item, word)
        else:
            pairs.append((name, gold_item, gate_item))
    for index, cell in enumerate(gold.registers):
        bits = cell["connections"]["Q"]
        gold.bind_bits(bits, z3.BitVec(f"state{index}", len(bits)))
    for cell in gate.registers:
        gate_item = cell["connections"]["Q"]
        name = next(name for name in gate.names_by_bits[tuple(gate_item)] if name in gold.nets)
        gold_item = gold.nets[name][: len(gate_item)]
        gate.bind_bits(gate_item, gold.build_term(gold_item))
        # Amaranth gives a memory's read port no initial value, so any value is accepted.
        for register_input in (
            ("D", "CLK", "init") if gold_item[0] in gold.initial_values else ("D", "CLK")
        ):
            pairs.append(
                (
                    name,
                    *(
                        netlist.get_register_input(bits, register_input)
                        for netlist, bits in ((gold, gold_item), (gate, gate_item))
                    ),
                )
            )
    for name, gate_item in gate.memories.items():
        gold_item = gold.memories[name]
        parameters_match = all(
            gold_item["parameters"][key] == gate_item["parameters"][key]
            for key in ("INIT", "WIDTH")
        )
        pairs.append((name, ["1"], [str(int(parameters_match))]))
        if gate_item["connections"]["WR_EN"] or gold_item["connections"]["WR_EN"]:
            yield name, gold.build_write_term(gold_item), gate.build_write_term(gate_item)
    for name, gold_item, gate_item in pairs:
        bits = max(len(gold_item), len(gate_item))
        yield (
            name,
            _resize_term(gold.build_term(gold_item), bits),
            _resize_term(gate.build_term(gate_item), bits),
        )


def _resize_term(word, width, signed=False):
    """Return `word` truncated or extended to `width` bits."""
    if width <= word.size():
        return z3.Extract(width - 1, 0, word)
    return (z3.SignExt if signed else z3.ZeroExt)(width - word.size(), word)


class _SymbolicNetlist:
    """A flattened Yosys module, whose nets are converted to Z3 terms on demand."""

    def __init__(self, module):
        self.ports, self.nets, self.names_by_bits, self.initial_values = module["ports"], {}, {}, {}
        for path, net in module["netnames"].items():
            if suffix_match := UNIQUE_SUFFIX_PATTERN.search(path):
                self.nets[suffix_match[0]] = max(
                    self.nets.get(suffix_match[0], []), net["bits"], key=len
                )
            elif path in self.ports:
                self.nets[path] = net["bits"]
            self.names_by_bits.setdefault(tuple(net["bits"]), []).append(
                suffix_match[0] if suffix_match else path
            )
            values = reversed(net["attributes"].get("init", ""))
            self.initial_values |= {
                net_bit: value
                for net_bit, value in zip(net["bits"], values, strict=False)
                if value != "x"
            }
        self.cells, self.bound_bits, self.drivers, self.memories = module["cells"], {}, {}, {}
        for name, cell in self.cells.items():
            for pin in "Y", "Q", "RD_DATA":
                for bit_index, bit in enumerate(cell["connections"].get(pin, ())):
                    self.drivers[bit] = name, bit_index
            if cell["type"] == "$mem_v2":
                self.memories[name] = cell
        self.registers = [cell for cell in self.cells.values() if cell["type"] == "$dff"]
        self.get_cell_output = cache(self._build_cell_output)

    def bind_bits(self, bits, word):
        """Make the nets `bits` stand for the Z3 term `word`."""
        self.bound_bits |= {bit: (word, bit_index) for bit_index, bit in enumerate(bits)}

    def get_register_input(self, bits, register_input):
        """Return the next values ("D"), clocks ("CLK") or initial values ("init") of register
        `bits`.
        """
        if register_input == "init":
            return [self.initial_values[bit] for bit in bits]
        drivers = [(self.cells[name], bit_index) for name, bit_index in map(self.drivers.get, bits)]
        assert all(int(cell["parameters"]["CLK_POLARITY"], 2) for cell, _ in drivers)
        return [
            cell["connections"][register_input][bit_index * (register_input == "D")]
            for cell, bit_index in drivers
        ]

    def build_write_term(self, memory):
        """Return the inputs of the one write port of `memory`, with address and data zeroed if
        disabled.
        """
        clock, enable, address, data = (
            self.build_term(memory["connections"][f"WR_{pin}"])
            for pin in ("CLK", "EN", "ADDR", "DATA")
        )
        assert clock.size() == 1
        return z3.Concat(
            clock, enable, z3.If(enable == 0, 0, _resize_term(address, 32)), data & enable
        )

    def _resolve_bit(self, bit):
        """Return the term that contains the net `bit`, and the bit's index in that term."""
        if bit in ("0", "1"):
            return z3.BitVecVal(int(bit), 1), 0
        if bit in self.bound_bits:
            return self.bound_bits[bit]
        if bit not in self.drivers:  # undriven, so the proof must hold for either value
            return z3.FreshConst(z3.BitVecSort(1)), 0
        name, bit_index = self.drivers[bit]
        return self.get_cell_output(name), bit_index

    def build_term(self, bits):
        """Return the Z3 bit vector of the nets `bits`."""
        parts, sources = [], enumerate(map(self._resolve_bit, bits))
        for _, run in groupby(sources, lambda item: (item[1][0].get_id(), item[1][1] - item[0])):
            (_, (word, low)), *rest = run
            parts.insert(0, z3.Extract(low + len(rest), low, word))
        return z3.Concat(parts) if len(parts) > 1 else parts[0]

    def _build_cell_output(self, name):
        """Return the Z3 term for the output of the cell `name`."""
        cell = self.cells[name]
        cell_type, pins = cell["type"], cell["connections"]

        def get_parameter(key):
            return int(cell["parameters"].get(key, "0"), 2)

        def split_pin(pin, width):
            return [
                self.build_term(pins[pin][offset : offset + width])
                for offset in range(0, len(pins[pin]), width)
            ]

        if cell_type == "$mem_v2":  # the contents are arbitrary, but equal in both netlists
            read = z3.Function(name, z3.BitVecSort(32), z3.BitVecSort(get_parameter("WIDTH")))
            read_words = [
                read(_resize_term(offset, 32))
                for offset in split_pin("RD_ADDR", get_parameter("ABITS"))
            ]
            return reduce(lambda low, high: z3.Concat(high, low), read_words)
        output_width = len(pins["Y"])
        if cell_type in ("$mux", "$pmux"):
            result = self.build_term(pins["A"])
            for select, word in zip(split_pin("S", 1), split_pin("B", output_width), strict=True):
                result = z3.If(select == 1, word, result)
            return result
        operands = [self.build_term(pins[pin] or ["0"]) for pin in "AB" if pin in pins]
        signed = all(get_parameter(f"{pin}_SIGNED") for pin in "AB" if pin in pins)
        if cell_type in WORD_OPERATORS:
            return WORD_OPERATORS[cell_type](
                *(_resize_term(x, output_width, signed) for x in operands)
            )
        extended_width = 1 + max(output_width, *(x.size() for x in operands))
        if cell_type in SHIFT_OPERATORS:
            assert not get_parameter("B_SIGNED") and (
                cell_type == "$sshr" or not get_parameter("A_SIGNED")
            )
            value = _resize_term(operands[0], extended_width, get_parameter("A_SIGNED"))
            return _resize_term(
                SHIFT_OPERATORS[cell_type](value, _resize_term(operands[1], extended_width)),
                output_width,
            )
        if cell_type in COMPARISON_OPERATORS:
            condition = COMPARISON_OPERATORS[cell_type](
                *(_resize_term(x, extended_width, signed) for x in operands)
            )
        else:
            condition = BOOLEAN_OPERATORS[cell_type](*operands)
        return z3.If(condition, z3.BitVecVal(1, output_width), z3.BitVecVal(0, output_width))
