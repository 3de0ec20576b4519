"""`python -m mtssm` is the `mtssm` command."""

from mtssm.cli import main

raise SystemExit(main())
