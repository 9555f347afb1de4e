"""Tests the presets of a simulated box through the command line and the page."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

import lutloom
from lutloom.boards.tops.flash import DEFAULT_FLASH_LAYOUT
from lutloom.hw.box.uart import DEFAULT_BAUD
from lutloom.live.serve import reconciler
from lutloom.live.serve.backends import SerialBackend
from lutloom.live.serve.presets import PresetTracker
from lutloom.sim.run.box import open_listener, serve_box
from lutloom.sim.run.flash import DEFAULT_FLASH_BYTES, open_flash_file
from support.browser import GradingPage
from support.presets import LOOKS, create_flash, identify_look, power_up, run_box
from support.serving import HOST, serve_in_thread, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("presets")]


@contextmanager
def simulate_in_subprocess(flash_file, *options):
    """Yield the options that reach a simulated box with `flash_file`, and then cut its power."""
    options = "--shape", "curve", "--out-bits", "8", "--flash-file", flash_file, *options, "--json"
    command = [sys.executable, "-m", "lutloom", "box", "--simulate", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=flash_file.parent) as process:
        try:
            yield "--port", json.loads(process.stdout.readline())["port"]
        finally:
            process.kill()


def test_a_flash_file_keeps_presets_for_their_own_shape(cli, tmp_path):
    create_flash().tofile(flash_file := tmp_path / "flash.bin")
    (look := tmp_path / "día.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n0.5 0.5 0.5\n")
    with simulate_in_subprocess(flash_file, "--in-bits", "8") as port:
        assert cli("load", look, *port, "--preset", 8).status == 0
        assert cli("load", "builtin:identity", *port, "--preset", 2, "--name", "a\tb").status == 0
        assert "2   a b\n" in cli("presets", *port, "--select", 8).out
    with simulate_in_subprocess(flash_file, "--in-bits", "9") as port:
        assert cli("presets", *port).out.count("ignored: it is for a box of another shape") == 2
        assert "another shape" in cli("presets", *port, "--select", 2).err
    with simulate_in_subprocess(flash_file, "--in-bits", "8") as port:
        assert json.loads(cli("presets", *port, "--erase", 2, "--json").out)["presets"] == [
            {"number": 8, "name": "día.cube", "problem": None, "selected": True, "active": True}
        ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("load builtin:demo --port x --preset 16", "from 1 to 15, not 16"),
        ("load builtin:demo --port x --name a", "--name needs --preset"),
        (f"load builtin:demo --port x --preset 1 --name {65 * 'a'}", "the limit is 64"),
        ("presets --port x --select 0", "from 1 to 15, not 0"),
        ("presets --port x --select 1 --erase 16", "from 1 to 15, not 16"),
        ("box --flash-file FILE", "needs --simulate"),
        ("box --simulate --board pynq-z2 --flash-file FILE", "pynq-z2 has no presets"),
        ("box --simulate --shape curve --flash-file FILE", "not the image of a flash"),
    ],
)
def test_a_wrong_argument_is_rejected(cli, tmp_path, arguments, message):
    (path := tmp_path / "look.cube").write_text("precious")
    outcome = cli(*(path if word == "FILE" else word for word in arguments.split()))
    assert (outcome.status, path.read_text()) == (2, "precious") and message in outcome.err


def test_a_new_flash_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    def fail_to_write(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError("No space left on device")

    path = tmp_path / "new" / "flash.bin"
    with monkeypatch.context() as patch, pytest.raises(lutloom.InputError, match="No space left"):
        patch.setattr(type(path), "write_bytes", fail_to_write)
        open_flash_file(path, DEFAULT_FLASH_LAYOUT)
    assert not list(tmp_path.iterdir())
    assert np.sum(open_flash_file(path, DEFAULT_FLASH_LAYOUT) == 0xFF) == DEFAULT_FLASH_BYTES


def test_the_server_keeps_reporting_a_preset_with_corrupt_tables():
    client = power_up(flash := create_flash()).connect()
    client.load(LOOKS["dark"], preset=1)
    client.load(LOOKS["dim"], preset=2)
    flash[flash.tobytes().index(b'"name":"dark"') + 500] ^= 1
    tracker = PresetTracker(client, lambda: None, lambda: None)

    async def select_preset(number):
        await asyncio.gather(tracker.select(number), tracker.run_jobs(is_connected=False))

    with pytest.raises(lutloom.InputError, match="it is corrupt"):
        asyncio.run(select_preset(1))
    asyncio.run(select_preset(2))
    assert [preset.problem for preset in tracker.presets] == ["it is corrupt", None]


class SharedBox:
    """A simulated box on a socket, whose button and pixels the test can reach between requests."""

    def __init__(self, flash):
        self._lock, self._box = threading.Lock(), power_up(flash)

    def __getattr__(self, name):
        member = getattr(self._box, name)
        return (lambda *args: self.run(lambda _: member(*args))) if callable(member) else member

    def run(self, action):
        with self._lock:
            return action(self._box)

    def press_button(self):
        self.run(lambda box: run_box(box, 2, next_preset=[1, 0]))

    def cycle_power(self):
        with self._lock:
            self._box = power_up(self._box.flash)


def test_the_page_stores_and_selects_presets_and_yields_to_the_button(browser, store, monkeypatch):
    def wait_for_state(lamp, look_name):
        page.wait_until(lambda: page.get_text("#lamp") == lamp)
        wait_until(lambda: box.run(identify_look) == look_name)

    monkeypatch.setattr(reconciler, "CHECK_INTERVAL_S", 0.2)
    power_up(flash := create_flash()).connect().load(LOOKS["dark"], preset=1, name="<b>Night</b>")
    box = SharedBox(flash)
    with open_listener() as listener:
        (thread := threading.Thread(target=serve_box, args=(box, listener))).start()
        try:
            backend = SerialBackend(f"socket://{HOST}:{listener.getsockname()[1]}", DEFAULT_BAUD)
            with serve_in_thread(store, backend) as server:
                server.put("/api/switches", show_camera=False)
                page = GradingPage(browser, server)
                page.wait_until(lambda: "1 · <b>Night</b>" in page.get_text("#presets"))
                page("#preset-name").send_keys("Plain\n")
                page.wait_until(lambda: "2 · Plain\nShown at power-up" in page.get_text("#presets"))

                box.press_button()
                wait_for_state("Preset 1", "dark")
                assert page.get_text("#active-name") == "Preset 1: <b>Night</b>"
                page("#end-preset").click()
                wait_for_state("Up to date", "none")
                box.cycle_power()  # It starts with preset 1, which nobody has asked for now.
                wait_for_state("Up to date", "none")

                page("#select-preset-1").click()
                wait_for_state("Preset 1", "dark")
                contents = flash.copy()
                server.put("/api/switches", bypass=True)
                wait_for_state("Bypassed", "none")
                reply = server.send_request("POST", "/api/presets", {"number": 3})
                assert (reply.status, "end the bypass" in reply.text) == (400, True)
                assert np.array_equal(flash, contents)
                reply = server.send_request("DELETE", "/api/presets", {"number": 1})
                assert [x["name"] for x in reply.json()["presets"]["list"]] == ["Plain"]
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()


def test_the_model_has_no_presets(server):
    assert server.get_settled_state()["presets"] is None
    assert "no presets" in server.send_request("POST", "/api/presets", {"number": 1}).text
