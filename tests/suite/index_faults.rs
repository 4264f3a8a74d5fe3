//! A saved index that is damaged, full, locked, killed, or shared with others.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use gwfs::ErrorKind;

use crate::saved::*;
use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::ramp;

const CHANNEL: &str = "@all/X-R/channels/X1:A";

fn seconds(count: u32) -> Scratch {
    let scratch = Scratch::new();
    for start in 0..count {
        scratch.put(
            &format!("{}/X-R-{start}-1.gwf", start / 10),
            ramp_file(start, 1, 2),
        );
    }
    let_settle();
    scratch
}

#[track_caller]
fn assert_right(view: &View, count: u32) {
    assert!(view.bytes(&format!("{CHANNEL}/7..+4/data.bin")) == ramp(14, 8));
    assert_eq!(
        view.text(&format!("{CHANNEL}/spans.txt")),
        format!("0 {count}\n")
    );
    assert!(view.bytes(&format!("{CHANNEL}/0../data.bin")) == ramp(0, 2 * u64::from(count)));
}

#[test]
fn no_damage_changes_an_answer() {
    let scratch = seconds(200);
    let index = Index::of(scratch.at(""));
    let sound = fs::read(index.file()).unwrap();
    let mut random = Rng::with_seed(3);
    let mut told = 0;
    for _ in 0..60 {
        fs::write(index.file(), &sound).unwrap();
        index.harm(&mut random);
        let view = index.view(scratch.at(""), "");
        assert_right(&view, 200);
        told += u32::from(warnings(&view).contains("damaged"));
    }
    assert!(told > 20, "{told}");
}

#[test]
fn a_file_that_is_cut_or_no_database_is_told_and_begun_anew() {
    let scratch = seconds(200);
    let index = Index::of(scratch.at(""));
    let sound = fs::read(index.file()).unwrap();
    for harmed in [&sound[..sound.len() / 2], &[7; 9000][..]] {
        fs::write(index.file(), harmed).unwrap();
        let view = index.view(scratch.at(""), "");
        assert_right(&view, 200);
        assert_mentions(&warnings(&view), &["is begun anew"]);
        drop(view);
        let view = index.view(scratch.at(""), "");
        view.text(&format!("{CHANNEL}/spans.txt"));
        assert_eq!((view.counter("files_opened"), &*warnings(&view)), (0, "[]"));
    }
}

#[test]
fn the_index_of_a_later_release_is_left_alone() {
    let scratch = seconds(20);
    let index = Index::of(scratch.at(""));
    let database = rusqlite::Connection::open(index.file()).unwrap();
    database.pragma_update(None, "user_version", 2).unwrap();
    let before = fs::read(index.file()).unwrap();
    let view = index.view(scratch.at(""), "");
    assert_right(&view, 20);
    assert_mentions(&warnings(&view), &["of format 2"]);
    drop(view);
    assert_eq!(index.fill(scratch.at("")).code, 1);
    assert!(fs::read(index.file()).unwrap() == before);
}

#[test]
fn an_index_that_cannot_be_made_or_is_locked_costs_a_warning() {
    let scratch = seconds(20);
    let elsewhere = Scratch::with("file", "");
    let option = format!("index={}", elsewhere.at("file/index").display());
    let ran = shell(
        scratch.at(""),
        &format!("$GWFS cat {CHANNEL}/spans.txt -o {option}"),
    );
    assert_eq!(
        (ran.code, &*ran.out, ran.err.lines().count()),
        (0, "0 20\n", 1)
    );
    assert_mentions(&ran.err, &["warning", "is not used"]);
    assert_eq!(
        shell(scratch.at(""), &format!("$GWFS index . -o {option}")).code,
        1
    );

    let index = Index::of(scratch.at(""));
    let holder = rusqlite::Connection::open(index.file()).unwrap();
    holder.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let view = index.view(scratch.at(""), "");
    assert_right(&view, 20);
    assert_mentions(&warnings(&view), &["locked"]);
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_full_disk_costs_a_warning() {
    let (scratch, disk) = (seconds(2000), Scratch::new());
    let script = format!(
        "mount -t tmpfs -o size=64k none '{disk}' && export GWFS_INDEX='{disk}/index'
        $GWFS cat {CHANNEL}/spans.txt; echo $?; $GWFS index .; echo $?; $GWFS cat {CHANNEL}/spans.txt; umount '{disk}'",
        disk = disk.at("").display()
    );
    let ran = shell(scratch.at(""), &script);
    assert_eq!(ran.out, "0 2000\n0\n1\n0 2000\n");
    assert_mentions(&ran.err, &["warning", "full"]);
}

fn start_indexing(scratch: &Scratch, index: &Index) -> std::process::Child {
    let mut command = Command::new(GWFS);
    command
        .arg("index")
        .arg(scratch.at(""))
        .args(["-o", &index.option()]);
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

#[test]
fn killed_at_any_moment_it_is_sound_and_is_taken_up_again() {
    const FILES: u32 = 4000;
    let scratch = seconds(FILES);
    let mut random = Rng::with_seed(4);
    let mut resumed = 0;
    for _ in 0..12 {
        let index = Index::new();
        let mut indexing = start_indexing(&scratch, &index);
        // Most kills are to come while there is a journal, and so in the middle of a write.
        let (journal, mut writes_to_pass) = (
            index.folder().join("gwfs-index.sqlite-journal"),
            random.u32(0..6),
        );
        let mut was_writing = false;
        while indexing.try_wait().unwrap().is_none() {
            let is_writing = journal.exists();
            if is_writing && !was_writing {
                let Some(fewer) = writes_to_pass.checked_sub(1) else {
                    break;
                };
                writes_to_pass = fewer;
            }
            was_writing = is_writing;
        }
        std::thread::sleep(Duration::from_micros(random.u64(0..3000)));
        indexing.kill().unwrap();
        indexing.wait().unwrap();
        let ran = index.fill(scratch.at(""));
        assert_eq!((ran.code, &*ran.err), (0, ""));
        resumed += u32::from(!ran.out.starts_with("0 ") && !ran.out.contains(" 0 unchanged"));
        let view = index.view(scratch.at(""), "");
        assert_eq!(
            view.text(&format!("{CHANNEL}/spans.txt")),
            format!("0 {FILES}\n")
        );
        assert_eq!((view.counter("files_opened"), &*warnings(&view)), (0, "[]"));
    }
    assert!(resumed > 0);
}

#[test]
fn several_processes_fill_and_read_it_at_once() {
    let (scratch, index) = (seconds(2000), Index::new());
    let writers = [(); 4].map(|()| start_indexing(&scratch, &index));
    for _ in 0..3 {
        let view = index.view(scratch.at(""), "");
        assert_right(&view, 2000);
        assert_eq!(warnings(&view), "[]");
    }
    for writer in writers {
        let ran = Ran::from(writer.wait_with_output().unwrap());
        assert_eq!((ran.code, &*ran.err), (0, ""));
    }
    assert_mentions(
        &index.fill(scratch.at("")).out,
        &["0 indexed, 2000 unchanged"],
    );
}

#[test]
fn it_is_private_whatever_the_umask() {
    let (scratch, index) = (seconds(2), Index::new());
    shell(
        scratch.at(""),
        &format!("umask 0; $GWFS index . -o {}", index.option()),
    );
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!([mode(index.folder()), mode(index.file())], [0o700, 0o600]);
}

#[test]
#[ignore = "needs root, to act as another user"]
fn shared_read_only_it_serves_another_user_what_the_source_would() {
    let scratch = seconds(200);
    scratch.put("3/X-SECRET-0-1.gwf", ramp_file(0, 1, 2));
    scratch.chmod("3/X-SECRET-0-1.gwf", 0o600);
    let closed = Scratch::with("closed/X-R-0-1.gwf", ramp_file(0, 1, 2));
    closed.chmod("closed", 0o711);
    let index = Index::of(scratch.at(""));
    index.fill(closed.at(""));
    shell(index.folder(), "chmod -R a+rX .");
    let before = fs::read(index.file()).unwrap();
    User::new(65534, 65534).run(|| {
        let view = index.view(scratch.at(""), "");
        assert_eq!(view.text(&format!("{CHANNEL}/spans.txt")), "0 200\n");
        assert_eq!(
            [
                view.counter("files_opened"),
                view.counter("directories_read")
            ],
            [0, 0]
        );
        assert_right(&view, 200);
        assert_eq!(warnings(&view), "[]");
        assert_eq!(view.names("@all/X-SECRET/channels"), ["errors.txt"]);
        assert_eq!(
            view.failure("@all/X-SECRET/channels/X1:A/0..1/info.json").0,
            ErrorKind::NotFound
        );
        assert!(!view.text("@channels/channels.tsv").contains("SECRET"));
        assert_eq!(index.view(closed.at(""), "").names("@all"), ["errors.txt"]);
    });
    scratch.put("19/X-R-200-1.gwf", ramp_file(200, 1, 2));
    let_settle();
    User::new(65534, 65534).run(|| {
        let view = index.view(scratch.at(""), "");
        assert_right(&view, 201);
        assert_mentions(&warnings(&view), &["out of date for 19"]);
        within(2.0, "a warning", || warnings(&view).contains("read-only"));
    });
    assert!(fs::read(index.file()).unwrap() == before);
}
