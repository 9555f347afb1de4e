"""What the page tells its user, and how it takes typed values, in a real browser."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

from support.amfs import CAMERA_STAGE, VIEW_STAGE, create_amf
from support.browser import GradingPage
from support.serving import GatedBackend, create_model_backend, serve_in_thread

pytestmark = pytest.mark.xdist_group("browser")

DESKTOP, TABLET, PHONE, LANDSCAPE_PHONE = (1366, 650), (1024, 768), (390, 700), (844, 390)
IS_VISIBLE = """const { left, top, right, bottom } = arguments[0].getBoundingClientRect();
const getElementAt = (y) => document.elementFromPoint((left + right) / 2, y);
return [top + 2, bottom - 2].every((y) => arguments[0].contains(getElementAt(y)));"""
FAIL_PREVIEWS = """const original = fetch;
window.failing = true;
window.fetch = (url, options) =>
  failing && String(url).includes("/preview/") ? Promise.reject() : original(url, options);"""


@contextmanager
def emulate_screen(browser, size):
    metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def assert_visible(page, *selectors):
    for selector in selectors:
        assert page.browser.execute_script(IS_VISIBLE, page(selector)), selector


@pytest.mark.slow
def test_a_rejection_leads_with_its_figures_and_buttons(browser, store):
    with serve_in_thread(store, create_model_backend("curve", bits=12)) as server:
        page = GradingPage(browser, server)
        page.type_text("#saturation-value", "0")
        page.wait_until(lambda: page.get_text("#rejection-worst"))
        figures = server.get_settled_state()["refusal"]["figures"]
        text = page.get_text("#alert")
        match = re.search(
            r"Typical error\s+(\S+) codes\s+Worst error\s+(\d,\d{3}\.\d) codes\s+Accept", text
        )
        typical, worst = (float(group.replace(",", "")) for group in match.groups())
        assert 0 <= typical - figures["typical_error"] < 1 and 0 <= worst - figures["max_error"] < 1
        assert "node" not in text and "e+" not in text
        for size in DESKTOP, TABLET, PHONE, LANDSCAPE_PHONE:
            with emulate_screen(browser, size):
                for selector in "#export", "#slope-wheel":
                    browser.execute_script("arguments[0].scrollIntoView()", page(selector))
                    assert_visible(page, "#rejection-figures", "#accept", "#revert")
        page("#rejection-details summary").click()
        assert figures["reason"] in page.get_text("#rejection-reason")


@pytest.mark.slow
def test_the_visible_error_stands_beside_the_codes(browser, store):
    with serve_in_thread(store, create_model_backend("curve"), display="rec1886") as server:
        page = GradingPage(browser, server)
        page.type_text("#saturation-value", "0.9")
        page.wait_until(lambda: page.get_text("#rejection-visible"))
        delta_e = server.get_settled_state()["refusal"]["figures"]["max_delta_e_itp"]
        assert 0 <= float(page.get_text("#rejection-visible").removesuffix(" ΔE")) - delta_e < 0.1
        page("#accept").click()
        page.wait_until(lambda: page.get_text("#error-typical").endswith(" ΔE"))


@pytest.mark.slow
def test_the_progress_of_a_fit_stays_in_view(browser, store):
    with serve_in_thread(store, GatedBackend()) as server:
        page = GradingPage(browser, server, lamp="Fitting")
        page.wait_until(
            lambda: page.get_text("#progress-text") and page("#progress").is_displayed()
        )
        for size in DESKTOP, PHONE:
            with emulate_screen(browser, size):
                browser.execute_script("arguments[0].scrollIntoView()", page("#export"))
                assert_visible(page, "#progress-text")


@pytest.mark.slow
def test_a_failed_preview_is_marked_and_retried(browser, server):
    page = GradingPage(browser, server)
    before = page.get_pixels()
    browser.execute_script(FAIL_PREVIEWS)
    page.type_text("#slope-value", "0.5")
    page.wait_until(lambda: page.get_text("#lamp") == "No preview")
    assert page("#preview-error").is_displayed()
    browser.execute_script("failing = false")
    page.wait_until(lambda: page.get_text("#lamp") == "Up to date")
    assert not page("#preview-error").is_displayed()
    np.testing.assert_array_equal(page.get_pixels(), server.get_preview())
    assert (page.get_pixels() != before).any()


@pytest.mark.slow
def test_an_amf_without_an_output_transform_asks_for_a_display(browser, store):
    with serve_in_thread(store, create_model_backend("curve,matrix,curve,matrix,curve")) as server:
        server.upload_file("a.amf", create_amf(CAMERA_STAGE)).json()
        page = GradingPage(browser, server, lamp="No display")
        assert page("#aces-camera").get_attribute("value") == "ARRI LogC4 (AMF)"
        assert page("#aces-display").get_attribute("value") == ""
        assert_visible(page, "#display-prompt-menu")
        page("#bypass").click()  # so that the default view is not fitted
        page.choose_option("#display-prompt-menu", "sRGB")
        page.choose_option("#aces-view", "Un-tone-mapped")
        page("#bypass").click()
        page.wait_until_active("a.amf: ARRI LogC4 → Grade → Un-tone-mapped")
        assert page.get_text("#active-display") == "Display: sRGB, Un-tone-mapped"
        assert not page("#display-prompt").is_displayed()


@pytest.mark.slow
def test_the_menus_name_an_amfs_display_and_view(browser, server):
    server.put("/api/switches", bypass=True)
    server.upload_file("a.amf", create_amf(CAMERA_STAGE, VIEW_STAGE)).json()
    page = GradingPage(browser, server, lamp="Bypassed")
    page.wait_until(lambda: page("#aces-display").get_attribute("value") == "sRGB (AMF)")
    assert page("#aces-view").get_attribute("value") == "ACES 2.0 - SDR 100 nits (Rec.709) (AMF)"
    assert not page("#display-prompt").is_displayed()


@pytest.mark.slow
def test_a_numeric_field_replaces_parses_and_reverts(browser, server):
    def type_keys(*keys):
        ActionChains(browser, duration=0).send_keys(*keys).perform()
        return page.get_layers()[0]["offset"][0]

    server.put("/api/switches", bypass=True)
    page = GradingPage(browser, server, lamp="Bypassed")
    field = page("#offset-R-value")
    field.click()
    for text, expected in ("0.5", 0.5), ("0.25", 0.25), ("1,2", 1.2), ("-,1", -0.1), ("2e-2", 0.02):
        assert type_keys(text, Keys.ENTER) == expected
    field.click()
    assert type_keys("0.3", Keys.ENTER) == 0.3
    assert type_keys(Keys.END, Keys.BACKSPACE, "5", Keys.ENTER) == 0.3005
    assert type_keys(Keys.UP, "0.4", Keys.ENTER) == 0.4
    assert page.get_text("#messages") == ""
    for text in "1,2,3", "1,000.5", "1 2", "0x10", "1e999":
        assert type_keys(text, Keys.ENTER) == 0.4
        assert f"“{text}” is not a number" in page.get_text("#messages")
    assert type_keys("0.9", Keys.ESCAPE) == 0.4 == page.get_value("offset-R")
    field.send_keys("0.7", Keys.TAB)
    assert page.get_layers()[0]["offset"][0] == 0.7


@pytest.mark.slow
@pytest.mark.parametrize("size", [PHONE, LANDSCAPE_PHONE], ids=str)
def test_a_phone_keeps_the_scopes_in_view_with_each_wheel(browser, server, size):
    with emulate_screen(browser, size):
        page = GradingPage(browser, server)
        page.get_pixels()
        for wheel in "#power-wheel", "#slope-wheel", "#offset-wheel":
            browser.execute_script("arguments[0].scrollIntoView({block: 'nearest'})", page(wheel))
            assert_visible(page, wheel, "#preview", "#waveform", "#vectorscope")
        assert (
            page.read_canvas("waveform").shape[0] >= 90
            and page.read_canvas("waveform")[..., :3].any()
        )
