//! Whitening and pictures beside glitches, lock losses and trains of pulses.

use std::f64::consts::TAU;
use std::ops::Range;

use fastrand::Rng;

use crate::awkward::mean_and_deviation;
use crate::segments::frame_of;
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::cards;
use gwfs_testing::write::frame::Channel;

/// An epoch of whitening starts at this time.
const START: u32 = 1024;
const CHANNEL: &str = "@channels/A";

fn gaussian(random: &mut Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos()
}

/// A file of red noise. `change` gives each sample from its time since the start and its undisturbed value.
fn recording(rate: u32, seconds: u32, change: impl Fn(f64, f64) -> f64) -> View {
    let mut random = Rng::with_seed(36);
    let (mut values, mut red) = (Vec::new(), 0.0);
    for row in 0..rate * seconds {
        red = 0.9 * red + gaussian(&mut random);
        values.push(change(f64::from(row) / f64::from(rate), red));
    }
    let file = frame_of(
        START,
        seconds,
        &[Channel::plain("A", rate.into(), bytes_of(&values))],
    );
    Scratch::with(&format!("X-R-{START}-{seconds}.gwf"), file).into_view("")
}

fn slice(times: &Range<f64>) -> String {
    format!(
        "{}..{}",
        f64::from(START) + times.start,
        f64::from(START) + times.end
    )
}

fn deviation(view: &View, series: &str, times: Range<f64>) -> f64 {
    let bytes = view.bytes(&format!("{series}/{}/data.bin", slice(&times)));
    mean_and_deviation(f64s(&bytes)).1
}

#[test]
fn each_side_of_a_lasting_change_is_whitened_by_its_own_noise() {
    for (factor, times) in [
        (1e4, 300.0..768.0),
        (1e-4, 300.7..768.0),
        (1.5, 257.0..768.0),
        (3.0, 0.0..381.3),
        (1e12, 250.0..280.0),
        (0.01, 250.0..270.0),
        (100.0, 14.0..768.0),
        (100.0, 748.0..768.0),
    ] {
        let view = recording(256, 768, louder(times.clone(), factor));
        let is_near_change = |start: f64| {
            [times.start, times.end]
                .iter()
                .any(|edge| (start - 5.0..start + 9.0).contains(edge))
        };
        for series in [
            format!("{CHANNEL}/whiten"),
            format!("X-R-{START}-768.gwf/channels/A/whiten"),
        ] {
            for start in (1..760)
                .step_by(4)
                .map(f64::from)
                .filter(|start| !is_near_change(*start))
            {
                let found = deviation(&view, &series, start..start + 4.0);
                assert!(
                    (0.8..1.3).contains(&found),
                    "{factor} in {times:?}: {found} at {start}"
                );
            }
        }
    }
}

#[test]
fn an_event_stays_loud_and_nothing_before_a_change_is_touched() {
    for (factor, times) in [
        (1e3, 300.0..306.0),
        (1e3, 301.3..768.0),
        (1e-3, 301.3..768.0),
    ] {
        let view = recording(256, 768, louder(times.clone(), factor));
        let whitened = format!("{CHANNEL}/whiten");
        let before = deviation(&view, &whitened, times.start - 3.0..times.start - 1.0);
        assert!((0.8..1.3).contains(&before), "{factor}: {before}");
        let loud = if times.end < 768.0 {
            times.end - 2.0
        } else {
            times.start
        };
        assert_eq!(
            deviation(&view, &whitened, loud..loud + 1.0) > 100.0,
            factor > 1.0
        );
    }
}

#[test]
fn a_series_that_was_sliced_first_has_one_asd() {
    let view = recording(256, 400, louder(300.0..400.0, 1e4));
    let whitened = format!("{CHANNEL}/{}/whiten", slice(&(0.0..400.0)));
    let ratio =
        deviation(&view, &whitened, 310.0..390.0) / deviation(&view, &whitened, 10.0..290.0);
    assert!((0.9e4..1.1e4).contains(&ratio), "{ratio}");
    let taps = |time: f64| {
        view.text(&format!(
            "{CHANNEL}/whiten/{}/filter.txt",
            slice(&(time..time + 1.0))
        ))
    };
    assert!(taps(260.0) == taps(290.0) && taps(290.0) != taps(310.0));
}

/// The green of each pixel inside the axes, row by row from the top. It rises all along the colour bar.
fn brightness(png: &[u8]) -> Vec<Vec<u8>> {
    let (pixels, _) = rgb_pixels(png);
    let greens = |row: &[u8]| Vec::from_iter((100..900).map(|column| row[3 * column + 1]));
    pixels.chunks(3000).skip(44).take(396).map(greens).collect()
}

/// The mean and the greatest brightness in the columns of some times, in the Q-scan of `shown`.
fn brightness_in(view: &View, shown: &Range<f64>, times: &Range<f64>) -> (f64, u8) {
    let picture = brightness(&view.bytes(&format!("{CHANNEL}/{}/spectrogram.png", slice(shown))));
    let column = |time: f64| (800.0 * (time - shown.start) / (shown.end - shown.start)) as usize;
    // The upper third lies above 70 Hz, where no tile is longer than 0.65 s.
    let pixels = picture[..132]
        .iter()
        .flat_map(|row| &row[column(times.start)..column(times.end)]);
    let (mean, _) = mean_and_deviation(pixels.clone().map(|pixel| f64::from(*pixel)));
    (mean, *pixels.max().unwrap())
}

type Change = Box<dyn Fn(f64, f64) -> f64>;

fn glitch(at: f64, height: f64) -> Change {
    Box::new(move |time, value| value + height * (-((time - at) / 0.002).powi(2)).exp())
}

fn louder(times: Range<f64>, factor: f64) -> Change {
    Box::new(move |time, value| {
        if times.contains(&time) {
            factor * value
        } else {
            value
        }
    })
}

#[test]
fn an_event_outside_a_q_scan_leaves_it_as_it_is() {
    let shown = 20.0..23.5;
    let (quiet_mean, _) = brightness_in(&recording(1024, 48, |_, value| value), &shown, &shown);
    let changes = [
        glitch(25.3, 1e5),
        glitch(18.2, 1e30),
        louder(25.3..48.0, 1e4),
        louder(0.0..18.2, 1e9),
        louder(25.3..48.0, 5.0),
        louder(25.3..48.0, 1e-4),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let (mean, most) = brightness_in(&recording(1024, 48, change), &shown, &shown);
        assert!(
            (0.75..1.25).contains(&(mean / quiet_mean)),
            "{number}: {mean} for {quiet_mean}"
        );
        assert!(most < 200, "{number}: {most}");
    }
}

#[test]
fn an_event_inside_a_q_scan_is_bright_and_keeps_to_its_own_time() {
    // The second picture begins where the data do, so that the transform joins its start to the lock loss.
    for shown in [16.0..24.0, 0.0..8.0] {
        let at = shown.start + 5.0;
        let small_glitch = glitch(at - 3.5, 40.0);
        let lock_loss = louder(at..48.0, 1e8);
        let both: Change = Box::new(move |time, value| lock_loss(time, small_glitch(time, value)));
        for (number, change) in [
            glitch(at, 1e5),
            glitch(at, 1e20),
            louder(at..48.0, 1e4),
            both,
        ]
        .into_iter()
        .enumerate()
        {
            let view = recording(1024, 48, change);
            for times in [shown.start..at - 4.2, at - 2.8..at - 1.7] {
                let (mean, most) = brightness_in(&view, &shown, &times);
                // Noise has a mean of 1.4 on a colour bar that ends at 100.
                assert!(
                    (2.0..10.0).contains(&mean) && most < 80,
                    "{number} in {times:?}: {mean}, {most}"
                );
            }
            assert!(
                brightness_in(&view, &shown, &(at..at + 0.02)).1 > 220,
                "{number}"
            );
        }
    }
}

#[test]
fn a_waterfall_from_excerpts_draws_no_period_that_the_pulses_lack() {
    // A pulse fills the first eighth of every 35th part of the time. One channel has 2^27 samples, so an eighth is read.
    let (samples, pulses) = (1usize << 27, 35);
    let period = samples / pulses;
    let scratch = Scratch::new();
    let header = cards(&format!(
        "BLOCSIZE={} OBSNCHAN=1 NPOL=1 PIPERBLK=1 PKTIDX=0",
        2 * samples
    ));
    let file = std::fs::File::create(scratch.at("a.0000.raw")).unwrap();
    file.set_len((header.len() + 2 * samples) as u64).unwrap();
    let write = |bytes: &[u8], offset: usize| {
        std::os::unix::fs::FileExt::write_all_at(&file, bytes, offset as u64).unwrap()
    };
    write(&header, 0);
    let mut pulse = vec![0; 2 * (period / 8)];
    Rng::with_seed(1).fill(&mut pulse);
    for number in 0..pulses {
        write(&pulse, header.len() + 2 * number * period);
    }
    let picture = brightness(&scratch.view("").bytes("a.0000.raw/waterfall.png"));
    let is_bright = Vec::from_iter(picture.iter().map(|row| row[400] > 20));
    let starts = Vec::from_iter((1..396).filter(|row| is_bright[*row] && !is_bright[row - 1]));
    let spacings = Vec::from_iter(starts.windows(2).map(|pair| (pair[1] - pair[0]) as f64));
    assert!(spacings.len() >= 3, "{starts:?}");
    // The marks must not march in step, unless that is the step of the pulses.
    let (mean, deviation) = mean_and_deviation(spacings);
    assert!(
        deviation > 0.3 * mean || mean < 1.2 * 396.0 / 35.0,
        "{starts:?}"
    );
}
