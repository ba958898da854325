"""Builds the compiled loops. Without a compiler, the package installs without them."""

import sys

from Cython.Build import cythonize
from setuptools import Extension, setup

# Fused multiply-adds would round differently from numpy, and on each kind of processor.
flags = [] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off"]
loops = Extension(
    "ssbf_stats._loops.compiled",
    ["ssbf_stats/_loops/compiled.pyx"],
    extra_compile_args=flags,
)
extensions = cythonize([loops], build_dir="build")
for extension in extensions:
    extension.optional = True
setup(ext_modules=extensions)
