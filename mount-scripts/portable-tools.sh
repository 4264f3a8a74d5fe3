# shellcheck shell=sh
# Sourced from the top of the checkout: sets cargo up to build for glibc 2.17, in $portable.
# It needs Rust and Python 3.11 or later, and installs its other tools from PyPI.
# The program and the wheel both go by it, so that they share their compiled dependencies.
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/wheel-tools
wanted="auditwheel==6.8.2 maturin==1.16.0 ziglang==0.17.1"

if [ ! -f "$tools/installed" ] || [ "$(cat "$tools/installed")" != "$wanted" ]; then
    python3 -m venv "$tools"
    # shellcheck disable=SC2086 # Each word is a package.
    "$tools/bin/pip" install --quiet --disable-pip-version-check $wanted >&2
    echo "$wanted" >"$tools/installed"
fi

# zig has the headers and the symbols of old glibc releases, and maturin adapts cargo's arguments to it.
machine=$(uname -m)
cat >"$tools/bin/cc-2.17" <<SCRIPT
#!/bin/sh
exec "$tools/bin/maturin" zig cc -- -fno-sanitize=all -target $machine-linux-gnu.2.17 "\$@"
SCRIPT
chmod +x "$tools/bin/cc-2.17"

export PATH="$tools/bin:$PATH" CARGO_BUILD_TARGET="$machine-unknown-linux-gnu"
export "CC_${machine}_unknown_linux_gnu=$tools/bin/cc-2.17"
export "CARGO_TARGET_$(echo "$machine" | tr '[:lower:]' '[:upper:]')_UNKNOWN_LINUX_GNU_LINKER=$tools/bin/cc-2.17"
# shellcheck disable=SC2034 # It is for whoever sources this.
portable=$target/$CARGO_BUILD_TARGET/release
