"""Internal: which requests the panel's web server refuses, and why."""

import re
import secrets
from email.message import Message as Headers

# Any other name means that a foreign site has pointed its own name at this machine.
# Any port will do, since ssh may forward from another.
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)


def refuse_viewer(headers: Headers) -> str | None:
    hosts = headers.get_all("Host", ["127.0.0.1"])
    if len(hosts) > 1 or not _LOCAL_HOST.fullmatch(hosts[0]):
        return "open this page as 127.0.0.1 or localhost"
    if any(origin != f"http://{hosts[0]}" for origin in headers.get_all("Origin", ())):
        return "requests from another origin are refused"
    return None


def refuse_operator(headers: Headers, token: str | None) -> str | None:
    """`token` is None where the panel only reads."""
    if refusal := refuse_viewer(headers):
        return refusal
    if "Host" not in headers or headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        return "requests from another origin are refused"
    if token is None:
        return "this panel only reads; start ofuctl watch with --operate"
    given = headers.get("Authorization", "").encode(errors="replace")
    if not secrets.compare_digest(given, f"Bearer {token}".encode()):
        return "the token is missing or old; open the address that ofuctl watch printed"
    return None
