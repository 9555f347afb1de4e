"""Stores that earlier releases wrote open whole.

Each directory in `stores/` was written by the server of that commit, in this session: upload an
image, a ColorBox library entry, an EDL and a cube; trim clip 1 to a slope of 1.25 and keep it; trim
it to 1.4; keep clip 2 with a bound of 2.5; set its saturation to 0.5 and keep it; trim clip 3.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

import lutloom
from lutloom.live.serve.layers import LayerLoader
from lutloom.live.serve.records import (
    BuiltinLayer,
    GradeLayer,
    LevelsLayer,
    Look,
    Record,
    ServerState,
)
from lutloom.live.serve.store import Store, compute_file_id
from lutloom.live.serve.store_format import decode_state, encode_state
from support.serving import SHOTS_CCC, format_cube_file, make_edl, make_warm_cube, serve_in_thread

STORES = Path(__file__).parent / "stores"
CLIPS = ("A001C001", 1.1), ("A001C002", 1.2), ("A001C003", 1.3)
SHOW_CUBE_ID = "45f7fa8174dc9f7ca66be8658a0a161d.cube"
SINGER = "\U0001f469\u200d\U0001f3a4"


def get_trims(server):
    grades = [server.select_clip(entry) for entry in range(3)]
    return grades[0]["slope"][0], grades[1]["saturation"], grades[2]["offset"][1]


# The server of f725f3a stored only the trim of the clip that was in the chain.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("commit", "trims"), [("f725f3a", (1.1, 1, 0.02)), ("b953c48", (1.4, 0.5, 0.02))]
)
def test_a_released_store_opens_whole_and_becomes_one_file(store, commit, trims):
    shutil.copytree(STORES / commit, store)
    for _ in "before the first save", "after it":
        with serve_in_thread(store) as server:
            state = server.get_settled_state()
            assert state["refusal"] is None and state["picture"]["name"] == "still.png"
            assert server.get("/v2/3dLutLibrary").json()[1]["fileName"] == "other.cube"
            expected_looks = {
                "Café": (1.25, 1, None),
                "Café (2)": (1.2, 1, 2.5),
                SINGER: (1.2, 0.5, None),
            }
            assert [look["name"] for look in state["looks"]] == list(expected_looks)
            for name, (slope, saturation, bound) in expected_looks.items():
                assert server.recall_look(name).json()["chain"]["max_error"] == bound
                nodes = (
                    lutloom.CDL((slope, 1, 1), saturation=saturation),
                    lutloom.LUT3D(make_warm_cube(3)),
                )
                expected = 255 * lutloom.ProcessList(nodes)(server.get_preview("input") / 255)
                assert np.abs(server.get_preview() - expected).max() <= (bound or 1)
            assert get_trims(server) == trims
            server.upload_file("day1_v2.edl", make_edl(*CLIPS, ("A001C004", 1)))
            assert get_trims(server) == trims and len(server.get_layers()) == 2
        assert [path.name for path in store.glob("*.json")] == ["store.json"]
        assert json.loads((store / "store.json").read_text())["format"] == 2


def test_opening_alone_changes_no_file(store):
    shutil.copytree(STORES / "b953c48", store)
    Store(store).close()
    for path in (STORES / "b953c48").glob("*.json"):
        assert (store / path.name).read_bytes() == path.read_bytes()


def test_trims_survive_the_migration_of_a_store_whose_edl_is_missing(store):
    shutil.copytree(STORES / "b953c48", store)
    (edl,) = store.glob("files/*.edl")
    edl.unlink()
    with serve_in_thread(store):
        pass
    with serve_in_thread(store) as server:
        server.upload_file("day1.edl", make_edl(*CLIPS))
        assert get_trims(server) == (1.4, 0.5, 0.02)


def test_two_versions_of_an_edl_keep_their_different_trims(store):
    shutil.copytree(STORES / "b953c48", store)
    revision = make_edl(*CLIPS, ("A001C004", 1))
    with closing(Store(store / "scratch")) as scratch:
        file = scratch.add_file(revision.encode(), ".edl")
    (store / "files" / file).write_text(revision)
    trims = json.loads((store / "store.trims.json").read_text())
    grade = next(grade for grade in trims["clips"].values() if grade["entry"] == 0)
    trims["clips"][f"{file}/0"] = grade | {"file": file, "slope": [0.9, 1, 1]}
    (store / "store.trims.json").write_text(json.dumps(trims))
    with serve_in_thread(store) as server:
        assert server.select_clip(0)["slope"][0] == 1.4
        server.upload_file("day1.edl", revision)
        assert server.select_clip(0)["slope"][0] == 0.9


def replace_stored_file(store, old_id, data, suffix):
    """Make the format 1 `store` refer to `data` instead of `old_id`, and return the new path."""
    path = store / "files" / compute_file_id(data, suffix)
    path.write_bytes(data)
    (store / "files" / old_id).unlink()
    for document in store.glob("*.json"):
        document.write_bytes(document.read_bytes().replace(old_id.encode(), path.name.encode()))
    return path


def format_bare_rows(table):
    return "".join(f"{r:g} {g:g} {b:g}\n" for r, g, b in table.reshape(-1, 3))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_stored_utf_16_without_a_byte_order_mark_is_converted(store, encoding):
    shutil.copytree(STORES / "b953c48", store)
    original_paths = [
        replace_stored_file(store, path.name, path.read_text().encode(encoding), path.suffix)
        for path in [*store.glob("files/*.edl"), *store.glob("files/*.cube")]
    ]
    for _ in "before the first save", "after it":
        with serve_in_thread(store) as server:
            assert server.get_settled_state()["refusal"] is None
            assert get_trims(server) == (1.4, 0.5, 0.02)
            library_entry = server.reconciler.state.colorbox.library["lut_3d/2"]
            assert server.reconciler.layers.load_file(library_entry.file).get_look(0).nodes
    assert all(path.exists() for path in original_paths)


def test_a_converted_file_survives_a_removal_that_is_undone(store):
    shutil.copytree(STORES / "b953c48", store)
    data = format_cube_file(make_warm_cube(3)).encode("utf-16-le")
    replace_stored_file(store, SHOW_CUBE_ID, data, ".cube")
    with closing(Store(store)) as opened:
        state = opened.state
        opened.write_state(ServerState())
        opened.discard_unused_files(())
        opened.write_state(state)
    with closing(Store(store)) as opened:
        assert opened.has_file(opened.state.chain.layers[1].file)


def test_a_stored_file_keeps_the_encoding_that_it_declares(store):
    shutil.copytree(STORES / "b953c48", store)
    text = '<?xml version="1.0" encoding="Shift_JIS"?>' + SHOTS_CCC.replace("A00", "夜景")
    (edl,) = store.glob("files/*.edl")
    replace_stored_file(store, edl.name, text.encode("shift_jis"), ".ccc")
    with closing(Store(store)) as opened:
        assert {clip.name for clip in opened.state.clips.values()} == {"夜景1", "夜景2", "夜景3"}


@pytest.mark.parametrize("point_count", [2, 3, 5])
@pytest.mark.parametrize(
    ("suffix", "header", "full_scale"),
    [(".dat", "# rows\n", 1), (".3dl", "", 4095), (".3dl", "# INPUT RANGE 8\n", 1023)],
)
def test_stored_bare_rows_that_swap_red_and_blue_keep_their_look(
    store, suffix, header, full_scale, point_count
):
    shutil.copytree(STORES / "b953c48", store)
    table = np.rint(1023 * make_warm_cube(point_count).transpose(2, 1, 0, 3)) / 1023
    data = (header + format_bare_rows(table * full_scale)).encode()
    with pytest.raises(lutloom.InputError, match="swaps red and blue"):
        lutloom.load(replace_stored_file(store, SHOW_CUBE_ID, data, suffix))
    with closing(Store(store)) as opened:
        (node,) = LayerLoader(opened).load_layer(opened.state.chain.layers[1]).nodes
    np.testing.assert_allclose(node.table, table, atol=1e-5)


@pytest.mark.parametrize(
    ("suffix", "attribute", "expected_black"),
    [(".ctf", 'version="2"', -2), (".clf", 'compCLFversion="3"', 0.25)],
)
def test_a_stored_linear_offset_keeps_its_meaning(store, suffix, attribute, expected_black):
    """OpenColorIO derives the offset in a CTF, here log2(0.5) - 2 * 0.5. A CLF applies its own."""
    shutil.copytree(STORES / "b953c48", store)
    text = (
        f'<ProcessList id="a" {attribute}>'
        '<Log inBitDepth="32f" outBitDepth="32f" style="cameraLinToLog">'
        '<LogParams base="2" linSideBreak="0.5" linearSlope="2" linearOffset="0.25"/>'
        "</Log></ProcessList>"
    )
    replace_stored_file(store, SHOW_CUBE_ID, text.encode(), suffix)
    with closing(Store(store)) as opened:
        look = LayerLoader(opened).load_layer(opened.state.chain.layers[1])
    np.testing.assert_allclose(look(np.zeros(3)), expected_black)


def test_a_file_that_cannot_be_converted_is_named_and_affects_nothing_else(store):
    shutil.copytree(STORES / "b953c48", store)
    path = replace_stored_file(store, SHOW_CUBE_ID, b"LUT_3D_SIZE 999\n", ".cube")
    for _ in "before the first save", "after it":
        with serve_in_thread(store) as server:
            state = server.get_settled_state()
            assert state["refusal"]["cause"].startswith("show.cube: line 1: LUT_3D_SIZE is 999")
            assert len(state["looks"]) == 3 and get_trims(server) == (1.4, 0.5, 0.02)
    assert path.exists()


def test_a_damaged_trims_file_is_named_and_left(store):
    shutil.copytree(STORES / "b953c48", store)
    (store / "store.trims.json").write_text('{"format": 1, "clips": {')
    with pytest.raises(lutloom.InputError, match=r"store\.trims\.json: it is damaged"):
        Store(store)


def test_every_field_has_an_explicit_key_and_json_accepts_no_other():
    classes = [Record]
    for record in classes:
        classes += record.__subclasses__()
        assert all(field.alias for field in record.model_fields.values()), record
    assert len(classes) > 25
    assert not GradeLayer.from_json('{"on": false}').enabled
    with pytest.raises(ValidationError, match="enabled"):
        Look.from_json('{"layers": [{"kind": "grade", "enabled": false}]}')


def test_format_2_is_read_and_written_with_the_same_keys():
    document = json.loads((STORES / "format2.json").read_text())
    assert document.pop("format") == 2
    state = decode_state(document)
    assert {BuiltinLayer, LevelsLayer} <= {type(layer) for layer in state.chain.layers}
    assert json.loads(encode_state(state)) == document | {"format": 2}
