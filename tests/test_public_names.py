import re
import subprocess
import sys
from pathlib import Path

import bayesfiber as bf


def test_the_public_names_are_those_of_the_manual():
    listed = re.findall(r"`bf\.(\w+)`", (Path(__file__).parents[1] / "docs" / "api.md").read_text())
    assert sorted(bf.__all__) == sorted(listed)
    assert all(getattr(bf, name).__doc__ for name in listed)


def test_help_imports_nothing_heavy_and_a_default_fit_no_pymc():
    script = (
        "import sys, bayesfiber.cli; assert not {'numpy', 'numba', 'pandas'} & set(sys.modules); "
        "import bayesfiber.workflows.demo; assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
