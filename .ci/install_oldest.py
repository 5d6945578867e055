"""Run ``pip install`` with each dependency held at the lower bound in pyproject.toml."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

pyproject = Path(__file__).parent.parent / "pyproject.toml"
dependencies = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]["dependencies"]

with tempfile.TemporaryDirectory() as folder:
    constraints = Path(folder, "constraints.txt")
    constraints.write_text("\n".join(line.replace(">=", "==") for line in dependencies))
    pip = [sys.executable, "-I", "-m", "pip", "install", "--constraint", str(constraints)]
    sys.exit(subprocess.run([*pip, *sys.argv[1:]], check=False).returncode)
