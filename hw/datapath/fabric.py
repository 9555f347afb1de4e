"""The resources that a device provides, and those that a design uses."""

import math
from dataclasses import dataclass, replace
from functools import cache

from .fixed_point import Span, ceil_div

MAX_LUT_TABLE_DEPTH = 64  # a deeper table is too slow in LUTs
FFS_PER_LUT = 4  # in an area cost, this many flip-flops count as one LUT
RESOURCE_NAMES = {
    "brams": "block RAMs",
    "multipliers": "multipliers",
    "luts": "LUTs",
    "ffs": "flip-flops",
}


@dataclass(frozen=True)
class Resources:
    """Counts of FPGA resources. Block RAMs and multipliers are exact; LUTs and flip-flops are
    estimates.

    `brams` is an int, unless the device's blocks split in two and an odd number of halves is used.
    """

    brams: float = 0
    multipliers: int = 0
    luts: int = 0
    ffs: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.brams, float) and self.brams.is_integer():
            object.__setattr__(self, "brams", int(self.brams))

    @property
    def without_ffs(self) -> "Resources":
        """Return a copy with `ffs` set to 0, because that estimate is too inaccurate to reject a
        design.
        """
        return replace(self, ffs=0)

    def __add__(self, other: "Resources") -> "Resources":
        return Resources(
            self.brams + other.brams,
            self.multipliers + other.multipliers,
            self.luts + other.luts,
            self.ffs + other.ffs,
        )


@dataclass(frozen=True)
class ResourceOverflow:
    """Records that a design has `needed` units of `resource`, but `device` has only `available`.

    `resource` is the name of a field of `Resources`.
    """

    resource: str
    needed: float
    available: float
    device: str

    def __str__(self) -> str:
        name = RESOURCE_NAMES[self.resource]
        return f"needs {self.needed:,} {name} and {self.device} has {self.available:,}"


@dataclass(frozen=True)
class Fabric:
    """A device's capacity, and the geometry of the hard blocks that tables and products are mapped
    to.

    The defaults describe an ECP5 of unlimited size. `bram_shapes` lists a block RAM's (depth,
    width) modes, shallowest first. The two cost weights give the area cost of a hard block in LUTs.
    """

    name: str = "generic"
    capacity: Resources | None = None
    bram_shapes: tuple[tuple[int, int], ...] = (
        (1024, 18),
        (2048, 9),
        (4096, 4),
        (8192, 2),
        (16384, 1),
    )
    bram_read_ports: int = 2
    multiplier_bits: int = 18
    max_stage_multipliers: float = math.inf  # a stage builds further products from adders
    max_adder_operand_bits: int = 0  # a product with an operand this narrow is built from adders
    has_lut_ram: bool = True  # whether LUTs can be written at run time
    bram_cost_weight: float = 200
    multiplier_cost_weight: float = 120
    has_half_brams: bool = False  # whether a block RAM can serve as two of half the width
    wider_multiplier_bits: int | None = None  # if one operand may have more than `multiplier_bits`
    has_unsigned_multiplier: bool = True  # if not, an unsigned operand loses one bit to the sign
    delay_scale: float = 1  # its logic delays, as a multiple of those in `delays`

    def compute_area_cost(self, resources: Resources) -> float:
        """Return the area cost of `resources` as one number, in LUTs."""
        hard_block_cost = (
            resources.brams * self.bram_cost_weight
            + resources.multipliers * self.multiplier_cost_weight
        )
        return hard_block_cost + resources.luts + resources.ffs / FFS_PER_LUT

    def find_overflows(self, resources: Resources) -> list[ResourceOverflow]:
        """Return an overflow for each count in `resources` that exceeds `capacity`. The list is
        empty if they fit.
        """
        if self.capacity is None:
            return []
        overflows = []
        for resource in RESOURCE_NAMES:
            needed, available = getattr(resources, resource), getattr(self.capacity, resource)
            if needed > available:
                overflows.append(ResourceOverflow(resource, needed, available, self.name))
        return overflows

    def choose_bram_shape(self, depth: int) -> tuple[int, int]:
        """Return the (depth, width) of the widest block RAM mode that holds `depth` words."""
        return next(shape for shape in self.bram_shapes if shape[0] >= depth)

    def can_fold(self, depth: int, single_read: bool) -> bool:
        """Return whether a block RAM that holds `depth` words can be folded to twice its width.

        The words must fill at most half of the block, and `single_read` must leave its second port
        unused. That port then reads more bits of the same word from the block's upper half. In a
        writable memory, the ports combine their data pins: one only writes, and the other only
        reads.
        """
        return single_read and self.bram_read_ports == 2 and 2 * depth <= self.bram_shapes[0][0]

    def count_brams(self, depth: int, width: int, single_read: bool = False) -> float:
        """Return the number of block RAMs in one row that holds `depth` words of `width` bits.

        The blocks of a row share one address, and need no multiplexer. `single_read` is as for
        `can_fold`.
        """
        _, bram_width = self.choose_bram_shape(depth)
        if self.has_half_brams:
            bram_width *= 2 if self.can_fold(depth, single_read) else 1
            half_count = ceil_div(width, bram_width // 2) if bram_width > 1 else math.inf
            return min(ceil_div(width, bram_width), half_count / 2)
        column_count = ceil_div(width, bram_width)
        return ceil_div(column_count, 2) if self.can_fold(depth, single_read) else column_count

    def get_multiplier_widths(self, a: Span, b: Span) -> list[tuple[int, int]]:
        """Return how many bits of `a` and of `b` one multiplier accepts, for each of the two
        operand orders.
        """
        narrow_bits, wide_bits = (
            self.multiplier_bits,
            self.wider_multiplier_bits or self.multiplier_bits,
        )
        a_sign_bits, b_sign_bits = (not (x.signed or self.has_unsigned_multiplier) for x in (a, b))
        return [
            (wide_bits - a_sign_bits, narrow_bits - b_sign_bits),
            (narrow_bits - a_sign_bits, wide_bits - b_sign_bits),
        ]

    def choose_row_depth(self, depth: int, width: int, single_read: bool = False) -> int:
        """Return the row depth with the lowest area cost for a memory of `depth` words of `width`
        bits.

        Deeper rows need fewer multiplexers. `single_read` is as for `can_fold`.
        """
        return _choose_row_depth(self, depth, width, single_read)

    def split_into_rows(self, depth: int, width: int, single_read: bool = False) -> list[range]:
        """Return the address range of each row of block RAMs in a memory of `depth` words of
        `width` bits.
        """
        row_depth = self.choose_row_depth(depth, width, single_read)
        return [range(start, min(start + row_depth, depth)) for start in range(0, depth, row_depth)]


@cache
def _choose_row_depth(fabric: Fabric, depth: int, width: int, single_read: bool) -> int:
    """Implement `Fabric.choose_row_depth`, with a cache."""

    def compute_area_cost(row_depth: int) -> float:
        full_rows, last_row_depth = divmod(depth, row_depth)
        bram_count = full_rows * fabric.count_brams(row_depth, width) + (
            fabric.count_brams(last_row_depth, width, single_read) if last_row_depth else 0
        )
        multiplexer_luts = (ceil_div(depth, row_depth) - 1) * width
        return bram_count * fabric.bram_cost_weight + multiplexer_luts

    return min((row_depth for row_depth, _ in fabric.bram_shapes), key=compute_area_cost)
