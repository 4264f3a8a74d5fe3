//! Sources that change under a mount.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, ramp, raw_block, sfts};

type Change<'a> = &'a dyn Fn(&Scratch);

fn reads(mount: &Mount, path: &str, want: &[u8]) -> bool {
    fs::read(mount.at(path)).is_ok_and(|bytes| bytes == want)
}

#[test]
fn new_replaced_and_removed_files_show_within_two_seconds() {
    let scratch = Scratch::with("a/X-R-100-1.gwf", ramp_file(100, 1, 2));
    let (mount, own, joined) = (
        Mount::new(scratch.at(""), ""),
        "b/X-R-101-1.gwf/channels/X1:A/data.bin",
        "@all/X-R/channels/X1:A/100../data.bin",
    );
    assert!(reads(&mount, joined, &ramp(200, 2)) && !mount.at("b").exists());

    scratch.put("b/X-R-101-1.gwf", ramp_file(101, 1, 2));
    within(2.0, "a new file", || {
        reads(&mount, own, &ramp(202, 2)) && reads(&mount, joined, &ramp(200, 4))
    });

    scratch.put(
        "b/X-R-101-1.gwf",
        Writer::new(8, false)
            .frame(101, 1.0, &[Channel::plain("X1:A", 2.0, ramp(7, 2))])
            .finish(),
    );
    within(2.0, "a file written over", || {
        reads(&mount, own, &ramp(7, 2))
            && reads(&mount, joined, &[ramp(200, 2), ramp(7, 2)].concat())
    });

    fs::remove_dir_all(scratch.at("b")).unwrap();
    within(2.0, "a removed file", || {
        mount.errno(own) == Some(libc::ENOENT) && reads(&mount, joined, &ramp(200, 2))
    });
}

#[test]
fn a_file_that_is_being_written_shows_its_whole_blocks_and_grows() {
    let frames = |count: u32| {
        (0..count)
            .fold(Writer::new(8, false), |writer, start| {
                writer.frame(start, 1.0, &[Channel::plain("A", 64.0, ramp(0, 64))])
            })
            .so_far()
    };
    let cases = [
        ("a.gwf", "channels/A", frames(3), frames(1).len() + 100, 512),
        (
            "a.sft",
            "channels/H1",
            sfts((0..3).map(|number| Sft::nth(number, 0, 8))),
            150,
            64,
        ),
        (
            "a.0000.raw",
            "channels/0001",
            (0..3).flat_map(|number| raw_block(number, "")).collect(),
            2000,
            256,
        ),
    ];
    let scratch = Scratch::new();
    let mount = Mount::new(scratch.at(""), "");
    for (name, series, bytes, first, block) in cases {
        let (mut writer, path) = (
            File::create(scratch.at(name)).unwrap(),
            mount.at(&format!("{name}/{series}/data.bin")),
        );
        writer.write_all(&bytes[..first]).unwrap();
        let early = File::open(&path).unwrap();
        writer.write_all(&bytes[first..]).unwrap();
        within(2.0, name, || {
            fs::read(&path).is_ok_and(|bytes| bytes.len() == 3 * block)
        });
        let mut seen = vec![0; 3 * block];
        assert_eq!(
            early.read_at(&mut seen, 0).unwrap(),
            block,
            "an open handle keeps its length"
        );
        assert_eq!(seen[..block], fs::read(&path).unwrap()[..block]);
    }
}

#[test]
fn a_held_directory_stays_itself_or_is_stale() {
    let scratch = Scratch::with("a/inner/first.txt", "");
    scratch.put("b/inner/second.txt", "");
    let mount = Mount::new(scratch.at(""), "");
    let held = ["a", "a/inner"].map(|path| File::open(mount.at(path)).unwrap());
    let errno_at = |folder: &File, name: &str| {
        rustix::fs::statat(folder, name, rustix::fs::AtFlags::empty()).err()
    };
    scratch.put("a/inner/later.txt", "");
    assert_eq!(errno_at(&held[1], "later.txt"), None);
    fs::rename(scratch.at("a"), scratch.at("moved")).unwrap();
    assert_eq!(errno_at(&held[1], "absent"), Some(rustix::io::Errno::STALE));
    std::os::unix::fs::symlink("b", scratch.at("a")).unwrap();
    assert_eq!(
        errno_at(&held[0], "inner/second.txt"),
        Some(rustix::io::Errno::STALE)
    );
    assert_eq!(
        errno_at(&held[1], "second.txt"),
        Some(rustix::io::Errno::STALE)
    );
    assert_eq!(
        mount.errno("a/inner/second.txt"),
        None,
        "a path leads to what is there now"
    );
}

#[test]
fn a_plain_file_can_be_read_while_it_grows() {
    let scratch = Scratch::with("log.txt", "0123456789".repeat(100));
    let (mount, mut writer) = (
        Mount::new(scratch.at(""), ""),
        File::options()
            .append(true)
            .open(scratch.at("log.txt"))
            .unwrap(),
    );
    let writing = std::thread::spawn(move || {
        for _ in 0..2000 {
            writer.write_all(b"0123456789").unwrap();
            std::thread::sleep(std::time::Duration::from_micros(700));
        }
    });
    let mut lengths = std::collections::BTreeSet::new();
    within(30.0, "the whole file", || {
        let bytes = fs::read(mount.at("log.txt")).unwrap();
        assert!(bytes.len() >= 1000 && bytes.chunks(10).all(|piece| piece == b"0123456789"));
        lengths.insert(bytes.len());
        bytes.len() == 21_000
    });
    writing.join().unwrap();
    assert!(lengths.len() > 1, "the file was never seen to grow");
}

#[test]
fn an_open_handle_gives_its_own_version_or_fails() {
    let version = |first: u64| {
        Writer::new(8, false)
            .frame(0, 1.0, &[Channel::plain("A", 1e6, ramp(first, 1_000_000))])
            .finish()
    };
    let changes: [(Change, bool); 4] = [
        (
            &|scratch| {
                File::options()
                    .write(true)
                    .open(scratch.at("X-R-0-1.gwf"))
                    .unwrap()
                    .write_all(&version(5))
                    .unwrap()
            },
            true,
        ),
        (
            &|scratch| {
                File::options()
                    .write(true)
                    .open(scratch.at("X-R-0-1.gwf"))
                    .unwrap()
                    .set_len(100)
                    .unwrap()
            },
            true,
        ),
        (
            &|scratch| {
                fs::rename(scratch.put("next", version(5)), scratch.at("X-R-0-1.gwf")).unwrap()
            },
            false,
        ),
        (
            &|scratch| fs::remove_file(scratch.at("X-R-0-1.gwf")).unwrap(),
            false,
        ),
    ];
    for (change, must_fail) in changes {
        let scratch = Scratch::with("X-R-0-1.gwf", version(0));
        let mount = Mount::new(scratch.at(""), "");
        let handles = [
            "X-R-0-1.gwf/channels/A/data.bin",
            "@all/X-R/channels/A/0..1/data.bin",
        ]
        .map(|path| File::open(mount.at(path)).unwrap());
        let mut bytes = [0; 800];
        for handle in &handles {
            handle.read_exact_at(&mut bytes, 0).unwrap();
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
        change(&scratch);
        for handle in handles {
            match handle.read_exact_at(&mut bytes, 7_000_000) {
                Ok(()) => assert!(!must_fail && bytes[..] == ramp(875_000, 100)),
                Err(error) => assert_eq!(error.raw_os_error(), Some(libc::ESTALE)),
            }
        }
        assert!(mount.status()["version"].is_string(), "the daemon goes on");
    }
}

#[test]
fn an_empty_file_a_late_link_target_and_a_nested_list_all_show_in_time() {
    let scratch = Scratch::with("SFT.00000", "");
    scratch.put("outer.ffl", "inner.ffl\n");
    scratch.put("inner.ffl", "X-R-100-1.gwf 100 1 0 0\n");
    scratch.put("X-R-100-1.gwf", ramp_file(100, 1, 2));
    scratch.put("elsewhere/keep", "");
    std::os::unix::fs::symlink("elsewhere/target", scratch.at("X-R-101-1.gwf")).unwrap();
    fs::File::open(scratch.at(""))
        .unwrap()
        .set_modified(std::time::UNIX_EPOCH)
        .unwrap();
    let (folder, list) = (
        Mount::new(scratch.at(""), ""),
        Mount::new(scratch.at("outer.ffl"), ""),
    );
    let both_seconds = "@all/X-R/channels/X1:A/100..102/data.bin";
    assert_eq!(folder.names("@all"), ["X-R"]);
    assert!(folder.errno(both_seconds).is_some() && list.errno(both_seconds).is_some());

    scratch.put(
        "SFT.00000",
        gwfs_testing::write::sfts([gwfs_testing::write::Sft::nth(0, 0, 2)]),
    );
    scratch.put("elsewhere/target", ramp_file(101, 1, 2));
    scratch.put(
        "inner.ffl",
        "X-R-100-1.gwf 100 1 0 0\nX-R-101-1.gwf 101 1 0 0\n",
    );
    within(2.0, "the filled file", || {
        folder.names("@all") == ["H1_1800SFT", "X-R"]
    });
    within(2.0, "the link", || {
        reads(&folder, both_seconds, &ramp(200, 4))
    });
    within(2.0, "the nested list", || {
        reads(&list, both_seconds, &ramp(200, 4))
    });
}

#[test]
fn a_handle_on_a_join_keeps_to_one_version_and_the_time_moves_with_the_bytes() {
    for options in ["", "survey=never"] {
        let scratch = Scratch::with("X-R-100-1.gwf", ramp_file(100, 1, 2));
        scratch.put("X-R-101-1.gwf", ramp_file(101, 1, 2));
        let view = scratch.view(options);
        let path = "@all/X-R/channels/X1:A/100..102/data.bin";
        let (file, before) = (
            view.0.file(path).unwrap(),
            view.0.stat(path).unwrap().modified,
        );
        file.read_at(0, &mut [0; 16]).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(20));
        let other = gwfs_testing::write::frame::Channel::plain("X1:A", 2.0, ramp(7, 2));
        scratch.put(
            "X-R-101-1.gwf",
            gwfs_testing::write::frame::Writer::new(8, false)
                .frame(101, 1.0, &[other])
                .finish(),
        );
        within(2.0, "the new version", || {
            view.0
                .read(path)
                .is_ok_and(|bytes| bytes[16..] == ramp(7, 2))
        });
        assert!(view.0.stat(path).unwrap().modified > before);
        assert_eq!(
            file.read_at(16, &mut [0; 16]).unwrap_err().kind(),
            gwfs::ErrorKind::Changed
        );
    }
}

#[test]
fn chmod_and_ln_do_not_end_a_long_read() {
    let scratch = Scratch::new();
    for start in [100, 101, 102] {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 1 << 17));
    }
    let mount = Mount::new(scratch.at(""), "");
    let mut file = fs::File::open(mount.at("@all/X-R/channels/X1:A/100..103/data.bin")).unwrap();
    let mut bytes = vec![0; 8];
    std::io::Read::read_exact(&mut file, &mut bytes).unwrap();
    scratch.chmod("X-R-101-1.gwf", 0o444);
    fs::hard_link(scratch.at("X-R-102-1.gwf"), scratch.at("backup")).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(1200));
    std::io::Read::read_to_end(&mut file, &mut bytes).unwrap();
    assert!(bytes == ramp(100 << 17, 3 << 17));
}
