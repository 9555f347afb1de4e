import pytest
from pytest import approx

from lutloom.base.errors import InputError
from support.looks import RGB, format_clf

V1 = 'id="x"'
V2 = 'id="x" compCLFversion="2.0"'
DRAFT = 'id="x" compCLFversion="3.0" xmlns="urn:NATAS:AMPAS:LUT:v2.0"'
V3 = 'id="x" compCLFversion="3.0"'
SMPTE = 'xmlns="http://www.smpte-ra.org/ns/2136-1/2024"'
DOUBLE = '<Matrix F32><Array dim="3 3">2 0 0 0 2 0 0 0 2</Array></Matrix>'
LOG = '<Log F32 style="linToLog"><LogParams logSideSlope="1"/></Log>'


def format_lut1d(*maps, attributes="F32"):
    maps = "".join(f"<IndexMap>{items}</IndexMap>" for items in maps)
    return f'<LUT1D {attributes}>{maps}<Array dim="3 1">0 0.25 1</Array></LUT1D>'


def format_lut3d(attributes="", index_map=""):
    """Return a cube of three points per axis, in which only white is nonzero."""
    array = f'<Array dim="3 3 3 3">{"0 " * 78}1 1 1</Array>'
    return f"<LUT3D F32 {attributes}>{index_map}{array}</LUT3D>"


def format_range(attributes="F32", **limits):
    elements = "".join(f"<{name}>{value}</{name}>" for name, value in limits.items())
    return f"<Range {attributes}>{elements}</Range>"


def format_camera_log(attributes):
    return f'<Log F32 style="cameraLinToLog"><LogParams linSideBreak="1" {attributes}/></Log>'


@pytest.mark.parametrize(
    ("head", "body", "rgb", "expected"),
    [
        (V1, format_lut1d("0@0 1@2", "0@0 2@2", "0@0 0.5@1 4@2"), [0.5] * 3, [0.25, 0.125, 0.25]),
        (V1, format_lut1d("0@2 1@0"), [-1, 0.5, 2], [1, 0.25, 0]),
        (V1, format_lut1d(attributes='inBitDepth="14i" outBitDepth="2i"'), [1] * 3, [1 / 3] * 3),
        (V1, format_lut3d('interpolation="4pt Tetrahedral"'), [0.75] * 3, [0.5] * 3),
        (V1, format_range(minInValue=0, maxInValue=0.5), RGB, [0.4, 0.9, 1]),
        (V2, format_range('inBitDepth="10i" outBitDepth="12i"'), [-1, 0.5, 2], [-1, 0.5, 2]),
        (V2, format_range('F32 style="noClamp"', minInValue=0.5, minOutValue=0.5), RGB, RGB),
        (DRAFT, format_lut3d(index_map='<IndexMap dim="2">0@0 4@1</IndexMap>'), [4] * 3, [1] * 3),
        (V3, format_range(minValueIn=0.5, minValueOut=0.5), RGB, [0.5, 0.5, 0.7]),
        (V3, format_lut3d(), [0.75] * 3, [0.125] * 3),
        (V3, LOG, [8] * 3, [3] * 3),
        (SMPTE, LOG, [8] * 3, [3] * 3),
        (V3, format_camera_log('linearSlope="2"'), [0, 1, 4], [-2, 0, 2]),
        (V3, format_camera_log('linearSlope="2" linearOffset="-3"'), [0, 1, 4], [-3, -1, 2]),
        (
            V3,
            '<Exponent F32 style="BASICREVPASSTHRU"><ExponentParams channel="G" exponent="2"/>'
            "</Exponent>",
            [4, 4, -4],
            [4, 2, -4],
        ),
        (V3, DOUBLE.replace("2 0 0 0", "2,0,0,<!-- 9 -->0"), RGB, [0.4, 0.9, 1.4]),
    ],
)
def test_dialects(read, head, body, rgb, expected):
    assert read(format_clf(body, head))(rgb) == approx(expected)


@pytest.mark.parametrize(
    ("head", "body", "message"),
    [
        (V3, format_lut1d("0@0 1@2"), "not allowed in CLF v3"),
        (DRAFT, format_lut1d("0@0 1@1 2@2"), "2 items"),
        (V1, format_lut1d("0@0 1@2", "0@0 1@2"), "one IndexMap or three"),
        (V1, format_lut1d("1@0 0@2"), "must rise"),
        (V1, format_lut1d("0 0@1@2"), "input@index"),
        (V3, format_lut1d(attributes='inBitDepth="64f" outBitDepth="32f"'), "unknown inBitDepth"),
        (V3, format_lut3d('interpolation="cubic"'), "unknown interpolation"),
        (V1, f'<Matrix F32><Array dim="4 4">{"1 " * 16}</Array></Matrix>', "last row"),
        (V3, DOUBLE.replace(">2", ">nan"), "not a finite number"),
        (V3, DOUBLE + "<Blur F32/>", "unknown element <Blur>"),
        (V3, DOUBLE + '<x:Blur xmlns:x="urn:x" F32/>', "unknown element <Blur>"),
        (V3, '<Exponent F32 style="basicFwd"/>', "needs <ExponentParams>"),
        (V3, format_camera_log('channel="R"'), "every channel"),
        (V3, format_camera_log('channel="A"'), "R, G or B"),
        (V3, '<LUT1D F32 rawHalfs="true"><Array dim="2 1">0 .5</Array></LUT1D>', "whole number"),
    ],
)
def test_invalid_files_are_rejected(read, head, body, message):
    with pytest.raises(InputError, match=f"look: line 2: .*{message}"):
        read(format_clf(body, head))


@pytest.mark.parametrize(
    ("head", "body", "warning", "expected"),
    [
        (V1, format_lut1d(attributes='F32 interpolation="cubic"'), "linear is used", 0.25),
        (V2, format_lut1d("0@1 1@2"), r"spans 1\.\.2", 0.625),
        (V3, format_lut1d(attributes='F32 vendor="Acme"'), "vendor", 0.25),
        (V3, DOUBLE + '<Signature xmlns="urn:x"/>', "<Signature>", 1),
        (V3, '<Log F32 style="log2"><LogParams base="10"/></Log>', "ignored", -1),
        ('id="x" xmlns="urn:AMPAS:CLF:v3.0"', LOG, "no compCLFversion", -1),
    ],
)
def test_what_is_assumed_or_not_applied_gets_a_warning(read, head, body, warning, expected):
    assert read(format_clf(body, head), warns=warning)([0.5] * 3) == approx([expected] * 3)


def test_lines_are_counted_past_a_long_table_and_through_comments(read):
    rows = "0\n" * 70_000
    table = f'<LUT1D F32><Array dim="70000 1">\n{rows}</Array></LUT1D>\n'
    with pytest.raises(InputError, match="line 70006: 'x'"):
        read(format_clf(table + DOUBLE.replace("2 0 0 0", "2 <!-- <a>\n -->\nx 0 0")))


def test_several_lists_in_one_file_are_chosen_by_id(read):
    both = (
        f"<Show>{format_clf(format_lut1d(), V1)}{format_clf(DOUBLE, V1.replace('x', 'y'))}</Show>"
    )
    assert read(both, "#y")(RGB) == approx([0.4, 0.9, 1.4])
