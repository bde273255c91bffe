import pytest

from jaxda.cli import main


@pytest.fixture
def command(capsys):
    """Run the command line; give its exit code, its output and its errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return run
