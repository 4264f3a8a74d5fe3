//! Every step on data as detectors give it. A result is compared with the direct sum over its taps, or by hand.

use gwfs::ErrorKind;
use serde_json::json;

use crate::steps::{A, START, bytes_of, recording, samples, tone, worst};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, FLOAT32, FLOAT64, INT32, INT64, Writer};

const RATE: usize = 256;
const SECONDS: usize = 32;
const FILTERS: [(&str, f64); 7] = [
    ("highpass=10", 0.0),
    ("bandpass=10..20", 0.0),
    ("lowpass=30", 1.0),
    ("notch=60,120", 1.0),
    ("resample=64", 1.0),
    ("resample=100", 1.0),
    ("resample=640", 1.0),
];

/// Uniform, with a variance of 1, and the same for the same time.
pub fn noise(time: f64) -> f64 {
    let mut seeds = fastrand::Rng::with_seed(time.to_bits().swap_bytes());
    (seeds.fork().f64() - 0.5) * 12f64.sqrt()
}

pub fn mean_and_deviation(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let values = Vec::from_iter(values);
    let count = values.len() as f64;
    let mean = values[0] + values.iter().map(|value| value - values[0]).sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (mean, (squares / count).sqrt())
}

/// The values as that type holds them, and a view of them.
fn stored(kind: u16, signal: impl Fn(f64) -> f64) -> (Vec<f64>, View) {
    let wanted = (0..RATE * SECONDS).map(|n| signal(n as f64 / RATE as f64));
    let (values, bytes): (Vec<f64>, Vec<Vec<u8>>) = wanted
        .map(|value| match kind {
            FLOAT32 => (f64::from(value as f32), (value as f32).to_le_bytes().into()),
            INT32 => (f64::from(value as i32), (value as i32).to_le_bytes().into()),
            INT64 => ((value as i64) as f64, (value as i64).to_le_bytes().into()),
            _ => (value, value.to_le_bytes().into()),
        })
        .unzip();
    let channel = Channel {
        kind,
        count: values.len() as u64,
        ..Channel::plain("A", RATE as f64, bytes.concat())
    };
    let file = Writer::new(8, false).frame(START, SECONDS as f64, &[channel]);
    (values, Scratch::with("a.gwf", file.finish()).into_view(""))
}

type Input = (&'static str, u16, fn(f64) -> f64);

fn until_12(time: f64, value: f64) -> f64 {
    if time < 12.0 { value } else { noise(time) }
}

const INPUTS: [Input; 13] = [
    ("constant", FLOAT64, |_| 0.1),
    ("zeros", FLOAT32, |_| 0.0),
    ("railed", FLOAT64, |time| until_12(time, 4.6)),
    ("railed at 1e30", FLOAT32, |time| until_12(time, 1e30)),
    ("zeroed", FLOAT64, |time| until_12(time, 0.0)),
    ("NaN", FLOAT64, |time| until_12(time, f64::NAN)),
    ("infinite", FLOAT32, |time| until_12(time, f64::INFINITY)),
    ("one sample of 1e300", FLOAT64, |time| match time {
        6.0 => 1e300,
        _ => noise(time),
    }),
    ("offset", FLOAT64, |time| 8e7 + noise(time)),
    ("strain in float32", FLOAT32, |time| 1e-24 * noise(time)),
    ("full scale", INT32, |time| 1e10 * noise(time)),
    ("near the top", INT32, |time| {
        2_147_483_600.0 + 20.0 * noise(time)
    }),
    ("large int64", INT64, |time| 1e12 + 100.0 * noise(time)),
];

#[test]
fn every_filter_gives_the_sum_over_its_taps_and_no_offset_leaks() {
    for (name, kind, signal) in INPUTS {
        let (input, view) = stored(kind, signal);
        for (step, gain) in FILTERS {
            let series = format!("{A}/{step}");
            let taps: Vec<f64> = rows(&view.text(&format!("{series}/filter.txt")))
                .iter()
                .map(|row| row[0].parse().unwrap())
                .collect();
            let info = view.json(&format!("{series}/info.json"));
            let fine_rate = info["steps"][0]["taps_per_second"].as_f64().unwrap();
            let up = fine_rate as usize / RATE;
            for (time, value) in samples(&view, &series).into_iter().step_by(7) {
                let first = (time * fine_rate).round() as usize - taps.len() / 2;
                let met = (first.next_multiple_of(up)..first + taps.len()).step_by(up);
                let (weights, window): (Vec<f64>, Vec<f64>) =
                    met.map(|at| (taps[at - first], input[at / up])).unzip();
                if !window.iter().all(|value| value.is_finite()) {
                    assert!(!value.is_finite(), "{name}, {step} at {time}");
                    continue;
                }
                // Summed from a sample of its own, the right answer owes nothing to the gain of the taps at 0 Hz.
                let base = window
                    .iter()
                    .copied()
                    .min_by(|a, b| a.abs().total_cmp(&b.abs()));
                let base = base.unwrap();
                let terms = weights.iter().zip(&window);
                let excess: f64 = terms.map(|(tap, value)| tap * (value - base)).sum();
                let spread = worst(window.iter().map(|value| value - base));
                let allowed = 1e-8 * spread
                    + if spread > 0.0 {
                        1e-14 * base.abs()
                    } else {
                        0.0
                    };
                assert!(
                    (value - gain * base - excess).abs() <= allowed,
                    "{name}, {step} at {time}: {value}"
                );
            }
        }
    }
}

#[test]
fn whitening_gives_unit_variance_where_there_is_noise_or_is_refused() {
    for (name, kind, signal) in INPUTS {
        let (_, view) = stored(kind, signal);
        if ["constant", "zeros"].contains(&name) {
            // A filter before it must not make noise of rounding error.
            for steps in ["whiten", "highpass=10/whiten", "resample=100/whiten"] {
                let (kind, message) = view.failure(&format!("{A}/{steps}/data.bin"));
                assert_eq!(kind, ErrorKind::NoData);
                assert_mentions(&message, &["no noise", "constant"]);
            }
            continue;
        }
        for steps in ["whiten", "resample=200/whiten"] {
            let sound = samples(&view, &format!("{A}/{steps}/{}..", START + 14));
            let (mean, deviation) = mean_and_deviation(sound.iter().map(|(_, value)| *value));
            assert!(
                mean.abs() < 0.05 && (deviation - 1.0).abs() < 0.1,
                "{name}, {steps}: {mean} and {deviation}"
            );
        }
    }
}

#[test]
fn whitening_makes_nothing_of_rounding_error() {
    let (_, view) = stored(FLOAT32, |time| 8e7 + 3.0 * noise(time));
    let (_, message) = view.failure(&format!("{A}/whiten/data.bin"));
    assert_mentions(&message, &["no more than its rounding error"]);
    // All that is not the tone is rounding error.
    let (_, view) = stored(FLOAT64, tone(45.0));
    let whitened = samples(&view, &format!("{A}/whiten"));
    let gain = whitened[0].1 / tone(45.0)(whitened[0].0);
    let rest = whitened
        .iter()
        .map(|(time, value)| value - gain * tone(45.0)(*time));
    assert!(worst(rest) < 1e-9);
}

#[test]
fn a_strong_line_leaves_no_offset_in_whitened_noise() {
    let (_, view) = stored(FLOAT64, |time| noise(time) + 1e5 * tone(60.1)(time));
    let whitened = samples(&view, &format!("{A}/whiten"));
    let (mean, _) = mean_and_deviation(whitened.iter().map(|(_, value)| *value));
    assert!(mean.abs() < 0.02, "{mean}");
}

#[test]
fn trends_bits_and_finite_are_right_or_refused_on_every_input() {
    for (name, kind, signal) in INPUTS {
        let (input, view) = stored(kind, signal);
        let trend = f64s(&view.bytes(&format!("{A}/trend=1/data.bin")));
        for (found, bin) in trend.chunks(5).zip(input.chunks(RATE)) {
            let numbers: Vec<f64> = bin
                .iter()
                .copied()
                .filter(|value| !value.is_nan())
                .collect();
            assert_eq!(found[4], numbers.len() as f64, "{name}");
            if numbers.is_empty() || numbers[0].is_infinite() {
                assert!(found[..4].iter().all(|value| !value.is_finite()), "{name}");
                continue;
            }
            let size = worst(numbers.iter().copied());
            let in_units = numbers.iter().map(|value| value / size.max(1e-300));
            let (mean, deviation) = mean_and_deviation(in_units);
            let least = numbers.iter().copied().fold(f64::MAX, f64::min);
            let most = numbers.iter().copied().fold(f64::MIN, f64::max);
            assert_eq!([found[1], found[2]], [least, most], "{name}");
            assert!((least..=most).contains(&found[0]), "{name}");
            let errors = [
                found[0] - size * mean,
                found[3] - size * mean.hypot(deviation),
            ];
            assert!(worst(errors) <= 1e-13 * size, "{name}: {found:?}");
        }
        let finite = view.json(&format!("{A}/finite/info.json"));
        let count = input.iter().filter(|value| value.is_finite()).count();
        assert_eq!(finite["shape"][0], count, "{name}");
        let bits = format!("{A}/bit=0/data.bin");
        if input.iter().all(|value| value.fract() == 0.0) {
            let wanted = input.iter().map(|value| (*value as i64 & 1) as u8);
            assert_eq!(view.bytes(&bits), Vec::from_iter(wanted), "{name}");
        } else {
            assert_eq!(view.failure(&bits).0, ErrorKind::NoData, "{name}");
        }
    }
}

#[test]
fn integers_that_float64_cannot_hold_are_not_robbed_of_their_offset() {
    let (_, view) = stored(INT64, |time| 9e18 + 1e4 * noise(time));
    let (_, message) = view.failure(&format!("{A}/highpass=10/data.bin"));
    assert_mentions(&message, &["2^53"]);
    let smooth = samples(&view, &format!("{A}/lowpass=10"));
    assert!(worst(smooth.iter().map(|(_, value)| value / 9e18 - 1.0)) < 1e-14);
}

#[test]
fn one_sample_has_a_trend_and_no_filter() {
    let channel = Channel::plain("A", 256.0, bytes_of(&[3.0]));
    let file = Writer::new(8, false).frame(START, 1.0, &[channel]);
    let view = Scratch::with("a.gwf", file.finish()).into_view("");
    for step in FILTERS.map(|(step, _)| step).into_iter().chain(["whiten"]) {
        let (kind, message) = view.failure(&format!("{A}/{step}/data.bin"));
        assert_eq!(kind, ErrorKind::NoData, "{message}");
    }
    let trend = view.bytes(&format!("{A}/trend=1/data.bin"));
    assert_eq!(f64s(&trend), [3.0, 3.0, 3.0, 3.0, 1.0]);
    assert_eq!(view.bytes(&format!("{A}/finite/bit=1/data.bin")), [1]);
}

#[test]
fn no_level_is_carried_across_a_gap_or_a_stretch_of_nan() {
    let signal = |time: f64| match time {
        ..30.0 => noise(time),
        ..34.0 => f64::NAN,
        ..70.0 => noise(time) + 100.0,
        ..90.0 => noise(time) - 3e4,
        _ => noise(time) + 7e5,
    };
    let view = recording(256, &[(0, 64), (80, 83), (100, 140)], signal).into_view("");
    for step in ["whiten", "highpass=20"] {
        for (start, seconds) in [(1, 26), (36, 26), (81, 1), (101, 36)] {
            let run = format!("{}..+{seconds}", START + start);
            let part = samples(&view, &format!("{A}/{step}/{run}"));
            let (mean, deviation) = mean_and_deviation(part.iter().map(|(_, value)| *value));
            assert!(
                mean.abs() < 0.2 && (deviation - 1.0).abs() < 0.15,
                "{step}/{run}: {mean} and {deviation}"
            );
        }
    }
}

#[test]
fn a_run_that_is_too_short_for_a_filter_is_told() {
    let view = recording(256, &[(0, 3), (10, 40), (50, 52), (60, 90)], noise).into_view("");
    let told =
        |series: &str| view.json(&format!("{A}/{series}/info.json"))["runs_too_short"].clone();
    let first = ["1000000000.000000000", "1000000003.000000000"];
    let second = ["1000000050.000000000", "1000000052.000000000"];
    let both = json!({"count": 2, "seconds": 5.0, "spans": [first, second]});
    assert_eq!(told("notch=60"), both);
    assert_eq!(told("notch=60/trend=1/rms"), both);
    assert_eq!(told("notch=60/+0..+70.padded")["spans"], json!([second]));
    assert_eq!(told("notch=60/+0..+10"), json!(null));
    assert_eq!(told("lowpass=60"), json!(null));
}

#[test]
fn a_state_vector_of_floats_has_bits() {
    let (_, view) = stored(FLOAT32, |time| match time {
        ..10.0 => 2.0,
        ..20.0 => 3.0,
        ..30.0 => -2.0,
        ..31.0 => 2.5,
        _ => 2f64.powi(25),
    });
    let on = |series: &str| view.text(&format!("{A}/{series}/on.txt"));
    assert_eq!(on("bit=0/+0..+30"), "1000000010 1000000020\n");
    assert_eq!(on("+0..+30/bit=40"), "1000000020 1000000030\n");
    assert_eq!(on("+31..+4.padded/bit=25"), "1000000031 1000000032\n");
    let (_, message) = view.failure(&format!("{A}/bit=0/on.txt"));
    assert_mentions(&message, &["2.5 at 1000000030.0", "not whole"]);
    let (_, message) = view.failure(&format!("{A}/bit=0/+31../data.bin"));
    assert_mentions(&message, &["too large"]);
}

#[test]
fn the_limit_on_a_ratio_of_rates_is_as_the_docs_say() {
    let view = recording(16384, &[(0, 2)], tone(5.0)).into_view("");
    let (_, message) = view.failure(&format!("{A}/resample=333.3/info.json"));
    assert_mentions(&message, &["a round rate in between"]);
    for steps in [
        "resample=1000/resample=333.3",
        "resample=24000/resample=23999",
    ] {
        let found = samples(&view, &format!("{A}/{steps}"));
        assert!(worst(found.iter().map(|(time, value)| value - tone(5.0)(*time))) < 1e-4);
    }
}
