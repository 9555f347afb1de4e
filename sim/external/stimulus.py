"""Generates the test image that a device or a program processes."""

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.compiler.specification import Specification
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from ..measure.accuracy import sample_errors
from ..measure.baked import BakedCube
from ..measure.ramps import build_ramps

# The height and width of a cell. A 4:2:2 filter and its inverse reach about 8 pixels sideways.
CELL_SHAPES = {"pixels": (1, 1), "patches": (12, 24)}
DEFAULT_SIZE = (1920, 1080)
MIN_SIDE, MAX_SIDE = 96, 4096
MAX_SEARCH_PIXELS = 1 << 18
RAMP_ROW_DIVISOR = 3  # The ramps take at most the top third of the image.


def generate_stimulus_image(
    specification: Specification, layout: str, size: tuple[int, int], seed: int
) -> Ints:
    """Return the input codes of a test image of `size`, which is its width and height.

    The ramps come first. The other cells are in random order, by which a response is located.
    """
    if layout not in CELL_SHAPES:
        raise InputError(f"{format_option('--layout')} must be pixels or patches, not {layout!r}")
    if not (len(size) == 2 and all(side in range(MIN_SIDE, MAX_SIDE + 1) for side in size)):
        raise InputError(
            f"{format_option('--size')} needs a width and a height from {MIN_SIDE} to "
            f"{MAX_SIDE}, not {size!r}"
        )
    (width, height), (cell_height, cell_width) = size, CELL_SHAPES[layout]
    row_count, column_count = -(-height // cell_height), -(-width // cell_width)
    ramps = _select_ramps(specification, row_count * column_count // RAMP_ROW_DIVISOR)
    samples = _generate_samples(specification, row_count * column_count - len(ramps), seed)
    cells = np.vstack([ramps, samples])
    port, (signal, _) = specification.input, specification.request.signals
    if layout == "patches" and not signal.is_full_range_rgb:
        # A video link clips reserved codes, and may clip colours outside the R'G'B' gamut.
        to_gamut = signal.build_decoder(port.bits) + signal.build_encoder(port.bits)
        cells = port.encode(to_gamut(port.decode(cells)))
    grid = cells.reshape(row_count, column_count, 3)
    return grid.repeat(cell_height, axis=0).repeat(cell_width, axis=1)[:height, :width]


def _select_ramps(specification: Specification, max_count: int) -> Ints:
    """Return all four ramps if they have at most `max_count` pixels, or else only greys."""
    ramps = build_ramps(specification.request)
    if len(pixels := np.vstack(list(ramps.values()))) <= max_count:
        return pixels
    greys = ramps["grey"]
    return greys[np.linspace(0, len(greys) - 1, min(len(greys), max_count)).round().astype(int)]


def _generate_samples(specification: Specification, pixel_count: int, seed: int) -> Ints:
    """Return `pixel_count` inputs in random order: uniform ones, and those on which a report
    measures a conventional cube. The latter include a search for where the look is hardest.
    """
    port, span = specification.input, specification.input.rank_span
    baked, batches = BakedCube(specification), []

    def record_batch(codes: Ints) -> Floats:
        batches.append(codes)
        return baked.compute_errors(codes)

    search_count, rng = min(pixel_count, MAX_SEARCH_PIXELS), np.random.default_rng([seed, 3])
    sample_errors(port, record_batch, search_count, seed)
    ranks = rng.integers(span.low, span.high + 1, (pixel_count - search_count, 3))
    return np.vstack([*batches, port.encode_ranks(ranks)])[rng.permutation(pixel_count)]


def find_cell_shape(image: Ints) -> tuple[int, int]:
    """Return the height and the width of the largest cells in which `image` is constant."""
    row_edges = (image[1:] != image[:-1]).any(axis=(1, 2))
    column_edges = (image[:, 1:] != image[:, :-1]).any(axis=0).any(axis=1)
    height, width = (
        max(int(np.gcd.reduce(np.flatnonzero(edges) + 1)), 1) for edges in (row_edges, column_edges)
    )
    return height, width
