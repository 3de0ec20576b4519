"""A private JupyterLab on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

PATIENCE = 300  # seconds; the kernels may have to be compiled on a busy machine
_QUIET = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]


def _announced_url(runtime):
    """The server's address, or None until its file is written whole and, later, it listens."""
    try:
        about = json.loads(next(runtime.glob("jpserver-*.json")).read_text())
        socket.create_connection(("127.0.0.1", about["port"])).close()
    except (StopIteration, json.JSONDecodeError, ConnectionRefusedError):
        return None
    return about["url"]


@contextmanager
def server(home, folder, token, start=(sys.executable,), prefix="/"):
    """Run JupyterLab by the command `start`, which ends in a Python, and yield its address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    private = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    private += ["JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR"]
    env = os.environ | {name: str(home / name) for name in private} | {"JUPYTER_TOKEN": token}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", *_QUIET]
    options += ["--LabApp.expose_app_in_browser=True", f"--ServerApp.base_url={prefix}"]
    notices = home / "JUPYTERLAB_SETTINGS_DIR" / "@jupyterlab" / "apputils-extension"
    notices.mkdir(parents=True)
    (notices / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    log = home / "server.log"
    with log.open("w") as out:
        process = subprocess.Popen(
            [*start, "-m", "jupyterlab", *options], cwd=folder, env=env, stderr=out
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
