"""An edge-directed demosaic (RDD 31, 5.3), with the frame mirrored at its borders.

Green is interpolated first: horizontally, vertically or both, whichever is smoother. Red and blue
follow from their differences to green, which vary slowly. All arithmetic is on companded levels.
Such filters ring next to a highlight, which would leave black specks, so no estimate may fall below
three quarters of its darkest neighbour's level, which is about half of its light.

The hardware processes a pair of photosites per step: a green one, and a red or blue "colour" one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from amaranth import Mux, Value
from numpy.typing import NDArray

from ..datapath.arithmetic import BIT_SPAN, add, compare_ge, subtract, sum_addends
from ..datapath.delays import estimate_adder_delay, estimate_lut_delay
from ..datapath.fixed_point import Ints, Span, get_rounding_bias
from ..datapath.pipeline import Pipeline
from ..datapath.wire import Wire
from .compand import (
    BLACK_LEVEL,
    LEVEL_SPAN,
    build_compand,
    build_expand,
    compand_values,
    expand_levels,
)
from .photosite import build_minimum
from .raster import FrameEdges, RasterPipeline

GREEN_RADIUS = 3
DEMOSAIC_RADIUS = GREEN_RADIUS + 1  # a pixel depends on photosites this far away
LAG_PAIRS = 3  # pairs by which the hardware's output lags its input along a line
BAND_LINES = 32  # few enough for the model's arrays to stay in the processor's cache
_BLEND_FRAC_BITS = 5  # the sum of two directions' estimates, each in sixteenths

Plane = NDArray[np.signedinteger]


def demosaic_frame(mosaic: Ints, bayer: int) -> Ints:
    """Return RGB of shape `(height, width, 3)` for `mosaic`, bit for bit as in hardware.

    The values of `mosaic` lie in `SENSOR_SPAN`, and `bayer` is an index into `BAYER_ORDERS`.
    """
    padded = np.pad(compand_values(mosaic), DEMOSAIC_RADIUS, "reflect")
    rgb = np.empty((*mosaic.shape, 3), np.int64)
    for first_line in range(0, len(mosaic), BAND_LINES):
        band, band_rgb = (
            padded[first_line : first_line + BAND_LINES + 2 * DEMOSAIC_RADIUS],
            rgb[first_line : first_line + BAND_LINES],
        )
        y, x = np.ogrid[-1 : len(band_rgb) + 1, -1 : mosaic.shape[1] + 1]
        red_line, red_column = (y % 2) == (bayer >> 1), (x % 2) == (bayer & 1)
        raw = _get_neighbours(band, GREEN_RADIUS)
        green = np.where(red_line == red_column, _interpolate_green(band), raw)
        band_rgb[..., 0] = expand_levels(
            _interpolate_colour(raw, green, red_line[1:-1], red_column[:, 1:-1])
        )
        band_rgb[..., 1] = expand_levels(_get_neighbours(green, 1))
        band_rgb[..., 2] = expand_levels(
            _interpolate_colour(raw, green, ~red_line[1:-1], ~red_column[:, 1:-1])
        )
    return rgb


def _get_neighbours(
    plane: Plane, margin: int, row_offset: int = 0, column_offset: int = 0
) -> Plane:
    """Return the neighbour at (`row_offset`, `column_offset`) of every sample that is at least
    `margin` from the edge of `plane`.
    """
    height, width = plane.shape
    return plane[
        margin + row_offset : height - margin + row_offset,
        margin + column_offset : width - margin + column_offset,
    ]


def _clamp_estimate(estimate: Plane, darkest: Plane) -> Plane:
    """Return `estimate` clamped to `LEVEL_SPAN`, and to at least three quarters of the way from
    black to `darkest`.

    The second limit does not apply where `darkest` is below black.
    """
    floor = darkest - ((darkest - BLACK_LEVEL) >> 2)
    return np.clip(
        estimate, np.where(darkest < BLACK_LEVEL, LEVEL_SPAN.low, floor), LEVEL_SPAN.high
    )


def _interpolate_green(band: Plane) -> Plane:
    """Return the green estimate at every photosite of `band` within its margin, as if each were red
    or blue.
    """

    def filter_direction(row_step: int, column_step: int) -> tuple[Plane, Plane, Plane]:
        """Model `_build_direction_filter` along one direction, from the centre and three taps on
        each side.
        """
        l3, l2, l1, c, r1, r2, r3 = (
            _get_neighbours(band, 3, k * row_step, k * column_step) for k in range(-3, 4)
        )
        difference = (l3 + r3) - 4 * (l2 + r2) + 7 * (l1 + r1) - 8 * c
        gradient = abs(r1 - l1) + abs(l2 - 2 * c + r2) + abs(r3 - l3 - 2 * (r2 - l2) + r1 - l1)
        return difference, gradient, np.minimum(l1, r1)

    (h, gradient_h, darker_h), (v, gradient_v, darker_v) = (
        filter_direction(0, 1),
        filter_direction(1, 0),
    )
    blend = np.where(
        2 * gradient_h < gradient_v, 2 * h, np.where(2 * gradient_v < gradient_h, 2 * v, h + v)
    )
    difference = (blend + get_rounding_bias(_BLEND_FRAC_BITS)) >> _BLEND_FRAC_BITS
    return _clamp_estimate(
        _get_neighbours(band, GREEN_RADIUS) + difference, np.minimum(darker_h, darker_v)
    )


def _interpolate_colour(
    raw: Plane, green: Plane, in_line: np.ndarray, in_column: np.ndarray
) -> Plane:
    """Return the red or blue plane, whose photosites lie where both `in_line` and `in_column` are
    true.
    """

    def combine_nearest(plane: Plane, combine: np.ufunc) -> Plane:
        """Reduce the nearest photosites of this colour with `combine`, as four terms: if there are
        only one or two, they repeat.
        """
        lines = np.where(in_line, combine(plane[1:-1], plane[1:-1]), combine(plane[:-2], plane[2:]))
        middle = lines[:, 1:-1]
        return np.where(in_column, combine(middle, middle), combine(lines[:, :-2], lines[:, 2:]))

    estimate = _get_neighbours(green, 1) + ((2 - combine_nearest(green - raw, np.add)) >> 2)
    return _clamp_estimate(estimate, combine_nearest(raw, np.minimum))


class LineInfo(NamedTuple):
    """The position and the Bayer phase of the incoming line."""

    edges: FrameEdges  # with `DEMOSAIC_RADIUS` bits
    colour_last: Wire  # the colour photosite is the later of each pair
    is_red: Wire


def build_demosaic(p: RasterPipeline, colour: Wire, green: Wire, line: LineInfo) -> list[Wire]:
    """Add the demosaic to `p`, for a stream of pairs of `colour` and `green` photosites.

    Return R, G and B of both pixels of the pair that is `DEMOSAIC_RADIUS` lines above and
    `LAG_PAIRS` steps before the input.
    """
    inner_edges = FrameEdges(*(edge.take_low_bits(GREEN_RADIUS) for edge in line.edges))
    outer_edges = FrameEdges(*(edge >> GREEN_RADIUS for edge in line.edges))
    levels = [build_compand(p, value) for value in (colour, green)]
    colours, greens = zip(*p.add_line_buffers(levels, inner_edges), strict=True)
    difference = _build_green_difference(p, colours, greens, line.colour_last)
    (below,), (centre,), (above,) = p.add_line_buffers([difference], outer_edges)

    def get_neighbours(wire: Wire, lag_steps: int, opposite_side: bool) -> tuple[Wire, Wire]:
        """Return `wire` from `lag_steps` steps ago, and its value in the adjacent pair on the green
        side, or on the other side if `opposite_side` is set.
        """
        following, current, previous = p.add_shift_register(wire, lag_steps + 1)[-3:]
        choices = [previous, following] if opposite_side else [following, previous]
        return current, p.add_mux(line.colour_last, choices, "beside")

    # "Own" is this line's colour, and "other" is that of the lines above and below.
    own_differences = get_neighbours(centre, lag_steps=1, opposite_side=False)
    other_differences = get_neighbours(add(p, below, above), lag_steps=1, opposite_side=True)
    own_levels = get_neighbours(colours[DEMOSAIC_RADIUS], lag_steps=LAG_PAIRS, opposite_side=False)
    darker = build_minimum(p, colours[DEMOSAIC_RADIUS - 1], colours[DEMOSAIC_RADIUS + 1])
    other_levels = get_neighbours(darker, lag_steps=LAG_PAIRS, opposite_side=True)
    measured_green = p.add_shift_register(greens[DEMOSAIC_RADIUS], LAG_PAIRS)[-1]
    interpolated_green = add(p, own_levels[0], own_differences[0]).narrow_to(LEVEL_SPAN)

    def estimate_colour(green: Wire, difference_sum: Wire, shift: int, darkest: Wire) -> Wire:
        """Return `green` minus the mean of the `2**shift` terms in `difference_sum`, limited by
        `darkest`.
        """
        rounded = add(p, green << shift, Wire.from_constant(get_rounding_bias(shift)))
        return _build_clamped_estimate(p, subtract(p, rounded, difference_sum) >> shift, darkest)

    colour_site = (
        own_levels[0],
        interpolated_green,
        estimate_colour(
            interpolated_green, add(p, *other_differences), 2, build_minimum(p, *other_levels)
        ),
    )
    green_site = (
        estimate_colour(measured_green, add(p, *own_differences), 1, build_minimum(p, *own_levels)),
        measured_green,
        estimate_colour(measured_green, other_differences[0], 1, other_levels[0]),
    )
    # The four arrangements of the Bayer tile, by `is_red` and `colour_last`.
    bayer_phase = add(p, line.colour_last << 1, line.is_red)
    channels = [
        p.add_mux(bayer_phase, [first[2 - c], first[c], second[2 - c], second[c]], "channel")
        for first, second in ((colour_site, green_site), (green_site, colour_site))
        for c in range(3)
    ]
    return [build_expand(p, channel) for channel in channels]


def _build_green_difference(
    p: RasterPipeline, colours: Sequence[Wire], greens: Sequence[Wire], colour_last: Wire
) -> Wire:
    """Return green minus colour on the window's middle line, two steps before the input.

    `colours` and `greens` hold one wire per line of the window. `colour_last` refers to its newest
    line.
    """
    middle = GREEN_RADIUS
    column = [(greens if (k - middle) % 2 else colours)[k] for k in range(2 * middle + 1)]
    v, gradient_v, darker_v = (
        p.add_shift_register(wire, 2)[-1] for wire in _build_direction_filter(p, column)
    )
    g = p.add_shift_register(
        p.add_mux(colour_last, p.add_shift_register(greens[middle], 1), "flank"), 3
    )
    c = p.add_shift_register(colours[middle], 3)
    h, gradient_h, darker_h = _build_direction_filter(p, [g[0], c[1], g[1], c[2], g[2], c[3], g[3]])
    # If one gradient exceeds twice the other, `a + b` is twice the smoother estimate, else `h + v`.
    a = p.add_mux(compare_ge(p, gradient_v << 1, gradient_h), [v, h], "direction")
    b = p.add_mux(compare_ge(p, gradient_h << 1, gradient_v), [h, v], "direction")
    rounded = add(
        p, c[2] << _BLEND_FRAC_BITS, Wire.from_constant(get_rounding_bias(_BLEND_FRAC_BITS))
    )
    estimate = add(p, add(p, a, b), rounded) >> _BLEND_FRAC_BITS
    green = _build_clamped_estimate(p, estimate, build_minimum(p, darker_h, darker_v))
    return subtract(p, green, c[2])


def _build_direction_filter(p: Pipeline, taps: Sequence[Wire]) -> tuple[Wire, Wire, Wire]:
    """Return 16 * (green - colour), the gradient magnitude and the darker green neighbour, from
    seven `taps` along one direction.
    """
    centre = taps[3]
    s1, s2, s3 = (add(p, taps[3 + k], taps[3 - k]) for k in (1, 2, 3))
    d1, d2, d3 = (subtract(p, taps[3 + k], taps[3 - k]) for k in (1, 2, 3))
    difference = sum_addends(
        p, [(1, s3), (-1, s1), (1, subtract(p, s1, centre) << 3), (-1, s2 << 2)]
    )
    gradient_terms = (
        d1,
        subtract(p, s2, centre << 1),
        sum_addends(p, [(1, d3), (1, d1), (-1, d2 << 1)]),
    )
    gradient = sum_addends(p, [(1, _build_absolute_value(p, term)) for term in gradient_terms])
    darker = p.add_mux(d1.extract_field(d1.span.bits - 1, BIT_SPAN), [taps[2], taps[4]], "darker")
    return difference, gradient, darker


def _build_absolute_value(p: Pipeline, x: Wire) -> Wire:
    """Return a wire for the absolute value of the signed `x`."""

    def negate_if_negative(value: Value) -> Value:
        return (value[:-1] ^ value[-1].replicate(len(value) - 1)) + value[-1]

    span = Span(0, max(-x.span.low, x.span.high))
    return p.add_logic(
        "magnitude",
        span,
        negate_if_negative,
        x,
        delay=estimate_adder_delay(span.bits, lut_levels=1.5),
    )


def _build_clamped_estimate(p: Pipeline, estimate: Wire, darkest: Wire) -> Wire:
    """Add the hardware for `_clamp_estimate` to `p`, and return its result.

    The top level is all ones, so the upper limit needs no comparator.
    """

    def select_clamped(above_floor: Value, value: Value, floor: Value) -> Value:
        too_high = value[LEVEL_SPAN.bits : -1].any() & ~value[-1]
        return Mux(above_floor, Mux(too_high, LEVEL_SPAN.high, value), floor)

    above_black = subtract(p, darkest, Wire.from_constant(BLACK_LEVEL))
    below_black = above_black.extract_field(above_black.span.bits - 1, BIT_SPAN)
    lowered = subtract(p, darkest, above_black >> 2).narrow_to(LEVEL_SPAN)
    floor = p.add_mux(below_black, [lowered, Wire.from_constant(LEVEL_SPAN.low)], "floor")
    above_floor = compare_ge(p, estimate, floor)
    return p.add_logic(
        "limited",
        LEVEL_SPAN,
        select_clamped,
        above_floor,
        estimate,
        floor,
        delay=estimate_lut_delay(2, LEVEL_SPAN.bits),
    )
