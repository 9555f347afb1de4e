"""Tests a box's presets in Verilator, with a model of the flash."""

from collections import Counter
from itertools import cycle

import numpy as np
import pytest

import lutloom
from lutloom.hw.box.presets.layout import JOURNAL_ENTRY_BYTES, SECTOR_BYTES, PresetCommand
from lutloom.hw.box.serial import PAYLOAD_TIMEOUT_BITS
from lutloom.hw.box.uart import MIN_CYCLES_PER_BIT
from lutloom.live import preset_store
from lutloom.live.packets import encode_packet
from support.presets import (
    BITSTREAM,
    BITSTREAM_BYTES,
    LOOKS,
    RAMP,
    STEP_CYCLES,
    compile_small_box,
    connect_flash,
    create_flash,
    identify_look,
    open_store,
    power_up,
    press_button,
)

pytestmark = [pytest.mark.xdist_group("presets"), pytest.mark.slow]

JOURNAL = slice(BITSTREAM_BYTES, BITSTREAM_BYTES + SECTOR_BYTES)


def create_flash_with_presets(names_by_number, mib=4):
    """Return a flash in which the looks of `names_by_number` were stored in order."""
    flash = create_flash(mib)
    with power_up(flash).connect() as client:
        for number, name in names_by_number.items():
            client.load(LOOKS[name], preset=number)
    return flash


def find_preset_offset(flash, name):
    return flash.tobytes().index(f'"name":"{name}"'.encode()) // SECTOR_BYTES * SECTOR_BYTES


def list_states(box):
    return [
        (x.number, x.name, x.problem, x.selected, x.active) for x in open_store(box).list_presets()
    ]


def test_the_box_powers_up_with_the_preset_that_was_stored_or_selected_last():
    flash = create_flash_with_presets({15: "dark", 2: "dim", 7: "pale"})
    box = power_up(flash)
    assert identify_look(box) == "pale"
    assert box.connect().select_preset(15) == lutloom.Preset(15, "dark", None, True, True)
    assert identify_look(box) == identify_look(power_up(flash)) == "dark"

    contents = flash.copy()
    box.connect().load(LOOKS["light"])
    box.simulator.run(4, rst=[1, 1, 1, 0])
    assert list_states(box) == [
        (2, "dim", None, False, False),
        (7, "pale", None, False, False),
        (15, "dark", None, True, False),
    ]
    assert identify_look(box) == "light" and np.array_equal(flash, contents)

    box.connect().erase_preset(15)
    assert (identify_look(box), identify_look(power_up(flash))) == ("light", "none")
    for method in box.connect().select_preset, box.connect().erase_preset:
        with pytest.raises(lutloom.InputError, match="there is no preset 15"):
            method(15)


def test_the_button_steps_through_the_valid_presets_even_during_a_hosts_load():
    assert press_button(power_up(create_flash()))
    flash = create_flash_with_presets({9: "pale", 3: "light", 1: "dark", 4: "dim"})
    flash[find_preset_offset(flash, "light") + 600] ^= 1
    box = power_up(flash)
    for expected_name in "pale", "dark", "dim", "pale":
        box.connect()._link.begin()
        assert not press_button(box)
        assert identify_look(box) == identify_look(power_up(flash)) == expected_name
    assert np.count_nonzero(flash[JOURNAL] != 0xFF) == (4 + 4) * JOURNAL_ENTRY_BYTES
    box.connect().load(LOOKS["light"])
    assert identify_look(box) == "light"


def test_a_host_that_loads_during_a_preset_gets_its_whole_look():
    flash = create_flash_with_presets({1: "dark", 2: "dim"})
    box = power_up(flash)
    client = box.connect()
    for delay_cycles in range(0, 24_000, 1500):
        box.simulator.run(2, next_preset=[1, 0])
        box.drive_uart(np.ones(delay_cycles + 1, np.uint8))
        client.load(LOOKS["pale"])
        connect_flash(box).wait_until_idle()
        assert identify_look(box) == "pale", delay_cycles


def test_a_damaged_byte_anywhere_is_ignored_and_reported():
    flash = create_flash_with_presets({1: "dark", 2: "dim"})
    start = find_preset_offset(flash, "dim")
    end = start + np.flatnonzero(flash[start:][:SECTOR_BYTES] != 0xFF)[-1]
    for offset in [*range(start, start + 8), *range(start + 25, end, 190), end]:
        damaged_flash = flash.copy()
        damaged_flash[offset] ^= 1 << (offset % 3)
        box = power_up(damaged_flash)
        assert identify_look(box) == "none"
        assert [(x[0], x[2]) for x in list_states(box)] == [(1, None), (2, "it is corrupt")]
    with pytest.raises(lutloom.InputError, match="preset 2 cannot be selected: it is corrupt"):
        box.connect().select_preset(2)
    box.connect().load(LOOKS["dim"], preset=2)
    assert identify_look(power_up(damaged_flash)) == "dim"


def test_the_hardware_never_writes_the_bitstream_or_its_aliases():
    flash = create_flash()
    client = connect_flash(power_up(flash))
    for sector in range(256):
        if sector % 64 < 42:  # The last two are the journal's.
            client.erase_sector(sector)
            client.program(sector * SECTOR_BYTES + 0xFF00, bytes(16), lambda _: None)
    assert np.array_equal(flash[:BITSTREAM_BYTES], BITSTREAM)
    assert np.count_nonzero(flash[BITSTREAM_BYTES:] == 0) == 2 * 16


def test_a_noisy_line_and_a_slow_flash_only_delay_a_store():
    box, rng = power_up(flash := create_flash()), np.random.default_rng(3)
    client, write = box.connect(retries=20), box.write

    def write_with_errors(data):
        flips = (rng.random(len(data)) < 0.002) << rng.integers(0, 8, len(data))
        return write((np.frombuffer(data, np.uint8) ^ flips.astype(np.uint8)).tobytes())

    box.write = write_with_errors
    box.simulator.run(1, flash_program_cycles=9000)
    for name in "dark", "dim", "pale", "light":
        client.load(LOOKS[name], preset=1)
        assert identify_look(power_up(flash)) == name


@pytest.mark.parametrize(("mib", "sector_count", "capacity"), [(4, 4, 4), (4, 6, 2), (8, 6, 6)])
def test_a_full_flash_rejects_a_new_number_but_replaces_any(
    monkeypatch, mib, sector_count, capacity
):
    monkeypatch.setattr(preset_store, "count_reserved_sectors", lambda _: sector_count)
    flash = create_flash_with_presets(dict.fromkeys(range(1, capacity + 1), "dark"), mib)
    client = power_up(flash).connect()
    with pytest.raises(lutloom.InputError, match=f"{mib} MiB has no capacity for preset 15"):
        client.load(LOOKS["dim"], preset=15)
    client.load(LOOKS["dim"], preset=1)
    assert [x.name for x in client.list_presets()] == ["dim"] + ["dark"] * (capacity - 1)
    assert np.array_equal(flash[:BITSTREAM_BYTES], BITSTREAM)


def test_unrelated_data_in_the_flash_stay_until_a_preset_is_stored():
    flash = np.random.default_rng(4).integers(0, 256, len(create_flash()), np.uint8)
    box = power_up(contents := flash.copy())
    assert list_states(box) == [] and press_button(box) and np.array_equal(contents, flash)
    box.connect().load(LOOKS["dim"], preset=5)
    assert identify_look(power_up(contents)) == "dim"


def iter_power_cuts(flash, operation, cut_count, seed, period=2):
    """Yield the flash after each of `cut_count` power cuts during `operation(box)`.

    One cut in `period` falls at any cycle. The others fall in each program and erase in turn.
    """
    rng, box, levels, busy = np.random.default_rng(seed), power_up(flash.copy()), [], []
    run = box.simulator.run

    def run_and_record(cycle_count, **inputs):
        outputs = run(cycle_count, **inputs)
        levels.append(
            [np.broadcast_to(inputs.get(name, x), cycle_count) for name, x in idle.items()]
        )
        busy.append(outputs["flash_busy"])
        return outputs

    idle, box.simulator.run = {"uart_rx": 1, "next_preset": 0}, run_and_record
    operation(box)
    inputs = dict(zip(idle, np.concatenate(levels, axis=1), strict=True))
    writes = cycle(np.flatnonzero(np.diff(np.concatenate(busy))).reshape(-1, 2) + 1)
    limits = [
        next(writes) if index % period else (0, len(inputs["uart_rx"]))
        for index in range(cut_count)
    ]
    box, start = power_up(flash.copy()), 0
    for cut_cycle in sorted(rng.integers(*x) for x in limits):
        end = max(start, cut_cycle)
        levels = {name: x[start:end] for name, x in inputs.items()}
        box.simulator.run(end - start, flash_cut_memory=0, **levels)
        contents, start = box.flash.copy(), end + 1
        cut = {"flash_cut_memory": contents.ctypes.data, "flash_seed": rng.integers(1 << 32)}
        box.simulator.run(1, **{name: x[end:start] for name, x in inputs.items()}, **cut)
        yield contents


@pytest.mark.parametrize("is_new_copy_lower", [False, True])
def test_200_power_cuts_during_a_store_lose_nothing(is_new_copy_lower):
    flash = create_flash_with_presets({3: "light", 1: "dark", 2: "pale"})
    if is_new_copy_lower:
        open_store(power_up(flash)).erase(3)
    offsets = [find_preset_offset(flash, x) for x in ["pale", "light"][: 2 - is_new_copy_lower]]
    other_sectors, outcomes = [slice(x, x + SECTOR_BYTES) for x in offsets], Counter()

    def replace_preset(box):
        box.connect().load(LOOKS["dim"], preset=1)

    for index, contents in enumerate(
        iter_power_cuts(flash, replace_preset, 100, int(is_new_copy_lower))
    ):
        assert np.array_equal(contents[:BITSTREAM_BYTES], BITSTREAM)
        box = power_up(contents)
        first_name = identify_look(box)
        assert connect_flash(box).select_preset(1)
        outcomes[first_name, name := identify_look(box)] += 1
        assert all(np.array_equal(contents[x], flash[x]) for x in other_sectors)
        if index % 10 == 0:  # The host agrees with the box, and a leftover copy does not return.
            store = open_store(box)
            assert store.list_presets()[0] == lutloom.Preset(1, name, None, True, True)
            store.erase(1)
            assert not connect_flash(box).select_preset(1)
    assert set(outcomes) - {("dim", "dim")} == {("pale", "dark"), ("pale", "dim")}


def test_power_cuts_during_an_erase_leave_the_preset_whole_or_ignored():
    flash = create_flash_with_presets({2: "pale", 1: "dark"})
    cuts = iter_power_cuts(flash, lambda box: open_store(box).erase(1), 20, seed=2)
    names = set()
    for contents in cuts:
        names.add(identify_look(box := power_up(contents)))
        assert connect_flash(box).select_preset(2) and identify_look(box) == "pale"
    assert names == {"dark", "none"}


@pytest.mark.parametrize(("is_journal_full", "cut_count"), [(False, 12), (True, 6)])
def test_power_cuts_while_recording_leave_the_old_or_the_new_selection(is_journal_full, cut_count):
    flash = create_flash_with_presets({2: "dim", 3: "pale", 1: "dark"})
    if is_journal_full:  # Its last entry selects preset 1.
        entries = flash[JOURNAL][: 3 * JOURNAL_ENTRY_BYTES].copy()
        flash[JOURNAL] = np.resize(entries[::-1], SECTOR_BYTES)[::-1]
    names = set()
    cuts = iter_power_cuts(flash, press_button, cut_count, seed=5, period=8)
    for index, contents in enumerate(cuts):
        names.add(name := identify_look(box := power_up(contents)))
        if not is_journal_full or index % 3 == 0:  # Each scan of a full journal takes a second.
            press_button(box)
            assert identify_look(power_up(contents)) == {"dark": "dim", "dim": "pale"}[name]
    assert names == {"dark", "dim"}


def test_a_single_bank_is_written_only_from_a_preset_that_was_checked():
    design, flash = compile_small_box(shape="curve,cube3,curve", single_bank=True), create_flash()
    client = power_up(flash, design).connect()
    table = np.stack(np.meshgrid(*3 * [[0.1, 0.3, 0.9]], indexing="ij"), axis=-1)
    looks = [lutloom.ProcessList([lutloom.LUT3D(x)]) for x in (table, 1 - table)]
    models = [
        client.load(x, preset=k, name=f"cube{k}").design.model for k, x in enumerate(looks, 1)
    ]
    box = power_up(flash, design)
    np.testing.assert_array_equal(box.core(RAMP), models[1](RAMP))
    press_button(box)
    np.testing.assert_array_equal(box.core(RAMP), models[0](RAMP))

    start = find_preset_offset(flash, "cube2")
    flash[start + np.flatnonzero(flash[start:][:SECTOR_BYTES] != 0xFF)[-1]] ^= 1
    assert not connect_flash(box).select_preset(2)
    np.testing.assert_array_equal(box.core(RAMP), models[0](RAMP))


def test_a_preset_of_format_1_is_still_played():
    """The records are written here from docs/protocol.md, with no use of lutloom's encoder."""

    def encode_record(flags, table, address, data):
        record, crc = (
            bytes([flags, table, *address.to_bytes(2), *len(data).to_bytes(2), *data]),
            shape_id,
        )
        for bit in np.unpackbits(np.frombuffer(record, np.uint8)).tolist():
            crc = ((crc << 1) & 0xFFFFFFFF) ^ (0x04C11DB7 * (bit ^ (crc >> 31)))
        return record + crc.to_bytes(4)

    shape_id, flash = 0xCAC62AED, create_flash()
    fields = f'"shape":"curve","shape_id":{shape_id},"sectors":1,"checksum":0'
    header = f'lutloom:{{"number":6,"name":"Grün",{fields}}}'.encode()
    tables = [encode_record(2, table, 0, bytes(range(255, -1, -1))) for table in range(3)]
    image = b"".join([encode_record(0xA1, 6, 1, header), *tables, encode_record(12, 0, 0, b"")])
    flash[50 * SECTOR_BYTES :][: len(image)] = list(image)
    flash[40 * SECTOR_BYTES :][:16] = 0x96
    box = power_up(flash)
    assert box.simulator.run(99, in_valid=1, in_data=0x102030)["out_data"][-1] == 0xEFDFCF
    assert list_states(box)[0][:4] == (6, "Grün", None, True)


def test_the_button_works_after_a_cable_is_pulled_in_the_middle_of_a_page():
    flash = create_flash_with_presets({2: "dark", 1: "dim"})
    box, contents = power_up(flash), flash.copy()
    packet = encode_packet(PresetCommand.PROGRAM_FLASH, 0, table=60, count=99, data=b"a" * 99)
    box.write(packet[:70])
    # The link stays silent from here on, since any packet would end the incomplete one.
    box.simulator.run(2, next_preset=[1, 0])
    box.simulator.run(PAYLOAD_TIMEOUT_BITS * MIN_CYCLES_PER_BIT + 4 * STEP_CYCLES, uart_rx=1)
    assert identify_look(box) == "dark"
    assert np.array_equal(flash[JOURNAL.stop :], contents[JOURNAL.stop :])
