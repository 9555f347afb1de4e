import hashlib
import re

import PyOpenColorIO as ocio
import pytest
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.log_c import EXPOSURE_INDICES
from lutloom.gen.formats.readers import load
from support import opencolor
from support.looks import CASES, RGB, format_clf

PIXELS = opencolor.generate_pixels(2000)
SOP = (1.1, 0.95, 0.9), (0.02, -0.01, 0.03), (0.9, 1.0, 1.2)
GRADE = (
    "<cdl:SOPNode><cdl:Slope>1.1 0.95 0.9</cdl:Slope><cdl:Offset>0.02 -0.01 0.03</cdl:Offset>"
    "<cdl:Power>0.9 1 1.2</cdl:Power></cdl:SOPNode>"
    "<cdl:SatNode><cdl:Saturation>0.8</cdl:Saturation></cdl:SatNode>"
)
HALVE = format_clf('<Matrix F32><Array dim="3 3">.5 0 0 0 .5 0 0 0 .5</Array></Matrix>')


def format_transform_id(name):
    return f"<transformId>urn:ampas:aces:transformId:v1.5:{name}</transformId>"


def format_stage(kind, body, applied="false"):
    return f'<{kind}Transform applied="{applied}">{body}</{kind}Transform>\n'


def format_amf(*stages):
    spaces = 'xmlns="urn:ampas:aces:amf:v2.0" xmlns:cdl="urn:ASC:CDL:v1.01"'
    return f"<acesMetadataFile {spaces}><pipeline>\n{''.join(stages)}</pipeline></acesMetadataFile>"


CAMERA = format_transform_id("IDT.ARRI.ARRI-LogC4.a1.v1")
FROM_WORKING_SPACE = (
    f"<fromCdlWorkingSpace>{format_transform_id('ACEScsc.Academy.ACEScct_to_ACES.a1.0.3')}"
    "</fromCdlWorkingSpace>"
)
TO_WORKING_SPACE = (
    f"<toCdlWorkingSpace>{format_transform_id('CSC.Academy.ACES_to_ACEScct.a2.v1')}"
    "</toCdlWorkingSpace>"
)
SPACE = f"<cdlWorkingSpace>{FROM_WORKING_SPACE}</cdlWorkingSpace>"


@pytest.mark.parametrize(
    "grade",
    [
        SPACE + GRADE,
        f"<cdlWorkingSpace>{TO_WORKING_SPACE}{FROM_WORKING_SPACE}</cdlWorkingSpace>{GRADE}",
        SPACE + '<cdl:ColorCorrectionRef ref="cc01"/><file>project.ccc</file>',
        SPACE + '<cdl:ColorCorrectionRef ref="cc01"/>',
    ],
    ids=range(4),
)
def test_a_camera_a_grade_in_its_working_space_and_a_lut(read, tmp_path, grade):
    (tmp_path / "project.ccc").write_text((CASES / "project.ccc").read_text())
    (tmp_path / "show look.clf").write_text(HALVE)
    lut = format_stage("look", "<file>file:///Volumes/show/show%20look.clf</file>")
    look = read(
        format_amf(
            format_stage("input", CAMERA), "<workingLocation/>", format_stage("look", grade), lut
        )
    )
    steps = [
        ocio.ColorSpaceTransform("ARRI LogC4", "ACEScct"),
        ocio.CDLTransform(*SOP, 0.8),
        ocio.ColorSpaceTransform("ACEScct", "ACES2065-1"),
    ]
    config = ocio.Config.CreateFromBuiltinConfig("studio-config-latest")
    expected = opencolor.apply_transform(ocio.GroupTransform(steps), PIXELS, config) / 2
    assert opencolor.measure_relative_error(look(PIXELS), expected, 99) < 1e-4


def test_applied_stages_are_skipped(read, tmp_path):
    (tmp_path / "a.clf").write_text(HALVE)
    done, lut = (
        format_stage("input", format_transform_id("IDT.Acme.X.a1.v1"), "true"),
        "<file>a.clf</file>",
    )
    assert (
        read(format_amf(done, format_stage("look", lut, "1"), format_stage("look", lut)))(
            [1, 1, 1]
        )[0]
        == 0.5
    )
    assert read(format_amf(done), warns="changes nothing")(RGB) == approx(RGB)
    read(
        format_amf(format_stage("look", lut), format_stage("look", lut, "true")),
        warns="one before it is not",
    )


def test_a_changed_file_is_rejected_and_another_revision_gets_a_warning(read, tmp_path):
    (tmp_path / "a.clf").write_text(HALVE)
    digest = hashlib.md5(HALVE.encode()).hexdigest()
    text = format_amf(
        format_stage("look", f'<hash algorithm="x#md5">{digest}</hash><file>a.clf</file>')
    )
    read(text)
    (tmp_path / "a.clf").write_bytes(HALVE.replace("\n", "\r\n").encode())
    read(text)
    with pytest.raises(InputError, match="has changed"):
        read(text.replace(digest, "0" * 32))
    read(format_amf(format_stage("input", CAMERA.replace("a1.v1", "a1.v9"))), warns="revision")


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (
            [
                format_stage("look", format_transform_id("LMT.Acme.A.a1.v1")),
                format_stage("look", "<file>b.clf</file>"),
            ],
            "(?s)Acme.*b.clf",
        ),
        ([format_stage("look", "<uuid>urn:uuid:12</uuid>")], "line 2: the transform urn:uuid:12"),
        ([format_stage("look", "<file>look</file>")], "another AMF"),
        ([format_stage("look", GRADE)], "has no <cdlWorkingSpace>"),
        ([format_stage("input", CAMERA, "maybe")], "true or false"),
        ([format_stage("gamut", CAMERA)], "unknown element <gamutTransform>"),
    ],
    ids=range(6),
)
def test_invalid_files_are_rejected(read, stages, message):
    with pytest.raises(InputError, match=message):
        read(format_amf(*stages))


@pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")
def test_each_public_file_loads_or_names_what_it_lacks(samples):
    paths = sorted((samples / "amf").glob("*.amf"))
    assert len(paths) == 13
    for path in paths:
        try:
            load(path)
        except InputError as error:
            for line in str(error).splitlines():
                name = re.search(r"the transform '?([^\s']+)", line)
                assert name and name[1] in path.read_text(), line
                assert "Academy" not in name[1] or "needs the operator" in line, line


def test_stages_keep_their_order_and_a_working_space_must_round_trip(read, tmp_path):
    (tmp_path / "a.clf").write_text(HALVE)
    stages = format_stage("input", CAMERA), format_stage("look", "<file>a.clf</file>")
    assert read(format_amf(*reversed(stages)))(RGB) == approx(read(format_amf(*stages))(RGB))
    with pytest.raises(InputError, match="more than one <inputTransform>"):
        read(format_amf(stages[0], *stages))
    other = TO_WORKING_SPACE.replace("ACEScct", "ACEScg")
    read(
        format_amf(
            format_stage(
                "look", SPACE.replace(FROM_WORKING_SPACE, other + FROM_WORKING_SPACE) + GRADE
            )
        ),
        warns="does not undo",
    )
    backwards = SPACE.replace("ACEScct_to_ACES", "ACES_to_ACEScct")
    read(format_amf(format_stage("look", backwards + GRADE)), warns="not one back")


@pytest.mark.parametrize("index", EXPOSURE_INDICES)
def test_log_c_at_every_exposure_index(read, index):
    camera = read(
        format_amf(
            format_stage("input", format_transform_id(f"IDT.ARRI.Alexa-v3-logC-EI{index}.a1.v2"))
        )
    )
    assert camera([400 / 1023] * 3) == approx([0.18] * 3, abs=1e-5)
    if index > 1600:  # the shoulder puts the sensor's clipping level at 1
        assert camera([1, 1, 1]) == approx([0.18 * index / 4] * 3, rel=5e-3)
    back = read(
        format_amf(
            format_stage(
                "look", format_transform_id(f"ACEScsc.ARRI.ACES_to_LogC_EI{index}_AWG.a1.v1")
            )
        )
    )
    assert back(camera(PIXELS)) == approx(PIXELS, abs=1e-4)


def test_an_older_log_c_is_not_read_as_version_3(read):
    with pytest.raises(InputError, match="name a config that has it"):
        read(
            format_amf(
                format_stage("input", format_transform_id("IDT.ARRI.Alexa-v2-logC-EI400.a1.v1"))
            )
        )


USER_CONFIG = """ocio_profile_version: 2
roles: {default: half, aces_interchange: aces}
colorspaces:
  - !<ColorSpace> {name: half}
  - !<ColorSpace> {name: aces, to_scene_reference: !<CDLTransform> {slope: [0.5, 0.5, 0.5]}}
  - !<ColorSpace>
    name: camera
    description: urn:ampas:aces:transformId:v1.5:IDT.Acme.Camera.a1.v1
    to_scene_reference: !<FileTransform> {src: halve.clf}
  - !<ColorSpace>
    name: monitor
    description: "ACES Transform ID : RRTODT.Acme.Monitor.a1.v1"
    from_scene_reference: !<CDLTransform> {slope: [3, 3, 3]}
search_path: .
"""


def test_other_ids_come_from_a_config_that_the_user_names(tmp_path):
    ids = {"input": "IDT.Acme.Camera.a1.v1", "output": "RRTODT.Acme.Monitor.a1.v1"}
    stages = [format_stage(kind, format_transform_id(name)) for kind, name in ids.items()]
    (file := tmp_path / "clip.amf").write_text(format_amf(*stages))
    (config := tmp_path / "own.ocio").write_text(USER_CONFIG)
    (tmp_path / "halve.clf").write_text(HALVE)
    with pytest.raises(
        InputError, match=r"name a config that has it, as in 'clip\.amf#show\.ocio'"
    ):
        load(file)
    assert load(f"{file}#{config}")([1, 1, 1]) == approx([1.5] * 3)
    with pytest.raises(InputError, match="nor in ocio://default"):
        load(f"{file}#ocio://default")
    config.write_text(USER_CONFIG.replace(", aces_interchange: aces", ""))
    with pytest.raises(InputError, match="needs the role aces_interchange"):
        load(f"{file}#{config}")
