"""Build the C kernels: plain shared libraries, which are loaded with ctypes.

The build is optional. With no C compiler the install succeeds, and PETSc and NumPy do the work.
"""

from glob import glob

from setuptools import Extension, setup


def library(name, *flags):
    folder = "app/" + name.rpartition(".")[0].replace(".", "/")
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted(glob(f"{folder}/*.h")),
        extra_compile_args=["-std=gnu11", "-g0", "-fno-wrapv", "-ffp-contract=fast", "-Wall", "-Wextra", *flags],
        libraries=["m", "pthread"],
        optional=True,
    )


setup(
    ext_modules=[
        library("blockquad.krylov.kernels.c.passes", "-O2"),
        library("blockquad.solvers.c.loops", "-O3", "-fopenmp-simd", "-fno-trapping-math"),
        library("blockquad.cli.c.watch", "-O2"),
    ]
)
