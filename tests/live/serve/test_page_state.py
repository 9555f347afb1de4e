"""In a real browser, the page loses no work and waits for no fit."""

from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys

from support.browser import GradingPage
from support.serving import (
    DYNAMIC_STAGE,
    MIXING_MATRIX,
    GatedBackend,
    create_model_backend,
    format_cube_file,
    make_curve_message,
    make_edl,
    make_matrix_message,
    make_warm_cube,
    serve_in_thread,
    set_stages,
    wait_until,
)

pytestmark = pytest.mark.xdist_group("browser")

CLIPS = ("A001C001", 1.1), ("A001C002", 1.2), ("A001C003", 1.3)
# Delays each request by `arguments[0]` ms on its way out, and again on its way back.
ADD_LATENCY = """const [fetchNow, delayMs] = [window.fetch, arguments[0]];
const sleep = () => new Promise((resolve) => setTimeout(resolve, delayMs));
window.fetch = (...options) => sleep().then(() => fetchNow(...options)).finally(sleep);"""
# Moves the Slope strip right by one pixel every 10 ms, and counts the pixels.
START_DRAG = """const strip = document.getElementById("slope");
window.pixelCount = 0;
strip.setPointerCapture = () => {};
const send = (type) => strip.dispatchEvent(new PointerEvent(type, { clientX: window.pixelCount }));
send("pointerdown");
window.dragTimer = setInterval(() => (window.pixelCount++, send("pointermove")), 10);"""
STOP_DRAG = "clearInterval(window.dragTimer); return window.pixelCount"


@pytest.fixture
def upload(tmp_path):
    """Return a function that uploads a file through a page, and waits for the reply."""

    def upload_file(page, name, text):
        (tmp_path / name).write_text(text)
        revision = page.server.get("/api/state").json()["revision"]
        page("#files").send_keys(str(tmp_path / name))
        wait_until(lambda: page.server.get("/api/state").json()["revision"] > revision)
        page.wait_until(lambda: page.get_text("#pick-looks").startswith("Drop"))

    return upload_file


@pytest.fixture
def open_page(browser, store, tmp_path):
    """Return a context manager for a server on `store` and its page, with a small image."""
    Image.new("RGB", (64, 36), (200, 120, 40)).save(tmp_path / "still.png")

    @contextmanager
    def open_server_page(box=None):
        with serve_in_thread(store, box) as server:
            server.upload_file("still.png", (tmp_path / "still.png").read_bytes())
            yield GradingPage(browser, server)

    return open_server_page


def select_clip(page, number, count=3):
    """Select a clip by its position, and return its red slope."""
    page.wait_until(lambda: len(page.get_text("#entry-0 option").split("|")) == count)
    page.choose_option("#entry-0", page.get_text("#entry-0 option").split("|")[number - 1])
    assert page.get_layers()[0]["entry"] == number - 1
    return page.get_value("slope-R")


@pytest.mark.slow
def test_a_value_typed_in_one_tab_survives_a_drag_in_another(browser, open_page):
    with open_page() as page:
        dragging_tab = browser.current_window_handle
        browser.execute_script(ADD_LATENCY, 20)
        browser.execute_script(START_DRAG)
        browser.switch_to.new_window("window")
        try:
            other = GradingPage(browser, page.server, lamp=None)
            for saturation in 0.5, 0.6, 0.7, 0.8:
                other.type_text("#saturation-value", str(saturation))
                wait_until(lambda x=saturation: page.server.get_layers()[0]["saturation"] == x)
                slope = page.server.get_layers()[0]["slope"][0]
                wait_until(lambda x=slope: page.server.get_layers()[0]["slope"][0] > x + 0.02)
                assert page.server.get_layers()[0]["saturation"] == saturation
        finally:
            browser.close()
            browser.switch_to.window(dragging_tab)
        slope = 1 + 0.002 * browser.execute_script(STOP_DRAG)
        (grade,) = page.get_layers()
        assert (grade["slope"][0], grade["saturation"]) == (pytest.approx(slope), 0.8)


@pytest.mark.slow
def test_recalling_looks_changes_no_trim(open_page, upload):
    with open_page() as page:
        upload(page, "day1.edl", make_edl(*CLIPS))
        page.type_text("#slope-R-value", "1.25")
        page.keep_look("morning")
        page.type_text("#slope-R-value", "1.40")
        select_clip(page, 2)
        page.keep_look("noon")
        for index, slope in (0, 1.25), (1, 1.2):
            page(f"#recall-{index}").click()
            page.wait_until(lambda slope=slope: page.get_value("slope-R") == slope)
        assert select_clip(page, 1) == 1.4
        assert page.get_text("#grade-name, #active-clip") == "A001C001|Clip: A001C001"
        page("#recall-0").click()
        page.wait_until(page("#use-trim").is_displayed)
        page("#use-trim").click()
        page.wait_until(lambda: page.get_value("slope-R") == 1.4)


@pytest.mark.slow
def test_trims_outlive_their_edl_and_a_restart(open_page, upload):
    with open_page() as page:
        page.keep_look("No EDL")
        upload(page, "day1.edl", make_edl(*CLIPS))
        page.type_text("#slope-R-value", "0.7")
        select_clip(page, 2)
        page.type_text("#slope-R-value", "0.8")
        page("#recall-0").click()
        page.wait_until_active("Grade")
    with open_page() as page:
        upload(page, "day1.edl", make_edl(*CLIPS))
        assert [select_clip(page, number) for number in (3, 2, 1)] == [1.3, 0.8, 0.7]


@pytest.mark.slow
def test_an_edl_that_is_uploaded_again_or_revised_keeps_its_trims(open_page, upload):
    with open_page() as page:
        upload(page, "day1.edl", make_edl(*CLIPS))
        page.type_text("#slope-R-value", "0.7")
        page("#remove-0").click()
        assert page.get_layers() == []
        revision = make_edl(("B001C001", 1), CLIPS[2], ("B001C002", 1), CLIPS[0])
        for name, text in *[("day1.edl", make_edl(*CLIPS))] * 2, ("day1_v2.edl", revision):
            upload(page, name, text)
            assert [layer["name"] for layer in page.get_layers()] == [name]
            assert (page.get_text("#grade-name"), page.get_value("slope-R")) == ("A001C001", 0.7)
        assert select_clip(page, 2, count=4) == 1.3


@pytest.mark.slow
def test_with_latency_each_trim_goes_to_its_own_clip(browser, open_page, upload):
    with open_page() as page:
        upload(page, "day1.edl", make_edl(*CLIPS))
        page.wait_until(lambda: page.get_text("#entry-0 option").count("|") == 2)
        browser.execute_script(ADD_LATENCY, 125)
        page.type_text("#slope-R-value", "0.7")
        browser.execute_script("document.getElementById('entry-0').focus()")
        ActionChains(browser).send_keys(Keys.DOWN, Keys.UP).perform()
        assert page.get_layers()[0]["slope"][0] == 0.7
        ActionChains(browser).send_keys(Keys.DOWN).perform()
        page("#slope-R").send_keys(Keys.RIGHT)  # before the second clip's values have arrived
        assert page.get_layers()[0]["slope"][0] == 1.201
        assert select_clip(page, 1) == 0.7


@pytest.mark.slow
def test_revert_keeps_the_chain_and_its_grade_changes(open_page, upload):
    with open_page(create_model_backend("curve")) as page:
        upload(page, "show.cube", format_cube_file(make_warm_cube(3)))
        page.wait_until_active("Grade", "Rejected")
        page.type_text("#slope-R-value", "0.7")
        page.get_layers()
        page("#revert").click()
        page.wait_until_active("Grade")
        (grade,) = page.get_layers()
        assert grade["slope"][0] == 0.7

        page.server.send_messages(make_curve_message(b"1DL1", 2))
        set_stages(page.server, lut1d_1=DYNAMIC_STAGE, m3x3_2=DYNAMIC_STAGE)
        page.server.send_messages(make_matrix_message(b"MTX2", MIXING_MATRIX))
        page.wait_until_active("Stage 1, 1D LUT: dynamic", "Rejected")
        page("#revert").click()
        page.wait_until_active("Stage 1, 1D LUT: dynamic")
        assert page.get_layers() == [grade]


@pytest.mark.slow
def test_the_chart_does_not_drop_the_image(browser, store, open_page):
    with open_page() as page:
        image = page.get_pixels()
        page("#use-chart").click()
        page.wait_until(lambda: page.get_text("#input-name") == "Chart")
        assert page.get_pixels().shape == (540, 960, 3)
    with serve_in_thread(store) as server:
        page = GradingPage(browser, server)
        page("#use-chart").click()
        page.wait_until(lambda: page.get_text("#input-name") == "still.png")
        np.testing.assert_array_equal(page.get_pixels(), image)


@pytest.mark.slow
def test_accept_applies_a_rejected_colorbox_change(open_page):
    with open_page(create_model_backend("curve")) as page:
        page.server.send_messages(make_matrix_message(b"MTX2", MIXING_MATRIX))
        assert page.server.put("/v2/pipelineStages", m3x3_2=DYNAMIC_STAGE).status == 422
        page.wait_until(page("#accept").is_displayed)
        page("#accept").click()
        page.wait_until_active("Stage 2, Matrix: dynamic")


@pytest.mark.slow
def test_accepting_every_grade_is_a_separate_choice(open_page):
    with open_page(create_model_backend("curve")) as page:
        page.type_text("#saturation-value", "0.9")
        page.wait_until_active("Grade", "Rejected")
        page("#accept").click()
        page.wait_until_active("Grade")
        page.type_text("#saturation-value", "0.5")
        page.wait_until_active("Grade", "Rejected")
        page("#accept-any-grade").click()
        page.wait_until_active("Grade")
        page.type_text("#saturation-value", "0")
        page.wait_until_active("Grade", "Over the bound")


@pytest.mark.slow
def test_the_stored_look_shows_before_its_fit_and_a_fit_can_be_cancelled(browser, store, open_page):
    with open_page(create_model_backend("curve")) as page:
        page.type_text("#slope-value", "0.5")
        page.keep_look("Night")
    with serve_in_thread(store, box := GatedBackend()) as server:
        page = GradingPage(browser, server, lamp="Fitting")
        page.wait_until(lambda: page.read_canvas("preview")[0, 0, :3].tolist() == [100, 60, 20])
        assert page.get_text("#active-name, #stamp") == "Stored look: not fitted yet|Night"
        box.gate.set()
        page.wait_until_active("Grade")
        box.gate.clear()
        page.type_text("#slope-value", "0.8")
        page.wait_until(page("#cancel-fit").is_displayed)
        page("#cancel-fit").click()
        page.wait_until_active("Grade")
        assert page.get_value("slope") == 0.5


@pytest.mark.slow
def test_the_page_asks_for_a_changed_token_and_then_sends_its_edits(browser, store):
    with serve_in_thread(store, create_model_backend("curve"), token="first-token") as server:
        page = GradingPage(browser, server, "?token=first-token")
    with serve_in_thread(
        store, create_model_backend("curve"), token="second-token", port=server.port
    ) as page.server:
        page.server.headers = {"X-API-KEY": "second-token"}
        page.wait_until(page("#token").is_displayed)
        page.type_text("#slope-value", "0.5")
        page.type_text("#token", "first-token")
        page.wait_until(page("#token-error").is_displayed)
        page.type_text("#token", "second-token")
        page.wait_until_active("Grade")
        assert page.get_layers()[0]["slope"] == [0.5] * 3 and not page("#token").is_displayed()
