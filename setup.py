"""Compile the kernels. Everything else is declared in pyproject.toml."""

import os
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, PlatformError

KERNELS = Path("skkaczmarz/_kernels")
# Cython generates this module. It holds the memoryview code, which is otherwise most
# of every kernel's C file and of the time to compile it.
SHARED = KERNELS / "cyutility.c"
CHECK_BOUNDS = os.environ.get("SKKACZMARZ_BOUNDSCHECK") == "1"

NO_COMPILER = """\
Building skkaczmarz needs a C compiler, and none was found that works.
Install one, and try again:

  Debian, Ubuntu:  sudo apt install build-essential python3-dev
  Fedora, RHEL:    sudo dnf install gcc python3-devel
  macOS:           xcode-select --install
  Windows:         install Microsoft's "Build Tools for Visual Studio", with the
                   workload "Desktop development with C++"

If you have one, check the variables CC and CFLAGS. A trivial C file gave this error:
{error}"""

NO_HEADERS = """\
Building skkaczmarz needs Python's C headers, and Python.h was not found.
Install them, and try again:

  Debian, Ubuntu:  sudo apt install python{version}-dev
  Fedora, RHEL:    sudo dnf install python3-devel (or python{version}-devel)
  macOS, Windows:  use a Python from python.org or conda, which includes them"""


def module_name(source):
    return ".".join(source.with_suffix("").parts)


def extension(source):
    return Extension(
        module_name(source),
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in sorted(KERNELS.glob("*.h"))],
        # Cython's own complex type: C99's is missing in MSVC and slow in GCC.
        define_macros=[("CYTHON_CCOMPLEX", "0")],
    )


def compile_error(compiler, code):
    """Compile a line of C. Return the error, or None if there was none."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text(code + "\n")
        try:
            compiler.compile([str(source)], output_dir=folder)
        except (CCompilerError, OSError, PlatformError) as error:
            return error
    return None


def check_tools(compiler):
    """Say what to install, if the compiler or Python's headers are missing.

    Only trivial files are tried, so an error in a kernel is never blamed on the tools.
    """
    if error := compile_error(compiler, "#include <math.h>"):
        raise PlatformError(NO_COMPILER.format(error=error))
    found = any(Path(folder, "Python.h").exists() for folder in compiler.include_dirs)
    # The compiler may know of more folders, as from CFLAGS.
    if not found and compile_error(compiler, "#include <Python.h>"):
        raise PlatformError(NO_HEADERS.format(version=sysconfig.get_python_version()))


class BuildKernels(build_ext):
    """Run Cython only for a build, and not for an sdist or a look at the metadata."""

    def build_extensions(self):
        check_tools(self.compiler)
        translated = cythonize(
            self.extensions,
            build_dir="build/checked" if CHECK_BOUNDS else "build/cython",
            shared_utility_qualified_name=module_name(SHARED),
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECK_BOUNDS,
                "initializedcheck": CHECK_BOUNDS,
                "wraparound": False,
                "cdivision": True,
                "auto_pickle": False,
                # A kernel writes only to its arguments. The one global, simd's choice
                # of loops, is set on import and afterwards only by tests.
                "freethreading_compatible": True,
            },
        )
        sources = {module.name: module.sources for module in translated}
        for module in self.extensions:
            module.sources = sources[module.name]
            # Some Python builds leave -O3 out of their default flags.
            if self.compiler.compiler_type != "msvc":
                module.extra_compile_args = ["-O3", "-g" if CHECK_BOUNDS else "-g0"]
        super().build_extensions()


setup(
    cmdclass={"build_ext": BuildKernels},
    options={"build_ext": {"parallel": os.cpu_count()}},
    ext_modules=[extension(path) for path in [*sorted(KERNELS.glob("*.pyx")), SHARED]],
)
