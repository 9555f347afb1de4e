"""Fits a look to a box's shape. This part of a load needs no connection to the box."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..base import progress
from ..base.errors import InputError
from ..base.option_names import format_option
from ..boards.families.devices import DEVICES
from ..boards.flow.bitstream import BOARD_RESERVED_RESOURCES
from ..gen.box.chain import fit_chain, is_bypass
from ..gen.box.clip import prepend_clip_conversion
from ..gen.box.shape import BoxShape
from ..gen.box.suggestions import ShapeSearch, suggest_fixed_command, suggest_fixed_look
from ..gen.compiler.design import Design
from ..gen.compiler.request import CompileRequest
from ..gen.compiler.tolerance import DeltaEBound, DeltaEFigures
from ..gen.ir.processlist import ProcessList
from ..gen.ir.signals import VideoSignal
from ..gen.raw import RawHeader
from ..gen.video.adapter import Video
from ..hw.raw.settings import FrontEndSettings


@dataclass(frozen=True)
class Loaded(DeltaEFigures):
    """The result of `Box.load`.

    Attributes
    ----------
    design : Design
        Its `model`, `reference` and `errors` are of what the box now does, and its `notes` say what
        was approximated. For a fixed look, `model` is the exact result rounded, and not bit-exact.
    max_error : float
        In output codes: a bound from ranges and slopes or, if `sampled`, the worst that a search
        found.
    sampled : bool
        Whether `max_error` was measured, and so is no bound.
    tables_sent : int
        How many tables differed from those in the box.
    bytes_sent : int
        The size of those tables and their directory, without the protocol's overhead.
    typical_error : float or None
        If the look was approximated: the median error of evenly spread pixels that are not clipped.
    fixed_command : str or None
        Then also the command for a box that would hold it exactly, if its files are known.
    display, max_delta_e, max_delta_e_itp : optional
        As in `Simulation`. For a fixed look, `max_delta_e_itp` is an upper estimate.
    typical_delta_e_itp : float or None
        The median Delta E ITP of the pixels of `typical_error`, if the display is known.
    """

    design: Design
    max_error: float
    sampled: bool
    tables_sent: int
    bytes_sent: int
    typical_error: float | None = None
    fixed_command: str | None = None
    typical_delta_e_itp: float | None = None


def resolve_signals(
    description: Mapping[str, Any], video: Video | None, box_name: str
) -> Video | None:
    """Return `video` with any input and output signals that a box's `description` fixes.

    An HDMI box converts its input to one signal, and its InfoFrame names the other. Raise
    InputError if `video` requests a different signal.
    """
    if "signals" not in description:
        return video
    box_signals, video = description["signals"], video or Video()
    sides = zip(("in", "out"), (video.in_signal, video.out_signal), box_signals, strict=True)
    for side, requested, box_signal in sides:
        if (
            requested != Video.in_signal
            and box_signal
            and str(VideoSignal.parse(requested)) != box_signal
        ):
            raise InputError(
                f"{box_name}: the box was built with "
                f"{format_option(f'--{side}-signal', box_signal)}, so a look cannot have "
                f"{requested}; leave the option out"
            )
    # The board has the 4:2:2 filters.
    in_signal, out_signal = (
        box_signal and box_signal.removesuffix("-422") for box_signal in box_signals
    )
    return replace(
        video,
        in_signal=in_signal or video.in_signal,
        out_signal=out_signal or video.out_signal,
    )


def resolve_delta_e(
    look: ProcessList,
    shape: BoxShape,
    max_delta_e: float | None,
    display: str | None,
    video: Video | None,
) -> DeltaEBound | None:
    """Return the bound on the visible error of `look` in a box, or None if its display is unknown.

    Each option defaults to the value that the box's fixed look was built with.
    """
    if shape.fixed and (outliers := shape.fixed.outliers):
        max_delta_e = outliers.max_delta_e if max_delta_e is None else max_delta_e
        display = outliers.display if display is None else display
    delta_e = DeltaEBound.from_options(look, max_delta_e, display)
    if delta_e and video:
        return replace(delta_e, signal=VideoSignal.parse(video.out_signal))
    return delta_e


def add_signal_conversions(
    look: ProcessList, shape: BoxShape, max_error: float, video: Video | None
) -> ProcessList:
    """Return `look` with conversions from and to the signals of `video`.

    Raise InputError if those need hardware that a box lacks, such as 4:2:2 filters.
    """
    if not video:
        return look
    look, request = video.adapt(look, CompileRequest(shape.input, shape.output, max_error))
    if request.wrappers or (shape.raw and video.in_signal != Video.in_signal):
        raise InputError("a look can change a box's signals only in range and 4:4:4 coding")
    return look


def suggest_boxes(
    look: ProcessList,
    shape: BoxShape,
    max_error: float,
    video: Video | None,
    clip: RawHeader | None = None,
) -> Iterator[str]:
    """Yield any other shape and any fixed look with which a box would hold `look`."""
    chain, settings = prepend_clip_conversion(
        shape, add_signal_conversions(look, shape, max_error, video), clip
    )
    fabrics = [device.fabric for device in DEVICES.values()]
    search = ShapeSearch(shape, max_error, fabrics, BOARD_RESERVED_RESOURCES, settings)
    yield from search.suggest_shapes(chain)
    yield from suggest_fixed_look(look, shape, video)


def fit_look(
    look: ProcessList,
    shape: BoxShape,
    max_error: float,
    video: Video | None,
    clip: RawHeader | None = None,
    enforce_bound: bool = True,
    max_delta_e: float | None = None,
    display: str | None = None,
    allow_refit: bool = True,
) -> tuple[Loaded, FrontEndSettings | None]:
    """Fit `look` as `Box.load` does, and return the result and any ARRIRAW front end's settings.

    Nothing is sent. If the error exceeds `max_error` and `max_delta_e`, and `enforce_bound` is set,
    raise a FitError with suggestions. Otherwise no search for the visible error delays the result.
    `allow_refit` is as in `fit_chain`.
    """
    delta_e = resolve_delta_e(look, shape, max_delta_e, display, video)
    chain, settings = prepend_clip_conversion(
        shape, add_signal_conversions(look, shape, max_error, video), clip
    )
    with progress.track_task("Fitting"):
        fit = fit_chain(chain, shape, max_error, is_bypass(look, shape), allow_refit)
        if enforce_bound or fit.error <= max_error:
            fit = fit.add_visible_error(max_error, delta_e)
    parts = look.parts or [look]
    command = suggest_fixed_command(parts, shape, video) if fit.design.notes else None
    suggestions = suggest_boxes(look, shape, max_error, video, clip)
    delta_e_notes = []
    if delta_e and not fit.design.request.delta_e:
        delta_e_notes.append(
            f"the visible error of the fixed look on {delta_e.display} is unknown; a box built "
            f"with {format_option('--max-delta-e')} stores it"
        )
    if enforce_bound:
        fit.require_bound(max_error, shape, itertools.chain(suggestions, delta_e_notes))
    figures = fit.design.request.tolerance.summarise_delta_e(fit.design.max_delta_e_itp)
    figures["typical_delta_e_itp"] = fit.measure_typical_delta_e(delta_e)
    loaded = Loaded(fit.design, fit.error, fit.sampled, 0, 0, fit.typical_error, command, **figures)
    return loaded, settings
