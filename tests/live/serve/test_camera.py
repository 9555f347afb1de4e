"""Tests `box --simulate --image`, `grab`, and the page's preview of a simulated box's input."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import lutloom
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.signals import VideoSignal
from lutloom.sim.images.codes import read_codes
from support.browser import GradingPage
from support.serving import serve_in_subprocess

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("camera")]

SIGNAL = "ycbcr709-legal"
NOISE = np.random.default_rng(0).integers(0, 256, (18, 32, 3), np.uint8)


def replace_image(path, pixels):
    Image.fromarray(np.asarray(pixels, np.uint8)).save(new_path := path.with_stem("new"))
    os.replace(new_path, path)


@pytest.fixture(scope="module")
def image_path(tmp_path_factory):
    replace_image(path := tmp_path_factory.mktemp("camera") / "input.png", NOISE)
    return path


@pytest.fixture(scope="module")
def port(image_path):
    """Yield the URL of a simulated box that has a Y'CbCr input, and plays `image_path`."""
    options = "--shape", "matrix,curve", "--in-signal", SIGNAL, "--image", image_path, "--json"
    command = [sys.executable, "-m", "lutloom", "box", "--simulate", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=image_path.parent) as process:
        try:
            yield json.loads(process.stdout.readline())["port"]
        finally:
            process.terminate()


def test_a_grab_is_saved_as_codes_or_as_rgb(cli, port, image_path, tmp_path):
    replace_image(image_path, NOISE)
    signal, ten_bits = VideoSignal.parse(SIGNAL), create_port("in", "int", 10)
    expected = ten_bits.encode(signal.build_encoder(10)(NOISE / 255))
    outcome = cli("grab", "--port", port, "-o", tmp_path / "frame.dpx", "--json")
    assert outcome.status == 0, outcome.err
    assert json.loads(outcome.out).items() >= {"width": 32, "bits": 10, "signal": SIGNAL}.items()
    np.testing.assert_array_equal(read_codes(tmp_path / "frame.dpx", ten_bits, signal), expected)

    image_path.write_bytes(image_path.read_bytes()[:200])  # the box keeps playing the last image
    np.testing.assert_array_equal(lutloom.grab(tmp_path / "frame.png", port=port).codes, expected)
    rgb = read_codes(tmp_path / "frame.png", create_port("in", "int", 8))
    assert np.abs(rgb - NOISE).max() <= 1


def test_the_scopes_follow_the_input_until_a_still_is_chosen(browser, port, image_path, store):
    def get_trace_percent():
        """Return the level of the luma waveform's trace, which is far more opaque than its grid."""
        opacity = page.read_canvas("waveform")[10:-10, 40:-20, 3].mean(axis=1)
        return 100 * (1 - opacity.argmax() / (len(opacity) - 1))

    def wait_for_preview(pixels, view="output"):
        def is_shown():
            canvas = page.read_canvas("preview")[..., :3].astype(int)
            return canvas.shape == pixels.shape and np.abs(canvas - pixels).max() <= 1

        page(f"[data-view={view}]").click()
        page.wait_until(is_shown)

    replace_image(image_path, NOISE)
    with serve_in_subprocess(store, "--port", port) as server:
        page = GradingPage(browser, server)
        page("#scope-luma").click()
        wait_for_preview(NOISE, "input")
        assert page.get_text("#input-name") == "The box's input"
        for percent, size in (20, (18, 32, 3)), (80, (12, 16, 3)):
            replace_image(image_path, grey := np.full(size, round(2.55 * percent)))
            wait_for_preview(grey, "input")
            assert get_trace_percent() == pytest.approx(percent, abs=2)
        server.set_grade(slope_r=0.5, slope_g=0.5, slope_b=0.5)
        wait_for_preview(grey // 2)
        assert get_trace_percent() == pytest.approx(40, abs=2)

        page("#use-camera").click()
        page.wait_until(lambda: page.read_canvas("preview").shape[:2] == (540, 960))
        assert page.get_text("#input-name") == "Chart"
        page("#use-camera").click()
        wait_for_preview(grey // 2)
        replace_image(image_path.with_stem("still"), NOISE)
        server.upload_file("still.png", image_path.with_stem("still").read_bytes())
        wait_for_preview(NOISE, "input")
        assert page("#use-camera").get_attribute("aria-pressed") == "false"


def test_bad_arguments_are_rejected_before_any_work(cli, tmp_path):
    for arguments, message in [
        (("box", "--image", "a.png"), "--image needs --simulate"),
        (("box", "--simulate", "--image", tmp_path / "a.png"), "a.png"),
        (("grab", "--port", tmp_path / "tty", "-o", "a.jpg"), "cannot write this image format"),
    ]:
        outcome = cli(*arguments)
        assert outcome.status == 2 and message in outcome.err
