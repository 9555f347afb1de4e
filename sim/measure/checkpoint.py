"""Saves the state of an exhaustive run, so that the run can resume after an interruption."""

import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...base.digest import hash_code, hash_content
from ...base.errors import LutloomWarning
from ...base.output import PathLike, write_files
from .accuracy import ErrorStatistics
from .external import AnyDesign, ExternalDesign
from .grid import count_channel_codes

FORMAT = 1
# The code of the integer model, of the reference, and of their comparison.
MEASURED_PACKAGES = (
    *("hw/datapath", "hw/stages", "hw/core"),
    *("gen/ir", "gen/formulas", "gen/lower", "gen/compiler"),
    *("gen/native", "sim/measure"),
)

State = TypeVar("State")


class ChecksummedJsonFile:
    """A JSON file in `directory` that stores a state under `state_key`, with a checksum.

    The file's name is `kind` and a digest of `content` and of the source code that measures it.
    """

    def __init__(self, directory: PathLike, kind: str, state_key: str, content: object) -> None:
        self.key = hash_content(
            hash_code(*MEASURED_PACKAGES, libraries=("numpy", "scipy")), content
        )
        self._state_key = state_key
        self.path = Path(directory, f"{kind}-{self.key[:16]}.json")

    def read(self, parse: Callable[[Any], State]) -> State | None:
        """Return `parse` of the stored state, or None if there is no usable file.

        A damaged file or one of another format also causes a warning. `parse` may reject the state
        with `ValueError`, `KeyError` or `TypeError`.
        """
        try:
            document = json.loads(self.path.read_text(encoding="utf-8"))
            if document["format"] != FORMAT:
                raise _UnsupportedFormatError(
                    f"it has format {document['format']!r:.20}, not {FORMAT}"
                )
            if document["digest"] != self._compute_checksum(document[self._state_key]):
                raise ValueError
            return parse(document[self._state_key])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            reason = error if isinstance(error, _UnsupportedFormatError) else "it is damaged"
            message = f"{self.path}: cannot resume: {reason}; restarting from the first input"
            warnings.warn(message, LutloomWarning, stacklevel=1)
            return None

    def write(self, fields: Mapping[str, Any]) -> None:
        """Replace the stored state with `fields`, whose values may be arrays."""
        state = {name: np.asarray(value).tolist() for name, value in fields.items()}
        document = {
            "format": FORMAT,
            "digest": self._compute_checksum(state),
            self._state_key: state,
        }
        write_files(self.path.parent, {self.path.name: json.dumps(document, separators=(",", ":"))})

    def _compute_checksum(self, state: object) -> str:
        """Return a hash of `state` and `key`, which detects an edited file or another design's."""
        return hash_content(self.key, json.dumps(state))

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


class Checkpoint(ChecksummedJsonFile):
    """The stored error statistics of the inputs that an exhaustive run has measured so far."""

    def __init__(self, design: AnyDesign, directory: PathLike) -> None:
        model = design.digest if isinstance(design, ExternalDesign) else design.plan.stages
        content = design.look.nodes, model, design.input, design.output
        content += (design.request.tolerance,) if design.request.delta_e else ()
        super().__init__(directory, "checkpoint", "tally", content)
        self._codes_per_channel = count_channel_codes(design)

    def load(self) -> ErrorStatistics:
        """Return the stored statistics, or empty ones if there is no usable file."""
        return self.read(self._parse_statistics) or ErrorStatistics()

    def _parse_statistics(self, state: dict[str, Any]) -> ErrorStatistics:
        if state["pixels"] % self._codes_per_channel:
            raise ValueError
        return ErrorStatistics(
            pixel_count=state["pixels"],
            max_error=state["max_error"],
            worst_pixel=tuple(state["worst_pixel"]),
            histogram=np.array(state["histogram"]),
            error_sum=state["total"],
            signed_error_sums=np.array(state["signed_totals"]),
            band_min_errors=np.array(state["lowest"]),
            band_max_errors=np.array(state["highest"]),
            max_delta_e=state.get("delta_e", 0.0),
        )

    def save(self, statistics: ErrorStatistics) -> None:
        state = {
            "pixels": statistics.pixel_count,
            "max_error": statistics.max_error,
            "worst_pixel": statistics.worst_pixel,
            "histogram": statistics.histogram,
            "total": statistics.error_sum,
            "signed_totals": statistics.signed_error_sums,
            "lowest": statistics.band_min_errors,
            "highest": statistics.band_max_errors,
            "delta_e": statistics.max_delta_e,
        }
        self.write(state)


class _UnsupportedFormatError(ValueError):
    pass
