"""A design as a graph of unsigned words, in which every extension and truncation is explicit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# As in Amaranth, a bit is the constant 0 or 1, or `(node_index << BIT_INDEX_WIDTH) + bit_index`.
Bits = tuple[int, ...]  # least significant first
BIT_INDEX_WIDTH = 16
BIT_INDEX_MASK = (1 << BIT_INDEX_WIDTH) - 1
ZERO, ONE = (0,), (1,)
TOP_MODULE_INDEX = 0

# The kinds of combinational node, each with its default name in the Verilog. A leading "s"
# reads the operands as signed. Operands are as wide as the result, except for those of a
# comparison, a reduction or a product, a shift's amount and a mux or case selector.
LOGIC_KINDS = {
    "wire": "bits",
    "+": "sum",
    "-": "difference",
    "negate": "negated",
    "~": "inverted",
    "mux": "chosen",  # (selector, if 1, if 0)
    "case": "chosen",  # (selector, default, *arms); `detail` has each arm's values
    **dict.fromkeys(["*", "s*"], "product"),
    **dict.fromkeys(["/", "s/"], "quotient"),
    **dict.fromkeys(["%", "s%"], "remainder"),
    **dict.fromkeys(["<<", ">>", "s>>>"], "shifted"),
    **{"&": "both", "|": "either", "^": "differing", "r&": "all", "r|": "any", "r^": "parity"},
    **{"==": "equal", "!=": "unequal"},
    **dict.fromkeys(["<", "s<"], "below"),
    **dict.fromkeys([">", "s>"], "above"),
    **dict.fromkeys(["<=", "s<="], "at_most"),
    **dict.fromkeys([">=", "s>="], "at_least"),
}
# The other kinds, and their operands:
#   input, pad  none: a port of the top module. A pad is an `IOPort`
#   pins        none: outputs of an instance
#   instance    its inputs; `detail` is an `InstanceConfig`
#   drive       (pad, value, enable)
#   register    (clock, asynchronous reset, next value); `detail` is a `StorageConfig`
#   memory      none; `detail` has its initial words
#   write       (clock, enable, address, data); `detail` is a `StorageConfig`
#   read        (clock, enable, address), and (enable, address, data) of each write to which it
#               is transparent; `detail` is a `StorageConfig`
#   lookup      (address,): a read without a clock; `detail` is a `StorageConfig`


@dataclass(eq=False)
class RtlNode:
    """A word that an operation of `kind` computes from `operands`, in the module of index
    `module`.
    """

    index: int
    kind: str
    module: int
    width: int
    operands: list[Bits]
    detail: Any = None
    name: str | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    keep: bool = False  # it is retained at its full width, even if nothing reads it
    is_shared: bool = False  # other modules refer to it by its name
    # A read's memory, and a memory's writes.
    dependencies: list["RtlNode"] = field(default_factory=list)

    @property
    def bits(self) -> Bits:
        first_bit = self.index << BIT_INDEX_WIDTH
        return tuple(range(first_bit, first_bit + self.width))


class StorageConfig(NamedTuple):
    """The settings of a register or of a memory's port."""

    edge: str = "pos"
    init: int = 0
    memory: RtlNode | None = None
    lanes: tuple[slice, ...] = ()  # the part of the word that each write covers


class InstanceConfig(NamedTuple):
    """The settings of an instance of an external module. `inputs` names the node's operands."""

    type: str
    parameters: Mapping[str, Any]
    inputs: Sequence[str]
    outputs: dict[str, Bits]


class ModuleInfo(NamedTuple):
    """A module in the hierarchy: its instance path, its parent's index and its header comments."""

    path: tuple[str, ...]
    parent: int | None
    remarks: Sequence[str]


class RtlGraph:
    """A design's nodes by index, its modules and ports, and the aliases of replaced bits."""

    def __init__(self, first_index: int) -> None:
        self.nodes: dict[int, RtlNode] = {}
        self.modules: dict[int, ModuleInfo] = {}
        self.ports: dict[RtlNode, str] = {}  # the top module's, in order, each with its direction
        self.aliases: dict[int, int] = {}
        self._next_index = first_index

    def add_node(
        self, kind: str, module: int, width: int, *operands: Bits, **fields: Any
    ) -> RtlNode:
        """Create a node with the next free index, add it to the graph and return it."""
        node = RtlNode(self._next_index, kind, module, width, [*map(tuple, operands)], **fields)
        self.nodes[node.index] = node
        self._next_index += 1
        return node

    def replace_bits(self, old_bits: Sequence[int], new_bits: Sequence[int]) -> None:
        """Make each of `old_bits` an alias of the corresponding bit of `new_bits`."""
        self.aliases.update(zip(old_bits, new_bits, strict=True))

    def resolve_aliases(self, bits: Sequence[int]) -> Bits:
        """Return `bits` with every alias followed to its final replacement."""
        aliases, result = self.aliases, []
        for bit in bits:
            while bit in aliases:
                bit = aliases[bit]
            result.append(bit)
        return tuple(result)

    def get_driver(self, bit: int) -> RtlNode:
        """Return the node that drives `bit`, which must not be a constant."""
        return self.nodes[bit >> BIT_INDEX_WIDTH]

    def find_exact_driver(self, bits: Bits) -> RtlNode | None:
        """Return the node whose entire output is exactly `bits`, or None."""
        if not bits or bits[0] <= 1:
            return None
        node = self.get_driver(bits[0])
        return node if node.width == len(bits) and node.bits == bits else None


def to_constant_bits(value: int, width: int) -> Bits:
    """Return the low `width` bits of `value`, least significant first."""
    return tuple((value >> bit_index) & 1 for bit_index in range(width))


def to_integer(bits: Bits) -> int:
    """Return the unsigned value of the constant `bits`."""
    return sum(bit << bit_index for bit_index, bit in enumerate(bits))


def is_constant(bits: Bits) -> bool:
    return max(bits, default=0) <= 1


def split_runs(bits: Bits) -> Iterator[Bits]:
    """Yield `bits` as runs of constants or of consecutive bits of one node, lowest first."""
    start = 0
    for index in range(1, len(bits)):
        previous_bit, bit = bits[index - 1], bits[index]
        if not (bit <= 1 if previous_bit <= 1 else bit == previous_bit + 1):
            yield bits[start:index]
            start = index
    if bits:
        yield bits[start:]
