import pytest

from fairshare_cache.__main__ import main
from fairshare_cache.simulate import read_trace


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in `tmp_path`, and returns its output."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            returned = main(command.split())
        except SystemExit as exit:
            returned = exit.code
        output = capsys.readouterr()
        assert returned == status, output.err
        return output

    return run


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_trace(path, **options))

    return read
