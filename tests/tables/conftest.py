import pytest

import symcat as sc


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as the file data.csv."""

    def read_content(content, **arguments):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sc.read_table(path, **arguments)

    return read_content
