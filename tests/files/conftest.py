import pytest

import flexjax as fj


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a history."""

    def read(content, **options):
        path = tmp_path / "history.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fj.read_history(path, **options)

    return read
