"""Generates the input and output vectors of an exported bench."""

from dataclasses import replace

import numpy as np

from ...gen.compiler.design import Design
from ...gen.compiler.vectors import BenchVectors
from ...gen.emit.files import build_manifest
from ...gen.ir.stimulus import generate_stimulus
from ...gen.video.adapter import VideoWrapper
from ...hw.datapath.fixed_point import Ints, ceil_div
from .coverage import find_covering_pixels

RANDOM_PIXEL_COUNT = 4096
SHORT_RUN_WORDS = 1000  # for the tests with stalls and resets


def generate_vectors(design: Design, seed: int) -> BenchVectors:
    """Return the transfers at the outermost ports of `design`, and the bench's description of
    them.
    """
    default_wrapper = VideoWrapper(*design.request.signals, "plain")
    outermost = design.wrappers[-1] if design.wrappers else default_wrapper
    manifest_fields = default_wrapper.extend_manifest(build_manifest(design)) | build_manifest(
        design
    )
    layout: dict[str, object] = {
        side: {
            "channels": manifest_fields[f"{prefix}_channels"],
            "bits": manifest_fields[f"{prefix}_bits"],
        }
        for side, prefix in (("input", "in"), ("output", "out"))
    }
    layout["lanes"] = lanes = design.plan.pixels_per_clock
    # Such a wrapper generates its own input, and has no fixed latency.
    if not isinstance(outermost, VideoWrapper):
        wrapper_vectors = outermost.generate_vectors(
            design.plan, np.empty((0, 3), np.int64), seed, SHORT_RUN_WORDS
        )
        return replace(
            wrapper_vectors, setup=wrapper_vectors.setup | {"pixels": layout | {"input": None}}
        )
    # Lanes can have memories of their own, so every pixel is sent through each lane.
    pixels = generate_bench_pixels(design, seed)
    pixels = np.resize(pixels, (ceil_div(len(pixels), lanes) * lanes, 3))
    pixels = np.vstack([np.roll(pixels, lane, axis=0) for lane in range(lanes)])
    wrapper_vectors = outermost.generate_vectors(design.plan, pixels, seed, SHORT_RUN_WORDS)
    return replace(
        wrapper_vectors,
        setup=wrapper_vectors.setup | {"latency": manifest_fields["latency"], "pixels": layout},
    )


def generate_bench_pixels(design: Design, seed: int) -> Ints:
    """Return pixels that detect table faults, corner cases, and random bit patterns such as
    NaNs.
    """
    span, rng = design.input.span, np.random.default_rng(seed)
    patterns = rng.integers(span.low, span.high + 1, (RANDOM_PIXEL_COUNT // 4, 3))
    corner_cases = generate_stimulus(design.input, RANDOM_PIXEL_COUNT - len(patterns), seed)
    return rng.permutation(np.vstack([find_covering_pixels(design, seed), corner_cases, patterns]))
