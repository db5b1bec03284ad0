"""Internal: calling the user's command or webhook on a trip or an alarm."""

import http.client
import json
import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from ofuctl.output import printable
from ofuctl.watch.journal import Event
from protocol.endpoints import is_loopback
from protocol.errors import InputError, RunError
from protocol.outlet import Outlet
from protocol.platform import split_command
from protocol.validation import unknown_name

KINDS = ("trip", "alarm", "silent", "lost")
COMMAND_SECONDS = 30.0
WEBHOOK_SECONDS = 10.0
# Before the second and the third try.
RETRY_SECONDS = (2.0, 10.0)
_QUEUED = 100
_CLOSING_SECONDS = 2.0

Notice = dict[str, Any]


class Command:
    """Runs without a shell. The notice comes as JSON on its input, and in OFUCTL_* variables."""

    name = "the command"

    def __init__(self, line: str) -> None:
        try:
            self._words = split_command(line)
        except ValueError as error:
            raise InputError(f"--notify-command: {error}") from None
        if not self._words or not (program := shutil.which(self._words[0])):
            raise InputError(f"--notify-command: found no program to run in {line!r}")
        self._words[0] = program

    def __call__(self, notice: Notice) -> None:
        variables = {f"OFUCTL_{k.upper()}": printable(v or "") for k, v in notice.items()}
        try:
            subprocess.run(
                self._words,
                input=json.dumps(notice).encode() + b"\n",
                env=os.environ | variables,
                stdout=sys.__stderr__,  # our own output is for --json
                timeout=COMMAND_SECONDS,
                check=True,
            )
        except subprocess.CalledProcessError as error:
            raise RunError(f"exit status {error.returncode}") from None
        except subprocess.TimeoutExpired:
            raise RunError(f"it was ended after {COMMAND_SECONDS:g} s") from None
        except (OSError, ValueError) as error:
            raise RunError(str(error)) from None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following one would turn the POST into a GET, and lose the notice without a word."""

    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


class Webhook:
    """Posts the notice as JSON. Such an address is often a secret, so no message repeats it."""

    name = "the webhook"

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            host, usable = parts.hostname, parts.scheme in ("http", "https") and parts.port != 0
        except ValueError:
            host, usable = None, False
        if not (host and usable and url.isascii() and url.isprintable()) or " " in url:
            raise InputError("--notify-url must be an http:// or https:// address, without spaces")
        if parts.username is not None:
            raise InputError("--notify-url takes no user or password; use --notify-command")
        direct = host == "localhost" or is_loopback(host)
        proxies = urllib.request.ProxyHandler({} if direct else None)
        self._url, self._opener = url, urllib.request.build_opener(_NoRedirects, proxies)

    def __call__(self, notice: Notice) -> None:
        headers = {"Content-Type": "application/json", "User-Agent": "ofuctl"}
        post = urllib.request.Request(self._url, json.dumps(notice).encode(), headers)
        for pause in (*RETRY_SECONDS, None):
            try:
                self._opener.open(post, timeout=WEBHOOK_SECONDS).close()
                return
            except urllib.error.HTTPError as error:
                error.close()
                why, passing = f"HTTP status {error.code}", error.code >= 500 or error.code == 429
            except (OSError, ValueError, http.client.HTTPException) as error:
                why, passing = str(getattr(error, "reason", error)), True
            if pause is None or not passing:
                raise RunError(why)
            time.sleep(pause)


class Notifier:
    """Each receiver has a thread and a queue, so a stuck one holds up nothing else.

    `on_failure` is told the plant and what went wrong, on that thread.
    """

    def __init__(
        self,
        receivers: Sequence[Command | Webhook],
        kinds: str,
        endpoint: str,
        on_failure: Callable[[str | None, str], object],
    ) -> None:
        self._on_failure = on_failure
        self._kinds = [kind.strip() for kind in kinds.split(",")]
        for kind in self._kinds:
            if kind not in KINDS:
                raise InputError(f"--notify-on: {unknown_name('event', kind, KINDS)}")
        self._endpoint = endpoint
        self._outlets: dict[Command | Webhook, Outlet[Notice]] = {
            receiver: Outlet(partial(self._deliver, receiver), _QUEUED) for receiver in receivers
        }
        self._lost = dict.fromkeys(receivers, 0)

    def announce(self, event: Event) -> None:
        if event.kind not in self._kinds:
            return
        notice = {
            "event": event.kind,
            "plant": event.plant,
            "cause": event.cause,
            "text": event.text if event.plant is None else f"{event.plant}: {event.text}",
            "time": datetime.fromtimestamp(event.time).astimezone().isoformat(timespec="seconds"),
            "controller": self._endpoint,
        }
        for outlet in self._outlets.values():
            outlet.write(notice)

    def close(self) -> None:
        for outlet in self._outlets.values():
            outlet.close(_CLOSING_SECONDS)

    def _deliver(self, receiver: Command | Webhook, notice: Notice) -> None:
        try:
            receiver(notice)
        except RunError as error:
            text = f"{receiver.name} failed to pass on the {notice['event']} event: {error}"
            self._on_failure(notice["plant"], text)
        if lost := self._outlets[receiver].lost - self._lost[receiver]:
            self._lost[receiver] += lost
            self._on_failure(None, f"{receiver.name} fell behind, and missed {lost} events")
