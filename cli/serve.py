"""Implements the `serve` command."""

import json as json_module
import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import platformdirs

from ..api.box import compile_box
from ..base.errors import InputError
from ..boards.families.devices import DEFAULT_DEVICE
from ..gen.compiler.request import CompileRequest
from ..gen.formats.readers import load
from ..gen.ir.processlist import ProcessList
from ..hw.box.uart import DEFAULT_BAUD
from ..live.fitting import add_signal_conversions
from ..live.serve.access import MAX_PORT, AccessPolicy, Address
from ..live.serve.aces import is_view
from ..live.serve.backends import BoxBackend, ModelBackend, SerialBackend
from ..live.serve.fit_request import DeltaEOptions
from ..live.serve.fit_worker import FitWorker
from ..live.serve.layers import create_layer_from_argument
from ..live.serve.reconciler import Reconciler
from ..live.serve.records import NEUTRAL_GRADE, ServerState
from ..live.serve.server import COLORBOX_SOCKET_PORT, BoundAddresses
from ..live.serve.server import serve as run_server
from ..live.serve.store import Store
from ..sim.images.codes import read_codes
from .help import HelpHeading, declare_option
from .load import BaudOption, BoxBoundOption
from .options import (
    DeviceOption,
    DisplayOption,
    FixedLookOption,
    InBitsOption,
    JsonFlag,
    MaxDeltaEOption,
    OutBitsOption,
    ShapeOption,
)
from .video_options import VideoOptions

DEFAULT_LISTEN = "127.0.0.1:8080"
DEFAULT_BITS = 10


def serve(
    video: VideoOptions,
    port: Annotated[
        str | None,
        declare_option(
            HelpHeading.LINK,
            "The box: a serial port, or a URL such as socket://HOST:PORT.",
            "--port",
            metavar="PORT",
            default="its model",
        ),
    ] = None,
    listen: Annotated[
        str,
        declare_option(HelpHeading.SERVER, "Where to serve; port 0 takes any.", metavar="[HOST:]N"),
    ] = DEFAULT_LISTEN,
    socket_port: Annotated[
        int | None,
        declare_option(
            HelpHeading.SERVER,
            "A second port, for the ColorBox WebSocket.",
            metavar="N",
            default=f"{COLORBOX_SOCKET_PORT}, if free",
        ),
    ] = None,
    token: Annotated[
        str | None,
        declare_option(
            HelpHeading.SERVER,
            "The secret that every client must send. LUTLOOM_TOKEN sets it too.",
            "--token",
            metavar="SECRET",
            envvar="LUTLOOM_TOKEN",
            show_envvar=False,
        ),
    ] = None,
    no_token: Annotated[
        bool, declare_option(HelpHeading.SERVER, "Serve a network with no token.", "--no-token")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        declare_option(
            HelpHeading.SERVER, "Another host name to accept in requests.", metavar="NAME"
        ),
    ] = None,
    store: Annotated[
        Path | None,
        declare_option(
            HelpHeading.SERVER,
            "The directory in which looks are stored.",
            "--store",
            metavar="DIR",
            default="your data directory",
        ),
    ] = None,
    max_error: BoxBoundOption = 1.0,
    max_delta_e: MaxDeltaEOption = None,
    display: DisplayOption = None,
    baud: BaudOption = DEFAULT_BAUD,
    shape: ShapeOption = None,
    fixed: FixedLookOption = None,
    device: DeviceOption = DEFAULT_DEVICE,
    in_bits: InBitsOption = None,
    out_bits: OutBitsOption = None,
    json: JsonFlag = False,
) -> None:
    """The page is at /, and the routes of an AJA ColorBox are under /v2. Without --port, it runs
    the bit-exact model of the box that --shape, --fixed, --device and the bits describe.
    """
    access = AccessPolicy(Address.from_option(listen), token, no_token, allow_host or ())
    if socket_port is not None and not 0 <= socket_port <= MAX_PORT:
        raise InputError(f"--socket-port must be from 0 to {MAX_PORT}, not {socket_port}")
    if port is not None and (shape or in_bits or out_bits or device != DEFAULT_DEVICE):
        raise InputError("the box on --port has its own shape, device and bits; leave those out")
    logging.basicConfig(format="warning: %(message)s")

    fixed_look, delta_e = load(*fixed) if fixed else None, DeltaEOptions(max_delta_e, display)

    def open_backend() -> BoxBackend:
        """Connect to the box on `port`, or else compile a box and return its model."""
        if port is not None:
            return SerialBackend(port, baud, video.to_video())
        bits = [DEFAULT_BITS if width is None else width for width in (in_bits, out_bits)]
        fixed_options = (
            {"fixed": fixed_look, "max_error": max_error, "video": video.to_video()} | vars(delta_e)
            if fixed
            else {}
        )
        design = compile_box(
            device=device, shape=shape, in_bits=bits[0], out_bits=bits[1], **fixed_options
        )
        return ModelBackend(design.shape, video.to_video(), design.fixed_core_plan)

    def print_addresses(listening: BoundAddresses) -> None:
        page, socket = f"http://{listening.page}/", f"ws://{listening.socket}/"
        if json:  # on one line, for a script that waits for it
            fields = {"url": page, "socket": socket, "store": str(look_store.directory)}
            print(json_module.dumps(fields | {"shape": str(box.shape)}), flush=True)
            return
        print(f"Box        {box.shape}; {f'on {port}' if port else 'its model, with no --port'}")
        print(f"Store      {look_store.directory}")
        print(f"Page       {page}" + " (the token is the password)" * bool(token))
        print(f"ColorBox   {page}v2 and {socket}", flush=True)

    default_directory = platformdirs.user_data_path("lutloom") / "serve"
    with closing(Store(store) if store else Store.open_first_free(default_directory)) as look_store:
        with closing(FitWorker()) as worker, closing(open_backend()) as box:
            CompileRequest(box.shape.input, box.shape.output, max_error)  # validates the bound
            reconciler = Reconciler(box, look_store, worker, max_error, delta_e)
            if fixed and fixed_look:
                _add_fixed_look_to_chain(reconciler, fixed, fixed_look)
            run_server(reconciler, access, read_codes, socket_port, print_addresses)


def _add_fixed_look_to_chain(reconciler: Reconciler, sources: list[str], look: ProcessList) -> None:
    """Append the layers named by `sources` to the chain, if the chain is still the default one.

    Raise InputError unless `look`, which was loaded from `sources`, ends in the box's fixed look.
    """
    shape = reconciler.box.shape
    converted_look = add_signal_conversions(look, shape, reconciler.max_error, reconciler.box.video)
    if not shape.fixed or shape.fixed.find_start_index(converted_look) is None:
        raise InputError(f"--fixed: the box on --port does not end in that look; it is {shape}")
    if reconciler.state.chain != ServerState().chain:
        return
    try:
        layers = [create_layer_from_argument(source, reconciler.store) for source in sources]
    except InputError as error:
        logging.warning(f"add the fixed look to the chain yourself, since {error}")
        return
    grade = NEUTRAL_GRADE.replace(clamp=not is_view(layers[0]))
    reconciler.replace_state(
        reconciler.state.replace(
            chain=reconciler.state.chain.replace(layers=(grade, *layers)).assign_layer_ids()
        )
    )
