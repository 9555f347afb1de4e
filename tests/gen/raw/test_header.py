import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lutloom import InputError, LutloomWarning
from lutloom.gen.raw import (
    RawHeader,
    describe_header,
    get_settings,
    is_ari,
    log_c,
    read_header,
    read_sensor_rgb,
    read_words,
)
from lutloom.gen.raw.colour import get_colour_matrix
from lutloom.hw.raw.settings import BAYER_ORDERS, FrontEndSettings
from support.ari import DAYLIGHT_BALANCE, DAYLIGHT_MATRIX, build_ari_file, pack_alexa, pack_mini

CODES = np.arange(128).reshape(8, 16) * 31
UNSET = 2**32 - 1
GRADE = (1.1, 1.0, 0.9), (0.01, 0.0, -0.01), (1.0, 1.25, 1.0), 0.75


@pytest.fixture
def create_header(tmp_path):
    def write_and_read(data=None, name="frame.ari", **fields):
        (tmp_path / name).write_bytes(build_ari_file(CODES, **fields) if data is None else data)
        return read_header(tmp_path / name)

    return write_and_read


def test_every_value_is_read_and_shown(create_header):
    matrix = np.arange(9).reshape(3, 3) / 8
    parsed = create_header(
        matrix=matrix, cdl=GRADE, cdl_mode=3, nd_filter=1, active_area=(2, 1, 12, 6)
    )
    assert np.array_equal(get_colour_matrix(parsed), matrix)
    gains = (int(float(np.float32(factor)) * 2**28) for factor in DAYLIGHT_BALANCE)
    assert get_settings(parsed) == FrontEndSettings(16, 8, 1, *gains)
    text = " ".join(describe_header(parsed).split())
    for part in [
        "Camera ALEXA Size 16x8 Active area 12x6 at 2, 1 Image data 192 bytes from byte 4,096",
        "Bayer order GRBG Temperature 5600 K, tint 0 White balance 1.644962 1 1.366723",
        "Exposure index 800 ND filter ALEXA Studio ND Type 1 Matrix [0 0.125 0.25; 0.375",
        "Log C: slope 1.1 1 0.9, offset 0.01 0 -0.01, power 1 1.25 1, saturation 0.75",
    ]:
        assert part in text
    assert "Problem" not in text


def test_image_data_is_found_at_its_offset_and_a_trailer_is_ignored(create_header):
    data = build_ari_file(CODES, data_offset=4100)
    parsed = create_header(data[:4096] + b"skip" + data[4096:] + bytes(216_000))
    assert np.array_equal(read_words(parsed), pack_alexa(CODES))
    assert np.array_equal(read_words(create_header(data_offset=0, data_size=0)), pack_alexa(CODES))


@pytest.mark.parametrize("fill", [0, np.nan, np.inf])
def test_an_unfilled_matrix_comes_from_the_tables(create_header, fill):
    assert np.allclose(
        get_colour_matrix(create_header(matrix=np.full((3, 3), fill))), DAYLIGHT_MATRIX
    )


@pytest.mark.parametrize(
    ("family", "order"),
    [(b"ALEXA", "GRBG"), (b"ALEXA65", "GBRG"), (b"ALEXALF", "GBRG"), (b"A-MINI", "BGGR")],
)
def test_the_camera_implies_a_missing_bayer_order(create_header, family, order):
    assert BAYER_ORDERS[get_settings(create_header(bayer=b"\1\2", family=family)).bayer] == order
    assert BAYER_ORDERS[get_settings(create_header(bayer=b"BGGR", family=family)).bayer] == "BGGR"


@pytest.mark.parametrize(
    ("family", "bayer", "warning"),
    [
        (b"A-MINI", b"GRBG", "an ALEXA Mini is BGGR"),
        (b"", b"", "taking GRBG"),
    ],
)
def test_an_uncertain_bayer_order_gets_a_warning(create_header, family, bayer, warning):
    with pytest.warns(LutloomWarning, match=warning):
        read_sensor_rgb(create_header(bayer=bayer, family=family))


def test_an_alexa_mini_lf_needs_its_packing(create_header):
    mini_lf = create_header(family=b"A-MINILF")
    with pytest.raises(InputError, match=r'packing is not known.*packing="mini"'):
        read_sensor_rgb(mini_lf)
    assert (
        read_sensor_rgb(mini_lf.overridden(packing="alexa")) == read_sensor_rgb(create_header())
    ).all()


def test_an_alexa_mini_frame_uses_the_mini_packing(create_header):
    expected = read_sensor_rgb(create_header(bayer=b"BGGR"))
    mini = create_header(family=b"A-MINI", bayer=b"", pack=pack_mini)
    assert np.array_equal(read_sensor_rgb(mini), expected)
    other = create_header(bayer=b"BGGR", pack=pack_mini).overridden(packing="mini")
    assert np.array_equal(read_sensor_rgb(other), expected)
    with pytest.raises(InputError, match="`packing`: 'lf' is not a packing"):
        read_sensor_rgb(other.overridden(packing="lf"))


def test_a_field_with_all_bits_set_is_absent(create_header):
    expected, required_fields = (
        read_sensor_rgb(create_header()),
        {0x14: 8, 0x5C: 4, 0x64: 12, 0x74: 4, 0x29C: 8},
    )
    data, valid_data = bytearray(build_ari_file(CODES)), build_ari_file(CODES)
    data[4:4096] = b"\xff" * 4092
    assert create_header(bytes(data)) == RawHeader(path=create_header(bytes(data)).path)
    for offset, size in required_fields.items():
        data[offset : offset + size] = valid_data[offset : offset + size]
    parsed = create_header(bytes(data))
    assert np.array_equal(read_sensor_rgb(parsed), expected)  # and so it is white-balanced
    assert "Problem" not in describe_header(parsed)


def test_image_metadata_is_read_and_shown(create_header):
    parsed = create_header(
        orientation=12, squeeze=2, frame_rate=23976, timecode=(0x10203004, 0, 23976)
    )
    assert (parsed.orientation, parsed.squeeze, parsed.frame_rate) == (12, 2, 23.976)
    assert (
        "Orientation flipped both ways Squeeze 2 Frame rate 23.976 frames a second "
        "Timecode 10:20:30:04"
    ) in " ".join(describe_header(parsed).split())


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ((0x01000012, 86412, 24000), "01:00:00:12"),
        ((0x23595924, UNSET, UNSET), "23:59:59:24"),
        ((UNSET, 90001, 25000), "01:00:00:01"),
        ((0, 86412, 23976), "01:00:00:12"),
        ((0, 0, 25000), "00:00:00:00"),
        ((0x01000000, 108000, 29970), "01:00:00:00"),
        ((0x01000000, 107892, 29970), "01:00:00;00"),
        ((0x0A0B0C0D, 0, 0), None),
        ((0, 0, 0), None),
    ],
)
def test_timecodes(create_header, stored, expected):
    assert create_header(timecode=stored).timecode == expected


def test_white_balance_is_not_applied_twice(create_header):
    assert get_settings(create_header(balanced=1)) == FrontEndSettings(16, 8, 1)
    assert (
        get_settings(create_header(balanced=1).overridden(white_balance=(2, 1, 1))).gain_r
        == 1 << 29
    )


def test_overrides_supply_missing_values_and_clear_dependent_ones(create_header):
    blank = create_header(
        size=(0, 0), kelvin=0, exposure_index=0, white_balance=(0, 0, 0), bayer=b""
    )
    filled = blank.overridden(
        size=(16, 8), kelvin=5600, exposure_index=800, white_balance=DAYLIGHT_BALANCE, bayer="grbg"
    )
    assert str(log_c(filled)) == str(log_c(create_header()))
    assert np.array_equal(read_sensor_rgb(filled), read_sensor_rgb(create_header()))
    assert np.allclose(
        get_colour_matrix(create_header(matrix=np.eye(3)).overridden(kelvin=5600)), DAYLIGHT_MATRIX
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"size": (0, 8)}, "0x014: the size 0x8 is impossible"),
        ({"size": (15, 8)}, "the size 15x8 is impossible"),
        ({"size": (6562, 8)}, "the size 6562x8 is impossible"),
        ({"size": (16, 2**32 - 2)}, "is impossible.*`size` overrides it"),
        ({"size": (16, UNSET)}, "size is not filled in; `size` overrides it"),
        ({"exposure_index": UNSET}, "exposure index is not filled in"),
        ({"size": (6560, 3100), "data_size": 0}, "truncated: a 6560x3100 frame takes 30,504,000"),
        ({"data_size": 100}, "0x048: 100 bytes are too few"),
        ({"data_size": 208}, "ALEXA 35"),
        ({"data_offset": 16}, "would lie in the header"),
        ({"data_offset": 2**32 - 2}, "truncated"),
        ({"exposure_index": 6400}, "0x074: exposure index 6400 is not in .*2560, 3200"),
        ({"exposure_index": 0}, "exposure index is not filled in; `exposure_index`"),
        ({"white_balance": (np.nan, 1, 1)}, "factors are not filled in; `white_balance`"),
        ({"white_balance": (16, 1, -1)}, "to below 16, not 16, 1, -1"),
        ({"kelvin": 0}, "neither the matrix nor the colour temperature"),
        ({"nd_filter": 7}, "ND filter type 7"),
        ({"matrix": np.eye(3) * 1e30}, "0x080: the matrix takes"),
    ],
)
def test_a_wrong_value_is_shown_but_not_used(create_header, fields, message):
    parsed = create_header(**fields)
    assert "Problem" in describe_header(parsed)
    with pytest.raises(InputError, match=f"frame.ari: .*{message}"):
        read_sensor_rgb(parsed), log_c(parsed)


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (b"", "a.ari", "empty"),
        (b"AR", "a.ari", "truncated"),
        (build_ari_file(CODES)[:4000], "a.ari", "ends at byte 4,000, inside its 4,096-byte header"),
        (b"\x89PNG" * 2000, "a.ari", "not ARRIRAW"),
        (bytes.fromhex("060e2b3402050101") * 600, "a.mxf", "MXF clip, as the ALEXA 35"),
        (b"\0\0\0\x14ftypqt  ", "a.mov", "ProRes"),
        (build_ari_file(CODES), "a.ARX", "HDE"),
        (build_ari_file(CODES, family=b"ALEXA 35"), "a.ari", "ALEXA 35"),
        (build_ari_file(CODES, family=b"D-21"), "a.ari", "D-21"),
        (build_ari_file(CODES, version=4), "a.ari", "version 4"),
        (build_ari_file(CODES, order=0x12345678), "a.ari", "byte-order mark"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_rejected_by_name(create_header, data, name, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        create_header(data, name)


def test_frames_are_recognised_by_content(tmp_path):
    (tmp_path / "frame.bin").write_bytes(build_ari_file(CODES))
    (tmp_path / "text.ari").write_text("ARRI LogC to Rec.709\n")
    names = "frame.bin", "text.ari", "missing.ari", ".", "x" * 5000
    assert [is_ari(tmp_path / name) for name in names] == [True, False, False, False, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")
@given(st.integers(0, 0x390 // 4), st.binary(min_size=4, max_size=64))
def test_a_damaged_header_gives_a_result_or_an_input_error(create_header, word, damage):
    data = bytearray(build_ari_file(CODES, matrix=np.eye(3), cdl=GRADE, cdl_mode=3))
    data[4 * word : 4 * word + len(damage)] = damage
    try:
        parsed = create_header(bytes(data))
        assert describe_header(parsed).replace("\n", "").isprintable()
        assert np.isfinite(log_c(parsed)(read_sensor_rgb(parsed) / 65535)).all()
    except InputError as error:
        assert "frame.ari" in str(error)
