"""Tests `serve` with a fixed look, and with looks that a box can only approximate."""

import numpy as np
import pytest

from support.serving import (
    create_model_backend,
    format_cube_file,
    make_warm_cube,
    serve_in_subprocess,
    serve_in_thread,
)


def update_grade(server, **values):
    """Set `values` in the first layer, and return the settled state."""
    chain = server.get_settled_state()["chain"]
    chain["layers"][0] |= values
    assert server.set_chain(**chain).status == 200
    return server.get_settled_state()


@pytest.mark.slow
def test_a_grade_under_a_fixed_cube_its_bypass_and_a_chain_without_it(store, tmp_path):
    (show := tmp_path / "show.cube").write_text(format_cube_file(make_warm_cube(5)))
    with serve_in_subprocess(store, "--fixed", show, "--in-bits", 8, "--out-bits", 8) as server:
        state = update_grade(server, saturation=1.3)
        assert (state["box"]["fixed"], state["refusal"]) == ("show.cube", None)
        assert state["shown"]["layers"] == ["Grade", "show.cube"]
        assert state["shown"]["error"] <= 1 and not state["shown"]["sampled"]
        assert not np.array_equal(server.get_preview(), server.get_preview("input"))
        assert len(server.upload_file("show.cube", show.read_text()).json()["chain"]["layers"]) == 2

        server.put("/api/switches", bypass=True)
        assert np.array_equal(server.get_preview(), server.get_preview("input"))
        server.put("/api/switches", bypass=False)
        server.upload_file("other.cube", format_cube_file(make_warm_cube(3)))
        assert "fixed look, show.cube" in server.get_settled_state()["refusal"]["cause"]


@pytest.mark.slow
def test_an_accepted_approximation_stays_accepted(store):
    with serve_in_thread(store, create_model_backend()) as server:
        server.upload_file("big.cube", format_cube_file(make_warm_cube(12) ** 0.5))
        state = server.get_settled_state()
        assert state["refusal"]["fixed_command"].startswith("lutloom box --fixed big.cube")
        bound = state["refusal"]["accepts_any_grade"]
        server.set_chain(**state["chain"] | {"max_error": bound, "any_grade": True})
        for values in {"saturation": 1.5}, {"slope": [1.4, 1, 0.7]}:
            state = update_grade(server, **values)
            assert not state["refusal"] and state["shown"]["fixed_command"]
            assert 0 < state["shown"]["typical_error"] < state["shown"]["error"]


@pytest.mark.slow
@pytest.mark.parametrize("points", [5, 7], ids=["exact when neutral", "resampled"])
def test_any_grade_accepts_a_grade_without_slots_but_no_other_lut(points, store):
    box = create_model_backend("curve,cube5,curve")
    with serve_in_thread(store, box) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(points)))
        state = update_grade(server, saturation=0.9)
        accepted = state["refusal"]["accepts_any_grade"]
        server.set_chain(**state["chain"] | {"max_error": accepted, "any_grade": True})
        assert not update_grade(server, saturation=1.0)["shown"]["over_bound"]
        state = update_grade(server, saturation=2.5)
        assert not state["refusal"] and state["shown"]["over_bound"]
        assert state["chain"]["max_error"] == accepted < state["shown"]["error"]
        graded = server.get_preview()
    with serve_in_thread(store, box) as server:
        assert (
            np.array_equal(server.get_preview(), graded)
            and not server.get_settled_state()["refusal"]
        )
        server.upload_file(
            "rough.cube", format_cube_file(np.random.default_rng(0).random((6, 6, 6, 3)))
        )
        assert server.get_settled_state()["refusal"]


@pytest.mark.slow
def test_a_bound_that_allows_no_approximation_lets_no_grade_through(store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        server.set_chain(
            **server.get_settled_state()["chain"] | {"max_error": 2, "any_grade": True}
        )
        assert update_grade(server, saturation=0.5)["refusal"]["accepts"] > 2
