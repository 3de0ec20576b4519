"""A visit to the environment that `.ci/binder` built in the folder MTSSM_BINDER; see `.ci/run`."""

import io
import os
import zipfile
from pathlib import Path

from playwright.sync_api import expect

from tests.lab import CHART, button, command, running
from tests.widgets.test_browser import download

START = Path(__file__).parents[1] / "binder" / "start"
SHARING = """import ipykernel, os, sys
print("ipykernel", ipykernel.__version__[:3] != "7.0", "forked", "--serve" in sys.orig_argv)"""


def test_a_visitor_fits_interrupts_restarts_and_takes_the_work_home(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(os.environ["MTSSM_BINDER"], "bin")), prepend=os.pathsep)
    monkeypatch.setenv("BINDER_LAUNCH_HOST", "a test")
    with running(tmp_path, (START, "python"), "/user/visitor/") as lab:
        assert lab.url.endswith("/user/visitor/")
        page = lab.notebook("visit", SHARING, "import mtssm\nmtssm.widgets.Workbench()")
        expect(page.get_by_text("ipykernel True forked True")).to_be_visible()
        button(page, "Open").click()
        button(page, "Next: fit a model").click()
        button(page, "Fit the model").click()
        button(page, "Next: explore the fit").click()
        expect(page.locator(CHART)).to_contain_text("Contrasts of type")
        button(page, "Pack my work").click()
        packed = zipfile.ZipFile(io.BytesIO(download(page, "my-work.zip")))
        assert {"visit.ipynb", "workbench.json", "fit.nc"} == set(packed.namelist())

        (lab.folder / "mine.py").write_text("two = 2", "utf-8")
        waiting = "import mine, time\nprint('ready', mine.two, flush=True)\ntime.sleep(600)"
        page = lab.notebook("other", "import mtssm\nmtssm.take_home()", waiting)
        expect(page.get_by_text("ready 2")).to_be_visible()
        assert zipfile.is_zipfile(io.BytesIO(download(page, "my-work-2.zip")))
        command(page, "notebook:interrupt-kernel")
        expect(page.get_by_text("KeyboardInterrupt").first).to_be_visible()
        # No other thread runs during this, not even the one that would report the kernel as busy.
        busy = "open('busy', 'w').close(); sum(range(10**13))"
        kernel = "window.jupyterapp.shell.currentWidget.sessionContext.session.kernel"
        for _ in range(120):  # A request right after an error is aborted.
            page.evaluate(f"code => {{ {kernel}.requestExecute({{code}}); }}", busy)
            page.wait_for_timeout(500)
            if (lab.folder / "busy").exists():
                break
        assert (lab.folder / "busy").exists()
        lab.restart(page)
        expect(page.get_by_role("link", name="Download my-work-3.zip")).to_be_visible()
        assert lab.blocked == []
