"""Every page of the manual, present and future, is held to what the code does."""

import tomllib
from contextlib import closing
from urllib.parse import unquote, urlsplit

import pytest

from controller_service.service.config import Config
from ofuctl import InputError, Settings
from ofuctl.bridge.config import load_bridge
from ofuctl.studies.study import SeedChoice, load_study
from plant_sim import load_scenario
from tests.docs.commands import check_line, check_mention
from tests.docs.pages import PAGES, ROOT, read_page
from tests.docs.reader import Reader

MOST_WORDS = 22_000
READERS = {
    "service": lambda path: Config.load(path, {}),
    "bridge": load_bridge,
    "scenario": lambda path: load_scenario(path).build(seed=0).close(),
    "study": lambda path: load_study(path, SeedChoice()),
    "settings": lambda path: Settings.parse({"n": 1, "m": 1} | tomllib.loads(path.read_text())),
}

every_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)


@pytest.fixture
def follow(service, start_service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def follow(path):
        with closing(Reader(service, start_service, monkeypatch)) as reader:
            for block in read_page(path).blocks:
                print("following", block.where)
                reader.follow(block)

    return follow


def check_links(path):
    for link in read_page(path).links:
        url = urlsplit(link)
        if not url.scheme:
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            assert target.exists(), f"no such file: {link}"
            assert not url.fragment or url.fragment in read_page(target).anchors, link


def check_code(path, scratch):
    page = read_page(path)
    for span in page.spans:
        check_mention(span)
    for block in page.blocks:
        assert block.language, f"{block.where} names no language"
        assert block.marks.keys() <= {"no-run", "verdict", "file"}, block.where
        if block.language == "sh":
            for line in block.lines:
                check_line(line)
        elif block.language == "python":
            compile(block.text, block.where, "exec")
        elif block.language == "toml":
            check_toml(block, scratch / "block.toml")


def check_toml(block, file):
    file.write_text(block.text, encoding="utf-8")
    refusals = []
    for kind, read in READERS.items():
        try:
            read(file)
        except InputError as error:
            refusals.append(f"as {kind}: {error}")
    assert len(refusals) < len(READERS), "\n".join([f"nothing reads {block.where}", *refusals])


@every_page
def test_links_resolve(path):
    check_links(path)


@every_page
def test_commands_and_files_are_understood(path, tmp_path):
    check_code(path, tmp_path)


@every_page
def test_the_examples_run(path, follow):
    follow(path)


def test_the_readme_leads_to_every_page():
    linked = {ROOT / urlsplit(link).path for link in read_page(PAGES[0]).links}
    assert set(PAGES[1:]) <= linked


def test_the_manual_stays_short():
    assert sum(len(path.read_text(encoding="utf-8").split()) for path in PAGES) < MOST_WORDS


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[x](absent.md)", "no such file"),
        ("# One\n[x](#two)", "#two"),
        ("`ofuctl statis`", "no such command"),
        ("`ofuctl status --fast`", "no such option"),
        ("`make tea`", "no such target"),
        ("```sh no-run\nofuctl bench --length long\n```", "valid"),
        ("```toml\n[service]\nstat = 'state'\n```", "nothing reads"),
        ("```sh\nofuctl plant no-such-plant\n```", "no-such-plant"),
        ("```sh\nofuctl status --connect ipc://elsewhere\n```", "no-run"),
        ("```python\nfrom ofuctl import Link\nLink(plant='a', n=1, m=1, umax=1)\n```", "umax"),
    ],
)
def test_a_wrong_page_is_caught(text, complaint, tmp_path, follow):
    path = tmp_path / "wrong.md"
    path.write_text(text)
    with pytest.raises(Exception, match=complaint):
        check_links(path)
        check_code(path, tmp_path)
        follow(path)
