"""Build the C kernels: plain shared libraries, which are loaded with ctypes.

The build is optional. With no C compiler the install succeeds, and PETSc and NumPy do the work.
"""

from glob import glob

from setuptools import Extension, setup

COMMON_FLAGS = ["-std=gnu11", "-g0", "-fno-wrapv", "-ffp-contract=fast", "-Wall", "-Wextra"]


def library(name, flags, more_folders=()):
    """From the C files in its own folder, and in `more_folders` of the package."""
    home = "app/" + name.rpartition(".")[0].replace(".", "/")
    folders = [home, *(f"app/blockquad/{folder}" for folder in more_folders)]
    return Extension(
        name,
        sources=sorted(path for folder in folders for path in glob(f"{folder}/*.c")),
        depends=sorted(path for folder in folders for path in glob(f"{folder}/*.h")),
        include_dirs=[home],
        extra_compile_args=[*COMMON_FLAGS, *flags],
        libraries=["m", "pthread"],
        optional=True,
    )


setup(
    ext_modules=[
        library("blockquad.krylov.kernels.c.passes", ["-O2"]),
        # Each layer keeps its own loops. They form one library, so that either all of them are built or none.
        library(
            "blockquad.c.loops",
            ["-O3", "-fopenmp-simd", "-fno-trapping-math"],
            more_folders=["operators/c", "grids/c", "em/discretisation/c"],
        ),
        library("blockquad.cli.c.watch", ["-O2"]),
    ]
)
