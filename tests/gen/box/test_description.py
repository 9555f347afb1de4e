"""The bytes of a box's description and the order of its settings are part of its protocol."""

import pytest

import lutloom
from lutloom.gen.box.contents import list_uploads
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.fixed_look import FixedCorePort, FixedLook
from lutloom.gen.box.shape import BoxShape
from lutloom.hw.box.top import RawInput
from lutloom.hw.raw.settings import FrontEndSettings

FIXED_LOOK = FixedLook(
    "show.cube",
    (1.5, -2.0, 3.25, 4.0),
    FixedCorePort.from_bits(22, -0.125, 1.125, 0.01, 0.75),
    False,
    True,
)
CASES = {
    "cube": (
        BoxShape.parse("curve,matrix,cube9,curve"),
        b'{"lutloom":"box","format":1,"in_bits":10,"out_bits":10,"slots":['
        b'["curve",17179869183,0,0,0,[]],["matrix",262144,23,29,31,3],["cube",262143,9,12,15,6],'
        b'["curve",1023,64,12,6,[18,18]]],"max_width":null,"checksum":4092}',
    ),
    "raw": (
        BoxShape.parse("matrix,curve", raw=RawInput(2880, "mini")),
        b'{"lutloom":"box","format":1,"in_bits":17,"out_bits":10,"slots":['
        b'["matrix",17179869183,36,44,12,3],["curve",1023,64,12,6,[18,18]]],"max_width":2880,'
        b'"checksum":4092,"packing":"mini"}',
    ),
    "fixed": (
        BoxShape.parse("curve,matrix", fixed=FIXED_LOOK),
        b'{"lutloom":"box","format":2,"in_bits":10,"out_bits":10,"slots":['
        b'["curve",17179869183,0,0,0,[]],["matrix",4194303,36,44,29,3]],"max_width":null,'
        b'"checksum":4092,"fixed":{"name":"show.cube","sums":[1.5,-2.0,3.25,4.0],'
        b'"saturates":false,"proved":true,"low":-0.125,"high":1.125,"slope":0.01,"error":0.75}}',
    ),
}


@pytest.mark.parametrize(("shape", "expected"), CASES.values(), ids=CASES)
def test_the_description_has_the_released_bytes(shape, expected):
    assert shape.encode_description() == expected
    assert BoxShape.from_description(expected) == shape


@pytest.mark.parametrize("slot", [b'["lens",1023]', b'["cube",262143,9]', b"7"])
def test_a_malformed_slot_is_rejected(slot):
    text = b'{"format":1,"in_bits":10,"out_bits":10,"slots":[%s],"max_width":null}' % slot
    with pytest.raises(ValueError, match="damaged"):
        BoxShape.from_description(text)


def test_the_front_end_settings_are_the_last_tables_in_the_released_order():
    plan = fit_box(lutloom.ProcessList(), BoxShape.parse("curve")).design.plan
    settings = FrontEndSettings(
        frame_width=8, frame_height=6, bayer=1, gain_r=2, gain_g=3, gain_b=4
    )
    expected = ["0008", "0006", "01", "00000002", "00000003", "00000004"]
    assert [upload.data.hex() for upload in list_uploads(plan, settings)[-6:]] == expected
