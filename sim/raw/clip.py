"""Develops the frames of an ARRIRAW clip in parallel, and resumes where an earlier run stopped."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...base import progress
from ...base.digest import hash_content
from ...base.errors import FitError, InputError, LutloomWarning
from ...base.output import OutputGuard, PathLike, write_files
from ...base.printable import sanitise_text
from ...base.sequence import find_frames, format_frame_path, is_pattern
from ...gen.compiler.tolerance import DeltaEBound, DeltaEFigures, is_within_bounds
from ...gen.ir.ports import create_port
from ...gen.ir.processlist import ProcessList
from ...gen.raw import RawHeader, read_header
from ...gen.raw.header import SUFFIXES
from ..images.codes import check_writable, write_staged_image
from ..images.provenance import is_generated_image
from ..workers import create_workers
from .develop import DevelopmentHardware, FrameInput, create_sensor_request, hash_development_code
from .journal import FrameErrors, OutputJournal

DEFAULT_SUFFIX = ".dpx"
STALE_SUFFIX = ".stale"
_PROBE_PIXELS = np.random.default_rng(0).random((64, 3)) ** 4  # sensor values, most of them dark


@dataclass(frozen=True)
class DevelopedClip(DeltaEFigures):
    """The outcome for each frame of a clip, as `develop_clip` returns it.

    Attributes
    ----------
    developed, kept : dict of int to Path
        By frame number, the images that this run wrote, and those that were already up to date.
    failed : dict of int to str
        By frame number, the message for each frame that has no image.
    bound : float
        The requested error bound.
    display, max_delta_e, max_delta_e_itp : optional
        If the display is known: its name, any requested limit on Delta E ITP, and the largest Delta
        E ITP among the pixels over `bound`, or 0.
    max_error : float or None
        The largest error in all the images, or None if they were not checked.
    """

    developed: dict[int, Path] = field(repr=False)
    kept: dict[int, Path] = field(repr=False)
    failed: dict[int, str]
    bound: float
    max_error: float | None

    @property
    def passed(self) -> bool:
        """Whether no frame failed, and every checked pixel is within `bound` or `max_delta_e`."""
        return not self.failed and (
            self.max_error is None or is_within_bounds(self, self.max_error, self.bound)
        )


def develop_clip(
    clip: PathLike,
    look: ProcessList | None = None,
    *,
    output: PathLike,
    frames: range | None = None,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    out_bits: int | None = None,
    out_format: str = "int",
    max_error: float | None = None,
    max_delta_e: float | None = None,
    display: str | None = None,
    pixels_per_clock: int = 2,
    header_cdl: bool = False,
    crop: bool = False,
    check: bool = False,
    overwrite: bool = False,
) -> DevelopedClip:
    """Develop each frame of a clip according to its own header, as `develop` would.

    An image that an earlier run made from the same frame with the same options is kept.

    Parameters
    ----------
    clip : str or path
        A directory of numbered `.ari` frames, or a pattern such as `A001.%07d.ari`.
    look : ProcessList, optional
        It takes Log C. Without one, the result is Log C.
    output : str or path
        A pattern such as `out/shot.%07d.dpx`, which takes each frame's own number, or a directory
        for DPX files with the frames' names.
    frames : range, optional
        The numbers of the frames to develop. By default, all.
    overrides : mapping, optional
        Values for every frame's header, as `RawHeader.overridden` takes them.
    jobs : int, optional
        How many processes to use. By default, one for each processor.
    out_bits, out_format, max_error, max_delta_e, display, pixels_per_clock, header_cdl, crop, check
        As for `develop`.
    overwrite : bool
        Whether a directory or a pattern may replace images that lutloom did not write. An input is
        never replaced.

    Returns
    -------
    DevelopedClip
        A frame that is damaged, or whose look cannot be compiled, raises no exception. It is
        listed in `failed`, and the other frames are developed.

    Raises
    ------
    InputError
        If there are no frames, an option is wrong, or an image cannot be written.
    ToolError
        If the simulator cannot be built, or worker processes keep dying.
    """
    files = find_frames(clip, SUFFIXES, frames)
    output_paths = _resolve_output_paths(files, Path(output))
    input_files = [*files.values(), *(look.source_files if look else ())]
    is_named_file = [*output_paths.values()] == [Path(output)]
    guard = OutputGuard(input_files, overwrite or is_named_file, is_generated_image)
    guard.check_paths(output_paths.values())
    delta_e = DeltaEBound.from_options(look or ProcessList(), max_delta_e, display)
    request = create_sensor_request(
        create_port("out", out_format, out_bits), max_error, pixels_per_clock, delta_e
    )
    build_hardware = partial(
        DevelopmentHardware.from_header,
        look=look,
        request=request,
        header_cdl=header_cdl,
        check=check,
    )
    with create_workers(jobs) as pool, progress.track_task("Developing", len(files)) as advance:
        run = _ClipRun(output_paths, guard, build_hardware, overrides or {}, crop, advance)
        for outcome in pool.map(_develop_frame, None, run.generate_jobs(files)):
            run.finish_frame(outcome)
    if run.developed or run.kept:  # If every frame failed, the likely cause is an option.
        run.rename_stale_images()
    clip_error, clip_delta_e = (
        max((errors[index] for errors in run.max_errors if errors), default=None)
        for index in (0, 1)
    )
    figures = request.tolerance.summarise_delta_e(clip_delta_e)
    return DevelopedClip(run.developed, run.kept, run.failed, request.bound, clip_error, **figures)


def _resolve_output_paths(files: Mapping[int, Path], output: Path) -> dict[int, Path]:
    """Return the output path for each frame number in `files`.

    `output` is a pattern, a directory, or the file for a single frame.
    """
    if is_pattern(output):
        output_paths = {number: format_frame_path(output, number) for number in files}
    elif output.is_dir() or not output.suffix:
        output_paths = {n: output / (file.stem + DEFAULT_SUFFIX) for n, file in files.items()}
    elif len(files) == 1:
        output_paths = dict.fromkeys(files, output)
    else:
        check_writable(output)
        example = output.with_name(f"{output.stem}.%07d{output.suffix}")
        raise InputError(f"{output}: a clip needs a directory, or a pattern such as {example}")
    for output_path in output_paths.values():
        check_writable(output_path)
    return output_paths


@dataclass(frozen=True)
class _FrameJob:
    """One frame for a worker. `input_digest` is a hash of everything that determines its image."""

    frame_number: int
    output_path: Path
    hardware: DevelopmentHardware
    frame_input: FrameInput
    input_digest: str


@dataclass(frozen=True)
class _FrameResult:
    """The content of a developed frame's image file, with its error and its warnings."""

    frame_number: int
    input_digest: str
    image_bytes: bytes
    max_errors: FrameErrors
    warning_messages: list[str]


def _develop_frame(_: None, job: _FrameJob) -> _FrameResult:
    """Develop the frame of `job` in a worker, and return the content of its image file.

    The parent writes the file, so that a worker that outlives its run cannot replace anything.
    """
    with (
        progress.use_display(lambda *_: nullcontext(lambda _: None)),
        _capture_warnings() as warning_messages,
    ):
        result, output = job.hardware.develop_frame(job.frame_input), job.hardware.request.output
        codes: Any = result.codes
        with tempfile.TemporaryDirectory(prefix="lutloom-") as temporary_directory:
            metadata = job.frame_input.metadata
            file = write_staged_image(
                Path(temporary_directory), job.output_path, codes, output, metadata=metadata
            )
            image_bytes = file.read_bytes()
    errors = None if result.max_error is None else [result.max_error, result.max_delta_e_itp or 0.0]
    return _FrameResult(job.frame_number, job.input_digest, image_bytes, errors, warning_messages)


@contextmanager
def _capture_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the messages of the block's warnings when the block ends."""
    warning_messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LutloomWarning)
        yield warning_messages
    warning_messages += [str(warning.message) for warning in caught]


class _ClipRun:
    """Creates the jobs for the frames that need developing, and writes their images."""

    def __init__(
        self,
        output_paths: Mapping[int, Path],
        guard: OutputGuard,
        build_hardware: Callable[[RawHeader], DevelopmentHardware],
        overrides: Mapping[str, Any],
        crop: bool,
        advance: progress.AdvanceCallback,
    ) -> None:
        self._output_paths, self._build_hardware, self._advance = (
            output_paths,
            build_hardware,
            advance,
        )
        self._overrides, self._crop, self._guard = overrides, crop, guard
        self._journal = OutputJournal(next(iter(output_paths.values())).parent)
        self._cached_hardware: tuple[RawHeader, DevelopmentHardware | FitError] | None = None
        self._reported_warnings: set[str] = set()
        self.developed: dict[int, Path] = {}
        self.kept: dict[int, Path] = {}
        self.failed: dict[int, str] = {}
        self.max_errors: list[FrameErrors] = []

    def generate_jobs(self, files: Mapping[int, Path]) -> Iterator[_FrameJob]:
        """Yield a job for each frame of `files` that is out of date, and record the other
        frames.
        """
        prepared_hardware = None
        for number, file in files.items():
            try:
                with _capture_warnings() as warning_messages:
                    job = self._create_job(number, file)
            except (InputError, FitError) as error:
                prefix = f"{sanitise_text(str(file))}: "
                self.failed[number] = prefix + str(error).removeprefix(prefix)
                self._advance(1)
                continue
            self._warn_once(warning_messages, file)
            is_up_to_date, error = self._journal.lookup_image(job.output_path, job.input_digest)
            if is_up_to_date:
                self.kept[number] = job.output_path
                self.max_errors.append(error)
                self._advance(1)
                continue
            if job.hardware is not prepared_hardware:
                prepared_hardware = job.hardware
                # Build the simulator here, and not once in each worker.
                prepared_hardware.create_stream()
            yield job

    def _create_job(self, number: int, file: Path) -> _FrameJob:
        header = read_header(file).overridden(**self._overrides)
        frame_input, hardware = (
            FrameInput.from_header(header, self._crop),
            self._get_hardware(header),
        )
        output_path = self._output_paths[number]
        frame_parameters = (
            frame_input.settings,
            frame_input.crop_area,
            frame_input.metadata,
            output_path.name,
        )
        # A checked image's error depends on the look, which the Verilog alone does not determine.
        reference = hardware.reference_design and hardware.look(_PROBE_PIXELS).tolist()
        code_digest = hash_development_code()
        input_digest = hash_content(
            code_digest, frame_parameters, reference, hardware.verilog, frame_input.words
        )
        return _FrameJob(number, output_path, hardware, frame_input, input_digest)

    def _get_hardware(self, header: RawHeader) -> DevelopmentHardware:
        """Return the hardware for `header`.

        The previous frame's is reused if the headers differ only in fields that need no
        recompilation.
        """
        static_header = replace(
            header, path=None, timecode=None, white_balance=None, data_size=None
        )
        if self._cached_hardware is None or self._cached_hardware[0] != static_header:
            try:
                self._cached_hardware = static_header, self._build_hardware(header)
            except FitError as error:  # A failure is slow to compute, so it is cached too.
                self._cached_hardware = static_header, error
        if isinstance(self._cached_hardware[1], FitError):
            raise self._cached_hardware[1].with_traceback(None)
        return self._cached_hardware[1]

    def finish_frame(self, result: _FrameResult) -> None:
        """Write the image of `result`, and record it in the journal."""
        output_path = self._output_paths[result.frame_number]
        # The record comes first, since one without its image does no harm.
        self._journal.record_image(result.input_digest, result.image_bytes, result.max_errors)
        write_files(output_path.parent, {output_path.name: result.image_bytes}, self._guard)
        self._warn_once(result.warning_messages, output_path)
        self.developed[result.frame_number] = output_path
        self.max_errors.append(result.max_errors)
        self._advance(1)

    def _warn_once(self, warning_messages: list[str], file: Path) -> None:
        """Issue each distinct warning once, for the first frame to which it applies.

        Messages count as equal if they differ only in the name of `file` and in percentages.
        """
        for message in warning_messages:
            key = re.sub(r"[0-9.]+%", "", message.partition(file.name)[2] or message)
            if key not in self._reported_warnings:
                self._reported_warnings.add(key)
                warnings.warn(message, LutloomWarning, stacklevel=1)

    def rename_stale_images(self) -> None:
        """Rename an earlier run's image of each failed frame, so that it is not mistaken for
        new.
        """
        for number in self.failed:
            output_path = self._output_paths[number]
            with suppress(OSError):
                stale_path = output_path.replace(
                    output_path.with_name(output_path.name + STALE_SUFFIX)
                )
                self.failed[number] += (
                    f"; its earlier image is now {sanitise_text(stale_path.name)}"
                )
