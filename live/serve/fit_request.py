"""Defines the request for a fit, its two outcomes, and the function that runs it."""

import logging
from dataclasses import dataclass, replace
from functools import lru_cache

from ...base.errors import ErrorFigures, InfeasibleError, LutloomError
from ...boards.families.devices import DEVICES
from ...boards.flow.bitstream import BOARD_RESERVED_RESOURCES
from ...gen.box.grade_independent import replace_grades
from ...gen.box.parts import NodeSequence
from ...gen.box.shape import BoxShape
from ...gen.box.suggestions import ShapeSearch, format_box_command, suggest_fixed_command
from ...gen.compiler.failures import round_error_up
from ...gen.compiler.tolerance import check_delta_e_options
from ...gen.ir.processlist import ProcessList
from ...gen.video.adapter import Video
from ..fitting import Loaded, add_signal_conversions, fit_look, resolve_delta_e
from .records import MAX_ERROR_CODES, Layer

MAX_CACHED_ERRORS = 64
_log = logging.getLogger(__name__)
_neutral_errors: dict[object, float] = {}


@dataclass(frozen=True)
class DeltaEOptions:
    """The server's `--max-delta-e` and `--display`, which apply to every look."""

    max_delta_e: float | None = None
    display: str | None = None

    def __post_init__(self) -> None:
        check_delta_e_options(self.max_delta_e, self.display)


NO_DELTA_E_OPTIONS = DeltaEOptions()


@dataclass(frozen=True)
class FitRequest:
    """The input of `run_fit`.

    `parts` are the layers of `chain`, as `suggest_fixed_command` takes them. `neutral_chains` has
    versions of `chain` with neutral grades, keyed by their layers; the first that the box has to
    approximate is the one that `any_grade` refers to.
    """

    chain: ProcessList
    shape: BoxShape
    video: Video | None
    max_error: float
    any_grade: bool
    parts: list[ProcessList]
    neutral_chains: dict[tuple[Layer, ...], ProcessList]
    delta_e: DeltaEOptions = NO_DELTA_E_OPTIONS


@dataclass(frozen=True)
class FitResult:
    """A fitted look. `fixed_command` builds a box that would hold an approximated look exactly."""

    loaded: Loaded
    fixed_command: str | None = None


@dataclass(frozen=True)
class Rejection:
    """The reason why a look cannot become active.

    `acceptable_bound` is a bound that this look meets, if there is one. `any_grade_bound` is a
    bound at which `Look.any_grade` accepts it, if it is an approximation that has a grade.
    """

    message: str
    acceptable_bound: float | None = None
    any_grade_bound: float | None = None
    fixed_command: str | None = None
    figures: ErrorFigures | None = None

    @classmethod
    def from_error(cls, error: Exception) -> "Rejection":
        """Return the rejection for an `error` raised by a fit. An unexpected one is also logged."""
        # `str` of an InfeasibleError spends seconds on trying other shapes, so use `message`.
        if isinstance(error, InfeasibleError):
            acceptable_bound = error.acceptable_bound and min(
                error.acceptable_bound, MAX_ERROR_CODES
            )
            return cls(error.message, acceptable_bound, figures=error.figures)
        if isinstance(error, LutloomError):
            return cls(str(error))
        _log.error("a look could not be fitted", exc_info=error)
        return cls(f"internal error in lutloom: {error!r}")


def run_fit(request: FitRequest) -> FitResult | Rejection:
    """Fit the request's chain. The result can be pickled."""
    shape, bound = request.shape, request.max_error
    is_accepted = request.any_grade and 0 < _measure_neutral_error(request, bound) <= bound
    options = request.delta_e
    # The chain changes, and one without a display must still load if it meets the bound in codes.
    if lacks_display := not resolve_delta_e(request.chain, shape, None, options.display, None):
        options = NO_DELTA_E_OPTIONS
    try:
        loaded, _ = fit_look(
            request.chain,
            shape,
            bound,
            request.video,
            enforce_bound=not is_accepted,
            allow_refit=not is_accepted,
            **vars(options),
        )
    except InfeasibleError as error:
        rejection = Rejection.from_error(error)
        if lacks_display and request.delta_e.max_delta_e and (figures := rejection.figures):
            note = "; --max-delta-e needs --display, since the look names no display"
            figures = replace(figures, reason=figures.reason + note)
            rejection = replace(rejection, message=rejection.message + note, figures=figures)
        if rejection.acceptable_bound and (
            neutral := _measure_neutral_error(request, rejection.acceptable_bound)
        ):
            any_grade_bound = max(rejection.acceptable_bound, round_error_up(neutral))
            rejection = replace(rejection, any_grade_bound=min(any_grade_bound, MAX_ERROR_CODES))
        return replace(rejection, fixed_command=_suggest_box_command(request))
    design = replace(loaded.design, approximation=None)  # it holds closures, and is not needed
    command = suggest_fixed_command(request.parts, shape, request.video) if design.notes else None
    return FitResult(replace(loaded, design=design), command)


def _suggest_box_command(request: FitRequest) -> str | None:
    """Return a command for a box with a fixed look, or else another shape, that holds the chain."""
    shape, video = request.shape, request.video
    return suggest_fixed_command(request.parts, shape, video) or _suggest_shape_command(
        NodeSequence(replace_grades(request.chain.nodes)), shape, request.max_error, video
    )


@lru_cache(MAX_CACHED_ERRORS)  # a search takes seconds, and serves every grade
def _suggest_shape_command(
    chain: NodeSequence, shape: BoxShape, bound: float, video: Video | None
) -> str | None:
    """Return a `lutloom box --shape` command for a box that holds `chain`, or None."""
    look = add_signal_conversions(chain.look, shape, bound, video)
    fabrics = [device.fabric for device in DEVICES.values()]
    found = ShapeSearch(shape, bound, fabrics, BOARD_RESERVED_RESOURCES).find_exact_shape(look)
    return found and format_box_command(["--shape", found[0].names], shape, video)


def _measure_neutral_error(request: FitRequest, bound: float) -> float:
    """Return the error of the chain with neutral grades, or 0 if that needs no approximation."""
    for layers, chain in request.neutral_chains.items():
        key = layers, bound, request.shape, request.video
        if (error := _neutral_errors.pop(key, None)) is None:
            loaded, _ = fit_look(
                chain, request.shape, bound, request.video, enforce_bound=False, allow_refit=False
            )
            error = loaded.max_error if loaded.design.notes else 0
        _neutral_errors[key] = error
        if len(_neutral_errors) > MAX_CACHED_ERRORS:
            del _neutral_errors[next(iter(_neutral_errors))]
        if error:
            return error
    return 0
