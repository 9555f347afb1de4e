"""Collects the perceptual metrics, which `report.json` holds under `delta_e_itp` and `greys`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ...gen.compiler.grey_ramp import build_grey_ramp
from ..measure.baked import BakedCube
from ..measure.external import AnyDesign, find_known_inputs
from ..measure.perceptual import (
    DeltaEResult,
    ErrorCriterion,
    ErrorSummary,
    convert_output_to_rgb,
    decode_output_codes,
    measure_delta_e,
)
from ..measure.ramps import GreyRampMetrics, RampSteps, build_ramps


@dataclass(frozen=True)
class PerceptualMetrics:
    """The tint, Delta E ITP and ramp steps of a design.

    `greys` has entries for the core and the baked cube. `ramp_steps` has each ramp through the core
    and through the unrounded reference. It and `delta_e_results` are empty without a display.
    """

    criterion: ErrorCriterion
    greys: dict[str, GreyRampMetrics]
    delta_e_results: dict[str, DeltaEResult]
    ramp_steps: dict[str, dict[str, RampSteps]]

    @classmethod
    def measure_design(
        cls,
        design: AnyDesign,
        baked: BakedCube,
        criterion: ErrorCriterion,
        pixel_count: int,
        seed: int,
    ) -> "PerceptualMetrics":
        """Measure `design` and `baked`. Delta E ITP is sampled on up to `pixel_count` colours."""
        request, display = design.request, criterion.display
        ramp = build_grey_ramp(request)
        ramp = ramp[find_known_inputs(design, ramp)]
        greys = {
            name: GreyRampMetrics.from_outputs(design, transform.model(ramp))
            for name, transform in (("core", design), ("baked", baked))
        }
        if display is None:
            return cls(criterion, greys, {}, {})
        measure_steps = partial(RampSteps.from_ramp, display, criterion.threshold)
        ramps = {}
        for name, codes in build_ramps(request).items():
            indices = find_known_inputs(design, codes)
            # A step across a missing input would be too large.
            if 2 * len(indices) > len(codes) and indices[-1] - indices[0] < len(indices):
                ramps[name] = codes[indices]
        ramp_steps = {
            name: {
                "core": measure_steps(codes, decode_output_codes(request, design.model(codes))),
                "reference": measure_steps(
                    codes, convert_output_to_rgb(request, design.reference(codes))
                ),
            }
            for name, codes in ramps.items()
        }
        delta_e_results = measure_delta_e(design, baked, criterion, pixel_count, seed)
        return cls(criterion, greys, delta_e_results, ramp_steps)

    def to_json(self) -> dict[str, Any]:
        """Return the entries `delta_e_itp` and `greys` of `report.json`."""
        core, baked = (_serialise_greys(self.greys[name]) for name in ("core", "baked"))
        grey_steps = self.ramp_steps.get("grey")
        largest_step = grey_steps["core"].max_delta_e if grey_steps else None
        greys = core | {"largest_step": largest_step, "baked": baked}
        return {"delta_e_itp": self._serialise_delta_e(), "greys": greys}

    def _serialise_delta_e(self) -> dict[str, Any] | None:
        if (display := self.criterion.display) is None:
            return None
        return {
            "display": display.name,
            "peak_nits": display.peak_nits,
            "threshold": self.criterion.threshold,
            "pixels": len(self.delta_e_results["core"].errors),
            **{
                name: serialise_error_summary(result.summary) | {"worst_pixel": result.worst_pixel}
                for name, result in self.delta_e_results.items()
            },
            "ramps": {
                name: {
                    model_name: serialise_ramp_steps(steps)
                    for model_name, steps in steps_by_model.items()
                }
                for name, steps_by_model in self.ramp_steps.items()
            },
        }


def serialise_error_summary(summary: ErrorSummary) -> dict[str, float]:
    """Return `summary` as an object of `report.json`."""
    return {
        "mean": summary.mean,
        "p999": summary.p999,
        "max": summary.max,
        "share_over": summary.fraction_over_threshold,
    }


def serialise_ramp_steps(steps: RampSteps) -> dict[str, Any]:
    """Return `steps` as an object of `report.json`."""
    return {
        "largest": steps.max_delta_e,
        "at": steps.max_step_codes,
        "nits": steps.max_step_nits,
        "visible_nits": steps.visible_nits,
        "profile": steps.profile,
    }


def _serialise_greys(greys: GreyRampMetrics) -> dict[str, int]:
    return {
        "codes": greys.grey_count,
        "neutral": greys.neutral_count,
        "tinted": greys.tinted_count,
        "max_tint": greys.max_tint,
        "backward_steps": greys.backward_step_count,
    }
