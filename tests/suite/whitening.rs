//! Steps on an archive: a slice of one reads only nearby files, and is the same however it is reached.

use gwfs::ErrorKind;

use crate::awkward::{mean_and_deviation, noise};
use crate::steps::{START, bytes_of, samples, worst};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};

const CHANNEL: &str = "@all/X-R/channels/A";
const FILE_SECONDS: u32 = 16;

/// Red noise that is 1,000 times as loud outside 2,000 to 3,000 s, and stuck from 4,000 to 5,000 s.
fn signal(time: f64) -> f64 {
    let red = noise(time) + 0.8 * noise(time + 1.0 / 64.0);
    match time {
        2000.0..3000.0 => red,
        4000.0..5000.0 => 0.1,
        _ => 1e3 * red,
    }
}

fn put_files(scratch: &Scratch, seconds: std::ops::Range<u32>) {
    for start in seconds.step_by(FILE_SECONDS as usize) {
        let rows = 64 * start..64 * (start + FILE_SECONDS);
        let values = Vec::from_iter(rows.map(|row| signal(f64::from(row) / 64.0)));
        let channel = Channel::plain("A", 64.0, bytes_of(&values));
        let file = Writer::new(8, false).frame(START + start, FILE_SECONDS.into(), &[channel]);
        scratch.put(&name_of(start), file.finish());
    }
}

fn name_of(start: u32) -> String {
    format!("X-R-{}-{FILE_SECONDS}.gwf", START + start)
}

fn slice(start: u32, seconds: u32) -> String {
    format!("{}..+{seconds}", START + start)
}

fn values(view: &View, series: &str) -> Vec<f64> {
    f64s(&view.bytes(&format!("{CHANNEL}/{series}/data.bin")))
}

#[track_caller]
fn assert_same(found: &[f64], wanted: &[f64], what: &str) {
    assert_eq!(found.len(), wanted.len(), "{what}");
    let differences = found.iter().zip(wanted).map(|(a, b)| a - b);
    assert!(
        worst(differences) <= 1e-9 * worst(wanted.to_vec()),
        "{what}"
    );
}

#[test]
fn a_slice_of_a_whitened_archive_goes_by_the_files_nearby_alone() {
    let scratch = Scratch::new();
    put_files(&scratch, 0..6400);
    let view = scratch.view("");
    let wanted = values(&view, &format!("whiten/{}", slice(2500, 60)));
    let (_, deviation) = mean_and_deviation(wanted.clone());
    assert!((deviation - 1.0).abs() < 0.05, "{deviation}");

    // All that is over 5 minutes away is destroyed, but for the first file, which gives the channel its name.
    for start in (16..6400).step_by(16) {
        if !(2200..2860).contains(&start) {
            scratch.put(&name_of(start), "no frame");
        }
    }
    let view = scratch.view("");
    assert_eq!(
        values(&view, &format!("whiten/{}", slice(2500, 60))),
        wanted
    );
    for series in ["whiten".into(), format!("whiten/{}", slice(2820, 4))] {
        let (kind, message) = view.failure(&format!("{CHANNEL}/{series}/data.bin"));
        assert_eq!(kind, ErrorKind::Damaged, "{message}");
    }
}

#[test]
fn whitened_samples_depend_neither_on_the_slicing_nor_on_later_growth() {
    let scratch = Scratch::new();
    // The archive is at first shorter than the 600 s up to which a loaded series has one ASD.
    put_files(&scratch, 1600..2176);
    let earliest = values(&scratch.view(""), &format!("whiten/{}", slice(1900, 100)));
    put_files(&scratch, 2176..2800);
    let early = values(&scratch.view(""), &format!("whiten/{}", slice(1900, 600)));
    assert_same(&earliest, &early[..64 * 100], "the short archive");
    put_files(&scratch, 0..1600);
    put_files(&scratch, 2800..3600);
    let view = scratch.view("");
    let whole = values(&view, "whiten");
    assert_same(&whole[64 * 1899..64 * 2499], &early, "the whole");
    for (start, seconds) in [(1900, 1), (2047, 2), (2300, 200)] {
        let wanted = &early[64 * (start - 1900) as usize..][..64 * seconds as usize];
        for before in [String::new(), slice(1500, 1300), slice(1700, 1000)] {
            let series = format!("{before}/whiten/{}", slice(start, seconds));
            assert_same(&values(&view, &series), wanted, &series);
        }
    }
    let taps = |start| view.text(&format!("{CHANNEL}/whiten/{}/filter.txt", slice(start, 1)));
    assert!(taps(2304) == taps(2431) && taps(2431) != taps(2432));
}

#[test]
fn a_long_stuck_stretch_is_nan_and_spoils_nothing_else() {
    let scratch = Scratch::new();
    put_files(&scratch, 3200..6000);
    let whitened = samples(&scratch.view(""), &format!("{CHANNEL}/whiten"));
    let during = |times: std::ops::Range<f64>| {
        let own = whitened
            .iter()
            .filter(move |(time, _)| times.contains(time));
        own.map(|(_, value)| *value)
    };
    assert!(during(4200.0..4800.0).all(f64::is_nan));
    assert!(during(4002.0..4998.0).all(|value| value == 0.0 || value.is_nan()));
    for times in [3201.0..3998.0, 3990.0..3998.0, 5002.0..5999.0] {
        let (mean, deviation) = mean_and_deviation(during(times));
        assert!(mean.abs() < 0.1 && (deviation - 1.0).abs() < 0.1);
    }
}

#[test]
fn a_slice_of_any_step_on_a_join_is_that_part_of_the_step_on_the_whole() {
    let scratch = Scratch::new();
    for run in [0..16, 48..400, 416..432, 480..1200] {
        put_files(&scratch, run);
    }
    let view = scratch.view("");
    let mut random = fastrand::Rng::with_seed(3);
    for steps in [
        "highpass=1",
        "resample=25/notch=5",
        "trend=7/rms",
        "finite/lowpass=9/trend=2/max/highpass=0.2",
        "bandpass=4..20/whiten/resample=32",
    ] {
        let whole = samples(&view, &format!("{CHANNEL}/{steps}"));
        let mut names = vec![
            "+0..+30".to_owned(),
            "+20.5..+14".into(),
            "1000001100..".into(),
        ];
        names.push(format!("..{}", START + 14));
        for _ in 0..6 {
            names.push(slice(random.u32(600..1000), random.u32(8..100)));
        }
        for name in names {
            let name = name + ".padded";
            let series = format!("{CHANNEL}/{steps}/{name}");
            if name.starts_with("..") && whole[0].0 >= 14.0 {
                assert_eq!(
                    view.failure(&format!("{series}/data.bin")).0,
                    ErrorKind::NoData
                );
                continue;
            }
            let mut part = samples(&view, &series);
            if name.starts_with("+0") {
                assert_eq!(part[0].0, whole[0].0, "{series}");
            }
            let span = part[0].0 - 1e-6..part[part.len() - 1].0 + 1e-6;
            part.retain(|(_, value)| !value.is_nan());
            let wanted = whole.iter().filter(|(time, _)| span.contains(time));
            let wanted = Vec::from_iter(wanted.map(|(_, value)| *value));
            let found = Vec::from_iter(part.iter().map(|(_, value)| *value));
            if !(wanted.is_empty() && found.is_empty()) {
                assert_same(&found, &wanted, &series);
            }
        }
    }
    let in_a_gap = values(&view, &format!("highpass=1/{}.padded", slice(450, 4)));
    assert!(in_a_gap.len() == 256 && in_a_gap.iter().all(|value| value.is_nan()));
    let (kind, message) = view.failure(&format!("{CHANNEL}/lowpass=40"));
    assert_eq!(kind, ErrorKind::NoData, "{message}");
}

#[test]
fn a_view_that_a_joined_channel_lacks_says_to_take_a_slice() {
    let scratch = Scratch::new();
    put_files(&scratch, 0..32);
    let view = scratch.view("");
    for name in ["data.txt", "plot.png", "data.h5", "data.zarr"] {
        let (kind, message) = view.failure(&format!("{CHANNEL}/{name}"));
        assert_eq!(kind, ErrorKind::NotFound);
        let example = format!("1000000000..1000000032/{name}");
        assert_mentions(&message, &["take a slice", &example]);
        view.0.stat(format!("{CHANNEL}/{example}")).unwrap();
    }
    assert!(
        !view
            .failure(&format!("{CHANNEL}/data.doc"))
            .1
            .contains("take a slice")
    );
    let (_, message) = view.failure(&format!("{CHANNEL}/+0..+100d.padded/plot.png"));
    assert_mentions(&message, &["limit of 2^28", "take a slice"]);
}

#[test]
fn cat_inside_a_mount_gives_the_cause_as_it_does_for_the_source() {
    let scratch = Scratch::new();
    put_files(&scratch, 4000..4032);
    let mount = Mount::new(scratch.at(""), "");
    for path in [
        "lowpass=40/data.txt",
        "+0..+99/data.txt",
        "1..2..3",
        "data.txt",
        "+0..+32/whiten/data.txt",
    ] {
        let script = format!("$GWFS cat {CHANNEL}/{path}");
        let for_source = shell(scratch.at(""), &script);
        // The second time, the kernel or the mount may remember the first.
        for _ in 0..2 {
            let in_mount = shell(&mount.point, &script);
            assert_eq!((in_mount.code, &in_mount.err), (1, &for_source.err));
        }
    }
    let absent = shell(&mount.point, &format!("$GWFS cat {CHANNEL}/absent")).err;
    assert_mentions(&absent, &["absent: no such file"]);
}
