"""Internal: finding the user's own code, beside the scenario or on Python's path."""

import sys
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from protocol.errors import InputError
from protocol.validation import unknown_name


def import_object(reference: str, folder: Path) -> Any:
    """The object that `module:name` or `path/to/file.py:name` refers to."""
    module_name, _, name = reference.rpartition(":")
    if not (module_name and name):
        raise InputError(f"{reference!r} must have the form module:Name")
    if module_name.endswith(".py"):
        folder, module_name = (folder / module_name).parent, Path(module_name).stem
    module = import_from(module_name, folder)
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{module_name}: {unknown_name('name', name, public)}") from None


def import_from(module_name: str, folder: Path) -> ModuleType:
    # The folder stays on the path, as a script's does, since the module may import more later.
    if (entry := str(folder.resolve())) not in sys.path:
        sys.path.insert(0, entry)
    try:
        module = import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {error}") from error
    own, found = folder / f"{module_name}.py", getattr(module, "__file__", None)
    if own.is_file() and not (found and Path(found).is_file() and own.samefile(found)):
        raise InputError(
            f"{own} cannot be loaded, as another module is called {module_name}; rename the file"
        )
    return module
