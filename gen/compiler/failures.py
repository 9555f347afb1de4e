"""Explains a failed fit, for the compiler and the box: its cause, and a bound that would work."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from ...base.errors import FitError, InfeasibleError, InputError
from ...base.option_names import format_option
from ..formulas.displays import JUST_NOTICEABLE_DELTA_E
from ..lower.sections import SectionError
from ..lower.transfer import NotFiniteError
from .request import CompileRequest

# The bounds to try, as multiples of the port's default bound.
BOUND_FACTORS = (1, 1.5, 2, 4, 16, 64, 256)


def translate_section_error(
    error: SectionError,
    prefix: str,
    bound: float | None = None,
    suggestions: Iterable[str] = (),
    detail: str = "",
) -> InputError | FitError:
    """Return the user's error for `error`, with a message that starts with `prefix`.

    A section that is not finite gives an `InputError`, and any other a `FitError`. If the failure
    depends on a `bound`, the `FitError` names it, and ends in `detail` and `suggestions`.
    """
    subject, is_finite = f"{prefix}the {error.title}", not isinstance(error.cause, NotFiniteError)
    if is_finite and bound is not None:
        option = format_option("--max-error", bound)
        message = f"{subject} cannot meet {option}: {error.cause}{detail}"
        return InfeasibleError(message, suggestions)
    error_type = FitError if is_finite else InputError
    return error_type(f"{subject} cannot become hardware: {error.cause}")


def round_error_up(error: float) -> float:
    """Return the next number above the positive `error` that has two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return float(f"{(math.floor(error / unit) + 1) * unit:.2g}")


def format_bound_suggestion(bound: float) -> str:
    """Return the suggestion that the error bound `bound` would work."""
    return f"{format_option('--max-error', bound)} would work"


def suggest_delta_e() -> str:
    """Return the suggestion of a just noticeable Delta E as the limit."""
    option = format_option("--max-delta-e", JUST_NOTICEABLE_DELTA_E)
    return f"{option} would work, since no error that was found over the bound is visible"


def suggest_bound(error: float) -> str:
    """Return the suggestion of a bound just above `error`."""
    return format_bound_suggestion(round_error_up(error))


def list_looser_bounds(request: CompileRequest) -> list[float]:
    """Return the bounds above `request.bound` that are worth trying, in ascending order."""
    bounds = (request.output.default_bound * factor for factor in BOUND_FACTORS)
    return [bound for bound in bounds if bound > request.bound]


def search_bounds(bounds: Sequence[float], try_bound: Callable[[float], object]) -> Iterator[str]:
    """Bisect the ascending `bounds`, and yield a suggestion whenever `try_bound` has a true result.

    Each suggestion is tighter than the one before. The loosest bound is tried first, because it is
    the fastest to compile.
    """
    index = len(bounds) - 1
    while bounds:
        if try_bound(bounds[index]):
            yield format_bound_suggestion(bounds[index])
            bounds = bounds[:index]
        else:
            bounds = bounds[index + 1 :]
        index = (len(bounds) - 1) // 2
