"""Tests the record of routed figures."""

import json

import pytest

from support.scripts import ROOT, import_bench_script


@pytest.fixture
def routes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    return import_bench_script("routes")


def test_the_page_shows_the_record(routes):
    record = routes.read_recorded_routes()
    assert record and routes.format_table(record) + "\n" in routes.PAGE.read_text()
    assert all(route["command"] == routes.ROUTES[name][1] for name, route in record.items())


@pytest.mark.slow
def test_a_figure_is_stale_once_its_logic_changes(routes, tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "RECORD", tmp_path / "routes.json")
    monkeypatch.setitem(routes.ROUTES, "grade", (f"{tmp_path}/grade.cube", "synth"))
    monkeypatch.setattr(routes, "prepare_look_arguments", lambda look, _: [look])

    def write_cube(title, middle):
        text = f'TITLE "{title}"\nLUT_1D_SIZE 3\n0 0 0\n{middle} 0.4 0.4\n1 1 1\n'
        (tmp_path / "grade.cube").write_text(text)

    write_cube("first", 0.4)
    record = {"grade": routes.run_route_command("grade", routing=False)}
    routes.RECORD.write_text(json.dumps({"format": routes.FORMAT, "routes": record}))
    write_cube("only a comment differs", 0.4)
    assert not routes.is_stale("grade")
    write_cube("first", 0.45)
    assert routes.is_stale("grade")
