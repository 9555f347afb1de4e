"""Test vectors for a core behind a video interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...hw.core.chroma import ChromaSubsampling
from ...hw.core.plan import Plan
from ...hw.datapath.fixed_point import Ints
from ..compiler.vectors import VALID_ONLY_HANDSHAKES, BenchVectors, build_bench_setup, pack_words

MAX_LINE_WORDS = 48  # short lines exercise the line ends more often
LINES_PER_FRAME = 5


def generate_video_vectors(
    plan: Plan,
    chroma: ChromaSubsampling,
    channel_orders: Sequence[Sequence[int]],
    interface: str,
    pixels: Ints,
    seed: int,
    short_run_length: int,
) -> BenchVectors:
    """Return test vectors that send `pixels` over `interface`, in lines of random lengths.

    The short run has about `short_run_length` transfers, extended to the end of a line.
    """
    lanes, rng = plan.pixels_per_clock, np.random.default_rng(seed)
    if chroma.input:  # as pairs, so that each even pixel reaches the core unfiltered
        pixels = pixels[:, [0, 1, 0, 2]].reshape(-1, 2)
    min_line_pixels = max(lanes, 2)  # every line is a multiple of this
    pixels = np.resize(
        pixels, (-(-len(pixels) // min_line_pixels) * min_line_pixels, pixels.shape[1])
    )
    line_boundaries = (
        np.cumsum(rng.integers(1, MAX_LINE_WORDS * lanes // min_line_pixels + 1, len(pixels)))
        * min_line_pixels
    )
    lines = np.split(pixels, line_boundaries[line_boundaries < len(pixels)])
    results = chroma.model(plan, lines)
    line_ends = np.cumsum([len(line) // lanes for line in lines]) - 1

    transfer_count = line_ends[-1] + 1
    in_order, out_order = channel_orders
    input_words = pack_words(
        np.vstack(lines)[:, in_order].reshape(transfer_count, -1), plan.input.bits
    )
    expected_words = pack_words(
        np.vstack(results)[:, out_order].reshape(transfer_count, -1), plan.output.bits
    )
    # The short run stops at the end of a line.
    short_run_length = int(line_ends[line_ends >= min(short_run_length, line_ends[-1])][0]) + 1
    last_flags = np.isin(np.arange(len(input_words)), line_ends).astype(int).tolist()
    extra_settings: dict[str, Any] = {}
    if interface == "plain":
        handshakes = VALID_ONLY_HANDSHAKES
        inputs, outputs = {"in_data": input_words}, {"out_data": expected_words}
        extra_settings |= {
            "user_bits": plan.user_bits,
            "line_ends": line_ends.tolist() if chroma else None,
        }
    elif interface == "axi":
        handshakes = ("s_axis_tvalid", "s_axis_tready"), ("m_axis_tvalid", "m_axis_tready")
        frame_starts = np.append(0, line_ends + 1)[::LINES_PER_FRAME]
        first_flags = np.isin(np.arange(len(input_words)), frame_starts).astype(int).tolist()
        inputs, outputs = (
            {
                f"{bus}_axis_tdata": data,
                f"{bus}_axis_tuser": first_flags,
                f"{bus}_axis_tlast": last_flags,
            }
            for bus, data in (("s", input_words), ("m", expected_words))
        )
    else:
        handshakes = ("i__valid", "i__ready"), ("o__valid", "o__ready")
        user = np.column_stack(
            [rng.integers(0, 2, (len(input_words), plan.user_bits - 1)), last_flags]
        )
        user_words = pack_words(user, bits=1)
        in_channels, out_channels = chroma.channel_counts
        inputs = {
            "i__payload": _pack_payloads(
                input_words, user_words, lanes * in_channels * plan.input.bits
            )
        }
        outputs = {
            "o__payload": _pack_payloads(
                expected_words, user_words, lanes * out_channels * plan.output.bits
            )
        }
    return BenchVectors(
        inputs,
        outputs,
        build_bench_setup(*handshakes, (short_run_length, short_run_length)) | extra_settings,
    )


def _pack_payloads(data: list[int], user: list[int], data_bits: int) -> list[int]:
    """Return the stream payloads, each with a word of `user` above the `data_bits` of `data`."""
    return [
        data_word | (user_word << data_bits)
        for data_word, user_word in zip(data, user, strict=True)
    ]
