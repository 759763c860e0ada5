"""Install from a built wheel, then from a git URL, and run the demo and the README's code on each.

The argument is the Python to install into; by default, this one.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
TYPED = "import importlib.resources as r; assert r.files('pymc_hug').joinpath('py.typed').is_file()"

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    python = sys.argv[1] if sys.argv[1:] else sys.executable
    subprocess.run([python, "-m", "venv", Path(folder, "venv")], check=True)
    for source in (*Path(folder).glob("*.whl"), f"git+{ROOT.as_uri()}"):
        for arguments in (
            ["-m", "pip", "install", "--quiet", source],
            [shutil.copy(ROOT / "examples/eight_schools.py", folder)],
            ["-c", EXAMPLE],
            ["-c", TYPED],
            ["-m", "pip", "uninstall", "--yes", "pymc-hug"],
        ):
            subprocess.run([Path(folder, "venv/bin/python"), *arguments], cwd=folder, check=True)
