import warnings

import pytest

from lutloom.gen.formats.readers import load


@pytest.fixture
def read(tmp_path):
    """Load text or bytes from a file without a suffix. An unexpected warning fails the test."""

    def load_content(content, choice="", *, name="look", warns=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.warns(match=warns) if warns else warnings.catch_warnings(action="error"):
            return load(f"{tmp_path / name}{choice}", **options)

    return load_content
