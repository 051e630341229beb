"""Compiles every .pyx in the package. The rest of the build is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=[str(path.parent)],
        extra_compile_args=["-O3", "-g0", "-Wno-unused-function"],
    )
    for path in sorted(Path("streampipe").rglob("*.pyx"))
]

# Cython's support code for arrays is built once and shared, instead of into every module.
shared = Extension("streampipe._cython_runtime", ["build/cython/streampipe/_cython_runtime.c"])
Path(shared.sources[0]).parent.mkdir(parents=True, exist_ok=True)


def compiled():
    return cythonize(
        [*extensions, shared],
        shared_utility_qualified_name=shared.name,
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    )


# The Makefile compiles in place, and only what has changed. pip would compile it all again.
setup(
    ext_modules=[] if os.environ.get("STREAMPIPE_COMPILED_IN_PLACE") else compiled(),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
