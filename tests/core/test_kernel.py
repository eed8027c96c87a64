import shutil
import subprocess
import sys
from pathlib import Path

import bayesfiber

HEAD = "from bayesfiber.core.kernel import kernel\n"
CALL = "from bayesfiber.core.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


def test_a_cached_kernel_is_compiled_again_when_its_helper_changes_in_another_file(tmp_path):
    package = Path(bayesfiber.__file__).parent
    core = shutil.copytree(package / "core", tmp_path / "bayesfiber/core", ignore=shutil.ignore_patterns("__pycache__"))
    (core.parent / "__init__.py").touch()
    (core / "outer.py").write_text(
        HEAD + "from bayesfiber.core.inner import inner\n@kernel\ndef outer(): return inner()"
    )

    def result_and_cache_hits(value):
        (core / "inner.py").write_text(HEAD + f"@kernel\ndef inner(): return {value}")
        return subprocess.check_output([sys.executable, "-B", "-c", CALL], cwd=tmp_path, text=True).split()

    assert [result_and_cache_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
