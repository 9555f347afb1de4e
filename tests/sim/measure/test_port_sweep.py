from dataclasses import replace

import pytest

import lutloom
from lutloom import Exponent, InputError, ProcessList, Video
from lutloom.gen.formulas.surround import Surround
from lutloom.hw.datapath.fabric import Resources
from lutloom.sim.measure import port_sweep
from lutloom.sim.measure.perceptual import ErrorCriterion
from lutloom.sim.measure.port_sweep import list_port_trials, sweep_ports
from lutloom.sim.workers import create_workers
from support.small_designs import MIX


def run_port_sweep(design, bits, display=None, threshold=None):
    """Return the choices of a sweep over the widths `bits`, by input and output width."""
    criterion = ErrorCriterion.from_options(design, display, threshold)
    choices = sweep_ports(
        design, list_port_trials(design, bits), criterion, create_workers(1), 20_000, 0
    )
    return {(choice.in_bits, choice.out_bits): choice for choice in choices}


def test_each_port_adds_half_a_code_and_the_cheapest_passing_pair_is_chosen():
    choices = run_port_sweep(
        lutloom.compile(ProcessList([Exponent(1.0001)])), [12, 8, 10, 8], None, 0.001
    )
    assert list(choices) == [(i, o) for i in (8, 10, 12) for o in (8, 10, 12)]
    for (in_bits, out_bits), choice in choices.items():
        assert choice.input_error.max == pytest.approx(0.5 / (2**in_bits - 1), rel=0.01)
        assert choice.output_error.max == pytest.approx(0.5 / (2**out_bits - 1), rel=0.01)
        assert choice.meets_threshold == (min(in_bits, out_bits) >= 10)
    (chosen,) = (choice for choice in choices.values() if choice.is_chosen)
    assert chosen.core.area_cost == min(
        c.core.area_cost for c in choices.values() if c.meets_threshold
    )


def test_a_choice_matches_the_design_compiled_with_its_options():
    video = Video(in_signal="ycbcr709-422", out_signal="rgb-legal", keep_headroom=True)
    look = ProcessList([MIX])
    (choice,) = run_port_sweep(
        lutloom.compile(look, in_bits=8, video=video, freq_mhz=50), [12]
    ).values()
    design = lutloom.compile(look, in_bits=12, out_bits=12, video=video, freq_mhz=50)
    assert choice.options == "--in-bits 12 --out-bits 12"
    assert (choice.core.luts, choice.core.latency) == (design.resources.luts, design.latency)
    assert choice.output_error.max == pytest.approx(0.5 / (219 << 4), rel=0.01)
    assert choice.core.error.max < 3 / (219 << 4)


def test_a_half_float_port_is_not_swept():
    design = lutloom.compile(ProcessList(), in_format="half")
    assert [c.options for c in run_port_sweep(design, [8, 10]).values()] == [
        "--out-bits 8",
        "--out-bits 10",
    ]
    with pytest.raises(InputError, match="needs an integer port"):
        list_port_trials(lutloom.compile(ProcessList(), in_format="half", out_format="half"), [8])


def test_an_infeasible_bound_is_relaxed_and_listed_in_the_options(monkeypatch):
    design, compile_variant = lutloom.compile(ProcessList([MIX])), port_sweep.compile_variant
    monkeypatch.setattr(
        port_sweep,
        "compile_variant",
        lambda look, request: compile_variant(look, request) if request.bound > 3 else None,
    )
    choice = run_port_sweep(design, [12])[12, 12]
    assert choice.core.has_relaxed_bound and choice.options.endswith("--max-error 4")


def test_an_infeasible_choice_still_has_its_rounding_errors():
    design = lutloom.compile(ProcessList([MIX]))
    request = replace(design.request, fabric=replace(design.request.fabric, capacity=Resources()))
    choice = run_port_sweep(replace(design, request=request, arguments=None), [12], "pq")[12, 12]
    assert (choice.core, choice.meets_threshold, choice.is_chosen) == (None, False, False)
    assert 0 < choice.output_error.p999 < 1


@pytest.mark.slow
def test_formulas_are_estimated_and_not_certified():
    look = ProcessList([Surround.make_rec2100(1.2)])
    design = lutloom.compile(look, in_bits=9, out_bits=8, certify=False)
    arguments = replace(design.arguments, request=replace(design.arguments.request, certify=True))
    core = run_port_sweep(replace(design, arguments=arguments), [8])[8, 8].core
    assert core.is_estimate and core.error.max < 2 / 255
