"""Internal: one wording for the mistakes in settings and configuration files."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from protocol.errors import InputError, LimitError

# One wrong letter in four is a slip.
_SLIP, _LONGEST_NAME = 0.75, 200

SchemaT = TypeVar("SchemaT", bound=BaseModel)


def near_miss(name: object, known: Iterable[str]) -> str | None:
    """The one of `known` that `name` is most likely a slip for, if any is that close."""
    by_letters = {_letters(candidate): candidate for candidate in known}
    nearest = get_close_matches(_letters(str(name)), by_letters, n=1, cutoff=_SLIP)
    return by_letters[nearest[0]] if nearest else None


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name[:_LONGEST_NAME].casefold()))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is unknown, and suggest the nearest of `known`."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    shown = str(name)[:60]
    nearest = get_close_matches(shown.lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {shown!r}; did you mean {by_lower_case[nearest[0]]!r}?"
    return f"unknown {kind} {shown!r}; choose from {', '.join(by_lower_case.values())}"


class Schema(BaseModel):
    """A frozen table of named values that refuses unknown names."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_names(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for name in values:
                if name not in known:
                    raise ValueError(unknown_name("setting", name, known))
        return values


def validate(
    schema: type[SchemaT], values: Any, where: str = "", error: type[InputError] = InputError
) -> SchemaT:
    """Check `values` against `schema`; raise `error` with each mistake, prefixed by `where`."""
    try:
        return schema.model_validate(values)
    except ValidationError as failure:
        mistakes = []
        for mistake in failure.errors():
            cause = mistake.get("ctx", {}).get("error")
            if isinstance(cause, LimitError):
                error = LimitError
            name = ".".join(str(part) for part in mistake["loc"])
            text = str(cause) if cause else mistake["msg"][0].lower() + mistake["msg"][1:]
            mistakes.append(f"{name}: {text}" if name else text)
        raise error((f"{where}: " if where else "") + "; ".join(mistakes)) from None
