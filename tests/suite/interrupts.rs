//! Long work: who can stop it, who must not, and how it shows.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::promises::{STRAIN, archive, has_ended, signal, start};
use crate::server::Server;
use crate::support::*;

/// Each would take hours: the first to look up, and the second to read.
const ENDLESS: [&str; 2] = [
    "resample=268435456/finite",
    "resample=268435456/resample=137438953472/trend=1e8/data.bin",
];

fn endless(number: usize) -> String {
    format!("{STRAIN}/1000../{}", ENDLESS[number])
}

fn wait_until_listed(mount: &Mount) -> serde_json::Value {
    within(20.0, "a job is listed", || {
        mount.status()["jobs"][0]["progress"].is_f64()
    });
    mount.status()["jobs"][0].clone()
}

#[test]
fn a_signal_frees_the_reader_and_ends_the_work() {
    let scratch = archive(64, 16_384);
    let mount = Mount::new(scratch.at(""), "cache-size=64M");
    for (program, number, operation, sent) in [
        ("stat", 0, "lookup", Signal::INT),
        ("stat", 0, "lookup", Signal::KILL),
        ("cat", 1, "read", Signal::INT),
        ("cat", 1, "read", Signal::KILL),
    ] {
        let mut reader = start(program, &mount, &endless(number));
        let job = wait_until_listed(&mount);
        assert!(
            job["path"] == endless(number)
                && job["operation"] == operation
                && job["pid"] == reader.id(),
            "{job}"
        );
        signal(&reader, sent);
        within(1.0, "the reader is free", || has_ended(&mut reader));
        sleep(Duration::from_secs(1));
        let before = cpu_ticks(mount.pid).unwrap();
        sleep(Duration::from_millis(400));
        assert!(
            cpu_ticks(mount.pid).unwrap() - before < 5,
            "{program} {sent:?}"
        );
        let status = mount.status();
        assert!(
            status["jobs"][0].is_null() && status["cache"]["working_bytes"] == 0,
            "{status}"
        );
    }
    assert!(mount.memory("VmHWM") < (64 + 128) * MIB);
}

/// A mount whose reads hang for as long as the flag is set.
fn hanging_mount(scratch: &Scratch, path: &str) -> (Mount, Server, Arc<AtomicBool>) {
    let server = Server::of(scratch.at(""));
    let hangs = Arc::new(AtomicBool::new(false));
    let shared = hangs.clone();
    server.on_reads(move |response| {
        while shared.load(Ordering::Relaxed) {
            sleep(Duration::from_millis(10));
        }
        response
    });
    let mount = Mount::new(server.at(""), "timeout=120");
    fs::metadata(mount.at(path)).unwrap();
    hangs.store(true, Ordering::Relaxed);
    (mount, server, hangs)
}

#[test]
fn a_reader_is_freed_from_hung_storage_and_another_still_gets_the_block() {
    let scratch = archive(8, 16_384);
    let [first, second] =
        ["data.txt", "data.bin"].map(|name| format!("{STRAIN}/1000../trend=8/{name}"));
    let (mount, _server, hangs) = hanging_mount(&scratch, &first);
    let mut leaving = start("cat", &mount, &first);
    within(20.0, "the first waits", || {
        mount.status()["jobs"][0].is_object()
    });
    std::thread::scope(|scope| {
        let staying = scope.spawn(|| mount.bytes(&second));
        within(20.0, "both wait", || mount.status()["jobs"][1].is_object());
        signal(&leaving, Signal::INT);
        within(1.0, "the first is free", || has_ended(&mut leaving));
        hangs.store(false, Ordering::Relaxed);
        assert!(staying.join().unwrap() == scratch.view("").bytes(&second));
    });
}

/// bash opens the file itself, so its own look-up and its own read are those that wait.
#[test]
fn a_signal_that_is_handled_fails_no_request() {
    let scratch = archive(8, 16_384);
    let slice = format!("{STRAIN}/1000..");
    for name in ["finite/data.txt", "data.txt"] {
        let (mount, _server, hangs) = hanging_mount(&scratch, &slice);
        let path = format!("{slice}/{name}");
        let mut command = Command::new("bash");
        command.args(["-c", r#"trap : INT USR1; [ -f "$0" ] && [ "$(<"$0")" ]"#]);
        let mut reader = command.arg(mount.at(&path)).spawn().unwrap();
        within(20.0, "it waits", || mount.status()["jobs"][0].is_object());
        for sent in [
            Signal::INT,
            Signal::USR1,
            Signal::WINCH,
            Signal::STOP,
            Signal::CONT,
        ] {
            signal(&reader, sent);
            sleep(Duration::from_millis(150));
        }
        assert!(mount.status()["jobs"][0]["seconds"].as_f64().unwrap() > 1.5);
        hangs.store(false, Ordering::Relaxed);
        assert!(reader.wait().unwrap().success(), "{name}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_forced_unmount_ends_all_work() {
    let scratch = archive(64, 16_384);
    let mount = Mount::new(scratch.at(""), "");
    let mut reader = start("stat", &mount, &endless(0));
    wait_until_listed(&mount);
    unmount(&mount.point, UnmountFlags::FORCE | UnmountFlags::DETACH).unwrap();
    within(1.0, "the end", || {
        has_ended(&mut reader) && cpu_ticks(mount.pid).is_none()
    });
}

#[test]
fn cat_draws_a_progress_bar_on_a_terminal_and_nowhere_else() {
    let scratch = archive(64, 16_384);
    let cat = format!(
        "timeout --foreground 3.5 $GWFS cat {}/data.bin >/dev/null",
        endless(0)
    );
    let on_terminal = shell(
        scratch.at(""),
        &format!("TERM=xterm script -qc '{cat}' /dev/null"),
    );
    assert_mentions(&on_terminal.out, &["looking up", "%"]);
    let plain = shell(scratch.at(""), &cat);
    assert_eq!((plain.code, &*plain.err), (124, ""));
}
