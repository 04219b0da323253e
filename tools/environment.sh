# Sourced by tools/demo and tools/check. It sets $root, and makes a virtual environment on demand.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)

fail() {
    printf 'Error: %s\n' "$*" >&2
    exit 1
}

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.{14,13,12,11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            printf '%s\n' "$candidate"
            return
        fi
    done
    fail "diskmips needs Python 3.11 or newer. Install it, or set PYTHON to its path."
}

# Changes when an install would come out differently, or when the built extension is gone.
fingerprint() {
    {
        printf '%s\n' "$root" "$root"/diskmips/kernels/_native*.so
        command -v "${CC:-cc}" || true
        cat "$root/pyproject.toml" "$root"/diskmips/kernels/csrc/*
    } | cksum
}

# use_environment FOLDER [EXTRAS]: installs diskmips[EXTRAS] there if need be, and puts it on PATH.
use_environment() {
    local venv=$root/$1 extras=${2:-} python
    local stamp=$venv/installed-${extras:-core} home=$venv/made-in
    # An environment breaks when its folder is moved, or when its Python is removed.
    if [[ $(cat "$home" 2>/dev/null) != "$root" ]] || ! "$venv/bin/python" -c '' 2>/dev/null; then
        python=$(find_python) || exit 1
        echo "Making the environment $1" >&2
        "$python" -m venv --clear "$venv" >&2 ||
            fail "$python can't make a virtual environment. On Debian and Ubuntu, install python3-venv."
        printf '%s\n' "$root" >"$home"
    fi
    if [[ $(cat "$stamp" 2>/dev/null) != "$(fingerprint)" ]]; then
        echo "Installing diskmips${extras:+[$extras]} in $1" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$root${extras:+[$extras]}" >&2 || fail "The install failed; pip says why above."
        fingerprint >"$stamp"
    fi
    export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
}
