"""The keys of each JSON result, and their order, do not depend on internal names."""

import json
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest

import lutloom
from lutloom.cli.raw import _show_clip, _show_frame
from lutloom.cli.results import show_simulation

SYNTHESIS = {"device": "ecp5-85f", "speed": 6, "freq_mhz": 148.5, "fmax_mhz": 160.25, "luts": 1}
SYNTHESIS |= {"ffs": 2, "brams": 3, "multipliers": 4, "seed": 5, "critical_stage": "stage1_cube"}
SYNTHESIS |= {"tools": {"yosys": "0.1"}, "limited_by": "block RAMs"}
BOARD = {"board": "ulx3s-85f", "mode": "720p60", "pixel_mhz": 74.25}
BOARD |= {"clocks": {"steady": {"freq_mhz": 75.0}}, "file": "lutloom_top.bit"}
SOURCE = {"problem": None, "link": "HDMI", "width": 1280, "height": 720, "interlaced": False}
SOURCE |= {"rate_hz": 60.0, "signal": "rgb-full", "audio": True}


def assert_json_text(text, expected):
    assert text == json.dumps(expected, indent=2) + "\n"


@pytest.mark.parametrize(
    ("result_class", "fields"),
    [(lutloom.Synthesis, SYNTHESIS), (lutloom.Bitstream, SYNTHESIS | BOARD)],
)
def test_keys_of_a_synthesis(result_class, fields):
    expected = {"format": 1, **fields, "passed": True}
    assert list(result_class(**fields).as_dict().items()) == list(expected.items())


def test_keys_of_a_simulation(capsys):
    fields = {"pixels": 9, "max_error": 0.5, "worst_pixel": (1, 2, 3), "bound": 1.0}
    fields |= {"latency": 7, "pixels_per_second": 2e6}
    show_simulation(lutloom.Simulation(**fields), "codes", True)
    assert_json_text(capsys.readouterr().out, fields | {"passed": True, "exhaustive": False})


def test_keys_of_a_frame(capsys):
    fields = {"title": "Log C", "frame_clocks": 64, "bound": 1.0, "max_error": None}
    _show_frame(lutloom.Development(np.zeros((8, 16, 3)), **fields), Path(), True)
    assert_json_text(capsys.readouterr().out, {"width": 16, "height": 8, **fields})


def test_keys_of_a_clip(capsys):
    fields = {"failed": {3: "a.ari: truncated"}, "bound": 1.0, "max_error": 0.5}
    with pytest.raises(lutloom.InputError):
        _show_clip(lutloom.DevelopedClip({1: Path()}, {2: Path()}, **fields), Path(), True)
    assert_json_text(capsys.readouterr().out, {"developed": [1], "kept": [2], **fields})


@pytest.mark.parametrize(
    ("optional_fields", "source"),
    [({}, None), ({"typical_error": 0.25, "fixed_command": "lutloom box"}, SOURCE)],
)
def test_keys_of_a_load(cli, monkeypatch, optional_fields, source):
    fields = {"max_error": 0.75, "sampled": False, "tables_sent": 2, "bytes_sent": 99}
    box = MagicMock(shape="curve")
    box.__enter__.return_value = box
    box.load.return_value = lutloom.Loaded(MagicMock(notes=["a"]), **fields, **optional_fields)
    box.source.return_value = source and lutloom.Source(**source)
    monkeypatch.setattr("lutloom.cli.load.Box", lambda *_, **__: box)
    expected = {"shape": "curve", "bound": 1.0, "notes": ["a"], **fields, **optional_fields}
    output = cli("load", "builtin:identity", "--port", "mock", "--json").out
    assert_json_text(output, expected | ({"source": source} if source else {}))
