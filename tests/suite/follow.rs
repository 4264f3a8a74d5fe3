//! `gwfs cat --follow`.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::Duration;

use crate::one_answer::{deliver_triggers_quickly, ten_thousand_trigger_files, trigger_rows};
use crate::segments::add_state;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, ramp, raw_block, sfts, table, triggers};

const CHANNEL: &str = "@all/X-R/channels/X1:A";

pub struct Follower {
    child: Child,
    output: Scratch,
}

impl Follower {
    pub fn of(archive: &Scratch, path: &str) -> Self {
        let output = Scratch::new();
        let [out, err] = ["out", "err"].map(|name| File::create(output.at(name)).unwrap());
        let mut command = Command::new(GWFS);
        command
            .args(["cat", "--follow", "--refresh=0.1"])
            .arg(archive.at(path));
        let child = command.stdout(out).stderr(err).spawn().unwrap();
        Self { child, output }
    }

    #[track_caller]
    fn writes(&self, wanted: impl AsRef<[u8]>) {
        let written = || self.written();
        let has_enough =
            || written().len() >= wanted.as_ref().len() || self.told().contains("changes");
        within(10.0, "the output", has_enough);
        let shown = String::from_utf8_lossy(&written()).into_owned();
        assert!(written() == wanted.as_ref(), "{shown:.500}{}", self.told());
    }

    pub fn written(&self) -> Vec<u8> {
        fs::read(self.output.at("out")).unwrap()
    }

    pub fn has_failed(&self) -> bool {
        self.told()
            .lines()
            .any(|line| !line.starts_with("gwfs: gap"))
    }

    pub fn told(&self) -> String {
        fs::read_to_string(self.output.at("err")).unwrap()
    }

    #[track_caller]
    fn fails_with(mut self, cause: &str) {
        within(10.0, "its end", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(1));
        assert_mentions(&self.told(), &[cause]);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

fn add_frame(archive: &Scratch, second: u32) {
    archive.deliver(&format!("X-R-{second}-1.gwf"), ramp_file(second, 1, 4));
}

#[test]
fn each_sample_is_written_once_and_gaps_are_told() {
    let archive = Scratch::new();
    for second in [100, 101, 103] {
        add_frame(&archive, second);
    }
    let [binary, text, padded] = [
        "100.4../data.bin",
        "100.4../data.txt",
        "100.4...padded/data.bin",
    ]
    .map(|path| Follower::of(&archive, &format!("{CHANNEL}/{path}")));
    let mut samples = [ramp(402, 6), ramp(412, 4)].concat();
    binary.writes(&samples);

    // A file that is written in place, and two that come in the wrong order.
    let slow = ramp_file(104, 1, 4);
    archive.put("X-R-104-1.gwf", &slow[..slow.len() / 2]);
    sleep(Duration::from_millis(300));
    archive.put("X-R-104-1.gwf", &slow);
    add_frame(&archive, 106);
    sleep(Duration::from_millis(300));
    add_frame(&archive, 105);
    add_frame(&archive, 109);
    samples.extend([ramp(416, 12), ramp(436, 4)].concat());
    binary.writes(&samples);
    let gaps =
        "gwfs: gap: there are no data in 102..103\ngwfs: gap: there are no data in 107..109\n";
    assert_eq!(binary.told(), gaps);

    let view = archive.view("");
    text.writes(view.bytes(&format!("{CHANNEL}/100.5..110.padded/finite/data.txt")));
    padded.writes(view.bytes(&format!("{CHANNEL}/100.5..110.padded/data.bin")));
    assert_eq!(padded.told(), gaps);

    let faster = Channel::plain("X1:A", 8.0, ramp(0, 8));
    archive.deliver(
        "X-R-110-1.gwf",
        Writer::new(8, false).frame(110, 1.0, &[faster]).finish(),
    );
    binary.fails_with("rate, unit, band or set of channels changes at 110");
}

#[test]
fn a_bin_of_a_trend_is_written_once_it_is_full() {
    let archive = Scratch::new();
    for second in 100..103 {
        add_frame(&archive, second);
    }
    let follower = Follower::of(&archive, &format!("{CHANNEL}/trend=2/n/100../data.bin"));
    follower.writes(8i64.to_le_bytes());
    for second in 103..107 {
        add_frame(&archive, second);
        sleep(Duration::from_millis(250));
    }
    follower.writes(8i64.to_le_bytes().repeat(3));
    assert_eq!(follower.told(), "");
}

#[test]
fn blocks_of_sfts_that_overlap_are_all_written() {
    let archive = Scratch::new();
    let add = |number: i32| {
        let start = 1_000_000_000 + 900 * number;
        let block = Sft {
            gps: (start, 0),
            ..Sft::nth(number, 0, 4)
        };
        archive.deliver(
            &format!("H-1_H1_1800SFT-{start}-1800.sft"),
            sfts([block.clone()]),
        );
        block.data()
    };
    let mut blocks = add(0);
    let follower = Follower::of(
        &archive,
        "@all/H1_1800SFT/channels/H1/1000000000../data.bin",
    );
    for number in [1, 2, 6] {
        follower.writes(&blocks);
        blocks.extend(add(number));
    }
    follower.writes(&blocks);
    assert_eq!(
        follower.told(),
        "gwfs: gap: there are no data in 1000003600..1000005400\n"
    );
}

#[test]
fn each_row_is_written_once_though_files_overlap_and_merge() {
    let archive = Scratch::new();
    archive.deliver(
        "X1-T-1000-500.xml",
        triggers([(1000, 9), (1001, 1), (1499, 9)]),
    );
    let follower = Follower::of(&archive, "@all/X1-T/tables/t/1000../snr=5../data.tsv");
    let mut rows = String::from("peak_time\tsnr\n1000\t9\n1499\t9\n");
    follower.writes(&rows);
    for (name, own, new_rows) in [
        (
            "X1-T-1500-10.xml",
            &[(1505, 8), (1505, 8)][..],
            "1505\t8\n1505\t8\n",
        ),
        ("job2/X1-T-1500-10.xml", &[(1501, 7)], "1501\t7\n"),
        (
            "X1-T-1500-20.xml",
            &[(1501, 7), (1505, 8), (1505, 8), (1515, 6)],
            "1515\t6\n",
        ),
        ("X1-T-1900-10.xml", &[(1900, 5)], "1900\t5\n"),
        ("X1-T-1910-10.xml", &[(1910, 5)], "1910\t5\n"),
    ] {
        archive.deliver(name, triggers(own.iter().copied()));
        rows += new_rows;
        follower.writes(&rows);
    }
    assert_eq!(
        follower.told(),
        "gwfs: gap: there are no data in 1520..1900\n"
    );
    archive.deliver(
        "X1-T-1920-10.xml",
        table("peak_time:int_4s snr:real_4", "1920,5.5"),
    );
    follower.fails_with("its columns have changed");
}

#[test]
fn it_ends_with_its_reader_and_refuses_what_cannot_be_followed() {
    let archive = Scratch::new();
    add_frame(&archive, 100);
    let ran = shell(
        archive.at(""),
        &format!("$GWFS cat -f {CHANNEL}/100../data.txt | head -n 4 | wc -l"),
    );
    assert_eq!((ran.code, ran.out.trim()), (0, "4"), "{}", ran.err);
    let mount = Mount::new(archive.at(""), "");
    let in_mount = shell(
        &mount.point,
        &format!("$GWFS cat -f {CHANNEL}/100../data.bin | head -c 32 | wc -c"),
    );
    assert_eq!(
        (in_mount.code, in_mount.out.trim()),
        (0, "32"),
        "{}",
        in_mount.err
    );
    for (path, cause) in [
        (
            format!("{CHANNEL}/100..101/data.txt"),
            "an open-ended slice",
        ),
        (
            format!("{CHANNEL}/100../data.npy"),
            "data.txt, data.bin or data.tsv",
        ),
        (
            format!("{CHANNEL}/100../trend=1/data.txt"),
            "steps before the slice",
        ),
        (
            "X-R-100-1.gwf/channels/X1:A/100../data.txt".into(),
            "through @all",
        ),
    ] {
        let ran = shell(archive.at(""), &format!("$GWFS cat --follow {path}"));
        assert!(
            ran.code != 0 && ran.err.contains(cause),
            "{path}: {}",
            ran.err
        );
    }
}

#[test]
fn channels_side_by_side_and_segments_are_followed_as_far_as_all_are_known() {
    let archive = Scratch::new();
    for start in 100..104 {
        archive.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 1));
    }
    add_state(&archive, 100, &[1.0]);
    let pair = Follower::of(&archive, &format!("{CHANNEL}/with=X1:S/100../data.txt"));
    let kept = Follower::of(&archive, &format!("{CHANNEL}/during=X1:S=1/100../data.bin"));
    kept.writes(ramp(100, 1));
    add_state(&archive, 101, &[0.0, 1.0]);
    kept.writes([ramp(100, 1), ramp(102, 1)].concat());
    pair.writes(
        archive
            .view("")
            .bytes(&format!("{CHANNEL}/100..103/with=X1:S/data.txt")),
    );

    archive.put("X1-T-100-4.xml", triggers([(100, 8)]));
    let ran = gwfs([
        "cat".as_ref(),
        "--follow".as_ref(),
        archive
            .at("@all/X1-T/tables/t/100../during=X1:S=1/data.tsv")
            .as_os_str(),
    ]);
    assert_eq!(ran.code, 2);
    assert_mentions(&ran.err, &["rows may come before their segments"]);
}

#[test]
fn a_bin_of_a_trend_waits_for_the_steps_before_it_and_for_a_channel_that_lags() {
    let archive = Scratch::new();
    let add = |start: u32| archive.deliver(&format!("X-R-{start}-4.gwf"), ramp_file(start, 4, 256));
    for start in [100, 104, 108] {
        add(start);
    }
    add_state(&archive, 100, &[1.0; 9]);
    let followers = [
        ("bandpass=20..60/trend=1", "256"),
        ("resample=64/trend=1", "64"),
        ("during=X1:S=1/trend=2", "512"),
        ("with=X1:S/trend=2", "512"),
    ]
    .map(|(steps, count)| {
        (
            Follower::of(&archive, &format!("{CHANNEL}/{steps}/n/104../data.txt")),
            count,
        )
    });
    for start in [112, 116, 120, 124] {
        sleep(Duration::from_millis(300));
        add(start);
        add_state(&archive, start - 3, &[1.0; 4]);
    }
    for (follower, count) in followers {
        let written = || String::from_utf8(follower.written()).unwrap();
        within(10.0, "ten bins", || {
            written().contains("122.000") || follower.has_failed()
        });
        assert_eq!(follower.told(), "");
        let text = written();
        assert!(rows(&text).iter().all(|row| row[1] == count), "{text}");
    }
}

#[test]
fn a_file_that_comes_just_after_its_successor_counts_in_its_bin() {
    let archive = Scratch::new();
    for second in 96..110 {
        add_frame(&archive, second);
    }
    let follower = Follower::of(&archive, &format!("{CHANNEL}/trend=8/n/96../data.bin"));
    follower.writes(32i64.to_le_bytes());
    add_frame(&archive, 111);
    sleep(Duration::from_millis(600));
    add_frame(&archive, 110);
    follower.writes(32i64.to_le_bytes().repeat(2));
    assert_eq!(follower.told(), "");
}

#[test]
fn every_row_is_written_while_a_hundred_files_a_second_arrive() {
    let archive = ten_thousand_trigger_files();
    let follower = Follower::of(&archive, "@all/X1-T/tables/t/1000../data.tsv");
    deliver_triggers_quickly(&archive, 11_000..11_300);
    follower.writes(trigger_rows(1000..11_300));
    assert_eq!(follower.told(), "");
}

#[test]
fn rows_that_have_left_a_ring_are_no_gap() {
    let archive = Scratch::new();
    deliver_triggers_quickly(&archive, 1000..1008);
    let follower = Follower::of(&archive, "@all/X1-T/tables/t/1000../data.tsv");
    for second in 1008..1014 {
        follower.writes(trigger_rows(1000..second));
        deliver_triggers_quickly(&archive, second..second + 1);
        archive.remove(&format!("X1-T-{}-1.xml", second - 8));
    }
    follower.writes(trigger_rows(1000..1014));
    assert_eq!(follower.told(), "");
}

#[test]
fn a_path_in_a_mount_is_followed_with_the_options_of_the_mount() {
    let archive = Scratch::with("scan.0000.raw", raw_block(0, "NBITS=2"));
    let mount = Mount::new(archive.at(""), "raw-2bit=high");
    let info = mount.json("@all/scan/channels/0000/info.json");
    let path = &format!(
        "@all/scan/channels/0000/{}../data.bin",
        info["gps_start"].as_str().unwrap()
    );
    let wanted = mount.bytes(path);
    assert_ne!(wanted, archive.view("").bytes(path));
    let output = Scratch::new();
    let script = format!(
        "$GWFS cat -f {path} | head -c {} > {}",
        wanted.len(),
        output.at("out").display()
    );
    assert_eq!(shell(&mount.point, &script).err, "");
    assert_eq!(fs::read(output.at("out")).unwrap(), wanted);
}
