"""Compiles each module that has a `.pxd` beside it. If anything fails, the wheel is pure Python instead.

`python hatch_build.py FOLDER` makes a compiled copy of the package in FOLDER, and shows any failure.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = Path(__file__).resolve().parent / "fairshare_cache"
SKIP = "FAIRSHARE_CACHE_PURE"

# Pinned, because some versions of Cython turn valid Python into wrong C. Run the suite before moving it.
TOOLS = ["cython==3.3.2", "setuptools>=70"]
DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # a size is annotated as a float, but is an int or a Fraction
    "nonecheck": True,  # an attribute of None is then an error, as in Python, and not a crash
    "binding": False,  # built-in methods are quicker to call
    "auto_pickle": False,
}
UNIX_FLAGS = ["-g0", "-Werror=incompatible-pointer-types", "-Werror=int-conversion"]

TRIAL = """
from fairshare_cache import COMPILED, reserved_cache
numbers = range(100)
assert COMPILED and list(map(reserved_cache(10)(abs), numbers)) == list(numbers)
"""


class CompilingHook(BuildHookInterface):
    folder = None

    def dependencies(self):
        return [*TOOLS, *self.metadata.core.dependencies] if is_wanted() else []

    def initialize(self, version, build_data):
        if version == "editable" or not is_wanted():
            return
        self.folder = tempfile.TemporaryDirectory()
        folder = Path(self.folder.name)
        try:
            subprocess.run([sys.executable, __file__, folder], check=True)
        except (OSError, subprocess.CalledProcessError):
            self.app.display_warning("fairshare-cache could not be compiled, so this build is pure Python")
            return
        for module in (folder / PACKAGE.name).rglob("*" + sysconfig.get_config_var("EXT_SUFFIX")):
            build_data["force_include"][str(module)] = module.relative_to(folder).as_posix()
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version, build_data, artifact_path):
        if self.folder is not None:
            self.folder.cleanup()


def is_wanted():
    """Without the GIL, compiled code could read a field while another thread frees what it holds."""
    is_skipped = os.environ.get(SKIP, "") not in ("", "0")
    has_gil = not sysconfig.get_config_var("Py_GIL_DISABLED")
    return sys.implementation.name == "cpython" and has_gil and not is_skipped


def compile_copy(folder):
    """Only what has changed since the last copy in this folder is compiled again."""
    from Cython.Build import cythonize
    from setuptools import Extension, setup

    shutil.copytree(PACKAGE, folder / PACKAGE.name, dirs_exist_ok=True)
    os.chdir(folder)
    flags = [] if sys.platform == "win32" else UNIX_FLAGS + ([] if "CFLAGS" in os.environ else ["-O2"])
    extensions = [
        Extension(
            ".".join(path.with_suffix("").parts), [str(path.with_suffix(".py"))], extra_compile_args=flags
        )
        for path in sorted(Path(PACKAGE.name).rglob("*.pxd"))
    ]
    setup(
        packages=[],
        ext_modules=cythonize(extensions, build_dir="build", compiler_directives=DIRECTIVES, quiet=True),
        script_args=["--quiet", "build_ext", "--inplace", f"--parallel={os.cpu_count() or 1}"],
    )
    subprocess.run([sys.executable, "-c", f"import sys; sys.path.insert(0, ''){TRIAL}"], check=True)


if __name__ == "__main__":
    compile_copy(Path(sys.argv[1]).resolve())
