"""Allocates, stores and erases presets, in an order that is safe against a power cut.

The box plays the valid preset of a number that lies lowest in the flash. A new preset is written
to free sectors, its first page last, and the old one is erased only once the box has checked it.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from ..base import progress
from ..base.errors import InputError, LinkError
from ..base.option_names import format_option
from ..base.plural import format_count
from ..base.printable import quote_text, sanitise_text
from ..gen.box.contents import TableUpload, encode_directory
from ..hw.box.presets.layout import (
    LAYOUT_FORMAT,
    MAX_PRESET_NUMBER,
    PAGE_BYTES,
    SECTOR_BYTES,
    FlashLayout,
)
from ..hw.datapath.fixed_point import ceil_div
from .flash import FlashClient
from .link import SerialLink
from .preset_image import (
    PREFIX_BYTES,
    PresetHeader,
    count_reserved_sectors,
    decode_header,
    encode_preset,
    measure_header,
)

MAX_NAME_LENGTH = 64
CORRUPT_PROBLEM = "it is corrupt"


@dataclass(frozen=True)
class Preset:
    """A look in a box's flash, as `Box.list_presets` returns it.

    Attributes
    ----------
    number : int
        From 1 to 15, or 0 if the preset is so damaged that its number is unknown.
    name : str
        The name that it was stored with, or an empty string if that is unreadable.
    problem : str or None
        Why the box ignores it, or None if the box can show it.
    selected : bool
        Whether it was selected last. The box then powers up with it, unless it has a `problem`.
    active : bool
        Whether it is selected, and the box is showing its look now.
    """

    number: int
    name: str
    problem: str | None = None
    selected: bool = False
    active: bool = False


@dataclass(frozen=True)
class _StoredPreset:
    """A header at `sector` of the flash. `layout_format` is None if it is damaged."""

    sector: int
    header: PresetHeader
    layout_format: int | None


def check_preset_number(number: object, minimum: int = 1) -> int:
    """Return `number`, or raise InputError unless it is from `minimum` to `MAX_PRESET_NUMBER`."""
    if isinstance(number, bool) or not (
        isinstance(number, Integral) and minimum <= int(number) <= MAX_PRESET_NUMBER
    ):
        raise InputError(f"a preset's number must be from 1 to {MAX_PRESET_NUMBER}, not {number!r}")
    return int(number)


class PresetTarget(NamedTuple):
    """The number and the name under which a look is to be stored."""

    number: int
    name: str

    @classmethod
    def from_options(
        cls, number: int | None, name: str | None, default_name: str
    ) -> "PresetTarget | None":
        """Return the target that a user's `number` and `name` give, or None without a `number`.

        Raise InputError if either is invalid. `default_name` is truncated if it is too long.
        """
        if number is None:
            if name is not None:
                raise InputError(f"{format_option('--name')} needs {format_option('--preset')}")
            return None
        if len(name := sanitise_text(str(name or ""))) > MAX_NAME_LENGTH:
            raise InputError(
                f"the preset's name {quote_text(name, 20)} has {len(name)} characters, and the "
                f"limit is {MAX_NAME_LENGTH}"
            )
        default_name = sanitise_text(default_name)[:MAX_NAME_LENGTH]
        return cls(check_preset_number(number), name or default_name)


class PresetStore:
    """The presets of the box on `link`, whose status is at `status_offset` in the window.

    `box_name` is for messages, and `shape` describes the box in the presets that it stores.
    """

    def __init__(self, link: SerialLink, status_offset: int, box_name: str, shape: str) -> None:
        self._link, self._box_name, self._shape = link, box_name, shape
        self._flash = FlashClient(link, status_offset, box_name)
        status = self._flash.wait_until_idle()
        if status.format != LAYOUT_FORMAT:
            raise LinkError(
                f"{box_name}: the box's presets have format {status.format}, and this lutloom "
                f"supports only format {LAYOUT_FORMAT}; upgrade it"
            )
        self.shape_id, self._chip_sectors = status.shape_id, self._flash.count_sectors()
        layout = FlashLayout(status.first_sector, status.sector_mask + 1)
        self._sectors = layout.list_preset_sectors(self._chip_sectors)

    def list_presets(self, verify: bool = True) -> list[Preset]:
        """Return the presets by number. Without `verify`, damage after a header may be missed."""
        presets = []
        for number, copies in sorted(self._scan_headers().items()):
            stored, problem = self._find_current_copy(copies, verify)
            presets.append((number, stored.header, problem))
        selected, checksum = self._flash.wait_until_idle().selected, self._link.read_checksum()
        return [
            Preset(
                number,
                sanitise_text(header.name),
                problem,
                selected=(is_selected := 0 != number == selected),
                active=is_selected and not problem and header.checksum == checksum,
            )
            for number, header, problem in presets
        ]

    def read_selection(self) -> tuple[int, int, bool]:
        """Return the selected number, the checksum of the active directory, and whether the button
        chose the last preset that the box loaded.
        """
        status = self._flash.wait_until_idle()
        return status.selected, self._link.read_checksum(), bool(status.from_button)

    def store(self, target: PresetTarget, uploads: Sequence[TableUpload]) -> int:
        """Store `uploads` as the preset `target`, and select it. Return the bytes programmed."""
        (number, name), checksum = target, zlib.crc32(encode_directory(uploads))
        header = PresetHeader(
            number, name, self._shape, self.shape_id, count_reserved_sectors(uploads), checksum
        )
        current = self._erase_superseded_copies()
        old, image = current.get(number), b""
        if not (old and old.header == header and self._flash.check_preset(number, old.sector)):
            image = encode_preset(header, uploads)
            self._write_preset(number, self._allocate_sectors(header, current), image)
            if old:
                self._flash.erase_sector(old.sector)
        self._activate(header)
        return len(image)

    def select(self, number: int) -> Preset:
        """Make the preset `number` active and record it. Raise InputError if it is not valid."""
        if not (copies := self._scan_headers().get(number)):
            raise InputError(f"{self._box_name}: there is no preset {number}")
        stored, problem = self._find_current_copy(copies, verify=False)
        try:
            if not problem:
                self._activate(stored.header)
        except LinkError:
            if not (problem := self._find_current_copy(copies, verify=True)[1]):
                raise
        if problem:
            raise InputError(f"{self._box_name}: preset {number} cannot be selected: {problem}")
        return Preset(number, sanitise_text(stored.header.name), selected=True, active=True)

    def erase(self, number: int) -> None:
        """Erase the preset `number`. Raise InputError if there is none."""
        if not (stored := self._erase_superseded_copies().get(number)):
            raise InputError(f"{self._box_name}: there is no preset {number}")
        self._flash.erase_sector(stored.sector)
        if measure_header(
            self._flash.read_sector_starts({stored.sector: PREFIX_BYTES}).popitem()[1]
        ):
            raise LinkError(
                f"{self._box_name}: preset {number} was not erased; the flash may be "
                "write-protected"
            )

    def _scan_headers(self) -> dict[int, list[_StoredPreset]]:
        """Return the copies of each preset, from the lowest sector, by the preset's number."""
        prefixes = self._flash.read_sector_starts(dict.fromkeys(self._sectors, PREFIX_BYTES))
        sizes = {
            sector: size for sector, data in prefixes.items() if (size := measure_header(data))
        }
        copies: dict[int, list[_StoredPreset]] = {}
        for sector, record in self._flash.read_sector_starts(sizes).items():
            stored = _StoredPreset(sector, *decode_header(record))
            copies.setdefault(stored.header.number, []).append(stored)
        return copies

    def _find_current_copy(
        self, copies: list[_StoredPreset], verify: bool
    ) -> tuple[_StoredPreset, str | None]:
        """Return the one of `copies` that the box plays and None, or else the best one and its
        problem. A single copy is checked beyond its header only with `verify`.
        """
        problems = []
        for stored in copies:
            if not (problem := self._find_problem(stored, verify or len(copies) > 1)):
                return stored, None
            problems.append((stored, problem))
        return min(problems, key=lambda pair: pair[1] == CORRUPT_PROBLEM)

    def _find_problem(self, stored: _StoredPreset, verify: bool) -> str | None:
        """Return why the box ignores `stored`, or None. With `verify`, the box reads all of it."""
        header = stored.header
        if stored.layout_format is None:
            return CORRUPT_PROBLEM
        if stored.layout_format != LAYOUT_FORMAT:
            return f"it has format {stored.layout_format}, from another version of lutloom"
        if header.shape_id != self.shape_id:
            if header.shape == self._shape:
                return "it is for a box with other signals, widths or banks"
            return f"it is for a box of another shape: {sanitise_text(header.shape)}"
        if verify and not self._flash.check_preset(header.number, stored.sector):
            return CORRUPT_PROBLEM
        return None

    def _erase_superseded_copies(self) -> dict[int, _StoredPreset]:
        """Erase the extra copies that a power cut has left, and return the others by number."""
        current = {}
        for number, copies in self._scan_headers().items():
            current[number], _ = self._find_current_copy(copies, verify=False)
            for stored in copies:
                if stored is not current[number]:
                    self._flash.erase_sector(stored.sector)
        return current

    def _allocate_sectors(self, header: PresetHeader, current: dict[int, _StoredPreset]) -> int:
        """Return the first of enough free sectors for `header`, beside the presets in `current`.

        A new number must leave as many sectors again, so that any preset can still be replaced.
        """
        free_sectors = set(self._sectors)
        for stored in current.values():
            free_sectors -= set(range(stored.sector, stored.sector + stored.header.sectors))
        starts = []
        for sector in self._sectors:
            if (span := set(range(sector, sector + header.sectors))) <= free_sectors:
                starts.append(sector)
                free_sectors -= span
        if len(starts) < (1 if header.number in current else 2):
            raise InputError(
                f"{self._box_name}: its flash of {self._chip_sectors * SECTOR_BYTES >> 20} MiB has "
                f"no capacity for preset {header.number} beside "
                f"{format_count(len(current), 'presets')}; replace or erase one"
            )
        return starts[0]

    def _write_preset(self, number: int, sector: int, image: bytes) -> None:
        """Write `image` from `sector`, and have the box check it as the preset `number`."""
        address = sector * SECTOR_BYTES
        with progress.track_task(f"Storing preset {number}", len(image)) as advance:
            for offset in range(ceil_div(len(image), SECTOR_BYTES)):
                self._flash.erase_sector(sector + offset)
            self._flash.program(address + PAGE_BYTES, image[PAGE_BYTES:], advance)
            self._flash.program(address, image[:PAGE_BYTES], advance)
        if not self._flash.check_preset(number, sector):
            self._flash.erase_sector(sector)
            raise LinkError(
                f"{self._box_name}: preset {number} was not stored, because it did not read back "
                "as written; the flash may be write-protected or worn out"
            )

    def _activate(self, header: PresetHeader) -> None:
        """Select the preset with `header`. Raise LinkError unless its look is then active."""
        with progress.track_task(f"Selecting preset {header.number}"):
            was_selected = self._flash.select_preset(header.number)
        if not was_selected or self._link.read_checksum() != header.checksum:
            raise LinkError(
                f"{self._box_name}: preset {header.number} is stored, but another look is active; "
                "select it again"
            )
