//! What holds for the views of any series.

use std::f64::consts::TAU;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};

fn of_values(rate: f64, values: impl Iterator<Item = f64>) -> Scratch {
    let channel = Channel::plain("A", rate, values.flat_map(f64::to_le_bytes).collect());
    Scratch::with(
        "a.gwf",
        Writer::new(8, false)
            .frame(1000, channel.count as f64 / rate, &[channel])
            .finish(),
    )
}

/// The rows of pixels, from the top, in which something is drawn in colour.
fn inked_rows(png: &[u8]) -> Vec<usize> {
    let (pixels, width) = rgb_pixels(png);
    let inked = |row: &[u8]| row.chunks(3).any(|pixel| pixel[0].abs_diff(pixel[2]) > 60);
    pixels
        .chunks(3 * width)
        .enumerate()
        .filter(|(_, row)| inked(row))
        .map(|(number, _)| number)
        .collect()
}

#[test]
fn text_has_rows_of_one_width_that_read_back_exactly() {
    let values = [
        0.0,
        -0.0,
        1e-310,
        f64::MAX,
        -1.234_567_890_123_456_7e-22,
        f64::INFINITY,
        f64::NAN,
    ];
    let text = of_values(4.0, values.into_iter())
        .view("")
        .text("a.gwf/channels/A/data.txt");
    assert!(
        text.lines()
            .all(|line| line.len() + 1 == text.len() / 7 && !line.trim_start().contains("  "))
    );
    let read: Vec<u64> = rows(&text)
        .iter()
        .map(|row| row[1].parse::<f64>().unwrap().to_bits())
        .collect();
    assert_eq!(read, values.map(f64::to_bits));
}

#[test]
fn a_single_spike_shows_in_a_plot_of_a_million_samples() {
    let height = |spike: f64| {
        let scratch = of_values(
            1000.0,
            (0..1_000_000).map(|index| if index == 654_321 { spike } else { 0.0 }),
        );
        inked_rows(&scratch.view("").bytes("a.gwf/channels/A/plot.png")).len()
    };
    assert!(height(0.0) < 5 && height(1e-22) > 300);
}

#[test]
fn odd_data_still_draw() {
    for (value, count, has_trace) in [
        (7.0, 5000, true),
        (f64::NAN, 5000, false),
        (f64::MAX, 64, true),
        (1.0, 1, true),
        (0.0, 0, false),
    ] {
        let scratch = of_values(256.0, std::iter::repeat_n(value, count));
        let view = scratch.view("");
        view.files("a.gwf/channels/A")
            .iter()
            .for_each(|file| drop(view.bytes(file)));
        assert_eq!(
            !inked_rows(&view.bytes("a.gwf/channels/A/plot.png")).is_empty(),
            has_trace,
            "{value} {count}"
        );
    }
}

#[test]
fn a_tone_has_its_power_in_the_spectrum_and_full_scale_in_the_sound() {
    let scratch = of_values(
        1024.0,
        (0..16384).map(|index| 5.0 + 3.0 * (TAU * f64::from(index) / 8.0).sin()),
    );
    let view = scratch.view("");
    let text = view.text("a.gwf/channels/A/asd.txt");
    let bins: Vec<[f64; 2]> = rows(&text)
        .iter()
        .map(|row| [0, 1].map(|column| row[column].parse().unwrap()))
        .collect();
    assert_eq!(
        bins.iter().max_by(|a, b| a[1].total_cmp(&b[1])).unwrap()[0],
        128.0
    );
    assert!(
        (bins
            .iter()
            .map(|bin| bin[1] * bin[1] * bins[1][0])
            .sum::<f64>()
            - 4.5)
            .abs()
            < 1e-9,
        "Parseval"
    );
    let sound: Vec<i16> = view.bytes("a.gwf/channels/A/audio.wav")[44..60]
        .as_chunks()
        .0
        .iter()
        .map(|pair| i16::from_le_bytes(*pair))
        .collect();
    assert_eq!(sound, [0, 23170, 32767, 23170, 0, -23170, -32767, -23170]);
}

#[test]
fn a_long_listing_of_any_series_decodes_nothing() {
    let view = View::of(EXAMPLE, "");
    for top in [
        "frames",
        "sft",
        "raw",
        "@all/X-X1_DEMO",
        "xml/swept_sine.xml",
    ] {
        assert!(
            view.files(top)
                .iter()
                .all(|file| view.0.stat(file).unwrap().len > 0)
        );
    }
    assert_eq!(
        (
            view.counter("blocks_decoded"),
            view.counter("cells_converted")
        ),
        (0, 0)
    );
}

#[test]
fn views_that_are_not_asked_for_are_not_listed() {
    let view = View::of(EXAMPLE, "views=bin,npy");
    assert_eq!(
        view.names("frames/X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN"),
        [
            "info.json",
            "segments.txt",
            "data.bin",
            "data.npy",
            "help.txt"
        ]
    );
    assert!(
        !view
            .names("raw/demo_guppi.0000.raw")
            .contains(&"filterbank".into())
    );
}

#[test]
fn every_native_file_reads_back_to_the_same_series() {
    let mut compared = 0;
    let slices = [
        "@all/X-X1_DEMO/channels/X1:STRAIN/+7.25..+3",
        "@all/X1_1800SFT_demo/channels/X1/100.15..100.25Hz/+9000..",
        "@all/demo_guppi/channels/0002/+0.01..+0.0101",
    ];
    for (source, tops) in [(FIXTURES, &["frame", "sft", "raw"][..]), (EXAMPLE, &slices)] {
        let view = View::of(source, "views=native");
        for native in tops.iter().flat_map(|top| view.files(top)).filter(|file| {
            [".gwf", ".sft", ".raw"]
                .iter()
                .any(|end| file.ends_with(end))
        }) {
            let (series, name) = native.rsplit_once('/').unwrap();
            if series.ends_with("/original")
                || series.contains("crc_block1")
                || series.contains("/nan.sft")
            {
                continue;
            }
            let scratch = Scratch::with(name, view.bytes(&native));
            let back = View::of(scratch.at(name), "verify=always");
            assert!(!back.names("").contains(&"errors.txt".into()), "{native}");
            let is_raw_block = name.ends_with(".raw") && series.contains("/blocks/");
            let twin = if is_raw_block {
                "blocks/000000".into()
            } else {
                back.only("channels", "")
            };
            let twin = if name.contains("_pol") {
                twin + "/pol0"
            } else {
                twin
            };
            // 2-bit values are written as 8-bit ones, which cannot hold the level 3.34.
            assert!(
                back.bytes(&format!("{twin}/data.bin"))
                    == view.bytes(&format!("{series}/data.bin"))
                    || (name.contains("_pol") && name.contains("nbits2")),
                "{native}"
            );
            let (want, got) = (
                view.json(&format!("{series}/info.json")),
                back.json(&format!("{twin}/info.json")),
            );
            for key in [
                "dtype",
                "unit",
                "gps_start",
                "sample_rate",
                "f0",
                "df",
                "contiguous",
                "centre_frequency",
            ] {
                assert!(
                    got[key] == want[key] || want[key].is_null(),
                    "{native}: {key} is {}, not {}",
                    got[key],
                    want[key]
                );
            }
            compared += 1;
        }
    }
    assert!(compared > 1000, "{compared}");
}
