"""Compile the kernels. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("skkaczmarz/_kernels")
# Cython generates this module. It holds the memoryview code, which is otherwise most
# of every kernel's C file and of the time to compile it.
SHARED = KERNELS / "cyutility.c"
CHECK_BOUNDS = os.environ.get("SKKACZMARZ_BOUNDSCHECK") == "1"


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


class BuildKernels(build_ext):
    """Run Cython only for a build, and not for an sdist or a look at the metadata."""

    def build_extensions(self):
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
