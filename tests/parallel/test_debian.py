import sysconfig

from blockquad.parallel.debian import binding_folders


def install(root, release, *, scalar="real", suffix=None, libraries=("PETSc", "SLEPc")):
    """Lay out empty bindings as Debian does, and return their folders."""
    folders = []
    for library in libraries:
        name = library.lower()
        folders.append(root / f"{name}dir/{name}{release}/aarch64-linux-gnu-{scalar}/lib/python3/dist-packages")
        module = folders[-1] / f"{name}4py/lib/{library}{suffix or sysconfig.get_config_var('EXT_SUFFIX')}"
        module.parent.mkdir(parents=True)
        module.touch()
    return folders


def test_the_newest_real_pair_for_this_python_is_chosen(tmp_path):
    assert binding_folders(tmp_path) == []
    install(tmp_path, "3.9")
    wanted = install(tmp_path, "3.18")
    install(tmp_path, "3.19", scalar="complex")
    install(tmp_path, "3.20", suffix=".cpython-39-aarch64-linux-gnu.so")
    install(tmp_path, "3.21", libraries=["PETSc"])
    assert binding_folders(tmp_path) == wanted
