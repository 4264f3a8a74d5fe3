#!/bin/sh
# Installs gwfs under PREFIX (default /usr/local), staged below DESTDIR if that is set.
# It builds the program, unless GWFS names one that is built already.
set -eu
scripts=$(cd "$(dirname "$0")" && pwd)
prefix=${PREFIX:-/usr/local}
root=${DESTDIR:-}$prefix

if [ -z "${GWFS:-}" ]; then
    cargo build --release --locked --package gwfs --manifest-path "$scripts/../Cargo.toml"
    GWFS=${CARGO_TARGET_DIR:-$scripts/../target}/release/gwfs
fi

# put MODE PATH COMMAND...: installs what the command prints.
put() {
    mode=$1 path=$root/$2
    shift 2
    install -d "$(dirname "$path")"
    "$@" >"$path.new"
    chmod "$mode" "$path.new"
    mv "$path.new" "$path"
}

put 755 bin/gwfs cat "$GWFS"
put 755 sbin/mount.gwfs sed "s|^gwfs=.*|gwfs='$prefix/bin/gwfs'|" "$scripts/mount.gwfs"
put 644 lib/systemd/system/gwfs@.service sed "s|/usr/bin/gwfs|$prefix/bin/gwfs|" "$scripts/gwfs@.service"
put 644 share/man/man1/gwfs.1 "$GWFS" man
put 644 share/bash-completion/completions/gwfs "$GWFS" completions bash
put 644 share/zsh/site-functions/_gwfs "$GWFS" completions zsh
put 644 share/fish/vendor_completions.d/gwfs.fish "$GWFS" completions fish
for example in auto.gwfs mnt-gwfs.mount mnt-gwfs.automount; do
    put 644 "share/doc/gwfs/examples/$example" cat "$scripts/$example"
done
# The kernel reports the type as fuse.gwfs, and people copy that into fstab.
ln -sf mount.gwfs "$root/sbin/mount.fuse.gwfs"

if [ "$prefix" != /usr ]; then
    echo "Installed under $root. mount(8) looks for helpers in /sbin alone, so for fstab also run:"
    echo "  ln -s '$prefix/sbin/mount.gwfs' /sbin/"
fi
