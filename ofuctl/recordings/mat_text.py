"""Internal: variables that hold users' text, in the form that can be appended to a .mat file.

SciPy writes text as UTF-8 with its length in characters, of which Octave reads that many bytes:
"°C" becomes "°". The file format also allows UTF-16 and UTF-32, which both read whole.
"""

import struct
import sys

import numpy as np

from protocol.arrays import Array

# From "MAT-File Format", level 5: the types of data elements, and the classes of arrays.
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS = 1, 2, 4, 6
_FIELD_NAME_BYTES = 32
_ORDER = "le" if sys.byteorder == "little" else "be"

Value = str | tuple[str, ...] | Array | dict[str, "Value"]


def variable(name: str, value: Value) -> bytes:
    """Text, a column of cells from a tuple, a column of numbers, or a struct from a dict."""
    if isinstance(value, str):
        code, bits = (_UTF16, 16) if max(value, default="") <= "\uffff" else (_UTF32, 32)
        kind, shape = _CHAR_CLASS, (int(bool(value)), len(value))
        data = _element(code, value.encode(f"utf-{bits}-{_ORDER}", "replace"))
    elif isinstance(value, tuple):
        kind, shape = _CELL_CLASS, (len(value), 1)
        data = b"".join(variable("", entry) for entry in value)
    elif isinstance(value, dict):
        kind, shape = _STRUCT_CLASS, (1, 1)
        fields = b"".join(field.encode().ljust(_FIELD_NAME_BYTES, b"\0") for field in value)
        data = struct.pack("=Ii", 4 << 16 | _INT32, _FIELD_NAME_BYTES) + _element(_INT8, fields)
        data += b"".join(variable("", entry) for entry in value.values())
    else:
        kind, shape = _DOUBLE_CLASS, (len(value), 1)
        data = _element(_DOUBLE, np.asarray(value, float).tobytes())
    head = _element(_UINT32, struct.pack("=II", kind, 0))
    head += _element(_INT32, struct.pack("=ii", *shape)) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + data)


def _element(code: int, data: bytes) -> bytes:
    return struct.pack("=II", code, len(data)) + data + bytes(-len(data) % 8)
