"""Measures how long `lutloom serve` takes to respond, in wall time, on the default box's model.

It times grade edits before a 33-point cube. It then starts the slowest fit, an ACES 2.0 view that
the box has to approximate, and times the bypass, its end, Undo and SIGTERM during that fit. Each
time runs from the request until the server reports the result as active.
"""

import argparse
import http.client
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any
from urllib.parse import urlsplit

import aces
import numpy as np

POLL_INTERVAL_S = 0.005
CUBE_POINTS = 33


class ServerProcess:
    """A `lutloom serve` process on the store in `directory`, and one client of it."""

    def __init__(self, directory: str) -> None:
        options = ["--listen", "0", "--socket-port", "0", "--store", directory, "--json"]
        command = [sys.executable, "-m", "lutloom", "serve", *options]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert self.process.stdout
        address = urlsplit(json.loads(self.process.stdout.readline())["url"]).netloc
        self._connection, self._sequence = http.client.HTTPConnection(address), count(1)

    def request(self, method: str, path: str, body: object = None) -> Any:
        data = json.dumps(body) if isinstance(body, dict) else body
        self._connection.request(method, path, data, {"Lutloom-Client": "bench"})  # type: ignore
        reply = self._connection.getresponse()
        content = reply.read()
        assert reply.status == 200, content
        return content if path.endswith(".png") else json.loads(content)

    def send_edit(self, *operations: object, gesture: str | None = None) -> None:
        body = {"sequence": next(self._sequence), "operations": operations, "gesture": gesture}
        self.request("POST", "/api/edits", body)

    def undo(self) -> None:
        self.request("POST", "/api/undo", {"sequence": next(self._sequence)})

    def wait_until(self, condition: Callable[[Any], object]) -> None:
        while not condition(self.request("GET", "/api/state")):
            time.sleep(POLL_INTERVAL_S)

    def wait_until_settled(self) -> Any:
        return self.request("GET", "/api/state?settled")

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait() == 0


def create_cube_file() -> bytes:
    """Return a smooth cube in which all channels mix."""
    rgb = np.indices((CUBE_POINTS,) * 3).reshape(3, -1).T[:, ::-1] / (CUBE_POINTS - 1)
    rows = "".join(f"{r:.6f} {g:.6f} {b:.6f}\n" for r, g, b in 0.8 * rgb**1.2 + 0.2 * rgb[:, ::-1])
    return f"LUT_3D_SIZE {CUBE_POINTS}\n{rows}".encode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=50, help="grade edits to time")
    parser.add_argument("--rounds", type=int, default=3, help="slow fits to interrupt")
    arguments = parser.parse_args()
    times_ms: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def measure(action: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        times_ms[action].append(1e3 * (time.monotonic() - start))

    def set_slope(action: str, slope: float) -> None:
        with measure(action):
            operation = {"op": "set_grade", "layer": grade["id"], "values": {"slope_r": slope}}
            server.send_edit(operation, gesture="slope")
            assert server.wait_until_settled()["refusal"] is None

    def start_slow_fit(seconds: int) -> None:
        camera, view = ({"kind": "builtin", "look": x} for x in (aces.CAMERA, aces.GRADED_VIEW))
        server.send_edit(
            {"op": "remove_layer", "layer": cube["id"]},
            {"op": "add_layer", "layer": camera, "before": grade["id"]},
            {"op": "set_layer", "layer": grade["id"], "field": "clamp", "value": False},
            {"op": "add_layer", "layer": view},
        )
        server.wait_until(lambda state: state["slow_fit_s"] >= seconds or not state["busy"])
        assert server.request("GET", "/api/state")["busy"], "the fit has already ended"

    with tempfile.TemporaryDirectory() as directory:
        server = ServerProcess(directory)
        try:
            reply = server.request("POST", "/api/files?name=show.cube", create_cube_file())
            grade, cube = reply["chain"]["layers"]
            server.wait_until_settled()
            for step_index in range(arguments.turns):
                set_slope("Grade edit", 1.1 + step_index / 500)
            for index in range(arguments.rounds):
                start_slow_fit(1 + 2 * index)
                for action, mode in ("Bypass", "bypass"), ("End of bypass", "look"):
                    with measure(action):
                        server.request("PUT", "/api/switches", {"bypass": mode == "bypass"})
                        server.wait_until(lambda state, mode=mode: state["shown"]["mode"] == mode)
                with measure("Undo"):
                    server.undo()
                    server.wait_until_settled()
                set_slope("First grade edit after Undo", 1.05 - index / 500)
            start_slow_fit(1)
            with measure("SIGTERM"):
                server.stop()
            server = ServerProcess(directory)
            with measure("First preview after a restart"):
                server.request("GET", "/api/preview/output.png")
        finally:
            server.stop()
    print("| Action | Median, ms | Worst, ms |\n|---|--:|--:|")
    for action, times in times_ms.items():
        print(f"| {action} | {statistics.median(times):.0f} | {max(times):.0f} |")


if __name__ == "__main__":
    main()
