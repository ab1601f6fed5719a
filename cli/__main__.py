"""Runs the command as `python -m pdpdoa.cli`."""

from . import main

main()
