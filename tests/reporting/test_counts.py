"""The counts, means and rates that a paper takes from the findings and the methods."""

import re
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm.fits.fitted import Fitted, StateDraws
from mtssm.reporting import paragraph
from mtssm.reporting.sections import Sections
from mtssm.study import measures
from mtssm.workflow.choices import describe_variables
from tests.reporting.test_report import Page

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def samples():
    """288 simulated trials of 12 subjects, one row a sample."""
    return mtssm.to_frame(mtssm.datasets.demo(subjects=12, stimuli=24))


def methods(raw, keep=None, make=mtssm.measures):
    return mtssm.methods(mtssm.fit(make(raw, keep=keep), "rt ~ type"))


@pytest.mark.parametrize("make", [mtssm.prepare, mtssm.measures])
@pytest.mark.parametrize("name", ["passed_practice", "musical_training", "training", "familiarity"])
def test_no_name_hides_excluded_subjects(samples, name, make):
    raw = mtssm.read(samples.assign(**{name: (samples["subject"] > 3).astype(int)}))
    text = methods(raw, {"instructions": raw[name] == 1}, make)
    assert "72 other trials, or 25.0%" in text and "Practice" not in text


@pytest.mark.parametrize("make", [mtssm.prepare, mtssm.measures])
@pytest.mark.parametrize(
    ("name", "aside"),
    [
        *((name, True) for name in ["Practice phase", "first 4 trials (practice)", "1_practice"]),
        *((name, True) for name in ["fillers", "trainingBlock", "Übung"]),
        *((name, False) for name in ["seen in practice", "familiarity", "constraint"]),
    ],
)
def test_a_rule_or_a_label_is_practice_if_it_says_nothing_else(samples, name, aside, make):
    raw = mtssm.read(samples.assign(phase=np.where(samples["trial"] <= 4, name, "main")))
    for keep in ({"early": raw["phase"] == "main"}, {name: raw["trial"] > 4}):
        text = methods(raw if "early" in keep else raw.drop_vars("phase"), keep, make)
        assert ("48 in all" in text, "48 other trials, or 16.7%" in text) == (aside, not aside)


def test_a_table_of_measures_has_the_counts_of_prepared_data(samples, tmp_path):
    raw = mtssm.read(samples)
    table = mtssm.measures(raw, keep={"practice": raw["trial"] > 6, "error": raw["correct"] == 1})
    main = samples[samples["trial"] > 6].groupby(["subject", "trial"]).first()
    wrong = main["correct"] == 0
    fit = mtssm.load(mtssm.save(mtssm.fit(table, "MAD ~ type"), tmp_path / "fit.nc"))
    assert f"{wrong.sum()} other trials, or {wrong.mean():.1%} (error)" in mtssm.methods(fit)
    data = Page(mtssm.report(fit, tmp_path / "a.html", raw=raw)).text["Data"]
    for kind, errors in wrong.groupby(main["type"], observed=True):
        assert f"|{kind}|{len(errors)}|{errors.sum()}|" in data
    alone = Page(mtssm.report(fit, tmp_path / "a.html")).text["Data"]
    assert "Errors (%)" not in alone and "pass raw=" in alone
    fast = table["RT"] < 1200
    text = mtssm.methods(mtssm.fit(table[fast], "MAD ~ type"))
    assert f"{wrong.sum() + (~fast).sum()} other trials" in text


def test_a_report_describes_the_fits_labels_and_not_the_raw_datas(samples, tmp_path):
    raw = mtssm.read(samples)
    data = mtssm.recode(mtssm.prepare(raw, steps=5), "type", {"HF": "NW", "NW": "HF"})
    fit = mtssm.fit(mtssm.with_measure(data, raw, "MAD"), "MAD ~ type")
    found = Page(mtssm.report(fit, tmp_path / "a.html", raw=raw)).text
    before = mtssm.descriptives(raw, "type").loc["MAD", "M"]
    said = re.search(r"\|NW\|([\d.]+)\|[\d.]+\|12\|96\|", found["Data"])
    assert float(said[1]) == pytest.approx(before["HF"], abs=0.5)
    assert "types' shares" not in found["More on the data"]


def test_the_means_beside_a_test_weigh_unequal_groups_as_it_does():
    rng, grid = np.random.default_rng(1), pd.MultiIndex.from_product([range(40), range(20)])
    table = grid.to_frame(False, ["subject", "trial"])
    hard, patient = table["trial"] % 2 == 1, table["subject"] >= 32
    table["y"] = rng.normal(300 + hard * np.where(patient, 80, -25), 30)
    table = table.assign(cond=np.where(hard, "hard", "easy"), group=np.where(patient, "pt", "ctl"))
    fit = mtssm.fit(table, "y ~ cond * group")
    said = [float(m) for m in re.findall(r"M = ([\d.]+)", mtssm.findings(fit)[0])]
    assert said == pytest.approx(mtssm.means(fit, "cond")["mean"][["hard", "easy"]], abs=0.06)


def test_a_span_does_not_bridge_steps_that_were_left_out():
    data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    for steps, edges in ([4, 5, 12, 13], [[20, 25], [60, 65]]), ([4, 8, 12], [[20, 60]]):
        found = mtssm.spans(mtssm.time_course(mtssm.fit(data.sel(step=steps), "deviation ~ type")))
        assert found.query("contrast == 'NW - HF'")[["start", "end"]].values.tolist() == edges


def test_the_sampling_rate_holds_on_coarse_clocks_and_says_when_it_varies(samples):
    count = samples.groupby(["subject", "trial"]).cumcount()
    for times in (np.round(count * 1000 / 60), 10 * np.round(count * 100 / 60)):
        assert "(60 Hz)" in mtssm.methods(
            mtssm.fit(mtssm.measures(mtssm.read(samples.assign(t=times))), "MAD ~ type")
        )
    mixed = samples.assign(t=count * np.where(samples["subject"] <= 4, 1000 / 60, 8))
    assert "(125 Hz; 60 to 125 Hz in 80% of trials)" in methods(mtssm.read(mixed))


def test_means_of_three_factors_stand_over_their_own_group(samples):
    raw = mtssm.read(samples.assign(hand=np.where(samples["trial"] % 2, "left", "right")))
    fit = mtssm.fit(mtssm.measures(raw), "MAD ~ type * group * hand")
    means, chart = mtssm.means(fit, ["type", "group", "hand"])["mean"], mtssm.plot.means(fit)
    drawn = chart.data.dropna(subset="mean")
    assert len(drawn) == 12
    for row in drawn.itertuples():
        cell = row.level, "AB"[round(row.position)], row.panel.removeprefix("hand = ")
        assert row.mean == pytest.approx(means[cell], abs=0.1) and row.group == cell[1]


def people(cells):
    """Simulate subjects by (group, sex): patients add 50, men 100 and hard trials 20."""
    rng, who = np.random.default_rng(0), [cell for cell, n in cells.items() for _ in range(n)]
    rows = [(s, *cell, c) for s, cell in enumerate(who) for c in ["easy", "hard"] * 6]
    table = pd.DataFrame(rows, columns=["subject", "group", "sex", "cond"])
    planted = table.eval("50 * (group == 'pat') + 100 * (sex == 'men') + 20 * (cond == 'hard')")
    own = rng.normal(0, 5, len(who))[table["subject"]]
    return table.assign(y=rng.normal(100 + planted + own, 5))


def said_means(fit):
    sentence = mtssm.findings(fit)[0]
    return [float(m) for m in re.findall(r"M = ([\d.]+)", sentence)], sentence


def test_m_and_d_compare_like_with_like_when_cells_are_empty():
    table = people({("ctl", "women"): 10, ("ctl", "men"): 10, ("pat", "women"): 10})
    means, sentence = said_means(fit := mtssm.fit(table, "y ~ group + sex"))
    women = table[table["sex"] == "women"].groupby("group")["y"].mean()
    assert means == pytest.approx(women[::-1], abs=0.06) and "the 20 comparable" in sentence
    with pytest.warns(mtssm.MtssmWarning, match="leaves out 10 subject"):
        assert mtssm.effect_sizes(fit, "group")["d"].item() > 5
    table = people({("ctl", "women"): 12, ("pat", "men"): 12})
    table = table[(table["group"] == "ctl") | (table["cond"] == "easy")]
    controls = table[table["group"] == "ctl"].groupby("cond")["y"].mean()
    means, _ = said_means(mtssm.fit(table, "y ~ cond + group"))
    assert means == pytest.approx(controls[::-1], abs=0.06)


def test_means_that_a_covariate_turns_round_are_adjusted():
    table = people({("ctl", "men"): 12, ("ctl", "women"): 3, ("pat", "women"): 12})
    table["height"] = (table["sex"] == "men") + np.cos(table["subject"]) / 100
    means, sentence = said_means(fit := mtssm.fit(table, "y ~ group + height"))
    plain = table.groupby("group")["y"].mean()
    assert plain["pat"] < plain["ctl"] and "adjusted for the other terms" in sentence
    assert means[0] - means[1] == pytest.approx(mtssm.contrasts(fit)["mean"].item(), abs=0.5)


def test_a_merged_or_averaged_table_asks_for_its_exclusions(samples, tmp_path):
    raw = mtssm.read(samples)
    table = mtssm.measures(raw, keep=raw["correct"] == 1)
    assert "[The trials that" not in mtssm.methods(mtssm.fit(table, "MAD ~ type"))
    merged = pd.DataFrame({"subject": range(1, 13), "age": 20}).merge(table)
    means = table.groupby(["subject", "type"], observed=True, as_index=False)[["MAD"]].mean()
    for changed in (means, merged):
        text = mtssm.methods(fit := mtssm.fit(changed, "MAD ~ type"))
        assert "[The trials that" in text and "We excluded" not in text
    assert "does not say" in Page(mtssm.report(fit, tmp_path / "a.html", raw=raw)).text["Data"]


@pytest.mark.parametrize("make", [mtssm.prepare, mtssm.measures])
def test_trials_with_no_condition_are_not_excluded(samples, make):
    raw = mtssm.read(samples.assign(type=samples["type"].astype(object).replace("NW", None)))
    text = methods(raw, {"few": raw["type"].notnull() & (raw["trial"] != 7)}, make)
    seventh = (raw["type"].notnull() & (raw["trial"] == 7)).sum().item()
    assert f"{seventh} other trials, or {seventh / 192:.1%}" in text and "96 in all" in text


def test_an_edited_outcome_is_described_as_it_was_fitted(samples, tmp_path):
    table = mtssm.measures(raw := mtssm.read(samples))
    table["MAD"] = table["MAD"].clip(upper=300)
    report = mtssm.report(mtssm.fit(table, "MAD ~ type"), tmp_path / "a.html", raw=raw)
    said = re.findall(r"\|NW\|([\d.]+)\|[\d.]+\|12\|96\|", Page(report).text["Data"])[-1]
    assert float(said) == pytest.approx(table.query("type == 'NW'")["MAD"].mean(), abs=0.5)


def test_samples_in_pairs_or_written_twice_give_their_true_rate(samples):
    count = samples.groupby(["subject", "trial"]).cumcount()
    assert "(100 Hz)" in methods(mtssm.read(samples.loc[samples.index.repeat(2)]))
    paired = methods(mtssm.read(samples.assign(t=count // 2 * 20 + count % 2)))
    assert int(re.search(r"\((\d+) Hz", paired)[1]) == pytest.approx(100, abs=2)


def test_the_released_calls_for_a_size_and_a_list_of_variables_still_work(samples):
    raw = mtssm.read(samples)
    spec = Fitted.of(mtssm.fit(mtssm.measures(raw), "MAD ~ type")).spec
    assert paragraph.size(spec) == "288 trials of 12 subjects and 24 stimuli"
    assert describe_variables(raw).startswith("The trial variables:\n  type: 'HF', 'LF', 'NW'\n")


@pytest.mark.parametrize("formula", ["type", "deviation ~ type"])
def test_a_report_measures_once_and_sees_later_edits(samples, formula, monkeypatch):
    raw = mtssm.read(samples)
    fit = mtssm.fit(mtssm.prepare(raw, keep=raw["correct"] == 1), formula, progress=False)
    measuring = Mock(wraps=measures.screen_trials)
    monkeypatch.setattr(measures, "screen_trials", measuring)

    def blocks():
        sections = Sections(StateDraws.of(fit), raw)
        return [repr(b) for b in (*sections._cells(), *sections.beside()) if b.kind != "figure"]

    before = blocks()
    assert measuring.call_count == 1 and "RT within 3 sd" in "".join(before)
    raw["t"].values *= 2
    assert blocks() != before and measuring.call_count == 2
