//! `asd=`, `coherence=` and `transfer=`. The peer tests compare them with scipy and gwpy.

use std::f64::consts::TAU;

use gwfs::ErrorKind;

use crate::segments::frame_of;
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::Channel;

fn sampled(name: &str, rate: u32, seconds: u32, signal: impl FnMut(f64) -> f64) -> Channel {
    let times = (0..rate * seconds).map(|row| f64::from(row) / f64::from(rate));
    Channel::plain(
        name,
        rate.into(),
        bytes_of(&Vec::from_iter(times.map(signal))),
    )
}

/// The one-sided power density of a segment at one bin, from the definition.
fn power_at(segment: &[f64], rate: f64, bin: usize) -> f64 {
    let len = segment.len() as f64;
    let mean = segment.iter().sum::<f64>() / len;
    let (mut re, mut im, mut window_power) = (0.0, 0.0, 0.0);
    for (row, value) in segment.iter().enumerate() {
        let turn = TAU * row as f64 / len;
        let weight = 0.5 - 0.5 * turn.cos();
        re += weight * (value - mean) * (turn * bin as f64).cos();
        im += weight * (value - mean) * (turn * bin as f64).sin();
        window_power += weight * weight;
    }
    let sides = if bin == 0 || 2 * bin == segment.len() {
        1.0
    } else {
        2.0
    };
    sides * (re * re + im * im) / (rate * window_power)
}

#[test]
fn the_median_and_the_mean_are_those_of_segments_that_cross_no_gap() {
    let scratch = Scratch::new();
    let mut random = fastrand::Rng::with_seed(8);
    // The longest is several tasks, and more powers than stay in memory.
    let runs = [(1000, 700), (2000, 1), (3000, 5)].map(|(start, seconds)| {
        let channel = sampled("A", 4095, seconds, |_| 1e-21 * (random.f64() - 0.3));
        scratch.put(
            &format!("X-R-{start}-{seconds}.gwf"),
            frame_of(start, seconds, std::slice::from_ref(&channel)),
        );
        f64s(&channel.stored)
    });
    let view = scratch.view("cache-size=16M");
    for seconds in [2, 3] {
        let len = 4095 * seconds;
        let segments = Vec::from_iter(
            runs.iter()
                .flat_map(|run| run.windows(len).step_by(len.div_ceil(2))),
        );
        let count = segments.len();
        let path = format!("@all/X-R/channels/A/asd={seconds}");
        let info = view.json(&format!("{path}/info.json"));
        assert_eq!(
            (&info["averages"], &info["runs_too_short"]["seconds"]),
            (&count.into(), &1.0.into())
        );
        let [median, mean] =
            ["", ",mean"].map(|average| f64s(&view.bytes(&format!("{path}{average}/data.bin"))));
        assert_eq!((median.len(), mean.len()), (len / 2 + 1, len / 2 + 1));
        for bin in [0, 1000, len / 2] {
            let mut powers = Vec::from_iter(
                segments
                    .iter()
                    .map(|segment| power_at(segment, 4095.0, bin)),
            );
            powers.sort_by(f64::total_cmp);
            // Allen et al. 2012, appendix B.
            let terms = 1..=(count - 1) / 2 * 2 + 1;
            let bias: f64 = terms
                .map(|term| (-1f64).powi(term as i32 + 1) / term as f64)
                .sum();
            let middle = (powers[(count - 1) / 2] + powers[count / 2]) / 2.0;
            let total: f64 = powers.iter().sum();
            assert!(
                (median[bin] / (middle / bias).sqrt() - 1.0).abs() < 1e-9,
                "{seconds} {bin}"
            );
            assert!(
                (mean[bin] / (total / count as f64).sqrt() - 1.0).abs() < 1e-9,
                "{seconds} {bin}"
            );
        }
    }
    assert_eq!(
        view.json(".gwfs/status.json")["cache"]["temporary_file_bytes"],
        0
    );
}

#[test]
fn a_transfer_function_is_the_second_over_the_first_at_any_two_rates() {
    let tone = |gain: f64, phase: f64| move |time: f64| gain * (TAU * 5.0 * time + phase).cos();
    let channels = [
        sampled("A", 64, 16, tone(1.0, 0.0)),
        sampled("B", 256, 16, tone(3.0, 0.5)),
        sampled("C", 100, 16, tone(2.0, -1.0)),
    ];
    let view = Scratch::with("a.gwf", frame_of(100, 16, &channels)).into_view("");
    // In the last two, the segments start between the samples of one channel.
    for (pair, gain, phase, nyquist) in [
        ("A/with=B", 3.0, 0.5, 32),
        ("B/with=A", 1.0 / 3.0, -0.5, 32),
        ("A/100.01../with=C", 2.0, -1.0, 32),
        ("B/100.01../with=C", 2.0 / 3.0, -1.5, 50),
    ] {
        let parts = f64s(&view.bytes(&format!("a.gwf/channels/{pair}/transfer=2/data.bin")));
        assert_eq!(parts.len(), 2 * (2 * nyquist + 1));
        let (re, im) = (parts[20], parts[21]);
        assert!(
            (re.hypot(im) - gain).abs() < 1e-9 && (im.atan2(re) - phase).abs() < 1e-9,
            "{pair}: {re} {im}"
        );
        let coherence = f64s(&view.bytes(&format!(
            "a.gwf/channels/{pair}/coherence=2/5..5.1Hz/data.bin"
        )));
        assert!(coherence.len() == 1 && (coherence[0] - 1.0).abs() < 1e-9);
    }
    assert_eq!(
        view.json("a.gwf/channels/A/with=B/coherence=2/info.json")["averages"],
        15
    );
}

#[test]
fn a_spectrum_that_cannot_be_had_says_why() {
    let spoilt = sampled(
        "N",
        16,
        8,
        |time| if time == 3.0 { f64::NAN } else { time.sin() },
    );
    let view = Scratch::with(
        "a.gwf",
        frame_of(100, 8, &[sampled("A", 16, 8, f64::sin), spoilt]),
    )
    .into_view("");
    for (path, kind, cause) in [
        (
            "N/asd=1/data.txt",
            ErrorKind::NoData,
            "103.000000000 is not a number; take `finite`",
        ),
        (
            "A/with=N/coherence=1/data.txt",
            ErrorKind::NoData,
            "take `finite`",
        ),
        ("A/asd=0.3", ErrorKind::NoData, "no whole number of samples"),
        ("A/asd=0", ErrorKind::NoData, "must have from 4"),
        ("A/asd=1e9", ErrorKind::NoData, "limit of 2^25"),
        ("A/asd=9", ErrorKind::NoData, "longer than any run"),
        (
            "A/asd=1,mode",
            ErrorKind::NotFound,
            "neither median nor mean",
        ),
        (
            "A/asd=1/during=N=1",
            ErrorKind::NotFound,
            "for a series in time",
        ),
        (
            "A/asd=1/with=N",
            ErrorKind::NotFound,
            "for a series in time",
        ),
        ("A/transfer=1", ErrorKind::NotFound, "exactly two channels"),
        (
            "A/with=N/with=A/transfer=1",
            ErrorKind::NotFound,
            "exactly two channels",
        ),
    ] {
        let (own_kind, message) = view.failure(&format!("a.gwf/channels/{path}"));
        assert_eq!(own_kind, kind, "{path}: {message}");
        assert_mentions(&message, &[cause]);
    }
    let long = Scratch::new();
    for start in [1000, 201_000] {
        long.put(
            &format!("X-R-{start}-200000.gwf"),
            frame_of(start, 1, &[sampled("A", 16_384, 1, f64::sin)]),
        );
    }
    let (_, message) = long
        .view("survey=never")
        .failure("@all/X-R/channels/A/1000..+300000/asd=8");
    assert_mentions(&message, &["limit of 16 GiB in TMPDIR; take the mean"]);
    assert_eq!(
        view.json("a.gwf/channels/N/finite/asd=1/info.json")["averages"],
        5 + 8
    );
}

#[test]
fn a_spectrum_is_computed_at_its_first_read_and_only_once() {
    let scratch = crate::promises::archive(200, 16_384);
    let view = scratch.view("cache-size=16M");
    let path = format!("{}/1000../asd=1", crate::promises::STRAIN);
    view.0.stat(format!("{path}/data.txt")).unwrap();
    view.json(&format!("{path}/info.json"));
    assert_eq!(view.counter("blocks_decoded"), 0);
    view.bytes(&format!("{path}/data.txt"));
    let bytes_read = view.counter("bytes_read");
    view.bytes(&format!("{path}/plot.png"));
    view.bytes(&format!("{path}/10..20Hz/data.h5"));
    assert_eq!(view.counter("bytes_read"), bytes_read);
}
