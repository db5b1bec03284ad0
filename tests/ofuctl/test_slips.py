"""What the operator's commands say to a slip of the hand."""

import pytest
from typer.testing import CliRunner

from ofuctl import InputError, RunError
from ofuctl.cli.main import build_app
from protocol import client
from tests.ofuctl.watch.telemetry import health


@pytest.mark.parametrize(
    ("words", "kind", "advice"),
    [
        ("set oven", InputError, "one of --x-ref, --release"),
        ("set oven 50", InputError, "goes after --x-ref"),
        ("set oven xref=50", InputError, "give it as --x-ref"),
        ("set oven set-point=50", InputError, "give it as --x-ref"),
        ("set oven manual=5", InputError, "give it as --manual"),
        ("status Oven", RunError, "did you mean 'oven'?"),
    ],
)
def test_it_says_what_was_meant(words, kind, advice, monkeypatch):
    status = {"loops": [health() | {"plant": "oven"}]}
    monkeypatch.setattr(client, "request", lambda *_, **keys: status)
    error = CliRunner().invoke(build_app(), words.split()).exception
    assert isinstance(error, kind) and advice in str(error)
