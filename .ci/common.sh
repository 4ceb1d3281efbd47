# Settings and helpers for the scripts in this folder, which start in the checkout.

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
default_python=$(python3 -c 'import sys; print(sys.executable)')

unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg
# Most installed modules are never imported, so leave bytecode to the first import.
export PIP_COMPILE=0 PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1
if [[ -z ${SKKACZMARZ_DATA:-} && -d ../shared/data ]]; then
    SKKACZMARZ_DATA=$(cd ../shared/data && pwd)
    export SKKACZMARZ_DATA
fi

# Run a command, after printing it with the time since the script began.
step() {
    echo "[$SECONDS s] $*"
    "$@"
}

# Make and activate the virtual environment named $1, from the Python $2 or the default.
new_environment() {
    step "${2:-$default_python}" -m venv --clear "$scratch/$1"
    source "$scratch/$1/bin/activate"
}

# Copy the working files, without anything that was built from them.
copy_checkout() {
    mkdir "$1"
    git ls-files -z --cached --others --exclude-standard |
        tar -c --null -T - --ignore-failed-read | tar -x -C "$1"
}
