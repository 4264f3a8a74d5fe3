#!/bin/sh
# Builds a Debian package in the directory given (default: target), and prints its path.
# It builds the program for glibc 2.17, unless GWFS names one that is built already.
set -eu
top=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$top/target}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
chmod 755 "$stage"

GWFS=${GWFS:-$("$top/mount-scripts/build-program.sh")}
GWFS=$GWFS PREFIX=/usr DESTDIR=$stage "$top/mount-scripts/install.sh" >&2
gzip -9n "$stage/usr/share/man/man1/gwfs.1"
mv "$stage/usr/share/zsh/site-functions" "$stage/usr/share/zsh/vendor-completions"
cat "$top/LICENSE-MIT" "$top/LICENSE-APACHE" >"$stage/usr/share/doc/gwfs/copyright"
install -m 644 "$top"/docs/*.md "$stage/usr/share/doc/gwfs/"

version=$("$stage/usr/bin/gwfs" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
# The package asks for what the program needs, and not for what this machine has.
needs=$(objdump --private-headers "$GWFS")
depends="libc6 (>= $(echo "$needs" | sed -n 's/.* GLIBC_\([0-9.]*\)$/\1/p' | sort -V | tail -n 1))"
case $needs in *libgcc_s*) depends="$depends, libgcc-s1 | libgcc1" ;; esac
mkdir -p "$stage/DEBIAN" "$out"
cat >"$stage/DEBIAN/control" <<EOF
Package: gwfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The gwfs project}${DEBEMAIL:+ <$DEBEMAIL>}
Section: science
Priority: optional
Depends: $depends
Recommends: fuse3 | fuse, ca-certificates
Description: gravitational-wave and radio-astronomy files as directories
 A read-only FUSE filesystem for IGWD frames, SFTs, GUPPI RAW and LIGO_LW XML.
EOF
package=$out/gwfs_${version}_$architecture.deb
# Ubuntu would choose zstd, which an older dpkg cannot unpack.
dpkg-deb -Zxz --root-owner-group --build "$stage" "$package" >&2
echo "$package"
