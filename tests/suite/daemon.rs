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
        within(5.0, "the daemon's end", || mount.errno(".gwfs/status.json") == Some(libc::ENOTCONN));
    };
    let first = Mount::new(EXAMPLE, "");
    kill(&first);
    let second = Mount::on(EXAMPLE, Some(first.point.clone()), "");
    assert!(second.at("README.txt").is_file());
    kill(&second);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(shell(second.point.parent().unwrap(), "$GWFS unmount mnt/").code, 0);
    assert!(!is_mounted(&second.point));
}

#[test]
fn unmounting_ends_the_daemon_and_says_when_it_cannot() {
    let mount = Mount::new(EXAMPLE, "");
    let busy = shell(&mount.point, "$GWFS unmount .");
    assert!(busy.code == 1 && busy.err.contains("in use"), "{}", busy.err);
    // A process that another test is starting holds copies of all descriptors for a moment.
    within(5.0, "the unmount", || gwfs(["unmount", mount.point.to_str().unwrap()]).code == 0);
    within(5.0, "the daemon's end", || {
        fs::read(format!("/proc/{}/cmdline", mount.pid.as_raw_nonzero())).unwrap_or_default().is_empty()
    });
    assert_mentions(&gwfs(["unmount", "/proc"]).err, &["gwfs is not mounted there"]);
}

#[test]
fn a_mount_that_fails_says_why_on_the_callers_terminal() {
    let (scratch, mount) = (Scratch::with("data/notes.txt", "words"), Mount::new(EXAMPLE, ""));
    for (arguments, code, cause) in [
        ("absent mnt".into(), 1, "absent: No such file"),
        ("data/notes.txt mnt".into(), 2, "no directory, data file, LAL cache or .ffl list"),
        ("data data".into(), 2, "would hide its own source"),
        ("data data/notes.txt".into(), 1, "data/notes.txt"),
        ("data mnt -o colour".into(), 2, "unknown option 'colour'"),
        (format!("data {}", mount.point.display()), 1, "mounted there already"),
    ] {
        let ran = shell(scratch.at(""), &format!("$GWFS mount {arguments}"));
        assert!(ran.code == code && ran.err.contains(cause), "{arguments}: {} {}", ran.code, ran.err);
    }
    assert!(!scratch.at("mnt").exists());
}

#[test]
fn a_repeated_error_is_logged_once_and_status_is_always_current() {
    let scratch = Scratch::with("source/line\nbreak.sft", fixture("sft/crc_block1.sft"));
    let mount =
        Mount::new(scratch.at("source"), &format!("log={},cache-size=64M", scratch.at("log").display()));
    let mut errors = 0;
    for _ in 0..50 {
        assert_eq!(mount.errno("line\nbreak.sft/blocks/000001/data.bin"), Some(libc::EIO));
        let now = mount.status()["errors"].as_u64().unwrap();
        assert!(std::mem::replace(&mut errors, now) < now);
    }
    let (status, log) = (mount.status(), fs::read_to_string(scratch.at("log")).unwrap());
    assert!(status["recent_errors"][0]["count"] == errors && status["options"]["cache-size"] == 64 << 20);
    assert_eq!(log.lines().count(), 2, "{log}");
    assert_mentions(&log, &["line\\nbreak.sft: block 1 at byte 456: checksum mismatch"]);
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    let scratch = Scratch::new();
    let script = format!(
        "timeout 5 flock lock $GWFS mount {EXAMPLE} mnt; flock -n lock echo free; $GWFS unmount -z mnt"
    );
    assert_eq!(shell(scratch.at(""), &script).out, "free\n");
}
