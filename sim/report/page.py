"""Renders the report's HTML template. Jinja escapes every value, so user text stays text."""

import math
from collections import Counter
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from ...base.plural import format_count
from ...base.printable import sanitise_text
from ...gen.compiler.design import Design
from ...gen.formulas.displays import DISPLAYS
from ...gen.ir.ports import HalfPort, IntPort, Port
from ...hw.datapath.fixed_point import Ints
from ..measure.external import get_noun
from ..measure.perceptual import NEAR_GREY_OFFSET
from . import perceptual_plots, plots
from .baseline import COST_LABELS, ERROR_LABELS, SEARCH_MARGIN
from .document import ReportMeasurements
from .drawing import CORE_COLOUR, MUTED_COLOUR, encode_png_uri, use_plot_style
from .preview import is_linear

DIFFERENCE_RANGE_BOUNDS = 4  # In a difference image, this multiple of the bound is black or white.


def render_page(measurements: ReportMeasurements, data: dict[str, Any]) -> str:
    """Return the text of `report.html`. `data` is the content of `report.json`."""
    files = resources.files(__name__.rpartition(".")[0])
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_escape_unprintable,
    )
    environment.filters |= {
        "format_number": _format_number,
        "format_range": _format_range,
        "format_percent": _format_percent,
        "format_integer": "{:,}".format,
        "format_count": format_count,
        "format_tables": _format_table_shapes,
    }
    design, preview, criterion = (
        measurements.design,
        measurements.preview,
        measurements.perceptual.criterion,
    )
    channels = [
        ("Red", "Green", "Blue") if signal.is_rgb else ("Y'", "Cb", "Cr")
        for signal in design.request.signals
    ]
    difference_range = DIFFERENCE_RANGE_BOUNDS * design.bound
    full_scale = design.output.full_scale if isinstance(design.output, IntPort) else 1
    with use_plot_style():
        histogram = data["histogram"]
        images = {
            "histogram": plots.plot_histogram(
                design, measurements.core, histogram["edges"], histogram["shares"]
            ),
            "tails": plots.plot_error_tails(design, measurements.core, measurements.baked),
            "levels": [
                plots.plot_error_by_level(
                    design, measurements.core, c, channels[0][c], channels[1][c]
                )
                for c in range(3)
            ],
            "before": encode_png_uri(preview.input_rgb),
            "after": [encode_png_uri(rendering.rgb) for rendering in (preview.core, preview.baked)],
            "difference": [
                encode_png_uri(0.5 + rendering.errors / (2 * difference_range))
                for rendering in (preview.core, preview.baked)
            ],
            "sweep": [
                plots.plot_trade_off(design, measurements.sweep_points, *axis)
                for axis in (
                    ("brams", "block RAMs"),
                    ("multipliers", "multipliers"),
                    ("luts", "LUTs, estimated"),
                )
                if measurements.sweep_points
            ],
            **_plot_perceptual_images(measurements),
        }
    # The templates read only `data`, these variables and the public attributes of a look.
    return environment.get_template("page.html").render(
        style=(files / "page.css").read_text("utf-8"),
        title=design.look.title or design.look.origin or "A look",
        input_port=str(design.input),
        output_port=str(design.output),
        noun=get_noun(design),
        **(_describe_stages(design) if isinstance(design, Design) else {}),
        figure_labels=ERROR_LABELS | COST_LABELS,
        search_margin=SEARCH_MARGIN,
        bram_area_cost=design.request.fabric.bram_cost_weight,
        multiplier_area_cost=design.request.fabric.multiplier_cost_weight,
        data=data,
        images=images,
        unit=" codes" if isinstance(design.output, IntPort) else "",
        channels=channels,
        worst_pixel_rows=_format_worst_pixel(measurements),
        difference_range=difference_range,
        gain=full_scale / (2 * difference_range),
        linear=[is_linear(port) for port in (design.input, design.output)],
        parts=design.look.parts or (design.look,),
        display_name=criterion.display.name if criterion.display else None,
        display_title=criterion.display.title if criterion.display else None,
        is_relative=criterion.is_relative,
        displays=list(DISPLAYS),
        near_grey=NEAR_GREY_OFFSET,
    )


def _describe_stages(design: Design) -> dict[str, Any]:
    """Return the template variables that only a compiled `design` has."""
    return {
        "is_measured": design.measured is not None,
        "measured_pixel_count": design.measured.pixels if design.measured else None,
        "has_width_overrides": bool(design.request.widths),
        "stage_budget": design.stage_budget,
        "stage_titles": [stage.title for stage in design.stages],
    }


def _plot_perceptual_images(measurements: ReportMeasurements) -> dict[str, str]:
    """Return the plots of tint, Delta E ITP and the port sweep, as data URIs by name."""
    perceptual = measurements.perceptual
    display, threshold = perceptual.criterion.display, perceptual.criterion.threshold
    images, noun = {}, get_noun(measurements.design)
    if perceptual.greys["core"].grey_count:
        images["tint"] = perceptual_plots.plot_tint(measurements.design, perceptual.greys["core"])
    if "grey" in perceptual.ramp_steps:
        core, reference = perceptual.ramp_steps["grey"].values()
        lines = [
            (f"this {noun}", CORE_COLOUR, core),
            ("output not rounded", MUTED_COLOUR, reference),
        ]
        images["steps"] = perceptual_plots.plot_ramp_steps(lines, threshold)
    if display:
        images["delta_e_tails"] = perceptual_plots.plot_delta_e_tails(
            perceptual.delta_e_results, threshold, noun
        )
    if any(choice.core for choice in measurements.port_choices):
        unit = perceptual_plots.DELTA_E_LABEL if display else "error"
        images["port_costs"] = perceptual_plots.plot_port_costs(
            measurements.port_choices, threshold, unit
        )
        if display:
            images["port_steps"] = perceptual_plots.plot_port_steps(
                measurements.port_choices, threshold
            )
    return images


def _escape_unprintable(value: object) -> object:
    """Return `value` with control characters and lone surrogates escaped, if it is a `str`.

    The markup that macros return is a subclass of `str`, and is left unchanged.
    """
    return sanitise_text(value) if type(value) is str and not value.isprintable() else value


def _format_number(value: float, digits: int = 3, sign: str = "") -> str:
    """Format `value` to `digits` significant digits, without an exponent from 1e-7 to 1e7."""
    if value == 0:
        return "0"
    if not 1e-7 <= abs(value) < 1e7:
        return f"{value:{sign}.{digits - 1}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:{sign},.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _format_range(ends: tuple[float, float]) -> str:
    """Return "from LOW to HIGH", or "at LOW" if both `ends` round to the same text."""
    low, high = (_format_number(end, 2) for end in ends)
    return f"at {low}" if low == high else f"from {low} to {high}"


def _format_percent(fraction: float) -> str:
    return f"{_format_number(100 * fraction, 2)}%"


def _format_table_shapes(shapes: list[list[int]]) -> list[str]:
    """Return a line for each of the four largest table `shapes`, and a count of the other
    tables.
    """
    counts = sorted(Counter(map(tuple, shapes)).items(), key=lambda item: -math.prod(item[0]))
    lines = [
        (f"{count} of " if count > 1 else "") + f"{depth:,} \N{MULTIPLICATION SIGN} {width}"
        for (depth, width), count in counts[:4]
    ]
    omitted_count = sum(count for _, count in counts[4:])
    return [*lines, f"and {omitted_count} smaller"] if omitted_count else lines


def _format_worst_pixel(measurements: ReportMeasurements) -> dict[str, list[str]]:
    """Return the rows of the table of the worst pixel: its input, reference, output and error."""
    design, codes = measurements.design, np.array(measurements.core.worst_pixel)
    port, reference = design.output, design.reference(codes)
    if isinstance(port, IntPort):
        # Code 0 deviates by minus the clipped reference. Adding 0 turns -0.0 into 0.0.
        reference_texts = [
            f"{x:.3f}" for x in -port.compute_error(np.zeros(3, np.int64), reference) + 0
        ]
    else:
        reference_texts = [f"{x:.5g}" for x in reference]
    return {
        "Input": _format_codes(design.input, codes),
        "Reference": reference_texts,
        get_noun(design).capitalize(): _format_codes(port, design.model(codes)),
        "Error": [_format_number(x, sign="+") for x in design.errors(codes)],
    }


def _format_codes(port: Port, codes: Ints) -> list[str]:
    """Format `codes` as integers, or as their values for a half-float `port`."""
    return [f"{x:.5g}" for x in (port.decode(codes) if isinstance(port, HalfPort) else codes)]
