from itertools import chain

import numpy as np
import pytest

import lutloom
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from lutloom.gen.formats.log_c import LOG_C_PARAMETERS
from lutloom.gen.ir.stimulus import run_error_search
from lutloom.gen.raw import Arriraw, RawHeader
from lutloom.hw.raw.settings import FrontEndSettings
from lutloom.hw.raw.unpack import unpack_codes
from lutloom.sim.raw.stream import RawStream
from support.ari import to_log_c


@pytest.mark.slow
@pytest.mark.parametrize("exposure_index", LOG_C_PARAMETERS)
def test_log_c_is_within_a_code_at_12_bits_and_grey_is_400(exposure_index):
    front_end = Arriraw(RawHeader(kelvin=5600, exposure_index=exposure_index))
    design = lutloom.compile(lutloom.ProcessList(), out_bits=12, raw=front_end)
    max_errors = []

    def measure_errors(sensor):
        expected = np.clip(to_log_c(sensor, exposure_index=exposure_index), 0, 1) * 4095
        pixel_errors = np.abs(design.model(sensor) - expected).max(axis=1)
        max_errors.append(pixel_errors.max())
        return pixel_errors

    list(run_error_search(design.input, measure_errors, 60_000))
    assert max(max_errors) <= 1.0
    grey = round(256 + 4 * 65535 / exposure_index)
    assert np.rint(design.model([grey] * 3) * 1023 / 4095).tolist() == [400] * 3


@pytest.mark.slow
def test_the_verilog_gives_the_expected_stimulus_outputs():
    """For an ALEXA Mini above EI 1600: `lutloom raw` is tested with the other packing."""
    front_end = Arriraw(RawHeader(kelvin=5600, exposure_index=3200, family="A-MINI"), max_width=40)
    design = lutloom.compile(lutloom.ProcessList(), out_bits=12, raw=front_end)
    assert design.error_budget <= 1
    (wrapper,) = design.wrappers
    constants, inputs, outputs = wrapper.create_stimulus(design.plan, 3)
    # The last frame is of shadows.
    assert unpack_codes(inputs["in_data"], "mini")[-400:].max() < 512
    stream = RawStream(generate_core_verilog(design), DEFAULT_CORE_NAME, 36, optimise=False)
    words = inputs["in_data"].astype(np.uint64) | (inputs["in_user"].astype(np.uint64) << 32)
    parts = chain(stream.send(words, FrontEndSettings(**constants)), stream.drain(600))
    data, user = map(np.concatenate, zip(*parts, strict=True))
    assert data.tolist() == outputs["out_data"].tolist()
    assert user.tolist() == outputs["out_user"].tolist()
    assert len(set(data.tolist())) > len(data) / 2


@pytest.mark.slow
def test_line_buffers_count_against_the_device():
    def compile_for_12f(**keywords):
        return lutloom.compile(lutloom.ProcessList(), device="ecp5-12f", raw=Arriraw(**keywords))

    with pytest.raises(lutloom.FitError, match=r"ecp5-12f has 32\s+max_width=4084 would"):
        compile_for_12f()
    design = compile_for_12f(max_width=4084)
    assert design.without_wrappers.resources.brams < design.resources.brams <= 32
