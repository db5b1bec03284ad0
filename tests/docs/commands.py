"""Checking a shell command from the manual without running it."""

import re
import shlex
import tomllib
from functools import cache
from importlib.util import find_spec

from typer.main import get_command

from ofuctl.cli.main import build_app
from tests.docs.pages import ROOT

_OUR_PATH = re.compile(r"(?<![\w/.-])(?:deploy|examples|docs|tests|\.ci)/[\w@*./-]*")


@cache
def command_line():
    return get_command(build_app())


def options_of(name):
    """Of a command; of ofuctl itself if `name` is None."""
    command = command_line().commands[name] if name else command_line()
    return {"--help"}.union(*(each.opts + each.secondary_opts for each in command.params))


def parse(words):
    """The values that the real command would get. A wrong flag, value or argument raises."""
    name, *arguments = words
    return command_line().commands[name].make_context(name, arguments).params


def check_mention(text):
    """What `text` names must exist. It may be part of a command, with placeholders."""
    if found := re.match(r"ofuctl ([a-z]\w*)?", text):
        assert found[1] in {None, *command_line().commands}, f"no such command: {text}"
        flags = set(re.findall(r"(?<!\S)--[\w-]+", text))
        assert flags <= options_of(found[1]), f"no such option: {text}"
    for path in _OUR_PATH.findall(text):
        assert any(ROOT.glob(path)), f"no such file: {path}"
    for module in re.findall(r"python -m ([\w.]+)", text):
        assert find_spec(module), f"no such module: {module}"
    if found := re.match(r"make (\w+)", text):
        assert f"\n{found[1]}:" in (ROOT / "Makefile").read_text(), f"no such target: {text}"
    if found := re.search(r"pip install '?\.\[(.*?)]", text):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert set(found[1].split(",")) <= set(project["optional-dependencies"]), text


def check_line(line):
    """As `check_mention`, and a whole ofuctl command must parse."""
    check_mention(line)
    if re.match(r"ofuctl \w", line) and "--help" not in line:
        parse(shlex.split(line.removesuffix("&"))[1:])
