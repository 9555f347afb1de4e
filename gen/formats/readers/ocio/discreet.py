"""Checks the bit depths of a Discreet `.lut`.

If none is declared, OpenColorIO takes the output depth from the file name, as in `log10to12.lut`,
or else from the table's length, regardless of the entries.
"""

import re

from ..lustre import infer_bit_depth
from ..source import SourceFile

# The header, with no third number. The oldest files have no header, and 256 entries.
_HEADER = re.compile(
    r"(?:[ \t]*+(?:#.*)?\n)*+[ \t]*+(?:LUT:[ \t]*+(\d)[ \t]++(\d{1,5})[ \t]*+$|(?=\d++[ \t]*+$))",
    re.I | re.M,
)
_ENTRY = re.compile(r"^[ \t]*+(\d{1,9})[ \t]*+$", re.M)
_HALF_INPUT = re.compile(r"^[ \t]*+LUT:[ \t]*+\d[ \t]++65536\b", re.I | re.M)
_HALF_ONE, _HALF_MINUS_ZERO = 0x3C00, 0x8000
_BITS_IN_NAME = re.compile(r"8|1[026]")
_BITS_BY_LENGTH = {256: 8, 1024: 10, 4096: 12, 65536: 16}  # by length


def check_output_depth(source: SourceFile, *, declare: bool = False) -> None:
    """Raise an InputError if the entries suit another bit depth than the one OpenColorIO assumes.

    If they are far too large and `declare` is set, their depth is written into `source.text`
    instead.
    """
    header_match = _HEADER.match(source.text)
    if not header_match or not (header_match[1] or source.path.suffix.lower() == ".lut"):
        return
    after_to = source.path.stem.lower().partition("to")[2]
    name_match = _BITS_IN_NAME.match(after_to)
    assumed_bits = (
        int(name_match[0]) if name_match else _BITS_BY_LENGTH.get(int(header_match[2] or 256))
    )
    if not assumed_bits or after_to.startswith(("16f", "32f")):
        return
    peak = max(map(int, _ENTRY.findall(source.text, header_match.end())), default=0)
    inferred_bits, header = (
        infer_bit_depth(peak),
        f"LUT: {header_match[1] or 1} {header_match[2] or 256}",
    )
    if declare and inferred_bits > assumed_bits:
        source.warn(
            None, f"the table is taken as {inferred_bits} bits, from its largest value, {peak}"
        )
        source.text = f"{header} {1 << inferred_bits}\n{source.text[header_match.end() :]}"
    elif peak > 1 << assumed_bits or (
        peak and inferred_bits < assumed_bits and peak < 1 << inferred_bits
    ):
        fraction = peak / ((1 << assumed_bits) - 1)
        effect = f"taken as {assumed_bits} bits, it gives {fraction:.3g} of full scale"
        suggestion = f"'{header} 4096' would declare 12 bits, and '{header} 1024' 10"
        message = f"the table declares no bit depth and reaches {peak}; {effect}. {suggestion}"
        if inferred_bits != assumed_bits:
            raise source.create_error(None, message)
        source.warn(None, message)


def check_half_domain(source: SourceFile) -> None:
    """Raise an InputError if a table indexed by half floats gives far more for -0 than for 0."""
    entries = _ENTRY.findall(source.text) if _HALF_INPUT.search(source.text) else []
    if len(entries) > _HALF_MINUS_ZERO:
        zero, one, minus_zero = (int(entries[index]) for index in (0, _HALF_ONE, _HALF_MINUS_ZERO))
        if abs(minus_zero - zero) > abs(one - zero):
            message = (
                "65536 entries are indexed by half floats, but these seem made for 16-bit codes"
            )
            raise source.create_error(None, message)
