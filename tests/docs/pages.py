"""The manual's pages, taken apart into blocks, code spans, links and anchors."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_SETUP = re.compile(r"<!-- setup:\s*(.*?)\s*-->", re.DOTALL)


@dataclass(frozen=True)
class Block:
    """A fenced block. The words after its language are marks: no-run, verdict and file=NAME."""

    where: str
    language: str
    marks: dict[str, str]
    text: str

    @property
    def lines(self):
        """Of a shell block: the commands, without comments."""
        lines = self.text.replace("\\\n", " ").splitlines()
        return [bare for line in lines if (bare := re.sub(r"(^|\s)#.*", "", line).strip())]


@dataclass(frozen=True)
class Page:
    blocks: list[Block]
    spans: list[str]
    links: list[str]
    anchors: set[str]


@cache
def read_page(path):
    page = Page([], [], [], set())
    tokens = MarkdownIt().enable("table").parse(path.read_text(encoding="utf-8"))
    for before, token in zip([None, *tokens], tokens, strict=False):
        where = f"{path.name}:{token.map[0] + 1}" if token.map else path.name
        if token.type == "fence":
            language, *marks = token.info.split() or [""]
            marks = dict(mark.partition("=")[::2] for mark in marks)
            page.blocks.append(Block(where, language, marks, token.content))
        elif token.type == "html_block" and (setup := _SETUP.match(token.content)):
            page.blocks.append(Block(where, "python", {}, setup[1]))
        elif token.type == "inline":
            if before.type == "heading_open":
                title = "".join(child.content for child in token.children)
                page.anchors.add(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-"))
            for child in token.children:
                if child.type == "code_inline":
                    page.spans.append(child.content)
                elif target := child.attrs.get("href") or child.attrs.get("src"):
                    page.links.append(target)
    return page
