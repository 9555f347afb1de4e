import zipfile

import numpy as np
import PyOpenColorIO as ocio
import pytest
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import limits, load
from support import opencolor
from support.looks import CASES, RGB
from support.scripts import import_bench_script

pytestmark = pytest.mark.filterwarnings("error::lutloom.LutloomWarning")

STUDIO = "ocio://studio-config-latest"
CONFIG = """ocio_profile_version: 2
environment: {SHOT: a, UNUSED: x}
search_path: [shots/$SHOT, luts]
roles: {default: linear, scene_linear: linear}
displays:
  Monitor:
    - !<View> {name: Plain, colorspace: video}
    - !<View> {name: Graded, colorspace: video, looks: shot}
    - !<View> {name: Raw, colorspace: data}
looks:
  - !<Look> {name: shot, process_space: linear, transform: !<FileTransform> {src: gain.spimtx}}
colorspaces:
  - !<ColorSpace> {name: linear, aliases: [lin]}
  - !<ColorSpace> {name: data, isdata: true}
  - !<ColorSpace> {name: video, to_scene_reference: !<FileTransform> {src: curve.cube}}
"""
FILES = {
    "config.ocio": CONFIG,
    "luts/curve.cube": "LUT_1D_SIZE 3\n0 0 0\n.25 .25 .25\n1 1 1\n",
    "shots/a/gain.spimtx": ".5 0 0 0 0 .5 0 0 0 0 .5 0",
    "shots/b/gain.spimtx": ".25 0 0 0 0 .25 0 0 0 0 .25 0",
}


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.delenv("SHOT", raising=False)
    directory = tmp_path / "show #1, 50% of $SHOT"
    for name, text in FILES.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)
    return directory / "config.ocio"


@pytest.mark.parametrize(
    ("route", "expected"),
    [
        ("video -> linear", 0.25),
        ("LIN->video", 2 / 3),
        ("scene_linear -> monitor -> plain", 2 / 3),
        ("linear -> Monitor -> Graded", 0.5),
        ("linear -> shot -> video", 0.5),
        ("linear -> -shot -> Monitor -> Plain", 1),
        ("linear -> +shot -> shot -> linear", 0.125),
        ("Monitor -> Plain -> linear", 0.25),
        ("linear -> lin", 0.5),
    ],
)
def test_routes(config, route, expected):
    assert load(f"{config}#{route}")([0.5] * 3) == approx([expected] * 3)


def test_an_archive_and_other_encodings_read_like_the_directory(config, tmp_path):
    with zipfile.ZipFile(tmp_path / "show.ocioz", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in FILES.items():
            archive.writestr(name, text)
            (config.parent / name).write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    for path in (config, tmp_path / "show.ocioz"):
        assert load(f"{path}#linear -> Monitor -> Graded")([0.5] * 3) == approx([0.5] * 3)


def test_environment_variables_apply_with_a_warning(config, monkeypatch):
    monkeypatch.setenv("UNUSED", "y")
    monkeypatch.setenv("OCIO_ACTIVE_DISPLAYS", "Other")
    monkeypatch.setenv("SHOT", "b")
    load(f"{config}#linear -> Monitor -> Plain")
    with pytest.warns(match="depends on SHOT='b' in the environment"):
        look = load(f"{config}#linear -> shot -> linear")
    assert look([1, 1, 1])[0] == 0.25
    assert "Reads shots/b/gain.spimtx" in look.descriptions
    monkeypatch.delenv("SHOT")
    config.write_text(CONFIG.replace("environment: {SHOT: a, UNUSED: x}\n", ""))
    with pytest.warns(match="SHOT is not set"):
        load(f"{config}#linear -> video")


def test_a_changed_file_is_read_again_and_a_view_of_data_is_noted(config):
    load(f"{config}#video -> linear")
    (config.parent / "luts/curve.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n.1 .1 .1\n")
    assert load(f"{config}#video -> linear")([1, 1, 1]) == approx([0.1] * 3)
    with pytest.warns(match="leaves the pixels as they are"):
        load(f"{config}#video -> Monitor -> Raw")


def test_the_limits_apply_to_the_files_of_a_config(config):
    curve = config.parent / "luts/curve.cube"
    with curve.open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match=r"curve\.cube: the file is larger than the limit"):
        load(f"{config}#video -> linear")
    curve.unlink()
    with pytest.raises(InputError, match=r"'curve\.cube' could not be located"):
        load(f"{config}#video -> linear")


@pytest.mark.parametrize(
    ("look", "message"),
    [
        (f"{STUDIO}#logc4 -> ACEScct", "no colour space 'logc4'; the nearest are 'ARRI LogC4'"),
        (f"{STUDIO}#ACEScg -> sRGB -> Raw", "the nearest are 'sRGB - Display'"),
        (f"{STUDIO}#ACEScg -> sRGB - Display -> untonemapped", "are 'Un-tone-mapped'"),
        (f"{STUDIO}#ACEScg", "in quotes"),
        (STUDIO, "`lutloom info` lists the names"),
        ("ocio://studio-latest#a -> b", "there are 'studio-config-latest'"),
    ],
    ids=range(6),
)
def test_an_unknown_name_gets_suggestions(look, message):
    with pytest.raises(InputError, match=message):
        load(look)


def test_a_damaged_config_is_rejected_as_a_config(read):
    with pytest.raises(InputError, match="as an OpenColorIO config"):
        read(CONFIG.replace("]", ""), "#a -> b")
    with pytest.raises(InputError, match="cannot unpack"):
        read(b"PK\x03\x04 cut short", "#a -> b")


def test_info_lists_what_a_config_offers(cli, config):
    outcome = cli("info", config)
    assert outcome.status == 0
    for line in (
        "video",
        "Monitor -> Graded",
        "shot (in linear)",
        "scene_linear: linear",
        "SHOT = a",
    ):
        assert f"\n  {line}\n" in outcome.out


def test_a_config_is_one_look_of_a_chain(config):
    chain = load(f"{config}#linear -> video", CASES / "inverse.ctf", f"{config}#video -> linear")
    assert chain(RGB) == approx(load(CASES / "inverse.ctf")(RGB))


@pytest.mark.parametrize("route", import_bench_script("studio").list_routes()[::7])
def test_a_sample_of_the_studio_config_agrees_with_opencolorio(route):
    studio = import_bench_script("studio")
    assert studio.measure_ocio_difference(route, load(f"{STUDIO}#{route}")) < studio.OCIO_TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        "ACEScct -> Apple Log",
        "CanonLog3 CinemaGamut D55 -> Rec.2100-PQ - Display -> Un-tone-mapped",
    ],
)
def test_looks_with_half_domain_tables_compile_within_one_code(route):
    result = import_bench_script("studio").measure_route(route)
    assert result.sampled <= result.bound <= 1


def test_every_built_in_transform_agrees_or_is_rejected_by_operator(read):
    pixels, match_count = opencolor.generate_pixels(500), 0
    for name in ocio.BuiltinTransformRegistry():
        if name.startswith(("ACES-OUTPUT", "ACES-LMT")):  # formulas, with tests of their own
            continue
        space = f'{{name: b, to_scene_reference: !<BuiltinTransform> {{style: "{name}"}}}}'
        version = ".".join(ocio.__version__.split(".")[:2])
        text = f"ocio_profile_version: {version}\nroles: {{default: a}}\ncolorspaces:\n"
        try:
            look = read(f"{text}- !<ColorSpace> {{name: a}}\n- !<ColorSpace> {space}", "#b -> a")
        except InputError as error:
            assert "needs the operator FixedFunction" in str(error)
            continue
        expected = opencolor.apply_transform(ocio.BuiltinTransform(name), pixels)
        assert opencolor.measure_relative_error(look(pixels), np.asarray(expected), 99) < 1e-4, name
        match_count += 1
    assert match_count > 45


def write_single_transform_config(directory, transform, version=2):
    """Write a config that converts from `a` to `b` with `transform`, and return its path."""
    (directory / "one.ocio").write_text(
        f"ocio_profile_version: {version}\nsearch_path: .\nroles: {{default: a}}\ncolorspaces:\n"
        f"  - !<ColorSpace> {{name: a}}\n  - !<ColorSpace> {{name: b, from_reference: {transform}}}"
    )
    return directory / "one.ocio"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "transform",
    [
        "!<CDLTransform> {offset: [-0.2, 0, -0.1], sat: 0.7}",
        "!<CDLTransform> {offset: [-0.2, 0, -0.1], power: [1, 1.1, 1], sat: 0.7}",
        "!<ExponentTransform> {value: [1, 1, 1, 1]}",
    ],
    ids=range(3),
)
def test_clamping_of_negative_values_follows_the_config_version(tmp_path, transform, version):
    path, pixels = (
        write_single_transform_config(tmp_path, transform, version),
        opencolor.generate_pixels(500, -0.5, 1.5),
    )
    # As programs run it. With all optimisation off, OpenColorIO clamps in version 1 too.
    processor, expected = (
        ocio.Config.CreateFromFile(str(path)).getProcessor("a", "b"),
        pixels.copy(),
    )
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS).applyRGB(expected)
    assert opencolor.measure_relative_error(load(f"{path}#a -> b")(pixels), expected) < 1e-4


@pytest.mark.parametrize("name", ["lumix.vlt", "display.dcl", "curve1d.txt"])
def test_rows_of_codes_are_not_guessed_to_be_a_3dl(tmp_path, name):
    (tmp_path / name).write_text((CASES / name).read_text())
    with pytest.raises(InputError, match=f"{name}: OpenColorIO would guess"):
        load(
            f"{write_single_transform_config(tmp_path, f'!<FileTransform> {{src: {name}}}')}#a -> b"
        )


def test_a_guess_against_a_3dl_s_declared_depth_is_rejected(tmp_path):
    look = f"{write_single_transform_config(tmp_path, '!<FileTransform> {src: a.3dl}')}#a -> b"
    rows = "".join(f"{r * 273} {g * 273} {b * 273}\n" for r, g, b in np.ndindex(4, 4, 4))
    (tmp_path / "a.3dl").write_text(f"# OUTPUT RANGE: 10\n0 341 682 1023\n{rows}")
    load(look)
    (tmp_path / "a.3dl").write_text(f"# OUTPUT RANGE: 12\n0 341 682 1023\n{rows}")
    with pytest.raises(InputError, match="declares 12 bits, but OpenColorIO takes it as 10"):
        load(look)
