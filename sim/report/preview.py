"""Renders an image through the core and through the baked cube, and reduces it to fit the page."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base import progress
from ...base.errors import InputError
from ...base.option_names import format_option, is_command_line
from ...base.output import PathLike
from ...gen.ir.pixel_error import compute_pixel_errors
from ...gen.ir.ports import HalfPort, Port
from ...gen.ir.signals import VideoSignal
from ...gen.ir.steps import Floats
from ...gen.ir.stimulus import BATCH_PIXELS
from ...hw.datapath.fixed_point import Ints
from ..images.codes import read_codes
from ..measure.accuracy import ErrorStatistics, add_pixels, measure_pixels
from ..measure.baked import BakedCube
from ..measure.external import AnyDesign, RecordedDesign

MAX_PREVIEW_SIZE = 640
DISPLAY_GAMMA = 2.4


@dataclass(frozen=True)
class RenderedPreview:
    """One model's reduced output image, and the error statistics of the full-size image.

    Each pixel of `errors` has the signed errors of the worst pixel in its block of the full-size
    image.
    """

    rgb: Floats
    errors: Floats
    statistics: ErrorStatistics


@dataclass(frozen=True)
class ImagePreview:
    """A reduced input image, with its renderings by the core and by the baked cube."""

    name: str | None  # None for the chart
    codes: Ints
    input_rgb: Floats
    core: RenderedPreview
    baked: RenderedPreview

    @classmethod
    def from_image(
        cls, design: AnyDesign, baked: BakedCube, image: PathLike | None, layer: str | None = None
    ) -> "ImagePreview":
        """Render the file `image`, or a generated chart if it is None, through `design` and
        `baked`. A recorded design has its own image, all of whose pixels count as uniform.
        """
        port, (signal, _) = design.input, design.request.signals
        if image is None and layer is not None:
            image_option = "an --image" if is_command_line() else "an `image`"
            raise InputError(f"{format_option('--layer')} needs {image_option}")
        if isinstance(design, RecordedDesign):
            codes, image = design.inputs, design.files[0]
        elif image is None:
            values = generate_chart() ** (DISPLAY_GAMMA if is_linear(port) else 1)
            codes = port.encode(
                values if signal.is_full_range_rgb else signal.build_encoder(port.bits)(values)
            )
        else:
            codes = read_codes(image, port, signal, layer=layer)
        stride = -(-max(codes.shape[:2]) // MAX_PREVIEW_SIZE)
        with progress.track_task("Measuring the image", 2 * len(codes)) as advance:
            core_rendering, baked_rendering = (
                _render_preview(design, transform, codes, stride, advance)
                for transform in (design, baked)
            )
        name = None if image is None else Path(image).name
        return cls(
            name,
            codes,
            _to_display_rgb(port, signal, codes[::stride, ::stride]),
            core_rendering,
            baked_rendering,
        )

    def measure_core(self, design: AnyDesign, core: AnyDesign) -> ErrorStatistics:
        """Return the statistics of `core` on the image, counted as those of `design` are."""
        is_uniform = isinstance(design, RecordedDesign)
        return measure_pixels(design.input, core.errors, self.codes, is_uniform, core)


def _render_preview(
    design: AnyDesign,
    transform: AnyDesign | BakedCube,
    codes: Ints,
    stride: int,
    advance: progress.AdvanceCallback,
) -> RenderedPreview:
    """Run the image `codes` through the model of `transform`, and reduce the result by `stride`."""
    statistics, rgb_strips, error_strips = ErrorStatistics(), [], []
    _, signal = design.request.signals
    strip_height = stride * max(BATCH_PIXELS // (stride * codes.shape[1]), 1)
    for top in range(0, len(codes), strip_height):
        strip = codes[top : top + strip_height].astype(np.int64)
        if isinstance(transform, RecordedDesign):
            outputs = transform.outputs[top : top + strip_height]
        else:
            outputs = transform.model(strip)
        reference = design.reference(strip)
        errors = design.output.compute_error(outputs, reference)
        if transform is design:
            statistics.track_delta_e(
                design.request.tolerance.measure_outputs(outputs, reference).delta_e
            )
        is_uniform = isinstance(design, RecordedDesign)
        add_pixels(
            statistics, design.input, strip.reshape(-1, 3), errors.reshape(-1, 3), is_uniform
        )
        rgb_strips.append(_to_display_rgb(design.output, signal, outputs[::stride, ::stride]))
        error_strips.append(_downsample_errors(errors, stride))
        advance(len(strip))
    return RenderedPreview(np.vstack(rgb_strips), np.vstack(error_strips), statistics)


def _downsample_errors(errors: Floats, stride: int) -> Floats:
    """Return the `errors` of the worst pixel in each block of `stride` by `stride` pixels."""
    height, width = (-(-size // stride) for size in errors.shape[:2])
    padded = np.zeros((height * stride, width * stride, 3))
    padded[: errors.shape[0], : errors.shape[1]] = errors
    blocks = padded.reshape(height, stride, width, stride, 3).swapaxes(1, 2)
    blocks = blocks.reshape(height, width, -1, 3)
    worst_indices = compute_pixel_errors(blocks).argmax(axis=2)
    return np.take_along_axis(blocks, worst_indices[..., None, None], axis=2)[:, :, 0]


def is_linear(port: Port) -> bool:
    """Return whether `port` carries linear light, as half floats and a sensor's signed codes do."""
    return isinstance(port, HalfPort) or port.span.signed


def _to_display_rgb(port: Port, signal: VideoSignal, codes: Ints) -> Floats:
    """Return `codes` as R'G'B' in 0..1 for the page, with a display gamma if `port` is linear."""
    values = (
        port.decode(codes)
        if signal.is_full_range_rgb
        else signal.build_decoder(port.bits)(port.decode(codes))
    )
    return np.clip(values, 0, 1) ** (1 / DISPLAY_GAMMA if is_linear(port) else 1)


def generate_chart(width: int = 480, height: int = 270) -> Floats:
    """Return a chart of every hue and lightness at three saturations, above four ramps.

    The ramps are grey, red, green and blue.
    """
    ramp, ramp_rows = np.linspace(0, 1, width), height // 18
    hue = np.linspace(0, 6, width // 3, endpoint=False)[:, None]
    hue_offsets = np.clip(np.abs((hue + np.array([0, 4, 2])) % 6 - 3) - 1, 0, 1) - 0.5
    lightness = np.linspace(1, 0, height - 4 * ramp_rows)[:, None, None]
    chroma = 1 - np.abs(2 * lightness - 1)
    fields = np.hstack(
        [lightness + chroma * saturation * hue_offsets for saturation in (0.2, 0.5, 1)]
    )
    ramps = np.vstack([np.ones(3), np.eye(3)])[:, None] * ramp[:, None]
    return np.clip(np.vstack([fields, ramps.repeat(ramp_rows, axis=0)]), 0, 1)
