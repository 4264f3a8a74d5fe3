#!/bin/sh
# Builds the wheel in target/wheels, checks it with auditwheel, and prints its path.
# It needs Rust and Python 3.11 or later, and installs its other tools from PyPI. zig links it for glibc 2.17.
set -eu
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-$PWD/target}
tools=$target/wheel-tools
wanted="auditwheel==6.8.2 maturin==1.16.0 ziglang==0.17.1"

if [ ! -f "$tools/installed" ] || [ "$(cat "$tools/installed")" != "$wanted" ]; then
    python3 -m venv "$tools"
    # shellcheck disable=SC2086 # Each word is a package.
    "$tools/bin/pip" install --quiet --disable-pip-version-check $wanted >&2
    echo "$wanted" >"$tools/installed"
fi
PATH=$tools/bin:$PATH

rm -f "$target"/wheels/gwfs-*.whl
maturin build --release --zig --compatibility manylinux2014 --out "$target/wheels" >&2
wheel=$(echo "$target"/wheels/gwfs-*.whl)
if ! auditwheel show "$wheel" | tr '\n' ' ' | grep -q 'following platform tag: *"manylinux_2_17_'; then
    auditwheel show "$wheel" >&2
    exit 1
fi
echo "$wheel"
