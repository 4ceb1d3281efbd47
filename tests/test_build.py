"""A build that fails names the cause: a missing tool, or an error in the code."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[1] / "setup.py"
COMPILER = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which(COMPILER.split()[0]),
    reason="needs a compiler that the variable CC can replace",
)


@pytest.fixture
def failed_build(tmp_path):
    """Run Python beside setup.py and a kernel with faulty C, and return the errors."""
    shutil.copy(SETUP, tmp_path)
    kernels = tmp_path / "skkaczmarz" / "_kernels"
    kernels.mkdir(parents=True)
    (kernels / "faulty.h").write_text("#error the kernel is at fault\n")
    (kernels / "faulty.pyx").write_text('cdef extern from "faulty.h":\n    pass\n')

    def run(*arguments, **variables):
        result = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env={**os.environ, **variables},
            capture_output=True,
            text=True,
        )
        assert result.returncode
        return result.stderr

    return run


# On macOS without its developer tools, the compiler is a stub that only fails.
@pytest.mark.parametrize("compiler", ["absent-compiler", "false"])
def test_without_a_compiler_it_says_how_to_get_one(failed_build, compiler):
    errors = failed_build("setup.py", "build_ext", CC=compiler)
    assert "needs a C compiler" in errors and "Traceback" not in errors
    assert all(word in errors for word in ("apt install", "xcode-select", "Studio"))


def test_without_the_headers_of_python_it_says_how_to_get_them(failed_build):
    # Unlike that of a build, a new compiler object is not told where the headers are.
    script = """
import runpy, setuptools
from distutils.ccompiler import new_compiler
runpy.run_path("setup.py")["check_tools"](new_compiler())
"""
    errors = failed_build("-c", script, "--version", CPATH="", C_INCLUDE_PATH="")
    assert "Python.h was not found" in errors and "needs a C compiler" not in errors


def test_an_error_in_a_kernel_is_not_blamed_on_the_tools(failed_build):
    errors = failed_build("setup.py", "build_ext", "--parallel=1")
    assert "the kernel is at fault" in errors and "skkaczmarz needs" not in errors
