import numpy as np
import pytest

from lutloom import CDL, ProcessList
from lutloom.api.core import create_compile_arguments
from lutloom.gen.compiler.specification import Specification
from lutloom.gen.ir.stimulus import generate_stimulus


@pytest.mark.parametrize(("in_format", "dtype"), [("int", np.int32), ("half", np.uint16)])
def test_the_tabulated_reference_equals_the_look(in_format, dtype):
    look = ProcessList([CDL([1.1, 1, 0.9], 0.01, [1.2, 0.8, 1], 0.7, style="FwdNoClamp")])
    arguments = create_compile_arguments(look, in_format=in_format)
    specification = Specification(*arguments.apply_adapters())
    codes = generate_stimulus(specification.input, 70_000)
    codes[20_000, 0], codes[40_000, 1] = -1, 1024  # These are outside a 10-bit table.
    codes = codes.astype(dtype).reshape(100, -1, 3)
    expected = look(specification.input.decode(codes))
    np.testing.assert_array_equal(specification.reference(codes), expected)
