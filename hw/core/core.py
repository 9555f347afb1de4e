"""The core component: a plan's stages between two pixel streams."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

from amaranth import Cat, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.commented_module import CommentedModule
from ..datapath.delay_lines import StandaloneDelayLine
from ..datapath.wire import PipelineNode, Wire, get_span_shape
from ..datapath.writable import TABLE_BUS, WritablePipeline
from ..stages.stage import Stage
from .plan import Plan

_WRITABLE_STAGE_COMMENTS = (
    "Nodes and binary point positions depend on the look loaded through bus",
)


class Core(wiring.Component):
    """A colour pipeline in the `sync` domain. There is no back-pressure.

    Parameters
    ----------
    plan
        The stages and port widths to build.
    cells
        Builds the memories and multipliers. The default is generic Amaranth.
    stage_comments
        For each stage, the compiler's comment lines for the header of its Verilog module.

    Members
    -------
    in_valid, out_valid
        A word accepted in any cycle leaves `latency` cycles later. Reset drops words in flight.
    in_data, out_data
        R, G, B from the low bits up, the earlier pixel lowest.
    in_user, out_user
        Delayed in every cycle, whether valid or not, and also during reset.
    bus, flip
        Only for a writable plan. The tables written on `bus` take effect from the word that
        enters together with `flip`.
    """

    in_valid: Signal
    in_data: Signal
    in_user: Signal
    out_valid: Signal
    out_data: Signal
    out_user: Signal
    bus: Any
    flip: Signal

    def __init__(
        self,
        plan: Plan,
        *,
        cells: Cells | None = None,
        stage_comments: Sequence[Sequence[str]] = (),
    ) -> None:
        self.plan = plan
        self.latency = plan.latency
        self._cells = cells or Cells()
        self._stage_comments = stage_comments or [
            _WRITABLE_STAGE_COMMENTS if plan.writable else ()
        ] * len(plan.stages)
        members = build_stream_members(plan)
        super().__init__(members | ({"bus": In(TABLE_BUS), "flip": In(1)} if plan.writable else {}))

    def elaborate(self, platform: object) -> Module:
        m, plan = Module(), self.plan
        data, code_bits = delay_signal(m, self.in_data, 1, "data"), plan.input.bits
        codes, (*tap_lines, user_line) = _split_word(data, code_bits), plan.build_delay_lines()
        values = [*codes, self.flip] if plan.writable else codes
        bus = self.bus if plan.writable else None
        for index, (stage, circuit) in enumerate(
            zip(plan.stages, plan.build_circuits(), strict=True), 1
        ):
            comments = _build_stage_comments(index, stage, circuit, self._stage_comments[index - 1])
            module = CommentedModule(circuit.build_module(self._cells), comments)
            m.submodules[format_stage_name(index, stage.kind)] = module
            inputs, results = circuit.ports
            if stage.reads_input:
                values = [*values, *self._build_input_tap(m, stage, codes, tap_lines.pop(0))]
            m.d.comb += [x.eq(value) for x, value in zip(inputs, values, strict=True)]
            values = results
            if isinstance(circuit.pipeline, WritablePipeline):
                m.d.comb += circuit.pipeline.bus[0].eq(bus)
                bus = circuit.pipeline.bus[1]
        values = values[: 3 * plan.pixels_per_clock]
        outputs = [Signal(get_span_shape(plan.output), name="channel") for _ in values]
        m.d.comb += [y.eq(value) for y, value in zip(outputs, values, strict=True)]
        m.d.comb += [
            self.out_data.eq(Cat(outputs)),
            self.out_valid.eq(delay_signal(m, self.in_valid, self.latency, "valid", reset=True)),
            self.out_user.eq(user_line.build_delay(m, self.in_user, self._cells)),
        ]
        return m

    def _build_input_tap(
        self, m: Module, stage: Stage, codes: list[Value], tap_line: StandaloneDelayLine
    ) -> list[Value]:
        """Compute the input tap of `stage` from each lane of `codes`, and return its values delayed
        by `tap_line`.
        """
        if logic := stage.get_input_tap(self.plan.input).logic:
            codes = [
                x for start in range(0, len(codes), 3) for x in logic(*codes[start : start + 3])
            ]
        delayed = tap_line.build_delay(m, Cat(codes), self._cells)
        return [
            delayed[start:end] for start, end in pairwise(accumulate(map(len, codes), initial=0))
        ]


def _split_word(word: Value, field_bits: int) -> list[Value]:
    """Return `word` as fields of `field_bits` bits, lowest first."""
    return [word[offset : offset + field_bits] for offset in range(0, len(word), field_bits)]


def build_stream_members(plan: Plan) -> dict[str, wiring.Member]:
    """Return the signature members that every core has, with the widths that `plan` gives them."""
    channel_count = 3 * plan.pixels_per_clock
    return {
        "in_valid": In(1),
        "in_data": In(channel_count * plan.input.bits),
        "in_user": In(plan.user_bits),
        "out_valid": Out(1),
        "out_data": Out(channel_count * plan.output.bits),
        "out_user": Out(plan.user_bits),
    }


def format_stage_name(index: int, kind: str) -> str:
    """Return the instance name of stage `index`, counted from 1, such as `stage2_matrix`."""
    return f"stage{index}_" + "_".join(word.lower() for word in kind.split() if word.isalpha())


def _build_stage_comments(
    index: int, stage: Stage, circuit: Circuit, compiler_comments: Sequence[str]
) -> list[str]:
    """Return the comment lines for the Verilog module of stage `index`, including
    `compiler_comments`.
    """

    def format_ranges(wires: Iterable[PipelineNode | Wire]) -> str:
        spans = zip("rgb", (wire.span for wire in wires), strict=False)
        return ", ".join(f"{channel} {span.low} to {span.high}" for channel, span in spans)

    return [
        f"Stage {index}: {stage.kind}; {stage}",
        *compiler_comments,
        "Input words, in two's complement if they can be negative: "
        f"{format_ranges(circuit.inputs)}",
        f"Output words: {format_ranges(circuit.outputs.values())}",
        f"Latency: {circuit.latency} clocks",
    ]


def delay_signal(
    m: Module, value: Value, cycle_count: int, name: str, reset: bool = False
) -> Value:
    """Return `value` delayed by `cycle_count` cycles in a shift register, which has a reset only if
    `reset` is set.

    Using one wide register keeps the Verilog short and fast to simulate.
    """
    if not cycle_count:
        return value
    shift_register = Signal(len(value) * cycle_count, name=f"{name}_line", reset_less=not reset)
    m.d.sync += shift_register.eq(Cat(value, shift_register))
    return shift_register[-len(value) :]
