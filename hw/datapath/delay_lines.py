"""Delay lines, which delay values by a number of cycles in flip-flops, LUT RAM or block RAM."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value

from .cells import BRAM_LATENCY_CYCLES, Cells, MemoryReadPort, MemoryWritePort, add_generic_memory
from .fabric import Fabric, Resources
from .fixed_point import ceil_div

DEFAULT_FREQ_MHZ = 148.5  # the pixel clock of 1080p60
MIN_FREQ_MHZ, MAX_FREQ_MHZ = 1, 1000
MAX_LUT_RAM_CYCLES = 17  # the longest delay in one LUT RAM: 16 words plus the output register
LUT_RAM_CELL_BITS, LUT_RAM_CELL_LUTS = 4, 6
# A shorter delay, or one that replaces fewer flip-flops, is cheaper in registers.
MIN_LUT_RAM_CYCLES, MIN_LUT_RAM_FFS = 4, 32
BRAM_IO_REGISTER_CYCLES = 2  # one register before and one after a block RAM, for the long routes
MIN_BRAM_CYCLES = 2 * MAX_LUT_RAM_CYCLES
BRAM_COUNTER_RESOURCES = Resources(luts=12, ffs=18)
MAX_LINES_PER_BRAM = 12  # delay lines that share one block RAM memory


@dataclass(frozen=True)
class TimingSettings:
    """The target clock frequency, and the storage that delay lines may use.

    No output value depends on these settings.
    """

    freq_mhz: float = DEFAULT_FREQ_MHZ
    use_lut_ram: bool = True  # for circular buffers, if the device has LUT RAM
    max_delay_brams: float = 0  # block RAMs that delay lines may use, where that is cheaper


FULLY_PIPELINED = TimingSettings(MAX_FREQ_MHZ)  # a register after every operation, for small logic


@dataclass(frozen=True, eq=False)
class DelayLine:
    """Specifies that a value of `bits` bits, available in `start_cycle`, is needed `cycle_count`
    cycles later.

    `register_first` is for a value that settles late in its cycle: it is registered before it
    enters any memory.
    """

    name: str
    bits: int
    cycle_count: int
    start_cycle: int = 0
    register_first: bool = False


class DelayLineAllocator:
    """Allocates storage to delay lines, and builds them.

    Long delay lines share block RAM. The remainder of each uses circular buffers in LUT RAM, and
    then registers. Call `build_line` for each of `lines`, and then `build_brams`.
    """

    def __init__(self, lines: Sequence[DelayLine], fabric: Fabric, timing: TimingSettings) -> None:
        self._fabric, self._use_lut_ram = fabric, timing.use_lut_ram and fabric.has_lut_ram
        # Outside block RAM.
        self._remaining_cycles = {line: line.cycle_count - line.register_first for line in lines}
        # Each memory's delay, and its lines.
        self._bram_groups: list[tuple[int, list[DelayLine]]] = []
        self._bram_signals: dict[int, list[tuple[Signal, Signal]]] = defaultdict(list)
        self._pointers: dict[int, Signal] = {}  # of the latest circular buffer of each depth
        self._buffer_count = 0
        self.resources = Resources(ffs=sum(line.bits for line in lines if line.register_first))
        while group := self._choose_bram_group(timing.max_delay_brams - self.resources.brams):
            cycle_count, shared_lines = group
            self._bram_groups.append(group)
            self.resources += self._estimate_bram_resources(cycle_count, shared_lines)
            self._remaining_cycles |= {
                line: self._remaining_cycles[line] - cycle_count for line in shared_lines
            }
        for line, cycle_count in self._remaining_cycles.items():
            self.resources += self._estimate_logic_resources(line.bits, cycle_count)

    def _split_into_segments(self, bits: int, cycle_count: int) -> list[int]:
        """Split a delay of `cycle_count` cycles into segments: the cycles of each circular buffer,
        and 1 for each register.
        """
        segments = []
        while cycle_count:
            segment_cycles = min(cycle_count, MAX_LUT_RAM_CYCLES)
            use_buffer = (
                self._use_lut_ram
                and segment_cycles >= MIN_LUT_RAM_CYCLES
                and segment_cycles * bits >= MIN_LUT_RAM_FFS
            )
            segments += [segment_cycles] if use_buffer else [1] * segment_cycles
            cycle_count -= segment_cycles
        return segments

    def _estimate_logic_resources(self, bits: int, cycle_count: int) -> Resources:
        """Return the resources that delay `bits` bits by `cycle_count` cycles in LUT RAM and
        registers.
        """
        segments = self._split_into_segments(bits, cycle_count)
        pointer_widths = [
            (segment_cycles - 2).bit_length() for segment_cycles in segments if segment_cycles > 1
        ]
        lut_count = len(pointer_widths) * ceil_div(bits, LUT_RAM_CELL_BITS) * LUT_RAM_CELL_LUTS
        return Resources(luts=lut_count, ffs=len(segments) * bits + sum(pointer_widths))

    def _estimate_bram_resources(
        self, cycle_count: int, shared_lines: Sequence[DelayLine]
    ) -> Resources:
        """Return the resources that delay all of `shared_lines` by `cycle_count` cycles in one
        block RAM memory.
        """
        bits = sum(line.bits for line in shared_lines)
        brams = self._fabric.count_brams(_compute_bram_depth(cycle_count), bits, single_read=True)
        return Resources(brams=brams, ffs=BRAM_IO_REGISTER_CYCLES * bits) + BRAM_COUNTER_RESOURCES

    def _choose_bram_group(self, available_brams: float) -> tuple[int, list[DelayLine]] | None:
        """Return the delay and the lines of the next block RAM memory, or None if none within
        `available_brams` saves area.

        A group consists of lines that are adjacent in order of remaining length, and its delay is
        at most that of its shortest line. The result starts at the longest line for which a group
        saves area, and has the largest saving per block RAM.
        """
        remaining_cycles, area_cost = self._remaining_cycles, self._fabric.compute_area_cost
        lines = sorted(
            (line for line in remaining_cycles if remaining_cycles[line] >= MIN_BRAM_CYCLES),
            key=lambda line: -remaining_cycles[line],
        )
        max_depth, _ = self._fabric.bram_shapes[0]
        best_group, best_saving = None, 0.0
        for first in range(len(lines) if available_brams > 0 else 0):
            for last in range(first, min(first + MAX_LINES_PER_BRAM, len(lines))):
                shared_lines, cycle_count = (
                    lines[first : last + 1],
                    min(remaining_cycles[lines[last]], max_depth),
                )
                bram_resources = self._estimate_bram_resources(cycle_count, shared_lines)
                cost_before = sum(
                    area_cost(self._estimate_logic_resources(line.bits, remaining_cycles[line]))
                    for line in shared_lines
                )
                cost_after = sum(
                    area_cost(
                        self._estimate_logic_resources(
                            line.bits, remaining_cycles[line] - cycle_count
                        )
                    )
                    for line in shared_lines
                )
                saving_per_bram = (
                    cost_before - cost_after - area_cost(bram_resources)
                ) / bram_resources.brams
                if bram_resources.brams <= available_brams and saving_per_bram > best_saving:
                    best_group, best_saving = (cycle_count, shared_lines), saving_per_bram
            if best_group:
                break
        return best_group

    def build_line(self, m: Module, line: DelayLine, value: Value) -> Value:
        """Add `line` to `m`, and return the low `line.bits` bits of `value`, delayed. Each register
        is named after its cycle.
        """
        cycle = line.start_cycle

        def add_register(source: Value, cycle_count: int = 1) -> Signal:
            """Advance `cycle` by `cycle_count`, and return `source` in a register named after
            it.
            """
            nonlocal cycle
            cycle += cycle_count
            delayed = Signal(line.bits, name=f"{line.name}_c{cycle}", reset_less=True)
            m.d.sync += delayed.eq(source)
            return delayed

        value = add_register(value) if line.register_first else value
        for index, (cycle_count, shared_lines) in enumerate(self._bram_groups):
            if line in shared_lines:
                word = Signal(line.bits, name=f"{line.name}_word")
                self._bram_signals[index].append((add_register(value), word))
                value = add_register(word, cycle_count - 1)
        for segment_cycles in self._split_into_segments(line.bits, self._remaining_cycles[line]):
            if segment_cycles == 1:
                value = add_register(value)
            else:
                cycle += segment_cycles
                value = self._build_circular_buffer(
                    m, line, value, segment_cycles - 1, f"{line.name}_c{cycle}"
                )
        return value

    def _build_circular_buffer(
        self, m: Module, line: DelayLine, value: Value, depth: int, output_name: str
    ) -> Value:
        """Add a LUT RAM circular buffer of `depth` words, and return `value` delayed by `depth + 1`
        cycles.

        Each cycle reads the oldest word and overwrites it, so the pointer's initial value does not
        matter.
        """
        name, self._buffer_count = f"{line.name}_buffer{self._buffer_count}", self._buffer_count + 1
        # Only the first buffer of each depth has a counter. The rest copy the previous pointer.
        previous_pointer = self._pointers.get(depth)
        initial_pointer = 0 if previous_pointer is None else (previous_pointer.init + 1) % depth
        pointer = Signal(
            range(depth), name=f"{name}_pointer", init=initial_pointer, reset_less=True
        )
        m.d.sync += pointer.eq(
            _decrement_pointer(pointer, depth) if previous_pointer is None else previous_pointer
        )
        self._pointers[depth] = pointer
        contents, write_port = (
            np.zeros((depth, line.bits), np.uint8),
            MemoryWritePort(pointer, value, Const(1)),
        )
        (word,) = add_generic_memory(m, name, contents, [pointer], write_port, "distributed")
        word.name = output_name
        return word

    def build_brams(self, m: Module, cells: Cells) -> None:
        """Add the shared block RAMs to `m`, after `build_line` has built every line."""
        for index, (cycle_count, shared_lines) in enumerate(self._bram_groups):
            name, depth = (
                f"{shared_lines[0].name}_delay_ram{index}",
                _compute_bram_depth(cycle_count),
            )
            read_address = Signal(range(depth), name=f"{name}_read", reset_less=True)
            write_address = Signal(range(depth), name=f"{name}_write", init=1, reset_less=True)
            m.d.sync += [
                read_address.eq(_decrement_pointer(read_address, depth)),
                write_address.eq(read_address),
            ]
            write_data, read_data = (
                Cat(signals) for signals in zip(*self._bram_signals[index], strict=True)
            )
            contents = np.zeros((depth, sum(line.bits for line in shared_lines)), np.uint8)
            write_port = MemoryWritePort(write_address, write_data, Const(1), allow_folding=True)
            cells.add_memory(
                m, name, contents, [MemoryReadPort(read_address, read_data)], write_port
            )


def _compute_bram_depth(cycle_count: int) -> int:
    """Return the depth of a block RAM circular buffer that delays by `cycle_count` cycles,
    including its registers.

    Each address is written in the cycle after it is read.
    """
    return cycle_count - BRAM_IO_REGISTER_CYCLES - BRAM_LATENCY_CYCLES + 1


def _decrement_pointer(pointer: Value, depth: int) -> Value:
    """Return `pointer - 1`, modulo `depth`."""
    return Mux(pointer == 0, depth - 1, pointer - 1)


class StandaloneDelayLine(DelayLineAllocator):
    """A single delay line that shares no storage with others."""

    def __init__(self, line: DelayLine, fabric: Fabric, timing: TimingSettings) -> None:
        super().__init__([line], fabric, timing)
        self._line = line

    def build_delay(self, m: Module, value: Value, cells: Cells) -> Value:
        """Add the delay line to `m`, and return the delayed `value`."""
        delayed = self.build_line(m, self._line, value)
        self.build_brams(m, cells)
        return delayed
