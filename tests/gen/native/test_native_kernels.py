"""Tests the tracer on random programs, and the choice between numpy and native code."""

import operator

import numpy as np
import pytest

from lutloom.base.errors import ToolError
from lutloom.gen.native import adaptive, library
from lutloom.gen.native.adaptive import MIN_TRACED_PIXELS, AdaptiveFunction
from lutloom.gen.native.kernel import Kernel, Trace
from lutloom.hw.datapath.elementwise import count_bits, read_column
from lutloom.hw.datapath.fixed_point import Span, multiply_and_shift
from support.native import EXTREME_FLOATS

pytestmark = pytest.mark.slow

COLUMNS = [np.random.default_rng(0).integers(-(1 << n), 1 << n, 37) for n in (5, 31, 32, 62)]
INTEGER_OPERATIONS = [
    *(operator.add, operator.sub, operator.mul, operator.and_, operator.or_, operator.xor),
    *(np.maximum, np.minimum),
    lambda a, b: a >> (b & 127),
    lambda a, b: a << (b & 127),
    lambda a, b: (a * b) >> 17,
    lambda a, b: (a << (b & 15)) & 0xFFFFF,
    lambda a, b: np.where(a >= b, abs(a), ~b),
    lambda a, b: np.where(a & 1, -a, b.clip(-5, 1 << 31)),
    lambda a, b: ((a < b) | (a == 0)) * b + ((a != b) & (b > 3)),
    lambda a, b: count_bits(np.maximum(a, 0)) - b,
    lambda a, b: multiply_and_shift(a, b, 40, 128),
    lambda a, b: sum(read_column(a, column) for column in COLUMNS),
]
FLOAT_OPERATIONS = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, np.power),
    *(np.maximum, np.minimum, np.fmax, np.fmin, np.hypot),
    lambda a, b: a.clip(-0.5, 2.0) + np.fmin(np.fmax(b, 0.25), np.inf),
    lambda a, b: a**2 + abs(b) ** 0.5 - a**-1 + b**2.4,
    lambda a, b: np.where((a < b) & ~(a <= 0), np.exp(-a), np.log10(b)),
    lambda a, b: np.interp(a, np.array([-1, 0, 1e-7, 2e-7, 3e-7, 2]), np.arange(6.0) ** 2) + b,
]


def run_random_program(operations, seed, inputs):
    rng, values = np.random.default_rng(seed), list(inputs)
    for _ in range(12):
        a, b = (values[index] for index in rng.integers(len(values), size=2))
        values.append(operations[rng.integers(len(operations))](a, b))
    return values


def assert_program_is_exact(operations, seed, spans, inputs, is_fused):
    def run_program(planes):
        return run_random_program(operations, seed, planes)

    with np.errstate(all="ignore"):
        expected = run_program(inputs)
    np.testing.assert_array_equal(Kernel(Trace(run_program, spans), is_fused)(inputs), expected)


@pytest.mark.parametrize("flag_set", library.COMPILER_FLAG_SETS, ids=["native", "portable"])
def test_random_programs_are_exact_on_extreme_inputs(flag_set, monkeypatch):
    monkeypatch.setattr(library, "COMPILER_FLAG_SETS", [flag_set])
    for seed in range(100):
        rng = np.random.default_rng(seed)
        widths = rng.choice([1, 4, 10, 16, 18, 30, 31, 32, 33, 48, 63], 3).tolist()
        spans = [Span.from_width(bits, signed=rng.random() < 0.5) for bits in widths]
        integers = [rng.integers(x.low, x.high, 600, endpoint=True) for x in spans]
        for x, span in zip(integers, spans, strict=True):
            x[:200] = rng.choice([span.low, span.low + 1, 0, span.high - 1, span.high], 200)
        assert_program_is_exact(INTEGER_OPERATIONS, seed, spans, integers, seed == 0)
        floats = np.hstack([rng.choice(EXTREME_FLOATS[2:], (3, 200)), rng.normal(size=(3, 400))])
        floats[0, -50:] *= 3e-7
        assert_program_is_exact(FLOAT_OPERATIONS, seed, [None] * 3, list(floats), seed == 0)


def create_doubler(function=lambda x: [x[0] * 2]):
    return AdaptiveFunction(function, [Span(0, MIN_TRACED_PIXELS)])


def assert_doubles(function, x=None):
    x = np.arange(MIN_TRACED_PIXELS) if x is None else x
    np.testing.assert_array_equal(function([x]), [x * 2])


def test_work_accumulates_until_a_kernel_pays():
    library.load_runtime()
    function = create_doubler()
    for is_native in False, True:
        assert_doubles(function, np.arange(MIN_TRACED_PIXELS // 2))
        assert (function.kernel is not None) == is_native
    assert_doubles(function, np.array([-1, 1 << 40]))  # These are outside the span.
    assert_doubles(function, np.arange(0))


def test_a_short_job_starts_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    monkeypatch.setattr(library, "_libraries", {})
    monkeypatch.setattr(AdaptiveFunction, "_uncached_s", 0.0)
    assert_doubles(function := create_doubler())
    assert function.kernel is None and not list(tmp_path.rglob("*.so"))


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_numpy_runs_without_a_working_compiler(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(adaptive, "RUNTIME_COMPILE_S", 0)
    assert_doubles(function := create_doubler())
    assert function.kernel is None


@pytest.mark.parametrize(
    "definition",
    [lambda x: [x[0] * 4 // 2], lambda x: [x[0] * (2 if isinstance(x[0], np.ndarray) else 3)]],
    ids=["untraceable", "mistranslated"],
)
def test_numpy_runs_unless_the_kernel_equals_it(definition):
    library.load_runtime()
    assert_doubles(function := create_doubler(definition))
    assert function.kernel is None


def test_a_library_that_others_can_write_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    monkeypatch.setattr(library, "COMPILER_FLAG_SETS", library.COMPILER_FLAG_SETS[:1])
    source = "EXPORT int get_seven() { return 7; }"
    assert library.load_library(source, may_contract=False).get_seven() == 7
    next(tmp_path.rglob("kernel.so")).chmod(0o666)
    monkeypatch.setattr(library, "_libraries", {})
    with pytest.raises(ToolError, match="another user"):
        library.load_library(source, may_contract=False)
