# shellcheck shell=bash
# Sourced from the top of the checkout: builds gwfs, and puts it and a Python with the peers on PATH.
venv=${GWFS_VENV:-$PWD/target/venv}
if ! cmp -s tests/peers/requirements.txt "$venv/requirements.txt"; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r tests/peers/requirements.txt
    cp tests/peers/requirements.txt "$venv/"
fi
program=$(mount-scripts/build-program.sh)
export PATH=${program%/*}:$venv/bin:$PATH
export PYTHONPATH=$PWD/tests/peers PYTHONDONTWRITEBYTECODE=1

# Gives that Python the gwfs module. The program without Python stays first on PATH.
install_wheel() {
    local wheel
    wheel=$(mount-scripts/build-wheel.sh)
    "$venv/bin/pip" install --quiet --disable-pip-version-check --force-reinstall --no-deps "$wheel"
}
