"""The placement of a large design's hard blocks, and of a serialiser's registers."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

import lutloom
from lutloom.boards.families.ecp5 import DEVICES
from lutloom.boards.families.ecp5_floorplan import (
    floorplan_netlist,
    list_block_sites,
    place_serialiser,
)
from lutloom.boards.flow import tools

SITES = {site.name: site for site in list_block_sites("ecp5-25f")}


def create_cell(cell_type, input_nets, output_net):
    """Return a Yosys cell that reads `input_nets` and some constants, and drives `output_net`."""
    return {
        "type": cell_type,
        "attributes": {},
        "port_directions": {"A": "input", "CE0": "input", "RST0": "input", "Y": "output"},
        "connections": {"A": [*input_nets, "0"], "CE0": ["1"], "RST0": ["0"], "Y": [output_net]},
    }


@pytest.mark.parametrize("device", DEVICES[1:], ids=lambda device: device.name)
def test_a_device_has_a_site_for_each_hard_block(device):
    capacity = device.fabric.capacity
    site_counts = Counter(site.type for site in list_block_sites(device.name))
    assert site_counts == {"DP16KD": capacity.brams, "MULT18X18D": capacity.multipliers}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_chain_that_fills_the_device_is_placed_in_order(seed):
    cell_types = ["DP16KD", "LUT4", "DP16KD", "LUT4", "MULT18X18D", "LUT4"] * 28
    chain = [create_cell(cell_type, [k], k + 1) for k, cell_type in enumerate(cell_types)]
    netlist = {f"cell{k}": chain[k] for k in np.random.default_rng(seed).permutation(len(chain))}
    floorplan_netlist(netlist, "ecp5-25f", seed)
    sites = [SITES[cell["attributes"]["BEL"]] for cell in chain[::2]]
    assert [site.type for site in sites] == cell_types[::2] and len(set(sites)) == len(SITES)
    # The rows are 12 tiles apart, and two sites at random are 34 apart.
    assert np.mean([abs(a.x - b.x) + abs(a.y - b.y) for a, b in pairwise(sites)]) < 16
    constant_drivers = [cell for name, cell in netlist.items() if not name.startswith("cell")]
    init_by_net = {
        cell["connections"]["Z"][0]: cell["parameters"]["INIT"] for cell in constant_drivers
    }
    assert len(init_by_net) == len(constant_drivers) > 2 and min(init_by_net) > len(chain)
    for multiplier in chain[4::6]:
        pins = multiplier["connections"]
        assert (init_by_net[pins["CE0"][0]], init_by_net[pins["RST0"][0]]) == ("1" * 16, "0" * 16)
        assert pins["A"][1] == "0"


def test_too_many_blocks_are_left_for_nextpnr_to_reject():
    chain = [create_cell("MULT18X18D", [k], k + 1) for k in range(29)]
    floorplan_netlist(dict(enumerate(chain)), "ecp5-25f", 1)
    assert not any(cell["attributes"] for cell in chain)


@pytest.mark.slow
def test_nextpnr_uses_the_assigned_sites(monkeypatch):
    monkeypatch.setattr(tools, "FLOORPLAN_CELL_THRESHOLD", 0)
    original_read_report, logs = tools.read_report, []

    def record_log(directory, *arguments):
        logs.append((directory / "nextpnr-ecp5.log").read_text())
        return original_read_report(directory, *arguments)

    monkeypatch.setattr(tools, "read_report", record_log)
    look = lutloom.ProcessList([lutloom.LUT1D(np.random.default_rng(0).random(257))])
    design = lutloom.compile(look, in_bits=14, out_bits=8, device="ecp5-12f")
    result = lutloom.synthesise(design, seeds=1)
    assert result.passed and result.brams and result.multipliers
    assert f"Placed {result.brams + result.multipliers} cells based on constraints" in logs[0]


def create_cell_with_pins(cell_type, output_pin, **pins):
    """Return a Yosys cell with one net on each of `pins`, of which `output_pin` is the output."""
    directions = {pin: "output" if pin == output_pin else "input" for pin in pins}
    connections = {pin: [net] for pin, net in pins.items()}
    fields = {"port_directions": directions, "connections": connections}
    return {"type": cell_type, "attributes": {}, "parameters": {}} | fields


def test_registers_are_spaced_evenly_between_two_distant_pins():
    def create_register(input_net, output_net, reset="0"):
        return create_cell_with_pins(
            "TRELLIS_FF", "Q", CLK=1, LSR=reset, DI=input_net, Q=output_net
        )

    west, east = ([create_register(base + k, base + k + 1) for k in range(3)] for base in (10, 20))
    middle, reset, slow = (
        create_register(2, 3),
        create_register(3, 4, reset=5),
        create_register(3, 6),
    )
    slow["connections"]["CLK"] = [7]
    gates = [create_cell_with_pins("LUT4", "Z", A=3, Z=base) for base in (10, 20)]
    cells = [*west, middle, *east, reset, slow, *gates]
    for base in 10, 20:
        cells += [create_cell_with_pins("ODDRX1F", "Q", SCLK=1, D0=base + 3, Q=base + 4)]
        cells += [create_cell_with_pins("TRELLIS_IO", "B", I=base + 4, B=base + 5)]
    top = {"cells": dict(enumerate(cells)), "ports": {"d": {"bits": [15, 25]}}}
    top["netnames"] = {"fast": {"bits": [1]}}
    place_serialiser(top, "fast", "LFE5U-85F", "CABGA381", {"d[0]": "A12", "d[1]": "A17"})

    def get_site(cell):
        return cell["attributes"]["BEL"]

    columns = [int(re.match(r"X(\d+)", get_site(x))[1]) for x in (*west[::-1], middle, *east)]
    assert all(0 < b - a < 12 for a, b in pairwise([76, *columns, 116]))  # the pins' columns
    assert get_site(gates[0]) == get_site(west[0]).replace("FF0", "K0")
    assert (
        get_site(reset).split("/")[:2] != get_site(middle).split("/")[:2] and not slow["attributes"]
    )
