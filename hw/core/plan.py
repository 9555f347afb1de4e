"""A complete core as data: its stages and the widths of its ports."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..datapath.circuit import Circuit
from ..datapath.delay_lines import (
    DelayLine,
    DelayLineAllocator,
    StandaloneDelayLine,
    TimingSettings,
)
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import Ints, Span
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from ..datapath.writable import WritablePipeline
from ..stages.stage import InputTap, Stage, run_stages

MODEL_BLOCK_PIXELS = 1 << 14  # small enough for the model's arrays to stay in the processor's cache


def list_channel_ports(prefix: str, lane_count: int) -> list[str]:
    """Return the names of a stage's ports with `prefix` "in" or "out": `in_r` and so on, or `in_r0`
    if there are several lanes.
    """
    return [
        f"{prefix}_{c}{lane if lane_count > 1 else ''}" for lane in range(lane_count) for c in "rgb"
    ]


def build_stage_lanes(
    stage: Stage,
    spans: Sequence[Span],
    p: Pipeline,
    lane_count: int = 1,
    tap: InputTap | None = None,
) -> tuple[list[Wire], list[Wire]]:
    """Add `lane_count` copies of `stage` to `p`, for inputs in `spans`. Return the input wires and
    the output wires.

    The inputs for `tap` follow the channels of all lanes.
    """
    inputs, tap_inputs, outputs = [], [], []
    for lane in range(lane_count):
        rgb = list(map(Wire.create_input, list_channel_ports("in", lane_count)[3 * lane :], spans))
        for name, span in tap.spans.items() if tap else ():
            rgb.append(Wire.create_input(f"{name}{lane if lane_count > 1 else ''}", span))
        inputs += rgb[:3]
        tap_inputs += rgb[3:]
        outputs += stage.build(p, [x.narrow_to(x.span) for x in rgb])
    return inputs + tap_inputs, p.align_wires(outputs)


def _get_output_spans(circuit: Circuit) -> tuple[Span, ...]:
    """Return the ranges of the three output channels of a stage's `circuit`."""
    return tuple(wire.span for wire in circuit.outputs.values())[:3]


class _StageSchedule(NamedTuple):
    """The properties of a stage's circuit that do not depend on the storage of its delay lines."""

    latency: int
    base_resources: Resources
    delay_lines: list[DelayLine]
    output_spans: tuple[Span, ...]


@dataclass(frozen=True)
class Plan:
    """The stages and port formats that define both the model and the hardware of a core.

    `input` and `output` are the ranges of the codes. A port carries each channel in the width of
    its span, in two's complement if the span is signed.
    """

    stages: tuple[Stage, ...]
    input: Span
    output: Span
    pixels_per_clock: int = 1
    user_bits: int = 3
    fabric: Fabric = Fabric()  # noqa: RUF009 (frozen)
    writable: bool = False  # every table is RAM on a write bus
    timing: TimingSettings = TimingSettings()  # noqa: RUF009 (frozen)

    @property
    def tables(self) -> list[Table]:
        """Return the tables of all stages, in the order of their numbers on the write bus."""
        return [table for stage in self.stages for table in stage.tables]

    def build_circuits(self) -> Iterator[Circuit]:
        """Yield a new circuit for each stage in turn. In a writable plan, `flip` is its last input
        and last output.
        """
        spans, timing = (self.input,) * 3, self.timing
        for stage in self.stages:
            yield (circuit := self._build_circuit(stage, spans, timing))
            spans = _get_output_spans(circuit)
            delay_brams = circuit.resources.brams - circuit.pipeline.base_resources.brams
            timing = replace(timing, max_delay_brams=timing.max_delay_brams - delay_brams)

    def _build_circuit(
        self, stage: Stage, spans: Sequence[Span], timing: TimingSettings
    ) -> Circuit:
        """Return a new circuit for `stage`, whose inputs lie in `spans`."""
        table_numbers = {table: k for k, table in enumerate(self.tables)}
        p = (
            WritablePipeline(self.fabric, table_numbers, self.pixels_per_clock)
            if self.writable
            else Pipeline(self.fabric)
        )
        tap = stage.get_input_tap(self.input) if stage.reads_input else None
        inputs, results = build_stage_lanes(stage, spans, p, self.pixels_per_clock, tap)
        outputs = dict(zip(list_channel_ports("out", self.pixels_per_clock), results, strict=True))
        if isinstance(p, WritablePipeline):
            inputs, outputs = [*inputs, p.flip], outputs | {"out_flip": p.flip}
        return Circuit(p, inputs, outputs, timing)

    def _get_schedule(self, stage: Stage, spans: tuple[Span, ...]) -> _StageSchedule:
        """Return the schedule of `stage` for inputs in `spans`.

        It is stored on `stage`, because the compiler tries many plans that differ only in their
        other stages or in the storage of their delay lines.
        """
        timing = TimingSettings(self.timing.freq_mhz)
        key = spans, replace(self, stages=(), timing=timing)
        schedules = vars(stage).setdefault("_schedules", {})
        if key not in schedules:
            circuit = self._build_circuit(stage, spans, timing)
            schedules[key] = _StageSchedule(
                circuit.latency,
                circuit.pipeline.base_resources,
                circuit.delay_lines,
                _get_output_spans(circuit),
            )
        return schedules[key]

    @cached_property
    def _circuit_summaries(self) -> list[tuple[int, Resources, float]]:
        """Return each stage's latency, its resources, and its block RAM count without delay
        lines.
        """
        summaries, spans, timing = [], (self.input,) * 3, self.timing
        for stage in self.stages:
            latency, base_resources, delay_lines, spans = self._get_schedule(stage, spans)
            delays = DelayLineAllocator(delay_lines, self.fabric, timing).resources
            summaries.append((latency, base_resources + delays, base_resources.brams))
            timing = replace(timing, max_delay_brams=timing.max_delay_brams - delays.brams)
        return summaries

    @property
    def stage_costs(self) -> list[tuple[int, Resources]]:
        """Return each stage's latency in cycles and its resources."""
        return [(latency, resources) for latency, resources, _ in self._circuit_summaries]

    @property
    def latency(self) -> int:
        """Return the number of cycles from input to output, including the input register."""
        return 1 + sum(latency for latency, _ in self.stage_costs)

    def build_delay_lines(self) -> list[StandaloneDelayLine]:
        """Return a new delay line for the tap of each stage that reads the input, followed by one
        for the user bits.

        They may use the part of `timing.max_delay_brams` that the stages' own delay lines leave.
        """
        lines, cycle_count = [], 0
        for stage, (latency, _) in zip(self.stages, self.stage_costs, strict=True):
            if stage.reads_input:
                name, spans, logic = stage.get_input_tap(self.input)
                bits = sum(span.bits for span in spans.values()) * self.pixels_per_clock
                lines.append(
                    DelayLine(name, bits, cycle_count, register_first=bool(logic and cycle_count))
                )
            cycle_count += latency
        lines.append(DelayLine("user", self.user_bits, self.latency))
        used_brams, delay_lines = (
            sum(
                resources.brams - table_brams
                for _, resources, table_brams in self._circuit_summaries
            ),
            [],
        )
        for line in lines:
            timing = replace(self.timing, max_delay_brams=self.timing.max_delay_brams - used_brams)
            delay_lines.append(StandaloneDelayLine(line, self.fabric, timing))
            used_brams += delay_lines[-1].resources.brams
        return delay_lines

    @cached_property
    def resources(self) -> Resources:
        """Return the resources of the whole core: the stages, the delay lines and the input
        registers.
        """
        ffs = 3 * self.input.bits * self.pixels_per_clock + self.latency  # the input, and `valid`
        overhead = sum((line.resources for line in self.build_delay_lines()), Resources(ffs=ffs))
        return sum((resources for _, resources in self.stage_costs), overhead)

    def model(self, codes: ArrayLike) -> Ints:
        """Return the output codes for input `codes` of shape `(..., 3)`, bit for bit as in
        hardware.
        """
        codes = np.asarray(codes)
        pixels = codes.reshape(-1, 3)
        result = np.empty((3, len(pixels)), dtype=np.int64).T  # each channel contiguous
        for start in range(0, len(pixels), MODEL_BLOCK_PIXELS):
            block = slice(start, start + MODEL_BLOCK_PIXELS)
            rgb = run_stages(self.stages, [pixels[block, c].astype(np.int64) for c in range(3)])
            for c in range(3):
                result[block, c] = rgb[c]
        return result.reshape(codes.shape)
