use gwfs::ErrorKind;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::{Sft, ramp, sfts};

const START: u64 = 1_126_259_460;
const RATE: u64 = 16384;
const CHANNEL: &str = "@all/X-R/channels/X1:A";

/// Three seconds in three files and two folders, a gap of one, and one more.
fn archive() -> Scratch {
    let scratch = Scratch::new();
    for (folder, second) in [("b", 0), ("b", 1), ("a", 2), ("a", 4)] {
        scratch.put(
            &format!("{folder}/X-R-{}-1.gwf", START + second),
            ramp_file((START + second) as u32, 1, RATE as u32),
        );
    }
    scratch
}

fn runner() -> TestRunner {
    TestRunner::new(Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}

#[test]
fn any_slice_is_that_range_of_the_whole_and_neighbours_make_their_union() {
    const TICKS: u64 = 100_000_000_000_000;
    let scratch = archive();
    let view = scratch.view("");
    let name = |ticks: u64| format!("{}.{:014}", START + ticks / TICKS, ticks % TICKS);
    let slice = |from: u64, to: u64| match view.0.read(format!(
        "{CHANNEL}/{}..{}/data.bin",
        name(from),
        name(to)
    )) {
        Err(error) if error.kind() == ErrorKind::NoData => Vec::new(),
        bytes => bytes.unwrap(),
    };
    // On a sample, the least step to either side of one, or anywhere.
    let near_sample =
        (1..3 * RATE, 0..3u64).prop_map(|(sample, side)| sample * (TICKS / RATE) + side - 1);
    let edge = prop_oneof![near_sample, 0..=3 * TICKS];
    let check = |mut edges: [u64; 3]| {
        edges.sort_unstable();
        let [first, _, end] = edges.map(|ticks| ticks.div_ceil(TICKS / RATE));
        let whole = slice(edges[0], edges[2]);
        prop_assert!(whole == ramp(START * RATE + first, end - first));
        prop_assert!([slice(edges[0], edges[1]), slice(edges[1], edges[2])].concat() == whole);
        Ok(())
    };
    runner()
        .run(&[edge.clone(), edge.clone(), edge], check)
        .unwrap();
}

#[test]
fn any_band_of_any_times_is_that_part_of_the_sfts() {
    let scratch = Scratch::with(
        "a.sft",
        sfts((0..6).map(|number| Sft {
            tbase: 1000.0,
            ..Sft::nth(number, 100_000, 50)
        })),
    );
    let view = scratch.view("");
    let check = |(first, bins, from, blocks, band_first): (i32, i32, i32, i32, bool)| {
        let (band, times) = (
            format!("100.{first:03}..100.{:03}Hz", first + bins),
            format!("+{}..+{}", 1800 * from, 1800 * blocks),
        );
        let path = if band_first {
            format!("{band}/{times}")
        } else {
            format!("{times}/{band}")
        };
        let want: Vec<u8> = (from..from + blocks)
            .flat_map(|number| Sft::nth(number, 100_000 + first, bins).data())
            .collect();
        prop_assert_eq!(
            view.bytes(&format!("a.sft/channels/H1/{path}/data.bin")),
            want
        );
        Ok(())
    };
    runner()
        .run(&(0..25, 1..26, 0..3, 1..4, any::<bool>()), check)
        .unwrap();
}

#[test]
fn every_way_to_name_a_time() {
    let scratch = archive();
    let view = scratch.view("");
    for name in [
        "1126259461.5..1126259462.25",
        "2015-09-14T09:50:44.5..+0.75",
        "+1.5..2015-09-14T09:50:45.25Z",
        "+1..+2/+0.5../..1126259462.25",
    ] {
        assert!(
            view.bytes(&format!("{CHANNEL}/{name}/data.bin"))
                == ramp((START + 1) * RATE + RATE / 2, 3 * RATE / 4),
            "{name}"
        );
    }
    let text = view.text(&format!("{CHANNEL}/+0.00001..+0.0002/data.txt"));
    assert_eq!(
        rows(&text).iter().map(|row| row[0]).collect::<Vec<_>>(),
        [
            "1126259460.000061035",
            "1126259460.000122070",
            "1126259460.000183105"
        ]
    );
}

#[test]
fn a_gap_or_an_end_is_no_data_unless_padded() {
    let scratch = archive();
    let view = scratch.view("");
    for name in [
        "+2..+3",
        "+4..+2",
        "1126259459..+2",
        "+1..+0",
        "+0.00001..+0.00001",
        "+3.2..+0.1",
    ] {
        assert_eq!(
            view.failure(&format!("{CHANNEL}/{name}/data.bin")).0,
            ErrorKind::NoData,
            "{name}"
        );
    }
    for name in ["1..2..3", "soon..", "10..20Hz", "+1"] {
        assert_eq!(
            view.failure(&format!("{CHANNEL}/{name}/data.bin")).0,
            ErrorKind::NotFound,
            "{name}"
        );
    }
    let gap = f64::NAN.to_le_bytes().repeat(RATE as usize);
    let want = [
        ramp((START + 2) * RATE, RATE),
        gap.clone(),
        ramp((START + 4) * RATE, RATE),
        gap,
    ]
    .concat();
    assert!(view.bytes(&format!("{CHANNEL}/+2..+4.padded/data.bin")) == want);
    assert_eq!(
        view.names(CHANNEL),
        [
            "info.json",
            "segments.txt",
            "1126259460..1126259463",
            "1126259464..1126259465",
            "help.txt",
            "spans.txt"
        ]
    );
}
