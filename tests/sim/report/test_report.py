import json

import lxml.html
import numpy as np
import pytest

import lutloom
from lutloom import ProcessList
from lutloom.gen.formats.writer.clf import save
from lutloom.gen.formulas.displays import DISPLAYS
from lutloom.gen.ir.nodes import CDL
from lutloom.sim.images.codes import write_codes
from lutloom.sim.measure import port_sweep
from lutloom.sim.measure.baked import BakedCube
from lutloom.sim.report import report
from lutloom.sim.report.preview import ImagePreview
from support.small_designs import LOOKS, compile_small_design

MARKUP_TEXT = "<script>alert('x')</script> & {{ 7 * 7 }} $\\frac$"


def read_report(directory):
    """Return the parsed `report.json` and `report.html` in `directory`."""
    page = lxml.html.parse(directory / "report.html").getroot()
    return json.loads((directory / "report.json").read_text()), page


@pytest.fixture
def cube_look_file(tmp_path):
    save(ProcessList(LOOKS["cube"]), tmp_path / "look.clf")
    return tmp_path / "look.clf"


@pytest.mark.slow
def test_the_report_matches_the_model_and_is_reproducible(cli, cube_look_file, tmp_path):
    outcome = cli("report", cube_look_file, "-o", tmp_path / "a", "--pixels", 5000, "--json")
    data, page = read_report(tmp_path / "a")
    assert (outcome.status, json.loads(outcome.out)) == (0, data)
    assert data["pixels"] == 5000 + data["picture"]["pixels"]
    assert data["mean_error"] < data["p999_error"] <= data["max_error"] <= data["bound"] == 1
    assert (data["format"], data["exhaustive"], data["tier"]["name"]) == (1, False, "Preview")
    errors = lutloom.compile(lutloom.load(cube_look_file)).errors(data["worst_pixel"])
    assert np.abs(errors).max() == pytest.approx(data["max_error"])
    assert sum(data["histogram"]["shares"]) == pytest.approx(1)
    assert (data["delta_e_itp"], data["sweep_bits"], data["greys"]["codes"]) == (None, None, 1024)
    assert "add --display NAME" in page.text_content()
    assert f"{data['max_error']:.3f}" in page.text_content()
    assert len(page.xpath("//article")) == len(data["stages"])
    assert all(link.startswith("data:") for _, _, link, _ in page.iterlinks())

    assert (
        "Bound      1: met"
        in cli("report", cube_look_file, "-o", tmp_path / "b", "--pixels", 5000).out
    )
    for name in "report.html", "report.json":
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.slow
def test_a_missed_bound_exits_1_with_the_report_written(cli, cube_look_file, tmp_path):
    options = ["--cube-size", 3, "--pixels", 2000, "--sweep-width", "2.table=8..9", "--jobs", 1]
    outcome = cli("report", cube_look_file, "-o", tmp_path, *options)
    data, page = read_report(tmp_path)
    assert outcome.status == 1
    assert "misses the bound" in outcome.err
    assert data["max_error"] > 10
    assert not data["passed"]
    assert not data["tier"]["passed"]
    assert [p["options"] for p in data["sweep"]] == ["", "--width 2.table=8", "--width 2.table=9"]
    for text in "misses its bound", "resampled from 5x5x5 to 3x3x3", "--width 2.table=9":
        assert text in page.text_content()


@pytest.mark.slow
def test_the_page_opens_with_the_port_choice_for_the_inferred_display(cli, tmp_path):
    look = "ocio://studio-config-latest#ARRI LogC4 -> Rec.2100-PQ - Display"
    options = ["--in-bits", 8, "--sweep-bits", "8, 10", "--threshold", 6, "--pixels", 20_000]
    outcome = cli("report", look, "-o", tmp_path, *options, "--jobs", 1)
    data, page = read_report(tmp_path)
    assert data["sweep_bits"]["chosen"] == "--in-bits 10 --out-bits 8"
    assert "--in-bits 10 --out-bits 8 is the cheapest" in outcome.out
    assert page.xpath("//h2")[0].text_content() == "Choose 10 bits in and 8 bits out"
    delta_e = data["delta_e_itp"]
    assert delta_e["display"] == "pq"
    assert delta_e["rounding"]["mean"] < delta_e["core"]["mean"] < 1 < delta_e["baked"]["p999"]
    design, worst_codes = (
        lutloom.compile(lutloom.load(look), in_bits=8),
        delta_e["core"]["worst_pixel"],
    )
    error = DISPLAYS["pq"].compute_delta_e(
        design.model(worst_codes) / 1023, design.reference(worst_codes)
    )
    assert error == pytest.approx(delta_e["core"]["max"])


@pytest.mark.slow
@pytest.mark.parametrize("display", [None, "hlg"])
def test_an_unreachable_threshold_names_the_limiting_port(tmp_path, display):
    video = lutloom.Video(out_signal="ycbcr2020")
    design = lutloom.compile(ProcessList([CDL(0.05)]), in_bits=8, out_bits=8, video=video)
    report(design, tmp_path, pixels=500, sweep_bits=[8], display=display, threshold=1e-4, jobs=1)
    data, page = read_report(tmp_path)
    assert data["sweep_bits"]["chosen"] is None
    assert page.xpath("//h2")[0].text_content().startswith("None of these")
    assert "Rounding at its output alone" in page.text_content()
    assert "can change the choice" not in page.text_content()


@pytest.mark.slow
def test_a_choice_close_to_the_threshold_is_flagged(tmp_path):
    design = lutloom.compile(ProcessList(), in_bits=8, out_bits=8)
    report(design, tmp_path, pixels=500, sweep_bits=[8], jobs=1)  # half a code is 0.00196
    assert "can change the choice" in read_report(tmp_path)[1].text_content()


@pytest.mark.slow
def test_the_page_is_written_if_every_port_choice_is_infeasible(tmp_path, monkeypatch):
    monkeypatch.setattr(port_sweep, "compile_variant", lambda *_: None)
    report(lutloom.compile(ProcessList()), tmp_path, pixels=500, sweep_bits=[8], jobs=1)
    assert "No core can be built" in read_report(tmp_path)[1].text_content()


@pytest.mark.slow
def test_user_text_is_escaped(tmp_path):
    node = CDL(1.1, name=MARKUP_TEXT, descriptions=[MARKUP_TEXT])
    look = ProcessList(
        [node], MARKUP_TEXT, [MARKUP_TEXT, "bell\a \ud800"], input_descriptor=MARKUP_TEXT
    )
    design, image = lutloom.compile(look), tmp_path / "<script>.png"
    write_codes(image, np.zeros((1, 1, 3), int), design.input)
    report(design, tmp_path, image=image, pixels=10)
    data, page = read_report(tmp_path)
    assert not page.xpath("//script")
    assert page.find("body").text_content().count(MARKUP_TEXT) == 6
    assert "<script>.png" in page.text_content()
    assert data["descriptions"][0] == MARKUP_TEXT


@pytest.mark.slow
def test_half_floats_use_the_finishing_tier(tmp_path):
    design = lutloom.compile(ProcessList(LOOKS["curve"]), in_format="half", out_format="half")
    result = report(design, tmp_path, pixels=5000)
    data, page = read_report(tmp_path)
    assert 0 < result.max_error <= 0.002
    assert data["tier"] == {"name": "Finishing", "limit": 0.002, "passed": True}
    assert "Preview" not in page.text_content()


@pytest.mark.slow
def test_signed_inputs_exhaustively(tmp_path):
    result = report(
        compile_small_design("folded", low=-4), tmp_path, pixels=100, exhaustive=True, jobs=1
    )
    assert (result.pixels, result.passed) == (36**3, True)
    assert "every possible input" in read_report(tmp_path)[1].text_content()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "report.json"]


def test_reducing_an_image_keeps_its_worst_pixel(tmp_path):
    design = lutloom.compile(ProcessList([CDL(power=0.3)]))
    codes = np.zeros((7, 2000, 3), int)
    codes[5, 1001] = 3  # where a 33-point cube cannot follow the curve
    write_codes(tmp_path / "a.dpx", codes, design.input)
    preview = ImagePreview.from_image(design, BakedCube(design), tmp_path / "a.dpx")
    assert preview.baked.errors.shape == preview.input_rgb.shape == (2, 500, 3)
    assert np.abs(preview.baked.errors).max() == preview.baked.statistics.max_error > 100
    assert preview.core.statistics.max_error <= 1


def test_a_baked_matrix_has_only_rounding_error():
    design = lutloom.compile(ProcessList(LOOKS["matrix"]))
    codes = np.random.default_rng(0).integers(0, 1024, (5000, 3))
    assert np.abs(BakedCube(design).compute_errors(codes)).max() <= 0.5 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--pixels", 0], "--pixels must"),
        (["--image", "missing.png"], "no such file"),
        (["--sweep-width", "table"], "write it as"),
        (["--scheduler", ""], "nothing to run"),
        (["--exhaustive", "--scheduler", ""], "--scheduler"),
        (["--display", "crt"], "there are rec1886"),
        (["--threshold", "nan"], "--threshold must"),
        (["--sweep-bits", "8;10"], "as in 8,10,12"),
        (["--sweep-bits", ""], "as in 8,10,12"),
        (["--sweep-bits", "8,32"], "from 8 to 16 bits, not 32"),
        (["--jobs", 0], "--jobs must"),
    ],
)
def test_invalid_input_writes_no_files(cli, cube_look_file, tmp_path, options, message):
    outcome = cli("report", cube_look_file, "-o", tmp_path / "out", *options)
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "out").exists()
