"""`run_plant` drives any `Plant` through a `Link`. The bridge shares it, so it lives below both."""

from protocol.runner.pacing import run_plant

__all__ = ["run_plant"]
