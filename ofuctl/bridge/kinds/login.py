"""A user name, and a password that the config never holds itself."""

import os
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, SecretStr, model_validator

from ofuctl.bridge.kinds.signals import Text
from protocol.files import unicode_encoding
from protocol.validation import Schema

WHERE_PASSWORDS_GO = "give user, and password_env or password_file"


class Login(Schema):
    user: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    _password: SecretStr | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_password(cls, values: Any) -> Any:
        if isinstance(values, dict) and "password" in values:
            raise ValueError(f"a password does not belong in the config; {WHERE_PASSWORDS_GO}")
        return values

    @property
    def password(self) -> str | None:
        return self._password.get_secret_value() if self._password else None

    def with_password(self, folder: Path, *files: str) -> Self:
        """With the password fetched, and the keys named by `files` made paths from `folder`."""
        paths = {
            key: folder / Path(name).expanduser() for key in files if (name := getattr(self, key))
        }
        for key, path in paths.items():
            if not path.is_file():
                raise ValueError(f"{key}: there is no file {path}")
        table = self.model_copy(update={key: str(path) for key, path in paths.items()})
        if self.password_env or self.password_file:
            table._password = SecretStr(self._fetch(folder))
        return table

    def without_password(self, text: str) -> str:
        """For what a library or a server says, which might quote it."""
        return text.replace(self.password, "…") if self.password else text

    def _fetch(self, folder: Path) -> str:
        # No message repeats these keys' values: the password itself may have been typed there.
        if not self.user or (self.password_env and self.password_file):
            raise ValueError(WHERE_PASSWORDS_GO)
        if self.password_env:
            if not (password := os.environ.get(self.password_env)):
                raise ValueError("the environment variable that password_env names is not set")
            return password
        try:
            data = (folder / Path(str(self.password_file)).expanduser()).read_bytes()
            lines = data.decode(unicode_encoding(data)).splitlines()
        except OSError as error:
            raise ValueError(f"password_file cannot be read: {error.strerror}") from None
        except UnicodeError:
            raise ValueError("password_file is not Unicode text") from None
        if not (lines and lines[0]):
            raise ValueError("password_file has no password in its first line")
        return lines[0]
