"""Internal: filling in a page's template. Every script and style goes inside the page."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

_ASSETS = Path(__file__).parent / "assets"


def render(template: str, **values: Any) -> str:
    """Values are escaped, so a plant's name stays text."""
    environment = Environment(
        loader=FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(asset=_asset, bokeh=_bokeh(), **values)


def _asset(name: str) -> Markup:
    return Markup((_ASSETS / name).read_text(encoding="utf-8"))


@cache
def _bokeh() -> Markup:
    """BokehJS from Bokeh's wheel. The Python package takes a second to import and is not needed."""
    spec = find_spec("bokeh")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    scripts = (folder / name for name in ("bokeh.min.js", "bokeh-api.min.js"))
    return Markup("\n".join(script.read_text(encoding="utf-8") for script in scripts))
