"""Prints the lowest version that pyproject.toml allows of each dependency, extras included."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
del extras["dev"]
for requirement in sorted({*project["dependencies"]}.union(*extras.values())):
    name, _, bounds = requirement.partition(">=")
    if not bounds:
        sys.exit(f"pyproject.toml gives {requirement} no lower bound")
    print(f"{name}=={bounds.partition(',')[0]}")
