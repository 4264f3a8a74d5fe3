//! A channel of files with long TOCs, which is found by the layout of a neighbour's.

use std::sync::LazyLock;

use gwfs::ErrorKind;

use crate::saved::Index;
use crate::support::*;
use gwfs_testing::write::frame::{Adc, Channel, Writer};
use gwfs_testing::write::ramp;

const CHANNELS: usize = 3000;
const TOC_BYTES: u64 = 100_000;
const WANTED: &str = "X1:SENSOR_1500";
const PLAIN_ADC: Adc = Adc {
    slope: 1.0,
    data_valid: 0,
};

static USUAL_NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| Vec::from_iter((0..CHANNELS).map(|number| format!("X1:SENSOR_{number:04}"))));

/// Two samples that tell the channel's number and their second.
fn samples(name: &str, second: u32) -> Vec<u8> {
    let number: u64 = name[name.len() - 4..].parse().unwrap();
    ramp(1000 * number + 2 * u64::from(second), 2)
}

fn adc(name: &str, second: u32) -> Channel {
    Channel {
        adc: Some(PLAIN_ADC),
        ..Channel::plain(name, 2.0, samples(name, second))
    }
}

fn adcs(names: &[String], second: u32) -> Vec<Channel> {
    Vec::from_iter(names.iter().map(|name| adc(name, second)))
}

fn file_of(second: u32, channels: &[Channel]) -> Vec<u8> {
    Writer::new(8, false)
        .frame(second, 1.0, channels)
        .finish_with_toc()
}

fn archive(seconds: u32) -> Scratch {
    let scratch = Scratch::new();
    for second in 0..seconds {
        put(
            &scratch,
            second,
            file_of(second, &adcs(&USUAL_NAMES, second)),
        );
    }
    scratch
}

fn put(scratch: &Scratch, second: u32, file: Vec<u8>) {
    scratch.put(&format!("X-R-{second}-1.gwf"), file);
}

fn slice(name: &str, times: &str) -> String {
    format!("@all/X-R/channels/{name}/{times}")
}

/// A view that has the first file's TOC as its hint.
fn hinted_view(scratch: &Scratch) -> View {
    let view = scratch.view("index=");
    view.bytes(&slice(WANTED, "0..1/data.bin"));
    view
}

#[test]
fn one_toc_serves_all_the_files_and_a_group_takes_few_reads() {
    const FILES: u32 = 12;
    let scratch = archive(FILES);
    let view = scratch.view("index=");
    let wanted = Vec::from_iter((0..FILES).flat_map(|second| samples(WANTED, second)));
    assert_eq!(view.bytes(&slice(WANTED, "0..12/data.bin")), wanted);
    let bytes = view.counter("bytes_read");
    assert!(bytes < TOC_BYTES + u64::from(FILES) * (16 << 10), "{bytes}");

    let by_name =
        Vec::from_iter((1501..1550).map(|number| format!("with=X1:SENSOR_{number}"))).join("/");
    for (steps, count, most_bytes) in [
        (&*by_name, 50, TOC_BYTES / 2),
        ("with=X1:SENSOR_15*", 100, 2 * TOC_BYTES),
    ] {
        let view = scratch.view("index=");
        let mut wanted: Vec<u8> = Vec::new();
        for sample in 0..2 * FILES {
            for name in &USUAL_NAMES[1500..][..count] {
                wanted.extend(&samples(name, sample / 2)[8 * (sample as usize % 2)..][..8]);
            }
        }
        let array = view.bytes(&slice(WANTED, &format!("{steps}/0..12/data.npy")));
        assert!(array.ends_with(&wanted) && array.len() < wanted.len() + 256);
        let (reads, bytes) = (view.counter("reads"), view.counter("bytes_read"));
        assert!(reads < 25 * u64::from(FILES), "{count}: {reads}");
        assert!(bytes < most_bytes * u64::from(FILES), "{count}: {bytes}");
    }
}

#[test]
fn a_file_with_other_channels_gives_its_own() {
    type Change = fn(&mut Vec<String>);
    let changes: [(&str, Change); 7] = [
        ("added", |names| names.push("X1:SENSOR+0007".into())),
        ("removed", |names| drop(names.remove(7))),
        ("renamed before", |names| {
            names[2999] = "X1:SENSOR+2999".into()
        }),
        ("longer", |names| names[7] = "X1:SENSOR_0_0007".into()),
        ("reordered", |names| names.reverse()),
        ("itself removed", |names| drop(names.remove(1500))),
        ("itself renamed", |names| {
            names[1500] = "X1:SENSOR_1500".replace("R_", "S_")
        }),
    ];
    let scratch = archive(1);
    for (what, change) in changes {
        let mut names = USUAL_NAMES.clone();
        change(&mut names);
        put(&scratch, 1, file_of(1, &adcs(&names, 1)));
        for name in [WANTED, &names[7], &names[1500], &USUAL_NAMES[2999]] {
            let found = hinted_view(&scratch).0.read(slice(name, "1..2/data.bin"));
            let wanted = match names.iter().any(|own| own == name) {
                true => Ok(samples(name, 1)),
                false => Err(ErrorKind::NoData),
            };
            assert_eq!(
                found.map_err(|error| error.kind()),
                wanted,
                "{what}: {name}"
            );
        }
    }
}

#[test]
fn of_two_kinds_with_one_name_the_adc_comes_first() {
    let shared = "X1:SENSOR_9999";
    let scratch = Scratch::new();
    for second in 0..2 {
        let mut channels = adcs(&USUAL_NAMES, second);
        if second == 1 {
            channels[CHANNELS - 1] = adc(shared, second);
        }
        channels.push(Channel::plain(shared, 2.0, ramp(7, 2)));
        put(&scratch, second, file_of(second, &channels));
    }
    let view = hinted_view(&scratch);
    assert_eq!(
        view.bytes(&slice(shared, "1..2/data.bin")),
        samples(shared, 1)
    );
    assert_eq!(view.bytes(&slice(shared, "0..1/data.bin")), ramp(7, 2));
    assert_eq!(
        view.bytes(&slice(&format!("{shared}~2"), "1..2/data.bin")),
        ramp(7, 2)
    );
}

#[test]
fn a_frame_without_the_channel_is_a_gap_and_damage_is_told() {
    let scratch = Scratch::new();
    for start in [0, 2, 4] {
        let mut later = adcs(&USUAL_NAMES, start + 1);
        later.retain(|channel| start != 2 || channel.name != WANTED);
        let writer = Writer::new(8, false).frame(start, 1.0, &adcs(&USUAL_NAMES, start));
        let mut file = writer.frame(start + 1, 1.0, &later).finish_with_toc();
        if start == 4 {
            let name = memchr::memmem::find(&file, WANTED.as_bytes()).unwrap();
            file[name + 30] ^= 1;
        }
        scratch.put(&format!("X-R-{start}-2.gwf"), file);
    }
    let view = hinted_view(&scratch);
    assert_eq!(
        view.bytes(&slice(WANTED, "2..3/data.bin")),
        samples(WANTED, 2)
    );
    assert_eq!(
        view.failure(&slice(WANTED, "2..4/data.bin")).0,
        ErrorKind::NoData
    );
    assert_mentions(
        &view.failure(&slice(WANTED, "4..5/data.bin")).1,
        &["FrAdcData", "checksum mismatch"],
    );
}

#[test]
fn the_index_tells_alike_channels_from_those_that_differ_in_one_setting() {
    let mut channels = adcs(&USUAL_NAMES[..8], 0);
    channels[2].adc = Some(Adc {
        slope: 2.0,
        ..PLAIN_ADC
    });
    channels[3].adc = Some(Adc {
        data_valid: 1,
        ..PLAIN_ADC
    });
    channels[4].unit = "K";
    channels[5] = Channel {
        rate: 4.0,
        count: 4,
        stored: ramp(0, 4),
        ..channels[5].clone()
    };
    channels[6].stored.truncate(8);
    let mut file = file_of(0, &channels);
    let name = memchr::memmem::find(&file, channels[7].name.as_bytes()).unwrap();
    file[name + 20] ^= 1;
    let scratch = Scratch::new();
    put(&scratch, 0, file);
    let index = Index::new();
    assert_mentions(
        &index.fill(scratch.at("")).err,
        &["2 of its channels are damaged"],
    );
    let (indexed, plain) = (index.view(scratch.at(""), ""), scratch.view("index="));
    for name in &USUAL_NAMES[..6] {
        assert_eq!(
            indexed.text(&slice(name, "info.json")),
            plain.text(&slice(name, "info.json"))
        );
        let info = slice(name, "0..1/info.json");
        assert_eq!(indexed.text(&info), plain.text(&info));
        let data = slice(name, "0..1/data.bin");
        assert_eq!(indexed.bytes(&data), plain.bytes(&data));
    }
}
