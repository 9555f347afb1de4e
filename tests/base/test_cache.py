import errno
import os
import shutil
import sys

import numpy as np
import pytest

from lutloom import ToolError
from lutloom.base import digest
from lutloom.base.cache import CHECKSUM_FILE, ensure_cache_entry
from lutloom.base.digest import hash_code, hash_content, hash_syntax
from lutloom.base.tool import run_tool
from lutloom.boards.flow.tools import hash_route_code
from lutloom.sim.measure.checkpoint import ChecksummedJsonFile
from lutloom.sim.raw.develop import hash_development_code
from lutloom.sim.raw.journal import OutputJournal


@pytest.fixture(autouse=True)
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path / "cache"))


def replace_with_file(entry):
    shutil.rmtree(entry)
    entry.write_text("")


DAMAGE = {
    "truncated": lambda entry: (entry / "kernel.so").write_text("co"),
    "corrupt": lambda entry: (entry / "kernel.so").write_text("c0de"),
    "missing": lambda entry: (entry / "kernel.so").unlink(),
    "no checksums": lambda entry: (entry / CHECKSUM_FILE).unlink(),
    "corrupt checksums": lambda entry: (entry / CHECKSUM_FILE).write_text("[1]"),
    "not a directory": replace_with_file,
    "writable by others": lambda entry: entry.chmod(0o777),
    "a link": lambda entry: entry.symlink_to(entry.rename(entry.with_name("planted"))),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_rebuilt_once(damage):
    calls = []

    def build_entry(directory):
        calls.append((directory / "kernel.so").write_text("code"))

    DAMAGE[damage](ensure_cache_entry("kernel", [], build_entry))
    for _ in range(2):
        assert (ensure_cache_entry("kernel", [], build_entry) / "kernel.so").read_text() == "code"
    assert len(calls) == 2


def test_another_users_entry_is_neither_used_nor_removed(monkeypatch):
    entry = ensure_cache_entry("kernel", [], lambda directory: (directory / "a.so").touch())
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    own_entry = ensure_cache_entry("kernel", [], lambda directory: (directory / "b.so").touch())
    assert [file.name for x in (entry, own_entry) for file in x.glob("*.so")] == ["a.so", "b.so"]


def test_a_corrupt_record_of_a_clip_is_ignored(tmp_path):
    (image := tmp_path / "a.dpx").write_bytes(b"image")
    OutputJournal(tmp_path).record_image("inputs", b"image", [0.75, 0.0])
    assert OutputJournal(tmp_path).lookup_image(image, "inputs") == (True, [0.75, 0.0])
    (journal,) = (tmp_path / "cache/clips").iterdir()
    journal.write_text(journal.read_text().replace("0.75", "0.25"))
    assert OutputJournal(tmp_path).lookup_image(image, "inputs") == (False, None)


def fail_in_python(directory):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def fail_in_tool(directory):
    run_tool("tool", [sys.executable, "-c", f"exit({os.strerror(errno.ENOSPC)!r})"], directory)


@pytest.mark.parametrize("build_entry", [fail_in_python, fail_in_tool])
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, build_entry):
    with pytest.raises(ToolError, match=r"cannot use the cache: No space left.*LUTLOOM_CACHE"):
        ensure_cache_entry("kernel", [], build_entry)
    assert list((tmp_path / "cache/builds").iterdir()) == []


def test_the_content_hash_separates_values():
    large = np.zeros(5000)
    changed = large.copy()
    changed[2500] = 1  # `repr` omits this element.
    values = [{1: large}, {1: changed}, ["a", "b"], ["a,b"], [["a"], "b"], b"a", "a", 1, 1.0]
    assert len(set(map(hash_content, values))) == len(values)
    assert hash_content([large, large]) == hash_content([large, large.copy()])


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        ("hw/stages/formula.py", {"certificate", "clip"}),
        ("sim/measure/prefilter.py", {"certificate"}),
        ("sim/raw/stream.v", {"clip"}),
        ("cli/app.py", set()),
    ],
)
def test_a_key_follows_the_code_that_makes_its_entry(tmp_path, monkeypatch, module, expected):
    def compute_keys():
        hash_code.cache_clear()
        keys = {
            "certificate": ChecksummedJsonFile(tmp_path, "certificate", "findings", ()).key,
            "clip": hash_development_code(),
        }
        hash_code.cache_clear()
        return keys

    before, hash_file, edited = compute_keys(), digest.hash_file, digest.PACKAGE_ROOT / module
    assert edited.is_file()
    monkeypatch.setattr(digest, "hash_file", lambda path: "" if path == edited else hash_file(path))
    assert {kind for kind, key in compute_keys().items() if key != before[kind]} == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "old", "new", "is_key_changed"),
    [
        ("families/ecp5_floorplan.py", " + ", " - ", True),
        ("flow/tools.py", "22_000", "23_000", True),
        ("families/ecp5_floorplan.py", "  # ", "  # Reworded: ", False),
        ("families/ecp5_floorplan.py", '\n    """\n', '\n    More text.\n    """\n', False),
        ("families/ice40.py", " + ", " - ", False),
    ],
)
def test_a_route_key_follows_only_its_familys_code(
    tmp_path, monkeypatch, module, old, new, is_key_changed
):
    original_key = hash_route_code("ecp5")
    shutil.copytree(digest.PACKAGE_ROOT / "boards", tmp_path / "boards")
    path = tmp_path / "boards" / module
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    monkeypatch.setattr(digest, "PACKAGE_ROOT", tmp_path)
    hash_syntax.cache_clear()
    key = hash_route_code("ecp5")
    hash_syntax.cache_clear()
    assert (key != original_key) == is_key_changed


def test_a_key_cannot_name_missing_code():
    with pytest.raises(FileNotFoundError, match="sim/missing"):
        hash_code("sim/missing")


def test_eviction_counts_nested_files_and_removes_stray_files(tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    monkeypatch.setattr("lutloom.base.cache.MAX_CACHE_BYTES", 50_000)
    nested_file, stray_file = tmp_path / "builds/old/model/data", tmp_path / "builds/stray"
    nested_file.parent.mkdir(parents=True)
    for file in nested_file, stray_file:
        file.write_bytes(bytes(60_000))
    os.utime(nested_file.parents[1], (2, 2))
    os.utime(stray_file, (1, 1))
    entry = ensure_cache_entry("test", [], lambda directory: None)
    assert list(entry.parent.iterdir()) == [entry]
