"""Reads a bench's description and its vectors, which lie beside the script."""

import json
from pathlib import Path
from typing import Any

BENCH_DIRECTORY = Path(__file__).resolve().parent
MODULE = Path(__file__).stem
NAME = MODULE.removeprefix("test_")
FORMAT = 1

Columns = dict[str, list[int]]  # For each port, its value in each transfer.


def read_setup() -> dict[str, Any]:
    """Return the content of NAME.bench.json, which describes the design's ports and handshakes."""
    setup = json.loads((BENCH_DIRECTORY / f"{NAME}.bench.json").read_text())
    assert setup["format"] == FORMAT, f"{NAME}.bench.json is not of format {FORMAT}"
    return setup


def read_transfers(side: str, expected_count: int, used_count: int) -> Columns:
    """Return the first `used_count` transfers of NAME.inputs.txt or NAME.outputs.txt, as `side`
    selects.
    """
    file = BENCH_DIRECTORY / f"{NAME}.{side}.txt"
    header, *rows = filter(str.strip, file.read_text().splitlines())
    assert len(rows) == expected_count, (
        f"{file.name} has {len(rows)} transfers, not {expected_count}"
    )
    ports, words = header.split(), " ".join(rows[:used_count]).split()
    assert len(words) == used_count * len(ports), (
        f"{file.name} does not have {len(ports)} values on every line"
    )
    return {
        port: [int(word, 16) for word in words[k :: len(ports)]] for k, port in enumerate(ports)
    }
