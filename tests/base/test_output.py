import pytest

from lutloom.base.errors import InputError
from lutloom.base.output import open_staging_directory, write_files


def test_a_failure_leaves_the_old_files_and_no_new_directory(tmp_path):
    write_files(tmp_path / "old", {"a": "kept"})
    for directory in ("old", "new/deeper"):
        with (
            pytest.raises(KeyboardInterrupt),
            open_staging_directory(tmp_path / directory) as staging_directory,
        ):
            (staging_directory / "a").write_text("lost")
            raise KeyboardInterrupt
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "old"]
    assert (tmp_path / "old/a").read_text() == "kept"


def test_a_file_as_the_output_directory_is_rejected(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="file: cannot write"):
        write_files(tmp_path / "file", {"a": "x"})
