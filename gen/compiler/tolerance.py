"""Decides whether a pixel passes: by its error in codes, or by its Delta E ITP on a display."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.fixed_point import Ints
from ..formulas.displays import DISPLAYS, JUST_NOTICEABLE_DELTA_E, get_display, infer_display
from ..ir.pixel_error import compute_pixel_errors
from ..ir.ports import Port
from ..ir.processlist import ProcessList
from ..ir.signals import VideoSignal
from ..ir.steps import Floats

Mask = NDArray[np.bool_]

# For a NaN, an infinity or a reserved code. It is far above the Delta E of any two colours.
INVALID_CODE_DELTA_E = 1e6
_CORNER_SIGNS = np.array(list(product((-1, 1), repeat=3)))[:, None]


@dataclass(frozen=True)
class DeltaEBound:
    """Names the `display` that shows an output with `signal`, and any `limit` on its Delta E ITP.

    Without a `limit`, Delta E is only reported.
    """

    display: str
    limit: float | None = None
    signal: VideoSignal = VideoSignal()  # noqa: RUF009 (frozen)

    @classmethod
    def from_options(
        cls, look: ProcessList, max_delta_e: float | None, display: str | None
    ) -> "DeltaEBound | None":
        """Return the bound for these options, or None if the display of `look` is unknown.

        Raise `InputError` if an option is invalid, or `max_delta_e` has no display.
        """
        check_delta_e_options(max_delta_e, display)
        if model := infer_display(look) if display is None else get_display(display):
            return cls(model.name, None if max_delta_e is None else float(max_delta_e))
        if max_delta_e is not None:
            raise InputError(
                f"{format_option('--max-delta-e')} needs {format_option('--display')}, since the "
                f"look does not end in a config's display; there are {', '.join(DISPLAYS)}"
            )
        return None


def check_delta_e_options(max_delta_e: float | None, display: str | None) -> None:
    """Raise `InputError` unless `max_delta_e` is None or positive, and `display` None or known."""
    if display is not None:
        get_display(display)
    if max_delta_e is not None and not (
        isinstance(max_delta_e, Real) and 0 < max_delta_e < math.inf
    ):
        raise InputError(
            f"{format_option('--max-delta-e')} must be a number above 0, not {max_delta_e!r}"
        )


class PixelErrors(NamedTuple):
    """Each pixel's error in its worst channel, and its Delta E ITP if that error is over the bound.

    `delta_e` is 0 for all other pixels, and also if the display is unknown.
    """

    errors: Floats
    delta_e: Floats

    def compute_visible_scores(self, max_error: float) -> Floats:
        """Return a score that rises with the error up to `max_error`, and then with Delta E.

        A search on it is not attracted by large errors that are invisible.
        """
        return np.minimum(self.errors, max_error) + self.delta_e


@dataclass(frozen=True)
class Tolerance:
    """A pixel at the output `port` passes within `max_error`, or within the limit of `delta_e`."""

    port: Port
    max_error: float
    delta_e: DeltaEBound | None = None

    @property
    def max_delta_e(self) -> float | None:
        """The limit on Delta E ITP, or None if `max_error` alone decides."""
        return self.delta_e.limit if self.delta_e else None

    @property
    def suggested(self) -> "Tolerance | None":
        """This tolerance with a just noticeable Delta E, or None if it has a limit or no
        display.
        """
        if not self.delta_e or self.max_delta_e:
            return None
        return replace(self, delta_e=replace(self.delta_e, limit=JUST_NOTICEABLE_DELTA_E))

    def accepts(self, error: float, delta_e: float | None) -> bool:
        """Return whether pixels pass, given their largest `error` and the largest `delta_e` among
        those over `max_error`.
        """
        figures = DeltaEFigures(**self.summarise_delta_e(delta_e))
        return is_within_bounds(figures, error, self.max_error)

    def find_failures(self, pixels: PixelErrors) -> Mask:
        """Return a mask of the `pixels` that do not pass."""
        passes = pixels.errors <= self.max_error
        return ~(passes | (pixels.delta_e <= self.max_delta_e) if self.max_delta_e else passes)

    def compute_search_scores(self, pixels: PixelErrors) -> Floats:
        """Return a row for each objective of a search: the error and, with a limit on Delta E, the
        visible score.
        """
        if not self.max_delta_e:
            return pixels.errors[None]
        return np.array([pixels.errors, pixels.compute_visible_scores(self.max_error)])

    def measure_outputs(self, outputs: Ints, reference: Floats) -> PixelErrors:
        """Compare the output codes `outputs` with the values `reference`, both of shape (n, 3)."""
        errors = compute_pixel_errors(self.port.compute_error(outputs, reference))
        return self.add_delta_e(errors, lambda mask: (outputs[mask], reference[mask]))

    def add_delta_e(
        self, errors: Floats, evaluate_pixels: Callable[[Mask], tuple[Ints, Floats]]
    ) -> PixelErrors:
        """Return each pixel's error in `errors` together with its Delta E.

        `evaluate_pixels` returns the output codes and the reference of the pixels in a mask.
        """
        delta_e = np.zeros_like(errors)
        if self.delta_e and (is_over := errors > self.max_error).any():
            outputs, reference = evaluate_pixels(is_over)
            values = self.port.decode(outputs)
            is_valid = (self.port.encode(values) == outputs).all(axis=-1)
            delta_e[is_over] = np.where(
                is_valid, self.compute_delta_e(values, reference), INVALID_CODE_DELTA_E
            )
        return PixelErrors(errors, delta_e)

    def measure_uncertain_values(
        self, errors: Floats, values: Floats, reference: Floats, uncertainty: float
    ) -> PixelErrors:
        """Return `errors`, with the largest Delta E of any output within `uncertainty` of `values`.

        `uncertainty` is in the port's unit. Delta E is locally convex, so only the corners of that
        box are evaluated.
        """
        delta_e = np.zeros_like(errors)
        if self.delta_e and (is_over := errors > self.max_error).any():
            values = self.port.clamp_values(values[is_over])
            corners = values + _CORNER_SIGNS * uncertainty * self.port.get_error_unit(values)
            delta_e[is_over] = self.compute_delta_e(corners, reference[is_over]).max(axis=0)
        return PixelErrors(errors, delta_e)

    def compute_delta_e(self, values: Floats, reference: Floats) -> Floats:
        """Return the Delta E ITP between `values` and `reference`, which are in the output's
        signal.
        """
        assert self.delta_e
        signal, pair = self.delta_e.signal, map(self.port.clamp_values, (values, reference))
        if not signal.is_full_range_rgb:
            pair = map(signal.build_decoder(self.port.bits), pair)
        return get_display(self.delta_e.display).compute_delta_e(*pair)

    def format_options(self) -> str:
        """Return the options that set this tolerance, for a message."""
        text = format_option("--max-error", self.max_error)
        if self.max_delta_e:
            text += f" or {format_option('--max-delta-e', self.max_delta_e)}"
        return text

    def summarise_delta_e(self, delta_e: float | None) -> dict[str, Any]:
        """Return the fields of `DeltaEFigures` for `delta_e`, or none if the display is unknown."""
        if not self.delta_e:
            return {}
        return {
            "display": self.delta_e.display,
            "max_delta_e": self.max_delta_e,
            "max_delta_e_itp": delta_e,
        }

    def describe_delta_e(self, delta_e: float) -> str:
        """Return a clause that states `delta_e` for the pixels over `max_error`, and any limit."""
        return describe_delta_e(DeltaEFigures(**self.summarise_delta_e(delta_e)), self.max_error)


@dataclass(frozen=True, eq=False, kw_only=True)
class DeltaEFigures:
    """The visible error in a result. All three fields are None if the display is unknown.

    Attributes
    ----------
    display : str or None
        The display on which Delta E ITP is measured.
    max_delta_e : float or None
        The requested limit on it, if there is one.
    max_delta_e_itp : float or None
        The largest Delta E ITP among the pixels that are over the bound in codes, or 0.
    """

    display: str | None = None
    max_delta_e: float | None = None
    max_delta_e_itp: float | None = None


def is_within_bounds(figures: DeltaEFigures, error: float, bound: float) -> bool:
    """Return whether `error` is within `bound`, or `max_delta_e_itp` within `max_delta_e`."""
    limit, delta_e = figures.max_delta_e, figures.max_delta_e_itp
    return error <= bound or bool(limit and delta_e is not None and delta_e <= limit)


def serialise_delta_e(figures: DeltaEFigures) -> dict[str, Any]:
    """Return the fields of `figures` for JSON, or none if the display is unknown."""
    names = (field.name for field in fields(DeltaEFigures))
    return {name: getattr(figures, name) for name in names if figures.display}


def describe_delta_e(figures: DeltaEFigures, bound: float) -> str:
    """Return a clause that states `max_delta_e_itp` for the pixels over `bound`."""
    limit_text = f", of {figures.max_delta_e:g} allowed" if figures.max_delta_e else ""
    return (
        f"pixels over the bound of {bound:g} reach {figures.max_delta_e_itp:.3g} Delta E ITP on "
        f"{figures.display}{limit_text}"
    )
