"""A private JupyterLab on loopback, and a Chromium that can reach nothing else."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import nbformat
from playwright.sync_api import expect, sync_playwright

PATIENCE = 300  # seconds; the kernels may have to be compiled on a busy machine
CHART = ".vega-embed svg.marks:visible"
_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-first-run", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_QUIET = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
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


def _announced_url(runtime):
    """The server's address, or None until its file is written whole and, later, it listens."""
    try:
        server = json.loads(next(runtime.glob("jpserver-*.json")).read_text())
        socket.create_connection(("127.0.0.1", server["port"])).close()
    except (StopIteration, json.JSONDecodeError, ConnectionRefusedError):
        return None
    return server["url"]


@contextmanager
def _server(home, folder, token):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    private = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    private += ["JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR"]
    env = os.environ | {name: str(home / name) for name in private} | {"JUPYTER_TOKEN": token}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", *_QUIET]
    options.append("--LabApp.expose_app_in_browser=True")
    notices = home / "JUPYTERLAB_SETTINGS_DIR" / "@jupyterlab" / "apputils-extension"
    notices.mkdir(parents=True)
    (notices / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    log = home / "server.log"
    with log.open("w") as out:
        process = subprocess.Popen(
            [sys.executable, "-m", "jupyterlab", *options], cwd=folder, env=env, stderr=out
        )
    try:
        deadline = time.monotonic() + PATIENCE
        # The server takes another port if this one was snatched in the meantime.
        while not (url := _announced_url(home / "JUPYTER_RUNTIME_DIR")):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield url
    finally:
        process.terminate()
        try:
            process.wait(60)
        except subprocess.TimeoutExpired:
            process.kill()


@contextmanager
def running(home, **context_options):
    """Start both under the folder `home`, and yield a `Lab`."""
    folder, token = home / "notebooks", secrets.token_hex(16)
    folder.mkdir()
    with _server(home, folder, token) as url, sync_playwright() as playwright:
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
