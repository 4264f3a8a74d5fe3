//! Joins of very many files, and of very large ones.

use gwfs::ErrorKind;

use crate::saved::Index;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::ramp;

const HOURS: u32 = 8760;
const TREND: &str = "@all/X-M/channels/X1:A.mean";

/// Each sample tells its minute.
fn trend_file(hour: u32, names: &[&str]) -> Vec<u8> {
    let values = ramp(u64::from(hour) * 60, 60);
    let channel = |name: &&str| Channel::plain(name, 1.0 / 60.0, values.clone());
    let channels = Vec::from_iter(names.iter().map(channel));
    Writer::new(8, false)
        .frame(3600 * hour, 3600.0, &channels)
        .finish_with_toc()
}

/// Hour 5000 lacks the channel, hour 7000 lacks its file, and hour 3001 alone has a further channel.
fn year_of_trends() -> Scratch {
    let scratch = Scratch::new();
    for hour in (0..HOURS).filter(|hour| *hour != 7000) {
        let names: &[&str] = match hour {
            5000 => &["X1:B.mean"],
            3001 => &["X1:A.mean", "X1:B.mean", "X1:RARE.mean"],
            _ => &["X1:A.mean", "X1:B.mean"],
        };
        let name = format!("{}/X-M-{}-3600.gwf", hour / 28, 3600 * hour);
        scratch.put(&name, trend_file(hour, names));
    }
    scratch
}

#[test]
fn a_year_of_trends_has_its_true_gaps_and_with_an_index_opens_no_file_for_them() {
    let scratch = year_of_trends();
    let spans = "0 18000000\n18003600 25200000\n25203600 31536000\n";
    let year = format!("{TREND}/0..{}.padded", 3600 * HOURS);
    let check = |view: &View| {
        let values = f64s(&view.bytes(&format!("{year}/data.bin")));
        assert_eq!(values.len(), 60 * HOURS as usize);
        for (minute, value) in values.into_iter().enumerate() {
            match minute / 60 {
                5000 | 7000 => assert!(value.is_nan()),
                _ => assert_eq!(value, minute as f64 / 3.0),
            }
        }
        assert_eq!(view.json(&format!("{year}/info.json"))["surveyed"], true);
        assert!(
            view.bytes(&format!("{year}/plot.png"))
                .starts_with(b"\x89PNG")
        );
        assert_eq!(
            view.failure(&format!("{TREND}/0../data.bin")).0,
            ErrorKind::NoData
        );
        assert_eq!(
            view.names("@all/X-M/channels"),
            ["X1:A.mean", "X1:B.mean", "X1:RARE.mean"]
        );
        let (kind, message) = view.failure("@all/X-M/channels/X1:A.maen/0..60/data.bin");
        assert_eq!(kind, ErrorKind::NotFound);
        assert_mentions(&message, &["did you mean X1:A.mean?"]);
    };
    let view = scratch.view("index=");
    assert_eq!(view.text(&format!("{TREND}/spans.txt")), spans);
    check(&view);

    let index = Index::of(scratch.at(""));
    assert!(index.len() < 500 * u64::from(HOURS), "{}", index.len());
    // A second check of the archive would list its folders, since they are new.
    let view = index.view(scratch.at(""), "refresh=never");
    assert_eq!(view.text(&format!("{TREND}/spans.txt")), spans);
    assert_eq!(
        view.text("@all/X-M/channels/X1:RARE.mean/spans.txt"),
        "10803600 10807200\n"
    );
    assert_eq!(
        [
            view.counter("files_opened"),
            view.counter("directories_read")
        ],
        [0, 0]
    );
    check(&view);
}

#[test]
fn a_survey_reads_each_large_toc_once_and_keeps_none() {
    const FILES: u32 = 40;
    let names =
        Vec::from_iter((0..30_000).map(|number| format!("X1:SYS-SENSOR_{number:06}_OUT16.mean")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let scratch = Scratch::new();
    let channel = |name: &&str| Channel::plain(name, 1.0, ramp(0, 1));
    let channels = Vec::from_iter(names.iter().map(channel));
    for second in (0..FILES).filter(|second| *second != 7) {
        let file = Writer::new(8, false)
            .frame(second, 1.0, &channels)
            .finish_with_toc();
        scratch.put(&format!("X-M-{second}-1.gwf"), file);
    }
    let toc_bytes = (names.len() * (names[0].len() + 11)) as u64;
    let slice = format!("@all/X-M/channels/{}/0..{FILES}.padded", names[12_345]);
    // The indexes of all the files would take 40 MB.
    let view = scratch.view("cache-size=16M,refresh=never,index=");
    let file = view.0.file(format!("{slice}/data.bin")).unwrap();
    let surveyed = view.counter("bytes_read");
    assert!(surveyed < u64::from(FILES + 2) * toc_bytes, "{surveyed}");
    assert!(view.json(".gwfs/status.json")["cache"]["index_bytes"].as_u64() < Some(20 * MIB));
    assert_eq!(
        file.read_at(0, &mut [0; 8 * FILES as usize]).unwrap(),
        8 * FILES as usize
    );
    assert!(view.counter("bytes_read") - surveyed < toc_bytes / 10);

    let tsv = view.text("@all/X-M/channels.tsv");
    assert_eq!(tsv.lines().count(), 1 + names.len());
    assert!(tsv.ends_with("\t0.000000000\t40.000000000\ta sample of 2 files\n"));

    let index = Index::of(scratch.at(""));
    let view = index.view(scratch.at(""), "");
    assert_eq!(view.bytes(&format!("{slice}/data.bin"))[..8], ramp(0, 1));
    assert!(view.counter("bytes_read") < toc_bytes / 10);
}

#[test]
fn files_of_many_frames_are_surveyed_and_take_little_for_each() {
    let scratch = Scratch::new();
    for start in (0..140_000).step_by(1000) {
        let mut writer = Writer::new(8, false);
        for second in start..start + 1000 {
            let channel = Channel::plain("X1:A", 1.0, ramp(second.into(), 1));
            writer = writer.frame(
                second,
                1.0,
                &Vec::from_iter((second != 77_777).then_some(channel)),
            );
        }
        scratch.put(&format!("X-R-{start}-1000.gwf"), writer.finish_with_toc());
    }
    let view = scratch.view("cache-size=16M");
    assert_eq!(
        view.text("@all/X-R/channels/X1:A/spans.txt"),
        "0 77777\n77778 140000\n"
    );
    assert!(
        view.bytes("@all/X-R/channels/X1:A/77778../data.bin") == ramp(77_778, 140_000 - 77_778)
    );
    assert!(view.json(".gwfs/status.json")["cache"]["index_bytes"].as_u64() < Some(20 * MIB));
}

#[test]
fn a_survey_is_bounded_and_says_when_it_was_not_made() {
    let scratch = Scratch::new();
    for start in 0..20_100 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 2));
    }
    for (options, seconds, surveyed) in [
        ("", 20_000, true),
        ("", 20_100, false),
        ("survey=always", 20_100, true),
    ] {
        let view = scratch.view(&format!("index=,{options}"));
        let info = view.json(&format!("@all/X-R/channels/X1:A/0..{seconds}/info.json"));
        assert_eq!([&info["surveyed"], &info["verified"]], [surveyed; 2]);
        assert_eq!(info.get("validity").is_some(), surveyed);
        assert_eq!(view.counter("files_opened") >= 20_000, surveyed);
        assert!(
            view.bytes(&format!("@all/X-R/channels/X1:A/0..{seconds}/data.bin"))
                == ramp(0, 2 * seconds)
        );
    }
    let rare = Channel::plain("X1:RARE", 2.0, ramp(7, 2));
    scratch.put(
        "X-R-1000-1.gwf",
        Writer::new(8, false)
            .frame(1000, 1.0, &[rare])
            .finish_with_toc(),
    );
    let view = scratch.view("");
    assert_eq!(view.names("@all/X-R/channels"), ["X1:A"]);
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:RARE/1000..+1/data.bin"),
        ramp(7, 2)
    );
    let misspelt = view.failure("@all/X-R/channels/x1:a/1000..+1/data.bin");
    assert_mentions(&misspelt.1, &["did you mean X1:A?"]);
}

#[test]
#[ignore = "it measures a daemon's memory"]
fn twenty_thousand_files_are_joined_and_indexed_within_the_memory_bound() {
    let scratch = Scratch::new();
    for hour in 0..20_000 {
        let name = format!("{}/X-M-{}-3600.gwf", hour / 28, 3600 * hour);
        scratch.put(&name, trend_file(hour, &["X1:A.mean", "X1:B.mean"]));
    }
    let index = Index::new();
    for option in ["index=".into(), index.option(), index.option()] {
        let mount = Mount::new(scratch.at(""), &format!("cache-size=64M,{option}"));
        assert_eq!(mount.text(&format!("{TREND}/spans.txt")), "0 72000000\n");
        assert!(mount.bytes(&format!("{TREND}/0../data.bin")) == ramp(0, 60 * 20_000));
        assert!(
            mount.memory("VmHWM") < (64 + 128) * MIB,
            "{option}: {}",
            mount.memory("VmHWM")
        );
    }
}
