"""Run first by each Python that the tests start: workers, kernels, servers and commands."""

import gc
import sys

# With the usual 700, a tenth of the time goes into searching the libraries' objects for cycles.
gc.set_threshold(100_000, 10, 10)

# Jupyter installs this, and jsonschema then spends 2.5 s of every start on building its parsers.
# They check the format "iri", which neither charts nor notebooks use. Plain pytest, and so CI's
# smoke runs, still import it.
sys.modules["rfc3987_syntax"] = None
