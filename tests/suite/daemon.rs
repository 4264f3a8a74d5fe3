//! Starting, ending and logging.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn signals_unmount_cleanly_even_with_a_file_open() {
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        let scratch = Scratch::new();
        let point = scratch.at("made/here");
        let daemon = Command::new(GWFS)
            .args(["mount", "-f", EXAMPLE])
            .arg(&point)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        within(10.0, "the mount", || is_mounted(&point));
        let _open = fs::File::open(point.join("README.txt"));
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        let ran = Ran::from(daemon.wait_with_output().unwrap());
        assert!(ran.code == 0 && !is_mounted(&point), "{}", ran.err);
        assert_mentions(&ran.err, &["gwfs: mounted", "gwfs: unmounted"]);
    }
}

#[test]
fn a_dead_mount_is_cleared_by_unmount_or_by_a_new_mount() {
    let kill = |mount: &Mount| {
        kill_process(mount.pid, Signal::KILL).unwrap();
        within(5.0, "the daemon's end", || {
            mount.errno(".gwfs/status.json") == Some(libc::ENOTCONN)
        });
    };
    let first = Mount::new(EXAMPLE, "");
    kill(&first);
    let second = Mount::on(EXAMPLE, Some(first.point.clone()), "");
    assert!(second.at("README.txt").is_file());
    kill(&second);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(
        shell(second.point.parent().unwrap(), "$GWFS unmount mnt/").code,
        0
    );
    assert!(!is_mounted(&second.point));
}

#[test]
fn unmounting_ends_the_daemon_and_says_when_it_cannot() {
    let mount = Mount::new(EXAMPLE, "");
    let busy = shell(&mount.point, "$GWFS unmount .");
    assert!(
        busy.code == 1 && busy.err.contains("in use"),
        "{}",
        busy.err
    );
    // A process that another test is starting holds copies of all descriptors for a moment.
    within(5.0, "the unmount", || {
        gwfs(["unmount", mount.point.to_str().unwrap()]).code == 0
    });
    within(5.0, "the daemon's end", || {
        fs::read(format!("/proc/{}/cmdline", mount.pid.as_raw_nonzero()))
            .unwrap_or_default()
            .is_empty()
    });
    assert_mentions(
        &gwfs(["unmount", "/proc"]).err,
        &["gwfs is not mounted there"],
    );
}

#[test]
fn a_mount_that_fails_says_why_on_the_callers_terminal() {
    let (scratch, mount) = (
        Scratch::with("data/notes.txt", "words"),
        Mount::new(EXAMPLE, ""),
    );
    for (arguments, code, cause) in [
        ("absent mnt".into(), 1, "absent: No such file"),
        (
            "data/notes.txt mnt".into(),
            2,
            "not a directory, data file, LAL cache or .ffl list",
        ),
        ("data data".into(), 2, "would hide its own source"),
        ("data data/notes.txt".into(), 1, "data/notes.txt"),
        ("data mnt -o colour".into(), 2, "unknown option 'colour'"),
        (
            format!("data {}", mount.point.display()),
            1,
            "mounted there already",
        ),
    ] {
        let ran = shell(scratch.at(""), &format!("$GWFS mount {arguments}"));
        assert!(
            ran.code == code && ran.err.contains(cause),
            "{arguments}: {} {}",
            ran.code,
            ran.err
        );
    }
    assert!(!scratch.at("mnt").exists());
}

#[test]
fn a_repeated_error_is_logged_once_and_status_is_always_current() {
    let scratch = Scratch::with("source/line\nbreak.sft", fixture("sft/crc_block1.sft"));
    let mount = Mount::new(
        scratch.at("source"),
        &format!("log={},cache-size=64M", scratch.at("log").display()),
    );
    let mut errors = 0;
    for _ in 0..50 {
        assert_eq!(
            mount.errno("line\nbreak.sft/blocks/000001/data.bin"),
            Some(libc::EIO)
        );
        let now = mount.status()["errors"].as_u64().unwrap();
        assert!(std::mem::replace(&mut errors, now) < now);
    }
    let (status, log) = (
        mount.status(),
        fs::read_to_string(scratch.at("log")).unwrap(),
    );
    assert!(
        status["recent_errors"][0]["count"] == errors
            && status["options"]["cache-size"] == 64 << 20
    );
    assert_eq!(log.lines().count(), 2, "{log}");
    assert_mentions(
        &log,
        &["line\\nbreak.sft: block 1 at byte 456: checksum mismatch"],
    );
}

/// autofs lets only its own process group near a mount point. A stand-in for fusermount3 notes whose it is run in.
#[test]
fn the_daemon_leaves_its_callers_process_group_only_after_it_has_mounted() {
    let scratch = Scratch::with(
        "helper",
        "#!/bin/sh\ncut -d' ' -f5 /proc/$$/stat >group\nexec fusermount3 \"$@\"\n",
    );
    scratch.chmod("helper", 0o755);
    let script = format!(
        "FUSERMOUNT_PATH=$PWD/helper $GWFS mount {EXAMPLE} mnt -o auto_unmount || exit
         daemon=$(sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p' mnt/.gwfs/status.json)
         cat group; cut -d' ' -f5 /proc/$$/stat /proc/$daemon/stat; $GWFS unmount -z mnt"
    );
    let ran = shell(scratch.at(""), &script);
    let [mounting, caller, daemon] = ran.out.lines().collect::<Vec<_>>()[..] else {
        panic!("{}", ran.err)
    };
    assert!(mounting == caller && daemon != caller, "{}", ran.out);
}

#[test]
#[ignore = "needs root: an old fusermount3 cannot tell that an ordinary user's mount is dead"]
fn auto_unmount_leaves_no_dead_mount_and_opens_the_mount_to_nobody() {
    for (options, is_shared) in [("auto_unmount", false), ("auto_unmount,allow_other", true)] {
        let mount = Mount::new(EXAMPLE, options);
        assert!(mount.at("README.txt").is_file());
        let table = shell(
            "/",
            &format!("findmnt -no FSTYPE,OPTIONS '{}'", mount.point.display()),
        )
        .out;
        assert!(
            table.starts_with("fuse.gwfs ro,") && table.contains("allow_other") == is_shared,
            "{table}"
        );
        assert_eq!(table.contains("default_permissions"), is_shared, "{table}");
        let second_user_may_look =
            User::new(65534, 65534).run(|| fs::metadata(&mount.point).is_ok());
        assert_eq!(second_user_may_look, is_shared);
        kill_process(mount.pid, Signal::KILL).unwrap();
        within(5.0, "the unmount", || !is_mounted(&mount.point));
    }
}

#[test]
fn unmount_if_dead_leaves_a_living_mount_alone() {
    let mount = Mount::new(EXAMPLE, "");
    let clear = || gwfs(["unmount", "--if-dead", mount.point.to_str().unwrap()]).code;
    assert!(clear() == 0 && is_mounted(&mount.point));
    kill_process(mount.pid, Signal::KILL).unwrap();
    assert!(clear() == 0 && !is_mounted(&mount.point));
    assert_eq!(clear(), 0);
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    let scratch = Scratch::new();
    let script = format!(
        "timeout 5 flock lock $GWFS mount {EXAMPLE} mnt; flock -n lock echo free; $GWFS unmount -z mnt"
    );
    assert_eq!(shell(scratch.at(""), &script).out, "free\n");
}
