"""`python -m mtssm` is the `mtssm` command."""

from mtssm.cli import run

run()
