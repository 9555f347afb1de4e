"""The notes that the page shows for an export: how to apply it, and its measured error."""

from collections.abc import Sequence
from dataclasses import dataclass

from ....gen.formats.writer.cube import get_distance_codes
from ....gen.ir.approximation import MAX_10_BIT_CODE, measure_loss
from ....gen.ir.processlist import ProcessList
from ....gen.ir.steps import Floats
from ....gen.ir.stimulus import compute_median_error
from ..records import GradeLayer

_STYLES = {
    True: "with the clamps of ASC CDL 1.2 (in OpenColorIO the style ASC, which is not its default)",
    False: "without clamps (in OpenColorIO the style noClamp, which is its default)",
}


@dataclass(frozen=True)
class PixelSample:
    """The `pixels`, of shape `(count, 3)`, on which an error is measured.

    Without `pixels`, all inputs in 0..1 are searched.
    """

    label: str
    pixels: Floats | None = None


ALL_INPUTS = PixelSample("sampled inputs in 0..1")


def describe_style(grades: Sequence[GradeLayer]) -> str:
    """Say which style a reader must use for `grades`, since ASC CDL has no field for it."""
    if len(clamps := {grade.clamp for grade in grades}) == 1:
        return f"a reader must apply it {_STYLES[clamps.pop()]}"
    return (
        f"a reader must apply the grades whose description says so {_STYLES[False]}, "
        f"and the others {_STYLES[True]}"
    )


def describe_error(
    exact: ProcessList, exported: ProcessList, samples: Sequence[PixelSample]
) -> str:
    """State the error of `exported` on each of `samples`, with both outputs clipped to 0..1."""
    figures = []
    for sample in samples:
        if (pixels := sample.pixels) is None:
            loss = measure_loss(exact, exported, get_distance_codes)
            median, worst = loss.median, loss.worst
        else:
            expected = exact(pixels)
            errors = get_distance_codes(exported(pixels), expected).max(axis=1)
            moves = get_distance_codes(exact(pixels + 1 / MAX_10_BIT_CODE), expected)
            median, worst = compute_median_error(errors, moves), errors.max()
        figures.append(f"on {sample.label} is typically {median:,.2f} and at worst {worst:,.2f}")
    return f"the error in 10-bit codes {', and '.join(figures)}"
