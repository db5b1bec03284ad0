"""Lets `python -m ofuctl` stand for `ofuctl`."""

from ofuctl.cli.main import main

main()
