"""Plots the error of the output codes. Each function returns an SVG as a data URI."""

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...gen.ir.ports import HalfPort
from ..measure.accuracy import LEVEL_BAND_COUNT, ErrorStatistics
from ..measure.external import AnyDesign, get_noun
from ..measure.sweep import SweepPoint
from .drawing import (
    BAKED_COLOUR,
    CHANNEL_COLOURS,
    CORE_COLOUR,
    DECIMAL_FORMATTER,
    GREY_COLOUR,
    MUTED_COLOUR,
    TEXT_COLOUR,
    configure_input_axis,
    create_axes,
    draw_legend,
    draw_vertical_marker,
    encode_svg_uri,
    format_error_label,
    set_log_ticks,
)

TRIAL_MARKERS = {
    "bound": ("o", "other bound"),
    "width": ("s", "one width"),
    "cube": ("^", "cube size"),
}


def plot_histogram(
    design: AnyDesign, statistics: ErrorStatistics, edges: list[float], fractions: list[float]
) -> str:
    """Plot the `fractions` of pixels whose error lies between each of `edges` and the next."""
    axes = create_axes(4.8, 2.8, format_error_label(design), "share of pixels, %")
    percent = 100 * np.array(fractions)
    axes.bar(edges[:-1], percent, np.diff(edges) * 0.88, align="edge", color=CORE_COLOUR)
    axes.set(xlim=(0, edges[-1] * 1.04), ylim=(0, percent.max() * 1.25))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    draw_vertical_marker(axes, design.bound, "bound", TEXT_COLOUR, 1)
    draw_vertical_marker(axes, statistics.max_error, "worst", CORE_COLOUR, 0.91, ":")
    return encode_svg_uri(axes)


def plot_error_tails(design: AnyDesign, core: ErrorStatistics, baked: ErrorStatistics) -> str:
    """Plot the percentage of pixels that exceed each error, for the core and the baked cube."""
    axes = create_axes(4.8, 2.8, format_error_label(design), "pixels with a larger error, %")
    axis_max = max(core.max_error, baked.max_error, design.bound) * 1.5
    edges = np.geomspace(design.output.rounding_error / 10, axis_max, 300)
    axis_min = min(100 / baked.uniform_pixel_count, 1)
    for statistics, colour, name in (
        (core, CORE_COLOUR, f"this {get_noun(design)}"),
        (baked, BAKED_COLOUR, "33-point cube"),
    ):
        percent_above = (
            100 * np.cumsum(statistics.compute_bin_fractions(np.append(edges, np.inf))[::-1])[::-1]
        )
        axes.loglog(edges, np.maximum(percent_above, axis_min / 10), color=colour, label=name)
    axes.set(xlim=(edges[0], axis_max), ylim=(axis_min, 300))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(DECIMAL_FORMATTER)
        axis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(numticks=7))
    draw_vertical_marker(axes, design.bound, "bound", TEXT_COLOUR, 1)
    draw_legend(axes)
    return encode_svg_uri(axes)


def plot_error_by_level(
    design: AnyDesign, statistics: ErrorStatistics, channel: int, input_name: str, output_name: str
) -> str:
    """Plot the range of the signed error of `channel` against its input level."""
    port, span = design.input, design.input.rank_span
    is_half = isinstance(port, HalfPort)
    axes = create_axes(
        3.5,
        2.5,
        f"{input_name} input{'' if is_half else ' code'}",
        format_error_label(design, f"{output_name} error"),
    )
    colour = CHANNEL_COLOURS[output_name]
    edges = np.linspace(span.low, span.high + 1, LEVEL_BAND_COUNT + 1)
    low, high = (
        np.where(np.isfinite(x), x, 0)
        for x in (statistics.band_min_errors, statistics.band_max_errors)
    )
    axes.stairs(high[channel], edges, baseline=low[channel], fill=True, color=colour, alpha=0.7)
    for sign in 1, -1:
        axes.axhline(sign * design.bound, color=TEXT_COLOUR, linestyle="--", linewidth=1)
    axis_max = 1.15 * max(design.bound, statistics.max_error)
    axes.set_ylim(-axis_max, axis_max)
    configure_input_axis(axes, port)
    return encode_svg_uri(axes)


def plot_trade_off(design: AnyDesign, points: list[SweepPoint], resource: str, label: str) -> str:
    """Plot the worst error of the sweep's `points` against their attribute `resource`."""
    axes = create_axes(4.8, 3.3, label, format_error_label(design, "worst error"))
    axis_min = design.output.rounding_error / 4  # A logarithmic axis cannot show an error of 0.

    def get_coordinates(selected_points: list[SweepPoint]) -> tuple[list[int], list[float]]:
        return [getattr(p, resource) for p in selected_points], [
            max(p.max_error, axis_min) for p in selected_points
        ]

    for kind, (marker, name) in TRIAL_MARKERS.items():
        if selected_points := [point for point in points if point.kind == kind]:
            colours = [
                CORE_COLOUR if point.is_pareto_optimal else GREY_COLOUR for point in selected_points
            ]
            order = np.argsort(
                [point.is_pareto_optimal for point in selected_points], kind="stable"
            )
            x, y = np.array(get_coordinates(selected_points))[:, order]
            axes.scatter(x, y, 26, np.array(colours)[order], marker=marker, zorder=3)
            axes.scatter([], [], 26, MUTED_COLOUR, marker=marker, label=name)
    highlight_style = {"facecolors": "none", "edgecolors": TEXT_COLOUR, "zorder": 4}
    axes.scatter(
        *get_coordinates(points[:1]),
        26,
        CORE_COLOUR if points[0].is_pareto_optimal else GREY_COLOUR,
        zorder=4,
    )
    axes.scatter(*get_coordinates(points[:1]), 130, label="this core", **highlight_style)
    axes.axhline(design.bound, color=TEXT_COLOUR, linestyle="--", linewidth=1)
    axes.set_yscale("log")
    x, y = get_coordinates(points)
    set_log_ticks(axes.yaxis, min(y), max(*y, design.bound))
    axes.set_ylim(min(*y, design.bound) / 1.3, max(*y, design.bound) * 1.3)
    axes.set_xlim(min(x) - 0.5 - 0.04 * np.ptp(x), max(x) + 0.5 + 0.04 * np.ptp(x))
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    draw_legend(axes)
    return encode_svg_uri(axes)
