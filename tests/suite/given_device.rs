//! `/dev/fd/N`: the test mounts, as Apptainer does, and gwfs serves.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const STRAIN: &str = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000006..+4/data.bin";

/// A mount that is open to all and not marked as read-only, so that only gwfs can refuse.
struct CallersMount {
    point: PathBuf,
    program: Child,
    _scratch: Scratch,
}

impl CallersMount {
    fn new(flags: &str) -> Self {
        Self::by("", OFlags::empty(), flags)
    }

    /// `launcher` goes before the program, and the device is opened with `device_flags`.
    fn by(launcher: &str, device_flags: OFlags, flags: &str) -> Self {
        let scratch = Scratch::new();
        scratch.chmod("", 0o755);
        let point = scratch.at("");
        let device = rustix::fs::open(
            "/dev/fuse",
            device_flags | OFlags::RDWR | OFlags::CLOEXEC,
            Mode::empty(),
        );
        let device = device.unwrap();
        let words = format!(
            "fd={},rootmode=40000,user_id=0,group_id=0,allow_other",
            device.as_raw_fd()
        );
        let words = std::ffi::CString::new(words).unwrap();
        mount("caller", &point, "fuse", MountFlags::empty(), &*words).unwrap();
        let flags = flags.replace("MOUNT", point.to_str().unwrap());
        let script =
            format!("exec {launcher} {GWFS} mount {EXAMPLE} /dev/fd/7 {flags} 7<&0 </dev/null");
        let program = command("sh")
            .args(["-c", &script])
            .stdin(device)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self {
            point,
            program,
            _scratch: scratch,
        }
    }
}

impl Drop for CallersMount {
    fn drop(&mut self) {
        // The test may have unmounted already.
        unmount(&self.point, UnmountFlags::DETACH).ok();
        self.program.wait().unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn a_descriptor_is_served_until_its_caller_unmounts() {
    let expected = View::of(EXAMPLE, "").bytes(STRAIN);
    for flags in ["-f", ""] {
        let mut mount = CallersMount::new(flags);
        assert_eq!(fs::read(mount.point.join(STRAIN)).unwrap(), expected);
        let status = fs::read(mount.point.join(".gwfs/status.json")).unwrap();
        let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
        unmount(&mount.point, UnmountFlags::DETACH).unwrap();
        assert!(mount.program.wait().unwrap().success());
        let program = format!("/proc/{}/exe", status["pid"].as_u64().unwrap());
        within(10.0, "the daemon's end", || fs::metadata(&program).is_err());
    }
}

#[test]
#[ignore = "needs root"]
fn it_stays_private_and_read_only_however_the_caller_has_mounted() {
    let mut mount = CallersMount::new("-f");
    let file = mount.point.join("README.txt");
    assert!(fs::metadata(&file).unwrap().size() > 0);
    let refusal = |error| Errno::from_io_error(&error);
    let written = File::options().append(true).open(&file);
    assert_eq!(written.map_err(refusal).err(), Some(Some(Errno::ROFS)));
    assert!(fs::write(mount.point.join("new"), "").is_err() && fs::remove_file(&file).is_err());
    let read = User::new(65534, 65534).run(|| fs::read(&file));
    assert_eq!(read.map_err(refusal), Err(Some(Errno::ACCESS)));

    kill_process(Pid::from_child(&mount.program), Signal::TERM).unwrap();
    assert!(mount.program.wait().unwrap().success());
}

#[test]
#[ignore = "needs root"]
fn a_descriptor_that_cannot_serve_is_refused_with_the_cause() {
    for (rest, code, cause) in [
        ("", 2, "passed no descriptor"),
        ("7</dev/null", 2, "not a descriptor of /dev/fuse"),
        ("7<>/dev/fuse", 1, "nothing has been mounted"),
        ("-o allow_other 7<>/dev/fuse", 2, "allow_other"),
        ("-o auto_unmount 7<>/dev/fuse", 2, "auto_unmount"),
    ] {
        let ran = shell("/", &format!("$GWFS mount {EXAMPLE} /dev/fd/7 -f {rest}"));
        assert_mentions(&ran.err, &["/dev/fd/7", cause]);
        assert_eq!(ran.code, code, "{rest}");
    }
}

#[test]
#[ignore = "needs root"]
fn lists_need_to_be_told_the_mount_point() {
    let list = "@all/X-X1_DEMO/files.ffl";
    let untold = CallersMount::new("-f");
    assert_eq!(
        shell(&untold.point, "ls -l @all/X-X1_DEMO >/dev/null").err,
        ""
    );
    let printed = gwfs(["cat".as_ref(), untold.point.join(list).as_os_str()]);
    assert_eq!(printed.code, 1);
    let status = fs::read_to_string(untold.point.join(".gwfs/status.json")).unwrap();
    assert_mentions(
        &status,
        &["does not know its mount point", "mounted-at=DIR"],
    );

    let told = CallersMount::new("-f -o mounted-at=/data");
    let text = fs::read_to_string(told.point.join(list)).unwrap();
    assert!(
        text.starts_with("/data/@files/frames/X-X1_DEMO-1400000000-8.gwf "),
        "{text}"
    );
}

#[test]
#[ignore = "needs root"]
fn a_long_request_is_answered_though_its_pid_is_of_another_namespace() {
    let long =
        "@all/X-X1_DEMO/channels/X1:STRAIN/1400000002..+20/resample=1048576/trend=1/data.bin";
    let mount = CallersMount::by("unshare --pid --fork --kill-child", OFlags::empty(), "-f");
    let ran = shell(&mount.point, &format!("cat {long} | wc -c"));
    let len = View::of(EXAMPLE, "").0.stat(long).unwrap().len;
    assert_eq!((ran.out, &*ran.err), (format!("{len}\n"), ""));
}

#[test]
#[ignore = "needs root"]
fn a_descriptor_that_does_not_block_leaves_the_daemon_idle() {
    let mount = CallersMount::by("", OFlags::NONBLOCK, "-f");
    let status = fs::read(mount.point.join(".gwfs/status.json")).unwrap();
    let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
    let pid = Pid::from_raw(status["pid"].as_i64().unwrap() as i32).unwrap();
    let before = cpu_ticks(pid).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert!(cpu_ticks(pid).unwrap() - before < 5);
}

#[test]
#[ignore = "needs root"]
fn an_index_or_a_log_in_the_mount_does_not_hang_it() {
    let mount = CallersMount::new("-f -o index=MOUNT/index");
    let ran = shell(
        "/",
        &format!(
            "cd {}; wc -c <{STRAIN}; cat .gwfs/status.json",
            mount.point.display()
        ),
    );
    assert_mentions(&ran.out, &["is not used: it does not answer"]);
    assert_eq!(ran.code, 0);

    let mut mount = CallersMount::new("-f -o log=MOUNT/log");
    assert_eq!(mount.program.wait().unwrap().code(), Some(2));
}
