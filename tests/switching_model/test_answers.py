"""What a switching fit answers as a whole: shares, checks, words, charts and files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm.cli import main
from mtssm.fits.fitted import Fitted
from mtssm.switching_model.parts import PARTS
from mtssm.widgets import ExplorePanel, FitPanel
from mtssm.workflow.views import VIEWS
from tests import real, sticky
from tests.switching_model.test_fit import simulated

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def switch():
    return mtssm.switching(simulated(steps=41), "type", seed=1)


@pytest.fixture(scope="module")
def of_typicality(typicality):
    return mtssm.switching(typicality, "Condition", seed=1)


def test_the_forward_recursion_gives_the_shares_of_simulated_trials():
    opened = Fitted.of(mtssm.switching(simulated(steps=21), "type", stimuli="fixed"))
    chain, second = opened.chain(200, 0), (opened.spec.column("type") == "B").to_numpy()
    expected = np.mean([side[second].mean(0) for side in chain.simulated()], 0)
    found = chain.probability([{"type": "B"}], second).mean((0, 1))
    np.testing.assert_allclose(found, expected, atol=0.008)


def test_replicates_switch_as_real_trials_do(of_typicality, typicality):
    checks = mtssm.check(of_typicality, replicates=100)
    assert abs(checks["mean_changes_mean"] / checks["mean_changes_observed"] - 1) < 0.15
    assert set(mtssm.check_summary(checks)["verdict"]) <= {"passes", "close"}
    angles = next(mtssm.replicates(of_typicality, 1))
    assert angles.isnull().equals(typicality["angle"].isnull())
    assert {"Stays on the distractor's side", "Side changes"} <= set(
        mtssm.plot.labels(mtssm.plot.checks(checks))
    )


def test_the_checks_fail_where_stays_have_one_length_and_an_effect_changes_with_time():
    rng = np.random.default_rng(0)
    begin = rng.integers(0, 25, (20, 24, 1)) + 45 * (np.arange(24) % 2)[:, None]
    side = (np.arange(101) >= begin) & (np.arange(101) < begin + 25)
    fit = mtssm.switching(sticky.with_sides(side, np.resize(["A", "B"], 24), rng), "type")
    verdicts = mtssm.check_summary(mtssm.check(fit, replicates=50))["verdict"]
    assert list(verdicts[["Share on the distractor's side", "Lengths of stays"]]) == ["fails"] * 2


def test_a_subjects_interval_holds_their_other_trials(real_data):
    data = real.study("flanker").data
    some, others = sticky.split(data, 30, np.random.default_rng(0))
    table = sticky.windows(some, "congruity", "congruity", mtssm.switching)
    scores = sticky.scores(table, sticky.held_out(data, others, "congruity", table))
    assert scores["holds"] >= 0.8 and scores["width"] <= scores["bootstrap"]


def test_the_findings_give_the_joint_test_first_and_then_speak_plainly(of_typicality):
    joint, pair, *_ = mtssm.findings(of_typicality)
    assert joint.startswith("The movement depended on Condition, by the joint test")
    assert "did not clearly set off the wrong way more or less often" in pair
    assert "strayed 3.2 times as often" in pair and "and came back 32% more slowly" in pair
    for row in mtssm.contrasts(of_typicality).itertuples():
        assert f"{row.ratio:.2f}, 95% CI [{row.ratio_lower:.2f}, {row.ratio_upper:.2f}]" in pair


@pytest.mark.parametrize(
    ("part", "ratio", "words"),
    [
        ("start", 3, "set off the wrong way more often"),
        ("stray", 0.6, "strayed 40% less often"),
        ("stray", 1.25, "strayed 25% more often"),
        ("return", 2.5, "came back 2.5 times as fast"),
        ("return", None, "did not clearly come back faster or more slowly"),
    ],
)
def test_a_ratio_in_words(part, ratio, words):
    assert PARTS[part].did(ratio) == words


def test_the_whole_stacks_the_tables_of_its_parts(switch):
    for question in (mtssm.effects, mtssm.contrasts, mtssm.means):
        for part in PARTS:
            whole, alone = question(switch).loc[part], question(switch[part])
            np.testing.assert_array_equal(whole[["mean", "lower"]], alone[["mean", "lower"]])


def test_the_chart_has_the_means_of_the_tables_and_the_data(switch):
    drawn = mtssm.plot.numbers(mtssm.plot.switching(switch))
    means = drawn.dropna(subset=["panel", "mean"])["mean"]
    np.testing.assert_allclose(means, mtssm.means(switch)["mean"], atol=0.002)
    assert drawn["value"].count() > 150 and drawn["observed"].count() > 20


def test_what_has_no_answer_says_why(switch):
    for ask, message in (
        (lambda: mtssm.time_course(switch), "same at all times"),
        (lambda: mtssm.individual_effects(switch), "no individual effects"),
        (lambda: mtssm.effect_sizes(switch["return"]), "A rate has no d"),
        (lambda: mtssm.check(switch["stray"]), "whole switching fit"),
        (lambda: mtssm.multiverse(None, switch["stray"]), "whole switching fit"),
        (lambda: mtssm.plot.switching(switch["stray"]), "mtssm.switching"),
    ):
        with pytest.raises(mtssm.MtssmError, match=message):
            ask()


def test_a_saved_fit_opens_whole_and_answers_as_a_fresh_one(tmp_path):
    old = mtssm.load(Path(__file__).parents[1] / "saved" / "switching_fit_v1.nc")
    fresh = mtssm.switching(old["observed_data"].to_dataset(), "type", dead_zone=0.02, seed=1)
    np.testing.assert_allclose(mtssm.means(old), mtssm.means(fresh), rtol=0.02)
    assert mtssm.findings(old["return"]) and mtssm.window_attraction(old, draws=20).notna().all(
        axis=None
    )
    assert mtssm.load(mtssm.save(fresh, tmp_path / "fit.nc")).identical(fresh)


def test_the_multiverse_takes_the_parts_as_outcomes(demo, switch):
    raw = mtssm.datasets.demo(subjects=10)
    options = {"outcomes": ["switching", "MAD"], "rules": {}, "preparations": {}, "progress": False}
    table = mtssm.multiverse(raw, "type", "NW - HF", **options).set_index("outcome")
    own = mtssm.contrasts(mtssm.switching(mtssm.prepare(raw), "type")).xs("NW - HF", level=1)
    np.testing.assert_allclose(table.loc["switching: " + own.index, "mean"], own["mean"])
    assert table.attrs["reversed"] == ["switching: return"]
    marked = mtssm.multiverse(None, switch, progress=False)
    assert marked["yours"].sum() == 3 and not marked.attrs["warnings"]


def test_the_command_line_fits_it_and_writes_its_report(tmp_path, capsys):
    report = tmp_path / "report.html"
    options = ["fit", "--formula", "type + bigram", "--steps", "21", "--seed", "1"]
    assert main([*options, "--switching", "--dead-zone", "0.02", "--report", str(report)]) == 0
    printed, page = capsys.readouterr().out, report.read_text("utf-8")
    assert "by the joint test" in printed and "As bigram rose, the hand" in printed
    assert "to a switching model" in page and "Lengths of stays" in page
    assert "means in probability of a wrong start, or rate of a switch" in page
    for wrong, advice in (
        (["--switching", "--draws", "9"], "draws"),
        (["--dead-zone", ".1"], "dead"),
    ):
        assert main([*options, *wrong]) == 1
        assert f"leave out --{advice}" in capsys.readouterr().err


def test_one_part_has_a_report_of_its_own(switch, tmp_path):
    page = mtssm.report(switch["return"], tmp_path / "part.html").read_text("utf-8")
    assert "rate of return" in page and "mtssm.switching(data" in page


def test_the_workbench_fits_it_and_shows_every_view():
    panel = FitPanel(mtssm.prepare(mtssm.datasets.demo(subjects=8), steps=21))
    panel.model.value, panel.options["dead_zone"].value = "switching", 0.02
    panel.run()
    assert panel.wait() is not None, panel.job.status.value
    assert 'mtssm.switching(data, "0 + type", seed=1, dead_zone=0.02)' in panel.code
    explore = ExplorePanel(panel.fit)
    assert explore.view.value == "Start, straying and return" and explore.chart is not None
    for _, name in explore.view.options:
        if not {"paths"} & set(VIEWS[name].needs.split()):  # Those show the data alone.
            explore.view.value = name
            assert 'class="error"' not in explore.status.value, name
    assert isinstance(mtssm.members(mtssm.cluster_profiles(panel.fit, 2)), pd.DataFrame)
