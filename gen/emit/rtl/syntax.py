"""Formats Verilog identifiers, numbers, attributes and comments."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from textwrap import wrap
from typing import Any

from amaranth import Const

from ..keywords import KEYWORDS

INDENT = "  "
MAX_LINE_LENGTH = 100
MAX_INITIAL_BLOCK_LINES = 256  # Yosys is slow to read one long block
MAX_DECIMAL_BITS = 16  # a larger number is written in hexadecimal
IDENTIFIER_PATTERN = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# These are not keywords in the standard, but Icarus, Verilator or slang treats them as types.
_TYPE_NAMES = {"bool", "wone", "wreal", "mailbox", "process", "semaphore", "std"}


class NameAllocator:
    """Allocates unique simple identifiers that avoid keywords and `reserved_names`."""

    def __init__(self, reserved_names: Iterable[str] = ()) -> None:
        self._used_names = {*KEYWORDS, *_TYPE_NAMES, *reserved_names}
        self._suffix_counts: dict[str, int] = {}

    def allocate_name(self, preferred_name: str) -> str:
        """Return `preferred_name` as a legal identifier, with a numeric suffix if it is in use."""
        stem = "_".join(re.findall(r"[A-Za-z0-9]+", preferred_name))
        name = stem = stem if IDENTIFIER_PATTERN.match(stem) else f"n{stem}"
        while name in self._used_names:
            self._suffix_counts[stem] = self._suffix_counts.get(stem, 0) + 1
            name = f"{stem}_{self._suffix_counts[stem]}"
        self._used_names.add(name)
        return name


def format_literal(value: int, width: int) -> str:
    """Return the low `width` bits of `value` as a sized Verilog literal."""
    value &= (1 << width) - 1
    if width == 1:
        return f"1'b{value}"
    return f"{width}'h{value:x}" if value >> MAX_DECIMAL_BITS else f"{width}'d{value}"


def format_sized_name(name: str, width: int) -> str:
    """Return `name` for a declaration, preceded by its bit range if `width` exceeds 1."""
    return f"[{width - 1}:0] {name}" if width > 1 else name


def format_slice(name: str, width: int, start: int, stop: int) -> str:
    """Return the part-select of bits `start` to `stop - 1` of `name`, a word of `width` bits."""
    if stop - start == width:
        return name
    return f"{name}[{start}]" if stop - start == 1 else f"{name}[{stop - 1}:{start}]"


def format_parameter_value(value: Any) -> str:
    """Return `value` as the Verilog constant for a parameter or an attribute."""
    if isinstance(value, str):
        escaped = re.sub(rb'[^ -~]|["\\]', lambda c: b"\\%03o" % ord(c[0]), value.encode())
        return f'"{escaped.decode()}"'
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, int) and abs(value) < 1 << 31:
        return str(int(value))
    value = Const.cast(value)
    width, sign = len(value), "s" * value.shape().signed
    return f"{width}'{sign}h{value.value & ((1 << width) - 1):x}"


def format_attributes(values: Mapping[str, Any]) -> str:
    """Return the `(* ... *)` prefix of a declaration with the attributes `values`, or "" if
    none.
    """
    items = [
        f"{key} = {format_parameter_value(value)}"
        for key, value in values.items()
        if IDENTIFIER_PATTERN.fullmatch(key)
    ]
    return f"(* {', '.join(items)} *) " if items else ""


def sanitise_comment(text: str) -> str:
    """Return `text` as printable ASCII that no tool reads as a line continuation or a directive."""
    text = re.sub(r"[^ -~]|[\\`]", "?", " ".join(text.split()))[:200]
    resembles_directive = re.match(r"(?i)\W*(synth|synop|verilator|pragma|altera|xil|slang)", text)
    return f'"{text}"' if resembles_directive else text


def indent_lines(lines: Iterable[str]) -> list[str]:
    return [INDENT + line if line else line for line in lines]


def format_list(items: Sequence[str]) -> list[str]:
    """Return `items` as indented lines, separated by commas."""
    return indent_lines([*(f"{item}," for item in items[:-1]), *items[-1:]])


def wrap_line(line: str) -> list[str]:
    """Return `line` wrapped at spaces to `MAX_LINE_LENGTH`, unless it is a comment or has a
    string.
    """
    if len(line) <= MAX_LINE_LENGTH or '"' in line or line.lstrip().startswith("//"):
        return [line]
    continuation_indent = " " * (len(line) - len(line.lstrip())) + 2 * INDENT
    return wrap(
        line,
        MAX_LINE_LENGTH,
        subsequent_indent=continuation_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def format_initial_blocks(assignments: Sequence[str]) -> Iterator[str]:
    """Yield the lines of the `initial` blocks that contain `assignments`."""
    for start in range(0, len(assignments), MAX_INITIAL_BLOCK_LINES):
        yield "initial begin"
        yield from indent_lines(assignments[start : start + MAX_INITIAL_BLOCK_LINES])
        yield "end"


def format_memory_init(memory_name: str, width: int, words: Sequence[int]) -> list[str]:
    """Return the assignments that initialise `memory_name` with `words`, each of `width` bits."""
    mask = (1 << width) - 1
    return [
        f"{memory_name}[{address}] = {width}'h{word & mask:x};"
        for address, word in enumerate(words)
    ]
