"""The page in a real browser, driven as a user would."""

import io
import re

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys

import lutloom
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.shape import BoxShape
from lutloom.live.serve.backends import ModelBackend
from support.browser import GradingPage
from support.serving import (
    SHOTS_CCC,
    SMALL_SHAPE,
    create_model_backend,
    format_cube_file,
    make_curve_message,
    make_warm_cube,
    serve_in_subprocess,
    serve_in_thread,
)

pytestmark = pytest.mark.xdist_group("browser")

IMAGE = np.random.default_rng(0).integers(0, 256, (36, 64, 3))
MARKUP = "<img src=x onerror=alert(1)>"
DROP_FILE_SCRIPT = """const files = new DataTransfer();
files.items.add(new File([arguments[1]], arguments[0]));
document.body.dispatchEvent(new DragEvent("drop", {dataTransfer: files, bubbles: true}));"""
IS_VISIBLE_SCRIPT = """const { x, y, width, height } = arguments[0].getBoundingClientRect();
return document.elementFromPoint(x + width / 2, y + height / 2) === arguments[0];"""


def upload_grey_image(server):
    """Upload a small grey image, which renders faster than the chart."""
    Image.new("RGB", (64, 36), (128, 128, 128)).save(grey := io.BytesIO(), "png")
    server.upload_file("grey.png", grey.getvalue())


def fit_nodes(*nodes):
    return fit_box(lutloom.ProcessList(nodes), BoxShape.parse(SMALL_SHAPE, 8, 8))


@pytest.mark.slow
def test_the_page_grades_under_a_fixed_look_and_names_the_box_for_a_large_cube(browser, tmp_path):
    show = lutloom.ProcessList([lutloom.LUT3D(make_warm_cube(5).round(8))], origin="show.cube")
    box = lutloom.compile_box(fixed=show, shape="curve,matrix", in_bits=8, out_bits=8)
    with serve_in_thread(
        tmp_path / "fixed", ModelBackend(box.shape, core=box.fixed_core_plan)
    ) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(5)))
        page = GradingPage(browser, server)
        assert_graded(page, lutloom.ProcessList(), show)
        assert page.get_text("#error-kind, #fixed") == "proved|Fixed in the box: show.cube"
    with serve_in_thread(tmp_path / "plain") as server:
        server.upload_file("big.cube", format_cube_file(make_warm_cube(12) ** 0.5))
        page = GradingPage(browser, server, lamp="Rejected")
        assert page.get_text("#exact-command").startswith("lutloom box --fixed big.cube")
        page("#accept").click()
        page.wait_until(lambda: page.get_text("#error-typical").startswith("Typically"))


@pytest.mark.slow
def test_a_look_is_built_graded_kept_and_exported(browser, downloads, store, tmp_path):
    Image.fromarray(IMAGE.astype(np.uint8)).save(tmp_path / "still.png")
    (tmp_path / "show.cube").write_text(format_cube_file(make_warm_cube(5)))
    (cube,) = lutloom.load(tmp_path / "show.cube").nodes
    with serve_in_thread(store) as server:
        page = GradingPage(browser, server)
        page("#image-file").send_keys(str(tmp_path / "still.png"))
        page.wait_until(lambda: page.get_text("#input-name") == "still.png")
        browser.execute_script(
            DROP_FILE_SCRIPT, f"{MARKUP}.cube", format_cube_file(make_warm_cube(5))
        )
        page.wait_until_active(f"Grade → {MARKUP}.cube")

        page.type_text("#slope-R-value", "1.1")
        page("#slope").send_keys(Keys.SHIFT, Keys.LEFT)  # all three, by 0.01
        page("#offset-B").send_keys(Keys.RIGHT * 5)
        page.type_text("#power-G-value", "1.2")
        page.drag("#saturation", -20)
        grade = lutloom.CDL((1.09, 0.99, 0.99), (0, 0, 0.005), (1, 1.2, 1), 0.92)
        fit = fit_nodes(grade, cube)
        graded = fit.design.model(IMAGE)
        np.testing.assert_array_equal(page.get_pixels(), graded)
        stated = float(re.fullmatch(r"≤ (\S+) codes proved", page.get_text("#error"))[1])
        assert fit.error <= stated < fit.error + 0.01

        page.press_keys(Keys.RIGHT)  # the probe starts in the middle
        codes = " ".join(map(str, graded[18, 32]))
        page.wait_until(lambda: f"Out {codes}" in page.get_text("#probe"))
        page.press_keys("s")
        np.testing.assert_array_equal(
            page.get_pixels("split"), np.hstack([IMAGE[:, :32], graded[:, 32:]])
        )
        page.press_keys("ob")
        page.wait_until_active("The image passes unchanged.", "Bypassed")
        np.testing.assert_array_equal(page.get_pixels(), IMAGE)
        page.press_keys("b")

        for suffix, nodes in ("cdl", [grade]), ("clf", [grade, cube]):
            page(f"#export-{suffix}").click()
            (file,) = page.wait_until(lambda suffix=suffix: list(downloads.glob(f"*.{suffix}")))
            expected = lutloom.ProcessList(nodes)(IMAGE / 255)
            np.testing.assert_allclose(lutloom.load(file)(IMAGE / 255), expected, atol=1e-12)

        page.type_text("#look-name", MARKUP)
        page.wait_until(lambda: page.get_text("#looks .name span") == MARKUP)
        page("#reset").click()
        page("#down-0").send_keys(Keys.ENTER)
        page.wait_until_active(f"{MARKUP}.cube → Grade")
        page.type_text("#slope-value", "0.5")
        np.testing.assert_array_equal(
            page.get_pixels(), fit_nodes(cube, lutloom.CDL(0.5)).design.model(IMAGE)
        )
        page("#on-0").click()
        page.wait_until_active("Grade")
        page("#undo").click()
        page.wait_until_active(f"{MARKUP}.cube → Grade")
        assert (
            page.get_text("#active-name") == f"{MARKUP}, edited" and page.get_text("main img") == ""
        )

        loaded = browser.execute_script("return performance.getEntries().map((e) => e.name)")
        assert all(name.startswith(server.url) for name in loaded if "//" in name)
        assert browser.get_log("browser") == []
    page.wait_until(lambda: page.get_text("#alert-title") == "The server does not respond")

    with serve_in_thread(store, token="correct-horse") as server:
        page = GradingPage(browser, server, "?token=correct-horse")
        assert browser.current_url == server.url
        server.headers = {"X-API-KEY": "correct-horse"}
        page("#recall-0").click()
        page.wait_until_active(f"Grade → {MARKUP}.cube")
        np.testing.assert_array_equal(page.get_pixels(), graded)


@pytest.mark.slow
def test_rejections_and_other_clients_are_shown(browser, store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        page = GradingPage(browser, server)
        old = page.get_pixels()
        page.type_text("#saturation-value", "0.5")
        page.wait_until_active("Grade", "Rejected")
        assert "over the bound of 1" in page("#rejection-reason").get_attribute("textContent")
        np.testing.assert_array_equal(page.get_pixels(), old)
        page("#accept").click()
        page.wait_until(lambda: page.get_text("#error-kind") == "sampled")
        assert page.get_text("#error-typical").startswith("Typically")
        page("#reset").click()
        page("#reset-bound").click()
        page.wait_until(lambda: page.get_text("#error-kind") == "proved")

        browser.execute_script(DROP_FILE_SCRIPT, "cut.cube", "LUT_1D_SIZE 3\n0 0 0\n")
        page.wait_until(lambda: page.get_text("#messages p").startswith("cut.cube: "))
        page("#messages button").click()

        server.put("/v2/pipelineStages", lut1d_2={"enabled": True, "dynamic": True})
        server.send_messages(make_curve_message(b"1DL2", 2))
        page.wait_until_active("Stage 3, 1D LUT: dynamic")
        assert not page("#slope").is_enabled()
        page("[data-source=chain]").click()
        page.wait_until_active("Grade")


@pytest.mark.slow
def test_the_page_follows_the_input(browser, store):
    box = create_model_backend()
    with serve_in_thread(store, box) as server:
        page = GradingPage(browser, server)
        assert not page("#input").is_displayed()

        def is_active(loaded):
            box.source = source
            return True

        source = lutloom.Source(link="HDMI", width=1920, height=1080, rate_hz=25, audio=True)
        box.is_active = is_active
        page.wait_until(lambda: page.get_text("#input") == "Input: HDMI, 1920x1080p25, audio")
        source = lutloom.Source("no signal")
        page.wait_until(lambda: page.get_text("#input") == "Input: no signal")


@pytest.mark.slow
def test_a_rejection_does_not_rename_the_active_look(browser, store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        page = GradingPage(browser, server)
        page.keep_look("Day")
        page.wait_until(lambda: page.get_text("#active-name") == "Day")
        page.type_text("#slope-value", "0.5")
        page.wait_until(lambda: page.get_text("#active-name") == "Day, edited")
        page.type_text("#saturation-value", "0.5")
        page.wait_until_active("Grade", "Rejected")
        assert page.get_text("#active-name") == "Day, edited"
        page.keep_look("Night")
        assert page.get_text("#active-name") == "Day, edited"


@pytest.mark.slow
def test_the_bypass_works_with_seven_tabs_open(browser, server):
    upload_grey_image(server)
    first = browser.current_window_handle
    page = GradingPage(browser, server)
    try:
        for _ in range(6):
            browser.switch_to.new_window()
            GradingPage(browser, server)
        page("#bypass").click()
        page.wait_until_active("The image passes unchanged.", "Bypassed")
    finally:
        for tab in set(browser.window_handles) - {first}:
            browser.switch_to.window(tab)
            browser.close()
        browser.switch_to.window(first)
    np.testing.assert_array_equal(
        page.get_pixels(), server.get_preview()
    )  # it catches up when it is seen


@pytest.mark.slow
def test_b_bypasses_from_a_number_a_menu_and_a_kept_name(browser, server):
    upload_grey_image(server)
    page = GradingPage(browser, server)
    for control, keys in (
        ("#slope-value", ("0.5", Keys.ENTER)),
        ("#offset-value", ("0.1",)),
        ("#aces-camera", ()),  # in which B would choose a Blackmagic
        ("#look-name", ("Bob", Keys.ENTER)),
    ):
        page(control).send_keys(*keys, "")
        for lamp in "Bypassed", "Up to date":
            ActionChains(browser).send_keys("b").perform()
            page.wait_until(lambda lamp=lamp: page.get_text("#lamp") == lamp)
    (grade,) = page.get_layers()
    assert (grade["slope"], grade["offset"]) == ([0.5] * 3, [0.1] * 3)
    assert page.get_text("#looks .name span") == "Bob"


@pytest.mark.slow
def test_undo_leaves_another_tab_s_change(browser, server):
    def set_saturation_in_other_tab(value):
        page.get_layers()
        server.set_grade(saturation=value)
        page.wait_until(lambda: page.get_value("saturation") == value)

    page = GradingPage(browser, server)
    page.type_text("#slope-R-value", "0.9")
    set_saturation_in_other_tab(0.5)
    page("#slope-R-value").send_keys(Keys.CONTROL, "z")
    assert page.get_layers()[0]["slope"] == [1, 1, 1] and page.get_layers()[0]["saturation"] == 0.5
    page.type_text("#saturation-value", "0.7")
    set_saturation_in_other_tab(0.6)
    page("#undo").click()
    page.wait_until(lambda: "cannot be undone" in page.get_text("#messages"))
    assert page.get_layers()[0]["saturation"] == 0.6


@pytest.mark.slow
def test_a_trim_stays_with_its_clip_and_kept_grades_are_exported(browser, downloads, server):
    def choose(number):
        page.choose_option("#entry-0", f"{number} of 3: A00{number}")
        page.wait_until(lambda: page.get_value("slope-R") == 1 + number / 10)

    upload_grey_image(server)
    page = GradingPage(browser, server)
    browser.execute_script(DROP_FILE_SCRIPT, "shots.ccc", SHOTS_CCC)
    choose(2)
    page.type_text("#saturation-value", "0.5")
    choose(3)
    assert page.get_value("saturation") == 1 and not page("#drop-trim").is_enabled()
    page.keep_look("Three")
    choose(2)
    assert page.get_value("saturation") == 0.5
    page.keep_look("Two")
    page("#export-ccc").click()
    (file,) = page.wait_until(lambda: list(downloads.glob("*.ccc")))
    for name, slope, saturation in ("Two", 1.2, 0.5), ("Three", 1.3, 1):
        (grade,) = lutloom.load(f"{file}#{name}").nodes
        assert (grade.slope[0], grade.saturation) == (slope, saturation)
    page.wait_until(page("#drop-trim").is_enabled)
    page("#drop-trim").click()
    assert page.get_layers()[0]["saturation"] == 1

    page.choose_option("#cube-size", "17")
    page("#export-cube").click()
    (file,) = page.wait_until(lambda: list(downloads.glob("*.cube")))
    assert lutloom.load(file)([0.5, 0.5, 0.5]) == pytest.approx([0.6, 0.5, 0.5])
    assert re.match(r"Two.cube: a 17-point cube .* at worst", page.get_text("#export-note"))


@pytest.mark.slow
def test_wheels_and_fine_drags_and_the_scopes_follow(browser, server):
    def find_trace_offset():
        """Return the offset of the vectorscope's brightest point from its centre, to the right and
        upward.
        """
        page.get_pixels()
        brightness = page.read_canvas("vectorscope").astype(int).prod(axis=-1)
        down, right = (
            np.unravel_index(brightness.argmax(), brightness.shape) - np.array(brightness.shape) / 2
        )
        return np.array([right, -down])

    upload_grey_image(server)
    page = GradingPage(browser, server)
    page.drag("#slope-G", 10)
    page("#fine").click()
    page.drag("#slope-G", 1)
    page("#fine").click()
    assert page.get_layers()[0]["slope"] == [1, 1.0202, 1]
    page("#reset").click()
    page("#scope-zoom").click()
    assert np.abs(find_trace_offset()).max() <= 2
    for control in "slope", "offset", "power":
        page.drag(f"#{control}-wheel", -80, -80)
        right, up = find_trace_offset()
        assert up > 4 and right == pytest.approx(-up, abs=3)
        assert page.get_value(control) == (control != "offset")  # the luma stays
        ActionChains(browser, duration=0).double_click(page(f"#{control}-wheel")).perform()
        assert np.abs(find_trace_offset()).max() <= 2
    waveform = page.read_canvas("waveform")
    assert waveform.shape[0] >= 200 and waveform.shape[1] >= 320
    brightest = waveform.astype(int).prod(axis=-1).sum(axis=1).argmax()
    assert brightest == pytest.approx(len(waveform) / 2, abs=2)


@pytest.mark.slow
def test_the_aces_menus_put_the_grade_in_acescct(browser, store):
    def assert_preview_matches(camera):
        config = "ocio://studio-config-latest#"
        input_transform, view = (
            lutloom.load(config + route)
            for route in (f"{camera} -> ACEScct", "ACEScct -> sRGB - Display -> Un-tone-mapped")
        )
        look = input_transform + lutloom.ProcessList([lutloom.CDL(1.1, style="FwdNoClamp")]) + view
        assert (
            np.abs(
                page.get_pixels() - 255 * look(server.get_preview("input") / 255).clip(0, 1)
            ).max()
            <= 1
        )

    with serve_in_thread(store, create_model_backend("curve,matrix,curve,matrix,curve")) as server:
        page = GradingPage(browser, server)
        page("#bypass").click()  # so that no choice on the way is fitted
        page.choose_option("#aces-camera", "ARRI LogC4")
        assert [layer["kind"] for layer in page.get_layers()] == ["builtin", "grade", "builtin"]
        assert "SDR 100 nits" in page("#aces-view").get_attribute("value")
        page.choose_option("#aces-display", "sRGB")
        page.choose_option("#aces-view", "Un-tone-mapped")
        browser.execute_script(DROP_FILE_SCRIPT, "shots.ccc", SHOTS_CCC)
        page.wait_until(lambda: page.get_value("slope-R") == 1.1)
        page.type_text("#slope-G-value", "1.1")
        page.type_text("#slope-B-value", "1.1")
        page("#bypass").click()
        page.wait_until_active("ARRI LogC4 → shots.ccc → Un-tone-mapped")
        assert_preview_matches("ARRI LogC4")
        assert not page("#clamp").is_selected()

        page("#bypass").click()
        page.choose_option("#aces-camera", "D-Log D-Gamut")
        page.choose_option("#aces-config", "ACES 1.3")
        assert "ACES 1.3 has no D-Log" in page.get_text("#messages")
        page.choose_option("#aces-camera", "None: ACEScct in")
        assert [layer["name"] for layer in page.get_layers()] == ["shots.ccc", "Un-tone-mapped"]


def assert_graded(page, before, after, style="Fwd"):
    """Drag two controls, and assert that the preview matches the exact chain within the stated
    error.
    """
    page.drag("#saturation", 25)
    page.drag("#slope-B", -20)
    grade = lutloom.ProcessList([lutloom.CDL((1, 1, 0.96), saturation=1.1, style=style)])
    expected = 255 * (before + grade + after)(page.server.get_preview("input") / 255).clip(0, 1)
    max_error = np.abs(page.get_pixels() - expected).max()
    assert page.get_text("#lamp") == "Up to date"
    assert max_error <= float(re.search(r"[\d.]+", page.get_text("#error-figure"))[0])


@pytest.mark.slow
def test_grading_under_fixed_aces(browser, store):
    config, view = "ocio://studio-config-latest#", "ACES 2.0 - SDR 100 nits (Rec.709)"
    fixed = f"{config}acescct->sRGB - Display->{view}"  # not as the menus would spell it
    options = "--fixed", fixed, "--in-bits", 8, "--out-bits", 8, "--max-error", 2
    with serve_in_subprocess(store, *options) as server:
        page = GradingPage(browser, server)
        page.choose_option("#aces-camera", "ARRI LogC4")
        page.wait_until_active(f"ARRI LogC4 → Grade → {view}")
        assert page("#aces-display").get_attribute("value") == "sRGB - Display"
        camera = lutloom.load(f"{config}ARRI LogC4 -> ACEScct")
        assert_graded(page, camera, lutloom.load(fixed), "FwdNoClamp")


@pytest.mark.slow
def test_the_page_fits_a_tablet_and_a_phone(browser, server):
    server.upload_file(f"{'A_long_name' * 9}.ccc", SHOTS_CCC)
    page = GradingPage(browser, server)
    try:
        for width, height in (1024, 768), (768, 1024), (844, 390), (390, 844):
            size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            script = "const e = document.documentElement; return e.scrollWidth - e.clientWidth"
            assert browser.execute_script(script) == 0
        page("#power-wheel").send_keys(Keys.UP)  # which scrolls to it
        assert browser.execute_script("return scrollY") > 0
        for control in "#bypass", "#preview", "#power-wheel":
            assert browser.execute_script(IS_VISIBLE_SCRIPT, page(control)), control
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
