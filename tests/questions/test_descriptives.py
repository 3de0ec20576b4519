"""Descriptives, effect sizes and within_z, against plain pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.cli import main
from tests import generated

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo().isel(subject=slice(None, None, 2))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(14), 24), "a": ["p", "q"] * 168})
    table["b"], table["age"] = rng.choice(["u", "v"], 336, p=[0.6, 0.4]), table["subject"] + 20.5
    table["group"] = np.where(table["subject"] < 5, "old", "young")
    noise = rng.normal(size=336) + rng.normal(size=14)[table["subject"]]
    return table.assign(v=20 + (table["a"] == "q") * table["subject"] / 3 + noise)


def test_typicality_has_the_published_means_and_dz(raw_typicality):
    raw = raw_typicality
    right = raw["correct"] == 1
    means = mtssm.descriptives(raw, "Condition", keep=right)
    assert means.loc[("MAD", "Atypical"), "M"] == pytest.approx(343.80, abs=0.005)
    assert means.loc[("MAD", "Typical"), "M"] == pytest.approx(172.21, abs=0.005)
    assert means.loc["error_rate", "trials"].sum() == 1140
    fit = mtssm.fit(mtssm.measures(raw, keep=right), "MAD ~ Condition")
    assert abs(mtssm.effect_sizes(fit)["d"].item()) == pytest.approx(0.869, abs=5e-4)


def test_errors_are_counted_without_practice(raw):
    right, real = raw["correct"] == 1, raw["trial"] > raw["trial"][9]
    every = mtssm.measures(raw, keep=real)
    expected = 1 - every.groupby(["type", "subject"])["correct"].mean().groupby("type").mean()
    for keep in (real, {"wrong": right, "practice": real}, right & real):
        errors = mtssm.descriptives(raw, "type", keep=keep).loc["error_rate"]
        np.testing.assert_allclose(errors["M"], expected[errors.index])
    assert "error_rate" in repr(mtssm.descriptives(raw, ["type", "group"]))
    with pytest.raises(MtssmError, match="typo"):
        mtssm.descriptives(raw, "typo")


def test_d_and_its_interval_follow_from_the_t_test(table):
    dz = mtssm.effect_sizes(mtssm.fit(table, "v ~ a * b")).iloc[0]
    means = table.groupby(["subject", "a", "b"])["v"].mean().unstack().mean(axis=1).unstack()
    paired = stats.ttest_rel(means["q"], means["p"]).statistic, 13, np.sqrt(1 / 14)
    fit = mtssm.fit(table, "v ~ a * group")
    sizes = mtssm.effect_sizes(fit, "group", by="a")
    assert sizes.index.equals(mtssm.contrasts(fit, "group", by="a").index)
    means = table[table["a"] == "q"].groupby("subject")["v"].mean().to_numpy()
    apart = stats.ttest_ind(means[5:], means[:5]).statistic, 12, np.sqrt(1 / 5 + 1 / 9)
    for row, kind, (t, df, scale) in ((dz, "dz", paired), (sizes.iloc[1], "ds", apart)):
        assert (row["kind"], row["d"]) == (kind, pytest.approx(t * scale))
        tails = stats.nct.cdf(t, df, [row["lower"] / scale, row["upper"] / scale])
        np.testing.assert_allclose(tails, [0.975, 0.025], atol=1e-5)


def test_dz_says_who_lacks_a_level(table):
    fit = mtssm.fit(table.query("subject > 0 or a == 'p'"), "v ~ a")
    with pytest.warns(MtssmWarning, match="leaves out 1 subject"):
        assert mtssm.effect_sizes(fit)["subjects"].item() == 13


def test_within_z_is_the_z_score_of_the_subjects_who_have_one(table):
    table = table.assign(v=table["v"].where(table["subject"] > 0, 0.1)).iloc[:-23]
    with pytest.warns(MtssmWarning, match="one trial, or the same value"):
        fit = mtssm.fit(table, "within_z(log(v)) ~ a")
    rest = table.query("0 < subject < 13")
    z = np.log(rest["v"]).groupby(rest["subject"]).transform(lambda v: stats.zscore(v, ddof=1))
    expected = mtssm.contrasts(mtssm.fit(rest.assign(z=z), "z ~ a"))
    np.testing.assert_allclose(mtssm.contrasts(fit), expected, rtol=1e-4)
    assert "standardised within each subject" in mtssm.methods(fit)
    assert fit.attrs["lme4"].startswith("ave(log(v), subject, FUN = scale) ~")
    for formula in ("v ~ within_z(age)", "within_z(age) ~ a"):
        with pytest.raises(MtssmError, match=r"within_z (is for|takes)"):
            mtssm.fit(table, formula)


@pytest.mark.parametrize("name", ["group", "age"])
def test_within_z_tests_nothing_between_subjects(table, name):
    fit = mtssm.fit(table, f"within_z(v) ~ a * {name}")
    assert mtssm.effects(fit)["p"].isna().tolist() == [False, True, False]
    assert f"The effect of {name} was not tested" in mtssm.findings(fit)[1]
    assert len(mtssm.contrasts(fit, "a", by=name)) > 1
    for ask in (mtssm.contrasts, mtssm.effect_sizes) if name == "group" else (mtssm.trends,):
        with pytest.raises(MtssmError, match="removes all differences"):
            ask(fit, name)


def test_within_z_points_out_a_variable_that_is_partly_between_subjects(table):
    table = table.assign(cell=table["group"] + table["a"], dose=table["age"] + table.index % 2)
    for name, share in (("cell", "100%"), ("dose", "98%")):
        with pytest.warns(MtssmWarning, match=f"{share} of the variation in {name} lies between"):
            mtssm.fit(table, f"within_z(v) ~ {name}")
    assert "lies between" not in str(mtssm.findings(mtssm.fit(table, "within_z(v) ~ a * b")))


@pytest.mark.parametrize("model", ["table", "path", "side"])
def test_d_has_the_sign_of_a_clear_contrast_in_generated_studies(model):
    fit = generated.study(1, model=model).fit
    pairs, sizes = mtssm.contrasts(fit, "cue", p=True), mtssm.effect_sizes(fit, "cue")
    assert (pairs["mean"] * sizes["d"] > 0)[pairs["p"] < 0.01].all()
    assert sizes.eval("lower < d < upper").all()


def test_the_command_line_and_the_report_give_all_three(tmp_path, capsys):
    page = tmp_path / "report.html"
    assert main(["fit", "--formula", "within_z(MAD) ~ type * group", "--report", str(page)]) == 0
    for text in (capsys.readouterr().out, page.read_text("utf-8")):
        assert all(part in text for part in ("error_rate", "Effect sizes", "group was not tested"))


def test_the_error_rate_obeys_a_rule_that_no_error_happens_to_pass():
    raw = mtssm.datasets.demo(subjects=12, stimuli=24)
    table = mtssm.descriptives(raw, "type", keep={"slow": mtssm.trial_values(raw, "RT") < 950})
    assert table.loc["error_rate", "trials"].tolist() == table.loc["MAD", "trials"].tolist()
    assert (table.loc["error_rate", "M"] == 0).all()
