"""The multiverse: each row against its own fit, and the joint test against brute force."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mtssm
from mtssm.errors import collected
from mtssm.questions.agreement import adjusted_p
from mtssm.questions.tables import adjusted
from mtssm.widgets import ExplorePanel
from mtssm.workflow.views import MULTIVERSE
from tests.oracles import sign_flip_p

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
NUMBERS = ["mean", "sd", "lower", "upper", "t", "df", "p"]
SHORT = {"short": {"steps": 21}}


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=12, stimuli=24)


def multiverse(raw, terms, contrast=None, **options):
    usual = {"rules": {}, "preparations": SHORT, "outcomes": ["MAD", "AUC"], "progress": False}
    return mtssm.multiverse(raw, terms, contrast, **usual | options)


def assert_row(row, table, label):
    assert row[NUMBERS].to_numpy(float) == pytest.approx(table.loc[label, NUMBERS], rel=1e-9)


def test_each_row_is_what_fit_and_contrasts_give(raw):
    right, terms = raw["correct"] == 1, "type * group"
    fewer = (raw["type"] != "LF") & (raw["stimulus"] != raw["stimulus"][0, 0])
    rules = {"all": None, "some": mtssm.within_sd(raw, "RT", 1.5) & (raw["subject"] != 3) & fewer}
    preparations = SHORT | {"ms": {"every": 60, "align": "movement"}}
    families = dict.fromkeys(["side", "deviation", "within_z(MAD)", "log(rt)"], "gaussian")
    families |= {"xpos_flips": "poisson", "sample_entropy": "gaussian"}
    options = {"rules": rules, "preparations": preparations, "outcomes": families, "seed": 5}
    many = multiverse(raw, terms, "NW - HF", keep=right, **options)
    assert len(many) == 2 * (2 * 2 + 4) == many["p"].count()
    for name, rows in many.groupby("rule"):
        keep = right if name == "all" else right & rules[name]
        table = mtssm.measures(raw, keep=keep)
        for _, row in rows.iterrows():
            how = preparations.get(row["preparation"])
            data = mtssm.prepare(raw, keep=keep, **how) if how else table
            formula = terms if row["outcome"] == "side" else f"{row['outcome']} ~ {terms}"
            fit = mtssm.fit(data, formula, seed=5, family=families[row["outcome"]], progress=False)
            assert_row(row, mtssm.contrasts(fit, "type", p=True), "NW - HF")
    assert many.attrs["p"] == many["p_adjusted"].min() and (many["p_adjusted"] >= many["p"]).all()


def test_pairs_simple_effects_interactions_and_slopes(raw):
    terms, table = "type * group + poly(bigram, 2)", mtssm.measures(raw)
    fit = mtssm.fit(table, f"MAD ~ {terms}")
    for wanted, own in {
        "HF - NW": mtssm.contrasts(fit, "type", reference="NW"),
        "B - A, at LF": mtssm.contrasts(fit, "group", by="type"),
        "(NW - LF) x (B - A)": mtssm.contrasts(fit, ["type", "group"]),
        "bigram": mtssm.trends(fit, "bigram"),
    }.items():
        row = multiverse(raw, terms, wanted).iloc[0]
        assert_row(row, own, wanted)
        assert row["effect"] == pytest.approx(row["mean"] / table["MAD"].std())
    with collected() as messages:
        assert multiverse(raw, terms, "type:group").attrs["contrast"].startswith("type (LF - HF) x")
    assert "For another, give contrast=" in messages[0]


def test_what_cannot_be_fitted_is_listed_and_what_cannot_differ_is_run_once(raw):
    rules = {"all": None, "the same": raw["subject"] > 0, "one group": raw["group"] == "A"}
    outcomes, preparations = ["side", "within_z(MAD)", "MAD", "MDA"], SHORT | {"more": {"steps": 9}}
    with collected() as messages:
        many = multiverse(raw, "group", outcomes=outcomes, rules=rules, preparations=preparations)
    reasons = many.set_index(["outcome", "rule", "preparation"])["reason"]
    assert len(many) == 10 and list(reasons[reasons == ""].index) == [("MAD", "all", "")]
    assert "between subjects" in reasons["side", "all", "short"]
    assert "Standardising" in reasons["within_z(MAD)", "all", ""]
    assert "'A' in every trial" in reasons["MAD", "one group", ""]
    assert any("no outcome 'MDA'" in message for message in messages)
    assert many.attrs["p"] == pytest.approx(many["p"].min())
    assert "9 more could not be fitted" in many.attrs["finding"] and "“the same”" in repr(many)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["MAD ~ type"], {}, "has no outcome"),
        (["1"], {}, "no contrast or slope"),
        (["type", "NW - XX"], {}, "no contrast of this formula"),
        (["type"], {"rules": [None]}, "rules must be a dict"),
        (["type"], {"rules": {"slow": 3}}, "In rules, 'slow'"),
        (["type"], {"preparations": {"a": {"step": 3}}}, "Did you mean 'steps'"),
        (["type"], {"outcomes": []}, "outcomes is empty"),
        (["type"], {"outcomes": ["MDA"]}, "No analysis of"),
        (["type"], {"executor": 2}, "executor must be"),
    ],
)
def test_bad_choices_are_refused(raw, arguments, options, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        multiverse(raw, *arguments, **options)


@pytest.mark.parametrize("seed", range(4))
def test_adjusted_p_is_the_chance_of_as_small_a_p(seed):
    rng = np.random.default_rng(seed)
    correlation = np.corrcoef(rng.normal(size=(6, 9)) + seed * rng.normal(size=9))
    p = rng.uniform(0.004, 0.2, 6)
    null = 2 * stats.norm.sf(np.abs(rng.multivariate_normal([0] * 6, correlation, 200_000)))
    order = np.argsort(p)
    steps = [(null[:, order[k:]].min(1) <= p[order[k]]).mean() for k in range(6)]
    ours = adjusted_p(p, correlation, seed)
    assert ours[order] == pytest.approx(np.maximum.accumulate(steps), rel=0.05)
    assert (ours <= adjusted(pd.DataFrame({"p": p}), "holm")[0]["p_adjusted"] + 1e-12).all()


def test_adjusted_p_in_the_limits():
    p = np.array([1e-40, 0.01, 0.5])
    assert adjusted_p(p, np.ones((3, 3))) == pytest.approx(p, rel=1e-3, abs=0)
    sidak = [3e-40, 1 - 0.99**2, 0.5]
    assert adjusted_p(p, np.eye(3)) == pytest.approx(sidak, rel=0.01, abs=0)


def test_the_joint_test_agrees_with_sign_flips_of_the_subjects():
    raw, outcomes = mtssm.datasets.demo(subjects=40, stimuli=12), ["MAD", "AUC", "AD", "total_dist"]
    raw["label"] = (raw["trial"] + raw["subject"]) % 2 == 0
    many = multiverse(raw, "label", outcomes=outcomes, stimuli="fixed")
    flipped = sign_flip_p(mtssm.measures(raw), "label", outcomes)
    assert many["p"].min() < many.attrs["p"] == pytest.approx(flipped, abs=0.06)


def test_disagreement_is_said_and_an_opposed_outcome_is_turned(raw):
    noise = np.random.default_rng(0).normal(size=raw["rt"].shape)
    raw = raw.assign(calm=raw["rt"].copy(data=noise) - (raw.type == "NW"))
    many = multiverse(raw, "type", "NW - HF", outcomes=["x", "side", "deviation", "MAD", "calm"])
    rows, finding = many.set_index("outcome"), many.attrs["finding"]
    assert rows.loc["x", "mean"] < 0 < rows.loc["x", "effect_lower"]
    assert "disagree in sign: 1 gave a" in finding and "reversed for x" in finding
    assert many.attrs["correlation"]["side"]["MAD"] > 0.5 > many.attrs["correlation"]["calm"]["MAD"]
    assert many.attrs["correlation"]["x"]["deviation"] > 0.8
    assert "reversed for x" in mtssm.plot.caption(mtssm.plot.multiverse(many))
    assert many.attrs["evidence"] == pytest.approx(rows["z"].to_dict())
    assert "not thereby better" in many.attrs["comparison"]
    drawn = mtssm.plot.numbers(mtssm.plot.multiverse(many)).set_index("outcome")
    assert drawn["mean"].to_numpy() == pytest.approx(rows["effect"], abs=0.001)
    assert list(drawn.sort_values("analysis").index) == list(rows["effect"].sort_values().index)


def test_a_fit_brings_its_trials_and_variables_and_is_marked(raw):
    data = mtssm.prepare(raw, keep=raw["correct"] == 1, steps=21).sel(subject=slice(2, 11))
    data["word"] = data["type"] != "NW"
    fit = mtssm.fit(data, "word", seed=3, progress=False)
    many = mtssm.multiverse(raw, fit, outcomes=["MAD"], progress=False)
    (yours,) = many.index[many["yours"]]
    assert_row(many.loc[yours], mtssm.contrasts(fit, p=True), "True - False")
    assert len(many) == 9 and set(many["preparation"]) == {"as fitted", "rest kept", ""}
    same = mtssm.fit(mtssm.with_measure(data, raw, "MAD"), "MAD ~ word")
    assert_row(many[many["outcome"] == "MAD"].iloc[0], mtssm.contrasts(same), "True - False")
    assert list(mtssm.multiverse(None, fit, progress=False)["outcome"]) == ["side", "deviation"]


def test_what_a_fit_has_and_the_other_analyses_lack_is_not_passed_off_as_a_choice(raw):
    data, quick = mtssm.prepare(raw, steps=21), {"rules": {}, "progress": False}
    sceptical = mtssm.fit(data, "deviation ~ type", priors=(0, 0.01))
    many = mtssm.multiverse(raw, sceptical, "NW - HF", outcomes=[], stimuli="fixed", **quick)
    plain = mtssm.fit(data, "deviation ~ type", stimuli="fixed")
    assert_row(many.iloc[0], mtssm.contrasts(plain), "NW - HF")
    assert "leaves at their defaults" in many.attrs["warnings"][0]
    late = mtssm.fit(data.sel(step=slice(12, 20)), "deviation ~ type")
    assert len(mtssm.multiverse(raw, late, outcomes=[], **quick)) == 1
    free = mtssm.fit(mtssm.prepare(raw, steps=21, towards="right"), "x ~ type")
    assert set(mtssm.multiverse(raw, free, **quick)["outcome"]) == {"x"}


def test_every_rule_gives_its_warnings(raw):
    rules = {"none left": raw["rt"] < 0, "all": None, "one": raw["subject"] == 4}
    heard = " ".join(multiverse(raw.drop_vars("stimulus"), "type", rules=rules).attrs["warnings"])
    assert "single subject" in heard and "no stimulus column" in heard


def test_any_executor_gives_the_same_table(raw):
    options = {"outcomes": ["side", "MAD"], "rules": {"all": None, "right": raw["correct"] == 1}}
    shares = []
    here = multiverse(raw, "bigram", **options | {"progress": shares.append})
    with ThreadPoolExecutor(2) as threads:
        there = multiverse(raw, "bigram", **options, executor=threads)
    pd.testing.assert_frame_equal(here, there, check_exact=True)
    assert here.attrs == there.attrs and shares == [0, 0.25, 0.5, 0.75, 1]


def test_the_workbench_runs_it_in_the_background(raw):
    data = mtssm.with_measure(mtssm.prepare(raw, steps=11), raw, "xpos_flips")
    panel = ExplorePanel(mtssm.fit(data, "xpos_flips ~ bigram", family="poisson"), raw)
    panel.view.value = MULTIVERSE
    assert panel.table is None
    panel.run()
    panel.job.wait()
    assert 'table = mtssm.multiverse(raw, fit, "bigram")' in panel.code
    assert_row(panel.table[panel.table["yours"]].iloc[0], mtssm.trends(panel.fit), "bigram")
    assert "shaded one is your own" in mtssm.plot.caption(panel.chart)
