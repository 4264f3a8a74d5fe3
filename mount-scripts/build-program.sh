#!/bin/sh
# Builds a gwfs program that runs on glibc 2.17 and later, and prints its path. Arguments go to cargo.
set -eu
cd "$(dirname "$0")/.."
# shellcheck source=mount-scripts/portable-tools.sh
. mount-scripts/portable-tools.sh

cargo build --release --locked --package gwfs --bin gwfs "$@" >&2
echo "$portable/gwfs"
