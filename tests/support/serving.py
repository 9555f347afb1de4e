"""Runs the grading server on the loopback address, and provides a client and test data for it."""

import asyncio
import atexit
import http.client
import io
import json
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import count
from urllib.parse import urlencode, urlsplit

import numpy as np
import websocket
from PIL import Image

from lutloom import LinkError
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.live.serve.access import AccessPolicy, Address
from lutloom.live.serve.backends import ModelBackend
from lutloom.live.serve.fit_request import DeltaEOptions, run_fit
from lutloom.live.serve.fit_worker import FitWorker
from lutloom.live.serve.reconciler import Reconciler
from lutloom.live.serve.server import start_server
from lutloom.live.serve.store import Store
from lutloom.sim.images.codes import read_codes

HOST = "127.0.0.1"
TIMEOUT_S = 90
SMALL_SHAPE = "curve,matrix,curve,matrix,cube9,curve"
DYNAMIC_STAGE = {"enabled": True, "dynamic": True}
MIXING_MATRIX = np.array([[0.75, 0.125, 0.0625], [0.125, 0.625, 0.125], [0, 0.25, 0.5]])
SHOTS_CCC = "<ColorCorrectionCollection>{}</ColorCorrectionCollection>".format(
    "".join(
        f'<ColorCorrection id="A00{n}"><SOPNode><Slope>1.{n} 1 1</Slope><Offset>0 0 0</Offset>'
        "<Power>1 1 1</Power></SOPNode></ColorCorrection>"
        for n in (1, 2, 3)
    )
)


@dataclass
class HttpReply:
    status: int
    headers: object
    data: bytes

    @property
    def text(self):
        return self.data.decode()

    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.data)


class ServerClient:
    def __init__(self, port, socket_port, reconciler=None):
        self.port, self.socket_port, self.reconciler = port, socket_port, reconciler
        self.url, self.headers = f"http://{HOST}:{port}/", {}
        self._sequence = count(1)

    def send_request(self, method, path, body=None, headers=None, **query):
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        with closing(http.client.HTTPConnection(HOST, self.port, timeout=TIMEOUT_S)) as connection:
            connection.request(method, f"{path}?{urlencode(query)}", data, headers or self.headers)
            reply = connection.getresponse()
            return HttpReply(reply.status, reply.headers, reply.read())

    def get(self, path, **query):
        return self.send_request("GET", path, **query)

    def put(self, path, **fields):
        return self.send_request("PUT", path, fields)

    def get_settled_state(self):
        """Return the state once every change so far has been loaded or rejected."""
        return self.get("/api/state", settled=1).json()

    def send_edit(self, *operations, client="", path="/api/edits", **fields):
        """Send `operations` as one edit of `client`."""
        fields = {"sequence": next(self._sequence)} | fields
        body = fields | {"operations": operations} if operations else fields
        return self.send_request("POST", path, body, self.headers | {"Lutloom-Client": client})

    def undo_edit(self, client):
        return self.send_edit(client=client, path="/api/undo")

    def get_layers(self):
        return self.get("/api/state").json()["chain"]["layers"]

    def set_chain(self, layers=(), max_error=None, any_grade=False, name=""):
        """Replace the chain's layers and its bound. The chain keeps its name."""
        return self.send_edit(
            *({"op": "remove_layer", "layer": layer["id"]} for layer in self.get_layers()),
            *({"op": "add_layer", "layer": layer} for layer in layers),
            {"op": "set_bound", "max_error": max_error, "any_grade": any_grade},
        )

    def set_grade(self, index=0, client="", **values):
        """Set fields such as `slope_r` in the grade at `index`."""
        layer = self.get_layers()[index]
        operation = {"layer": layer["id"], "clip": layer["clip"], "values": values}
        return self.send_edit({"op": "set_grade"} | operation, client=client).json()

    def select_clip(self, entry, index=0, client=""):
        """Select look number `entry` in the layer at `index`, and return that layer."""
        layer = self.get_layers()[index]
        operation = {"op": "select_clip", "layer": layer["id"], "file": layer["file"]}
        reply = self.send_edit(operation | {"entry": entry}, client=client)
        return reply.json()["chain"]["layers"][index]

    def keep_look(self, name):
        return self.send_request("POST", "/api/looks", {"name": name})

    def recall_look(self, name):
        return self.send_request("POST", "/api/looks/recall", {"name": name})

    def upload_file(self, name, data):
        return self.send_request("POST", "/api/files", _to_bytes(data), name=name)

    def upload_to_library(self, kind, entry, name, data):
        """Upload `data` as the file `name` to `entry` of the ColorBox library `kind`."""
        start = "--edge\r\nContent-Disposition: form-data; name="
        form = f'{start}"file"; filename="{name}"\r\n\r\n'.encode() + _to_bytes(data)
        for field, value in ("kind", kind), ("entry", entry):
            form += f'\r\n{start}"{field}"\r\n\r\n{value}'.encode()
        headers = {"Content-Type": "multipart/form-data; boundary=edge"}
        return self.send_request("POST", "/v2/upload", form + b"\r\n--edge--\r\n", headers)

    def open_socket(self, **options):
        url = f"ws://{HOST}:{self.socket_port}/"
        options = {"timeout": TIMEOUT_S, "http_no_proxy": [HOST]} | options
        return closing(websocket.create_connection(url, **options))

    def send_messages(self, *messages):
        """Send `messages` on the WebSocket, and return the error messages received until all are
        handled.
        """
        with self.open_socket() as socket:
            for message in messages:
                socket.send_binary(message)
            socket.send("text is rejected, which marks the end")
            errors = iter(lambda: json.loads(socket.recv())["message"], None)
            return list(iter(errors.__next__, "text messages are not implemented"))

    def get_preview(self, view="output"):
        self.get_settled_state()
        return np.array(Image.open(io.BytesIO(self.get(f"/api/preview/{view}.png").data)))


def _to_bytes(data):
    return data.encode() if isinstance(data, str) else data


def create_model_backend(shape=SMALL_SHAPE, bits=8, video=None):
    return ModelBackend(BoxShape.parse(shape, bits, bits), video)


class GatedBackend(ModelBackend):
    """A box that is its own fit worker. It fits a nonempty look only while `gate` is set."""

    def __init__(self, shape="curve"):
        super().__init__(BoxShape.parse(shape, 8, 8))
        self.gate, self.fit_started, self.fitted_looks = threading.Event(), threading.Event(), []
        self.is_connected, self.cancelled_looks = True, []

    def connect(self):
        if not self.is_connected:
            self.fit_started.set()
            raise LinkError("no box answers")

    def fit(self, request, cancelled):
        if request.chain.nodes:
            self.fit_started.set()
            wait_until(lambda: self.gate.is_set() or cancelled.is_set())
            if cancelled.is_set():
                return self.cancelled_looks.append(request.chain)
            self.fitted_looks.append(request.chain)
        return run_fit(request)

    def is_active(self, loaded):
        return self.is_connected


def wait_until(condition):
    """Poll `condition` until it returns a true value, and return that value."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


@cache
def get_shared_worker():
    """Return one worker for all servers of this process, since each takes a second to start."""
    atexit.register((worker := FitWorker()).close)
    return worker


@contextmanager
def serve_in_thread(store_directory, box=None, token=None, port=0, display=None):
    """Yield a client of a server that runs in a thread of this process."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    with (
        closing(Store(store_directory)) as store,
        closing(box or create_model_backend()) as backend,
        closing(loop),
    ):
        worker = backend if isinstance(backend, GatedBackend) else get_shared_worker()
        reconciler = Reconciler(backend, store, worker, 1.0, DeltaEOptions(display=display))
        server = start_server(
            reconciler, AccessPolicy(Address(HOST, port), token), read_codes, socket_port=0
        )

        def run_on_loop(coroutine):
            return asyncio.run_coroutine_threadsafe(coroutine, loop).result(TIMEOUT_S)

        thread.start()
        try:
            listening = run_on_loop(server.__aenter__())
            try:
                yield ServerClient(listening.page.port, listening.socket.port, reconciler)
            finally:
                run_on_loop(server.__aexit__(None, None, None))
                run_on_loop(loop.shutdown_default_executor())
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


@contextmanager
def serve_in_subprocess(store_directory, *options):
    """Yield a client of a `lutloom serve` process, and assert that it exits cleanly."""
    address_options = "--listen", "0", "--socket-port", "0", "--store", store_directory, "--json"
    arguments = [sys.executable, "-m", "lutloom", "serve", *map(str, (*address_options, *options))]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            addresses = json.loads(process.stdout.readline())
            yield ServerClient(*(urlsplit(addresses[key]).port for key in ("url", "socket")))
        finally:
            process.terminate()
    assert process.returncode == 0


def make_edl(*clips):
    """Return an EDL with one event for each pair of a clip name and a red slope."""
    timecodes = "01:00:00:00 01:00:01:00 01:00:00:00 01:00:01:00"
    return "TITLE: Day 1\n" + "".join(
        f"{number:03} AX V C {timecodes}\n* FROM CLIP NAME: {name}\n"
        f"*ASC_SOP ({slope} 1 1)(0 0 0)(1 1 1)\n*ASC_SAT 1\n"
        for number, (name, slope) in enumerate(clips, 1)
    )


def make_warm_cube(points):
    """Return a cube table in which every channel differs and all three mix."""
    rgb = create_identity_lattice(points)
    return 0.8 * rgb ** [0.9, 1.1, 1.3] + [0.2, 0.1, 0.05] * rgb[..., [1, 2, 0]] ** 2


def format_cube_file(table):
    rows = table.transpose(2, 1, 0, 3) if table.ndim == 4 else table
    header = f"LUT_{3 if table.ndim == 4 else 1}D_SIZE {len(table)}\n"
    return header + "".join(f"{r:.8f} {g:.8f} {b:.8f}\n" for r, g, b in rows.reshape(-1, 3))


def make_library_stage(entry):
    """Return the settings of an enabled stage that reads the library `entry`."""
    return {"enabled": True, "dynamic": False, "libraryEntry": entry}


def set_stages(server, **changes):
    reply = server.put("/v2/pipelineStages", **changes)
    assert reply.status == 200, reply.text


def make_curve_message(tag, power):
    ramp = np.linspace(0, 1, 4096)[:, None] ** np.broadcast_to(power, 3)
    return tag + np.rint(ramp * 4095).astype("<i2").tobytes()


def make_cube_message(table):
    return b"3DL1" + np.rint(table.transpose(2, 1, 0, 3) * 65535).astype("<u2").tobytes()


def make_matrix_message(tag, matrix, offset_codes=0):
    rows = np.eye(4)
    rows[:3, :3], rows[:3, 3] = matrix, offset_codes
    return tag + rows.astype("<f4").tobytes()
