"""What a build says when it cannot work."""

import os
import subprocess
import sys

import pytest
import shared_data


@pytest.mark.parametrize(
    ("compiler", "message"),
    [
        ("c++ -U__clang_major__ -U__GNUC__ -D__GNUC__=9", "needs GCC 11 or later, not 9"),
        ("c++ -U__clang_major__ -D__clang_major__=10", "needs Clang 14 or later, not 10"),
        ("no-such-compiler", "apt install g++"),
    ],
)
def test_an_unfit_compiler_gets_one_line(tmp_path, compiler, message):
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path]
    result = subprocess.run(
        command, cwd=shared_data.ROOT, env={**os.environ, "CXX": compiler}, capture_output=True, text=True
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode and message in line
