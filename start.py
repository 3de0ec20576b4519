"""Install mtssm beside this file, and run it: ``python3 start.py lab``, ``fit`` or ``test``.

This is the same on every system, and any Python 3 can run it. It looks for a Python that mtssm
supports, makes the environment .venv with it, and installs into that unless it has done so already.
"""

import os
import platform
import re
import shutil
import subprocess
import sys

HERE = os.path.dirname(os.path.abspath(__file__))
VENV = os.path.join(HERE, ".venv")
PYTHON = os.path.join(VENV, *(["Scripts", "python.exe"] if os.name == "nt" else ["bin", "python"]))


def supported():
    """List the minor versions of Python 3 that will do here, the newest first."""
    with open(os.path.join(HERE, "pyproject.toml"), "rb") as file:
        bounds = re.search(rb'requires-python = ">=3\.(\d+),<3\.(\d+)"', file.read())
    first, beyond = map(int, bounds.groups())
    if sys.platform == "darwin" and platform.machine() == "x86_64":
        beyond = min(beyond, 14)  # numba's last wheel for Intel Macs is for 3.13.
    return list(range(beyond - 1, first - 1, -1))


def find_python():
    """Return the command of this Python or another that will do, or stop and say what to get."""
    minors = supported()
    if sys.version_info[1] in minors:
        return [sys.executable]
    for minor in minors:
        for command in (["python3.%d" % minor], ["py", "-3.%d" % minor]):
            if shutil.which(command[0]) and succeeds([*command, "-c", "import venv"]):
                return command
    sys.exit(
        "mtssm needs Python 3.%d to 3.%d, and this is %s. Install Python 3.%d from "
        "https://www.python.org/downloads/, open a new terminal, and run this line again."
        % (minors[-1], minors[0], platform.python_version(), minors[1])
    )


def succeeds(command):
    """Run a command in silence, and tell whether it worked."""
    try:
        return not subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError:
        return False


def install(extras):
    """Install mtssm, unless that was done since its requirements last changed."""
    done = os.path.join(VENV, "installed" + extras)
    changed = os.path.getmtime(os.path.join(HERE, "pyproject.toml"))
    if os.path.exists(done) and os.path.getmtime(done) >= changed and succeeds([PYTHON, "-V"]):
        with open(done, "rb") as file:
            if file.read() == os.fsencode(HERE):  # Else the folder was moved or copied.
                return
    minors = supported()
    usable = "import pip, sys; sys.exit(sys.version_info[1] not in %r)" % minors
    if not succeeds([PYTHON, "-c", usable]):
        if os.path.exists(VENV):
            sys.exit("%s is broken, or of another Python. Delete it, and try again." % VENV)
        try:
            subprocess.check_call([*find_python(), "-m", "venv", VENV])
        except (KeyboardInterrupt, subprocess.CalledProcessError):
            shutil.rmtree(VENV, ignore_errors=True)
            raise
    subprocess.check_call([PYTHON, "-m", "pip", "install", "--prefer-binary", "-e", HERE + extras])
    with open(done, "wb") as file:
        file.write(os.fsencode(HERE))


def main(arguments):
    """Run the tests, or pass the arguments on to mtssm."""
    testing = arguments[:1] == ["test"]
    try:
        install("[test]" if testing else "")
        if testing:
            return subprocess.call([PYTHON, "-m", "pytest", "-n", "2", *arguments[1:]], cwd=HERE)
        return subprocess.call([PYTHON, "-P", "-m", "mtssm", *(arguments or ["lab"])])
    except subprocess.CalledProcessError:
        return "Installing failed; the cause is above."
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
