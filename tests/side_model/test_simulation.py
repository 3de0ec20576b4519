from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mtssm
from mtssm.common import parallel
from mtssm.side_model import recovery


@pytest.fixture(scope="module")
def small():
    raw = mtssm.datasets.demo(subjects=14, stimuli=24)
    return mtssm.prepare(raw, keep=raw["correct"] == 1, steps=31)


@pytest.fixture(scope="module")
def here():
    with ThreadPoolExecutor(1) as executor:
        yield {"executor": executor, "progress": False}


def test_every_executor_gives_the_same_result(small, here, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")

    raw = mtssm.datasets.demo(subjects=12, stimuli=12)

    def everything(executor):
        options = {"executor": executor, "progress": False}
        return (
            mtssm.simulation_study(datasets=12, scenarios=[1, 10], **options),
            mtssm.false_positives(small, runs=12, **options),
            mtssm.power(small, "type", subjects=6, runs=12, **options),
            mtssm.multiverse(raw, "bigram", outcomes=["side", "MAD"], rules={}, **options),
        )

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        results = [everything(each) for each in (here["executor"], None, client.get_executor())]
        with pytest.raises(mtssm.MtssmError, match="get_executor"):
            everything(client)
        assert mtssm.load(mtssm.save(small, tmp_path / "data.nc")).identical(small)
    for other in results[1:]:
        assert all(a.equals(b) for a, b in zip(results[0], other, strict=True))


@pytest.mark.parametrize(
    ("study", "options"),
    [
        ("typicality", {"by": "stimulus"}),
        ("lexical", {"by": "trial", "subjects": 10}),
        ("small", {"by": "stimulus", "covariate": True}),
        ("small", {"by": "trial", "time_varying": True}),
    ],
)
def test_random_labels_fool_the_model_and_not_the_robust_intervals(request, study, options, here):
    rates = mtssm.false_positives(request.getfixturevalue(study), runs=50, **options, **here)
    assert rates.loc["robust", "lower"] < 0.07
    assert rates.loc["model", "lower"] > 0.1


def test_the_simulation_study_is_calibrated(here):
    study = mtssm.simulation_study(datasets=100, scenarios=[2, 9], **here)
    assert len(recovery.SCENARIOS) == 16
    assert ((study["coverage"] > 0.9) & (study["coverage"] < 0.99)).all()
    assert study["overlap"].min() > 0.8 and abs(study["bias"]).max() < 0.1
    assert abs(study["ranks"] - 0.1).max() < 0.08
    assert study["overlap"].notnull().sum("term").values.tolist() == [4, 4]


def test_overlap_of_two_normals():
    draws = np.random.default_rng(0).normal(1, 1, 20000)
    assert recovery.overlap(draws, 20000) == pytest.approx(2 * stats.norm.cdf(-0.5), abs=0.01)


def test_wilsons_interval():
    expected = stats.binomtest(3, 40).proportion_ci(method="wilson")
    assert parallel.share_with_interval(np.arange(40) < 3) == pytest.approx(
        [0.075, *expected], abs=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mtssm.false_positives(d.drop_vars("stimulus")), "name no stimuli"),
        (lambda d: mtssm.false_positives(d, subjects=99), "at most the study's 14"),
        (lambda d: mtssm.power(d, "1"), "no factor"),
        (lambda d: mtssm.power(d, "type", stimuli=3), "at least 6"),
        (lambda d: mtssm.simulation_study(scenarios=[17]), "from 1 to 16"),
    ],
)
def test_bad_requests_are_explained(small, call, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        call(small)
