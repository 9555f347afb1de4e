"""Drives the grading page in headless Chromium from the system's packages."""

import base64
import io
import shutil

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from .serving import TIMEOUT_S


def start_chromium(download_directory, size=(1440, 900)):
    """Return a WebDriver for Chromium, or skip the test if it is not installed."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (browser and (driver := shutil.which("chromedriver"))):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (
        "--headless=new",
        "--no-sandbox",  # Chromium has none for root, as in a container
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # it can reach nothing else
        "--window-size={},{}".format(*size),
    ):
        options.add_argument(flag)
    options.add_experimental_option(
        "prefs", {"download.default_directory": str(download_directory)}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # With the driver named, Selenium does not go looking for one.
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class GradingPage:
    """The page of `lutloom serve`, in the browser's current tab."""

    def __init__(self, browser, server, query="", lamp="Up to date"):
        self.browser, self.server = browser, server
        browser.get(server.url + query)
        self.wait_until(lambda: self.get_text("#lamp") == lamp if lamp else self.get_text("#lamp"))
        browser.get_log("browser")  # discards the log of an earlier test

    def __call__(self, selector):
        return self.browser.find_element("css selector", selector)

    def get_text(self, selector):
        """Return the text of all elements that match `selector`, joined by `|`."""
        script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.innerText)"
        return "|".join(self.browser.execute_script(script, selector))

    def wait_until(self, condition):
        return WebDriverWait(self.browser, TIMEOUT_S, 0.05).until(lambda _: condition())

    def wait_until_active(self, layers, lamp="Up to date"):
        """Wait until the page lists `layers` as the active look, and the status lamp reads
        `lamp`.
        """
        self.wait_until(lambda: self.get_text("#lamp, #active-layers") == f"{lamp}|{layers}")

    def type_text(self, selector, text):
        self(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER)

    def press_keys(self, key):
        self("#preview").send_keys(key)

    def drag(self, selector, right, down=0):
        ActionChains(self.browser, duration=0).drag_and_drop_by_offset(
            self(selector), right, down
        ).perform()

    def choose_option(self, selector, text):
        self.wait_until(lambda: text in self.get_text(f"{selector} option").split("|"))
        Select(self(selector)).select_by_visible_text(text)

    def keep_look(self, name):
        self.type_text("#look-name", name)
        self.wait_until(lambda: not self("#look-name").get_attribute("value"))

    def get_value(self, control):
        return float(self(f"#{control}-value").get_attribute("value"))

    def get_layers(self):
        """Return the server's chain, once it has received every edit."""
        self.wait_until(lambda: self.get_text("#lamp") not in ("Fitting", "Sending"))
        return self.server.get_settled_state()["chain"]["layers"]

    def get_pixels(self, view="output"):
        """Return the preview's pixels, once it shows the latest frame in `view`."""
        self.get_layers()
        frame = self.server.get_settled_state()["frame"]
        self.wait_until(lambda: self("#preview").get_attribute("data-showing") == f"{view} {frame}")
        return self.read_canvas("preview")[..., :3]

    def read_canvas(self, name):
        url = self.browser.execute_script("return arguments[0].toDataURL()", self(f"#{name}"))
        return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))
