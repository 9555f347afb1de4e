"""Counts the loss of a resampled or inverse cube in a design's error."""

from dataclasses import replace
from functools import lru_cache

from ...base.option_names import format_option
from ...base.plural import format_count
from ..ir.approximation import Loss, measure_loss
from ..ir.ports import HalfPort, Port
from ..ir.processlist import ProcessList
from ..lower.resample import DEFAULT_INVERSE_POINTS, MAX_INVERSE_POINTS, sample_inverse_cubes
from .design import Design
from .failures import round_error_up
from .request import CompileRequest

LOSS_MARGIN = 1.05  # on the largest loss that the search finds
MAX_REFINEMENT_GAIN = 8  # doubling a cube's points divides a smooth look's loss by about 4


class LossError(Exception):
    """Raised when the loss of sampling an inverse cube leaves none of the bound for the stages.

    `required_bound` covers the loss, and leaves the stages the output port's default bound.
    """

    def __init__(self, note: str, loss: Loss, request: CompileRequest) -> None:
        port = request.output
        super().__init__(
            f"{note}, since hardware cannot search a table. That cannot meet "
            f"{format_option('--max-error', request.bound)}: it changes the look by up to "
            f"{format_count(loss.worst, port.unit, '.3g')} (sampled), and by "
            f"{loss.median:.2g} at the median"
        )
        self.required_bound = round_error_up(_get_total_error(port, loss, port.default_bound))


def sample_inverses_within_bound(
    look: ProcessList, request: CompileRequest
) -> tuple[ProcessList, tuple[str, ...], float]:
    """Sample the inverse cubes of `look` at the smallest size whose loss is within `request.bound`.

    Return the sampled look, its notes, and the part of the bound that remains for the stages.
    Raises `LossError`, with the figures of the smallest cube, if no size leaves enough.
    """
    port, errors = request.output, []
    for point_count in DEFAULT_INVERSE_POINTS, MAX_INVERSE_POINTS:
        approximation, notes = sample_inverse_cubes(look, point_count)
        loss = _measure_loss(look, approximation, request.input, port)
        padded_loss = LOSS_MARGIN * loss.worst
        stage_bound = (request.bound - padded_loss) / _get_error_gain(port, padded_loss)
        if stage_bound > port.rounding_error:
            return approximation, notes, stage_bound
        errors.append(LossError("; ".join(notes), loss, request))
        if padded_loss > MAX_REFINEMENT_GAIN * request.bound:
            break
    raise errors[0]


def add_loss(design: Design) -> Design:
    """Return `design` with an `error_budget` against its `look`, and not its `approximation`."""
    if design.approximation is None:
        return design
    port = design.output
    loss = _measure_loss(design.look, design.approximation, design.input, port)
    note = f"that changes the look ({port.unit}, sampled) by {loss.describe('.3g')}"
    design = replace(design, notes=(*design.notes, note))
    return design.set_sampled_error(_get_total_error(port, loss, design.error_budget))


def _get_total_error(port: Port, loss: Loss, stage_error: float) -> float:
    """Return the error of a design whose stages have `stage_error`, including `loss` and its
    margin.
    """
    padded_loss = LOSS_MARGIN * loss.worst
    return padded_loss + stage_error * _get_error_gain(port, padded_loss)


def _get_error_gain(port: Port, loss: float) -> float:
    """Return the factor on the stages' error after `loss`.

    It exceeds 1 for a half-float `port`, where that error is relative to the approximation's value.
    """
    return 1 + loss if isinstance(port, HalfPort) else 1


@lru_cache(8)
def _measure_loss(look: ProcessList, approximation: ProcessList, input: Port, output: Port) -> Loss:
    """Return the loss of `approximation` against `look` at these ports. The result is cached."""
    return measure_loss(look, approximation, output.get_distance, input)
