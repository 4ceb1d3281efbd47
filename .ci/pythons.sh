# Find a version of Python, or install it. Source this file after common.sh.
#
# Installed versions are looked for on the PATH and in pyenv. A missing one is taken from
# conda-forge, if micromamba, mamba or conda is there, into the temporary folder.

# Versions are given by their second number: 10 stands for Python 3.10.
oldest_minor=$(sed -nE 's/^requires-python = ">=3\.([0-9]+)"/\1/p' pyproject.toml)
conda_client=$(command -v micromamba || command -v mamba || command -v conda || true)

# Print the version and the path of the Python $1, if it can make an environment and
# compile extensions. Pre-releases and free-threaded builds lack too many wheels.
describe_python() {
    "$1" - 2>/dev/null <<'PYTHON' || true
import ensurepip, os, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(sys.version_info.minor, sys.executable)
PYTHON
}

# Describe each usable Python, the newest first.
list_pythons() {
    local python
    {
        compgen -c python3 | grep -E '^python3(\.[0-9]+)?$' | sort -u
        printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3
        printf '%s\n' "$scratch"/conda-*/bin/python3
    } | while read -r python; do describe_python "$python"; done | sort -srn -k1,1
}

find_python() {
    list_pythons | sed -n "s/^$1 //p" | sed -n 1p | grep .
}

# Install the package $1, such as python=3.10, from conda-forge.
install_python() {
    [[ -n $conda_client ]] || return 1
    echo "[$SECONDS s] installing $1 from conda-forge" >&2
    "$conda_client" create --quiet --yes --override-channels --channel conda-forge \
        --prefix "$scratch/conda-${1/=/-}" "$1" >&2
}

# Print the path of Python 3.$1, or fail if it is neither installed nor installable.
get_python() {
    find_python "$1" || { install_python "python=3.$1" && find_python "$1"; }
}

# Print the newest version that is installed or installable.
newest_minor() {
    install_python python || true
    list_pythons | sed -n '1s/ .*//p' | grep . || echo "$oldest_minor"
}
