//! `value=`, `during=` and `outside=`.

use gwfs::ErrorKind;

use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, INT32, INT64, Writer, ramp_file};
use gwfs_testing::write::{Sft, flag_document, sfts, table, triggers};

pub const RAMP: &str = "@all/X-R/channels/X1:A";
pub const SECOND: u64 = 1_000_000_000;

pub fn integers(name: &str, rate: f64, values: &[i32]) -> Channel {
    Channel {
        kind: INT32,
        count: values.len() as u64,
        stored: values
            .iter()
            .flat_map(|value| value.to_le_bytes())
            .collect(),
        ..Channel::plain(name, rate, Vec::new())
    }
}

pub fn frame_of(start: u32, seconds: u32, channels: &[Channel]) -> Vec<u8> {
    Writer::new(8, false)
        .frame(start, seconds.into(), channels)
        .finish_with_toc()
}

/// A file of another data set, with a value of X1:S for each second.
pub fn add_state(scratch: &Scratch, start: u32, values: &[f64]) {
    let seconds = values.len() as u32;
    let channel = Channel::plain("X1:S", 1.0, bytes_of(values));
    scratch.deliver(
        &format!("X-STATE-{start}-{seconds}.gwf"),
        frame_of(start, seconds, &[channel]),
    );
}

/// X1:A from 100 to 116, in four files. Each sample tells its time, as `values` gives it.
pub fn ramps(rate: u32) -> Scratch {
    let scratch = Scratch::new();
    for start in [100, 104, 108, 112] {
        scratch.put(&format!("X-R-{start}-4.gwf"), ramp_file(start, 4, rate));
    }
    scratch
}

/// Of a part of [`ramps`]: the time of each sample, multiplied by the rate.
fn values(view: &View, series: &str) -> Vec<f64> {
    let thirds = f64s(&view.bytes(&format!("{series}/data.bin")));
    thirds.iter().map(|third| (3.0 * third).round()).collect()
}

#[test]
fn value_gives_zero_or_one_and_its_times() {
    let big = (1i64 << 60) + 1;
    let wide = Channel {
        kind: INT64,
        ..Channel::plain(
            "WIDE",
            1.0,
            [big, big - 1, big, 0]
                .iter()
                .flat_map(|value| value.to_le_bytes())
                .collect(),
        )
    };
    let real = Channel::plain("REAL", 1.0, bytes_of(&[0.1, f64::NAN, 0.3, -2.0]));
    let channels = [integers("STATE", 1.0, &[0, 600, 600, 599]), wide, real];
    let view = Scratch::with("a.gwf", frame_of(100, 4, &channels)).into_view("");
    for (path, wanted) in [
        ("STATE/value=600", &[0, 1, 1, 0][..]),
        ("STATE/value=599..600", &[0, 0, 0, 1]),
        ("STATE/value=599.5..", &[0, 1, 1, 0]),
        ("STATE/99..102.padded/value=0", &[0, 1, 0]),
        ("WIDE/value=1152921504606846977", &[1, 0, 1, 0]),
        ("REAL/value=0.1..+0.2", &[1, 0, 0, 0]),
        ("REAL/value=..", &[1, 0, 1, 1]),
    ] {
        assert_eq!(
            view.bytes(&format!("a.gwf/channels/{path}/data.bin")),
            wanted,
            "{path}"
        );
    }
    assert_eq!(
        view.text("a.gwf/channels/STATE/value=600/on.txt"),
        "101 103\n"
    );
    assert_eq!(
        view.failure("a.gwf/channels/STATE/value=high").0,
        ErrorKind::NotFound
    );
    assert_eq!(
        view.failure("a.gwf/channels/STATE/value=2..1").0,
        ErrorKind::NoData
    );
}

#[test]
fn a_time_at_which_the_state_is_unknown_is_kept_by_neither() {
    let scratch = ramps(2);
    add_state(&scratch, 101, &[5.0, 5.0, 4.0, f64::NAN, 5.0]);
    add_state(&scratch, 110, &[2.0, 5.0]);
    let view = scratch.view("");
    for subject in [
        format!("{RAMP}/100..116"),
        RAMP.into(),
        "@channels/X1:A".into(),
    ] {
        for test in ["5", "4.5..6", "bit0"] {
            let [during, outside] =
                ["during", "outside"].map(|side| format!("{subject}/{side}=X1:S={test}"));
            assert_eq!(
                view.text(&format!("{during}/spans.txt")),
                "101 103\n105 106\n111 112\n"
            );
            assert_eq!(
                values(&view, &during),
                [202.0, 203.0, 204.0, 205.0, 210.0, 211.0, 222.0, 223.0]
            );
            assert_eq!(values(&view, &outside), [206.0, 207.0, 220.0, 221.0]);
            for path in [during, outside] {
                let unknown = &view.json(&format!("{path}/info.json"))["unknown_times"];
                assert_eq!(
                    (&unknown["seconds"], &unknown["count"]),
                    (&10.0.into(), &4.into()),
                    "{path}"
                );
            }
        }
    }
    let (kind, message) = view.failure(&format!("{RAMP}/106..110/outside=X1:S=5"));
    assert_eq!(kind, ErrorKind::NoData);
    assert_mentions(&message, &["keeps no sample", "4 s it is unknown"]);
    let padded = format!("{RAMP}/during=X1:S=5/103..106.padded");
    assert_eq!(
        format!("{:?}", values(&view, &padded)),
        "[NaN, NaN, NaN, NaN, 210.0, 211.0]"
    );
    assert_eq!(
        view.json(&format!("{padded}/info.json"))["unknown_times"]["seconds"],
        1.0
    );
}

#[test]
fn a_slow_state_tells_of_the_time_until_its_next_sample() {
    let scratch = ramps(4);
    for start in 100..104 {
        add_state(&scratch, start, &[1.0]);
    }
    let view = scratch.view("");
    for path in [
        "101.25..101.75/during=X1:S=1",
        "during=X1:S=1/101.25..101.75",
    ] {
        assert_eq!(
            values(&view, &format!("{RAMP}/{path}")),
            [405.0, 406.0],
            "{path}"
        );
    }
}

#[test]
fn random_flags_pick_samples_and_rows_to_the_nanosecond() {
    let mut random = fastrand::Rng::with_seed(27);
    for _ in 0..20 {
        // Edges lie on a sample, or a nanosecond to either side.
        let mut edges = |count: usize| {
            let edge = |_| 100 * SECOND + random.u64(0..64) * SECOND / 4 + random.u64(0..3) - 1;
            let mut edges = Vec::from_iter((0..2 * count).map(edge));
            edges.sort_unstable();
            Vec::from_iter(edges.chunks(2).map(|pair| (pair[0], pair[1])))
        };
        let (active, known) = (edges(6), edges(3));
        let scratch = ramps(4);
        scratch.put("X1-FLAGS-99-20.xml", flag_document(&active, &known));
        let rows = (400..464).map(|tick| format!("{},{},{tick}", tick / 4, tick % 4 * SECOND / 4));
        let columns = "peak_time:int_4s peak_time_ns:int_4s tick:real_8";
        scratch.put(
            "X1-T-100-16.xml",
            table(columns, &Vec::from_iter(rows).join(",\n")),
        );
        let view = scratch.view("");
        let is_in = |spans: &[(u64, u64)], tick: u64| {
            spans
                .iter()
                .any(|(start, end)| (*start..*end).contains(&(tick * SECOND / 4)))
        };
        for (side, holds) in [("during", true), ("outside", false)] {
            let kept =
                (400..464).filter(|tick| is_in(&known, *tick) && is_in(&active, *tick) == holds);
            let wanted = Vec::from_iter(kept.map(|tick| tick as f64));
            let cut = format!("@all/X1-T/tables/t/{side}=X1:F:1");
            let column = view.text(&format!("{cut}/columns/tick.txt"));
            assert_eq!(
                Vec::from_iter(column.lines().map(|line| line.parse::<f64>().unwrap())),
                wanted
            );
            let unknown = (400..464).filter(|tick| !is_in(&known, *tick)).count();
            assert_eq!(
                view.json(&format!("{cut}/info.json"))["unknown_rows"],
                unknown
            );
            let series = format!("{RAMP}/100..116/{side}=X1:F:1");
            match wanted.is_empty() {
                true => assert_eq!(view.failure(&series).0, ErrorKind::NoData),
                false => assert_eq!(values(&view, &series), wanted),
            }
        }
    }
}

#[test]
fn an_sft_counts_only_if_all_of_it_does() {
    let start = 1_000_000_000 * SECOND;
    let block = 1800 * SECOND;
    let scratch = Scratch::with(
        "H-6_H1_1800SFT-1000000000-10800.sft",
        sfts((0..6).map(|number| Sft::nth(number, 10, 2))),
    );
    let active = [
        (start, start + block),
        (start + block + 1, start + 3 * block),
    ];
    scratch.put(
        "X1-FLAGS-1000000000-10800.xml",
        flag_document(&active, &[(start, start + 5 * block - 1)]),
    );
    let state = integers("X1:S", 1.0 / 1800.0, &[1, 0, 1, 0]);
    scratch.put(
        "X-STATE-1000000000-7200.gwf",
        frame_of(1_000_000_000, 7200, &[state]),
    );
    let view = scratch.view("");
    let channel = "@all/H1_1800SFT/channels/H1";
    for subject in [
        channel.into(),
        format!("{channel}/1000000000..+12600.padded"),
        format!("{channel}/0..1Hz.padded/0.005..0.0065Hz"),
    ] {
        let blocks = |side: &str| {
            let parts = f32s(&view.bytes(&format!("{subject}/{side}=X1:F:1/data.bin")));
            let mut numbers =
                Vec::from_iter(parts.into_iter().step_by(2).filter(|part| !part.is_nan()));
            numbers.dedup();
            numbers
        };
        assert_eq!(
            (blocks("during"), blocks("outside")),
            (vec![0.0, 2.0], vec![3.0]),
            "{subject}"
        );
    }
    for selector in ["X1:F:1", "X1:S=1"] {
        assert_eq!(
            view.text(&format!("{channel}/during={selector}/timestamps.txt")),
            "1000000000 0\n1000003600 0\n"
        );
    }
    let during = format!("{channel}/during=X1:F:1");
    let native = Scratch::with("a.sft", view.bytes(&view.only(&during, ".sft"))).into_view("");
    assert_eq!(
        native.bytes("a.sft/channels/H1/data.txt"),
        view.bytes(&format!("{during}/data.txt"))
    );
}

#[test]
fn a_column_of_that_name_comes_first() {
    let scratch = Scratch::with(
        "X1-T-100-4.xml",
        table("peak_time:int_4s during:int_4s", "100,5,\n101,6"),
    );
    let view = scratch.view("");
    for table in ["X1-T-100-4.xml/tables/t", "@all/X1-T/tables/t"] {
        assert_eq!(
            view.text(&format!("{table}/during=6/columns/peak_time.txt")),
            "101\n"
        );
    }
}

#[test]
fn a_lost_segment_or_a_damaged_state_is_never_taken_for_an_answer() {
    let scratch = ramps(2);
    scratch.put("X1-T-100-16.xml", triggers([(101, 8), (109, 9)]));
    let whole = flag_document(
        &[(100 * SECOND, 110 * SECOND)],
        &[(100 * SECOND, 116 * SECOND)],
    );
    scratch.put(
        "X1-FLAGS-100-16.xml",
        whole.replacen("0,100,0,110,0", "7,100,0,110,0", 1),
    );
    for start in [100, 108] {
        add_state(&scratch, start, &[1.0; 4]);
    }
    scratch.put("X-STATE-104-4.gwf", "IGWD");
    let view = scratch.view("");
    for path in [
        "@all/X1-T/tables/t/outside=X1:F:1".into(),
        format!("{RAMP}/100..112/outside=X1:F:1"),
        format!("{RAMP}/100..112/during=X1:S=1"),
    ] {
        assert_eq!(view.failure(&path).0, ErrorKind::Damaged, "{path}");
    }
    assert_eq!(
        view.text(&format!("{RAMP}/100..104/during=X1:S=1/spans.txt")),
        "100 104\n"
    );
}
