import pytest

from smodjax import files


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return files.read(tmp_path / "data", **options)

    return read
