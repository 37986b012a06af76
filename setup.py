"""Compiles ptr/kernels. All else about the package is in pyproject.toml."""

import runpy
import sys
import tempfile
from pathlib import Path

# Cython imports any Pythran it finds. Debian's loads numpy.distutils, which breaks new setuptools.
sys.modules["pythran"] = None

from Cython.Build import cythonize  # noqa: E402
from setuptools import Extension, setup  # noqa: E402
from setuptools.command.build_ext import build_ext  # noqa: E402
from setuptools.errors import CCompilerError, ExecError, PlatformError  # noqa: E402

KERNELS = Path("ptr/kernels")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "infer_types": True,
}
# Python's own flags add debugging symbols, which double the time to compile. Fused multiply-adds
# would make results differ between processors.
FLAGS = ["-O2", "-g0", "-ffp-contract=off"]
ADVICE = """

ptr compiles a few kernels, which needs a C compiler and Python's headers. Install them:
    Debian, Ubuntu:  apt-get install gcc libc6-dev python3-dev
    Fedora, RHEL:    dnf install gcc python3-devel
    conda:           conda install -c conda-forge c-compiler
    macOS:           xcode-select --install
On a cluster, load a compiler's module. The variable CC names another compiler.
"""


class BuildKernels(build_ext):
    """Builds them all each time, since time stamps can hide that a source has changed."""

    def build_extensions(self):
        self.force = self.parallel = True
        with tempfile.TemporaryDirectory() as folder:
            self.check_compiler(Path(folder))
            digest = runpy.run_path(str(KERNELS / "_sources.py"))["digest"]()
            (stamp := Path(folder, "_stamp.pyx")).write_text(f'DIGEST = "{digest}"\n')
            for extension in self.extensions:
                source = Extension(extension.name, extension.sources or [str(stamp)])
                (made,) = cythonize(
                    source, build_dir=folder, force=True, compiler_directives=DIRECTIVES, quiet=True
                )
                extension.sources = made.sources
            super().build_extensions()

    def check_compiler(self, folder):
        (probe := folder / "probe.c").write_text("#include <Python.h>\n")
        try:
            self.compiler.compile([str(probe)], output_dir=str(folder))
        except (CCompilerError, ExecError, PlatformError, OSError) as error:
            raise SystemExit(f"{error}{ADVICE}") from None


kernels = [
    Extension(f"ptr.kernels.{path.stem}", [str(path)], extra_compile_args=FLAGS)
    for path in sorted(KERNELS.glob("[!_.]*.py"))
]
# The stamp records what the others were built from. Its source is written during the build.
setup(
    ext_modules=[*kernels, Extension("ptr.kernels._stamp", [])],
    cmdclass={"build_ext": BuildKernels},
)
