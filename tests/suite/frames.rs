use gwfs::ErrorKind;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, INT32, Writer};
use gwfs_testing::write::ramp;

fn swapped(bytes: &[u8], word: usize) -> Vec<u8> {
    bytes
        .chunks(word)
        .flat_map(|word| word.iter().rev().copied())
        .collect()
}

fn with_channels(version: u8, big_endian: bool, channels: &[Channel]) -> Scratch {
    Scratch::with(
        "a.gwf",
        Writer::new(version, big_endian)
            .frame(1000, 1.0, channels)
            .finish(),
    )
}

#[test]
fn a_big_endian_file_reads_as_a_little_endian_one() {
    let big = Channel {
        compress: 0,
        ..Channel::plain("raw", 16.0, swapped(&ramp(5, 16), 8))
    };
    let zipped = Channel {
        name: "gzip".into(),
        ..big.clone()
    }
    .gzipped();
    let scratch = with_channels(8, true, &[big, zipped]);
    let view = scratch.view("");
    assert_eq!(view.json("a.gwf/header.json")["byte_order"], "big");
    for name in ["raw", "gzip"] {
        assert_eq!(
            view.bytes(&format!("a.gwf/channels/{name}/data.bin")),
            ramp(5, 16)
        );
    }
}

#[test]
fn version_9_is_read_by_its_own_dictionary() {
    let integers = |values: [i32; 4]| {
        values
            .iter()
            .flat_map(|value| value.to_le_bytes())
            .collect::<Vec<u8>>()
    };
    let (values, differences) = (
        integers([10, 7, -5, i32::MAX]),
        integers([10, -3, -12, i32::MIN + 4]),
    );
    let channel = |name: &str, compress: u16, stored| Channel {
        kind: INT32,
        count: 4,
        compress: 0x8000 | compress,
        ..Channel::plain(name, 4.0, stored)
    };
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 3).unwrap();
    let channels = [
        channel("raw", 0, values.clone()),
        channel("gzip", 1, values.clone()).gzipped(),
        channel("diff-gzip", 3, differences.clone()).gzipped(),
        channel("zstd", 8, zstd(&values)),
        channel("diff-zstd", 16, zstd(&differences)),
    ];
    let scratch = with_channels(9, false, &channels);
    let view = scratch.view("");
    assert_eq!(view.json("a.gwf/header.json")["version"], 9);
    assert!(!view.names("a.gwf").contains(&"errors.txt".into()));
    for Channel { name, .. } in &channels {
        assert_eq!(
            view.bytes(&format!("a.gwf/channels/{name}/data.bin")),
            values,
            "{name}"
        );
    }

    let mut writer = Writer::new(9, false);
    writer.surplus = 3;
    scratch.put("b.gwf", writer.frame(1000, 1.0, &channels).finish());
    assert!(view.0.read("b.gwf/channels/raw/data.bin").is_err());
    assert_mentions(
        &view.text("b.gwf/errors.txt"),
        &["b.gwf", "FrVect", "at byte"],
    );
}

#[test]
fn a_change_of_rate_leaves_a_listed_slice_for_each_run() {
    let frames = [(1000, 4), (1001, 4), (1002, 8)];
    let add = |writer: Writer, (start, rate): (u32, u64)| {
        writer.frame(
            start,
            1.0,
            &[Channel::plain("A", rate as f64, ramp(start.into(), rate))],
        )
    };
    let scratch = Scratch::with(
        "a.gwf",
        frames.into_iter().fold(Writer::new(8, false), add).finish(),
    );
    let view = scratch.view("");
    assert_eq!(
        view.names("a.gwf/channels/A"),
        [
            "info.json",
            "segments.txt",
            "1000..1002",
            "1002..1003",
            "help.txt",
            "spans.txt"
        ]
    );
    assert_eq!(
        view.bytes("a.gwf/channels/A/1000..1002/data.bin"),
        [ramp(1000, 4), ramp(1001, 4)].concat()
    );
    assert_eq!(
        view.bytes("a.gwf/channels/A/1002.5../data.bin"),
        ramp(1006, 4)
    );
    assert_eq!(
        view.failure("a.gwf/channels/A/1001..1003/data.bin").0,
        ErrorKind::NoData
    );
}

#[test]
fn a_gap_is_told_and_never_filled() {
    let add = |writer: Writer, start: u32| {
        writer.frame(
            start,
            1.0,
            &[Channel::plain("A", 2.0, ramp(3 * u64::from(start), 2))],
        )
    };
    let scratch = Scratch::with(
        "a.gwf",
        [15, 10, 11]
            .into_iter()
            .fold(Writer::new(8, false), add)
            .finish(),
    );
    let view = scratch.view("");
    assert_eq!(view.json("a.gwf/channels/A/info.json")["contiguous"], false);
    assert_eq!(
        view.text("a.gwf/channels/A/segments.txt"),
        "10.000000000 12.000000000 0 4\n15.000000000 16.000000000 4 2\n"
    );
    let text = view.text("a.gwf/channels/A/data.txt");
    assert_eq!(
        rows(&text)[3..5],
        [
            ["11.500000000", "11.333333333333334"],
            ["15.000000000", "15.0"]
        ]
    );
}

#[test]
fn every_kind_of_structure_can_be_reached() {
    let view = View::of(format!("{FIXTURES}/frame/frl-v8-structures.gwf"), "");
    assert_eq!(
        view.names("channels"),
        ["X1:CALIBRATED", "X1:WITH-PARAMS", "X1:SIM", "X1:STATION"]
    );
    assert_eq!(
        view.names("tables"),
        ["events", "sim_events", "messages", "serial", "X1:TABLE"]
    );
    assert_eq!(
        (view.names("static").len(), view.names("summaries").len()),
        (2, 2)
    );
    assert_mentions(
        &view.text("tables/events/data.tsv"),
        &["1300000000.250000000\tX1:BURST", "\tmass\n"],
    );
    assert_eq!(
        rows(&view.text("channels.txt"))[0],
        ["X1:CALIBRATED", "adc", "int16", "256", "512", "ct"]
    );
    let header = view.json("header.json");
    assert!(
        header["detectors"][0]["name"].is_string() && header["history"][0]["comment"].is_string()
    );

    let info = view.json("channels/X1:CALIBRATED/info.json");
    // FrameL was given these when it wrote the file.
    let (slope, bias) = (0.25, 1.5);
    assert!(info["slope"] == slope && info["bias"] == bias);
    let stored = view.bytes("channels/X1:CALIBRATED/data.bin");
    let want: Vec<f64> = stored
        .as_chunks()
        .0
        .iter()
        .map(|value| slope * f64::from(i16::from_le_bytes(*value)) + bias)
        .collect();

    assert_eq!(
        f64s(&view.bytes("channels/X1:CALIBRATED/calibrated/data.bin")),
        want
    );
}

#[test]
fn a_wrong_toc_gives_way_to_a_scan() {
    let (good, path) = (
        fixture("frame/cpp-v8-multiframe.gwf"),
        "channels/X1:PROC-ALWAYS/data.bin",
    );
    let mut bad = good.clone();
    // seekTOC is 20 bytes from the end.
    bad[good.len() - 20] ^= 0x10;
    let scratch = Scratch::with("good.gwf", good);
    scratch.put("bad.gwf", bad);
    let view = scratch.view("");
    assert_eq!(
        view.bytes(&format!("bad.gwf/{path}")),
        view.bytes(&format!("good.gwf/{path}"))
    );
    assert_mentions(&view.text("bad.gwf/errors.txt"), &["bad.gwf", "at byte"]);
}

#[test]
fn listing_decodes_nothing_and_a_read_only_its_own_vectors() {
    let view = View::of(format!("{EXAMPLE}/frames/X-X1_DEMO-1400000000-8.gwf"), "");
    assert_eq!(view.names("channels").len(), 3);
    assert!(view.counter("bytes_read") < 16 << 10);
    for file in view.files("channels") {
        view.0.stat(file).unwrap();
    }
    assert_eq!(view.counter("blocks_decoded"), 0);
    view.bytes("channels/X1:SEISMIC_Z/data.bin");
    assert_eq!(
        (
            view.counter("blocks_decoded"),
            view.counter("bytes_decoded")
        ),
        (2, 8 * 256 * 2)
    );
}

#[test]
fn racing_readers_decode_a_vector_once() {
    let scratch = with_channels(
        8,
        false,
        &[Channel::plain("A", 1e5, ramp(0, 100_000)).gzipped()],
    );
    let (view, start) = (scratch.view(""), std::sync::Barrier::new(8));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                start.wait();
                assert!(view.bytes("a.gwf/channels/A/data.bin") == ramp(0, 100_000));
            });
        }
    });
    assert_eq!(view.counter("blocks_decoded"), 1);
}

#[test]
fn a_vector_larger_than_the_cache_is_read_in_linear_time() {
    let (count, path) = (5 << 20, "a.gwf/channels/A/data.bin");
    let scratch = with_channels(
        8,
        false,
        &[Channel::plain("A", count as f64, ramp(0, count)).gzipped()],
    );
    let (view, mut piece) = (scratch.view("cache-size=16M"), vec![0; 128 << 10]);
    let file = view.0.file(path).unwrap();
    let mut check = |offset: u64| {
        file.read_at(offset, &mut piece).unwrap();
        assert!(piece == ramp(offset / 8, 16 << 10), "{offset}");
    };
    check(0);
    assert!(
        view.counter("bytes_decoded") <= 2 * MIB,
        "the start alone is inflated"
    );
    (0..file.len()).step_by(128 << 10).for_each(&mut check);
    let once = view.counter("bytes_decoded");
    assert!(once <= file.len() + 8 * MIB, "{once}");
    check(15 * MIB);
    assert!(
        view.counter("bytes_decoded") - once <= 6 * MIB,
        "a seek starts from a restart point"
    );
    assert!(
        view.json(".gwfs/status.json")["cache"]["bytes"]
            .as_u64()
            .unwrap()
            <= 18 * MIB
    );
}
