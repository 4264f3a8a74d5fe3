# shellcheck shell=bash
# Runs as root in the virtual machine. /srv/archive is the example archive, and /srv is exported with root squashed.
set -euo pipefail
source tests/systems/checks.sh
trap 'echo "the last command was: $BASH_COMMAND"' EXIT

FRAMES=X-X1_DEMO-1400000000-8.gwf
wanted=$(gwfs cat "/srv/archive/$SLICE" | checksum)

as_user() {
    timeout 60 setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"
}
alice() { as_user 1000 "$@"; }
bob() { as_user 1001 "$@"; }

# mount_nfs VERSION DIR [OPTIONS]: each mount has its own cache, as another client would.
mount_nfs() {
    local export=/srv
    [ "$1" = 3 ] || export=/
    mkdir -p "$2"
    mount -t nfs -o "vers=$1,nosharecache,${3:-hard}" "127.0.0.1:$export" "$2"
}

is_mounted() { grep -q "$1" /proc/mounts; }
is_not_mounted() { ! is_mounted "$1"; }

an_ordinary_user_mounts() {
    local archive=/nfs$1/archive
    alice gwfs mount "$archive" /tmp/own
    expect "NFS $1: a user reads through fusermount3" "$wanted" "$(alice cat "/tmp/own/$SLICE" | checksum)"
    expect_part "NFS $1: another user is kept out" "Permission denied" "$(bob ls /tmp/own 2>&1)"
    alice gwfs unmount /tmp/own
    expect "NFS $1: gwfs run" "$wanted" "$(alice gwfs run "$archive" /tmp/own -- cat "/tmp/own/$SLICE" | checksum)"
    gwfs mount "$archive" /mnt/all -o allow_other
    expect "NFS $1: allow_other" "$wanted" "$(bob cat "/mnt/all/$SLICE" | checksum)"
    gwfs unmount /mnt/all
}

an_index_is_shared() {
    local frames=/nfs$1/archive index=/nfs$1/open/index$1 status
    alice sh -ec "$(recipe docs/saved-index.md 'chmod -R' | sed "s|/shared/gwfs-index|$index|")"
    bob gwfs mount "$frames" /tmp/indexed -o "index=$index"
    bob cat /tmp/indexed/@all/X-X1_DEMO/channels/X1:STRAIN/spans.txt >/dev/null
    status=$(bob cat /tmp/indexed/.gwfs/status.json)
    expect_part "NFS $1: another user's index spares all files" '"files_opened": 0' "$status"
    expect_part "NFS $1: and gives no warning" '"errors": 0' "$status"
    expect "NFS $1: the data by that index" "$wanted" "$(bob cat "/tmp/indexed/$SLICE" | checksum)"
    bob gwfs unmount /tmp/indexed
}

another_client_adds_a_file() {
    local folder=open/growing$1 slice=/mnt/growing/$SLICE
    mount_nfs "$1" /reader actimeo=1
    alice mkdir "/nfs$1/$folder"
    alice cp /srv/archive/frames/X-X1_DEMO-14000000{00,08}-8.gwf "/nfs$1/$folder"
    gwfs mount "/reader/$folder" /mnt/growing
    expect_part "NFS $1: a slice lacks its last file" "No data" "$(cat "$slice" 2>&1)"
    alice cp /srv/archive/frames/X-X1_DEMO-1400000016-8.gwf "/nfs$1/$folder"
    within 20 "NFS $1: the file of another client shows" test -e "$slice"
    expect "NFS $1: and is read" "$wanted" "$(checksum <"$slice")"
    gwfs unmount /mnt/growing
    umount -l /reader
}

the_server_stops_during_a_read() {
    local reader quitter
    mount_nfs "$1" /hard hard,timeo=10
    mount_nfs "$1" /soft soft,timeo=10,retrans=1
    gwfs mount /hard/archive /mnt/hard
    gwfs mount /soft/archive /mnt/soft
    exec 3<"/mnt/hard/$SLICE" 4<"/mnt/soft/$SLICE"
    dd bs=4096 count=1 status=none <&3 >/tmp/read
    rpc.nfsd 0
    cat <&3 >>/tmp/read &
    reader=$!
    cat "/mnt/hard/@files/raw/demo_guppi.0000.raw" >/dev/null &
    quitter=$!
    expect_part "NFS $1, soft: a read fails" "Input/output error" "$(timeout 60 cat <&4 2>&1 >/dev/null)"
    kill "$quitter"
    within 5 "NFS $1, hard: a signal frees a reader" test ! -d "/proc/$quitter"
    expect "NFS $1, hard: another reader waits" 0 "$(kill -0 "$reader" && echo 0)"
    rpc.nfsd 4
    wait "$reader"
    expect "NFS $1, hard: its read goes on" "$wanted" "$(checksum </tmp/read)"
    within 60 "NFS $1, soft: the next read is right" has_wanted_bytes "/mnt/soft/$SLICE"
    exec 3<&- 4<&-
    gwfs unmount /mnt/hard
    gwfs unmount /mnt/soft
    umount -l /hard /soft
}

has_wanted_bytes() { [ "$(checksum 2>/dev/null <"$1")" = "$wanted" ]; }

a_home_shuts_root_out() {
    local home=/nfs3/open/home
    echo 0 >/proc/sys/user/max_user_namespaces
    alice mkdir -m 700 "$home"
    expect_part "a closed home: gwfs run refuses" "keeps root out" "$(alice gwfs run /srv/archive "$home/mnt" -- true 2>&1)"
    within 0 "a closed home: no mount is left" is_not_mounted "$home"
    expect "a closed home: no folder is left" "" "$(alice ls -A "$home/mnt")"
    alice gwfs mount /srv/archive "$home/mnt"
    expect_part "a closed home: gwfs unmount says what to do" "chmod go+x" "$(alice gwfs unmount "$home/mnt" 2>&1)"
    alice chmod go+x "$home"
    alice gwfs unmount "$home/mnt"
    alice chmod go-x "$home"
    exportfs -o rw,async,fsid=0,no_subtree_check,no_root_squash 127.0.0.1:/srv
    alice gwfs run /srv/archive "$home/mnt" -- true
    within 0 "a closed home that lets root in: gwfs run works" is_not_mounted "$home"
}

start_automounter() {
    sed -n 's|^#   ||p' mount-scripts/auto.gwfs | sed 's/--timeout=600/--timeout=2/' >/etc/auto.master
    cp mount-scripts/auto.gwfs /etc
    printf '%s --timeout=2 %s\n' '/indirect /etc/auto.nfs' '' '/browsed /etc/auto.nfs' browse '/- /etc/auto.direct' '' >>/etc/auto.master
    echo 'archive -fstype=nfs,vers=3,nobind,nosharecache 127.0.0.1:/srv/archive' >/etc/auto.nfs
    sed 's|^|/direct/|' /etc/auto.nfs >/etc/auto.direct
    setsid automount --foreground >/tmp/automount.log 2>&1 &
    within 30 "the automounter starts" is_mounted /direct/archive
}

has_no_daemon() { ! pidof gwfs >/dev/null; }

the_shipped_map_mounts_on_demand() {
    mkdir /data
    cp -r /srv/archive /data
    expect "the autofs map mounts for a user" "$wanted" "$(bob cat "/gwfs/archive/$SLICE" | checksum)"
    within 30 "the mount expires" is_not_mounted fuse.gwfs
    within 10 "its daemon ends" has_no_daemon
    expect "the map mounts again" "$wanted" "$(bob cat "/gwfs/archive/$SLICE" | checksum)"
}

# the_source_expires SOURCE OPTIONS
the_source_expires() {
    local device
    gwfs mount "$1" /mnt/auto -o "$2"
    device=$(stat -c %d "$1/frames")
    exec 3<"/mnt/auto/$SLICE" 4<"/mnt/auto/@files/frames/$FRAMES"
    cd /mnt/auto/frames
    within 30 "$1, $2: the source expires" is_not_mounted "$1 nfs"
        # Other mounts take the device numbers that have come free, of this source and of earlier mounts. They are made
    # from elsewhere, since a look at the working directory would mount the source again.
    for _ in 1 2 3 4; do
        (cd / && mount -t tmpfs other "$(mktemp -d)")
    done
    expect "$1, $2: a working directory goes on" "$FRAMES" "$(timeout 60 ls -d "$FRAMES")"
    expect "$1, $2: an open slice goes on" "$wanted" "$(checksum <&3)"
    expect "$1, $2: an open file goes on" "$(checksum <"/srv/archive/frames/$FRAMES")" "$(checksum <&4)"
    expect "$1, $2: the device is another" another "$([ "$device" = "$(stat -c %d "$1/frames")" ] || echo another)"
    cd /project
    exec 3<&- 4<&-
    gwfs unmount /mnt/auto
}

mkdir -m 1777 /srv/open
for version in 3 4.2; do
    mount_nfs "$version" "/nfs$version"
    an_ordinary_user_mounts "$version"
    an_index_is_shared "$version"
    another_client_adds_a_file "$version"
done
the_server_stops_during_a_read 4.2
the_server_stops_during_a_read 3
a_home_shuts_root_out
start_automounter
the_shipped_map_mounts_on_demand
the_source_expires /indirect/archive refresh=1
the_source_expires /indirect/archive refresh=never
the_source_expires /browsed/archive allow_other
the_source_expires /direct/archive allow_other
trap - EXIT
echo "the guest has passed"
