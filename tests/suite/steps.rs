//! Filters, resampling, trends and bits. The expected values are those of tones and ramps, worked out by hand.

use std::f64::consts::TAU;

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::frame::{Adc, Channel, INT32, Writer, ramp_file};

pub const START: u32 = 1_000_000_000;
pub const A: &str = "a.gwf/channels/A";

pub fn bytes_of(values: &[f64]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|value| value.to_le_bytes())
        .collect()
}

/// A frame for each span, in seconds from START, of a function of those seconds.
pub fn recording(rate: u32, spans: &[(u32, u32)], signal: impl Fn(f64) -> f64) -> Scratch {
    let mut writer = Writer::new(8, false);
    for &(start, end) in spans {
        let values: Vec<f64> = (start * rate..end * rate)
            .map(|n| signal(f64::from(n) / f64::from(rate)))
            .collect();
        writer = writer.frame(
            START + start,
            (end - start).into(),
            &[Channel::plain("A", rate.into(), bytes_of(&values))],
        );
    }
    Scratch::with("a.gwf", writer.finish())
}

/// The seconds from START and the value of each sample.
pub fn samples(view: &View, series: &str) -> Vec<(f64, f64)> {
    let rate = view.json(&format!("{series}/info.json"))["sample_rate"]
        .as_f64()
        .unwrap();
    let mut times = Vec::new();
    for run in rows(&view.text(&format!("{series}/segments.txt"))) {
        let (seconds, fraction) = run[0].split_once('.').unwrap();
        let start = (seconds.parse::<i64>().unwrap() - i64::from(START)) as f64
            + fraction.parse::<f64>().unwrap() / 1e9;
        times.extend((0..run[3].parse().unwrap()).map(|n: u32| start + f64::from(n) / rate));
    }
    let values = f64s(&view.bytes(&format!("{series}/data.bin")));
    assert!(!values.is_empty() && values.len() == times.len());
    times.into_iter().zip(values).collect()
}

pub fn tone(frequency: f64) -> impl Fn(f64) -> f64 + Copy {
    move |time| (TAU * frequency * time + 0.3).cos()
}

/// The greatest in size. A NaN counts as worse than any.
pub fn worst(errors: impl IntoIterator<Item = f64>) -> f64 {
    let sizes = errors.into_iter().map(f64::abs);
    sizes.max_by(f64::total_cmp).unwrap()
}

/// The furthest that a unit tone comes out from `gain` times itself. A delay shows as much as a wrong gain.
fn tone_error(step: &str, frequency: f64, gain: f64) -> f64 {
    let view = recording(1024, &[(0, 16)], tone(frequency)).into_view("");
    let errors = samples(&view, &format!("{A}/{step}"))
        .into_iter()
        .map(|(time, value)| (value - gain * tone(frequency)(time)).abs());
    worst(errors)
}

#[test]
fn tones_pass_with_no_delay_or_are_stopped() {
    let cases: [(&str, &[f64], &[f64], f64); 14] = [
        (
            "lowpass=100",
            &[0.0, 37.0, 100.0],
            &[125.0, 126.3, 511.0],
            1e-6,
        ),
        ("lowpass=480", &[0.0, 480.0], &[], 1e-6),
        (
            "highpass=20",
            &[20.0, 20.4, 512.0],
            &[0.0, 14.8, 15.0],
            1e-6,
        ),
        (
            "bandpass=35..350",
            &[35.0, 200.0, 350.0],
            &[0.0, 26.25, 428.75, 500.0],
            1e-6,
        ),
        (
            "BandPass=0.1..0.104kHz",
            &[100.0, 104.0],
            &[75.0, 99.0, 105.0],
            1e-6,
        ),
        ("bandpass=20..+30", &[20.0, 45.0, 50.0], &[15.0, 57.5], 1e-6),
        ("bandpass=79..81,2", &[79.0, 81.0], &[77.0, 83.0], 1e-6),
        ("bandpass=35..350%2C35", &[35.0, 350.0], &[0.0, 385.0], 1e-6),
        (
            "notch=60,120,120.3,121.5,0.4",
            &[1.4, 59.0, 61.0, 119.0, 122.5],
            &[0.4, 60.0, 120.0, 120.3, 121.5],
            1e-3,
        ),
        (
            "resample=256",
            &[0.0, 50.0, 115.2],
            &[140.8, 142.0, 400.0],
            1e-6,
        ),
        ("resample=900", &[3.0, 405.0], &[495.0, 511.0], 1e-6),
        ("resample=3072", &[3.0, 460.8], &[], 1e-6),
        ("resample=100:3", &[15.0], &[18.34, 300.0], 1e-6),
        ("resample=1024", &[3.0, 511.0], &[], 1e-6),
    ];
    for (step, passed, stopped, leak) in cases {
        for &frequency in passed {
            let error = tone_error(step, frequency, 1.0);
            assert!(error < 1e-4, "{step} changes {frequency} Hz by {error}");
        }
        for &frequency in stopped {
            let error = tone_error(step, frequency, 0.0);
            assert!(error < leak, "{step} leaves {error} of {frequency} Hz");
        }
    }
}

#[test]
fn a_filter_invents_nothing_at_an_end_or_a_gap() {
    let view = recording(256, &[(0, 8), (9, 10), (12, 20)], |time| {
        if time < 10.0 { 1.0 } else { 1e3 }
    })
    .into_view("");
    let series = format!("{A}/lowpass=10");
    let taps: Vec<f64> = view
        .text(&format!("{series}/filter.txt"))
        .lines()
        .map(|line| line.trim().parse().unwrap())
        .collect();
    assert!(
        taps.len() % 2 == 1
            && taps.iter().eq(taps.iter().rev())
            && (taps.iter().sum::<f64>() - 1.0).abs() < 1e-5
    );
    let half = taps.len() as u32 / 2;
    let kept =
        |start: u32| (256 * start + half..256 * (start + 8) - half).map(|n| f64::from(n) / 256.0);
    let found = samples(&view, &series);
    assert!(
        found
            .iter()
            .map(|(time, _)| *time)
            .eq(kept(0).chain(kept(12)))
    );
    assert!(
        found
            .iter()
            .all(|(time, value)| (value / if *time < 10.0 { 1.0 } else { 1e3 } - 1.0).abs() < 1e-5)
    );
    assert_eq!(
        view.json(&format!("{series}/info.json"))["steps"][0]["taps"],
        taps.len()
    );
}

#[test]
fn a_nan_or_padding_spoils_only_what_the_filter_reaches() {
    let view = recording(256, &[(0, 20), (21, 40)], |time| {
        if time == 10.0 { f64::NAN } else { 1.0 }
    })
    .into_view("");
    for step in ["lowpass=20", "resample=100"] {
        let series = format!("{A}/+0..+40.padded/{step}");
        let facts = &view.json(&format!("{series}/info.json"))["steps"][0];
        let reach = (facts["taps"].as_u64().unwrap() / 2) as f64
            / facts["taps_per_second"].as_f64().unwrap()
            + 1e-9;
        for (time, value) in samples(&view, &series) {
            let is_reached = (time - 10.0).abs() <= reach
                || (20.0 - reach..=21.0 - 1.0 / 256.0 + reach).contains(&time);
            assert_eq!(value.is_nan(), is_reached, "{step} at {time}");
        }
    }
}

#[test]
fn no_value_or_time_depends_on_the_slicing() {
    let noise = |time: f64| fastrand::Rng::with_seed(time.to_bits()).f64() - 0.5;
    let view = recording(1024, &[(0, 150), (150, 300)], noise).into_view("cache-size=1M");
    let mut random = fastrand::Rng::with_seed(1);
    for step in [
        "highpass=10",
        "notch=50",
        "resample=300",
        "resample=2560",
        "resample=16",
        "trend=0.7/max",
    ] {
        let whole = samples(&view, &format!("{A}/{step}"));
        for _ in 0..4 {
            let slice = format!(
                "+{:.4}..+{:.4}",
                200.0 * random.f64(),
                20.0 + 70.0 * random.f64()
            );
            let part = samples(&view, &format!("{A}/{slice}/{step}"));
            // The first and the last bin of a trend are partial.
            for (time, value) in &part[1..part.len() - 1] {
                let (own_time, own) =
                    whole[whole.partition_point(|(other, _)| *other < time - 1e-7)];
                assert!(
                    (own_time - time).abs() < 1e-7 && (own - value).abs() < 1e-12,
                    "{slice}/{step} at {time}"
                );
            }
        }
    }
}

#[test]
fn a_resampled_series_keeps_the_lag_of_its_input() {
    let values: Vec<f64> = (0..3000).map(f64::from).collect();
    let text: String = values.iter().map(|value| format!("0 {value} ")).collect();
    let series = format!(
        "<LIGO_LW Name='REAL8TimeSeries'><Time Name='epoch' Type='GPS'>100.0037</Time><Array Name='x' Type='real_8'>\
         <Dim Scale='0.01'>3000</Dim><Dim>2</Dim><Stream Delimiter=' '>{text}</Stream></Array></LIGO_LW>"
    );
    let view = Scratch::with("a.xml", gwfs_testing::write::document(&series)).into_view("");
    for row in rows(&view.text("a.xml/channels/REAL8TimeSeries/x/resample=25/data.txt")) {
        let (time, value): (f64, f64) = (row[0].parse().unwrap(), row[1].parse().unwrap());
        assert!(((time - 100.0037) * 100.0 - value).abs() < 0.01, "{row:?}");
    }
}

#[test]
fn whitened_noise_has_unit_variance_and_no_colour() {
    let mut random = fastrand::Rng::with_seed(1);
    let white: Vec<f64> = std::iter::repeat_with(|| random.f64() - 0.5)
        .take(401 * 256)
        .collect();
    let noise = |time: f64| white[(time * 256.0) as usize];
    let coloured = |time: f64| 1e-21 * (5.0 + noise(time) + 0.8 * noise(time + 1.0 / 256.0));
    let view = recording(256, &[(0, 400)], coloured).into_view("");
    let values: Vec<f64> = samples(&view, &format!("{A}/whiten"))
        .into_iter()
        .map(|(_, value)| value)
        .collect();
    assert_eq!(values.len(), 398 * 256);
    let moment = |lag: usize| {
        values
            .iter()
            .zip(&values[lag..])
            .map(|(a, b)| a * b)
            .sum::<f64>()
            / values.len() as f64
    };
    assert!(
        (moment(0) - 1.0).abs() < 0.03 && moment(1).abs() < 0.03,
        "{} {}",
        moment(0),
        moment(1)
    );
    assert_eq!(view.json(&format!("{A}/whiten/info.json"))["unit"], "");
}

#[test]
fn a_trend_has_bins_on_gps_multiples_and_counts_only_samples() {
    let view = recording(2, &[(0, 7), (8, 9), (20, 22)], |time| {
        if time == 2.5 || time >= 20.0 {
            f64::NAN
        } else {
            time
        }
    })
    .into_view("");
    // START is 1 more than a multiple of 3.
    let trend = format!("{A}/trend=3");
    let text = |name: &str| view.text(&format!("{trend}/{name}/data.txt"));
    let column = |name: &str, number: usize| {
        rows(&text(name))
            .iter()
            .map(|row| row[number].to_owned())
            .collect::<Vec<_>>()
    };
    let starts = [
        999_999_999,
        1_000_000_002,
        1_000_000_005,
        1_000_000_008,
        1_000_000_020,
    ];
    assert_eq!(
        column("n", 0),
        starts.map(|start| format!("{start}.000000000"))
    );
    assert_eq!(column("n", 1), ["4", "5", "4", "2", "0"]);
    assert_eq!(column("mean", 1), ["0.75", "3.4", "5.75", "8.25", "nan"]);
    assert_eq!(column("min", 1), ["0.0", "2.0", "5.0", "8.0", "nan"]);
    assert_eq!(column("max", 1), ["1.5", "4.5", "6.5", "8.5", "nan"]);
    assert_eq!(column("rms", 1)[0], 0.875_f64.sqrt().to_string());
    assert_eq!(
        view.bytes(&format!("{trend}/1000000002..+6/max/data.bin")),
        bytes_of(&[4.5, 6.5])
    );
    assert_eq!(
        view.bytes(&format!("{A}/+0..+30.padded/trend=1min/n/data.bin")),
        [15i64, 0].map(i64::to_le_bytes).concat()
    );
}

fn states(values: &[i32], slope: f32) -> Scratch {
    let channel = Channel {
        kind: INT32,
        count: values.len() as u64,
        adc: Some(Adc {
            slope,
            data_valid: 0,
        }),
        ..Channel::plain(
            "A",
            2.0,
            values
                .iter()
                .flat_map(|value| value.to_le_bytes())
                .collect(),
        )
    };
    let seconds = values.len() as u32 / 2;
    let writer = Writer::new(8, false).frame(START, seconds.into(), std::slice::from_ref(&channel));
    Scratch::with(
        "a.gwf",
        writer
            .frame(START + seconds + 1, seconds.into(), &[channel])
            .finish(),
    )
}

#[test]
fn a_bit_tells_when_it_is_set() {
    let view = states(&[512, 3, 512, -1], 1.0).into_view("");
    assert_eq!(
        view.bytes(&format!("{A}/bit=9/data.bin")),
        [1, 0, 1, 1, 1, 0, 1, 1]
    );
    let on = "1000000000 1000000000.5\n1000000001 1000000002\n1000000003 1000000003.5\n1000000004 1000000005\n";
    assert_eq!(view.text(&format!("{A}/bit=9/on.txt")), on);
    assert_eq!(view.text(&format!("{A}/+0..+5.padded/bit=9/on.txt")), on);
    assert_eq!(
        view.text(&format!("{A}/bit=31/+0..+2/on.txt")),
        "1000000001.5 1000000002\n"
    );
    assert_eq!(
        view.text(&format!("{A}/+0..+5.padded/trend=10/min/data.txt"))
            .trim(),
        "1000000000.000000000 -1.0"
    );
}

#[test]
fn finite_turns_nan_into_gaps() {
    let view = recording(4, &[(0, 4)], |time| {
        if (1.0..2.5).contains(&time) {
            f64::NAN
        } else {
            time
        }
    })
    .into_view("");
    let segments = "1000000000.000000000 1000000001.000000000 0 4\n1000000002.500000000 1000000004.000000000 4 6\n";
    assert_eq!(view.text(&format!("{A}/finite/segments.txt")), segments);
    assert!(
        samples(&view, &format!("{A}/finite"))
            .iter()
            .all(|(time, value)| time == value)
    );
    assert_eq!(
        view.failure(&format!("{A}/+1..+1/finite/info.json")).0,
        ErrorKind::NoData
    );
}

#[test]
fn a_result_has_a_native_file_and_no_stale_calibration() {
    let view = states(&(0..400).collect::<Vec<_>>(), 2.0).into_view("");
    for step in [
        "lowpass=0.5",
        "calibrated/resample=1",
        "trend=4/rms",
        "trend=4/n",
        "bit=1",
    ] {
        let series = format!("{A}/{step}");
        let info = view.json(&format!("{series}/info.json"));
        assert!(
            info.get("slope").is_none() && info.get("FrAdcData").is_none(),
            "{info}"
        );
        assert!(!view.names(&series).contains(&"calibrated".into()));
        let native = Scratch::with("n.gwf", view.bytes(&view.only(&series, ".gwf")));
        assert_eq!(
            native
                .view("verify=always")
                .text("n.gwf/channels/A/data.txt"),
            view.text(&format!("{series}/data.txt"))
        );
        assert_eq!(
            native.view("").json("n.gwf/channels/A/info.json")["kind"],
            "proc"
        );
    }
    let steps = &view.json(&format!("{A}/trend=2/mean/finite/+0..+20/info.json"))["steps"];
    assert_eq!(
        *steps,
        json!([{"name": "trend=2", "samples_per_bin": 4.0, "statistic": "mean"}, {"name": "finite"}])
    );
}

#[test]
fn an_impossible_step_fails_with_its_cause() {
    let view = recording(256, &[(0, 3)], tone(5.0)).into_view("");
    for (step, kind, cause) in [
        (
            "lowpass=128",
            ErrorKind::NoData,
            "Nyquist frequency, 128 Hz",
        ),
        ("notch=10,-1", ErrorKind::NoData, "Nyquist"),
        ("bandpass=50..20", ErrorKind::NoData, "backwards"),
        ("highpass=1", ErrorKind::NoData, "longer than any run"),
        ("whiten", ErrorKind::NoData, "needs 4 s"),
        ("highpass=1e-300", ErrorKind::NoData, "limit of 2^21 taps"),
        (
            "resample=255.999999",
            ErrorKind::NoData,
            "limit of 2^21 taps",
        ),
        ("resample=0", ErrorKind::NoData, "a rate lies between"),
        ("trend=1ms", ErrorKind::NoData, "shorter than a sample"),
        ("bit=64", ErrorKind::NoData, "the bits 0 to 63"),
        ("bandpass=20..50,21", ErrorKind::NoData, "at most LOW"),
        ("bandpass=20..50,0", ErrorKind::NoData, "above 0"),
        (
            "trend=1/lowpass=0.1",
            ErrorKind::NotFound,
            "one value a sample",
        ),
        ("bandpass=35", ErrorKind::NotFound, "LOW..HIGH"),
        ("lowpass=fast", ErrorKind::NotFound, "not a frequency"),
        ("smooth=3", ErrorKind::NotFound, "the steps are highpass="),
    ] {
        let (found, message) = view.failure(&format!("{A}/{step}/info.json"));
        assert_eq!(found, kind, "{message}");
        assert_mentions(&message, &[step.rsplit('/').next().unwrap(), cause]);
    }
}

#[test]
fn a_step_computes_only_what_is_read_also_in_a_join() {
    let scratch = Scratch::new();
    for start in (1000..1800).step_by(8) {
        scratch.put(&format!("X-R-{start}-8.gwf"), ramp_file(start, 8, 4096));
    }
    let view = scratch.view("");
    let series = "@all/X-R/channels/X1:A/lowpass=100/resample=512";
    for name in view.names(series) {
        view.0.stat(format!("{series}/{name}")).unwrap();
    }
    view.0
        .stat("@all/X-R/channels/X1:A/whiten/filter.txt")
        .unwrap();
    assert_eq!(view.counter("blocks_decoded"), 0);
    let first = f64s(&view.bytes(&format!("{series}/1400..+1/data.bin")))[0];
    assert!(
        (first / (1400.0 * 4096.0 / 3.0) - 1.0).abs() < 1e-5,
        "{first}"
    );
    assert!(view.counter("blocks_decoded") < 20);
}

#[test]
fn one_pass_gives_all_of_a_trend_though_its_input_outgrows_the_cache() {
    let scratch = Scratch::new();
    for start in (1000..2536).step_by(8) {
        scratch.put(&format!("X-R-{start}-8.gwf"), ramp_file(start, 8, 16384));
    }
    let view = scratch.view("cache-size=16M");
    let statistic = |name| view.bytes(&format!("@all/X-R/channels/X1:A/trend=1/{name}/data.bin"));
    statistic("mean");
    let after_one_pass = view.counter("bytes_read");
    assert!(after_one_pass > 64 << 20);
    assert_eq!(statistic("n"), 16384i64.to_le_bytes().repeat(1536));
    assert_eq!(view.counter("bytes_read"), after_one_pass);
}
