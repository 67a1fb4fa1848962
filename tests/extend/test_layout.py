"""What `lint-imports` cannot see."""

import subprocess
import sys


def test_importing_the_core_imports_no_method():
    core = "jobs.finetune.run", "jobs.pretrain.run", "jobs.study.run", "jobs.evaluate", "estimators", "extend", "cli"
    code = f"import sys, {', '.join(f'jaxeeg.{name}' for name in core)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "jaxeeg.training.loop" in loaded
    assert [name for name in loaded if name.startswith("jaxeeg.methods")] == []
