"""Install from a built wheel, then from a git URL, and run the README's first example on each."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
TYPED = "import importlib.resources as r; assert r.files('pymc_hug').joinpath('py.typed').is_file()"

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    venv.create(Path(folder, "venv"), with_pip=True)
    for source in (*Path(folder).glob("*.whl"), f"git+{ROOT.as_uri()}"):
        for arguments in (
            ["-m", "pip", "install", "--quiet", source],
            ["-c", EXAMPLE],
            ["-c", TYPED],
            ["-m", "pip", "uninstall", "--yes", "pymc-hug"],
        ):
            subprocess.run([Path(folder, "venv/bin/python"), *arguments], cwd=folder, check=True)
