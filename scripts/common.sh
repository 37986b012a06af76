# Sourced by the other scripts.

ROOT=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd -P)

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 2; }

# has PYTHON MODULE...: whether PYTHON finds the modules, and ptr in this checkout. It imports none.
has() {
    [ -x "$1" ] && "$1" -I - "$ROOT" "${@:2}" 2>/dev/null <<'PYTHON'
import os, sys
from importlib.util import find_spec

root, *modules = sys.argv[1:]
assert os.path.samefile(find_spec("ptr").origin, f"{root}/ptr/__init__.py")
assert all(map(find_spec, ["mpi4py", "numpy", "petsc4py", "sympy", *modules]))
PYTHON
}

# find_compiler PYTHON: installs Debian's C compiler and Python's headers, if either is missing.
# Where that cannot be done, the build says what to install.
find_compiler() {
    "$1" -I - <<'PYTHON' || debian_install gcc libc6-dev python3-dev || true
import os, subprocess, sys, sysconfig

compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
command = f"{compiler} -I '{sysconfig.get_path('include')}' -E -"
probe = subprocess.run(command, shell=True, input=b"#include <Python.h>", capture_output=True)
sys.exit(probe.returncode)
PYTHON
}

# has_kernels PYTHON: whether this checkout's kernels are built for PYTHON, from today's sources.
has_kernels() { (cd "$ROOT" && "$1" -c 'import ptr.kernels' 2>/dev/null); }

# build_kernels PYTHON: builds them in the checkout if need be. It installs nothing into PYTHON.
build_kernels() (
    has_kernels "$1" && exit
    cd "$ROOT" || exit
    # Two runs at once would overwrite each other's work.
    if command -v flock >/dev/null; then exec 8<setup.py && flock 8 || true; fi
    has_kernels "$1" && exit
    say "compiling the kernels"
    find_compiler "$1"
    work=$(mktemp -d) && trap 'rm -rf "$work"' EXIT
    tools='import Cython, setuptools; assert tuple(map(int, Cython.__version__.split(".")[:2])) >= (3, 1)'
    "$1" -c "$tools" 2>/dev/null ||
        "$1" -m pip install --quiet --disable-pip-version-check --no-warn-conflicts \
            --target "$work" cython setuptools || exit
    PYTHONPATH=$work "$1" -W ignore setup.py --quiet build_ext --inplace \
        --build-temp "$work/objects" --build-lib "$work/modules"
)

# require MODULE...: sets $python, after running scripts/setup if .venv lacks something, and
# compiling the kernels if their sources have changed.
require() {
    python=${PTR_PYTHON:-$ROOT/.venv/bin/python}
    if [ -n "${PTR_PYTHON:-}" ]; then
        python=$(command -v "$python") || die "PTR_PYTHON is $PTR_PYTHON, which cannot be run"
        [[ $python == /* ]] || python=$PWD/$python
    elif ! has "$python" "$@"; then
        "$ROOT/scripts/setup" >&2 || exit 2
        has "$python" "$@" || die "set-up could not install all of: $*"
    fi
    build_kernels "$python" >&2 || die "the kernels did not compile; see above"
}

# usage: prints the comment at the top of the running script.
usage() { sed -n '2,/^[^#]/s/^# \?//p' "$0"; }

# debian_install PACKAGE...: installs those that are missing, or says why it cannot and fails.
debian_install() {
    local package missing=() sudo=()
    command -v apt-get >/dev/null || { say "no apt-get here to install $*"; return 1; }
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" != 0 ]; then
        sudo=(sudo)
        if ! { sudo -n true 2>/dev/null || { [ -t 0 ] && command -v sudo >/dev/null && sudo -v; }; }; then
            say "installing Debian's packages needs root. An administrator can run:"
            say "    apt-get install --no-install-recommends ${missing[*]}"
            return 1
        fi
    fi
    say "installing Debian's ${missing[*]}"
    "${sudo[@]}" apt-get update -qq || say "apt-get update failed; trying the old package lists"
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
        -o DPkg::Lock::Timeout=300 --no-install-recommends "${missing[@]}" >/dev/null
}

export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
