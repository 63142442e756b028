"""Build the C kernels: a plain shared library, which is loaded with ctypes.

The build is optional. With no C compiler the install succeeds, and the `petsc` kernel does the work.
"""

from glob import glob

from setuptools import Extension, setup

FOLDER = "app/blockquad/krylov/kernels/c"

setup(
    ext_modules=[
        Extension(
            "blockquad.krylov.kernels.c.passes",
            sources=sorted(glob(f"{FOLDER}/*.c")),
            depends=sorted(glob(f"{FOLDER}/*.h")),
            extra_compile_args=["-std=gnu11", "-O2", "-g0", "-fno-wrapv", "-ffp-contract=fast", "-Wall", "-Wextra"],
            optional=True,
        )
    ]
)
