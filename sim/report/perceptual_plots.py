"""Plots the perceptual metrics and the sweep of port widths, each as the data URI of an SVG."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...gen.ir.ports import HalfPort
from ..measure.accuracy import LEVEL_BAND_COUNT
from ..measure.external import AnyDesign
from ..measure.perceptual import DeltaEResult
from ..measure.port_sweep import PortChoice
from ..measure.ramps import MIN_NITS, GreyRampMetrics, RampSteps
from .drawing import (
    BAKED_COLOUR,
    CHANNEL_COLOURS,
    CORE_COLOUR,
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

DELTA_E_LABEL = "\N{GREEK CAPITAL LETTER DELTA}E ITP"
SERIES_STYLES = {
    "core": ("this {}", CORE_COLOUR, "-"),
    "rounding": ("rounding alone", TEXT_COLOUR, ":"),
    "baked": ("33-point cube", BAKED_COLOUR, "-"),
}
INPUT_WIDTH_COLOURS = ("#b4236b", "#2f66d8", CORE_COLOUR, "#a16207", "#6d3fc0", MUTED_COLOUR)
OUTPUT_WIDTH_MARKERS = "os^DvP"
THIN_LINE_STYLE: dict[str, Any] = {"linewidth": 1, "markersize": 2.5}


def plot_tint(design: AnyDesign, greys: GreyRampMetrics) -> str:
    """Plot the tint that the core adds along the grey ramp.

    Each band of the ramp shows its extremes, so that a single tinted grey remains visible.
    """
    port, (_, signal) = design.input, design.request.signals
    x_label = "grey input" if isinstance(port, HalfPort) else "grey input code"
    axes = create_axes(4.8, 2.8, x_label, format_error_label(design, "added tint"))
    starts = np.unique(np.arange(LEVEL_BAND_COUNT) * greys.grey_count // LEVEL_BAND_COUNT)
    edges = np.append(greys.ranks[starts], greys.ranks[-1] + 1)
    channels = ("Red", "Blue") if signal.is_rgb else ("Cb", "Cr")
    for tints, channel, line_width in zip(greys.added_tints.T, channels, (1.6, 0.8), strict=True):
        name = f"{channel.lower()} \N{MINUS SIGN} green" if signal.is_rgb else channel
        low, high = np.minimum.reduceat(tints, starts), np.maximum.reduceat(tints, starts)
        colour = CHANNEL_COLOURS[channel]
        style = {"facecolor": (colour, 0.3), "edgecolor": (colour, 0.7), "linewidth": line_width}
        axes.stairs(high, edges, baseline=low, fill=True, label=name, **style)
    axis_max = 1.15 * max(2 * design.bound, np.abs(greys.added_tints).max())
    axes.set_ylim(-axis_max, axis_max)
    configure_input_axis(axes, port)
    draw_legend(axes)
    return encode_svg_uri(axes)


def plot_ramp_steps(lines: Iterable[tuple[str, str, RampSteps]], threshold: float) -> str:
    """Plot step size against luminance for `lines`, each a label, a colour and a ramp's steps.

    Black is drawn at the left edge.
    """
    axes = create_axes(4.8, 2.8, "luminance, nits", f"step between greys, {DELTA_E_LABEL}")
    axis_min, axis_max, max_nits = threshold / 20, threshold, 1.0
    for name, colour, ramp_steps in lines:
        nits, delta_e = np.reshape(ramp_steps.profile, (-1, 2)).T
        axes.loglog(nits.clip(MIN_NITS), delta_e, ".-", color=colour, label=name, **THIN_LINE_STYLE)
        axis_max, max_nits = (
            max(axis_max, ramp_steps.max_delta_e),
            max(max_nits, nits.max(initial=0)),
        )
    axes.axhline(threshold, color=TEXT_COLOUR, linestyle="--", linewidth=1)
    axes.set(xlim=(MIN_NITS / 1.3, max_nits * 1.3), ylim=(axis_min, axis_max * 1.5))
    set_log_ticks(axes.xaxis, MIN_NITS, max_nits)
    set_log_ticks(axes.yaxis, axis_min, axis_max)
    draw_legend(axes)
    return encode_svg_uri(axes)


def plot_delta_e_tails(results: Mapping[str, DeltaEResult], threshold: float, noun: str) -> str:
    """Plot the percentage of colours that exceed each Delta E ITP, for each of `results`.

    `noun` is what the report calls the measured design.
    """
    axes = create_axes(4.8, 2.8, DELTA_E_LABEL, "colours with a larger error, %")
    axis_max = 1.5 * max(threshold, *(result.errors.max() for result in results.values()))
    edges, axis_min = (
        np.geomspace(threshold / 30, axis_max, 300),
        min(100 / len(results["core"].errors), 1),
    )
    for key, (name, colour, line_style) in SERIES_STYLES.items():
        sorted_errors = np.sort(results[key].errors)
        percent_above = 100 * (
            1 - np.searchsorted(sorted_errors, edges, "right") / len(sorted_errors)
        )
        axes.loglog(
            edges,
            np.maximum(percent_above, axis_min / 10),
            line_style,
            color=colour,
            label=name.format(noun),
        )
    axes.set(xlim=(edges[0], axis_max), ylim=(axis_min, 300))
    set_log_ticks(axes.xaxis, edges[0], axis_max)
    set_log_ticks(axes.yaxis, axis_min, 300)
    draw_vertical_marker(axes, threshold, "threshold", TEXT_COLOUR, 1)
    draw_legend(axes)
    return encode_svg_uri(axes)


def plot_port_costs(choices: list[PortChoice], threshold: float, unit: str) -> str:
    """Plot error against area cost, with a colour per input width and a marker per output width."""
    axes = create_axes(4.8, 2.8, "cost, in LUTs", f"99.9th percentile, {unit}")
    axis_min = threshold / 100  # A logarithmic axis cannot show an error of 0.
    points = [(c, c.core.area_cost, max(c.core.error.p999, axis_min)) for c in choices if c.core]
    markers = dict(
        zip(sorted({choice.out_bits for choice in choices}), cycle(OUTPUT_WIDTH_MARKERS))
    )
    for bits, colour in assign_width_colours(choices).items():
        line = [point for point in points if point[0].in_bits == bits]
        costs, errors = [x for _, x, _ in line], [y for _, _, y in line]
        axes.semilogy(costs, errors, color=colour, label=f"{bits} in", linewidth=1)
        for choice, x, y in line:
            axes.scatter(x, y, 22, colour, marker=markers[choice.out_bits], zorder=3)
            if choice.is_chosen:
                axes.scatter(x, y, 130, facecolors="none", edgecolors=TEXT_COLOUR, zorder=4)
    for bits, marker in markers.items():
        axes.scatter([], [], 22, MUTED_COLOUR, marker=marker, label=f"{bits} out")
    axes.axhline(threshold, color=TEXT_COLOUR, linestyle="--", linewidth=1)
    errors = [threshold, *(y for _, _, y in points)]
    axes.set_ylim(min(errors) / 1.4, max(errors) * 1.4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    set_log_ticks(axes.yaxis, min(errors), max(errors))
    draw_legend(axes)
    return encode_svg_uri(axes)


def plot_port_steps(choices: list[PortChoice], threshold: float) -> str:
    """Plot the steps of the grey ramp for each input width.

    Each line is for the chosen output width, or else for the one nearest to the input width.
    """
    lines = []
    for bits, colour in assign_width_colours(choices).items():
        candidates = [c for c in choices if c.in_bits == bits and c.core]
        selected = min(
            candidates, key=lambda c: (not c.is_chosen, abs(c.out_bits - bits)), default=None
        )
        if selected and selected.core and selected.core.grey_steps:
            lines.append((f"{bits} in, {selected.out_bits} out", colour, selected.core.grey_steps))
    return plot_ramp_steps(lines, threshold)


def assign_width_colours(choices: list[PortChoice]) -> dict[int, str]:
    """Return a plot colour for each input width among `choices`."""
    return dict(zip(sorted({choice.in_bits for choice in choices}), cycle(INPUT_WIDTH_COLOURS)))
