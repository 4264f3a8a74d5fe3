//! A join of files equals the recording that they were cut from, however it was cut, and whatever state the saved index
//! is in.

use fastrand::Rng;
use gwfs::ErrorKind;
use serde_json::json;

use crate::saved::in_each_state;
use crate::support::*;
use gwfs_testing::write::frame::{Adc, Channel, Writer};
use gwfs_testing::write::{Sft, gzip, sfts, table};

const START: u32 = 1000;
const SECONDS: usize = 20;
const CHANNELS: [&str; 3] = ["X1:A", "X1:B", "X1:C"];

/// One second of one channel.
#[derive(Clone, Copy)]
struct Second {
    rate: usize,
    unit: &'static str,
    adc: Adc,
}

/// Each sample tells its channel and its time.
fn sample(channel: usize, time: f64) -> f64 {
    1e6 * channel as f64 + time
}

fn random_channel(random: &mut Rng) -> Vec<Option<Second>> {
    let mut current = Second {
        rate: 4,
        unit: "m",
        adc: Adc {
            slope: 1.0,
            data_valid: 0,
        },
    };
    let mut seconds = Vec::new();
    for _ in 0..SECONDS {
        match random.u8(..24) {
            0 => current.rate = 12 - current.rate,
            1 => current.unit = if current.unit == "m" { "mm" } else { "m" },
            2..6 => current.adc.slope = f32::from(random.u8(1..4)),
            _ => {}
        }
        current.adc.data_valid = if random.u8(..8) == 0 { 0xBAD } else { 0 };
        seconds.push((random.u8(..7) > 0).then_some(current));
    }
    seconds
}

fn frame_file(recording: &[Vec<Option<Second>>], seconds: std::ops::Range<usize>) -> Vec<u8> {
    let mut writer = Writer::new(8, false);
    let has_toc = !seconds.end.is_multiple_of(3);
    for second in seconds {
        let mut channels = Vec::new();
        for (number, name) in CHANNELS.into_iter().enumerate() {
            let Some(Second { rate, unit, adc }) = recording[number][second] else {
                continue;
            };
            let values = (0..rate).flat_map(|row| {
                sample(number, second as f64 + row as f64 / rate as f64).to_le_bytes()
            });
            channels.push(Channel {
                unit,
                adc: Some(adc),
                ..Channel::plain(name, rate as f64, values.collect())
            });
        }
        writer = writer.frame(START + second as u32, 1.0, &channels);
    }
    match has_toc {
        true => writer.finish_with_toc(),
        false => writer.finish(),
    }
}

fn same(a: &[f64], b: &[f64]) -> bool {
    format!("{a:?}") == format!("{b:?}")
}

/// Compares one slice with the model, and says whether it has data.
fn compare_slice(
    view: &View,
    number: usize,
    model: &[Option<Second>],
    quarters: std::ops::Range<usize>,
    padded: bool,
) -> bool {
    let [from, to] =
        [quarters.start, quarters.end].map(|quarter| f64::from(START) + quarter as f64 / 4.0);
    let slice = format!(
        "@all/X-R/channels/{}/{from}..{to}{}",
        CHANNELS[number],
        if padded { ".padded" } else { "" }
    );
    let touched = quarters.start / 4..quarters.end.div_ceil(4);
    let present: Vec<Second> = model[touched.clone()].iter().flatten().copied().collect();
    let is_uniform = present
        .iter()
        .all(|second| (second.rate, second.unit) == (present[0].rate, present[0].unit));
    if !is_uniform || (present.len() < touched.len() && !padded) {
        assert_eq!(
            view.0.stat(&slice).unwrap_err().kind(),
            ErrorKind::NoData,
            "{slice}"
        );
        return false;
    }
    let stored = f64s(&view.bytes(&format!("{slice}/data.bin")));
    let Some(&Second { rate, unit, .. }) = present.first() else {
        assert!(
            !stored.is_empty() && stored.iter().all(|value| value.is_nan()),
            "{slice}"
        );
        return false;
    };
    let times: Vec<f64> = (quarters.start * rate / 4..quarters.end * rate / 4)
        .map(|row| row as f64 / rate as f64)
        .collect();
    let expected = |scale: fn(Second) -> f64| -> Vec<f64> {
        times
            .iter()
            .map(|time| {
                model[*time as usize]
                    .map_or(f64::NAN, |second| scale(second) * sample(number, *time))
            })
            .collect()
    };
    let calibrated = expected(|second| second.adc.slope.into());
    assert!(same(&stored, &expected(|_| 1.0)), "{slice}");
    assert!(
        same(
            &f64s(&view.bytes(&format!("{slice}/calibrated/data.bin"))),
            &calibrated
        ),
        "{slice}"
    );
    assert!(
        same(
            &f64s(&view.bytes(&format!("{slice}/data.npy"))[128..]),
            &stored
        ),
        "{slice}"
    );
    assert!(
        same(
            &f64s(&view.bytes(&format!("{slice}/data.zarr/c/0"))),
            &stored
        ),
        "{slice}"
    );
    let text = view.text(&format!("{slice}/data.txt"));
    let column = |index: usize| -> Vec<f64> {
        rows(&text)
            .iter()
            .map(|row| row[index].parse().unwrap())
            .collect()
    };
    assert!(
        same(
            &column(0),
            &times
                .iter()
                .map(|time| f64::from(START) + time)
                .collect::<Vec<_>>()
        ) && same(&column(1), &stored),
        "{slice}"
    );

    let info = view.json(&format!("{slice}/info.json"));
    assert_eq!(
        json!([
            info["unit"],
            info["sample_rate"],
            info["surveyed"],
            info["verified"]
        ]),
        json!([unit, rate as f64, true, true])
    );
    let is_flagged =
        |second: &usize| model[*second].is_some_and(|second| second.adc.data_valid != 0);
    let flagged: Vec<String> = touched
        .clone()
        .filter(is_flagged)
        .map(|second| format!("{}.000000000", START as usize + second))
        .collect();
    let told: Vec<&str> = info["validity"]["flagged"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["gps_start"].as_str().unwrap())
        .collect();
    assert_eq!(told, flagged, "{slice}");
    if present.len() == touched.len() {
        let native = Scratch::with("a.gwf", view.bytes(&view.only(&slice, ".gwf")));
        let channel = format!("a.gwf/channels/{}", CHANNELS[number]);
        assert!(
            same(
                &f64s(
                    &native
                        .view("")
                        .bytes(&format!("{channel}/calibrated/data.bin"))
                ),
                &calibrated
            ),
            "{slice}"
        );
        let flags =
            native.view("").json(&format!("{channel}/info.json"))["validity"]["flagged"].clone();
        assert_eq!(
            flags.as_array().unwrap().is_empty(),
            flagged.is_empty(),
            "{slice}"
        );
    }
    true
}

#[test]
fn frames_with_gaps_flags_and_changes() {
    let mut random = Rng::with_seed(13);
    let mut with_data = 0;
    for _ in 0..25 {
        let recording: Vec<_> = CHANNELS
            .iter()
            .map(|_| random_channel(&mut random))
            .collect();
        let scratch = Scratch::with("whole.gwf", frame_file(&recording, 0..SECONDS));
        let mut start = 0;
        while start < SECONDS {
            let end = SECONDS.min(start + random.usize(1..5));
            // Some files overlap the one before, and some have an empty copy.
            let from = start.saturating_sub(random.usize(..2));
            let name = format!("X-R-{}-{}.gwf", START as usize + from, end - from);
            scratch.put(
                &format!("{}/{name}", random.u8(1..4)),
                frame_file(&recording, from..end),
            );
            if random.u8(..5) == 0 {
                scratch.put(&format!("0/{name}"), "");
            }
            start = end;
        }
        in_each_state(scratch.at(""), &mut random, |view, random| {
            for (number, name) in CHANNELS.into_iter().enumerate() {
                let segments =
                    |top: &str| view.text(&format!("{top}/channels/{name}/segments.txt"));
                assert_eq!(segments("@all/X-R"), segments("whole.gwf"));
                for _ in 0..5 {
                    let first = random.usize(..4 * SECONDS);
                    let quarters = first..(4 * SECONDS).min(first + random.usize(1..24));
                    with_data += u32::from(compare_slice(
                        view,
                        number,
                        &recording[number],
                        quarters,
                        random.bool(),
                    ));
                }
            }
        });
    }
    assert!(with_data > 500, "{with_data}");
}

#[test]
fn sfts_cut_in_time_and_in_frequency() {
    let mut random = Rng::with_seed(14);
    for _ in 0..30 {
        let scratch = Scratch::new();
        let blocks: Vec<i32> = (0..16)
            .filter(|number| *number == 0 || random.u8(..5) > 0)
            .collect();
        // Each stretch of time has its own band around the bins 10 to 20, cut in two at a place of its own.
        let mut bands = Vec::new();
        for (number, stretch) in blocks.chunks(random.usize(1..5)).enumerate() {
            let band = random.i32(8..=10)..random.i32(20..=22);
            let cut = random.i32(band.start + 1..band.end);
            for (half, bins) in [band.start..cut, cut - random.i32(0..2)..band.end]
                .into_iter()
                .enumerate()
            {
                let name = format!("{}/H-1_H1_1800SFT-{number}{half}-1.sft", random.u8(..3));
                scratch.put(
                    &name,
                    sfts(
                        stretch
                            .iter()
                            .map(|block| Sft::nth(*block, bins.start, bins.len() as i32)),
                    ),
                );
            }
            bands.extend(stretch.iter().map(|block| (*block, band.clone())));
        }
        in_each_state(scratch.at(""), &mut random, |view, random| {
            for _ in 0..20 {
                let first_block = blocks[random.usize(..blocks.len())];
                let times = first_block..first_block + random.i32(1..10);
                let own: Vec<_> = bands
                    .iter()
                    .filter(|(block, _)| times.contains(block))
                    .collect();
                let common = own.iter().map(|(_, band)| band.start).max().unwrap()
                    ..own.iter().map(|(_, band)| band.end).min().unwrap();
                let first_bin = random.i32(common.clone());
                let bins = random.i32(1..=common.end - first_bin);
                let hertz = |bin: i32| f64::from(bin) / 1800.0;
                let time = format!(
                    "{}..+{}",
                    1_000_000_000 + 1800 * times.start,
                    1800 * times.len()
                );
                let path = format!(
                    "@all/H1_1800SFT/channels/H1/{time}/{}..{}Hz/data.bin",
                    hertz(first_bin),
                    hertz(first_bin + bins)
                );
                let expected: Vec<u8> = own
                    .iter()
                    .flat_map(|(block, _)| Sft::nth(*block, first_bin, bins).data())
                    .collect();
                assert_eq!(view.bytes(&path), expected, "{path}");
            }
        });
    }
}

#[test]
fn tables_whose_columns_drift_and_whose_files_are_copied_and_merged() {
    let mut random = Rng::with_seed(15);
    for _ in 0..40 {
        let scratch = Scratch::new();
        let mut expected: Vec<[String; 3]> = Vec::new();
        let mut sources = Vec::new();
        for file in 0..random.usize(1..7) {
            let has_label = file == 0 || random.bool();
            let first = expected.len();
            let new_row = |row: usize| {
                [
                    (row as i64 - 3).to_string(),
                    format!("{row}.5"),
                    if has_label {
                        format!("w{row}")
                    } else {
                        String::new()
                    },
                ]
            };
            expected.extend((first..first + random.usize(1..5)).map(new_row));
            let mut order: Vec<usize> = (0..2 + usize::from(has_label)).collect();
            random.shuffle(&mut order);
            let declared = [
                format!("n:{}", ["int_2s", "int_4s", "int_8s"][random.usize(..3)]),
                format!("x:real_{}", 4 << random.u8(..2)),
                "s:lstring".into(),
            ];
            let document = |rows: &[[String; 3]]| {
                let cells: Vec<&str> = rows
                    .iter()
                    .flat_map(|row| order.iter().map(|column| row[*column].as_str()))
                    .collect();
                table(
                    &order
                        .iter()
                        .map(|column| declared[*column].as_str())
                        .collect::<Vec<_>>()
                        .join(" "),
                    &cells.join(","),
                )
            };
            let whole = document(&expected[first..]);
            let name = format!("b/X-T-{}-100.xml", 100 * file);
            scratch.put(&name, &whole);
            sources.push(format!("{name}\t{first}\t{}\n", expected.len() - first));
            let elsewhere = ["a", "c"][random.usize(..2)];
            match random.u8(..5) {
                0 => scratch.put(
                    &format!("c/X-T-{}-100.xml.gz", 100 * file),
                    gzip(whole.as_bytes()),
                ),
                1 => scratch.put(
                    &format!("{elsewhere}/X-T-{}-50.xml", 100 * file + 50),
                    document(&expected[first..=first]),
                ),
                2 => scratch.put(
                    &format!("{elsewhere}/X-T-{}-100.xml", 100 * file),
                    &whole[..random.usize(..whole.len() - 2)],
                ),
                _ => continue,
            };
        }
        in_each_state(scratch.at(""), &mut random, |view, _| {
            for (number, name) in ["n", "x", "s"].into_iter().enumerate() {
                let column: String = expected
                    .iter()
                    .map(|row| format!("{}\n", row[number]))
                    .collect();
                assert_eq!(
                    view.text(&format!("@all/X-T/tables/t/columns/{name}.txt")),
                    column
                );
            }
            let text = view.text("@all/X-T/tables/t/data.tsv");
            let lines: Vec<Vec<&str>> = text
                .lines()
                .map(|line| line.split('\t').collect())
                .collect();
            let places =
                ["n", "x", "s"].map(|name| lines[0].iter().position(|own| *own == name).unwrap());
            assert_eq!(
                lines[1..]
                    .iter()
                    .map(|line| places.map(|place| line[place].to_owned()))
                    .collect::<Vec<_>>(),
                expected
            );
            assert_eq!(view.text("@all/X-T/tables/t/sources.txt"), sources.concat());
        });
    }
}
