"""Edits from several clients, clips and their trims, undo, and names."""

import random
from contextlib import ExitStack

import pytest

from lutloom.live.serve.records import GRADE_FIELDS, NEUTRAL_GRADE
from support.serving import (
    SHOTS_CCC,
    create_model_backend,
    format_cube_file,
    make_edl,
    make_warm_cube,
    serve_in_thread,
)

CLIPS = {f"A001C00{number}": round(1 + number / 10, 1) for number in range(1, 6)}


@pytest.fixture
def server(store):
    """Return a server under the bypass, so that nothing is fitted."""
    with serve_in_thread(store, create_model_backend("curve")) as client:
        client.put("/api/switches", bypass=True)
        yield client


def get_values(grade):
    numbers = (*grade["slope"], *grade["offset"], *grade["power"], grade["saturation"])
    return dict(zip(GRADE_FIELDS, numbers, strict=True))


class EditSimulation:
    """Two clients whose requests are delayed, and a model of what they were promised.

    A client builds each request from the last state that it saw, and the request arrives later.
    """

    def __init__(self, store, seed):
        self.store, self.random, self.stack = store, random.Random(seed), ExitStack()
        self.trims = {name: {} for name in CLIPS}
        self.own_values = NEUTRAL_GRADE.get_values()  # of the grade that has no clip
        self.stored_looks, self.orders = {}, {}  # by look name, and the clip names by EDL file
        self.in_flight = {"a": [], "b": []}
        self.acknowledged_count = self.stale_count = 0
        self.restart()
        self.server.put("/api/switches", bypass=True)
        self.server.set_chain([{"id": "own", "kind": "grade", "name": "Own"}])
        self.upload()
        self.views = dict.fromkeys(self.in_flight, self.server.get_layers())

    def restart(self):
        self.stack.close()
        self.server = self.stack.enter_context(
            serve_in_thread(self.store, create_model_backend("curve"))
        )

    def upload(self):
        """Upload a revision: some of the clips, in a new order and under a new name."""
        names = self.random.sample(list(CLIPS), self.random.randint(3, 5))
        edl = make_edl(*((name, CLIPS[name]) for name in names))
        layers = self.server.upload_file(f"v{len(self.orders)}.edl", edl).json()["chain"]["layers"]
        assert len(layers) == 2
        self.orders[layers[1]["file"]] = names
        self.assert_has_trim(layers[1])

    def get_clip_name(self, grade):
        return self.orders[grade["file"]][grade["entry"]]

    def assert_has_trim(self, grade):
        name = self.get_clip_name(grade)
        source = NEUTRAL_GRADE.get_values() | {"slope_r": CLIPS[name]}
        assert get_values(grade) == source | self.trims[name]

    def send(self, client):
        grade = self.random.choice(self.views[client])
        operation = {"layer": grade["id"]}
        if grade["file"] and self.random.random() < 0.4:
            entry = self.random.randrange(len(self.orders[grade["file"]]))
            operation |= {"op": "select_clip", "file": grade["file"], "entry": entry}
        else:
            values = {self.random.choice(GRADE_FIELDS): self.random.uniform(0.5, 1.5)}
            operation |= {"op": "set_grade", "clip": grade["clip"], "values": values}
        self.in_flight[client].append((operation, grade))

    def deliver_message(self, client):
        if not self.in_flight[client]:
            return
        operation, grade = self.in_flight[client].pop(0)
        self.stale_count += grade not in self.server.get_layers()
        reply = self.server.send_edit(operation, client=client, gesture="drag")
        if reply.status == 409:  # the client is told, and its EDL must really have been replaced
            assert operation["file"] != self.server.get_layers()[1]["file"]
            return
        self.views[client] = layers = reply.json()["chain"]["layers"]
        self.acknowledged_count += 1
        if operation["op"] == "select_clip":
            self.assert_has_trim(layers[1])
        elif grade["file"]:
            self.trims[self.get_clip_name(grade)] |= operation["values"]
        else:
            self.own_values |= operation["values"]

    def keep_look(self):
        name = f"Look {self.random.randrange(4)}"
        self.stored_looks[name] = self.server.keep_look(name).json()["chain"]["layers"]

    def recall_look(self):
        if self.stored_looks:
            name = self.random.choice(list(self.stored_looks))
            assert (
                self.server.recall_look(name).json()["chain"]["layers"] == self.stored_looks[name]
            )
            self.own_values = get_values(self.stored_looks[name][0])

    def step(self):
        client = self.random.choice("ab")
        weights = {
            lambda: self.send(client): 30,
            lambda: self.deliver_message(client): 30,
            self.keep_look: 3,
            self.recall_look: 4,
            self.upload: 3,
            self.restart: 2,
        }
        self.random.choices(list(weights), list(weights.values()))[0]()
        assert get_values(self.server.get_layers()[0]) == self.own_values


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_acknowledged_edit_is_lost(store, seed):
    session = EditSimulation(store, seed)
    with session.stack:
        for _ in range(250):
            session.step()
        session.restart()
        for name, layers in session.stored_looks.items():
            assert session.server.recall_look(name).json()["chain"]["layers"] == layers
        file = session.server.upload_file("all.edl", make_edl(*CLIPS.items())).json()["chain"][
            "layers"
        ]
        session.orders[file[1]["file"]] = list(CLIPS)
        for entry in range(len(CLIPS)):
            session.assert_has_trim(session.server.select_clip(entry, index=1))
    assert session.acknowledged_count > 50 and session.stale_count > 20


def test_a_revised_source_grade_shows_in_the_fields_that_are_not_trimmed(server):
    server.upload_file("day1.edl", make_edl(("A", 1.1), ("B", 1.2)))
    server.set_grade(saturation=0.5)
    (grade,) = server.upload_file("v2.edl", make_edl(("C", 1), ("A", 0.9))).json()["chain"][
        "layers"
    ]
    assert (grade["entry"], grade["slope"][0], grade["saturation"]) == (1, 0.9, 0.5)
    server.send_edit({"op": "drop_trim", "layer": grade["id"], "clip": grade["clip"]})
    assert server.select_clip(1)["saturation"] == 1


def test_a_clip_that_is_cut_in_twice_has_one_trim_unless_its_grades_differ(server):
    server.upload_file("day1.edl", make_edl(("A", 1.1), ("A", 1.1), ("A", 1.3)))
    server.set_grade(saturation=0.5)
    assert [server.select_clip(entry)["saturation"] for entry in range(3)] == [0.5, 0.5, 1]


def test_unnamed_events_on_one_reel_are_different_clips(server):
    def make_unnamed_edl(*slopes):
        return make_edl(*(("", slope) for slope in slopes)).replace("* FROM CLIP NAME: \n", "")

    server.upload_file("day1.edl", make_unnamed_edl(1.1, 1.1, 1.2))
    server.select_clip(2)
    server.set_grade(saturation=0.5)
    server.select_clip(0)
    server.set_grade(saturation=0.7)
    server.upload_file("day1.edl", make_unnamed_edl(0.9, 1.1, 1.1, 1.2))
    assert [server.select_clip(entry)["saturation"] for entry in range(4)] == [1, 0.7, 1, 0.5]


def test_a_trim_follows_its_event_when_others_with_that_name_come_and_go(server):
    def upload(name, *slopes):
        edl = make_edl(*((name, slope) for slope in slopes)).replace("* FROM CLIP NAME: \n", "")
        server.upload_file("day1.edl", edl).json()
        return [server.select_clip(entry)["saturation"] for entry in range(len(slopes))]

    for name in "", "A001C001":
        upload(name, 1.1)
        server.set_grade(saturation=0.5)
        assert upload(name, 1.1, 1.2) == [0.5, 1]
        server.set_grade(saturation=0.7)
        assert upload(name, 1.2, 1.1) == [0.7, 0.5]
        assert upload(name, 1.2) == [0.7]


def test_no_upload_is_applied_twice(server):
    def upload(name, text):
        return [layer["name"] for layer in server.upload_file(name, text).json()["chain"]["layers"]]

    single = "<ColorCorrection><SatNode><Saturation>{}</Saturation></SatNode></ColorCorrection>"
    upload("day1.edl", make_edl(("A", 1.1)))
    upload("show.cube", format_cube_file(make_warm_cube(2)))
    assert upload("day2.edl", make_edl(("B", 1.2))) == ["day2.edl", "show.cube"]
    assert upload("copy.cube", format_cube_file(make_warm_cube(2))) == ["day2.edl", "copy.cube"]
    assert upload("Copy.cube", format_cube_file(make_warm_cube(3))) == ["day2.edl", "Copy.cube"]
    upload("scene.cc", single.format(0.9))
    server.set_grade(1, slope_g=2)
    assert upload("scene.cc", single.format(0.8)) == ["day2.edl", "scene.cc", "Copy.cube"]
    grade = server.get_layers()[1]
    assert (grade["slope"], grade["saturation"]) == ([1, 2, 1], 0.8)


def test_unrelated_files_that_share_an_id_share_no_trim(server):
    single = (
        '<ColorCorrection id="cc1"><SatNode><Saturation>{}</Saturation></SatNode></ColorCorrection>'
    )
    numbered = SHOTS_CCC.replace("A00", "")
    for first, second in (single.format(0.9), single.format(0.8)), (numbered, f"{numbered}\n"):
        server.set_chain()
        server.upload_file("first.xml", first)
        server.set_grade(slope_g=2)
        server.set_chain()
        assert (
            server.upload_file("second.xml", second).json()["chain"]["layers"][0]["slope"][1] == 1
        )


def test_a_repeated_request_is_applied_once(server):
    server.set_grade(client="a", saturation=0.5)
    server.set_grade(client="a", slope_r=2)
    for _ in range(2):
        reply = server.send_edit(client="a", path="/api/undo", sequence=100).json()
    (grade,) = reply["chain"]["layers"]
    assert (grade["slope"][0], grade["saturation"], reply["undo_count"]) == (1, 0.5, 1)


def test_an_edit_is_applied_whole_or_not_at_all(server):
    (grade,) = server.get_layers()
    switch = {"op": "set_layer", "layer": grade["id"], "field": "on", "value": False}
    assert server.send_edit(switch, switch | {"layer": "gone"}).status == 409
    wrong = {"op": "set_grade", "layer": grade["id"], "values": {"power_g": 0}}
    assert "power" in server.send_edit(switch, wrong).text
    assert server.get_layers() == [grade]


def test_undo_retraces_every_kind_of_edit_with_its_trim(server):
    def upload(name, data):
        server.send_request(
            "POST", "/api/files", data.encode(), {"Lutloom-Client": "a"}, name=name
        ).json()

    def send_operation(**operation):
        server.send_edit({"layer": server.get_layers()[0]["id"]} | operation, client="a").json()

    def get_snapshot():
        state = server.get_settled_state()
        return state["chain"], state["clips"]

    snapshots = []
    for action in (
        lambda: upload("day1.edl", make_edl(*CLIPS.items())),
        lambda: server.set_grade(client="a", slope_r=1.25),
        lambda: server.select_clip(1, client="a"),
        lambda: server.set_grade(client="a", saturation=0.5),
        lambda: send_operation(op="drop_trim", clip="A001C002"),
        lambda: upload("show.cube", format_cube_file(make_warm_cube(2))),
        lambda: send_operation(op="set_layer", field="clamp", value=False),
        lambda: send_operation(op="move_layer"),
        lambda: server.send_edit({"op": "set_bound", "max_error": 3}, client="a"),
        lambda: send_operation(op="remove_layer"),
    ):
        snapshots.append(get_snapshot())
        action()
        assert get_snapshot() != snapshots[-1]
    while snapshots:
        server.undo_edit("a").json()
        assert get_snapshot() == snapshots.pop()


def test_names_are_compared_after_normalisation_and_keep_their_joiners(server):
    singer, persian = "\U0001f469\u200d\U0001f3a4", "\u0645\u06cc\u200c\u0631\u0648\u0645"
    for name in "Caf\u00e9", singer, persian, "Cafe\u0301", "a\u202eb":
        looks = server.keep_look(name).json()["looks"]
    assert [look["name"] for look in looks] == ["Caf\u00e9", singer, persian, "a\\u202eb"]
    assert server.recall_look("Cafe\u0301").json()["chain"]["name"] == "Caf\u00e9"
