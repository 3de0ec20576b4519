"""A private JupyterLab on loopback, and a Chromium that can reach nothing else."""

import os
import secrets
import shutil
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import nbformat
from playwright.sync_api import expect, sync_playwright

from tests.server import PATIENCE, server

CHART = ".vega-embed svg.marks:visible"
_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-first-run", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def chromium():
    """The browser named by MTSSM_CHROMIUM, or else the one on PATH, or None."""
    names = [os.environ.get("MTSSM_CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@dataclass
class Lab:
    folder: Path
    url: str
    token: str
    context: object
    blocked: list = field(default_factory=list)

    def notebook(self, name, *cells):
        """Open a new notebook in a page of its own, and start all its cells."""
        kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
        book = nbformat.v4.new_notebook(
            cells=list(map(nbformat.v4.new_code_cell, cells)), metadata={"kernelspec": kernel}
        )
        nbformat.write(book, self.folder / f"{name}.ipynb")
        page = self.context.new_page()
        page.goto(f"{self.url}lab/workspaces/{name}/tree/{name}.ipynb?token={self.token}")
        _run_all(page)
        return page

    def restart(self, page):
        """Restart a notebook's kernel, and start all its cells again."""
        command(page, "notebook:clear-all-cell-outputs")
        page.evaluate("() => window.jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
        _run_all(page)


def _run_all(page):
    page.wait_for_function(
        """() => {
            const book = window.jupyterapp?.shell.currentWidget;
            const kernel = book?.sessionContext?.session?.kernel;
            return kernel?.connectionStatus === "connected" && kernel.status === "idle";
        }"""
    )
    command(page, "notebook:run-all-cells")


def command(page, name):
    page.evaluate("name => { window.jupyterapp.commands.execute(name); }", name)


def button(page, label):
    return page.get_by_role("button", name=label, exact=True)


def control(page, label):
    return page.get_by_label(label, exact=True).locator("visible=true")


def handle(page, label):
    """The first handle of the slider with this label."""
    slider = page.locator(".widget-slider:visible", has=page.get_by_text(label, exact=True))
    return slider.locator(".noUi-handle").first


def marks(page):
    """The geometry of the marks that draw data in the visible panel's chart."""
    return page.locator(f"{CHART} .role-mark > *").evaluate_all(
        "all => all.map(mark => ['d', 'transform', 'x2'].map(a => mark.getAttribute(a)).join())"
    )


def new_marks(page, old):
    """Wait until the chart has marks, and others than these."""
    deadline = time.monotonic() + PATIENCE
    while (found := marks(page)) in ([], old):
        assert time.monotonic() < deadline, "The chart did not change."
        page.wait_for_timeout(10)
    return found


@contextmanager
def running(home, start=(sys.executable,), prefix="/", **context_options):
    """Start both under the folder `home`, and yield a `Lab`."""
    folder, token = home / "notebooks", secrets.token_hex(16)
    folder.mkdir()
    with server(home, folder, token, start, prefix) as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=_FLAGS)
        options = {"viewport": {"width": 1400, "height": 1600}} | context_options
        lab = Lab(folder, url, token, browser.new_context(**options))
        lab.context.set_default_timeout(PATIENCE * 1000)
        expect.set_options(timeout=PATIENCE * 1000)

        def block(route):
            lab.blocked.append(route.request.url)
            route.abort()

        lab.context.route(lambda address: not address.startswith((url, f"blob:{url}")), block)
        try:
            yield lab
        finally:
            browser.close()
