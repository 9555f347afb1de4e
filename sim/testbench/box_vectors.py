"""Generates the video of a box's exported bench, its looks, and each look's expected output."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ...gen.box.build import BoxDesign
from ...gen.box.shape import BoxShape
from ...gen.box.slots import CubeSlot, CurveSlot
from ...gen.compiler.vectors import VALID_ONLY_HANDSHAKES, PortColumns, pack_words
from ...gen.ir.signals import VideoSignal
from ...gen.video.adapter import VideoWrapper
from ...hw.core.chroma import upsample_chroma
from ...hw.core.plan import Plan
from ...hw.datapath.fixed_point import Ints
from ...hw.raw.settings import FrontEndSettings
from .box_patterns import Choosers, Pattern

# A few short frames repeat during loads. The long frames after them are sent once for each look.
LOOP_FRAME_LINES, LONG_FRAME_LINES = (3, 6, 4, 7, 5), 64
MIN_LINE_WORD_PAIRS, MAX_LINE_WORD_PAIRS = 4, 24
WORDS_PER_CUBE_POINT, WORDS_PER_CURVE_ENTRY, WORDS_PER_SEGMENT = 2, 8, 32
MIN_WORD_COUNT, MAX_WORD_COUNT = 1 << 11, 1 << 17
# Sorted thresholds that span all inputs have fixed high bits. These ranges of inputs vary them.
THRESHOLD_WINDOWS = (0, 1 / 3), (2 / 3, 1)
MAX_LOOK_COUNT = 7 + 2 * len(THRESHOLD_WINDOWS)  # including the power-up look

HANDSHAKES = {
    "plain": VALID_ONLY_HANDSHAKES,
    "axi": (("s_axis_tvalid", "s_axis_tready"), ("m_axis_tvalid", "m_axis_tready")),
    "stream": (("i__valid", "i__ready"), ("o__valid", "o__ready")),
}


@dataclass(frozen=True)
class BenchLook:
    """One state of a box, and the number of output words that are checked with it."""

    title: str
    plan: Plan
    word_count: int
    settings: FrontEndSettings | None = None  # of any ARRIRAW front end


class BoxVideo:
    """Random video for the outermost ports of `design`, whose frames `frame_bit` marks."""

    def __init__(self, design: BoxDesign, frame_bit: int, seed: int) -> None:
        self._design, self._seed, self._plan = design, seed, design.contents.plan
        rgb = VideoSignal()
        wrappers = (x for x in design.wrappers if isinstance(x, VideoWrapper))
        self.wrapper = next(wrappers, VideoWrapper(rgb, rgb, "plain"))
        self._curve_word_count, total_word_count = _count_required_words(design.shape)
        self._generate_frames(np.random.default_rng(seed), frame_bit, total_word_count)

    def _generate_frames(self, rng: np.random.Generator, frame_bit: int, word_count: int) -> None:
        """Generate the input frames, which give at least `word_count` output words."""
        plan, chroma = self._plan, self.wrapper.chroma
        line_words, frame_lines = np.empty(0, np.int64), []
        while len(frame_lines) <= len(LOOP_FRAME_LINES) or line_words.sum() < word_count:
            frame_lines.append((*LOOP_FRAME_LINES[len(frame_lines) :], LONG_FRAME_LINES)[0])
            line_pairs = rng.integers(MIN_LINE_WORD_PAIRS, MAX_LINE_WORD_PAIRS + 1, frame_lines[-1])
            line_words = np.append(line_words, 2 * line_pairs)
        self._line_ends, last_lines = np.cumsum(line_words), np.cumsum(frame_lines) - 1
        self._frame_ends = self._line_ends[last_lines]
        self._loop_word_count = int(self._frame_ends[len(LOOP_FRAME_LINES) - 1])

        shape = self.word_count * plan.pixels_per_clock, chroma.channel_counts[0]
        self.pixels = rng.integers(0, plan.input.high + 1, shape)
        self._lines = np.split(self.pixels, self._line_ends[:-1] * plan.pixels_per_clock)
        # Unless the interface is AXI4-Stream, the marker stays high for a frame's first line.
        is_marked = np.isin(np.arange(self.word_count), [0, *self._frame_ends])
        if self.wrapper.interface != "axi":
            is_first_line = np.isin(np.arange(len(line_words)), [0, *(last_lines + 1)])
            is_marked = np.repeat(is_first_line, line_words)
        self._user = rng.integers(0, 2, (self.word_count, plan.user_bits))
        self._user[:, frame_bit] = is_marked
        if self.wrapper.interface != "plain":
            self._user[:, -1] = np.isin(np.arange(1, self.word_count + 1), self._line_ends)

    @property
    def word_count(self) -> int:
        """The number of output words for the whole video."""
        return int(self._frame_ends[-1])

    def count_input_words(self, output_word_count: int) -> int:
        """Return the number of input words in the frames that give `output_word_count` words."""
        return output_word_count

    def _get_settings(self, look_index: int) -> FrontEndSettings | None:
        """Return the settings of any ARRIRAW front end in the look `look_index`."""
        return None

    def _get_stage_inputs(self, settings: FrontEndSettings | None) -> Ints:
        """Return the pixels that the first stage receives in a look with `settings`."""
        if self.wrapper.chroma.input:
            return np.vstack([upsample_chroma(line) for line in self._lines])
        return self.pixels

    def generate_looks(self) -> list[BenchLook]:
        """Return the power-up look, and then the test patterns in the order of their loads.

        Loads alternate between a table's banks, so each bank gets a pattern and its inverse.
        """
        seed = 4 * self._seed
        has_thresholds = any(
            isinstance(slot, CurveSlot) and slot.segments for slot in self._design.shape.slots
        )
        patterns = [
            Pattern(seed + 2, is_extreme=True),
            *(Pattern(seed + k, is_inverted) for is_inverted in (False, True) for k in (0, 1)),
            *(Pattern(seed, window=x) for x in THRESHOLD_WINDOWS if has_thresholds for _ in (0, 1)),
            Pattern(seed + 3, is_extreme=True),
        ]
        get_stage_inputs = cache(self._get_stage_inputs)
        looks = [BenchLook("the power-up look", self._plan, self.word_count, self._get_settings(0))]
        short_count = next(int(end) for end in self._frame_ends if end >= self._curve_word_count)
        bank_choosers: list[Choosers] = [{}, {}]
        for number, pattern in enumerate(patterns, 1):
            word_count = short_count if pattern.is_extreme or pattern.window else self.word_count
            settings = self._get_settings(number)
            inputs = get_stage_inputs(settings)[: word_count * self._plan.pixels_per_clock]
            stages = pattern.fill_stages(looks[-1].plan.stages, inputs, bank_choosers[number % 2])
            plan = replace(self._plan, stages=stages)
            looks.append(BenchLook(f"test pattern {number}", plan, word_count, settings))
        return looks

    def get_bypass_look(self) -> BenchLook | None:
        """Return what a single-bank box shows while its cube is written."""
        bypass = self._design.contents.bypass
        return bypass and BenchLook("the bypass", bypass.converter, self._loop_word_count)

    def pack_inputs(self) -> PortColumns:
        """Return the value of each input port in each transfer."""
        return self._pack_ports(self.pixels, is_output=False)

    def compute_outputs(self, looks: Sequence[BenchLook]) -> PortColumns:
        """Return the expected transfers of each of `looks`, one look after another."""
        columns: PortColumns = {}
        for look in looks:
            for port, values in self._compute_look_outputs(look).items():
                columns.setdefault(port, []).extend(values)
        return columns

    def _compute_look_outputs(self, look: BenchLook) -> PortColumns:
        lines = self._lines[: np.searchsorted(self._line_ends, look.word_count) + 1]
        pixels = np.vstack(self.wrapper.chroma.model(look.plan, lines))
        return self._pack_ports(pixels, is_output=True)

    def build_setup(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """Return the fields of `bench.json` for the video of the box with `manifest`."""
        manifest = self.wrapper.extend_manifest(manifest) | manifest
        layout = {
            side: {"channels": manifest[f"{prefix}_channels"], "bits": manifest[f"{prefix}_bits"]}
            for side, prefix in (("input", "in"), ("output", "out"))
        }
        source, sink = HANDSHAKES[self.wrapper.interface]
        needs_unbroken_lines = self.wrapper.chroma and self.wrapper.interface == "plain"
        return {
            "input": {"valid": source[0], "ready": source[1]},
            "output": {"valid": sink[0], "ready": sink[1]},
            "loop_words": self.count_input_words(self._loop_word_count),
            "frame_ends": list(map(self.count_input_words, self._frame_ends.tolist())),
            "line_ends": self._line_ends.tolist() if needs_unbroken_lines else None,
            "pixels": layout | {"lanes": manifest["pixels_per_clock"]},
        }

    def _pack_ports(self, pixels: Ints, is_output: bool) -> PortColumns:
        """Return the ports' values on one side, for the first words of the video."""
        plan = self._plan
        bits = (plan.output if is_output else plan.input).bits
        fields = pixels[:, self.wrapper.channel_orders[is_output]]
        fields = fields.reshape(len(pixels) // plan.pixels_per_clock, -1)
        data, user = pack_words(fields, bits), self._user[: len(fields)]
        if self.wrapper.interface == "axi":
            bus = "m_axis" if is_output else "s_axis"
            first_flags, last_flags = user.T.tolist()
            return {f"{bus}_tdata": data, f"{bus}_tuser": first_flags, f"{bus}_tlast": last_flags}
        user_words = (user << np.arange(plan.user_bits)).sum(axis=1).tolist()
        if self.wrapper.interface == "plain":
            side = "out" if is_output else "in"
            return {f"{side}_data": data, f"{side}_user": user_words}
        data_bits = fields.shape[1] * bits
        payloads = [x | (y << data_bits) for x, y in zip(data, user_words, strict=True)]
        return {"o__payload" if is_output else "i__payload": payloads}


def _count_required_words(shape: BoxShape) -> tuple[int, int]:
    """Return how many random words read nearly all entries: of the curves, and of every table."""
    curve_words, cube_words = MIN_WORD_COUNT, 0
    for slot, span in zip(shape.slots, shape.slot_input_spans, strict=True):
        if isinstance(slot, CurveSlot):
            word_count = WORDS_PER_SEGMENT * slot.segments or WORDS_PER_CURVE_ENTRY << span.bits
            curve_words = max(curve_words, word_count)
        elif isinstance(slot, CubeSlot):
            cube_words = WORDS_PER_CUBE_POINT * slot.points**3
    return curve_words, min(max(curve_words, cube_words), MAX_WORD_COUNT)
