"""Recognises the usual mistakes from pairs of input and output codes.

Each combination of channel orders, range conversions and matrices, before and after the look,
predicts the outputs. A mistake is named only if it explains most of the error that remains
without it.
"""

from collections.abc import Callable, Iterator
from itertools import permutations, product

import numpy as np

from ...base.option_names import format_option
from ...gen.compiler.grey_ramp import clamp_reference
from ...gen.compiler.specification import Specification
from ...gen.ir.ports import IntPort, Port
from ...gen.ir.signals import VideoSignal
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from .external import Mistake

SEARCH_PIXELS, BIAS_PIXELS = 1024, 1 << 15
MIN_PIXELS = 64
MIN_GAIN = 2.5  # Each mistake must divide the mean error by this much.
MAX_RESIDUAL = 0.03  # A larger mean error, as a fraction of full scale, is not an explanation.
MAX_BYPASS_RESIDUAL = 0.004  # A milder look is also near the input, so the limit is lower.
BIAS_TOLERANCE = 0.15  # in output codes

Conversion = Callable[[Floats], Floats]


def find_mistakes(specification: Specification, inputs: Ints, outputs: Ints) -> list[Mistake]:
    """Return the mistakes that explain `outputs` for `inputs`. Both have the shape `(n, 3)`."""
    if len(inputs) < MIN_PIXELS:
        return []
    sample = np.random.default_rng(0).permutation(len(inputs))[:BIAS_PIXELS]
    port, (in_signal, out_signal) = specification.output, specification.request.signals
    values, results = specification.input.decode(inputs[sample]), port.decode(outputs[sample])
    unit = port.full_scale if isinstance(port, IntPort) else 1

    def apply_look(values: Floats) -> Floats:
        return clamp_reference(port, specification.look(values))

    not_applied = Mistake("not_applied", "the output equals the input: the look was not applied")
    output_conversions = list(_iter_conversions("output", port, out_signal))
    candidates = []
    for (input_mistakes, convert_input), (look_mistakes, look) in product(
        _iter_conversions("input", specification.input, in_signal),
        [([], apply_look), ([not_applied], np.asarray)],
    ):
        graded = look(convert_input(values[:SEARCH_PIXELS]))
        for output_mistakes, convert_output in output_conversions:
            distances = port.get_distance(results[:SEARCH_PIXELS], convert_output(graded))
            residual = np.minimum(distances / unit, 1).mean()
            mistakes = input_mistakes + look_mistakes + output_mistakes
            if not mistakes or residual < (MAX_BYPASS_RESIDUAL if look_mistakes else MAX_RESIDUAL):
                cost = (residual + port.rounding_error / unit) * MIN_GAIN ** len(mistakes)
                # Of two equivalent explanations, the one at the output is preferred.
                cost *= 1 + 0.01 * len(input_mistakes)
                candidates.append((cost, mistakes, (convert_input, look, convert_output)))
    _, mistakes, conversions = min(candidates, key=lambda candidate: candidate[0])
    for convert in conversions:
        values = convert(values)
    if isinstance(port, IntPort) and _is_truncated(results * unit, values * unit):
        message = "the output is truncated instead of rounded, which lowers it by half a code"
        mistakes = [*mistakes, Mistake("truncation", message)]
    return mistakes


def _iter_conversions(
    side: str, port: Port, signal: VideoSignal
) -> Iterator[tuple[list[Mistake], Conversion]]:
    """Yield each order of channels with each range conversion, then each mismatch of Y'CbCr
    matrices, and the mistakes that they are.
    """
    names = ("R", "G", "B") if signal.is_rgb else ("Y'", "Cb", "Cr")
    ranges: list[tuple[list[Mistake], Conversion]] = [([], np.asarray)]
    if isinstance(port, IntPort):
        option = format_option(f"--{side.removesuffix('put')}-signal")
        for to_legal, change in enumerate(
            ["expanded from legal to full", "compressed from full to legal"]
        ):
            message = f"the {side} was {change} range; check the device's levels and {option}"
            conversion = _create_range_conversion(signal.encoding, port.bits, bool(to_legal))
            ranges.append(([Mistake("range", message)], conversion))
    for order, (mistakes, convert) in product(map(list, permutations(range(3))), ranges):
        if order != [0, 1, 2]:
            message = (
                f"the {side}'s channels are swapped: {', '.join(names[c] for c in order)} "
                f"instead of {', '.join(names)}"
            )
            mistakes = [Mistake("swapped_channels", message), *mistakes]
        yield mistakes, lambda values, order=order, convert=convert: convert(values[:, order])
    if isinstance(port, IntPort):
        for encodings in permutations(["ycbcr709", "ycbcr601"]):
            message = f"the {side} was converted with both the BT.709 and the BT.601 Y'CbCr matrix"
            yield [Mistake("matrix", message)], _create_mismatch(signal, port.bits, *encodings)


def _create_range_conversion(encoding: str, bits: int, to_legal: bool) -> Conversion:
    """Return the conversion of normalised values between full and legal range, which clips."""
    (source, source_offset), (target, target_offset) = (
        VideoSignal(encoding, legal).compute_encoding_matrix(bits)
        for legal in (not to_legal, to_legal)
    )
    matrix = target @ np.linalg.inv(source)
    return lambda values: ((values - source_offset) @ matrix.T + target_offset).clip(0, 1)


def _create_mismatch(signal: VideoSignal, bits: int, encoding: str, decoding: str) -> Conversion:
    """Return the round trip of `signal` through one Y'CbCr `encoding` and another `decoding`."""
    (encoder, offset), (decoder, _) = (
        VideoSignal(name, signal.legal).compute_encoding_matrix(bits)
        for name in (encoding, decoding)
    )
    decoder = np.linalg.inv(decoder)
    matrix, origin = (decoder @ encoder, 0) if signal.is_rgb else (encoder @ decoder, offset)
    return lambda values: ((values - origin) @ matrix.T + origin).clip(0, 1)


def _is_truncated(codes: Floats, expected: Floats) -> bool:
    """Return whether `codes` are half a code below the unrounded `expected` codes.

    The bias must be the same in each channel and at each level, which that of interpolation is not.
    Clipped and exact values are left out, since truncation does not change them.
    """
    groups = []
    for channel, target in zip(codes.T, expected.T, strict=True):
        _, indices = np.unique(target, return_index=True)
        indices = indices[np.abs(target[indices] - np.rint(target[indices])) > 1e-6]
        if len(indices) < 3 * MIN_PIXELS:
            continue
        groups += np.array_split((channel - target)[indices], 3)
    if not groups:
        return False

    def compute_uncertainty(errors: Floats) -> float:
        """Return three standard errors of the median of `errors`."""
        return float(3 * np.ptp(np.percentile(errors, [25, 75])) / np.sqrt(len(errors)))

    errors = np.concatenate(groups)
    return max(abs(np.median(errors) + 0.5), compute_uncertainty(errors)) < BIAS_TOLERANCE and all(
        abs(np.median(group) + 0.5) < BIAS_TOLERANCE + compute_uncertainty(group)
        for group in groups
    )
