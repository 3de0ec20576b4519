import os
from pathlib import Path

import pytest

import mtssm

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference files beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def real_data(shared):
    """Point mtssm.datasets at the real studies."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MTSSM_DATA", str(shared / "data"))
        yield shared / "data"


@pytest.fixture(scope="session")
def typicality(real_data):
    raw = mtssm.datasets.typicality()
    return mtssm.prepare(raw, keep=raw["correct"] == 1)


@pytest.fixture(scope="session")
def lexical(real_data):
    return mtssm.prepare(mtssm.datasets.lexical_decision())


@pytest.fixture(scope="session")
def demo():
    raw = mtssm.datasets.demo()
    return mtssm.prepare(raw, keep=raw["correct"] == 1)


@pytest.fixture(scope="session")
def demo_fit(demo):
    return mtssm.fit(demo, "0 + type * bigram", seed=1, progress=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With MTSSM_NO_SKIP set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("MTSSM_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"MTSSM_NO_SKIP is set, but the test skipped: {report.longrepr}"
    return report
