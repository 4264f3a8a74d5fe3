use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::support::*;
use gwfs_testing::write::{cards, raw_block, raw_data};

/// Channel 1 of the test blocks is their second half.
fn channel_1(numbers: impl IntoIterator<Item = usize>) -> Vec<u8> {
    numbers
        .into_iter()
        .flat_map(|number| raw_data(number).split_off(256))
        .collect()
}

fn of_blocks(count: usize, words: &str) -> Scratch {
    Scratch::with(
        "a.0000.raw",
        (0..count)
            .flat_map(|number| raw_block(number, words))
            .collect::<Vec<_>>(),
    )
}

#[test]
fn a_17_gb_file_is_read_without_holding_a_block() {
    let (scratch, block, spare) = (
        Scratch::new(),
        6656 + (1 << 27),
        (0..69)
            .map(|card| format!("X{card}=0 "))
            .collect::<String>(),
    );
    let file = File::create(scratch.at("big.0000.raw")).unwrap();
    file.set_len(128 * block).unwrap();
    for number in 0..128 {
        let header = cards(&format!(
            "OBSNCHAN=64 BLOCSIZE=134217728 DIRECTIO=1 PKTSIZE=8192 PKTIDX={} {spare}",
            16384 * number
        ));
        assert_eq!(header.len().next_multiple_of(512), 6656);
        file.write_all_at(&header, number * block).unwrap();
    }
    file.write_all_at(b"MARK", 128 * block - 4).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 17_180_721_152);

    let mount = Mount::new(scratch.at("big.0000.raw"), "");
    let ran = shell(
        &mount.point,
        "grep samples_per_block header.json; tail -c4 blocks/000127/data.bin; cat channels/0063/data.bin | tail -c4",
    );
    assert_eq!(ran.out, "  \"samples_per_block\": 524288,\nMARKMARK");
    let read = mount.status()["counters"]["bytes_read"].as_u64().unwrap();
    assert!(read < 17_180_721_152 / 60, "{read}");
    assert!(
        mount.memory("VmHWM") < 64 * MIB,
        "{}",
        mount.memory("VmHWM")
    );
}

#[test]
fn frequencies_follow_the_sign_of_obsbw_and_repeat_for_each_antenna() {
    let scratch = of_blocks(1, "OBSNCHAN=8 NANTS=2 OBSFREQ=1000 OBSBW=-8");
    let view = scratch.view("");
    for (channel, antenna, hertz) in [(0, 0, 1003e6), (3, 0, 997e6), (5, 1, 1001e6)] {
        let info = view.json(&format!("a.0000.raw/channels/{channel:04}/info.json"));
        assert_eq!(
            (
                &info["antenna"],
                &info["centre_frequency"],
                &info["bandwidth"]
            ),
            (&json!(antenna), &json!(hertz), &json!(-2e6))
        );
    }
    assert_eq!(view.names("a.0000.raw/filterbank"), ["ant000", "ant001"]);
}

#[test]
fn start_times_by_each_kind_of_recorder() {
    for (words, gps, utc) in [
        // The cards of a real Breakthrough Listen file, whose time baseband gives as 02:05:19.784.
        (
            "OBSNCHAN=64 BLOCSIZE=134217728 TBIN=3.41333333333333E-07 STT_IMJD=60631 STT_SMJD=7222 PKTIDX=27262976 PKTSIZE=8192",
            "1415844337.784399189",
            "2024-11-17T02:05:19.784399189Z",
        ),
        // Two blocks of 64 ms into the last leap second.
        (
            "STT_IMJD=57753 STT_SMJD=86399 STT_OFFS=0.9 PKTIDX=16",
            "1167264017.028000000",
            "2016-12-31T23:59:60.028000000Z",
        ),
        (
            "SYNCTIME=1502973664 PIPERBLK=4 PKTIDX=40 PKTSTART=40",
            "1187008882.640000000",
            "2017-08-17T12:41:04.640000000Z",
        ),
        // setigen counts samples, whatever PKTSIZE says.
        (
            "PKTIDX=128 PKTSTART=0 PKTSTOP=192 SCANLEN=0.192",
            "1274918418.128000000",
            "2020-05-31T00:00:00.128000000Z",
        ),
    ] {
        let header = Scratch::with("a.0000.raw", cards(words))
            .view("")
            .json("a.0000.raw/header.json");
        assert_eq!(
            (
                &header["gps_start"],
                &header["utc_start"],
                &header["blocks"]
            ),
            (&json!(gps), &json!(utc), &json!(0)),
            "{words}"
        );
    }
}

#[test]
fn each_guess_is_listed_with_the_option_that_flips_it() {
    for (words, option, shapes) in [
        ("NPOL=2", "raw-npol2=one", [[64, 2, 2], [128, 1, 2]]),
        ("OBSNCHAN=1", "raw-real", [[128, 2, 2], [256, 2, 1]]),
        ("NBITS=2", "raw-2bit=high", [[256, 2, 2], [256, 2, 2]]),
    ] {
        let scratch = of_blocks(1, words);
        let (usual, flipped) = (scratch.view(""), scratch.view(option));
        assert_eq!(
            usual.json("a.0000.raw/header.json")["assumptions"][0]["option"],
            option
        );
        assert_eq!(
            [&usual, &flipped]
                .map(|view| view.json("a.0000.raw/channels/0000/info.json")["shape"].clone()),
            shapes.map(|shape| json!(shape))
        );
        assert_ne!(
            usual.bytes("a.0000.raw/channels/0000/pol0/data.bin"),
            flipped.bytes("a.0000.raw/channels/0000/pol0/data.bin")
        );
    }
    assert_eq!(
        of_blocks(2, "").view("").json("a.0000.raw/header.json")["assumptions"],
        json!([])
    );
}

#[test]
fn polarisations_are_at_the_true_levels() {
    let scratch = Scratch::with(
        "a.0000.raw",
        [cards("NBITS=2 OBSNCHAN=1 BLOCSIZE=1"), vec![0b11_10_01_00]].concat(),
    );
    let pol = |number| {
        f32s(
            &scratch
                .view("")
                .bytes(&format!("a.0000.raw/channels/0000/pol{number}/data.bin")),
        )
    };
    assert_eq!([pol(0), pol(1)], [[3.335_875, 1.0], [-1.0, -3.335_875]]);
}

#[test]
fn a_header_that_fills_its_sectors_may_or_may_not_be_padded() {
    let words = format!(
        "DIRECTIO=1 {}",
        (0..19)
            .map(|card| format!("X{card}=0 "))
            .collect::<String>()
    );
    for padding in [0, 512] {
        let block = |number| {
            [
                cards(&format!("PKTIDX={} {words}", 8 * number)),
                vec![0; padding],
                raw_data(number),
            ]
            .concat()
        };
        assert_eq!(block(0).len(), 2560 + padding + 512);
        let scratch = Scratch::with("a.0000.raw", [block(0), block(1)].concat());
        assert_eq!(
            scratch.view("").bytes("a.0000.raw/channels/0001/data.bin"),
            channel_1(0..2)
        );
    }
}

#[test]
fn blocks_that_do_not_fit_are_reported() {
    let blocks = [
        raw_block(0, "OBSNCHAN=4"),
        raw_block(1, ""),
        raw_block(3, ""),
        raw_block(4, ""),
        raw_block(2, ""),
    ];
    let scratch = Scratch::with("a.0000.raw", blocks.concat());
    let view = scratch.view("");
    assert_mentions(
        &view.text("a.0000.raw/errors.txt"),
        &["block 0 at byte 0: its size, layout", "block 4 at byte"],
    );
    assert_eq!(
        view.bytes("a.0000.raw/channels/0001/data.bin"),
        channel_1(1..5)
    );
    assert_eq!(view.bytes("a.0000.raw/blocks/000000/data.bin"), raw_data(0));

    let scratch = of_blocks(1, "PKTFMT='VDIF'");
    assert_mentions(&scratch.view("").text("a.0000.raw/errors.txt"), &["VDIF"]);
    assert_mentions(
        &scratch.view("").text("a.0000.raw/header.txt"),
        &["PKTFMT", "END\n"],
    );
}

#[test]
fn a_bad_card_of_time_or_frequency_does_not_cost_the_samples() {
    let scratch = of_blocks(2, "OBSFREQ='n/a' TBIN=-1 A.B=1");
    let view = scratch.view("");
    assert_mentions(
        &view.text("a.0000.raw/errors.txt"),
        &["header 0 at byte 0: OBSFREQ is 'n/a'", "TBIN is -1e0"],
    );
    assert_eq!(
        view.bytes("a.0000.raw/channels/0001/data.bin"),
        channel_1(0..2)
    );
    assert_eq!(
        view.json("a.0000.raw/channels/0001/info.json")["columns"][0],
        "index"
    );
}

#[test]
fn a_filterbank_takes_dropped_blocks_for_zeros() {
    let scratch = Scratch::with(
        "a.0000.raw",
        [0, 1, 4095].map(|number| raw_block(number, "")).concat(),
    );
    let file = scratch
        .view("")
        .bytes("a.0000.raw/channels/0001/filterbank/f64-i1024.fil");
    // By Parseval, the bins of each spectrum sum to 64 times the power that went in.
    let power = |blocks: &[usize]| {
        channel_1(blocks.to_vec())
            .iter()
            .map(|value| 64.0 * (f32::from(*value as i8) / 127.0).powi(2))
            .sum::<f32>()
    };
    for (spectrum, want) in f32s(&file[file.len() - 4 * 256..]).chunks(64).zip([
        power(&[0, 1]),
        0.0,
        0.0,
        power(&[4095]),
    ]) {
        assert!((spectrum.iter().sum::<f32>() - want).abs() <= 1e-4 * want);
    }
}
