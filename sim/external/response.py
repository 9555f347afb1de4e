"""Pairs the cells of a stimulus with those of the response that a device or a program gave."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...base.digest import hash_content
from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import PathLike
from ...gen.compiler.specification import Specification
from ...gen.ir.pixel_error import compute_pixel_errors
from ...gen.ir.ports import IntPort, Port
from ...gen.ir.signals import VideoSignal
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from ..measure.accuracy import to_ranks
from ..measure.external import Mistake, RecordedDesign
from ..measure.mistakes import find_mistakes
from .files import read_code_image
from .registration import Placement, locate_image
from .stimulus import find_cell_shape

# A line is a border if its contrast is below the first fraction of the image's, while the expected
# line's is above the second.
MAX_BORDER_CONTRAST, MIN_CONTENT_CONTRAST = 0.04, 0.25
MIN_UNRELATED_ERROR = 0.2  # of the expected codes' standard deviation
MIN_DETAIL_LOSS = 0.25  # of the expected differences between adjacent pixels


@dataclass(frozen=True, eq=False, kw_only=True)
class ResponseDesign(RecordedDesign):
    """A response, with one entry of `inputs` and `outputs` for each cell of the stimulus in it.

    `noise` is the mean distance of a patch's samples from their median, in output codes.
    """

    noun = "response"
    cell_shape: tuple[int, int]
    stimulus_digest: str
    noise: float

    @classmethod
    def from_files(
        cls, specification: Specification, stimulus_path: PathLike, response_path: PathLike
    ) -> "ResponseDesign":
        """Read both images, locate the stimulus in the response, and recognise any mistakes."""
        port, (in_signal, out_signal) = specification.output, specification.request.signals
        stimulus, _ = read_code_image(stimulus_path, specification.input, in_signal, "in")
        response, stored_bits = read_code_image(response_path, port, out_signal, "out")
        if stimulus.shape[0] * stimulus.shape[1] == response.size // 3 and len(response) == 1:
            response = response.reshape(stimulus.shape)  # An array may list the pixels.
        cell_shape = cell_height, cell_width = find_cell_shape(stimulus)
        inputs = stimulus[::cell_height, ::cell_width].astype(np.int64)
        expected = port.encode_finite(specification.reference(inputs))
        brightness = _compute_brightness(port, out_signal, expected)
        plane = brightness.repeat(cell_height, axis=0).repeat(cell_width, axis=1)
        plane = plane[: stimulus.shape[0], : stimulus.shape[1]]
        placement = locate_image(plane, _compute_brightness(port, out_signal, response), cell_shape)
        if placement is not None:
            mistakes = _describe_placement(placement, plane.shape, cell_shape)
        elif response.shape == stimulus.shape:
            placement, mistakes = Placement(np.ones(2), np.zeros(2)), None
        else:
            raise InputError(
                f"{response_path}: cannot find the look's result for {stimulus_path} in it; it has "
                f"{_format_size(response)} pixels, and the stimulus has {_format_size(stimulus)}"
            )
        cells, samples = _sample_cells(response, placement, plane.shape, cell_shape)
        if not samples.size:
            raise InputError(f"{response_path}: it shows no whole patch of {stimulus_path}")
        outputs = np.sort(samples, axis=0)[len(samples) // 2].astype(np.int64)
        content = _find_content(_compute_brightness(port, out_signal, outputs), brightness[cells])
        is_masked = outputs[content].shape != outputs.shape
        inputs, expected = inputs[cells][content], expected[cells][content]
        noise = np.abs(samples - outputs)[:, *content].mean() if len(samples) > 1 else 0
        outputs = outputs[content]

        found = find_mistakes(specification, inputs.reshape(-1, 3), outputs.reshape(-1, 3))
        if _is_monochrome(out_signal, outputs) and not _is_monochrome(out_signal, expected):
            found = [Mistake("monochrome", "the response is greyscale, but the look keeps colour")]
        if mistakes is None:
            message = "the response does not resemble the look's result for this stimulus"
            is_distant = np.abs(outputs - expected).mean() > MIN_UNRELATED_ERROR * expected.std()
            is_unexplained = not found and is_distant and np.ptp(brightness) > 0
            mistakes = [Mistake("unrelated", message)] if is_unexplained else []
        elif cell_width == 1 and (np.abs(placement.scale) == 1).all():
            mistakes += _find_blur(out_signal, expected, outputs)
        if is_masked:
            message = "a border covers the edge of the image, which is left out"
            mistakes.append(Mistake("border", message))
        bits = min(stored_bits or port.bits, _count_effective_bits(expected, outputs) or port.bits)
        if isinstance(port, IntPort) and bits < port.bits:
            message = f"the response holds {bits} bits, but the output has {port.bits}"
            mistakes.append(Mistake("bit_depth", message))
        return cls(
            **vars(specification),
            name=Path(response_path).name,
            files=(Path(stimulus_path), Path(response_path)),
            mistakes=(*mistakes, *found),
            inputs=inputs,
            outputs=outputs,
            cell_shape=cell_shape,
            stimulus_digest=hash_content(
                stimulus[::cell_height, ::cell_width].astype("<u2").tobytes()
            ),
            noise=float(noise),
        )

    @cached_property
    def _table(self) -> tuple[Ints, Ints]:
        """The sorted keys of the inputs, and their outputs. Of equal keys, the worst is first."""
        inputs, outputs = self.inputs.reshape(-1, 3), self.outputs.reshape(-1, 3)
        order = np.argsort(keys := _pack_keys(inputs))
        is_equal = np.diff(sorted_keys := keys[order]) == 0
        is_repeated = np.append(is_equal, False) | np.append(False, is_equal)
        repeats = order[is_repeated]
        errors = compute_pixel_errors(self.compute_errors(inputs[repeats], outputs[repeats]))
        order[is_repeated] = repeats[np.lexsort((repeats, -errors, keys[repeats]))]
        return sorted_keys, outputs[order]

    def has_inputs(self, codes: Ints) -> np.ndarray:
        keys, _ = self._table
        return keys.take(np.searchsorted(keys, _pack_keys(codes)), mode="clip") == _pack_keys(codes)

    def model(self, codes: Ints) -> Ints:
        """Return the recorded outputs for `codes`, which must be among the `inputs`."""
        keys, outputs = self._table
        return outputs[np.searchsorted(keys, _pack_keys(codes))]

    @property
    def digest(self) -> str:
        return hash_content(self.stimulus_digest, self.outputs.tobytes())

    def to_json(self) -> dict[str, Any]:
        return {
            "response": {
                "name": self.name,
                "stimulus": self.files[0].name,
                "stimulus_digest": self.stimulus_digest,
                "layout": "pixels" if self.cell_shape == (1, 1) else "patches",
                "noise": self.noise,
            }
        }


def _pack_keys(codes: Ints) -> Ints:
    return codes @ np.array([1 << 32, 1 << 16, 1])


def _format_size(image: np.ndarray) -> str:
    return f"{image.shape[1]}x{image.shape[0]}"


def _compute_brightness(port: Port, signal: VideoSignal, codes: Ints) -> np.ndarray:
    """Return a plane of brightness that depends little on the order of the channels."""
    weights = np.array([0.3, 0.4, 0.3] if signal.is_rgb else [0.6, 0.2, 0.2], np.float32)
    return to_ranks(port, codes).astype(np.float32) @ weights


def _is_monochrome(signal: VideoSignal, codes: Ints) -> bool:
    """Return whether `codes` vary in brightness, but not in colour."""
    chroma = np.diff(codes) if signal.is_rgb else codes[..., 1:]
    return not np.ptp(chroma) and bool(np.ptp(codes[..., 0]))


def _describe_placement(
    placement: Placement, shape: tuple[int, ...], cell_shape: tuple[int, int]
) -> list[Mistake]:
    """Return the mistakes that `placement` is, for a stimulus of `shape`."""
    scale, mistakes = np.abs(placement.scale), []
    for axis in np.flatnonzero(placement.scale < 0):
        direction = ("vertically", "horizontally")[axis]
        mistakes.append(Mistake("flipped", f"the image is flipped {direction}"))
    corner = placement.offset + np.minimum(placement.scale, 0) * shape
    if (scale != 1).any():
        message = (
            f"the image is scaled to {scale[1]:.1%} of its width and {scale[0]:.1%} of its height"
        )
        if cell_shape == (1, 1):
            option = format_option("--layout", "patches")
            message += f", which mixes its pixels; make the stimulus with {option}"
        mistakes.append(Mistake("scaled", message))
    elif corner.any():
        distances = [
            f"{abs(pixels):.0f} {names[int(pixels > 0)]}"
            for pixels, names in zip(corner[::-1], (("left", "right"), ("up", "down")), strict=True)
            if pixels
        ]
        message = f"the image is shifted by {' and '.join(distances)}, in pixels"
        mistakes.append(Mistake("shifted", f"{message}; it was measured where it lies"))
    return mistakes


def _sample_cells(
    response: Ints, placement: Placement, shape: tuple[int, ...], cell_shape: tuple[int, int]
) -> tuple[tuple[np.ndarray, ...], Ints]:
    """Return the index of the cells that lie within `response`, and samples of their centres.

    The samples have the shape `(sample_count, rows, columns, 3)`, with an odd `sample_count`.
    """
    cells, windows = [], []
    for axis, side in enumerate(cell_shape):
        starts = np.arange(shape[axis] // side) * side
        ends = placement.map_indices(axis, np.add.outer(starts, [side // 6, side - 1 - side // 6]))
        cells.append(np.flatnonzero(((ends >= 0) & (ends < response.shape[axis])).all(axis=1)))
        offsets = side // 2 + np.arange(-(side // 12), side // 12 + 1)
        windows.append(placement.map_indices(axis, np.add.outer(offsets, starts[cells[-1]])))
    samples = [response[rows][:, columns] for rows in windows[0] for columns in windows[1]]
    return np.ix_(*cells), np.array(samples)


def _find_content(brightness: Floats, expected: Floats) -> tuple[slice, ...]:
    """Return the rows and the columns of `brightness` inside any flat border that hides content.

    A border that covers over a quarter of a side is measured like the rest.
    """
    slices = []
    for axis in 1, 0:
        is_flat = brightness.std(axis) < MAX_BORDER_CONTRAST * brightness.std()
        is_hidden = is_flat & (expected.std(axis) > MIN_CONTENT_CONTRAST * expected.std())
        widths = []
        for step in 1, -1:
            flat_count = int(np.argmin(is_flat[::step]))
            is_border = is_hidden[::step][:flat_count].any() and 4 * flat_count <= len(is_flat)
            widths.append(flat_count if is_border else 0)
        slices.append(slice(widths[0], len(is_flat) - widths[1]))
    return tuple(slices)


def _count_effective_bits(expected: Ints, outputs: Ints) -> int | None:
    """Return the bit depth of `outputs` if they have far fewer levels than `expected`, over a
    similar range, as after an 8-bit link.
    """
    expected_count, level_count = (
        np.count_nonzero(np.bincount(codes[..., 1].ravel())) for codes in (expected, outputs)
    )
    is_coarse = 128 < level_count < expected_count / 2 and 2 * np.ptp(outputs) > np.ptp(expected)
    return (int(level_count) - 1).bit_length() if is_coarse else None


def _find_blur(signal: VideoSignal, expected: Ints, outputs: Ints) -> list[Mistake]:
    """Return the mistake by which `outputs` has lost horizontal detail, if it has."""
    if expected.shape[1] < 2:
        return []
    matrix = VideoSignal("ycbcr709").compute_encoding_matrix(8)[0] if signal.is_rgb else np.eye(3)
    ratios = []
    for image in expected, outputs:
        rows = image[:: max(len(image) // 64, 1)] @ matrix.T
        detail = np.abs(np.diff(rows, axis=1)).mean(axis=(0, 1))
        contrast = np.abs(rows - rows.mean(axis=1, keepdims=True)).mean(axis=(0, 1))
        ratios.append(np.divide(detail, contrast, out=np.full(3, np.nan), where=contrast > 1))
    is_blurred = ratios[1] < (1 - MIN_DETAIL_LOSS) * ratios[0]
    if not is_blurred[1:].all():
        return []
    suggestion = f"make the stimulus with {format_option('--layout', 'patches')}"
    if is_blurred[0]:
        return [Mistake("scaled", f"the image was scaled or filtered on its way; {suggestion}")]
    return [Mistake("subsampled", f"the chroma is subsampled, as in 4:2:2; {suggestion}")]
