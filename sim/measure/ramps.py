"""Measures the tint along the grey ramp and the size of the steps of ramps, on every code."""

from dataclasses import dataclass

import numpy as np

from ...gen.compiler.grey_ramp import (
    build_grey_ramp,
    clamp_reference,
    find_monotonic_steps,
    get_neutral_chroma,
)
from ...gen.compiler.request import CompileRequest
from ...gen.formulas.displays import DisplayModel
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from .accuracy import to_ranks
from .external import AnyDesign, find_known_inputs
from .perceptual import to_input_values

# In units of the output's rounding error, so a tenth of a code. Look files have rounded numbers, so
# their greys are not exactly neutral.
NEUTRAL_TOLERANCE = 0.2
MIN_NITS = 0.001  # All lower luminances count as one stop.


def build_ramps(request: CompileRequest) -> dict[str, Ints]:
    """Return the input codes of the grey ramp and of a ramp from black to each primary, by name."""
    levels = np.linspace(0, 1, request.input.rank_span.high + 1)[:, None]
    return {"grey": build_grey_ramp(request)} | {
        name: request.input.encode(to_input_values(request, levels * primary))
        for name, primary in zip(("red", "green", "blue"), np.eye(3), strict=True)
    }


@dataclass(frozen=True)
class GreyRampMetrics:
    """The tint and the monotonicity of a model's outputs on the grey ramp.

    Of the `grey_count` greys, the reference keeps `neutral_count` neutral, and the model tints
    `tinted_count` of those. `max_tint` is their largest difference, in codes, between two channels
    or between chroma and neutral. `backward_step_count` counts the steps at which a channel or luma
    decreases although the reference does not. For every grey, `added_tints` has the errors of red
    and blue minus that of green, or the errors of the two chroma channels. `ranks` has
    the input level of each.
    """

    grey_count: int
    neutral_count: int
    tinted_count: int
    max_tint: int
    backward_step_count: int
    added_tints: Floats
    ranks: Ints

    @classmethod
    def from_outputs(cls, design: AnyDesign, outputs: Ints) -> "GreyRampMetrics":
        """Measure `outputs`, which are a model's output codes for the ramp of `build_grey_ramp`.

        They are only for the greys whose outputs `design` knows.
        """
        ramp = build_grey_ramp(design.request)
        indices = find_known_inputs(design, ramp)
        port, (_, signal) = design.output, design.request.signals
        reference = clamp_reference(port, design.reference(ramp[indices]))
        ranks, errors = to_ranks(port, outputs), port.compute_error(outputs, reference)
        decreases = (np.diff(ranks, axis=0) < 0) & find_monotonic_steps(reference)
        if (neutral_chroma := get_neutral_chroma(signal, port)) is None:
            reference_tints = np.ptp(port.compute_error(outputs[:, [1, 1, 1]], reference), axis=1)
            tints, added_tints = np.ptp(ranks, axis=1), errors[:, ::2] - errors[:, 1:2]
        else:
            chroma = outputs[:, 1:] - neutral_chroma
            reference_tints = np.abs(chroma - errors[:, 1:]).max(axis=1)
            tints, added_tints, decreases = (
                np.abs(chroma).max(axis=1),
                errors[:, 1:],
                decreases[:, :1],
            )
        tints = tints[reference_tints <= NEUTRAL_TOLERANCE * port.rounding_error]
        return cls(
            grey_count=len(outputs),
            neutral_count=len(tints),
            tinted_count=int(np.count_nonzero(tints)),
            max_tint=int(tints.max(initial=0)),
            backward_step_count=int(decreases.any(axis=1).sum()),
            added_tints=added_tints,
            ranks=design.input.rank_span.low + indices,
        )


@dataclass(frozen=True)
class RampSteps:
    """The Delta E ITP between adjacent entries of a ramp.

    The largest step, `max_delta_e`, ends at the input `max_step_codes`, whose luminance is
    `max_step_nits`. The steps above the threshold lie between the two `visible_nits`. `profile` has
    the luminance and the size of the largest step in each stop.
    """

    max_delta_e: float
    max_step_codes: list[int]
    max_step_nits: float
    visible_nits: tuple[float, float] | None
    profile: list[tuple[float, float]]

    @classmethod
    def from_ramp(
        cls, display: DisplayModel, threshold: float, codes: Ints, rgb: Floats
    ) -> "RampSteps":
        """Measure the steps of `rgb`, the output for the ramp `codes`, as `display` shows it."""
        delta_e, nits = display.compute_delta_e(rgb[1:], rgb[:-1]), display.to_xyz(rgb[1:])[:, 1]
        order = np.argsort(-delta_e, kind="stable")
        stops = np.floor(np.log2(nits.clip(MIN_NITS)))
        peaks = order[np.unique(stops[order], return_index=True)[1]]
        max_index, visible_nits = order[0], nits[delta_e > threshold]
        return cls(
            max_delta_e=float(delta_e[max_index]),
            max_step_codes=codes[max_index + 1].tolist(),
            max_step_nits=float(nits[max_index]),
            visible_nits=(float(visible_nits.min()), float(visible_nits.max()))
            if len(visible_nits)
            else None,
            profile=[
                (float(nits[index]), float(delta_e[index])) for index in peaks if delta_e[index]
            ],
        )
