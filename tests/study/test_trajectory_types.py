"""Trajectory types as a column, a rule, a factor and an outcome, and the dip test."""

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.reading.ragged import assemble
from mtssm.study.measures import dip_test
from mtssm.study.trajectory_types import CHANGED, TYPE, TYPES, prototypes
from mtssm.widgets.fitting import FitPanel
from mtssm.widgets.preparation import Rule
from mtssm.workflow import choices
from mtssm.workflow.exclusions import keep_where
from mtssm.workflow.scripting import Scope
from tests import generated


def study_of(points):
    """Make a study of paths on (trial, point), half of them mirrored."""
    rows, n = np.arange(len(points)), points.shape[1]
    table = pd.DataFrame({"subject": rows // 20, "cue": np.where(rows % 3, "a", "b")})
    x, y = 400 * points.real * (-1) ** rows[:, None], 300 * points.imag
    t = np.tile(10.0 * np.arange(n), len(rows))
    return assemble(table, [n] * len(rows), x.ravel(), y.ravel(), t).assign_attrs(time_unit="ms")


@pytest.fixture(scope="module")
def raw():
    noise = np.random.default_rng(0).normal(0, 0.01, (120, 20, 2)) @ [1, 1j]
    return study_of(np.tile(prototypes(), (24, 1)) + noise)


def test_types_agree_with_mousetrap(raw_typicality, shared):
    reference = pd.read_csv(shared / "reference" / "kh2017_types.csv", index_col=[0, 1])
    ours = mtssm.measures(raw_typicality).set_index(["subject", "Exemplar"])
    assert (ours.loc[reference.index, TYPE].to_numpy() == reference["type"]).mean() >= 0.998


def test_planted_types_are_found(raw):
    table = mtssm.measures(raw)
    assert tuple(table[TYPE].cat.categories) == TYPES
    assert list(table[TYPE]) == list(TYPES) * 24
    assert list(table[CHANGED]) == [0, 0, 1, 1, 1] * 24
    assert not mtssm.within_sd(raw, "RT").coords.keys() - {"subject", "trial"}


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
@pytest.mark.parametrize("seed", generated.seeds(3))
def test_a_type_is_the_same_on_every_route(seed):
    raw = generated.study(seed).raw
    types, bend = (mtssm.trial_values(raw, name) for name in (TYPE, "MAD"))
    keep = bend > bend.median()
    expected = list(types.values[keep.values])
    assert list(mtssm.measures(raw, keep=keep)[TYPE]) == expected
    data = mtssm.with_measure(mtssm.prepare(raw, keep=keep), raw, f"RT ~ {TYPE}")
    assert list(data[TYPE].to_series().dropna()) == expected


def test_types_are_a_rule(raw):
    assert keep_where(raw, ["changed_mind=0"]).sum() == 48
    assert keep_where(raw, ["trajectory_type!=dCoM2"]).sum() == 96
    with pytest.raises(MtssmError, match="dCoM"):
        keep_where(raw, ["trajectory_type!=dcom"])
    for function in (mtssm.within_sd, mtssm.plot.histogram):
        with pytest.raises(MtssmError, match="labels"):
            function(raw, TYPE)
    rule = Rule(raw, choices.varying(raw), lambda: None)
    rule.variable.value = TYPE
    rule.ticks.boxes["dCoM"].value = False
    reason, code = rule.named([])
    assert (reason, Scope(raw=raw)(code).sum()) == ("trajectory_type = dCoM", 96)


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
def test_the_fit_panel_offers_types_as_a_factor_and_an_outcome(raw, tmp_path):
    panel = FitPanel(mtssm.prepare(raw), raw)
    assert TYPE in panel.factors.boxes
    assert list(panel.factors.value) == ["cue"]
    panel.formula.value = f"{CHANGED} ~ cue"
    assert "binomial" in panel.code
    panel.formula.value = f"vel_max ~ {TYPE}"
    panel.run()
    fit = mtssm.load(mtssm.save(panel.wait(), tmp_path / "fit.nc"))
    assert mtssm.contrasts(fit, TYPE).index[0] == "curved - straight"


@pytest.mark.parametrize("name", [TYPE, CHANGED])
def test_a_users_column_keeps_its_name(raw, name):
    own = raw.assign({name: raw["cue"]})
    with pytest.warns(MtssmWarning, match="is yours"):
        table = mtssm.measures(own)
    assert list(table[name]) == list(table["cue"])
    assert list(table[f"mtssm_{name}"]) == list(mtssm.measures(raw)[name])
    assert (mtssm.trial_values(own, name) == raw["cue"]).all()
    data = mtssm.with_measure(mtssm.prepare(own), own, f"{CHANGED} ~ {TYPE}")
    assert (data[name] == raw["cue"]).all()


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
@pytest.mark.parametrize("ends", [[1, 1j, -1, -1j], [1]], ids=["around", "level"])
def test_types_are_missing_with_a_reason_where_they_have_no_meaning(ends):
    raw = study_of(np.outer(np.resize(np.repeat(ends, 2), 80), np.linspace(0, 1, 20)))
    table = mtssm.measures(raw)
    assert table[[TYPE, CHANGED]].isna().all(axis=None)
    assert "80 of 80 trials have no type" in " ".join(table.attrs["notes"])
    for ask in (lambda: mtssm.trial_values(raw, TYPE), lambda: mtssm.plot.trajectory_types(raw)):
        with pytest.raises(MtssmError, match="needs a response"):
            ask()


def test_the_chart_has_each_conditions_shares(raw):
    chart = mtssm.plot.trajectory_types(raw, keep=mtssm.trial_values(raw, TYPE) != "cCoM")
    assert "by cue" in str(chart.to_dict())
    shares = chart.vconcat[1].data
    assert list(shares["share"]) == [0.25] * 8


def test_the_dip_of_two_equal_blocks_is_known():
    # Blocks of width 1 with a gap of g have a dip of g / (4 (1 + g)).
    block = np.linspace(0, 1, 2000)
    result = dip_test(np.r_[block, block + 3])
    assert result["dip"] == pytest.approx(1 / 6, abs=1e-3)
    assert result["p"] < 0.001
    assert dip_test(np.random.default_rng(0).lognormal(size=500))["p"] > 0.2
    with pytest.raises(MtssmError, match="dip_test needs at least 4"):
        dip_test([1, 2])
    with pytest.warns(mtssm.MtssmWarning, match="tied values"):
        assert dip_test(np.random.default_rng(0).poisson(3, 500))["p"] < 0.01
