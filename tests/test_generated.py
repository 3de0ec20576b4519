"""Properties that hold for any study, tried on those of `generated.py` through the public API.

For many more studies: MTSSM_SEEDS=200 pytest tests/test_generated.py
"""

import html
import itertools
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mtssm
from mtssm.questions.effects import on_one_scale
from mtssm.widgets import Workbench
from tests import generated
from tests.generated import COLUMNS, CURVES, ONSETS

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
SEEDS = generated.seeds()
FACTORS, VARIABLES = ("cue", "load"), ("cue", "load", "freq")
NUMBER = r"[-\N{MINUS SIGN}]?\d+(?:,\d{3})*(?:\.\d+)?"
generate = cache(generated.study)


def over(seeds):
    return pytest.mark.parametrize("seed", seeds)


def named(text):
    return {name for name in VARIABLES if re.search(rf"\b{name}\b", text, re.I)}


def sized(study):
    """The variables whose effects the model can size. The side model cannot between subjects."""
    between = study.table.groupby("subject")["load"].nunique().max() == 1
    return [name for name in VARIABLES if not (study.side and between and name == "load")]


def timed(study):
    return ["cue"] * study.timed if study.side else list(VARIABLES) * study.timed


# What changes no test


def results(study):
    """Every test of a fit, by what it is of, and free of labels, order, signs and units."""
    fit, found = study.fit, {}
    for term, row in mtssm.effects(fit).dropna(subset="F").iterrows():
        key = ("effect", *sorted(named(term)), "squared" * ("** 2" in term))
        found[key] = np.sqrt([row["F"]])
    for name in sized(study):
        table = mtssm.trends(fit) if name == "freq" else mtssm.contrasts(fit, name, p=True)
        found["t", name] = np.sort(table["t"].abs())
    for name in timed(study):
        course = mtssm.time_course(fit, name).isel(step=slice(5, -2))
        ratio = abs(course["mean"]) / (course["upper"] - course["lower"]) * 4
        found["course", name] = np.sort(ratio, axis=0)
    return found


@cache
def usual(seed):
    return results(generate(seed))


def assert_alike(study, found, expected):
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        # The side model's tests and a course's band come from random draws.
        drawn = 0.15 if study.side else 0.03 if key[0] == "course" else 0.002
        assert found[key] == pytest.approx(values, rel=drawn, abs=drawn), (key, study.formula)


def relabelled(study, rng):
    """Give the levels other names in another order, and let both factors share them."""
    labels = np.array(["True", "less", "more", "2", "a - b"])
    codes = {name: pd.factorize(study.table[name])[0] for name in FACTORS}
    return study.having(**{n: labels[rng.permutation(k.max() + 1)][k] for n, k in codes.items()})


def reordered(study, rng):
    """Reverse the formula's terms, shuffle the rows, and number the subjects otherwise."""
    terms = re.split(r" \+ (?!I\(freq)", study.terms)[::-1]
    terms = " + ".join(" * ".join(term.split(" * ")[::-1]) for term in terms)
    table = study.table.sample(frac=1, random_state=rng)
    table = table.assign(subject=100 - table["subject"], trial=100 - table["trial"])
    return replace(study, table=table, terms=terms)


def in_other_units(study, rng):
    freq = 10 * study.table["freq"] + 50 * (study.curve not in COLUMNS)
    return replace(study.having(freq=freq, score=study.table["score"] / 1000 + 3), pixels=0.37)


def declared(study, rng):
    """Declare the levels as categories, in an order of their own."""
    columns = {name: study.table[name].astype(str) for name in FACTORS}
    return study.having(
        **{n: pd.Categorical(c, rng.permutation(list(c.unique()))) for n, c in columns.items()}
    )


@over(SEEDS)
@pytest.mark.parametrize(("first", "second"), [(relabelled, in_other_units), (declared, reordered)])
def test_names_order_and_units_change_no_test(seed, first, second):
    study, rng = generate(seed), np.random.default_rng(seed)
    assert_alike(study, results(second(first(study, rng), rng)), usual(seed))


@over([seed for seed in SEEDS if generate(seed).curve in COLUMNS])
def test_a_transform_answers_as_its_column_does(seed):
    study = generate(seed)
    column = study.having(freq=COLUMNS[study.curve](study.table["freq"]))
    column = replace(column, terms=study.terms.replace(CURVES[study.curve], "freq"))
    assert_alike(study, results(column), usual(seed))


@over([seed for seed in SEEDS if generate(seed).curve in ("square", "poly")])
def test_both_ways_to_write_a_parabola_answer_alike(seed):
    study = generate(seed)
    other = CURVES["poly" if study.curve == "square" else "square"]
    found = results(replace(study, terms=study.terms.replace(CURVES[study.curve], other)))
    shared = [key for key in found if key[0] != "effect" or "freq" not in key]
    assert_alike(study, *({key: one[key] for key in shared} for one in (found, usual(seed))))


@over(SEEDS[::2])
def test_true_and_false_answer_as_labels_do_though_trials_are_missing(seed):
    study = generate(seed, load="true or false", formula="cue * load + {}")
    labelled = study.having(load=study.table["load"].map({False: "no", True: "yes"}))
    assert_alike(study, results(study), results(labelled))


@over(SEEDS[::3])
def test_a_coded_covariate_is_taken_at_its_own_values(seed):
    factor = generate(seed, model="table", load="coded", formula="cue * load + {}")
    number = replace(factor, terms=factor.terms.replace("C(load)", "load"))
    found, expected = (mtssm.contrasts(one.fit, "cue", by="load") for one in (number, factor))
    assert (abs(found["mean"].values - expected["mean"].values) < expected["sd"] / 4).all()


@over(SEEDS)
def test_saving_and_loading_change_nothing(seed, tmp_path):
    study = generate(seed)
    loaded = mtssm.load(mtssm.save(study.fit, tmp_path / "fit.nc"))
    assert mtssm.findings(loaded) == mtssm.findings(study.fit)
    assert mtssm.methods(loaded) == mtssm.methods(study.fit)
    if study.model != "table":
        data = mtssm.load(mtssm.save(study.data, tmp_path / "data.nc"))
        again = mtssm.fit(data, study.formula, **study.options)
        assert mtssm.effects(again).equals(mtssm.effects(study.fit))


@over(SEEDS[::4])
def test_the_workbench_its_script_and_plain_calls_agree(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study, bench, script = generate(seed), Workbench(), {}
    study.samples.to_csv("study.csv", index=False)
    bench.load.read("study.csv")
    bench.load.steps.value = 21
    bench.fitting.formula.value = study.formula
    bench.fitting.run()
    assert bench.fitting.wait() is not None, bench.fitting.job.status.value
    exec(bench.code, script)
    plain = mtssm.fit(mtssm.prepare(study.raw, steps=21), study.formula, seed=1, progress=False)
    assert mtssm.findings(script["fit"]) == mtssm.findings(bench.fit)
    pd.testing.assert_frame_equal(script["table"], bench.explore.table, rtol=1e-9)
    pd.testing.assert_frame_equal(mtssm.effects(plain), mtssm.effects(bench.fit), rtol=1e-3)


# The tables against the planted truth


@over(SEEDS)
def test_the_tables_find_what_was_planted(seed):
    study = generate(seed)
    rows = [row for row in estimates(seed) if row.truth is not None]
    assert any(row.values["p"] < 0.05 for row in rows)
    for row in rows:
        mean, sd = row.values[["mean", "sd"]]
        assert mean * np.sign(row.truth) > -3 * sd, row
        if study.model == "table":
            assert abs(mean - row.truth) < 4.5 * sd, row


@over([seed for seed in SEEDS if generate(seed).model == "path in ms"])
@pytest.mark.parametrize("load", ["shared labels", "true or false"])
def test_each_effect_has_its_own_onset(seed, load):
    fit = generate(seed, load=load, levels=2, formula="cue * load + {}").fit
    together = mtssm.onsets(fit)
    assert together.index.is_unique and together["mean"].notna().iloc[0]
    for k, name in enumerate(FACTORS):
        alone = mtssm.onsets(fit, name).iloc[0]
        assert together["mean"].iloc[k] == pytest.approx(alone["mean"], nan_ok=True)
        assert not abs(alone["mean"] - ONSETS[name]) > 40 + 3 * alone["sd"]


@over([seed for seed in SEEDS if generate(seed).model == "path"])
def test_spans_keep_their_times_in_a_selection_of_steps(seed):
    study = generate(seed)
    late = mtssm.fit(study.data.isel(step=slice(8, None)), study.formula, **study.options)
    found = mtssm.spans(mtssm.time_course(late, "freq"))
    assert len(found) and found["start"].min() >= 40 and found["end"].max() >= 70


@over(SEEDS)
def test_means_count_the_trials_that_they_are_of(seed):
    study = generate(seed)
    level = study.table["cue"].iloc[0]
    counts = study.table.loc[study.table["cue"] == level, "load"].astype(str).value_counts()
    found = mtssm.means(study.fit, "load", at={"cue": level})
    assert found["trials"].to_dict() == counts.to_dict()


@over([seed for seed in SEEDS if generate(seed).model != "table"])
def test_a_window_shows_the_planted_effects_only_once_they_have_begun(seed):
    study = generate(seed)
    early, late = ((0, 90), (420, 570)) if study.model.endswith("in ms") else ((0, 15), (50, 80))
    before, after = (mtssm.contrasts(study.fit, "cue", window=w) for w in (early, late))
    truth = [study.means["cue"][b] - study.means["cue"][a] for b, a in pairs_of(study.fit, "cue")]
    assert (after["mean"] * np.sign(truth) > -3 * after["sd"]).all() and after["p"].min() < 0.05
    assert study.model == "side in ms" or (before["t"].abs() < 4).all()


@over([seed for seed in SEEDS if generate(seed).side])
def test_names_order_and_units_change_no_test_of_the_switching_model(seed):
    def tests(study):
        fit = mtssm.switching(study.data, study.terms, seed=1)
        assert mtssm.findings(fit)[0].count("joint test") == 1
        rows = mtssm.effects(fit)["p"].map(lambda p: stats.norm.isf(p / 2)).items()
        return {(part, *sorted(named(term)), "** 2" in term): z for (part, term), z in rows}

    study, rng = generate(seed), np.random.default_rng(seed)
    expected = tests(study)
    assert expected["joint", "cue", False] > 2
    changed = in_other_units(reordered(relabelled(study, rng), rng), rng)
    # The intervals rest on a curvature that is taken by finite differences.
    assert tests(changed) == pytest.approx(expected, abs=0.1)


@over([seed for seed in SEEDS if generate(seed).side])
def test_the_side_models_shares_are_the_datas(seed):
    study = generate(seed)
    draws, side = mtssm.StateDraws(study.fit), study.data["angle"] > np.pi / 2
    shares = side.where(study.data["angle"].notnull()).mean("step")
    table = xr.merge([shares, study.data[["cue", "load"]]]).to_dataframe().dropna()
    own = (
        table.groupby(["subject", "cue", "load"])["angle"].mean().groupby(["subject", "cue"]).mean()
    )
    means = mtssm.means(draws, "cue")
    assert means["share"].values == pytest.approx(own.groupby("cue").mean()[means.index], abs=0.06)
    whole = (0, 600) if study.model.endswith("in ms") else (0, 100)
    windows = mtssm.window_attraction(draws, "cue", whole)
    assert windows["observed"].dropna().sort_index().values == pytest.approx(own.values)
    assert ((windows["lower"] < windows["mean"]) & (windows["mean"] < windows["upper"])).all()
    assert mtssm.members(mtssm.cluster_profiles(draws, 2))["cluster"].nunique() == 2


@over([seed for seed in SEEDS if "step" in getattr(generate(seed).data, "dims", ())])
def test_profiles_in_a_condition_follow_the_subjects_own_trials_there(seed):
    study = generate(seed)
    draws = mtssm.StateDraws(study.fit, draws=50)
    weakest, *_, strongest = sorted(study.means["cue"], key=study.means["cue"].get)
    low, high = (mtssm.cluster_profiles(draws, 2, at={"cue": c}) for c in (weakest, strongest))
    assert high["profile"].mean() > low["profile"].mean()
    scores = mtssm.members(high)["cluster"].rename("score") + np.linspace(
        0, 0.1, high["subject"].size
    )
    table = mtssm.compare_clusters(high, scores)
    assert table["M"].round().tolist() == [1, 2] and table["subjects"].sum() == high["subject"].size


# The words against the tables


class Row(NamedTuple):
    """A row of a public table, with what it is about."""

    variables: set
    values: pd.Series
    pair: tuple = ()  # (later, earlier), if it compares two levels
    truth: float | None = None


def pairs_of(fit, name):
    return [pair[::-1] for pair in itertools.combinations(mtssm.means(fit, name).index, 2)]


@cache
def estimates(seed):
    """Every row that a sentence or a table of the report could be about."""
    study = generate(seed)
    fit = mtssm.StateDraws(study.fit)
    rows = []
    for name in (name for name in FACTORS if name in sized(study)):
        pairs, means = pairs_of(fit, name), study.means[name]
        for (b, a), (_, row) in zip(
            pairs, mtssm.contrasts(fit, name, p=True).iterrows(), strict=True
        ):
            rows.append(Row({name}, row, (b, a), means[b] - means[a]))
        for by in set(VARIABLES) - {name}:
            simple = mtssm.contrasts(fit, name, by=by).iterrows()
            rows += [Row({name}, row, p) for p, (_, row) in zip(itertools.cycle(pairs), simple)]
        rows += [Row({"freq"}, row) for _, row in mtssm.trends(fit, by=name).iterrows()]
    rows.append(Row({"freq"}, mtssm.trends(fit).iloc[0], truth=study.slope))
    rows += [Row(named(term), row) for term, row in mtssm.effects(fit).iterrows()]
    return rows


def value(text):
    return float(text.replace("\N{MINUS SIGN}", "-").replace(",", ""))


def rounds_to(number, text):
    return abs(number - value(text)) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


def holds(row, texts):
    return all(map(rounds_to, row[["mean", "lower", "upper"]], texts))


def has_its_test(sentence, row):
    """Whether the t, the F and the p that a sentence gives are the row's."""
    if "F" in row and "t" not in row:
        row = {**row, "t": np.sign(row["mean"]) * np.sqrt(row["F"]), "df": row["df2"]}
    wanted = {rf"\bt\(({NUMBER})\) = ({NUMBER})": "df t", r"\bp = (\.\d+)": "p"}
    wanted[rf"\bF\((\d+), ({NUMBER})\) = ({NUMBER})"] = "df1 df2 F"
    given = [
        (row.get(column, np.nan), text)
        for pattern, columns in wanted.items()
        if (found := re.search(pattern, sentence))
        for column, text in zip(columns.split(), found.groups(), strict=True)
    ]
    small = "p < .001" not in sentence or row.get("p", 1) < 0.001
    return small and all(rounds_to(*pair) for pair in given)


def identifies(sentence, name, study):
    """Whether a sentence names a variable, or a level that is a word and that it alone has."""
    others = [level for other in set(FACTORS) - {name} for level in study.means[other]]
    own = set(study.means.get(name, ())) - {*others, "True", "False", "0", "1"}
    return name in named(sentence) or bool(own & set(re.findall(r"\w+", sentence)))


def check_claim(sentence, row, study):
    """Check a sentence's words against the row whose numbers it gives."""
    mean, clear = row.values["mean"], row.values["p"] < 0.05
    assert all(identifies(sentence, name, study) for name in row.variables), sentence
    assert bool(re.search(r"\bnot\b.*\bclear", sentence)) != clear, sentence
    if found := re.search(r"\b(larger|stronger|smaller|weaker)\b(.*) than (.*?):", sentence):
        sides = [set(re.findall(r"\w+", part)) for part in found.groups()[1:]]
        assert row.pair and all(map(set.__contains__, sides, row.pair)), sentence
        assert (found[1] in ("larger", "stronger")) == (mean > 0), sentence
        assert not row.truth or row.truth * mean > 0, sentence
    for found in re.finditer(r"\b(rose|fell)\b.*? with (\S+)", sentence):
        # Of freq itself, the word must be true whatever the formula does to it.
        slope = study.slope if found[2].rstrip(":,") == "freq" else mean
        assert (found[1] == "rose") == (slope > 0), sentence


@cache
def spans_of(seed, names):
    return mtssm.spans(mtssm.time_course(generate(seed).fit, list(names)))


@cache
def onsets_of(seed, name=None):
    return mtssm.onsets(generate(seed).fit, name)


def check_spans(sentence, seed):
    study, said = generate(seed), []
    for word, times in re.findall(r"(above|below) 0 (.*?)(?=above 0|below 0|95% band|$)", sentence):
        ends = re.findall(rf"(?:from|to|at) ({NUMBER})", times)
        said.append((1 if word == "above" else -1, value(ends[0]), value(ends[-1])))
    for names in [*zip(timed(study)), *crossed(study)]:
        for _, rows in spans_of(seed, names).groupby("contrast"):
            same = said == list(
                zip(rows["sign"], *rows[["start", "end"]].round().T.values, strict=True)
            )
            if same and all(identifies(sentence, name, study) for name in names):
                return
    pytest.fail(f"No variable that it identifies has these spans: {sentence}")


def crossed(study):
    terms = map(named, mtssm.effects(study.fit).index)
    found = {tuple(name for name in VARIABLES if name in term) for term in terms if len(term) > 1}
    return [] if study.side else sorted(found)


def check_onset(sentence, texts, seed):
    study, table = generate(seed), onsets_of(seed)
    rows = [row for _, row in table.iterrows() if holds(row, texts) and has_its_test(sentence, row)]
    assert rows, f"No row of onsets has these numbers: {sentence}"
    if np.isnan(rows[0]["p"]):
        alone = {name: onsets_of(seed, name)["mean"] for name in VARIABLES}
        names = [n for n, means in alone.items() if np.isclose(means, rows[0]["mean"]).any()]
        assert any(identifies(sentence, name, study) for name in names or VARIABLES), sentence


@over(SEEDS)
def test_each_finding_is_a_row_of_a_table_in_words(seed):
    study, covered = generate(seed), set()
    for finding in mtssm.findings(study.fit):
        sentence = finding.partition("Caution:")[0]
        size = re.search(rf"({NUMBER})[^\d\[]*95%[^\d\[]*\[({NUMBER}), ({NUMBER})\]", sentence)
        if re.search(r"(above|below) 0 ", sentence):
            check_spans(sentence, seed)
        elif size and re.search(r"\b(began|onsets?)\b", sentence):
            check_onset(sentence, size.groups(), seed)
        elif size or "F(" in sentence:
            rows = [row for row in estimates(seed) if has_its_test(sentence, row.values)]
            rows = [row for row in rows if not size or holds(row.values, size.groups())]
            assert rows, f"No table has these numbers: {sentence}"
            check_claim(sentence, rows[0], study)
            covered |= rows[0].variables
        else:
            assert not re.search(r"\[.*\d\]|\bt\(|\bn/a\b", sentence), f"Unchecked: {sentence}"
    assert covered >= set(sized(study))


def cells_of(markup, tag):
    found = re.findall(rf"<{tag}\b[^>]*>(.*?)</{tag}>", markup, re.S)
    return [html.unescape(cell) for cell in found]


@over([seed for seed in SEEDS if seed % 7 in (2, 3)])
def test_the_report_gives_the_findings_and_the_tables_own_numbers(seed, tmp_path):
    study = generate(seed)
    raw = None if study.model == "table" else study.raw
    page = mtssm.report(study.fit, tmp_path / "report.html", raw=raw).read_text("utf-8")
    page = re.sub(r'base64,[^"]*', "", page)
    assert set(mtssm.findings(study.fit)) <= set(cells_of(page, "li"))
    assert f"{len(study.table):,} trials" in page
    assert not re.search(r"\b(nan|n/a)\b|No variable of the formula varies", page)

    tables = [mtssm.summary(study.fit), mtssm.means(study.fit), mtssm.means(study.fit, "cue")]
    tables = [on_one_scale(table) for table in tables]
    if raw is not None:
        rules = {"all": None, "3 sd": mtssm.within_sd(raw, "RT", 3)}
        outcomes = ["side", "deviation", "MAD", "AUC"]
        options = {"outcomes": outcomes, "rules": rules, "preparations": {}, "progress": False}
        tables.append(mtssm.multiverse(raw, study.fit, **options).dropna(subset="p"))
    known = [row for table in tables for _, row in table.iterrows()]
    known += [row.values for row in estimates(seed)]
    checked = 0
    for table in re.findall(r"<table>.*?</table>", page, re.S):
        heads = cells_of(table, "th")
        for cells in np.reshape(cells_of(table, "td"), (-1, len(heads))):
            shown = dict(zip(heads, cells, strict=True))
            assert all(shown.get(head, "-") for head in ("M", "SD", "SE")), shown
            if all(texts := [shown.get(head) for head in ("Estimate", "Lower", "Upper")]):
                test = f"p = {shown.get('p')}".replace("= <", "<")
                assert any(holds(r, texts) and has_its_test(test, r) for r in known), shown
                checked += 1
    assert checked > len(tables[0])


# Names, units, rules and sizes


@over(SEEDS[::2])
def test_a_covariate_named_like_a_measure_is_still_the_users(seed):
    study = generate(seed, model="path", curve="line")
    raw, terms = study.raw.rename(freq="AD"), study.terms.replace("freq", "AD")
    expected = mtssm.effects(mtssm.fit(mtssm.measures(study.raw), f"MAD ~ {study.terms}"))
    data, table = mtssm.with_measure(mtssm.prepare(raw, steps=5), raw, "MAD"), mtssm.measures(raw)
    for source, spelled in (data, terms), (table, terms.replace("AD", "source_AD")):
        found = mtssm.effects(mtssm.fit(source, f"MAD ~ {spelled}"))
        np.testing.assert_allclose(found["F"], expected["F"], rtol=1e-3)
    with pytest.raises(mtssm.MtssmError, match="source_AD"):
        mtssm.fit(table, f"MAD ~ {terms}")


@over(SEEDS)
def test_the_counts_add_up_whatever_the_rules_are_called_and_whatever_follows(seed):
    raw, rng = generate(seed).raw, np.random.default_rng(seed)
    names = rng.choice(["instructions", "training", "practice", "slow", "wrong"], 2, replace=False)
    keep = {str(name): rng.random(raw["n_samples"].shape) > 0.1 for name in names}
    data = mtssm.prepare(raw, keep=keep, steps=5)
    data = data.where(data["freq"] < np.nanquantile(data["freq"], 0.9)) if seed % 2 else data
    text = mtssm.methods(mtssm.fit(data.isel(subject=slice(seed % 3, None)), "deviation ~ cue"))
    counted = re.findall(r"We (?:analysed|excluded) (\d+)", text)
    assert sum(map(int, counted)) == len(generate(seed).table) and "Practice" not in text


@over(SEEDS)
def test_the_means_in_a_sentence_differ_by_its_contrast_though_terms_are_confounded(seed):
    study = generate(seed, model="table", load="own labels", formula="cue + load + {}", levels=2)
    table = study.table[(study.table["cue"] == "red") | (study.table["freq"] > 38)]
    fit = replace(study, table=table).fit
    row, sentence = mtssm.contrasts(fit, "cue").iloc[0], mtssm.findings(fit)[0]
    first, second = map(value, re.findall(rf"M = ({NUMBER})", sentence))
    assert first - second == pytest.approx(row["mean"], abs=row["sd"]), sentence


# Nothing raises but MtssmError


@over(SEEDS)
def test_every_question_is_answered_or_refused_with_a_reason(seed):
    fit = mtssm.StateDraws(generate(seed).fit)
    questions = (mtssm.contrasts, mtssm.trends, mtssm.time_course, mtssm.onsets)
    pairs = list(itertools.permutations(VARIABLES, 2))[seed % 2 :: 2]
    calls = [(ask, name, {"by": by}) for ask in questions for name, by in pairs]
    calls += [
        (ask, name, {}) for ask in (mtssm.means, mtssm.individual_effects) for name in VARIABLES
    ]
    calls += [(mtssm.contrasts, list(FACTORS), {"at": {"freq": at}}) for at in (1e-3, 1e4)]
    answered = 0
    for ask, name, options in calls:
        with suppress(mtssm.MtssmError):
            found = ask(fit, name, **options)
            # An effect that is never clear has no onset.
            assert ask is mtssm.onsets or np.isfinite(np.asarray(found["mean"])).all(), (ask, name)
            answered += 1
    assert answered >= 4


def test_too_few_trials_for_the_random_effects_are_refused():
    small = generated.study(10)
    with pytest.raises(mtssm.MtssmError, match="explain all"):
        mtssm.fit(small.table.sample(30, random_state=np.random.default_rng(10)), small.formula)


@over(SEEDS)
def test_a_damaged_study_is_analysed_or_refused_with_a_reason(seed):
    study, rng = generate(seed), np.random.default_rng(seed)
    table = study.table
    first = (table["cue"] == "red") & (table["load"] == table["load"].iloc[0])
    damaged = [
        table[~first],
        table[table["subject"] <= 2],
        table[table["trial"] <= 4],
        table[(table["cue"] != "red") | (table["subject"] == 1)],
        table.sample(30, random_state=rng),
        table.assign(freq=table["freq"] - 40),
        table.assign(freq=1.0 + (table["cue"] == "red")),
        table.assign(freq=rng.integers(1, 4, len(table))),
        table.assign(load=table["load"].where(rng.random(len(table)) > 0.02)),
    ]
    for k in rng.choice(len(damaged), 3, replace=False):
        try:
            fit = replace(study, table=damaged[k]).fit
        except mtssm.MtssmError as error:
            assert str(error).rstrip().endswith((".", "?")), k
        else:  # What could be fitted can be put into words.
            words = " ".join([*mtssm.findings(fit), mtssm.methods(fit)])
            assert not re.search(r"\bnan\b|n/a", words), (k, words)


# The multiverse


@over(SEEDS)
def test_a_multiverse_holds_the_fit_and_follows_no_label(seed):
    study = generate(seed)
    raw, options = None if study.model == "table" else study.raw, {"progress": False}
    options |= {"outcomes": ["score"], "rules": {}, "preparations": {}}
    many = mtssm.multiverse(raw, study.fit, "freq", **options)
    own = many[many["yours"]].iloc[0]
    slope = mtssm.trends(study.fit, "freq").iloc[0]
    # The side fits here have priors and chains of their own, which the multiverse leaves out.
    assert any("at their defaults" in text for text in many.attrs["warnings"]) == study.side
    assert own["mean"] == pytest.approx(slope["mean"], abs=slope["sd"] if study.side else 1e-9)
    other = relabelled(study, np.random.default_rng(seed))
    score = mtssm.multiverse(other.raw, other.terms, "freq", **options).iloc[0]
    assert score["z"] == pytest.approx(many.set_index("outcome").loc["score", "z"], rel=0.01)
    assert score["lower"] - 2 * score["sd"] < study.slope < score["upper"] + 2 * score["sd"]
