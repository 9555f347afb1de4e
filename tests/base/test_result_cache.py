import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import lutloom
from lutloom import CDL, LUT1D, LUT3D, Exponent, LutloomWarning, Matrix, ProcessList, Widths
from lutloom.base import result_cache
from lutloom.base.cache import is_private_file
from lutloom.base.digest import PACKAGE_ROOT
from lutloom.base.errors import issue_warning
from lutloom.base.result_cache import load_or_compute
from lutloom.gen.compiler import driver
from lutloom.gen.emit import files
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.stimulus import generate_stimulus

MIXING_MATRIX = Matrix([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.2, 0.7]])
CUBE = LUT3D(create_identity_lattice(17) ** 1.5)


@pytest.fixture(autouse=True)
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.delenv(result_cache.DISABLE_VARIABLE)
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    """Return a list that receives the look of each compilation that misses the cache."""
    looks, compile_uncached = [], driver._compile_uncached

    def record_compilation(look, *arguments):
        looks.append(look)
        return compile_uncached(look, *arguments)

    monkeypatch.setattr(driver, "_compile_uncached", record_compilation)
    return looks


def list_entries(cache_directory):
    return sorted(cache_directory.glob("results-*/*"))


@pytest.mark.parametrize(
    ("nodes", "options"),
    [
        ([Exponent(2.2), MIXING_MATRIX, Exponent(0.6)], {"pixels_per_clock": 2}),
        ([Exponent(2.2)], {"in_format": "half", "out_format": "half"}),
        ([CUBE], {"compress_cubes": True}),
        ([CUBE], {"cube_size": 5, "widths": {2: Widths(table=10)}}),
        ([CDL(slope=1.1, saturation=0.8)], {"video": lutloom.Video(interface="axi")}),
    ],
)
def test_a_cached_design_equals_the_compiled_one(nodes, options, compilations):
    compiled, cached = (lutloom.compile(ProcessList(nodes), **options) for _ in range(2))
    assert len(compilations) == 1 and str(cached) == str(compiled)
    codes = generate_stimulus(compiled.input, 2000)
    np.testing.assert_array_equal(cached.errors(codes), compiled.errors(codes))
    compiled_verilog, cached_verilog = (
        files.generate_core_verilog(design, "core", files.VerilogCells("core"))
        for design in (compiled, cached)
    )
    assert cached_verilog == compiled_verilog


def test_every_input_is_part_of_the_key(compilations, monkeypatch):
    table = np.linspace(0, 1, 2000)[:, None] ** 2
    changed_table = np.where(np.arange(2000)[:, None] == 1000, 0.3, table)
    look = ProcessList([LUT1D(table)])
    for _ in range(2):
        assert lutloom.compile(look).look is look
        lutloom.compile(ProcessList([LUT1D(changed_table)]))
        lutloom.compile(ProcessList([LUT1D(table)], origin="other.cube"))
        lutloom.compile(look, out_bits=12)
        lutloom.compile(look, freq_mhz=50)
    assert len(compilations) == 5
    monkeypatch.setattr(result_cache, "_CODE_DIGEST", "other code")
    monkeypatch.setitem(result_cache._CODE_TIMES, next(iter(result_cache._CODE_TIMES)), 0)
    lutloom.compile(look)
    lutloom.compile(look)  # A source file has changed since its import, so nothing was stored.
    assert len(compilations) == 7


def test_a_node_of_a_users_class_is_never_cached(cache_directory):
    settings = {"exponent": 2.0}

    @dataclass(frozen=True, eq=False)
    class AdjustableExponent(Exponent):
        def steps(self):
            return Exponent(settings["exponent"]).steps()

    for settings["exponent"] in 2.0, 0.5:
        design = lutloom.compile(ProcessList([AdjustableExponent(1.0)]))
        assert design.model([512] * 3)[0] == round(1023 * (512 / 1023) ** settings["exponent"])
    assert not list_entries(cache_directory)


def test_a_failure_and_its_suggestions_are_cached(compilations, monkeypatch):
    look, messages = ProcessList([LUT3D(CUBE.table, "trilinear")], origin="show.cube"), []
    for suggestion in "first suggestion", "second suggestion":
        monkeypatch.setattr(driver, "suggest_options", lambda *_, text=suggestion: iter([text]))
        with pytest.raises(lutloom.FitError, match=r"show\.cube: the design") as error:
            lutloom.compile(look, device="ice40-up5k", freq_mhz=20)
        messages.append(str(error.value))
    assert len(compilations) == 1 and messages[0] == messages[1]
    assert messages[0].endswith("\n  first suggestion")


def test_a_second_build_writes_the_cached_verilog(tmp_path, monkeypatch):
    look = ProcessList([Exponent(2.2)])
    lutloom.build(lutloom.compile(look), tmp_path / "first")
    lutloom.build(lutloom.compile(look), tmp_path / "renamed", name="renamed")
    assert "module renamed(" in (tmp_path / "renamed" / "renamed.v").read_text()
    monkeypatch.setattr(files, "to_verilog", None)
    lutloom.build(lutloom.compile(look), tmp_path / "second")
    for path in (tmp_path / "first").iterdir():
        assert (tmp_path / "second" / path.name).read_bytes() == path.read_bytes()


def test_a_hit_repeats_a_warning_that_was_filtered_out():
    with warnings.catch_warnings(action="ignore"):
        load_or_compute("test", 1, lambda: issue_warning("the ramp is tinted"))
    with pytest.warns(LutloomWarning, match="the ramp is tinted"):
        assert load_or_compute("test", 1, lambda: "recomputed") is None


def test_the_compiler_issues_only_warnings_that_a_hit_repeats():
    packages = "gen/lower", "gen/bound", "gen/fit", "gen/compiler", "gen/emit", "hw"
    paths = [path for package in packages for path in (PACKAGE_ROOT / package).rglob("*.py")]
    assert [path for path in paths if "warnings.warn(" in path.read_text()] == []


def write_entry(path, payload):
    path.write_bytes(result_cache._compute_checksum(path, payload) + payload)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-3]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"first", b"wrong")),
        lambda path: path.chmod(0o666),
        lambda path: path.symlink_to(path.rename(path.with_name("moved"))),
        lambda path: write_entry(path, b"no pickle"),
    ],
)
def test_a_damaged_or_untrusted_entry_is_rebuilt(cache_directory, damage):
    load_or_compute("test", 1, lambda: "first")
    damage(*list_entries(cache_directory))
    assert load_or_compute("test", 1, lambda: "second") == "second"
    assert load_or_compute("test", 1, lambda: "third") == "second"


def test_a_file_of_another_user_is_not_private(tmp_path, monkeypatch):
    (path := tmp_path / "entry").touch(0o600)
    assert is_private_file(path.stat())
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert not is_private_file(path.stat())


def test_an_entry_cannot_call_a_function(cache_directory, tmp_path):
    class DirectoryMaker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "created"),)

    load_or_compute("test", 1, lambda: "first")
    write_entry(*list_entries(cache_directory), pickle.dumps((DirectoryMaker(), [])))
    assert load_or_compute("test", 1, lambda: "second") == "second"
    assert not (tmp_path / "created").exists()


def test_an_unusable_cache_directory_is_no_error(cache_directory):
    cache_directory.write_text("This is a file.")
    assert [load_or_compute("test", 1, lambda k=k: k) for k in range(2)] == [0, 1]


def test_eviction_does_not_follow_a_link(cache_directory, tmp_path, monkeypatch):
    monkeypatch.setattr(result_cache, "MAX_ENTRY_COUNT", 0)
    (document := tmp_path / "my-look.cube").touch()
    cache_directory.mkdir()
    (cache_directory / f"results-{os.geteuid()}").symlink_to(tmp_path)
    assert load_or_compute("test", 1, lambda: 2) == 2 and document.exists()


def test_concurrent_writers_leave_one_whole_entry(cache_directory):
    expected = np.arange(1 << 18)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: load_or_compute("test", 1, expected.copy), range(8)))
    results.append(load_or_compute("test", 1, lambda: None))
    assert all(np.array_equal(result, expected) for result in results)
    assert len(list_entries(cache_directory)) == 1


@pytest.mark.parametrize(("limit", "value"), [("MAX_TOTAL_BYTES", 2500), ("MAX_ENTRY_COUNT", 2)])
def test_the_least_recently_used_entry_is_evicted(cache_directory, monkeypatch, limit, value):
    monkeypatch.setattr(result_cache, limit, value)
    for kind in "a", "b":
        load_or_compute(kind, 1, lambda: bytes(1000))
    for seconds, path in enumerate(list_entries(cache_directory)):
        os.utime(path, (seconds, seconds))
    for kind in "a", "c":
        load_or_compute(kind, 1, lambda: bytes(1000))
    assert [path.name[0] for path in list_entries(cache_directory)] == ["a", "c"]
