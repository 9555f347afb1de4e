"""Tests `serve --port`, from the ColorBox's routes to the pixels of the simulated Verilog."""

import socket
import threading
from contextlib import closing

import numpy as np
import pytest

import lutloom
from lutloom.hw.box.uart import DEFAULT_BAUD
from lutloom.live.fitting import fit_look
from lutloom.live.serve.backends import SerialBackend
from lutloom.sim.run.box import SimulatedBox, open_listener, serve_box
from support.serving import (
    DYNAMIC_STAGE,
    HOST,
    MIXING_MATRIX,
    format_cube_file,
    make_curve_message,
    make_library_stage,
    make_matrix_message,
    make_warm_cube,
    serve_in_subprocess,
    set_stages,
)


@pytest.mark.slow
def test_from_the_routes_to_pixels_out_of_the_verilog(store):
    shape = "curve,matrix,cube5,curve"
    box = SimulatedBox(lutloom.compile_box(shape=shape, in_bits=8, out_bits=8), optimise=False)
    codes = np.random.default_rng(0).integers(0, 256, (2000, 3))
    table, lock, drive = make_warm_cube(5), threading.Lock(), box.drive_uart

    def drive_with_lock(levels):  # the server checks on the box while this test sends pixels
        with lock:
            return drive(levels)

    def assert_output(expected):
        with lock:
            assert np.abs(box.core(codes) - expected * 255).max() <= 1

    box.drive_uart = drive_with_lock
    with open_listener() as listener:
        thread = threading.Thread(target=serve_box, args=(box, listener))
        thread.start()
        try:
            url = f"socket://{HOST}:{listener.getsockname()[1]}"
            with serve_in_subprocess(store, "--port", url) as server:
                cube, rgb = lutloom.ProcessList([lutloom.LUT3D(table)]), codes / 255
                assert (
                    server.upload_to_library(
                        "lut_3d", 1, "show.cube", format_cube_file(table)
                    ).status
                    == 200
                )
                set_stages(
                    server,
                    lut3d_1=make_library_stage(1),
                    lut1d_1=DYNAMIC_STAGE,
                    m3x3_2=DYNAMIC_STAGE,
                )
                assert_output(cube(rgb))

                curve_messages = (
                    make_curve_message(b"1DL1", power) for power in np.linspace(1, 1.5, 20)
                )
                server.send_messages(
                    make_matrix_message(b"MTX2", MIXING_MATRIX, 128), *curve_messages
                )
                assert server.get_settled_state()["shown"]["error"] <= 1
                assert_output(graded := cube(rgb**1.5 @ MIXING_MATRIX.T + 128 / 4095))
                chart, preview = (
                    server.get_preview(view)[::30, ::9] for view in ("input", "output")
                )
                with lock:
                    pixels = box.core(chart.reshape(-1, 3))
                np.testing.assert_array_equal(pixels, preview.reshape(-1, 3))

                assert server.put("/v2/routing", pipelineBypassUser=True).status == 200
                assert_output(rgb)
                patch = {"fgColor": {"depth": 8, "green": 180}, "fgRect": {"width": 1, "height": 1}}
                assert server.put("/v2/calibrationPattern", **patch).status == 200
                assert_output(np.array([0, 180, 0]) / 255)
                assert server.put("/v2/calibrationPattern", fgRect={"width": 0.5}).status == 501
                server.put("/v2/routing", pipelineBypassUser=False)
                server.put("/v2/frameStore", enabled=False)
                assert_output(graded)
            assert_output(graded)  # the box keeps its look

            with closing(
                SerialBackend(url, DEFAULT_BAUD)
            ) as backend:  # how a server notices another host
                first, second = (
                    backend.send(fit_look(look + cube, backend.shape, 1, None)[0])
                    for look in (
                        lutloom.ProcessList([lutloom.Matrix(m)])
                        for m in (MIXING_MATRIX, MIXING_MATRIX.T)
                    )
                )
                assert backend.is_active(second) and not backend.is_active(first)
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
