"""The graph that a stage builds: operations, and the values that pass between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from amaranth import Shape, Value

from .delays import PORT_DELAY, OperationDelay
from .fixed_point import Span, count_trailing_zeros


def get_span_shape(span: Span) -> Shape:
    """Return the Amaranth shape that holds every value in `span`. It is at least one bit wide."""
    return Shape(max(span.bits, 1), span.signed)


@dataclass(frozen=True, eq=False)
class PipelineNode:
    """One operation in a pipeline, whose result lies in `span`.

    `logic` computes the result from the operands' values. If it is None, the node is a port, a hard
    block or storage.
    """

    name: str
    span: Span
    delay: OperationDelay
    operands: tuple["Wire", ...] = ()
    logic: Callable[..., Value] | None = None


WireBit = tuple[PipelineNode, int] | int  # (node, bit index in its result), or the constant 0 or 1


@dataclass(frozen=True, eq=False)
class Wire:
    """An integer in `span`, composed of constant bits and bits of nodes' results.

    Its methods only rearrange bits. Operations that need logic are in `Pipeline`.
    """

    # The bits are computed lazily, because most wires only serve to estimate a candidate's cost.
    bit_factory: Callable[[], list[WireBit]]
    span: Span
    depth: int = 0  # cycles from the inputs, if every operation were registered
    low_zero_bits: int = 0  # low bits known to be 0

    @cached_property
    def bits(self) -> list[WireBit]:
        """Return the bits, lowest first, in two's complement if `span` is signed."""
        return self.bit_factory()

    @cached_property
    def source_nodes(self) -> list[PipelineNode]:
        """Return the nodes that drive any of `bits`, in order and without duplicates."""
        return list({bit[0]: None for bit in self.bits if isinstance(bit, tuple)})

    @classmethod
    def from_node(cls, node: PipelineNode, depth: int = 0, low_zero_bits: int = 0) -> "Wire":
        """Return a wire for the result of `node`, whose lowest `low_zero_bits` bits are known to be
        0.
        """

        def list_bits() -> list[WireBit]:
            return [
                (node, k) if k >= low_zero_bits else 0
                for k in range(get_span_shape(node.span).width)
            ]

        return cls(list_bits, node.span, depth, low_zero_bits)

    @classmethod
    def create_input(cls, name: str, span: Span) -> "Wire":
        """Return a wire for a new input port called `name`, whose values lie in `span`."""
        return cls.from_node(PipelineNode(name, span, PORT_DELAY))

    @classmethod
    def from_constant(cls, value: int) -> "Wire":
        """Return a wire with the constant `value`."""
        span = Span(value, value)

        def list_bits() -> list[WireBit]:
            return [(value >> k) & 1 for k in range(get_span_shape(span).width)]

        return cls(list_bits, span, 0, count_trailing_zeros(value))

    @property
    def is_constant(self) -> bool:
        """Return whether `span` contains a single value."""
        return self.span.low == self.span.high

    def get_bit(self, bit_index: int) -> WireBit:
        """Return the bit at `bit_index`, extending with zeros below bit 0 and with the sign above
        the highest bit.
        """
        if bit_index >= len(self.bits):
            return self.bits[-1] if self.span.signed else 0
        return self.bits[bit_index] if bit_index >= 0 else 0

    def _map_bits(
        self, get_bit: Callable[[int], WireBit], span: Span, low_zero_bits: int = 0
    ) -> "Wire":
        """Return a wire in `span`, at the same depth as this one, whose bit k is `get_bit(k)`."""
        if span.low == span.high:
            return Wire.from_constant(span.low)
        return Wire(lambda: list(map(get_bit, range(span.bits))), span, self.depth, low_zero_bits)

    def extract_field(self, start_bit: int, span: Span, low_zero_bits: int = 0) -> "Wire":
        """Return the bit field that begins at `start_bit` and holds a value in `span`."""
        return self._map_bits(
            lambda bit_index: self.get_bit(start_bit + bit_index), span, low_zero_bits
        )

    def narrow_to(self, span: Span) -> "Wire":
        """Return this wire with its range narrowed to `span`. Nothing saturates, so the caller must
        have proved that range.
        """
        return self.extract_field(0, span.clip(self.span), self.low_zero_bits)

    def __rshift__(self, shift: int) -> "Wire":
        """Shift right by `shift` bits, rounding down. A negative `shift` shifts left."""
        if shift <= 0:
            return self << -shift
        span = Span(self.span.low >> shift, self.span.high >> shift)
        return self.extract_field(shift, span, max(self.low_zero_bits - shift, 0))

    def __lshift__(self, shift: int) -> "Wire":
        if shift <= 0:
            return self >> -shift if shift else self
        span = Span(self.span.low << shift, self.span.high << shift)
        return self.extract_field(-shift, span, self.low_zero_bits + shift)

    def take_low_bits(self, bit_count: int) -> "Wire":
        """Return the value modulo `2**bit_count`."""
        mask = (1 << bit_count) - 1
        if self.low_zero_bits >= bit_count:
            return Wire.from_constant(0)
        if self.span.low >> bit_count == self.span.high >> bit_count:
            span = Span(self.span.low & mask, self.span.high & mask)
        else:
            span = Span(0, mask)
        return self.extract_field(0, span, self.low_zero_bits)

    def merge_low_bits(self, lower: "Wire") -> "Wire":
        """Return the sum with `lower`, without an adder. `lower` must be unsigned, and fit within
        this wire's `low_zero_bits`.
        """
        span = Span(self.span.low + lower.span.low, self.span.high + lower.span.high)
        deeper_wire = max(self, lower, key=lambda wire: wire.depth)
        return deeper_wire._map_bits(
            lambda bit_index: (lower if bit_index < lower.span.bits else self).get_bit(bit_index),
            span,
            min(self.low_zero_bits, lower.low_zero_bits),
        )
