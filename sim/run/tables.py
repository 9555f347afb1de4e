"""Moves the contents of a Verilog file's memories into files that a simulator reads at run time.

A simulator compiles each word's assignment as a statement, which is most of a design's build time.
"""

import re
from collections.abc import Callable

# An `initial` block that only assigns hexadecimal literals to the words of one memory.
_TABLE_BLOCK = re.compile(
    r"^ *initial begin\n(?= *(\w+)\[\d+\] = (\d+)'h)(?: *\1\[\d+\] = \2'h[0-9a-f]+;\n)+ *end$", re.M
)
_TABLE_WORD = re.compile(r"\[(\d+)\] = \d+'h(\w+)")


def _find_depth(declarations: str, memory: str, width: int) -> int:
    """Return the depth of `memory` if `declarations` show its words to have `width` bits, or 0.

    Nothing else is certain to be read by `$readmemh` as it is assigned, such as a packed vector.
    """
    vector = rf"\[{width - 1}:0\] " if width > 1 else ""
    declaration = re.search(rf"\breg {vector}{memory} \[0:(\d+)\];", declarations)
    return int(declaration[1]) + 1 if declaration else 0


def extract_tables(verilog: str, store_table: Callable[[str], str]) -> str:
    """Return `verilog` with `$readmemh` in place of the blocks that initialise its memories.

    `store_table` receives the text of each file, and returns a Verilog expression for its path.
    All other text is unchanged and keeps its line number.
    """
    groups: list[list[re.Match[str]]] = []
    for block in _TABLE_BLOCK.finditer(verilog):
        previous = groups[-1][-1] if groups else None
        if previous and previous.groups() == block.groups() and previous.end() + 1 == block.start():
            groups[-1].append(block)
        else:
            groups.append([block])
    parts, offset = [], 0
    for group in groups:
        start, end, (memory, width) = group[0].start(), group[-1].end(), group[0].groups()
        mask = (1 << int(width)) - 1
        words = _TABLE_WORD.findall(verilog, start, end)
        declarations = verilog[verilog.rfind("endmodule", 0, start) + 1 : start]
        if max(int(k) for k, _ in words) >= _find_depth(declarations, memory, int(width)):
            continue
        path = store_table("".join(f"@{int(k):x} {int(word, 16) & mask:x}\n" for k, word in words))
        blank_lines = "\n" * verilog.count("\n", start, end)
        parts += [verilog[offset:start], f"initial $readmemh({path}, {memory});{blank_lines}"]
        offset = end
    return "".join([*parts, verilog[offset:]])
