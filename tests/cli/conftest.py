import json
import sys

import pytest

from flwr_mvu import cli


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["flwr-mvu", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        output, errors = capsys.readouterr()
        if stop.value.code:
            return errors if stop.value.code == 2 else stop.value.code
        return json.loads(output) if "--json" in arguments else output

    return run
