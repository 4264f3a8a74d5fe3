//! `frames=SECONDS`, and the lists of frame files for LAL and FrameL. The peer tests give them to those programs.

use std::fs;

use gwfs::ErrorKind;

use crate::native_files::assert_has_checksums;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::ramp;

const A: &str = "@all/X-R/channels/X1:A";

/// Files of 5 s at 16 Hz from 103 to 123 and from 128 to 133. Each sample is its time in sixteenths of a second.
fn archive() -> Scratch {
    let scratch = Scratch::new();
    for start in [103, 108, 113, 118, 128] {
        let values = |rate: u32| {
            let numbers = start * rate..(start + 5) * rate;
            Vec::from_iter(numbers.flat_map(|number| f64::from(number).to_le_bytes()))
        };
        let channels = [
            Channel::plain("X1:A", 16.0, values(16)),
            Channel::plain("X1:B", 1.0, values(1)),
        ];
        let file = Writer::new(8, false).frame(start, 5.0, &channels).finish();
        scratch.put(&format!("X-R-{start}-5.gwf"), file);
    }
    scratch
}

/// The `<gps>-<seconds>` of each frame file in a folder.
fn times_in(view: &View, folder: &str) -> Vec<String> {
    let names = view.names(folder);
    let stems = names.iter().filter_map(|name| name.strip_suffix(".gwf"));
    stems
        .map(|stem| stem.splitn(3, '-').nth(2).unwrap().into())
        .collect()
}

/// A copy of the frame files in a folder, as an archive.
fn copy_of(view: &View, folder: &str) -> View {
    let copy = Scratch::new();
    for name in view.names(folder) {
        let bytes = view.bytes(&format!("{folder}/{name}"));
        assert_has_checksums(&bytes);
        copy.put(&name, bytes);
    }
    let checked = gwfs(["check".as_ref(), copy.at("").as_os_str()]);
    assert!(
        checked.code == 0 && !checked.out.contains("warning"),
        "{}",
        checked.out
    );
    copy.into_view("")
}

#[test]
fn files_lie_on_multiples_and_are_cut_short_at_gaps_and_ends() {
    let view = archive().into_view("");
    let all = ["103-1", "104-8", "112-8", "120-3", "128-5"];
    for (subject, expected) in [
        (A.to_owned(), &all[..]),
        ("@channels/X1:A".into(), &all),
        (format!("{A}/100..140.padded"), &all),
        (format!("{A}/with=X1:B"), &all),
        ("@channels/X1:A/with=X1:B".into(), &all),
        (format!("{A}/100..140.padded/finite/with=X1:B"), &all),
        (format!("{A}/trend=1/max"), &all),
        (format!("{A}/105.5..113.25"), &["105-7", "112-2"]),
        (
            "@channels/X1:A/during=X1:B=110..115".into(),
            &["110-2", "112-3"],
        ),
        ("X-R-108-5.gwf/channels/X1:A".into(), &["108-4", "112-1"]),
    ] {
        let folder = format!("{subject}/frames=8");
        assert_eq!(times_in(&view, &folder), expected, "{folder}");
        let copy = copy_of(&view, &folder);
        let samples = f64s(&copy.bytes("@channels/X1:A/finite/data.bin"));
        let times = copy.text("@channels/X1:A/finite/data.txt");
        let offset = if subject.contains("max") { 15.0 } else { 0.0 };
        for (row, sample) in rows(&times).iter().zip(&samples) {
            assert_eq!(
                16.0 * row[0].parse::<f64>().unwrap() + offset,
                *sample,
                "{folder}"
            );
        }
        if expected == all && offset == 0.0 {
            assert_eq!(samples.len(), 25 * 16, "{folder}");
        }
    }
}

#[test]
fn runs_within_one_second_share_a_file_and_no_sample_is_lost() {
    let mut values = Vec::from_iter((0..64).map(f64::from));
    for missing in [18, 20, 31, 32] {
        values[missing] = f64::NAN;
    }
    let bytes = Vec::from_iter(values.iter().flat_map(|value| value.to_le_bytes()));
    let file = Writer::new(8, false).frame(100, 4.0, &[Channel::plain("X1:A", 16.0, bytes)]);
    let view = Scratch::with("a.gwf", file.finish()).into_view("");
    let finite = "a.gwf/channels/X1:A/finite";
    assert_eq!(
        times_in(&view, &format!("{finite}/frames=4")),
        ["100-2", "102-2"]
    );
    let copy = copy_of(&view, &format!("{finite}/frames=4"));
    assert_eq!(
        copy.text("@channels/X1:A/finite/data.txt"),
        view.text(&format!("{finite}/data.txt"))
    );
}

#[test]
fn a_channel_that_lags_its_frames_gives_files_of_whole_slots() {
    let view = View::of(format!("{FAULTS}/frame-sets/timing"), "");
    let channel = view.only("@all/X-delay/channels", "");
    let folder = format!("{channel}/frames=2");
    assert_eq!(times_in(&view, &folder)[0], "1400000400-2");
    let name = channel.rsplit('/').next().unwrap();
    let copied = copy_of(&view, &folder).text(&format!("@channels/{name}/finite/data.txt"));
    assert_eq!(copied, view.text(&format!("{channel}/finite/data.txt")));
}

#[test]
fn listing_decodes_nothing_and_a_file_costs_only_its_own_time() {
    let scratch = Scratch::new();
    for start in 1000..1400 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 64));
    }
    for (steps, most_files) in [("", 8), ("/resample=32", 16), ("/with=X1:A", 24)] {
        let folder = format!("{A}{steps}/frames=4");
        let listing = Mount::new(scratch.at(""), "");
        let listed = shell(listing.at(&folder), "ls -l | wc -l && wc -l < frames.lcf");
        assert_eq!(listed.out, "103\n100\n", "{}", listed.err);
        assert_eq!(listing.status()["counters"]["blocks_decoded"], 0);

        let view = scratch.view("");
        let name = &listing.names(&folder)[50];
        assert_eq!(
            view.bytes(&format!("{folder}/{name}")),
            listing.bytes(&format!("{folder}/{name}"))
        );
        assert!(
            view.counter("files_opened") <= most_files,
            "{folder}: {}",
            view.counter("files_opened")
        );
    }
}

#[test]
fn a_listed_file_stays_as_it_is_while_the_archive_grows() {
    let scratch = archive();
    let view = scratch.view("refresh=0");
    let last = format!("{A}/frames=16/X-X1_A-128-5.gwf");
    let before = view.bytes(&last);
    scratch.deliver("X-R-133-5.gwf", ramp_file(133, 5, 16));
    within(3.0, "the longer file", || {
        times_in(&view, &format!("{A}/frames=16")).contains(&"128-10".into())
    });
    assert_eq!(view.bytes(&last), before);
}

#[test]
fn what_cannot_be_cut_into_frame_files_says_why() {
    let view = View::of(EXAMPLE, "");
    let strain = "@channels/X1:STRAIN";
    for (path, kind, cause) in [
        (
            format!("{strain}/frames=0.5"),
            ErrorKind::NotFound,
            "whole seconds",
        ),
        (
            format!("{strain}/frames=long"),
            ErrorKind::NotFound,
            "not a length of time",
        ),
        (
            format!("{strain}/trend=1/frames=8"),
            ErrorKind::NotFound,
            "take one statistic",
        ),
        (
            format!("{strain}/trend=4/rms/frames=2"),
            ErrorKind::NoData,
            "one sample in 4 s",
        ),
        (
            "@all/demo_guppi/channels/0001/pol0/frames=1".into(),
            ErrorKind::NotFound,
            "from frame files",
        ),
        (
            format!("{strain}/frames=8/X-X1_STRAIN-1400000004-8.gwf"),
            ErrorKind::NotFound,
            "no such file",
        ),
        (
            format!("{strain}/frames=8/X-OTHER-1400000000-8.gwf"),
            ErrorKind::NotFound,
            "no such file",
        ),
        (
            format!("{strain}/frames=8/frames.lcf"),
            ErrorKind::NoData,
            "mounted-at=DIR",
        ),
    ] {
        let failure = view.failure(&path);
        assert_eq!(failure.0, kind, "{path}: {}", failure.1);
        assert_mentions(&failure.1, &[cause]);
    }
    let year = Channel::plain("A", 1.0, ramp(0, (1 << 20) + 1));
    let long = Scratch::with(
        "a.gwf",
        Writer::new(8, false).frame(0, 2e6, &[year]).finish(),
    );
    assert_mentions(
        &long.view("").failure("a.gwf/channels/A/frames=1").1,
        &["2^20 files"],
    );
}

#[test]
fn the_lists_hold_absolute_paths_that_no_program_would_split() {
    let scratch = Scratch::new();
    let channel = Channel::plain("X1:A b,c", 16.0, ramp(0, 32));
    let file = Writer::new(8, false).frame(100, 2.0, &[channel]).finish();
    for folder in ["run 1", "z copy"] {
        scratch.put(&format!("@all/{folder}/X-R-100-2.gwf"), &file);
    }
    let mount = Mount::new(scratch.at(""), "");
    let point = mount.point.display();
    let original = format!("{point}/@files/@all/run%201/X-R-100-2.gwf");
    let folder = "@all~2/run%201/@all/X-R/channels/X1%3AA%20b%2Cc/100.5../frames=4";
    let written = format!("{point}/{folder}/X-X1_A_b_c-100-2.gwf");
    for (list, expected) in [
        (
            "@all/X-R/files.lcf".into(),
            format!("X R 100 2 file://localhost{original}\n"),
        ),
        (
            "@all~2/@all/X-R/files.ffl".into(),
            format!("{original} 100 2 0 0\n"),
        ),
        (
            format!("{folder}/frames.lcf"),
            format!("X X1_A_b_c 100 2 file://localhost{written}\n"),
        ),
        (
            format!("{folder}/frames.ffl"),
            format!("{written} 100.5 1.5 0 0\n"),
        ),
    ] {
        assert_eq!(mount.text(&list), expected);
    }
    assert_eq!(fs::read(original).unwrap(), file);
    assert_has_checksums(&fs::read(written).unwrap());
}

#[test]
fn with_no_mount_the_lists_go_by_mounted_at_or_by_the_source() {
    let scratch = archive();
    let own = scratch.at("X-R-103-5.gwf").canonicalize().unwrap();
    let first_line = |options, list: &str| {
        scratch
            .view(options)
            .text(list)
            .lines()
            .next()
            .unwrap()
            .to_owned()
    };
    assert_eq!(
        first_line("", "@all/X-R/files.lcf"),
        format!("X R 103 5 file://localhost{}", own.display())
    );
    assert_eq!(
        first_line("mounted-at=/m", "@all/X-R/files.ffl"),
        "/m/@files/X-R-103-5.gwf 103 5 0 0"
    );
    assert_eq!(
        first_line(
            "mounted-at=/m",
            "@channels/X1:A/with=X1:B*/frames=8/frames.ffl"
        ),
        "/m/@all/X-R/channels/X1%3AA/with=X1%3AB%2A/frames=8/X-X1_A_PLUS_1-103-1.gwf 103 1 0 0"
    );
    let (kind, cause) = scratch
        .view("mounted-at=/my data")
        .failure("@all/X-R/files.lcf");
    assert_eq!(kind, ErrorKind::NoData);
    assert_mentions(&cause, &["/my data", "white space"]);
}
