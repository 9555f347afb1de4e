"""A repeated file is shared, and the total size of a look's tables is limited."""

import subprocess
import sys

import pytest
from pytest import approx

from lutloom import InputError, load
from lutloom.gen.formats.readers import limits
from support.looks import format_clf

CTF = 'id="x" version="2"'
SIZE = 17


def write_cube(path, size):
    """Write a cube that maps every input to 0.25."""
    path.write_text(f"LUT_3D_SIZE {size}\n" + "0.25 0.25 0.25\n" * size**3)


def write_references(path, name, count):
    path.write_text(format_clf(f'<Reference F32 path="{name}"/>\n' * count, CTF))
    return [path]


def write_nested_references(directory, count):
    write_references(directory / "inner.ctf", "a.cube", 2)
    return write_references(directory / "outer.ctf", "inner.ctf", count // 2)


def write_config(directory, count, depth=1):
    """Write a config in which each of `depth` colour spaces repeats the previous `count` times."""
    lines = ["ocio_profile_version: 2", "search_path: .", "roles: {default: a}", "colorspaces:"]
    lines.append("  - !<ColorSpace> {name: a}")
    child = "!<FileTransform> {src: a.cube}"
    for level in range(depth):
        group = f"!<GroupTransform> {{children: [{', '.join([child] * count)}]}}"
        lines.append(f"  - !<ColorSpace> {{name: s{level}, from_scene_reference: {group}}}")
        child = f"!<ColorSpaceTransform> {{src: a, dst: s{level}}}"
    (directory / "config.ocio").write_text("\n".join(lines))
    return [f"{directory}/config.ocio#a -> s{depth - 1}"]


def write_amf(directory, count):
    stages = '<lookTransform applied="false"><file>a.cube</file></lookTransform>' * count
    text = f"<acesMetadataFile><pipeline>{stages}</pipeline></acesMetadataFile>"
    (directory / "a.amf").write_text(text)
    return [directory / "a.amf"]


WRITERS = {
    "references": lambda directory, count: write_references(directory / "a.ctf", "a.cube", count),
    "nested references": write_nested_references,
    "config": write_config,
    "amf": write_amf,
    "chain": lambda directory, count: [directory / "a.cube"] * count,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_repeated_file_is_shared_and_counts_for_each_use(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_LOOK_ENTRIES", 7 * SIZE**3)
    write_cube(tmp_path / "a.cube", SIZE)
    look = load(*WRITERS[kind](tmp_path, 6))
    assert look([0.1, 0.5, 0.9]) == approx([0.25] * 3)
    assert len(look.nodes) == 6 and len({id(node.table) for node in look.nodes}) == 1
    with pytest.raises(InputError, match=f"^{tmp_path}.*entries in total than the limit of 34,391"):
        load(*WRITERS[kind](tmp_path, 8))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_400_uses_of_a_large_cube_are_rejected_before_they_are_copied(tmp_path):
    write_cube(tmp_path / "a.cube", 65)
    names = [str(WRITERS[kind](tmp_path, 400)[0]) for kind in WRITERS if kind != "chain"]
    script = f"""
import lutloom, pathlib, pytest
for name in {names!r}:
    with pytest.raises(lutloom.InputError, match="entries in total than the limit"):
        lutloom.load(name)
print(pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
"""
    peak_kib = int(subprocess.check_output([sys.executable, "-c", script]))
    assert peak_kib < 400 << 10


def test_colour_spaces_that_multiply_each_other_are_rejected(tmp_path):
    write_cube(tmp_path / "a.cube", 2)
    assert len(load(*write_config(tmp_path, 10, depth=2)).nodes) == 100
    with pytest.raises(InputError, match="more operators than the limit"):
        load(*write_config(tmp_path, 10, depth=9))
