import gc
import os
from pathlib import Path

import pytest

import mtssm

SHARED = Path(__file__).resolve().parents[2] / "shared"
LONGEST = ("test_browser.py", "test_notebooks.py")


def pytest_configure(config):
    """Set the environment of the processes that are still to start, xdist's workers among them."""
    gc.set_threshold(100_000, 10, 10)  # As startup/sitecustomize.py does for the others.
    if hasattr(config, "workerinput"):
        return
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setenv("PYTHONPATH", str(Path(__file__).with_name("startup")), prepend=os.pathsep)
    if config.getoption("numprocesses", None):
        # The workers fill the cores, so BLAS's threads would only spin while they wait for one.
        patch.setenv("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Start with the long tests, so that no worker waits for one at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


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
def _typicality_as_read(real_data):
    return mtssm.datasets.typicality()


@pytest.fixture
def raw_typicality(_typicality_as_read):
    """A copy of the study for one test. Reading the R file takes over a second."""
    return _typicality_as_read.copy(deep=True)


@pytest.fixture(scope="session")
def typicality(_typicality_as_read):
    raw = _typicality_as_read.copy(deep=True)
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
