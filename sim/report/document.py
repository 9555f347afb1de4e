"""Builds the content of `report.json` from the measurements."""

from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from ...gen.compiler.design import Design
from ...gen.emit.files import build_manifest
from ...gen.ir.ports import HalfPort, IntPort
from ..measure.accuracy import LEVEL_BAND_COUNT, ErrorStatistics
from ..measure.baked import BAKED_CUBE_SIZE
from ..measure.external import AnyDesign, ExternalDesign
from ..measure.perceptual import PREVIEW_TOLERANCE
from ..measure.port_sweep import CandidateCore, PortChoice
from ..measure.sweep import SweepPoint, get_overridable_widths
from .perceptual import PerceptualMetrics, serialise_error_summary, serialise_ramp_steps
from .preview import ImagePreview

FORMAT = 1
REPORT_HISTOGRAM_BINS = 50
MANIFEST_KEYS = ("generator", "title", "in_bits", "out_bits", "in_format", "out_format")
MANIFEST_KEYS += ("pixels_per_clock", "device", "error_budget", "error_basis", "notes")
RESOURCE_KEYS = ("brams", "multipliers", "luts", "ffs")


@dataclass(frozen=True)
class ReportMeasurements:
    """All measurements of a report. `baked` is for the look baked into one cube, for comparison.

    `core` is for `design`. If that is external, `own_core` is for lutloom's core, if there is one.
    """

    design: AnyDesign
    core: ErrorStatistics
    exhaustive: bool
    seed: int
    baked: ErrorStatistics
    preview: ImagePreview
    sweep_points: list[SweepPoint]
    infeasible_options: list[str]
    perceptual: PerceptualMetrics
    port_choices: list[PortChoice]
    own_core: ErrorStatistics | None = None


def build_report_document(measurements: ReportMeasurements) -> dict[str, Any]:
    """Return `measurements` as the JSON object of `report.json`."""
    design, statistics = measurements.design, measurements.core
    worst_codes, tolerance = np.array(statistics.worst_pixel), design.request.tolerance
    if isinstance(design, ExternalDesign):
        header, hardware = _describe_external_design(design, measurements)
    else:
        header, hardware = _describe_core(design)
    return {
        "format": FORMAT,
        **header,
        **design.request.signal_names,
        "descriptions": list(design.look.descriptions),
        "wrappers": [str(x) for x in design.wrappers] if isinstance(design, Design) else [],
        "unit": design.output.unit,
        "bound": design.bound,
        "exhaustive": measurements.exhaustive,
        "seed": measurements.seed,
        **_serialise_statistics(design, statistics),
        **tolerance.summarise_delta_e(statistics.max_delta_e),
        "passed": tolerance.accepts(statistics.max_error, statistics.max_delta_e),
        "worst_output": design.model(worst_codes).tolist(),
        "worst_errors": design.errors(worst_codes).tolist(),
        **hardware,
        "levels": _serialise_level_bands(design, statistics),
        "picture": {
            "name": measurements.preview.name,
            "pixels": measurements.preview.core.statistics.pixel_count,
            "max_error": measurements.preview.core.statistics.max_error,
            "baked_max_error": measurements.preview.baked.statistics.max_error,
        },
        "baked": {"points": BAKED_CUBE_SIZE, **_serialise_statistics(design, measurements.baked)},
        "sweep": [_serialise_sweep_point(point) for point in measurements.sweep_points],
        "sweep_unfit": measurements.infeasible_options,
        **measurements.perceptual.to_json(),
        "sweep_bits": _serialise_port_sweep(measurements) if measurements.port_choices else None,
    }


def describe_ports(design: AnyDesign) -> dict[str, Any]:
    """Return the entries of `report.json` that define the codes at the ports of `design`."""
    return {
        "in_bits": design.input.bits,
        "out_bits": design.output.bits,
        "in_format": design.input.name,
        "out_format": design.output.name,
        **design.request.signal_names,
    }


def _describe_core(design: Design) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries of `report.json` from the manifest, and those for the hardware."""
    manifest, widths = build_manifest(design.without_wrappers), get_overridable_widths(design)
    stages = [
        stage
        | {"error_share": _compute_budget_fraction(design, stage["error_budget"])}
        | {"widths": {name: bits for (n, name), bits in widths.items() if n == number}}
        for number, stage in enumerate(manifest["stages"], 1)
    ]
    header = {name: manifest[name] for name in MANIFEST_KEYS}
    return header, _serialise_cost(design) | {"stages": stages}


def _serialise_cost(design: Design) -> dict[str, Any]:
    resources = design.resources
    return {"latency": design.latency} | {name: getattr(resources, name) for name in RESOURCE_KEYS}


def _describe_external_design(
    design: ExternalDesign, measurements: ReportMeasurements
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries of `_describe_core`, null where unknown, and those of `design` itself."""
    header = dict.fromkeys(MANIFEST_KEYS) | describe_ports(design)
    header |= {
        "generator": f"lutloom {version('lutloom')}",
        "title": design.look.title,
        "pixels_per_clock": design.request.pixels_per_clock,
        "error_basis": "exhaustive" if measurements.exhaustive else "measured",
        "notes": [],
    }
    core, own_core = design.core, None
    if isinstance(core, Design) and (statistics := measurements.own_core):
        own_core = {
            "device": core.request.fabric.name,
            "error_budget": core.error_budget,
            "error_basis": core.error_basis,
            **_serialise_statistics(design, statistics),
            "passed": core.request.tolerance.accepts(statistics.max_error, statistics.max_delta_e),
            **_serialise_cost(core),
        }
    return header, {
        "latency": design.latency,
        **dict.fromkeys(RESOURCE_KEYS),
        "stages": [],
        **design.to_json(),
        "mistakes": [asdict(mistake) for mistake in design.mistakes],
        "lutloom_core": own_core,
        "lutloom_core_unfit": core if isinstance(core, str) else None,
    }


def _serialise_port_sweep(measurements: ReportMeasurements) -> dict[str, Any]:
    criterion = measurements.perceptual.criterion
    signal_unit = "relative" if criterion.is_relative else "full_scale"
    return {
        "unit": "delta_e_itp" if criterion.display else signal_unit,
        "threshold": criterion.threshold,
        "chosen": next(
            (choice.options for choice in measurements.port_choices if choice.is_chosen), None
        ),
        "choices": [_serialise_port_choice(choice) for choice in measurements.port_choices],
    }


def _serialise_sweep_point(point: SweepPoint) -> dict[str, Any]:
    return {
        "kind": point.kind,
        "options": point.options,
        "max_error": point.max_error,
        "budget": point.error_budget,
        "brams": point.brams,
        "multipliers": point.multipliers,
        "luts": point.luts,
        "latency": point.latency,
        "best": point.is_pareto_optimal,
    }


def _serialise_port_choice(choice: PortChoice) -> dict[str, Any]:
    return {
        "in_bits": choice.in_bits,
        "out_bits": choice.out_bits,
        "options": choice.options,
        "input": serialise_error_summary(choice.input_error),
        "output": serialise_error_summary(choice.output_error),
        "core": _serialise_candidate(choice.core) if choice.core else None,
        "meets": choice.meets_threshold,
        "chosen": choice.is_chosen,
    }


def _serialise_candidate(core: CandidateCore) -> dict[str, Any]:
    return {
        "error": serialise_error_summary(core.error),
        "grey_steps": serialise_ramp_steps(core.grey_steps) if core.grey_steps else None,
        "bound": core.bound,
        "loosened": core.has_relaxed_bound,
        "forecast": core.is_estimate,
        "brams": core.brams,
        "multipliers": core.multipliers,
        "luts": core.luts,
        "latency": core.latency,
        "price": core.area_cost,
    }


def _serialise_statistics(design: AnyDesign, statistics: ErrorStatistics) -> dict[str, Any]:
    """Return the entries of `report.json` for the error `statistics` of the core or the cube."""
    edges = np.linspace(0, max(statistics.max_error, design.bound), REPORT_HISTOGRAM_BINS + 1)
    fractions = statistics.compute_bin_fractions(np.append(edges[:-1], np.inf))
    return {
        "pixels": statistics.pixel_count,
        "max_error": statistics.max_error,
        "p999_error": statistics.estimate_percentile(99.9),
        "mean_error": statistics.mean_error,
        "bias": list(statistics.bias),
        "worst_pixel": list(statistics.worst_pixel),
        "passed": statistics.max_error <= design.bound,
        "tier": _evaluate_aces_tier(design, statistics.max_error),
        "histogram": {
            "pixels": statistics.uniform_pixel_count,
            "edges": edges.tolist(),
            "shares": fractions.tolist(),
        },
    }


def _evaluate_aces_tier(design: AnyDesign, max_error: float) -> dict[str, Any]:
    """Return the output's ACES tier, its limit in the error's unit, and whether `max_error`
    passes.
    """
    if isinstance(design.output, IntPort):
        name, limit = "Preview", PREVIEW_TOLERANCE * design.output.full_scale
    else:
        name, limit = "Finishing", HalfPort.default_bound
    return {"name": name, "limit": limit, "passed": max_error <= limit}


def _compute_budget_fraction(design: Design, error: float) -> float:
    return error / design.error_budget


def _serialise_level_bands(design: AnyDesign, statistics: ErrorStatistics) -> dict[str, Any]:
    """Return each channel's lowest and highest signed error in each band of its input level.

    A band that no pixel reached has None.
    """
    port, span = design.input, design.input.rank_span
    rank_count = span.high - span.low + 1
    # Rounded up.
    starts = (
        span.low
        + (np.arange(LEVEL_BAND_COUNT) * rank_count + LEVEL_BAND_COUNT - 1) // LEVEL_BAND_COUNT
    )

    def to_rounded_lists(extremes: np.ndarray) -> list[list[float | None]]:
        return [[float(f"{x:.5g}") if np.isfinite(x) else None for x in row] for row in extremes]

    return {
        "from": port.decode(port.encode_ranks(starts)).tolist(),
        "lowest": to_rounded_lists(statistics.band_min_errors),
        "highest": to_rounded_lists(statistics.band_max_errors),
    }
