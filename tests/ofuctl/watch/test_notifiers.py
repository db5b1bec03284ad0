"""The command and the webhook, with a real program and a real web server at the other end."""

import json
import queue
import shlex
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ofuctl.watch import notifiers
from ofuctl.watch.journal import Event
from ofuctl.watch.notifiers import Command, Notifier, Webhook
from protocol.errors import InputError
from tests.support.waiting import wait_until

PLANT = "a; echo $(b) `c` \"d\" 'e' {text} %s °\n\0"
TRIP = Event(1_700_000_000.0, PLANT, "trip", "tripped: too hot", "x_max")


def python(code, *arguments):
    return Command(shlex.join([sys.executable, "-I", "-S", "-c", code, *map(str, arguments)]))


def notifier(*receivers):
    failures = queue.Queue()
    return Notifier(receivers, "trip, alarm", "here", lambda _, text: failures.put(text)), failures


@pytest.fixture
def hook():
    """It answers with its `statuses` in turn, and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.statuses.pop(0) if server.statuses else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.statuses = queue.Queue(), []
        server.url = f"http://127.0.0.1:{server.server_port}/secret"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_the_command_gets_a_name_as_data(tmp_path):
    code = """import json, os, sys
told = json.load(sys.stdin), os.environ["OFUCTL_PLANT"], sys.argv[2:]
with open(sys.argv[1] + "~", "w") as file: json.dump(told, file)
os.replace(sys.argv[1] + "~", sys.argv[1])"""
    told = tmp_path / "what it was told"
    notifier(python(code, told, "$OFUCTL_PLANT"))[0].announce(TRIP)
    wait_until(told.exists)
    notice, variable, arguments = json.loads(told.read_text())
    assert (notice["event"], notice["plant"], notice["cause"]) == ("trip", PLANT, "x_max")
    assert variable == PLANT[:-2] + r"\n\x00" and arguments == ["$OFUCTL_PLANT"]


def test_a_command_that_fails_or_hangs_is_reported(monkeypatch):
    failing, failures = notifier(python("raise SystemExit(3)"))
    failing.announce(TRIP)
    assert "exit status 3" in failures.get(timeout=60)
    monkeypatch.setattr(notifiers, "COMMAND_SECONDS", 0.05)
    hanging, failures = notifier(python("import time; time.sleep(100)"))
    hanging.announce(TRIP)
    assert "was ended" in failures.get(timeout=60)


def test_a_stuck_receiver_holds_up_no_other_and_its_losses_are_told(hook):
    entered, freed = threading.Event(), threading.Event()

    def stuck(notice):
        entered.set()
        freed.wait()

    stuck.name = "it"
    both, failures = notifier(stuck, Webhook(hook.url))
    both.announce(Event(1.0, "rig", "silent", "not asked for"))
    for _ in range(104):
        both.announce(TRIP)
        assert hook.posts.get(timeout=60)["plant"] == PLANT and entered.wait(60)
    freed.set()
    assert failures.get(timeout=60) == "it fell behind, and missed 3 events"


@pytest.mark.parametrize(("statuses", "tries"), [([503, 429, 500], 3), ([302], 1), ([404], 1)])
def test_the_webhook_is_tried_again_only_where_that_may_help(hook, monkeypatch, statuses, tries):
    monkeypatch.setattr(notifiers, "RETRY_SECONDS", (0, 0))
    hook.statuses += statuses
    posting, failures = notifier(Webhook(hook.url))
    posting.announce(TRIP)
    failure = failures.get(timeout=60)
    assert f"HTTP status {statuses[-1]}" in failure and "secret" not in failure
    assert hook.posts.qsize() == tries


@pytest.mark.parametrize(
    ("make", "text"),
    [
        *((Command, line) for line in ("", "no-such-program-here x", "echo 'open")),
        *((Webhook, url) for url in ("", "127.0.0.1/a", "ftp://127.0.0.1", "http://127.0.0.1:x")),
        (Webhook, "http://user:password@127.0.0.1/"),
        (lambda kinds: Notifier([], kinds, "", print), "trip,alram"),
    ],
)
def test_a_mistake_is_refused_at_the_start_and_not_at_the_first_trip(make, text):
    with pytest.raises(InputError, match="--notify-"):
        make(text)
