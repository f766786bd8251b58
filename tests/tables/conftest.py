import pytest

from csslm import read_table


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", **options)

    return write_and_read
