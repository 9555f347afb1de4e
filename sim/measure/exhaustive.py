"""Measures the model on every input, in independent chunks that workers process."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.errors import LutloomWarning
from ...base.option_names import format_option
from ...base.plural import format_count
from ..workers import Workers
from .accuracy import ErrorStatistics, measure_pixels
from .checkpoint import Checkpoint
from .external import AnyDesign, ExternalDesign
from .grid import count_channel_codes, measure_rows, split_remaining_rows
from .resume import accumulate_chunks

CHUNK_PIXELS = 1 << 21  # about half a second
PIXELS_PER_CORE_HOUR = 1.5e10  # an estimate


def measure_all_inputs(
    design: AnyDesign, workers: Workers, checkpoint: Checkpoint
) -> ErrorStatistics:
    """Return the error statistics of `design` on every input, resuming from `checkpoint`.

    Chunks are added in order, so the result does not depend on the number of `workers`.
    """
    statistics, input_count = checkpoint.load(), count_channel_codes(design) ** 3
    if (hours := (input_count - statistics.pixel_count) / PIXELS_PER_CORE_HOUR) > 1:
        duration = format_count(hours, "hours", ",.0f")
        option = format_option("--scheduler")
        _warn(f"this takes about {duration} of CPU time; {option} distributes it over a cluster")
    checkpoint.save(statistics)  # This detects an unwritable directory before the long run.

    def iter_chunks(done_count: int) -> Iterator[ErrorStatistics]:
        row_ranges = split_remaining_rows(design, done_count, CHUNK_PIXELS)
        if isinstance(design, ExternalDesign):
            return workers.map(_measure_external_rows, replace(design, core=""), row_ranges)
        return workers.map(measure_rows, design.without_wrappers, row_ranges)

    try:
        return accumulate_chunks(
            "Measuring",
            input_count,
            statistics,
            iter_chunks,
            get_input_count=lambda part: part.pixel_count,
            save_result=checkpoint.save,
        )
    except BaseException:
        saved_fraction = checkpoint.load().pixel_count / input_count
        _warn(f"stopped at {saved_fraction:.1%}; rerun the command to resume")
        raise


def _measure_external_rows(design: ExternalDesign, rows: range) -> ErrorStatistics:
    """Return the error statistics of `design` on the inputs that `measure_rows` would take."""
    port, row_length = design.input, count_channel_codes(design)
    indices = np.arange(rows.start * row_length, rows.stop * row_length)
    ranks = np.stack(np.unravel_index(indices, (row_length,) * 3), axis=1) + port.rank_span.low
    return measure_pixels(port, design.errors, port.encode_ranks(ranks), design=design)


def _warn(message: str) -> None:
    warnings.warn(message, LutloomWarning, stacklevel=1)
