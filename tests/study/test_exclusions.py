"""The exclusions of a fit are all the trials that it was not fitted to."""

from pathlib import Path

import numpy as np
import pytest

import mtssm
from mtssm.errors import MtssmError
from mtssm.fits.fitted import Fitted

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
MISSING = "rating/10 is missing or infinite"


@pytest.fixture(scope="module")
def raw():
    """A study whose first subject has no rating, and whose second always gives the same."""
    raw = mtssm.datasets.demo(subjects=8, stimuli=12)
    rating = np.random.default_rng(0).normal(size=(8, 12))
    rating[0], rating[1], rating[2, :3] = np.nan, 0.5, [np.nan, np.inf, np.nan]
    return raw.assign({"rating/10": (("subject", "trial"), rating)})


def fitted(data, outcome="`rating/10`"):
    return mtssm.fit(data, f"{outcome} ~ type", draws=10, seed=0, progress=False)


def test_a_fit_lists_the_trials_that_lack_its_outcome(raw, tmp_path):
    data = mtssm.prepare(raw, keep={"warm-up": raw["trial"] > 1}, steps=11)
    fit = fitted(data, "within_z(`rating/10`)")
    table = mtssm.exclusions(fit)
    unused = np.argwhere(~Fitted.of(fit).spec.cells) + 1
    assert table[["subject", "trial"]].values.tolist() == unused.tolist()
    assert mtssm.exclusions(fit, "reason").T.to_dict("list") == {
        "warm-up": [8, 0],
        MISSING: [13, 1],
        "rating/10 does not vary within the subject": [11, 1],
    }
    assert mtssm.exclusions(fit, "subject")["kept"].tolist() == [0, 0, 9, *[11] * 5]
    assert mtssm.exclusions(mtssm.load(mtssm.save(fit, tmp_path / "fit.nc"))).equals(table)
    assert mtssm.exclusions(fitted(data, "x"), "reason").equals(mtssm.exclusions(data, "reason"))


def test_a_whole_tables_fit_lists_the_rows_that_lack_its_outcome(raw):
    table = mtssm.measures(raw)
    lacking = table[~np.isfinite(table["rating/10"])][["subject", "trial"]].values.tolist()
    own = table[["subject", "trial", "type", "rating/10"]].copy()
    own.attrs = {}
    for fit in (fitted(table), fitted(own)):
        assert mtssm.exclusions(fit).values.tolist() == [[*ids, MISSING] for ids in lacking]
        assert mtssm.exclusions(fit, "subject")["kept"].tolist() == [0, 12, 9, *[12] * 5]
    assert mtssm.exclusions(fitted(table, "MAD")).empty


def test_a_table_that_lacks_trials_is_refused_with_their_counts(raw):
    keep = {"warm-up": raw["trial"] > 1}
    table = mtssm.measures(raw, keep=keep)
    with pytest.raises(MtssmError, match=r"no row for 16 trial.*with_measure") as raised:
        mtssm.exclusions(fitted(table[table["trial"] < 12]))
    for count in (f"{MISSING} (12)", "warm-up (8)", "removed from the table (8)"):
        assert count in str(raised.value)
    advised = mtssm.with_measure(mtssm.prepare(raw, keep=keep, steps=11), raw, "MAD")
    assert mtssm.exclusions(fitted(advised, "MAD"))["reason"].tolist() == ["warm-up"] * 8


def test_a_part_of_a_switching_fit_has_the_exclusions_of_the_whole():
    fit = mtssm.load(Path(__file__).parents[1] / "saved" / "switching_fit_v1.nc")
    assert mtssm.exclusions(fit["stray"]).equals(mtssm.exclusions(fit))
