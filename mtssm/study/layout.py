"""Where a study's responses lie, and what that means for its outcomes."""

import xarray as xr


def caveats(data: xr.Dataset, outcome: str) -> list[str]:
    """List the facts of layout and preparation that change what a finding on an outcome means."""
    return []
