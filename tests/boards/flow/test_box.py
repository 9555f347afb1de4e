"""Tests the signals that a box on a board reports to its host."""

import json

import pytest

import lutloom
from lutloom.boards.flow.box import adapt_box_to_board
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.box.shape import BoxShape, list_default_shapes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("board", "options", "video", "expected"),
    [
        ("ulx3s-85f", {}, {}, None),  # Without HDMI, the host chooses.
        ("ulx3s-85f", {"input": "hdmi"}, {}, ["rgb-full", "rgb-full"]),
        ("ulx3s-85f", {"input": "hdmi", "dvi": True}, {}, ["rgb-full", None]),
        ("ecpix5-85f", {"hdr": "pq"}, {}, [None, "rgb-full"]),
        ("ecpix5-85f", {}, {"out_signal": "ycbcr709-422"}, [None, "ycbcr709-legal-422"]),
    ],
)
def test_hdmi_fixes_the_signal_on_its_side(board, options, video, expected):
    box = lutloom.compile_box(board=board, shape="curve,matrix", video=lutloom.Video(**video))
    board_design, signals = adapt_box_to_board(
        box, find_board(board), VideoIoConfig(**options), 76.5
    )
    fields = json.loads(board_design.contents.description)
    assert (fields.get("signals"), fields["source"], fields["clock_mhz"]) == (expected, 4064, 76.5)
    assert signals.core_signals[1].subsampled == bool(video)


@pytest.mark.parametrize(
    "options", [{"pixels_per_clock": 2}, {"video": lutloom.Video(interface="axi")}]
)
@pytest.mark.parametrize("target", [{"board": "ulx3s-85f"}, {"max_width": 64}])
def test_a_board_and_arriraw_need_one_pixel_on_plain_ports(options, target):
    with pytest.raises(lutloom.InputError, match="pixels_per_clock=1 and no `interface`"):
        lutloom.compile_box(**options, **target)


def test_every_default_ycbcr_shape_has_matrices_and_a_short_description():
    for names in list_default_shapes(None, ycbcr=(True, True)):
        assert names.startswith("matrix,") and "matrix" in names.split(",")[-2:]
        assert len(BoxShape.parse(names).encode_description()) < 900
