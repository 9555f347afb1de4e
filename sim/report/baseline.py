"""Compares a report with an earlier `report.json`, to detect growth in error or cost."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError, LutloomWarning
from ...base.output import PathLike
from ...gen.emit.provenance import MAX_READ_BYTES
from ..measure.accuracy import ErrorStatistics
from ..measure.external import AnyDesign, ExternalDesign
from .document import FORMAT, describe_ports

COST_LABELS = {"brams": "block RAMs", "multipliers": "multipliers", "latency": "latency"}
ERROR_LABELS = {"max_error": "worst error", "mean_error": "mean error"}
SEARCH_MARGIN = 0.05  # A sampled worst error may grow by this fraction, since searches vary.
MAX_STANDARD_ERRORS = 5  # by which a sampled mean error may grow
MIN_SAMPLE_PIXELS = 10_000  # for a comparison with an exhaustive mean error
ROUNDING_MARGIN = 1e-8  # This allows for floating-point differences between machines.
_PORT_DEFAULTS = {"in_signal": "rgb-full", "out_signal": "rgb-full"}


@dataclass(frozen=True)
class Baseline:
    """The `figures` of an earlier report, from the file `path`."""

    path: Path
    figures: Mapping[str, Any]

    @classmethod
    def from_file(cls, path: PathLike) -> "Baseline":
        """Read the `report.json` at `path`, or in that directory."""
        path = Path(path, "report.json") if Path(path).is_dir() else Path(path)
        try:
            with path.open("rb") as stream:
                figures = json.loads(stream.read(MAX_READ_BYTES))
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: it is not valid JSON: {error}") from None
        if not isinstance(figures, dict) or "worst_pixel" not in figures or "format" not in figures:
            raise InputError(f"{path}: it is not a report.json of lutloom")
        if figures["format"] != FORMAT:
            raise InputError(f"{path}: it has format {figures['format']!r:.20}, not {FORMAT}")
        numbers = {name: figures.get(name) for name in (*ERROR_LABELS, "pixels", "seed")}
        numbers |= {name: figures.get(name) or 0 for name in (*COST_LABELS, "error_budget")}
        picture = figures.get("picture")
        numbers["picture.pixels"] = picture.get("pixels") if isinstance(picture, dict) else None
        numbers["response.noise"] = _get_response_field(figures, "noise") or 0
        for name, value in numbers.items():
            if not (isinstance(value, int | float) and 0 <= value < np.inf):
                raise InputError(f"{path}: {name} must be a number, not {value!r:.40}")
        return cls(path, figures)

    def check_design(self, design: AnyDesign) -> None:
        """Raise `InputError` unless `design` has the same ports and stimulus as the baseline.

        Another look or device gives a warning, since a job may be meant to check that change.
        """
        old = _PORT_DEFAULTS | dict(self.figures)
        for name, value in (_PORT_DEFAULTS | describe_ports(design)).items():
            if old.get(name) != value:
                raise InputError(
                    f"{self.path}: the baseline is for other ports: its {name} is "
                    f"{old.get(name)!r:.40}, not {value!r}"
                )
        new = design.to_json() if isinstance(design, ExternalDesign) else {}
        if _get_response_field(old, "stimulus_digest") != _get_response_field(
            new, "stimulus_digest"
        ):
            raise InputError(
                f"{self.path}: the baseline was measured on other inputs; a response can be "
                "compared only with another response to the same stimulus"
            )
        try:
            reference = design.reference(np.array(old["worst_pixel"], np.int64))
            errors = design.output.compute_error(np.array(old["worst_output"], np.int64), reference)
            is_same_look = np.allclose(errors, old["worst_errors"], rtol=1e-3, atol=1e-6)
        except (KeyError, TypeError, ValueError, OverflowError, InputError):
            raise InputError(f"{self.path}: its worst_pixel or worst_output is damaged") from None
        if not is_same_look:
            message = f"{self.path}: the baseline is for another look"
            warnings.warn(message, LutloomWarning, stacklevel=1)
        device = design.request.fabric.name
        if not isinstance(design, ExternalDesign) and old.get("device") not in (None, device):
            message = f"{self.path}: the baseline's device is {old['device']!r:.40}, not {device!r}"
            warnings.warn(message, LutloomWarning, stacklevel=1)

    def compare_figures(
        self,
        figures: Mapping[str, Any],
        measure_sample: Callable[[int, int, bool], ErrorStatistics],
    ) -> dict[str, Any]:
        """Return the entry `baseline` of the report that has `figures`.

        Errors are compared on equal samples, so that an unchanged design never fails.
        `measure_sample` takes a pixel count, a seed, and whether to add the report's image.
        """
        old, new = self.figures, dict(figures)
        limits = {name: old[name] for name in ERROR_LABELS}
        if not old.get("exhaustive"):
            pixel_count = max(int(old["pixels"] - old["picture"]["pixels"]), 1)
            has_same_image = old["picture"].get("name") == new["picture"]["name"]
            sample = measure_sample(
                pixel_count, int(old["seed"]), has_same_image or "response" in new
            )
            new["mean_error"] = sample.mean_error
            limits["mean_error"] += MAX_STANDARD_ERRORS * sample.standard_error
            limits["max_error"] *= 1 + SEARCH_MARGIN
            # Noise moves the median of a patch by whole codes.
            if noise := _get_response_field(old, "noise"):
                limits["max_error"] += 1 + noise
            # An error over a certain budget has grown, on whatever input it was found.
            is_certain = old.get("error_basis") in ("proved", "exhaustive")
            if is_certain and new["max_error"] > (old.get("error_budget") or np.inf):
                limits["max_error"] = min(limits["max_error"], old["error_budget"])
            else:
                new["max_error"] = sample.max_error
        elif not new["exhaustive"]:
            pixel_count = max(new["pixels"] - new["picture"]["pixels"], MIN_SAMPLE_PIXELS)
            sample = measure_sample(pixel_count, new["seed"], True)
            new["mean_error"] = sample.mean_error
            limits["mean_error"] += MAX_STANDARD_ERRORS * sample.standard_error
        limits |= {
            name: old[name] for name in COST_LABELS if None not in (old.get(name), new[name])
        }
        comparisons = {
            name: {
                "baseline": old[name],
                "value": new[name],
                "grown": new[name] > limit + ROUNDING_MARGIN,
            }
            for name, limit in limits.items()
        }
        return {"name": self.path.name, "figures": comparisons}


def _get_response_field(figures: Mapping[str, Any], name: str) -> Any:
    response = figures.get("response")
    return response.get(name) if isinstance(response, dict) else None


def list_regressions(figures: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a phrase for each figure that has grown since the baseline of a report's `figures`."""
    labels = ERROR_LABELS | COST_LABELS
    return tuple(
        f"{labels[name]} grew from {entry['baseline']:.6g} to {entry['value']:.6g}"
        for name, entry in figures.get("baseline", {}).get("figures", {}).items()
        if entry["grown"]
    )
