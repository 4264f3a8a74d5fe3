//! One path gives one answer: with or without the saved index, and in an old mount or a new process.

use std::fs::{self, File};
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use gwfs::ErrorKind;
use serde_json::json;

use crate::awkward::noise;
use crate::saved::{Index, let_settle};
use crate::segments::{add_state, frame_of};
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, ramp_file};
use gwfs_testing::write::{ramp, triggers};

const CHANNEL: &str = "@all/X-R/channels/X1:A";
const REFRESH: &str = "refresh=0.1";

/// Waits for twice the refresh time, after which a mount must show every change.
pub fn past_refresh() {
    sleep(Duration::from_millis(250));
}

fn set_modified(scratch: &Scratch, name: &str, time: SystemTime) {
    let file = File::options().write(true).open(scratch.at(name));
    file.unwrap().set_modified(time).unwrap();
}

#[test]
fn a_far_file_changes_neither_a_whitened_slice_nor_its_fingerprint() {
    let scratch = Scratch::new();
    let put = |start: u32| {
        let loudness = |row: u32| if row < 64 * 256 { 1.0 } else { 4.0 };
        let value = |row| loudness(row) * noise(f64::from(row) / 64.0);
        let values = Vec::from_iter((0..64 * 512).map(value));
        let channel = Channel::plain("X1:A", 64.0, bytes_of(&values));
        let name = format!("X-R-{start}-512.gwf");
        scratch.deliver(&name, frame_of(start, 512, &[channel]));
    };
    put(1024);
    let slice = format!("{CHANNEL}/whiten/1026..+4");
    let answer = |view: &View| {
        let info = view.json(&format!("{slice}/info.json"));
        (info, view.bytes(&format!("{slice}/data.bin")))
    };
    let old = scratch.view(REFRESH);
    let before = answer(&old);
    put(6024);
    past_refresh();
    assert!(answer(&scratch.view("")) == before);
    assert!(answer(&old) == before);
}

/// Each folder but the one named `other` has a file of X-R, from second 1000 on.
fn archive_in_folders(count: u32) -> Scratch {
    let scratch = Scratch::with("other/X-OTHER-1-1.gwf", ramp_file(1, 1, 4));
    for start in 1000..1000 + count {
        let name = format!("{start}/X-R-{start}-1.gwf");
        scratch.put(&name, ramp_file(start, 1, 4));
    }
    let_settle();
    scratch
}

#[test]
fn an_earlier_file_in_an_old_folder_moves_the_start_despite_the_index() {
    let scratch = archive_in_folders(20);
    let index = Index::of(scratch.at(""));
    scratch.put("other/X-R-500-1.gwf", ramp_file(500, 1, 4));
    let view = index.view(scratch.at(""), "");
    assert_eq!(
        view.bytes(&format!("{CHANNEL}/+0..+1/data.bin")),
        ramp(2000, 4)
    );
}

#[test]
fn an_earlier_file_among_many_folders_moves_the_start_in_an_old_mount() {
    let scratch = archive_in_folders(320);
    let mount = Mount::new(scratch.at(""), REFRESH);
    let path = format!("{CHANNEL}/+0..+1/data.bin");
    assert_eq!(mount.bytes(&path), ramp(4000, 4));
    scratch.deliver("other/X-R-500-1.gwf", ramp_file(500, 1, 4));
    past_refresh();
    assert_eq!(mount.bytes(&path), ramp(2000, 4));
}

#[test]
fn a_pattern_goes_by_the_files_of_its_own_slice() {
    let scratch = Scratch::new();
    let put = |start: u32, has_test: bool| {
        let mut channels = Vec::from_iter(
            ["X1:A", "X1:MAG_X"].map(|name| Channel::plain(name, 64.0, ramp(0, 64 * 16))),
        );
        if has_test {
            channels.push(Channel::plain("X1:MAG_TEST", 16.0, ramp(0, 16 * 16)));
        }
        scratch.deliver(
            &format!("X-R-{start}-16.gwf"),
            frame_of(start, 16, &channels),
        );
    };
    for number in 0..40 {
        put(1000 + 16 * number, number == 2);
    }
    let_settle();
    let index = Index::of(scratch.at(""));
    let old = scratch.view(REFRESH);
    for _ in 0..2 {
        for view in [&old, &scratch.view(""), &index.view(scratch.at(""), "")] {
            for (start, wanted) in [
                (1000, json!(["X1:A", "X1:MAG_X"])),
                (1032, json!(["X1:A", "X1:MAG_TEST", "X1:MAG_X"])),
                (1320, json!(["X1:A", "X1:MAG_X"])),
            ] {
                for path in [
                    format!("{start}..+16/with=X1:MAG_*"),
                    format!("with=X1:MAG_*/{start}..+16"),
                ] {
                    let info = view.json(&format!("{CHANNEL}/{path}/info.json"));
                    let channels = info["channels"].as_array().unwrap();
                    let names = Vec::from_iter(channels.iter().map(|channel| &channel["name"]));
                    assert_eq!(json!(names), wanted, "{path}");
                }
            }
        }
        // The newest file gains a match.
        put(1640, true);
        past_refresh();
    }
}

#[test]
fn a_handle_on_indexed_files_is_stale_once_they_are_overwritten_in_place() {
    let scratch = Scratch::new();
    let name_of = |start: u32| format!("X-R-{start}-1.gwf");
    let file_of = |start: u32, value: f64| {
        let channel = Channel::plain("X1:A", 4.0, bytes_of(&[value; 4]));
        frame_of(start, 1, &[channel])
    };
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30);
    let write_all = |value: f64| {
        for start in 100..116 {
            scratch.put(&name_of(start), file_of(start, value));
            set_modified(&scratch, &name_of(start), long_ago);
        }
        let_settle();
    };
    write_all(1.0);
    let index = Index::of(scratch.at(""));
    let view = index.view(scratch.at(""), "");
    let handle = view.0.file(format!("{CHANNEL}/100..116/data.bin")).unwrap();
    handle.read_at(0, &mut [0; 8]).unwrap();
    write_all(2.0);
    let failure = handle.read_at(0, &mut [0; 16 * 4 * 8]).unwrap_err();
    assert_eq!(failure.kind(), ErrorKind::Changed, "{failure}");
}

/// zarr reads a missing chunk as its fill value, so a path through `fingerprint=` must never be merely missing.
#[test]
fn a_path_through_a_fingerprint_is_stale_and_not_missing_when_its_files_go() {
    type Change<'a> = &'a dyn Fn(&Scratch);
    let changes: [(&str, Change); 4] = [
        ("the file is deleted", &|scratch| {
            scratch.remove("day/X-R-100-4.gwf")
        }),
        ("its folder is renamed", &|scratch| {
            fs::rename(scratch.at("day"), scratch.at("night")).unwrap()
        }),
        ("the state is removed", &|scratch| {
            scratch.remove("X-STATE-100-4.gwf")
        }),
        ("the state is ambiguous", &|scratch| {
            let rival = Channel::plain("X1:S", 1.0, bytes_of(&[0.0; 4]));
            scratch.deliver("X-RIVAL-100-4.gwf", frame_of(100, 4, &[rival]));
        }),
    ];
    for (what, change) in changes {
        let scratch = Scratch::with("day/X-R-100-4.gwf", ramp_file(100, 4, 4));
        add_state(&scratch, 100, &[1.0; 4]);
        let view = scratch.view(REFRESH);
        let series = format!("day/{CHANNEL}/100..104/during=X1:S=1");
        let info = view.json(&format!("{series}/info.json"));
        let fingerprint = info["fingerprint"].as_str().unwrap();
        let chunk = format!("{series}/fingerprint={fingerprint}/data.zarr/c/0");
        view.bytes(&chunk);
        change(&scratch);
        past_refresh();
        for view in [&view, &scratch.view("")] {
            let (kind, message) = view.failure(&chunk);
            assert_eq!(kind, ErrorKind::Changed, "{what}: {message}");
        }
    }
}

#[test]
fn the_time_of_a_join_never_goes_back() {
    let scratch = Scratch::new();
    for start in 100..103 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 4));
    }
    let in_two_hours = SystemTime::now() + Duration::from_secs(7200);
    set_modified(&scratch, "X-R-100-1.gwf", in_two_hours);
    let mount = Mount::new(scratch.at(""), REFRESH);
    let path = mount.at(&format!("{CHANNEL}/100..103/data.bin"));
    let modified = || fs::metadata(&path).unwrap().modified().unwrap();
    let before = modified();
    let other_values = Channel::plain("X1:A", 4.0, ramp(0, 4));
    scratch.deliver("X-R-101-1.gwf", frame_of(101, 1, &[other_values]));
    past_refresh();
    assert!(modified() > before);
}

#[test]
fn last_in_channels_is_the_newest_stretch_that_one_data_set_has() {
    let scratch = Scratch::with("X-R-100-4.gwf", ramp_file(100, 4, 4));
    scratch.put("X-LOW-104-1.gwf", ramp_file(104, 1, 4));
    let whole_copy = ramp_file(105, 4, 4);
    scratch.put(".X-R-105-4.gwf", &whole_copy[..whole_copy.len() / 2]);
    scratch.put(".X-R-109-4.gwf", ramp_file(109, 4, 4));
    let view = scratch.view("");
    assert_eq!(view.bytes("@channels/X1:A/last=4/data.bin"), ramp(400, 16));
    assert_eq!(view.names("@all"), ["X-LOW", "X-R"]);
}

#[test]
fn every_fresh_open_of_a_table_succeeds_while_a_hundred_files_a_second_arrive() {
    let scratch = ten_thousand_trigger_files();
    let mount = Mount::new(scratch.at(""), "refresh=0");
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for _ in 0..8 {
                let text = mount.text("@all/X1-T/tables/t/data.tsv");
                assert!(text == trigger_rows(1000..999 + text.lines().count() as u32));
            }
        });
        let mut second = 11_000;
        while !reader.is_finished() && second < 20_000 {
            deliver_triggers_quickly(&scratch, second..second + 1);
            second += 1;
        }
    });
}

/// A file with one trigger for each second from 1000 on. They are so many that others arrive while they are being joined.
pub fn ten_thousand_trigger_files() -> Scratch {
    let scratch = Scratch::new();
    for second in 1000..11_000 {
        scratch.put(&format!("X1-T-{second}-1.xml"), triggers([(second, 9)]));
    }
    scratch
}

/// A file with one trigger for each of these seconds, at a hundred files a second.
pub fn deliver_triggers_quickly(scratch: &Scratch, seconds: std::ops::Range<u32>) {
    for second in seconds {
        scratch.deliver(&format!("X1-T-{second}-1.xml"), triggers([(second, 9)]));
        sleep(Duration::from_millis(10));
    }
}

/// The data.tsv of those files.
pub fn trigger_rows(seconds: std::ops::Range<u32>) -> String {
    let rows = seconds.map(|second| format!("{second}\t9\n"));
    format!("peak_time\tsnr\n{}", String::from_iter(rows))
}

#[test]
fn a_long_spectrum_with_no_space_in_tmpdir_says_what_it_needs() {
    let scratch = Scratch::with("X-R-100-128.gwf", ramp_file(100, 128, 4096));
    let cat = |segment: u32| {
        let path = format!("{CHANNEL}/100..228/asd={segment},mean/data.bin");
        shell(
            scratch.at(""),
            &format!("TMPDIR=/dev/null $GWFS cat {path} | wc -c"),
        )
    };
    assert_eq!(cat(32).out.trim(), (8 * (16 * 4096 + 1)).to_string());
    let refused = cat(128);
    assert_eq!(refused.code, 1);
    assert_mentions(&refused.err, &["TMPDIR", "/dev/null"]);
}
