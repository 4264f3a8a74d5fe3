//! `gwfs run`: a mount for one command.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const STRAIN: &str = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000006..+4/data.bin";

fn run(scratch: &Scratch, command: &str) -> Ran {
    shell(
        scratch.at(""),
        &format!("$GWFS run {EXAMPLE} mnt -- {command}"),
    )
}

#[test]
fn the_command_reads_the_tree_and_has_its_callers_streams_and_limits() {
    let scratch = Scratch::new();
    let ran = run(&scratch, &format!("cp mnt/{STRAIN} copy"));
    assert_eq!((ran.code, &*ran.err), (0, ""));
    let expected = View::of(EXAMPLE, "").bytes(STRAIN);
    assert_eq!(fs::read(scratch.at("copy")).unwrap(), expected);
    assert_eq!(fs::read_dir(scratch.at("mnt")).unwrap().count(), 0);

    let look = "bash -c 'cat; ulimit -Sn; ls /proc/self/fd; trap -p; id -u' 9</dev/null <<<fed";
    let script =
        format!("ulimit -Sn 200; trap '' HUP; {look} >plain; $GWFS run {EXAMPLE} mnt -- {look}");
    let ran = shell(scratch.at(""), &script);
    assert_mentions(&ran.out, &["fed\n200\n", "\n9\n", "SIGHUP"]);
    assert_eq!(ran.out, fs::read_to_string(scratch.at("plain")).unwrap());
}

#[test]
fn it_ends_as_the_command_does() {
    let scratch = Scratch::with("plain", "");
    for (command, code, message) in [
        ("sh -c 'exit 7'", 7, ""),
        ("./absent", 127, "cannot run \"./absent\""),
        ("./plain", 126, "cannot run \"./plain\""),
        ("mnt/absent", 127, "cannot run"),
        ("", 2, "<COMMAND>"),
    ] {
        let ran = run(&scratch, command);
        assert_mentions(&ran.err, &[message]);
        assert!(ran.code == code && !is_mounted(&scratch.at("mnt")));
    }
    for signal in [Signal::TERM, Signal::KILL, Signal::SEGV, Signal::PIPE] {
        let script = format!("ulimit -c 0; kill -{} $$", signal.as_raw());
        let status = Command::new(GWFS)
            .args(["run", EXAMPLE, "mnt", "--", "sh", "-c", &script])
            .current_dir(scratch.at(""))
            .status();
        assert_eq!(status.unwrap().signal(), Some(signal.as_raw()));
    }
    for (words, code) in [("absent other", 1), (". other -o allow_other", 2)] {
        let ran = shell(scratch.at(""), &format!("$GWFS run {words} -- touch other"));
        assert!(ran.code == code && !scratch.at("other").exists());
    }
}

#[test]
fn a_signal_reaches_the_command_which_can_still_read_while_it_ends() {
    for signal in [
        Signal::TERM,
        Signal::INT,
        Signal::HUP,
        Signal::QUIT,
        Signal::USR1,
        Signal::USR2,
        Signal::ALARM,
    ] {
        let scratch = Scratch::new();
        let script = format!(
            "trap 'wc -c <mnt/{STRAIN}; exit 5' {}; echo; for _ in $(seq 200); do sleep 0.05; done",
            signal.as_raw()
        );
        // The tests may themselves have been started with some signals ignored.
        let mut job = Command::new("env")
            .args(["--default-signal", GWFS, "run", EXAMPLE, "mnt"])
            .args(["--", "sh", "-c", &script])
            .current_dir(scratch.at(""))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut out = BufReader::new(job.stdout.take().unwrap());
        out.read_line(&mut String::new()).unwrap();
        kill_process(Pid::from_child(&job), signal).unwrap();
        let mut last_words = String::new();
        out.read_to_string(&mut last_words).unwrap();
        assert_eq!(job.wait().unwrap().code(), Some(5), "{signal:?}");
        assert!(last_words.trim().parse::<u64>().unwrap() > 0);
    }
}

#[test]
fn ctrl_c_reaches_the_command_once() {
    let count = "trap 'echo caught' INT; : >ready; for _ in $(seq 10); do sleep 0.1 & wait; done";
    let scratch = Scratch::with("count", count);
    let keyboard = "until [ -e ready ]; do sleep 0.05; done; printf '\\3'";
    // The command leaves the terminal's group, so it would count only what gwfs sends.
    for (group, times) in [("", 1), ("setsid", 0)] {
        let job =
            format!("exec env --default-signal $GWFS run {EXAMPLE} mnt -- {group} bash count");
        let script = format!("({keyboard}) | script -qec '{job}' /dev/null && rm ready");
        let ran = shell(scratch.at(""), &script);
        let caught = ran.out.matches("caught").count();
        assert_eq!((ran.code, caught), (0, times), "{}", ran.out);
    }
}

#[test]
fn the_command_has_its_callers_blocked_and_ignored_signals() {
    let scratch = Scratch::new();
    // The last seven digits have signals 1 to 28. The C library keeps two later ones for itself.
    let look = r"grep -oP '^Sig(Blk|Ign).*\K.{7}$' /proc/self/status";
    for change in [
        "",
        "--block-signal=CHLD,TERM",
        "--ignore-signal=PIPE,XFSZ,CHLD",
    ] {
        let env = format!("env --default-signal {change}");
        let plain = shell(scratch.at(""), &format!("{env} {look}"));
        let ran = shell(
            scratch.at(""),
            &format!("{env} $GWFS run {EXAMPLE} mnt -- {look}"),
        );
        assert_eq!((ran.code, ran.out), (0, plain.out), "{change}");
    }
    let script = format!("env --block-signal=CHLD $GWFS run {EXAMPLE} mnt -- sleep 0.2");
    assert_eq!(shell(scratch.at(""), &script).code, 0);
}

#[test]
fn an_index_that_passes_the_limit_on_file_size_costs_only_a_warning() {
    let scratch = Scratch::new();
    let job = format!("$GWFS run {EXAMPLE} mnt -o index=index -- wc -c mnt/{STRAIN}");
    let ran = shell(scratch.at(""), &format!("ulimit -f 8; {job}"));
    assert_eq!(ran.code, 0, "{}", ran.err);
    assert_mentions(&ran.err, &["warning: the index in"]);
}

/// Runs `script` in a mount namespace of its own, whose /dev/fuse is open to all. `$AS_USER` goes before a command.
///
/// The kernel gives no user namespace to a process in a chroot, which stands in for a machine that forbids them.
fn as_ordinary_user(has_namespaces: bool, script: &str) -> Ran {
    let scratch = Scratch::new();
    let as_user = if has_namespaces {
        "mount --bind /dev/null \"$(realpath \"$(command -v fusermount3)\")\"
        AS_USER='setpriv --reuid 65534 --regid 65534 --clear-groups'"
    } else {
        "mount --bind / root; mount --rbind /dev root/dev; mount --bind /proc root/proc
        mount --rbind \"$PWD\" \"root$PWD\"
        AS_USER=\"chroot --userspec 65534:65534 $PWD/root env -C $PWD\""
    };
    let prepared = format!(
        "set -e
        mount -t tmpfs -o mode=1777 own \"$PWD\"; cd \"$PWD\"
        mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
        touch gwfs; mount --bind \"$GWFS\" gwfs
        cp -r {EXAMPLE} archive; chmod -R a+rX archive; mkdir root
        {as_user}
        {script}"
    );
    let ran: Ran = command("unshare")
        .args(["--mount", "bash", "-c", &prepared])
        .env("GWFS", GWFS)
        .current_dir(scratch.at(""))
        .output()
        .unwrap()
        .into();
    assert_eq!(ran.code, 0, "{}{}", ran.out, ran.err);
    ran
}

#[test]
#[ignore = "needs root, to set the scene"]
fn an_ordinary_user_needs_either_namespaces_or_fusermount3() {
    let size = View::of(EXAMPLE, "").bytes(STRAIN).len();
    for (has_namespaces, seen_outside) in [(true, 0), (false, 1)] {
        let ran = as_ordinary_user(
            has_namespaces,
            &format!(
                "mounts() {{ grep -c \"$PWD/mnt \" /proc/self/mountinfo || true; }}
                mkfifo -m 666 started seen
                $AS_USER ./gwfs run archive mnt -- sh -c 'id -u; grep CapEff /proc/self/status; cat mnt/{STRAIN} | wc -c; echo >started; cat seen' &
                read -r <started; mounts >seen; wait $!; mounts"
            ),
        );
        let expected = format!("65534\nCapEff:\t{:016}\n{size}\n{seen_outside}\n0\n", 0);
        assert_eq!(ran.out, expected, "{}", ran.err);
    }
}

#[test]
#[ignore = "needs root, to set the scene"]
fn kill_9_leaves_no_mount_and_no_process() {
    for has_namespaces in [true, false] {
        for victim in ["$job", "-$job"] {
            as_ordinary_user(
                has_namespaces,
                &format!(
                    "mkfifo -m 666 started
                    MARK=$PWD setsid $AS_USER ./gwfs run archive mnt -- sh -c 'exec 3<mnt/README.txt; echo >started; exec sleep 50' &
                    job=$!
                    has_processes() {{ grep -qsz \"^MARK=$PWD$\" /proc/[0-9]*/environ; }}
                    read -r <started; has_processes; kill -9 -- {victim}
                    for _ in $(seq 100); do
                        has_processes || grep -q \"$PWD/mnt \" /proc/self/mountinfo || exit 0
                        sleep 0.1
                    done
                    exit 1"
                ),
            );
        }
    }
}
