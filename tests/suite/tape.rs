//! `offline=avoid`. A sparse file stands for one on tape, and the kernel tells which files are opened.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;

use gwfs::ErrorKind;
use rustix::fs::inotify;

use crate::saved::Index;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, ramp, sfts, triggers};

const CHANNEL: &str = "@all/X-R/channels/X1:A";
const RATE: u64 = 4096;

fn send_to_tape(scratch: &Scratch, name: &str) {
    let len = fs::metadata(scratch.at(name)).unwrap().len();
    fs::File::create(scratch.at(name))
        .unwrap()
        .set_len(len)
        .unwrap();
    assert_eq!(fs::metadata(scratch.at(name)).unwrap().blocks(), 0);
}

struct Opens(OwnedFd);

impl Opens {
    fn in_folder(scratch: &Scratch) -> Self {
        let watch =
            inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&watch, scratch.at(""), inotify::WatchFlags::OPEN).unwrap();
        Self(watch)
    }

    /// Those of `names` that have been opened since the last call.
    fn among(&self, names: &[&str]) -> Vec<String> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.0, &mut buffer);
        let mut opened = BTreeSet::new();
        while let Ok(event) = events.next() {
            opened.extend(
                event
                    .file_name()
                    .map(|name| name.to_str().unwrap().to_owned()),
            );
        }
        opened.retain(|name| names.contains(&&**name));
        Vec::from_iter(opened)
    }
}

const ON_TAPE: [&str; 6] = [
    "H-1_H1_1800SFT-1000001800-1800.sft",
    "X-R-100-1.gwf",
    "X-R-101-1.gwf",
    "X-R-116-1.gwf",
    "X-T-10-10.xml",
    "unknown.dat",
];

/// The frames run from 100 to 120, and that of 118 lacks the channel.
fn archive() -> Scratch {
    let scratch = Scratch::with("unknown.dat", ramp_file(0, 1, 2));
    for start in 100..120 {
        scratch.put(
            &format!("X-R-{start}-1.gwf"),
            ramp_file(start, 1, RATE as u32),
        );
    }
    let other = Channel::plain("X1:B", 2.0, ramp(0, 2));
    scratch.put(
        "X-R-118-1.gwf",
        Writer::new(8, false).frame(118, 1.0, &[other]).finish(),
    );
    for number in 0..3 {
        let name = format!("H-1_H1_1800SFT-{}-1800.sft", 1_000_000_000 + 1800 * number);
        scratch.put(&name, sfts([Sft::nth(number, 0, 2)]));
        scratch.put(
            &format!("X-T-{}-10.xml", 10 * number),
            triggers([(10 * number as u32, 8)]),
        );
    }
    for name in ON_TAPE {
        send_to_tape(&scratch, name);
    }
    scratch
}

#[test]
fn no_listing_survey_reading_ahead_or_indexing_opens_a_file_on_tape() {
    let scratch = archive();
    let files_txt = scratch.view("").text("@all/X-R/files.txt");
    let opens = Opens::in_folder(&scratch);
    let index = Index::new();
    let ran = gwfs([
        "index",
        scratch.at("").to_str().unwrap(),
        "-o",
        &index.option(),
        "--offline=avoid",
    ]);
    assert_eq!(
        ran.out,
        "21 indexed, 0 unchanged, 0 damaged, 5 offline, 0 failed\n"
    );
    for option in ["index=".into(), index.option()] {
        let mount = Mount::new(scratch.at(""), &format!("offline=avoid,{option}"));
        let ran = shell(
            &mount.point,
            "ls -lR > /dev/null && cat @channels/channels.tsv @all/*/*.txt",
        );
        assert_eq!((ran.code, &*ran.err), (0, ""));
        assert_eq!(mount.text("@all/X-R/files.txt"), files_txt);
        let offline = mount.text("@all/X-R/offline.txt");
        assert_eq!(
            Vec::from_iter(rows(&offline).iter().map(|row| row[0])),
            ON_TAPE[1..4]
        );
        assert_eq!(
            mount.text("@all/H1_1800SFT/offline.txt"),
            format!(
                "{}\t1000001800.000000000\t1000003600.000000000\n",
                ON_TAPE[0]
            )
        );
        assert_mentions(
            &mount.text("@all/H1_1800SFT/channels/H1/errors.txt"),
            &[ON_TAPE[0], "offline"],
        );
        assert_eq!(
            mount.json("@all/X-T/tables/t/info.json")["left_out"][0]["file"],
            ON_TAPE[4]
        );
        assert_eq!(mount.names(ON_TAPE[1]), ["original", "offline.txt"]);
        assert_eq!(
            mount.errno(&format!("{}/header.json", ON_TAPE[1])),
            Some(libc::EIO)
        );

        assert_eq!(
            mount.text(&format!("{CHANNEL}/spans.txt")),
            "100 118\n119 120\n"
        );
        assert_eq!(
            mount.json(&format!("{CHANNEL}/102..116/info.json"))["surveyed"],
            true
        );
        let slice = format!("{CHANNEL}/102..118");
        assert_eq!(mount.json(&format!("{slice}/info.json"))["surveyed"], false);
        assert_eq!(
            mount.json(&format!("{CHANNEL}/+0..+1/info.json"))["gps_start"],
            "100.000000000"
        );
        assert_eq!(
            mount.errno(&format!("{CHANNEL}/110..120/data.bin")),
            Some(libc::ENODATA)
        );
        // This ends just before the file on tape, far enough in for every kind of reading ahead.
        let online = 14 * RATE;
        let script = format!(
            "dd status=none bs=32768 count=14 if={slice}/data.bin > {}",
            index.folder().join("out").display()
        );
        assert_eq!(shell(&mount.point, &script).code, 0);
        assert!(fs::read(index.folder().join("out")).unwrap() == ramp(102 * RATE, online));
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    assert_eq!(opens.among(&ON_TAPE), [""; 0]);
}

#[test]
fn naming_a_channel_in_a_step_opens_no_file_on_tape() {
    let scratch = archive();
    let opens = Opens::in_folder(&scratch);
    let view = scratch.view("offline=avoid");
    let spans = view.text(&format!("{CHANNEL}/with=X1:A/100..104/spans.txt"));
    assert_eq!(spans, "100 104\n");
    let (_, message) = view.failure(&format!("{CHANNEL}/100..104/during=X1:A=0../spans.txt"));
    assert_mentions(&message, &["offline"]);
    assert_eq!(opens.among(&ON_TAPE), [""; 0]);
}

#[test]
fn a_read_of_its_samples_opens_it_and_no_other() {
    let scratch = archive();
    let opens = Opens::in_folder(&scratch);
    let mount = Mount::new(scratch.at(""), "offline=avoid");
    for (path, name) in [
        (format!("{CHANNEL}/116..117/data.bin"), ON_TAPE[3]),
        (format!("{}/channels/X1:A/data.npy", ON_TAPE[2]), ON_TAPE[2]),
    ] {
        // A sparse file comes back as zeros, which are no frame file.
        assert!(mount.errno(&path).is_some());
        assert_eq!(opens.among(&ON_TAPE), [name]);
    }
    assert!(mount.bytes("unknown.dat").iter().all(|byte| *byte == 0));
}

#[test]
fn a_file_that_has_come_back_is_surveyed_and_without_the_option_a_sparse_one_is_damage() {
    let scratch = archive();
    let slice = format!("{CHANNEL}/115..118");
    assert_eq!(
        scratch.view("").failure(&format!("{slice}/info.json")).0,
        ErrorKind::Damaged
    );
    assert!(
        !scratch
            .view("")
            .names("@all/X-R")
            .contains(&"offline.txt".into())
    );
    let view = scratch.view("offline=avoid,refresh=0.1");
    assert_eq!(view.json(&format!("{slice}/info.json"))["surveyed"], false);
    scratch.put(ON_TAPE[3], ramp_file(116, 1, RATE as u32));
    within(2.0, "the survey", || {
        view.json(&format!("{slice}/info.json"))["surveyed"] == true
    });
    assert!(view.bytes(&format!("{slice}/data.bin")) == ramp(115 * RATE, 3 * RATE));
    assert_eq!(view.text("@all/X-R/offline.txt").lines().count(), 2);
}

#[test]
fn an_original_on_tape_is_opened_only_when_it_is_read() {
    let scratch = archive();
    let opens = Opens::in_folder(&scratch);
    let mount = Mount::new(scratch.at(""), "offline=avoid");
    let paths = [
        "@files/X-R-100-1.gwf",
        "X-R-101-1.gwf/original/X-R-101-1.gwf",
    ];
    let script = format!(
        "ls -lR @files */original && du -a @files && cat @all/X-R/files.lcf && : < {}",
        paths[0]
    );
    assert_eq!(shell(&mount.point, &script).err, "");
    assert_eq!(opens.among(&ON_TAPE), [""; 0]);
    for (path, name) in paths.iter().zip(&ON_TAPE[1..]) {
        let len = fs::metadata(scratch.at(name)).unwrap().len();
        assert_eq!(mount.bytes(path), vec![0; len as usize]);
        assert_eq!(opens.among(&ON_TAPE), [*name]);
    }
}

#[test]
fn the_picture_of_a_slice_on_disk_goes_without_its_neighbours_on_tape() {
    let scratch = archive();
    let opens = Opens::in_folder(&scratch);
    let view = scratch.view("offline=avoid");
    let picture = view.bytes(&format!("{CHANNEL}/112..116/spectrogram.png"));
    assert!(picture.starts_with(b"\x89PNG"));
    assert_eq!(opens.among(&ON_TAPE), [""; 0]);
}
