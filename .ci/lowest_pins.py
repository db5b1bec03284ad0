"""Prints the lowest version allowed of each dependency and extra, of this project or a folder's."""

import sys
import tomllib
from pathlib import Path

path = Path(__file__).parents[1].joinpath(*sys.argv[1:], "pyproject.toml")
project = tomllib.loads(path.read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
extras.pop("dev", None)
for requirement in sorted({*project["dependencies"]}.union(*extras.values())):
    name, _, bounds = requirement.partition(">=")
    if not bounds:
        sys.exit(f"pyproject.toml gives {requirement} no lower bound")
    print(f"{name}=={bounds.partition(',')[0]}")
