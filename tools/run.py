"""Install Chestwave into .venv if necessary, then run it: ``python tools/run.py demo``."""

import signal
import subprocess
import sys

from environment import PYTHON, install_packages

if __name__ == "__main__":
    install_packages("package", "--editable", ".")
    with subprocess.Popen([PYTHON, "-m", "chestwave", *sys.argv[1:]]) as process:
        # The child also receives Ctrl-C, and needs time to close a recording.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.exit(process.wait())
