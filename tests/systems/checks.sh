# shellcheck shell=bash
# What the tests of systems share. They run at the top of the checkout, or of a copy of its docs and examples.
# shellcheck disable=SC2034  # The scripts that source this file use its variables.

STRAIN=channels/X1:STRAIN/1400000000..+24/data.bin
SLICE=@all/X-X1_DEMO/$STRAIN

# expect WHAT WANTED GOT
expect() {
    if [ "$2" != "$3" ]; then
        printf 'FAILED: %s\n  wanted: %s\n  got:    %s\n' "$1" "$2" "$3"
        exit 1
    fi
    echo "ok: $1"
}

# expect_part WHAT PART TEXT
expect_part() {
    case $3 in
    *"$2"*) echo "ok: $1" ;;
    *) expect "$1" "... $2 ..." "$3" ;;
    esac
}

# within SECONDS WHAT COMMAND...
within() {
    local deadline=$((SECONDS + $1)) what=$2
    shift 2
    until "$@"; do
        [ "$SECONDS" -lt "$deadline" ] || expect "$what" "in time" "not in time"
        sleep 0.2
    done
    echo "ok: $what"
}

# Prints the checksum of standard input.
checksum() {
    timeout 60 md5sum | cut -d' ' -f1
}

# recipe PAGE TEXT: prints the fenced block of a page that has this text, with its /data/frames in $frames.
recipe() {
    awk -v text="$2" '
        /^```/ { if (is_inside && index(block, text)) { printf "%s", block; count++ }; is_inside = !is_inside; block = ""; next }
        is_inside { block = block $0 "\n" }
        END { exit count != 1 }
    ' "$1" | sed "s|/data/frames|${frames:-/data/frames}|g"
}

# Starts the calling script again, in namespaces whose processes and mounts all end with it.
isolate() {
    if [ $$ != 1 ]; then
        exec timeout -s KILL 600 unshare --net --pid --fork --kill-child --mount-proc "$0"
    fi
    ip link set lo up
    unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
}

# Goes to a scratch folder in which anyone can run the recipes of docs/jobs.md. Their ./analyse prints the checksum of
# one slice, which should be $wanted.
enter_job_folder() {
    top=$PWD
    job=$(mktemp -d /var/tmp/gwfs-systems.XXXX)
    trap 'cd /; rm -rf --one-file-system "$job"' EXIT
    frames=$job/frames
    cp -r examples/archive "$frames"
    mkdir "$job/bin"
    cp "$GWFS" "$job/bin/gwfs"
    cd "$job" || exit
    printf '#!/bin/sh\nmd5sum <"$%s/%s" | cut -c1-32\n' 1 "$SLICE" >analyse
    chmod +x analyse
    chmod -R a+rX .
    PATH=$job/bin:$PATH
    wanted=$(gwfs cat "$frames/$SLICE" | checksum)
    # udev would open the device to all.
    mknod -m 666 fuse c 10 229
    mount --bind fuse /dev/fuse
}

# From now on jobs need fusermount3. Below a mount on /, every process is as in a chroot, and gets no user namespace.
forbid_private_namespaces() {
    expect "a user has namespaces" 0 "$(user_namespace_status)"
    mount --rbind / /
    expect "a user has no namespaces" 1 "$(user_namespace_status)"
}

user_namespace_status() {
    setpriv --reuid 65534 --regid 65534 --clear-groups unshare --user true 2>/dev/null && echo 0 || echo 1
}
