"""The methods of a `Box` that list, select and erase its presets."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ..base.errors import InputError, LinkError
from ..gen.box.contents import TableUpload
from ..gen.box.load_file import compute_shape_checksum
from ..gen.box.shape import BoxShape
from .link import Link, SerialLink
from .preset_store import Preset, PresetStore, PresetTarget, check_preset_number

NO_PRESETS_MESSAGE = (
    "the box has no presets; they need a box that this version of lutloom built for a ULX3S, an "
    "ECPIX-5 or a Nexys Video"
)


class PresetClient(ABC):
    """The part of `Box` that manages the presets in its flash."""

    _link: Link
    _name: str
    _shape: BoxShape
    _description_fields: dict[str, Any]

    @abstractmethod
    def refresh(self) -> bool: ...

    @abstractmethod
    def _translate_io_errors(self) -> AbstractContextManager[None]: ...

    def list_presets(self) -> list[Preset]:
        """Return the presets in the box's flash, in the order of their numbers.

        The box checks all of each, so the list includes those that it ignores, with the reason.

        Returns
        -------
        list of Preset
            Each one's number, name and state.

        Raises
        ------
        InputError
            If the box cannot have presets.
        LinkError
            If the connection or the flash fails.
        """
        with self.open_presets() as store:
            return store.list_presets()

    def select_preset(self, number: int) -> Preset:
        """Make a preset the active look, and the look at power-up.

        Parameters
        ----------
        number : int
            From 1 to 15.

        Returns
        -------
        Preset
            The preset, which is now active.

        Raises
        ------
        InputError
            If there is no such preset, or the box ignores it. The active look is unchanged.
        LinkError
            If the connection or the flash fails.
        """
        number = check_preset_number(number)
        with self.open_presets() as store:
            return store.select(number)

    def erase_preset(self, number: int) -> None:
        """Erase a preset. The active look is unchanged, even if it came from this preset.

        Parameters
        ----------
        number : int
            A number from `list_presets`.

        Raises
        ------
        InputError
            If there is no such preset.
        LinkError
            If the connection or the flash fails.
        """
        number = check_preset_number(number, minimum=0)
        with self.open_presets() as store:
            store.erase(number)

    @property
    def has_presets(self) -> bool:
        """Whether the box can keep presets, for internal use."""
        return "presets" in self._description_fields and isinstance(self._link, SerialLink)

    @contextmanager
    def open_presets(self) -> Iterator[PresetStore]:
        """Yield the box's presets, or raise InputError if it has none. It is for internal use."""
        self.refresh()
        self._require_presets()
        assert isinstance(self._link, SerialLink)
        status_offset = self._description_fields["presets"]
        with self._translate_io_errors():
            yield PresetStore(self._link, status_offset, self._name, str(self._shape))

    def _create_preset_target(
        self, number: int | None, name: str | None, default_name: str
    ) -> PresetTarget | None:
        """Return where a load stores its look, or None without a `number`. Raise InputError if an
        argument is invalid.
        """
        if number is not None:
            self._require_presets()
        return PresetTarget.from_options(number, name, default_name)

    def _store_preset(self, target: PresetTarget, uploads: list[TableUpload]) -> tuple[int, int]:
        """Store `uploads` as `target` and select it. Return the tables and bytes sent."""
        shape_id = compute_shape_checksum(self._description_fields)
        with self.open_presets() as store:
            if store.shape_id != shape_id:
                raise LinkError(f"{self._name}: the box has been given another bitstream")
            byte_count = store.store(target, uploads)
        return len(uploads) if byte_count else 0, byte_count

    def _require_presets(self) -> None:
        """Raise InputError if the box cannot keep presets."""
        if not self.has_presets:
            raise InputError(f"{self._name}: {NO_PRESETS_MESSAGE}")
