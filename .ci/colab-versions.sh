# Sourced by .ci/colab and .ci/versions: Colab's versions, and how to make an environment.

# The oldest and newest of Colab's recent images differ in Python, jax, numpy and pandas.
OLDEST_PYTHON=3.12
NEWEST_PYTHON=3.13
OLDEST=(jax==0.7.2 jaxlib==0.7.2 numpy==2.0.2 pandas==2.2.2)
NEWEST=(jax==0.11.1 jaxlib==0.11.1 numpy==2.1.3 pandas==2.2.3)
SCIENCE=(scipy==1.16.3 optax==0.2.8 matplotlib==3.10.0 pyarrow==18.1.0)
# The rest of what flexjax needs, as in pip-freeze.gpu.txt of googlecolab/backend-info.
OTHERS=(
    typer==0.24.1 click==8.3.1 rich==13.9.4 openpyxl==3.1.5 charset-normalizer==3.4.4
    filelock==3.24.3 jinja2==3.1.6 platformdirs==4.9.2 absl-py==1.4.0 pillow==11.3.0 pip==24.1.2
)

# find_python VERSION...: print the path of the first of these Pythons that is installed.
find_python() {
    local version candidate
    for version in "$@"; do
        for candidate in \
            "python$version" python3 \
            "$(pyenv root 2>/dev/null)/versions/$version".*/bin/python \
            "$(uv python find --system "$version" 2>/dev/null)"; do
            # A pyenv shim can be on the path and still not run.
            "$candidate" -c "import sys
assert '%d.%d' % sys.version_info[:2] == '$version'
print(sys.executable)" 2>/dev/null && return
        done
    done
    echo "Python ${*// / or } is needed, on the path or from pyenv or uv." >&2
    return 1
}

# new_environment FOLDER PYTHON: an empty environment, in place of any that was there.
new_environment() {
    if [ ! -x .venvs/uv/bin/uv ]; then
        "$2" -m venv --clear .venvs/uv
        .venvs/uv/bin/python -m pip install --quiet uv
    fi
    .venvs/uv/bin/uv venv --quiet --clear --no-project --python "$2" "$1"
}

# install FOLDER REQUIREMENT...: uv is quick, and shares files between environments.
install() {
    .venvs/uv/bin/uv pip install --quiet --system-certs --compile-bytecode \
        --python "$1/bin/python" "${@:2}"
}
