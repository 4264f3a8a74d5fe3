//! `with=`: several channels side by side.

use gwfs::ErrorKind;

use crate::segments::{RAMP, add_state, frame_of, integers, ramps};
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::{Adc, Channel, INT64, Writer};
use gwfs_testing::write::ramp;

#[test]
fn a_row_has_each_channel_at_the_times_that_all_share() {
    let scratch = ramps(1);
    add_state(&scratch, 98, &[0.5, 1.5, 2.5, 3.5]);
    add_state(&scratch, 115, &[4.5, 5.5]);
    let view = scratch.view("");
    for subject in [
        RAMP.into(),
        format!("{RAMP}/100..116"),
        format!("{RAMP}/90..120.padded"),
    ] {
        let group = format!("{subject}/with=X1:S");
        let text = view.text(&format!("{group}/data.txt"));
        let numbers = Vec::from_iter(
            text.split_whitespace()
                .map(|word| word.parse::<f64>().unwrap()),
        );
        assert_eq!(
            numbers,
            [(100.0, 2.5), (101.0, 3.5), (115.0, 4.5)]
                .map(|(time, state)| [time, time / 3.0, state])
                .concat()
        );
        assert_eq!(
            view.text(&format!("{group}/spans.txt")),
            "100 102\n115 116\n"
        );
        let info = view.json(&format!("{group}/info.json"));
        assert_eq!(info["columns"], serde_json::json!(["gps", "X1:A", "X1:S"]));
        assert_eq!(info["channels"][1]["found_in"], "X-STATE");
    }
    let (kind, message) = view.failure(&format!("{RAMP}/104..108/with=X1:S/data.txt"));
    assert_eq!(kind, ErrorKind::NoData);
    assert_mentions(&message, &["X1:S: this channel has no data at any time"]);
}

#[test]
fn nothing_is_interpolated_or_rounded_in_silence() {
    let wide = Channel {
        kind: INT64,
        ..Channel::plain(
            "WIDE",
            1.0,
            [3, (1i64 << 53) + 1]
                .iter()
                .flat_map(|value| value.to_le_bytes())
                .collect(),
        )
    };
    let channels = [
        Channel::plain("FAST", 2.0, bytes_of(&[0.0, 1.0, 2.0, 3.0])),
        integers("SLOW", 1.0, &[7, 8]),
        wide,
    ];
    let view = Scratch::with("a.gwf", frame_of(100, 2, &channels)).into_view("");
    for name in ["data.txt", "data.npy"] {
        assert!(
            !view
                .names("a.gwf/channels/FAST/with=SLOW")
                .contains(&name.into())
        );
        let (_, message) = view.failure(&format!("a.gwf/channels/FAST/with=SLOW/{name}"));
        assert_mentions(&message, &["resample=", "trend="]);
    }
    let means = view.text("a.gwf/channels/FAST/with=SLOW/trend=1/mean/data.txt");
    assert_eq!(rows(&means)[1], ["101.000000000", "2.5", "8.0"]);
    let padded = view.text("a.gwf/channels/SLOW/with=WIDE/99..101.padded/data.txt");
    assert_eq!(
        rows(&padded),
        [
            ["99.000000000", "nan", "nan"],
            ["100.000000000", "7.0", "3.0"]
        ]
    );
    let (_, message) = view.failure("a.gwf/channels/SLOW/with=WIDE/data.npy");
    assert_mentions(&message, &["9007199254740993", "data.h5"]);
}

#[test]
fn no_value_depends_on_whether_the_slice_comes_first() {
    let scratch = Scratch::new();
    let mut random = fastrand::Rng::with_seed(3);
    for start in (1000..1200).step_by(8) {
        let mut noise = |name: &str, rate: u32| {
            let values = Vec::from_iter((0..8 * rate).map(|_| random.f64()));
            Channel::plain(name, rate.into(), bytes_of(&values))
        };
        scratch.put(
            &format!("X-R-{start}-8.gwf"),
            frame_of(start, 8, &[noise("X1:A", 256)]),
        );
        if start != 1040 {
            scratch.put(
                &format!("X-AUX-{start}-8.gwf"),
                frame_of(start, 8, &[noise("X1:B", 64), noise("X1:C", 16)]),
            );
        }
    }
    let view = scratch.view("");
    for steps in [
        "with=X1:B/with=X1:C/resample=16",
        "with=X1:*/highpass=4/resample=8",
        "lowpass=20/with=X1:C/trend=2/max",
        "with=X1:B/during=X1:C=..2/resample=32",
        "resample=16/with=X1:C/finite",
    ] {
        for slice in ["1100.3..1110.7", "1030..1070.padded"] {
            let numbers = |path: String| {
                let text = view.text(&format!("{path}/{slice}/data.txt"));
                Vec::from_iter(
                    text.split_whitespace()
                        .map(|word| word.parse::<f64>().unwrap()),
                )
            };
            let (lazy, whole) = (
                numbers(format!("{RAMP}/{steps}")),
                numbers(format!("{RAMP}/1000..1200/{steps}")),
            );
            assert!(
                lazy.len() == whole.len() && lazy.iter().any(|value| (0.001..1.0).contains(value)),
                "{steps}"
            );
            let agree = |(a, b): (&f64, &f64)| (a - b).abs() < 1e-12 || (a.is_nan() && b.is_nan());
            assert!(lazy.iter().zip(&whole).all(agree), "{steps}/{slice}");
        }
    }
    let newest = view.json(&format!("{RAMP}/with=X1:C/last=4/info.json"));
    assert_eq!(newest["gps_start"], "1196.000000000");
    assert_eq!(
        view.json(&format!("{RAMP}/with=X1:C/+2..+1/info.json"))["gps_start"],
        "1002.000000000"
    );
}

#[test]
fn the_native_file_has_each_channel_as_it_is() {
    let scratch = Scratch::new();
    for (start, slope) in [(100, 2.0), (104, 3.0), (112, 3.0)] {
        let adc = |channel: Channel, slope| Channel {
            adc: Some(Adc {
                slope,
                data_valid: 0,
            }),
            ..channel
        };
        let channels = [
            adc(integers("X1:Z", 4.0, &[start as i32; 16]), slope),
            adc(integers("X1:SLOW", 0.5, &[1, 2]), 1.0),
        ];
        scratch.put(
            &format!("X-ADC-{start}-4.gwf"),
            frame_of(start, 4, &channels),
        );
        scratch.put(
            &format!("X-R-{start}-4.gwf"),
            frame_of(
                start,
                4,
                &[Channel::plain("X1:A", 8.0, ramp(start.into(), 32))],
            ),
        );
    }
    let view = scratch.view("");
    let group = format!("{RAMP}/100.3..115.1.padded/with=X1:Z/with=X1:SLOW/with=X1:A");
    let native = Scratch::with("a.gwf", view.bytes(&view.only(&group, ".gwf")));
    let checked = gwfs(["check".as_ref(), native.at("a.gwf").as_os_str()]);
    assert_eq!(checked.code, 0, "{}{}", checked.out, checked.err);
    let written = native.view("");
    assert_eq!(
        written.names("a.gwf/channels"),
        ["X1:SLOW", "X1:Z", "X1:A", "X1:A~2"]
    );
    for (source, name) in [
        ("X-R", "X1:A"),
        ("X-ADC", "X1:Z"),
        ("X-ADC", "X1:Z/calibrated"),
        ("X-ADC", "X1:SLOW"),
    ] {
        let (channel, below) = name.split_once('/').unwrap_or((name, "."));
        let part = |slice| {
            view.text(&format!(
                "@all/{source}/channels/{channel}/{slice}/{below}/data.txt"
            ))
        };
        let wanted = part("100.375..108") + &part("112..115.125");
        assert_eq!(
            written.text(&format!("a.gwf/channels/{name}/data.txt")),
            wanted,
            "{name}"
        );
    }
}

#[test]
fn a_pattern_adds_its_matches_in_order_up_to_the_limit() {
    let channels = Vec::from_iter(
        (0..1030).map(|number| integers(&format!("X1:C{number:04}_OUT"), 1.0, &[number])),
    );
    let scratch = Scratch::with("X-R-100-1.gwf", frame_of(100, 1, &channels));
    let view = scratch.view("");
    for channels in ["X-R-100-1.gwf/channels", "@all/X-R/channels"] {
        let text = view.text(&format!(
            "{channels}/X1:C0011_OUT/with=X1:C00*1_*/with=*1029*/data.txt"
        ));
        assert_eq!(
            rows(&text)[0][1..],
            [
                "11", "1", "21", "31", "41", "51", "61", "71", "81", "91", "1029"
            ]
        );
        for names in ["with=*", "with=X1:C0*/with=X1:C1*"] {
            let (kind, message) =
                view.failure(&format!("{channels}/X1:C0011_OUT/{names}/data.txt"));
            assert_eq!(kind, ErrorKind::NoData, "{message}");
            assert_mentions(&message, &["1030 channels", "limit of 1024"]);
        }
        let picture = format!("{channels}/X1:C0011_OUT/with=X1:C0*/plot.png");
        assert_eq!(
            view.0.stat(&picture).unwrap().len,
            view.bytes(&picture).len() as u64
        );
    }
}

#[test]
fn each_source_file_is_read_once_though_the_indexes_do_not_fit() {
    let scratch = Scratch::new();
    let mut all_bytes = 0;
    for start in 1000..1060 {
        // No two files have the same names, so none shares its index with another.
        let name = |number| match number % 500 {
            0 => format!("X1:WANTED_{number}"),
            _ => format!("X1:{start}_{number:0200}"),
        };
        let channels =
            Vec::from_iter((0..4000).map(|number| integers(&name(number), 1.0, &[number])));
        let writer = Writer::new(8, false).frame(start, 1.0, &channels);
        let without_toc = writer.so_far().len();
        let file = writer.finish_with_toc();
        all_bytes += (file.len() - without_toc) as u64;
        scratch.put(&format!("X-R-{start}-1.gwf"), file);
    }
    assert!(all_bytes > 40 * MIB);
    let view = scratch.view("cache-size=32M,refresh=never");
    let others = Vec::from_iter((1..8).map(|number| format!("with=X1:WANTED_{}", 500 * number)));
    let text = view.text(&format!(
        "@all/X-R/channels/X1:WANTED_0/{}/1000..1060/data.txt",
        others.join("/")
    ));
    assert_eq!(
        rows(&text)[59],
        [
            "1059.000000000",
            "0",
            "500",
            "1000",
            "1500",
            "2000",
            "2500",
            "3000",
            "3500"
        ]
    );
    assert!(
        view.counter("bytes_read") < all_bytes * 3 / 2,
        "{} of {all_bytes}",
        view.counter("bytes_read")
    );
}

#[test]
fn what_would_not_fit_in_memory_is_refused() {
    let scratch = Scratch::new();
    let mut channels =
        Vec::from_iter((0..1000).map(|number| integers(&format!("X1:C{number}"), 1.0, &[number])));
    channels.push(integers("X1:FLICKER", 4096.0, &[0, 1].repeat(2048)));
    let file = frame_of(100, 1, &channels);
    for start in 100..140 {
        scratch.put(&format!("X-R-{start}-1.gwf"), &file);
    }
    let view = scratch.view("cache-size=16M");
    for path in [
        "@all/X-R/channels/X1:C0/with=X1:C*/100..140",
        "X-R-100-1.gwf/channels/X1:C0/with=X1:C*/during=X1:FLICKER=1",
        "X-R-100-1.gwf/channels/X1:FLICKER/during=X1:FLICKER=1/with=X1:C*",
    ] {
        let (kind, message) = view.failure(&format!("{path}/data.h5"));
        assert_eq!(kind, ErrorKind::NoData, "{message}");
        assert_mentions(&message, &["needs cache-size="]);
    }
}
