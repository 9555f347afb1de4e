"""Styles the page's plots and images, and encodes them as data URIs that hold no user text."""

import io
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ...gen.ir.ports import HalfPort, IntPort, Port
from ...gen.ir.steps import Floats
from ..measure.external import AnyDesign

TEXT_COLOUR, MUTED_COLOUR, CORE_COLOUR, BAKED_COLOUR = "#1d2433", "#667085", "#0f766e", "#c2570c"
GREY_COLOUR = "#b6bdc9"
CHANNEL_COLOURS = {"Red": "#d13438", "Green": "#1f8f4d", "Blue": "#2f66d8"}
CHANNEL_COLOURS |= {"Y'": MUTED_COLOUR, "Cb": CHANNEL_COLOURS["Blue"], "Cr": CHANNEL_COLOURS["Red"]}
PLOT_STYLE = {
    "font.size": 9,
    "svg.hashsalt": "lutloom",  # the same input gives the same bytes
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY_COLOUR,
    "axes.labelcolor": TEXT_COLOUR,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eceef2",
    "xtick.color": MUTED_COLOUR,
    "ytick.color": MUTED_COLOUR,
    "legend.frameon": False,
    "legend.fontsize": 8,
}
DECIMAL_FORMATTER = FuncFormatter(lambda value, _: f"{value:g}")


@contextmanager
def use_plot_style() -> Iterator[None]:
    """Apply the page's style within the block, in place of the user's matplotlib settings."""
    with matplotlib.style.context(["default", PLOT_STYLE]):
        yield


def encode_png_uri(values: Floats) -> str:
    """Return the image `values`, clipped to 0..1, as the data URI of an 8-bit PNG."""
    data = io.BytesIO()
    levels = np.rint(np.clip(values, 0, 1) * 255).astype(np.uint8)
    imsave(data, levels, format="png", metadata={"Software": "lutloom"})
    return "data:image/png;base64," + b64encode(data.getvalue()).decode()


def create_axes(width_inches: float, height_inches: float, x_label: str, y_label: str) -> Axes:
    axes = Figure((width_inches, height_inches), layout="constrained").add_subplot()
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def encode_svg_uri(axes: Axes) -> str:
    """Return the figure of `axes` as the data URI of an SVG."""
    data, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + b64encode(data.getvalue()).decode()


def format_error_label(design: AnyDesign, quantity: str = "error") -> str:
    """Return an axis label for `quantity`, in the error unit of the output of `design`."""
    return f"{quantity}, codes" if isinstance(design.output, IntPort) else f"relative {quantity}"


def draw_vertical_marker(
    axes: Axes, x: float, text: str, colour: str, label_height: float, line_style: str = "--"
) -> None:
    """Draw a vertical line at `x`, with `text` at the fraction `label_height` of the axes."""
    axes.axvline(x, color=colour, linestyle=line_style, linewidth=1)
    coordinate_systems = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
    axes.annotate(
        text, (x, label_height), (-4, 0), ha="right", va="top", color=colour, **coordinate_systems
    )


def configure_input_axis(axes: Axes, port: Port) -> None:
    """Set the x axis to the ranks of `port`. Half floats are labelled by value."""
    axes.set_xlim(port.rank_span.low, port.rank_span.high)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if isinstance(port, HalfPort):
        values = np.array([-1000, -1, 0, 1, 1000])
        axes.set_xticks(np.sign(values) * port.encode(np.abs(values)), [f"{x:g}" for x in values])


def set_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Set logarithmic ticks with decimal labels on `axis`, for data from `low` to `high`."""
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5), numticks=9))
    axis.set_major_formatter(DECIMAL_FORMATTER)
    axis.set_minor_formatter(NullFormatter())


def draw_legend(axes: Axes) -> None:
    """Draw a compact legend above `axes`."""
    spacing: dict[str, Any] = {"columnspacing": 0.9, "handlelength": 1.3, "handletextpad": 0.4}
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, **spacing)
