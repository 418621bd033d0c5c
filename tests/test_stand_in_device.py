"""Runs tests/device in a process of its own, since a backend can't be unregistered."""

import subprocess
import sys

import pytest

from tests.device.build import COMPILER
from tests.kit import ROOT


def test_the_device_tests_pass_on_the_stand_in(request):
    if not COMPILER:
        give_up = pytest.fail if request.config.getoption("require_compiler") else pytest.skip
        give_up("The stand-in device needs Linux and g++.")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--device", "sim"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
