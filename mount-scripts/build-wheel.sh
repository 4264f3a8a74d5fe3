#!/bin/sh
# Builds the wheel in target/wheels, for glibc 2.17 and later, checks it with auditwheel, and prints its path.
set -eu
cd "$(dirname "$0")/.."
# shellcheck source=mount-scripts/portable-tools.sh
. mount-scripts/portable-tools.sh

rm -f "$target"/wheels/gwfs-*.whl
maturin build --release --compatibility manylinux2014 --out "$target/wheels" >&2
wheel=$(echo "$target"/wheels/gwfs-*.whl)
if ! auditwheel show "$wheel" | tr '\n' ' ' | grep -q 'following platform tag: *"manylinux_2_17_'; then
    auditwheel show "$wheel" >&2
    exit 1
fi
echo "$wheel"
