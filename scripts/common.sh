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

# require MODULE...: sets $python, after running scripts/setup if .venv lacks something.
require() {
    python=${PTR_PYTHON:-$ROOT/.venv/bin/python}
    if [ -n "${PTR_PYTHON:-}" ]; then
        command -v "$python" >/dev/null || die "PTR_PYTHON is $python, which cannot be run"
    elif ! has "$python" "$@"; then
        "$ROOT/scripts/setup" >&2 || exit 2
        has "$python" "$@" || die "set-up could not install all of: $*"
    fi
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
