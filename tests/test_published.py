import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mtssm import published
from mtssm.errors import MtssmError

GAMMA = [1.323, 1.337, 1.310]


def test_the_filter_agrees_with_the_authors_own(real_data, shared):
    reference = pd.read_csv(shared / "reference" / "published_filter_states.csv")
    pd.testing.assert_frame_equal(published.filter_states(GAMMA), reference, rtol=0, atol=1e-5)


def test_the_likelihood_at_the_printed_means(real_data):
    assert published.log_likelihood(GAMMA) == pytest.approx(-23501.1555, abs=1e-3)


@pytest.mark.parametrize("coef", [-40, -3, 0, 12])
def test_the_filter_solves_its_equation_far_from_the_mode(real_data, coef):
    data = published.array()
    bigram = data["bigram"].values
    beta = coef * np.interp(bigram, [bigram.min(), bigram.max()], [-3, 3])
    states = published.filter_states([coef], model=2)
    z, v = (states[name].to_numpy().reshape(22, 71) for name in ("mode", "variance"))
    pi = 1 / (1 + np.exp(beta[:, None] - z[:, None]))
    score = (data["u"].values - pi).sum(axis=1)[:, 1:]
    np.testing.assert_allclose(score, 72 / (v[:, :-1] + 11) * np.diff(z), atol=1e-6)


def test_the_table_reproduces_the_paper(real_data):
    table = published.table()
    assert table.groupby("model").size().tolist() == [3, 1, 6]
    np.testing.assert_allclose(table["mean"], table["printed_mean"], atol=0.02)
    for limit in ("lower", "upper"):
        np.testing.assert_allclose(table[limit], table[f"printed_{limit}"], atol=0.06)
    assert table["ess"].min() > 300


def test_importance_sampling_finds_the_mean_and_not_the_mode():
    # The log of a Gamma(20) variable is skewed: its mode is log(20) and its mean digamma(20).
    from scipy.special import digamma

    def log_density(x):
        return np.sum(20 * x - np.exp(x), axis=1)

    sample, weights = published._importance(log_density, 2, 4096, 0)
    np.testing.assert_allclose(weights @ sample, digamma(20), atol=0.004)
    np.testing.assert_array_equal(sample, published._importance(log_density, 2, 4096, 0)[0])


def test_the_array_does_not_match_the_raw_file(real_data):
    counts = published.mismatch()
    assert counts["recorded"].to_dict() == {"HF": 502, "LF": 486, "NW": 513}
    assert counts["HF"].to_dict() == {"HF": 502, "LF": 478, "NW": 494}
    assert counts["unmatched"].sum() == 0
    assert published.array()["recorded"].sum() == counts["recorded"].sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: published.table([4]), "1, 2 or 3"),
        (lambda: published.table([]), "empty"),
        (lambda: published.table(draws=3), "draws"),
        (lambda: published.log_likelihood([1, 2]), "HF, LF, NW"),
        (lambda: published.filter_states([np.nan], model=2), "bigram"),
    ],
)
def test_bad_arguments_are_explained(real_data, call, message):
    with pytest.raises(MtssmError, match=message):
        call()


def test_importing_mtssm_does_not_load_it_or_the_file_readers():
    code = "import sys, mtssm, mtssm.datasets; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"mtssm.published", "pooch", "rdata"} & set(loaded.stdout.split())
