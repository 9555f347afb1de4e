"""Generates the video of the exported bench of a box with an ARRIRAW input."""

from typing import Any

import numpy as np

from ...gen.compiler.vectors import PortColumns, pack_words
from ...hw.datapath.fixed_point import Ints, ceil_div
from ...hw.raw.front_end import build_frame_markers, compute_frame_cycles, compute_sensor_rgb
from ...hw.raw.photosite import CODE_SPAN, linearise_codes
from ...hw.raw.settings import GAIN_FRAC_BITS, FrontEndSettings
from ...hw.raw.unpack import CODE_BITS, MINI_PACKING, WORD_BITS
from .box_vectors import BenchLook, BoxVideo

FRAME_WIDTH, FRAME_HEIGHT, LOOP_FRAME_COUNT = 24, 8, 2  # Such a frame fills whole words.
GAIN_RANGE = 0.9, 1.2  # Larger gains would clip most of the noise.


class RawBoxVideo(BoxVideo):
    """Small frames of sensor noise. Consecutive looks have other gains and another Bayer order."""

    def _generate_frames(self, rng: np.random.Generator, frame_bit: int, word_count: int) -> None:
        raw = self._design.shape.raw
        assert raw
        width, bayer = min(FRAME_WIDTH, raw.max_width), int(rng.integers(4))
        gains = (rng.uniform(*GAIN_RANGE, (2, 3)) * (1 << GAIN_FRAC_BITS)).astype(int).tolist()
        first, second = (
            FrontEndSettings(width, FRAME_HEIGHT, bayer ^ (3 * k), *gains[k]) for k in (0, 1)
        )
        # The bypass keeps the settings of the look before it, but has only one expected output.
        self._settings = first, first if self._design.contents.bypass else second
        frame_count = ceil_div(word_count, width * FRAME_HEIGHT)
        self._frame_ends = np.arange(1, frame_count + 1) * width * FRAME_HEIGHT
        self._loop_word_count = int(self._frame_ends[LOOP_FRAME_COUNT - 1])

        # The codes are logarithmic, and the test patterns need evenly spread linear values.
        linear = linearise_codes(np.arange(CODE_SPAN.high + 1))
        values = rng.integers(0, linear[-1] + 1, (frame_count, width * FRAME_HEIGHT))
        self._frames = _pack_codes(np.searchsorted(linear, values), raw.packing)
        self._sensor_rgb = {
            x: np.vstack([compute_sensor_rgb(words, x, raw.packing) for words in self._frames])
            for x in set(self._settings)
        }

    def _get_settings(self, look_index: int) -> FrontEndSettings:
        return self._settings[look_index % 2]

    def _get_stage_inputs(self, settings: FrontEndSettings | None) -> Ints:
        return self._sensor_rgb[settings or self._settings[0]].reshape(-1, 3)

    def count_input_words(self, output_word_count: int) -> int:
        return output_word_count * CODE_BITS // WORD_BITS

    def pack_inputs(self) -> PortColumns:
        is_first = np.arange(self._frames.size) % self._frames.shape[1] == 0
        return {"in_data": self._frames.ravel().tolist(), "in_user": is_first.astype(int).tolist()}

    def _compute_look_outputs(self, look: BenchLook) -> PortColumns:
        pixels = look.plan.model(self._get_stage_inputs(look.settings)[: look.word_count])
        markers = np.resize(build_frame_markers(self._settings[0], 1), len(pixels))
        return {"out_data": pack_words(pixels, look.plan.output.bits), "out_user": markers.tolist()}

    def build_setup(self, manifest: dict[str, Any]) -> dict[str, Any]:
        setup, settings = super().build_setup(manifest), self._settings[0]
        return setup | {
            "input": {"valid": "in_valid", "ready": "in_ready"},
            "pixels": setup["pixels"] | {"input": None},
            "arriraw": {
                "frame_words": settings.word_count,
                "frame_pixels": settings.frame_width * FRAME_HEIGHT,
                "frame_cycles": compute_frame_cycles(settings.frame_width, FRAME_HEIGHT, 1),
                "setting_count": len(self._design.contents.settings),
            },
        }


def _pack_codes(codes: Ints, packing: str) -> Ints:
    """Return the words of each row of photosite `codes`, as `unpack_codes` reads them."""
    pairs = codes[:, ::2] | (codes[:, 1::2] << CODE_BITS)
    byte_order, shifts = ("<", [0, 8, 16]) if packing == MINI_PACKING else (">", [16, 8, 0])
    octets = (pairs[..., None] >> shifts).astype(np.uint8).reshape(len(codes), -1)
    return octets.view(f"{byte_order}u4").astype(np.int64)
