import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.integration
def test_the_accelerators_tests_pass_on_a_pretend_one():
    tests = Path(__file__).with_name("test_accelerator.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "devices.pretend", tests]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout.splitlines()[-1]
