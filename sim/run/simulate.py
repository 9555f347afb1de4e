"""Checks simulated Verilog against the integer model and the float reference."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

from ...base import progress
from ...base.errors import InputError, LutloomWarning
from ...base.option_names import format_option, is_command_line
from ...base.output import OutputGuard, PathLike
from ...base.plural import format_count
from ...base.sequence import (
    find_frames,
    format_frame_path,
    is_pattern,
    is_sequence,
    parse_frame_number,
)
from ...gen.compiler.design import Design
from ...gen.compiler.tolerance import DeltaEFigures, is_within_bounds
from ...gen.ir.pixel_error import MaxErrorTracker
from ...gen.ir.steps import Floats
from ...gen.ir.stimulus import BATCH_PIXELS, run_error_search
from ...hw.datapath.fixed_point import Ints
from ..images.codes import (
    READABLE_SUFFIXES,
    check_writable,
    read_image,
    warn_of_unlabelled_ycbcr,
    write_codes,
)
from ..images.provenance import is_generated_image
from ..images.samples import reject_movie
from .core import SimulatedCore, require_equal_outputs

DEFAULT_PIXEL_COUNT = 1_000_000
MAX_PENDING_BATCHES = 2  # The model runs ahead of the hardware, so that neither thread stalls.

HardwareFunction = Callable[[Ints], Ints]


@dataclass(frozen=True)
class FrameSelection:
    """A range of `frames` of an image sequence. It is accepted wherever the sequence's path is."""

    sequence: PathLike
    frames: range

    def __fspath__(self) -> str:
        return str(self.sequence)


@dataclass(frozen=True)
class Simulation(DeltaEFigures):
    """The result of a sampled measurement, as `simulate` returns it.

    Attributes
    ----------
    pixels : int
        The number of simulated pixels. The Verilog equalled the model on every one.
    max_error : float
        The worst error found: in output codes, or relative for a half-float output.
    worst_pixel : tuple of int
        The input codes that gave it.
    bound : float
        The requested error bound.
    display, max_delta_e, max_delta_e_itp : optional
        If the display is known: its name, any requested limit on Delta E ITP, and the largest Delta
        E ITP among the pixels over `bound`, or 0.
    latency : int
        The latency of the core, in cycles.
    pixels_per_second : float
        The speed of the simulation, not of the hardware.
    """

    pixels: int
    max_error: float
    worst_pixel: tuple[int, ...]
    bound: float
    latency: int
    pixels_per_second: float

    @property
    def passed(self) -> bool:
        """Whether `max_error` is within `bound`, or `max_delta_e_itp` within `max_delta_e`."""
        return is_within_bounds(self, self.max_error, self.bound)


class _BatchChecker:
    """Runs batches through the model and, in another thread, the hardware, and compares them."""

    def __init__(
        self, design: Design, hardware: HardwareFunction, pool: ThreadPoolExecutor
    ) -> None:
        self.design, self.hardware, self.pool = design, hardware, pool
        self.tracker = MaxErrorTracker()
        self.start_time = perf_counter()
        self._pending: deque[tuple[Ints, Future[Ints], Ints]] = deque()

    def __call__(self, codes: Ints) -> tuple[Ints, Floats]:
        """Submit `codes` to the hardware, and return the model's outputs and their scores."""
        design = self.design
        simulated = self.pool.submit(self.hardware, codes)  # it runs without the interpreter lock
        modelled = design.model(codes)
        pixels = design.request.tolerance.measure_outputs(modelled, design.reference(codes))
        self._pending.append((codes, simulated, modelled))
        self.compare_pending(MAX_PENDING_BATCHES)
        self.tracker.track_pixels(codes, pixels.errors[:, None])
        self.tracker.track_delta_e(pixels.delta_e)
        return modelled, design.request.tolerance.compute_search_scores(pixels)

    def compare_pending(self, max_pending: int = 0) -> None:
        """Compare the oldest batches with the hardware's outputs, until `max_pending` remain."""
        while len(self._pending) > max_pending:
            codes, simulated, modelled = self._pending.popleft()
            require_equal_outputs(codes, simulated.result(), modelled)

    def finish_simulation(self) -> Simulation:
        """Compare the remaining batches, and return the result for all pixels."""
        self.compare_pending()
        pixels_per_second = self.tracker.pixel_count / (perf_counter() - self.start_time)
        design = self.design
        return Simulation(
            pixels=self.tracker.pixel_count,
            max_error=self.tracker.max_error,
            worst_pixel=self.tracker.worst_pixel,
            bound=design.bound,
            latency=design.latency,
            pixels_per_second=pixels_per_second,
            **design.request.tolerance.summarise_delta_e(self.tracker.max_delta_e),
        )


@contextmanager
def _open_checker(design: Design, hardware: HardwareFunction | None) -> Iterator[_BatchChecker]:
    """Yield a checker for `design`. If `hardware` is None, the design's Verilog is simulated."""
    hardware = hardware or SimulatedCore.from_design(design)
    with ThreadPoolExecutor(1) as pool:
        yield _BatchChecker(design, hardware, pool)


def _format_images_option() -> str:
    """Return the option that names the input images, as the object of a sentence."""
    return "an --image" if is_command_line() else "`images`"


def simulate_design(
    design: Design,
    images: Sequence[PathLike],
    output: PathLike | None,
    pixel_count: int,
    seed: int,
    hardware: HardwareFunction | None = None,
    overwrite: bool = False,
    layer: str | None = None,
) -> Simulation:
    """Simulate `design` on `images`, or on `pixel_count` generated pixels if there are none.

    `hardware` defaults to the design's own Verilog.
    """
    if images:
        return simulate_images(design, images, output, hardware, overwrite, layer)
    if layer is not None:
        raise InputError(f"{format_option('--layer')} needs {_format_images_option()} to simulate")
    if output is not None:
        raise InputError(f"{format_option('--output')} needs {_format_images_option()} to simulate")
    return simulate_search(design, pixel_count, seed, hardware)


def check_sample_options(pixel_count: int, seed: int) -> None:
    """Raise `InputError` unless `pixel_count` is positive and `seed` is not negative."""
    if pixel_count < 1 or seed < 0:
        raise InputError(
            f"{format_option('--pixels')} must be 1 or more and {format_option('--seed')} 0 or "
            f"more, not {pixel_count}, {seed}"
        )


def simulate_search(
    design: Design,
    pixel_count: int = DEFAULT_PIXEL_COUNT,
    seed: int = 0,
    hardware: HardwareFunction | None = None,
) -> Simulation:
    """Simulate `design` on generated pixels, the last of which search for the largest error."""
    check_sample_options(pixel_count, seed)
    with (
        _open_checker(design, hardware) as checker,
        progress.track_task("Simulating", pixel_count) as advance,
    ):
        for batch_size in run_error_search(
            design.input, lambda codes: checker(codes)[1], pixel_count, seed
        ):
            advance(batch_size)
        return checker.finish_simulation()


def simulate_images(
    design: Design,
    images: Sequence[PathLike],
    output: PathLike | None = None,
    hardware: HardwareFunction | None = None,
    overwrite: bool = False,
    layer: str | None = None,
) -> Simulation:
    """Simulate `design` on image files and sequences, with one frame in memory at a time.

    For several images, `output` is a directory or a pattern. Files that cannot be read are listed
    in an `InputError` after the others have been simulated.
    """
    files, (in_signal, out_signal) = _list_image_files(images), design.request.signals
    checker, error_messages, reported_omissions = None, [], set()
    output_paths = _resolve_output_paths(files, images, output)
    input_files = [*design.look.source_files, *(file for file, _ in files)]
    is_named_file = output is not None and output_paths == [Path(output)]
    guard = OutputGuard(input_files, overwrite or is_named_file, is_generated_image)
    guard.check_paths(filter(None, output_paths))
    warn_of_unlabelled_ycbcr(filter(None, output_paths), out_signal)
    with ExitStack() as stack:
        for (file, _), output_path in zip(files, output_paths, strict=True):
            try:
                frame, metadata = read_image(file, design.input, in_signal, layer=layer)
            except InputError as error:
                error_messages.append(str(error))
                continue
            # Once for a sequence.
            if metadata.omitted and metadata.omitted not in reported_omissions:
                reported_omissions.add(metadata.omitted)
                message = f"{file}: left out: {'; '.join(metadata.omitted)}"
                warnings.warn(message, LutloomWarning, stacklevel=1)
            # The simulator is built only now, so that a bad file is reported without that delay.
            checker = checker or stack.enter_context(_open_checker(design, hardware))
            pixels = frame.reshape(-1, 3)
            with progress.track_task(f"Simulating {file.name}", len(pixels)) as advance:
                for start in range(0, len(pixels), BATCH_PIXELS):
                    batch = pixels[start : start + BATCH_PIXELS]
                    batch[:] = checker(batch.copy())[0]
                    advance(len(batch))
            checker.compare_pending()
            if output_path:
                write_codes(output_path, frame, design.output, out_signal, metadata, guard)
        if checker and not error_messages:
            return checker.finish_simulation()
    if checker:
        count_text = f"{len(files) - len(error_messages):,} of {format_count(len(files), 'images')}"
        error_messages.append(
            f"{count_text} were simulated, with a maximum error of {checker.tracker.max_error:.4g}"
        )
    raise InputError("\n".join(error_messages))


def _list_image_files(images: Sequence[PathLike]) -> list[tuple[Path, int | None]]:
    """Return each file that `images` name, alone or in a sequence, with its frame number or
    None.
    """
    files: list[tuple[Path, int | None]] = []
    for image in images:
        if isinstance(image, FrameSelection) or is_sequence(image):
            selected_frames = image.frames if isinstance(image, FrameSelection) else None
            files += [
                (file, number)
                for number, file in find_frames(image, READABLE_SUFFIXES, selected_frames).items()
            ]
        elif Path(image).is_file():
            reject_movie(Path(image))
            files.append((Path(image), parse_frame_number(image)))
        else:
            raise InputError(f"{image}: no such file")
    return files


def _resolve_output_paths(
    files: Sequence[tuple[Path, int | None]], images: Sequence[PathLike], output: PathLike | None
) -> list[Path | None]:
    """Return the output path for each of `files`, or None for each if `output` is None.

    Raise `InputError` if a path cannot be written, or two files would have the same one.
    """
    if output is None:
        return [None] * len(files)
    output, used_paths, output_paths = Path(output), set(), []
    is_directory = len(images) > 1 or output.is_dir() or not output.suffix
    if not (is_directory or is_pattern(output) or len(files) == 1):
        check_writable(output)
        example = output.with_name(f"{output.stem}.%04d{output.suffix}")
        raise InputError(f"{output}: a sequence needs a directory, or a pattern such as {example}")
    for file, number in files:
        if not is_pattern(output):
            output_path = output / file.name if is_directory else output
        elif number is None:
            raise InputError(f"{file}: its name has no frame number to put into {output}")
        else:
            output_path = format_frame_path(output, number)
        check_writable(output_path)
        if output_path in used_paths:
            raise InputError(f"{output_path}: two input images have this output path")
        used_paths.add(output_path)
        output_paths.append(output_path)
    return output_paths
