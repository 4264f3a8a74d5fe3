//! Which RAW files are one observation, and filterbanks as pulsar tools and long sums need them.

use std::os::unix::fs::FileExt;

use gwfs::ErrorKind;

use crate::handoff::node;
use crate::steps::worst;
use crate::support::*;
use gwfs_testing::write::cards;

/// The value after a keyword in the header of a .fil.
fn keyword<const N: usize>(file: &[u8], name: &str) -> [u8; N] {
    let at = file
        .windows(name.len())
        .position(|word| word == name.as_bytes());
    file[at.unwrap() + name.len()..][..N].try_into().unwrap()
}

fn real(file: &[u8], name: &str) -> f64 {
    f64::from_le_bytes(keyword(file, name))
}

fn spectra(file: &[u8]) -> Vec<f32> {
    let end = file.windows(10).position(|word| word == b"HEADER_END");
    f32s(&file[end.unwrap() + 10..])
}

fn noise_file(channels: usize, samples: usize, words: &str) -> (Vec<u8>, Vec<u8>) {
    let mut data = vec![0; 4 * channels * samples];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let header = cards(&format!(
        "OBSNCHAN={channels} BLOCSIZE={} PKTIDX=0 {words}",
        data.len()
    ));
    ([&header[..], &data].concat(), data)
}

#[test]
fn each_beam_is_a_data_set_and_lends_nothing_to_another() {
    let scratch = Scratch::with("blc00_S.0000.raw", node(1408, &[0, 1], "BEAM_ID=0"));
    scratch.put("blc02_S.0000.raw", node(1408, &[0, 1], "BEAM_ID=1"));
    scratch.put("blc03_S.0000.raw", node(1406, &[0, 1], "BEAM_ID=1"));
    scratch.put("a/F.0000.raw", node(1408, &[0, 1, 3], "BEAM_ID=4"));
    scratch.put("b/F.0000.raw", node(1408, &[0, 1, 2, 3], "BEAM_ID=5"));
    let list = scratch.put("all.lcf", "a/F.0000.raw\nb/F.0000.raw\n");
    let view = scratch.view("");
    let nodes = ["blc00_S", "blc02_S", "blc03_S"];
    assert_eq!(
        view.names("@all"),
        [&["F_beam4", "F_beam5"], &nodes[..], &["S_beam0", "S_beam1"]].concat()
    );
    for (name, channels) in [("S_beam0", 2), ("S_beam1", 4), ("S", 2)] {
        assert_eq!(view.names(&format!("@all/{name}/channels")).len(), channels);
    }
    for view in [view, View::of(list, "")] {
        for (name, runs) in [("F_beam4", 2), ("F_beam5", 1)] {
            let segments = view.text(&format!("@all/{name}/channels/0000/segments.txt"));
            assert_eq!(segments.lines().count(), runs);
        }
        assert_eq!(
            view.failure("@all/F_beam6/header.json").0,
            ErrorKind::NotFound
        );
    }
}

#[test]
fn files_join_only_if_source_pointing_and_feed_agree() {
    const USUAL: &str = "SRC_NAME=A RA_STR=23:59:59.9 DEC_STR=+10:00:00 FRONTEND=L FD_POLN=LIN";
    for (words, difference) in [
        ("SRC_NAME=B", Some("source")),
        ("DEC_STR=+10:05:00", Some("pointing")),
        ("FRONTEND=S", Some("feed")),
        ("FD_POLN=CIRC", Some("feed")),
        ("SRC_NAME= FRONTEND= RA_STR=", None),
        ("RA_STR=00:00:00.1 DEC_STR=+10:00:09 SRC_NAME=a", None),
        ("RA_STR=01:00:00 TRK_MODE=DRIFT", None),
    ] {
        let first = node(1408, &[0], USUAL);
        let second = node(1408, &[1], &format!("{USUAL} {words}"));
        let scratch = Scratch::with("a/S.0000.raw", &first);
        scratch.put("b/S.0001.raw", &second);
        scratch.put("T.0000.raw", &first);
        scratch.put("T.0001.raw", &second);
        let view = scratch.view("");
        let blocks = |name: &str| view.json(&format!("@all/{name}/header.json"))["blocks"].clone();
        let Some(difference) = difference else {
            assert_eq!(view.names("@all"), ["S", "T"], "{words}");
            assert_eq!([blocks("S"), blocks("T")], [2, 2], "{words}");
            continue;
        };
        assert_eq!(view.names("@all"), ["S", "S~2", "T"], "{words}");
        assert_eq!([blocks("S"), blocks("S~2"), blocks("T")], [1, 1, 1]);
        assert_mentions(&view.text("@all/T/errors.txt"), &["T.0001.raw", difference]);
    }
}

#[test]
fn nodes_that_lie_in_a_folder_each_are_joined_and_copies_are_not_nodes() {
    let scratch = Scratch::with("blc00/S.0000.raw", node(1408, &[0], ""));
    scratch.put("blc00/S.0001.raw", node(1408, &[1], ""));
    scratch.put("blc01/S.0000.raw", node(1406, &[0, 1], ""));
    scratch.put("copy/S.0000.raw", node(1408, &[0], ""));
    let view = scratch.view("");
    assert_eq!(view.names("@all"), ["S"]);
    assert!(!view.names("@all/S").contains(&"errors.txt".into()));
    for (channel, value) in (0..4).zip(5..) {
        let samples = view.bytes(&format!("@all/S/channels/000{channel}/data.bin"));
        assert_eq!(samples, [value; 512]);
    }
}

#[test]
fn the_band_of_a_damaged_node_is_never_filled_with_zeros() {
    let damaged_nodes = [
        b"no header".to_vec(),
        node(1406, &[0], "BLOCSIZE=x"),
        node(1406, &[0], "OBSFREQ=x"),
        node(1406, &[0], "NBITS=4"),
    ];
    for damaged in damaged_nodes {
        let scratch = Scratch::with("blc01_S.0000.raw", damaged);
        scratch.put("blc00_S.0000.raw", node(1408, &[0], ""));
        scratch.put("blc02_S.0000.raw", node(1404, &[0], ""));
        let view = scratch.view("");
        assert_eq!(view.names("@all/S/filterbank"), ["errors.txt"]);
        let (kind, message) = view.failure("@all/S/1403..1409MHz.padded/header.json");
        assert_eq!(kind, ErrorKind::Damaged);
        assert_mentions(&message, &["not filled", "blc01_S"]);
        view.bytes("@all/S/1407..1409MHz/filterbank/f1-i64.fil");
    }
}

#[test]
fn a_long_sum_loses_no_power() {
    let (file, data) = noise_file(1, 1 << 23, "");
    let view = Scratch::with("a.0000.raw", file).into_view("");
    let power: i64 = data.iter().map(|byte| i64::from(*byte as i8).pow(2)).sum();
    let wanted = power as f64 / 127f64.powi(2);
    // By Parseval's theorem, the bins of a transform of F samples add up to F times their power.
    for (name, fft_len) in [("f1-i8388608", 1.0), ("f4-i2097152-stokes", 4.0)] {
        let found = spectra(&view.bytes(&format!("a.0000.raw/filterbank/{name}.fil")));
        let total: f64 = found[..fft_len as usize]
            .iter()
            .copied()
            .map(f64::from)
            .sum();
        assert!((total / fft_len / wanted - 1.0).abs() < 1e-6, "{name}");
    }
}

#[test]
fn a_filterbank_has_the_same_bytes_however_it_is_read() {
    let scratch = Scratch::with("a.0000.raw", noise_file(8, 1 << 16, "").0);
    for name in [
        "f1024-i3",
        "f2-i5",
        "f48-i100",
        "f16-i7-stokes",
        "f256-i70-p4-down",
    ] {
        let path = format!("a.0000.raw/filterbank/{name}.fil");
        let whole = scratch.view("").bytes(&path);
        for step in [4096, 50_001] {
            let file = scratch.view("").0.file(&path).unwrap();
            for (number, wanted) in whole.chunks(step).enumerate().rev() {
                let mut found = vec![0; wanted.len()];
                file.read_at((number * step) as u64, &mut found).unwrap();
                assert!(found == wanted, "{name}, at {number} times {step}");
            }
        }
    }
}

#[test]
fn down_gives_each_power_at_its_frequency_in_falling_order() {
    for width in ["0.003", "-0.003"] {
        let (file, _) = noise_file(3, 600, &format!("OBSBW={width}"));
        let view = Scratch::with("a.0000.raw", file).into_view("");
        for name in ["f8-i5", "f5-i3-stokes"] {
            let [plain, down] = ["", "-down"]
                .map(|order| view.bytes(&format!("a.0000.raw/filterbank/{name}{order}.fil")));
            let channels = i32::from_le_bytes(keyword(&plain, "nchans")) as usize;
            let frequencies = |file: &[u8]| {
                let (first, step) = (real(file, "fch1"), real(file, "foff"));
                Vec::from_iter((0..channels).map(|number| first + number as f64 * step))
            };
            let (mut wanted, mut at) = (spectra(&plain), frequencies(&plain));
            if !width.starts_with('-') {
                wanted.chunks_mut(channels).for_each(<[f32]>::reverse);
                at.reverse();
            }
            assert!(real(&down, "foff") < 0.0 && spectra(&down) == wanted);
            assert!(worst(at.iter().zip(frequencies(&down)).map(|(a, b)| a - b)) < 1e-9);
        }
    }
}

#[test]
fn a_right_ascension_in_degrees_is_converted_and_told() {
    for (words, packed, telescope) in [
        ("RA_STR=335.6344 TELESCOP=MWA", 222_232.256, 30),
        ("RA_STR=15.5 RA=15.5 TELESCOP=LOFAR", 10_200.0, 11),
    ] {
        let view = Scratch::with("a.0000.raw", node(1408, &[0], words)).into_view("");
        let file = view.bytes("a.0000.raw/filterbank/f1-i64.fil");
        assert!((real(&file, "src_raj") - packed).abs() < 1e-6);
        assert_eq!(
            i32::from_le_bytes(keyword(&file, "telescope_id")),
            telescope
        );
        assert_mentions(&view.text("a.0000.raw/filterbank/info.json"), &["degrees"]);
    }
}

#[test]
fn a_native_block_stays_under_2_gib_and_its_file_reads_back() {
    const BLOCK: u64 = 128 << 20;
    let scratch = Scratch::new();
    let source = std::fs::File::create(scratch.at("a.0000.raw")).unwrap();
    let mut end = 0;
    for block in 0..18 {
        let words =
            format!("OBSNCHAN=64 BLOCSIZE={BLOCK} TBIN=1e-6 OBSBW=64 PIPERBLK=1 PKTIDX={block}");
        let header = cards(&words);
        source.write_all_at(&header, end).unwrap();
        end += header.len() as u64 + BLOCK;
    }
    // The last sample of the slice, in the last channel. The count of samples is prime.
    let rows = 9_000_011;
    let last_sample = end - 4 * (18 * 524_288 - rows + 1);
    source.write_all_at(&[1, 2, 3, 4], last_sample).unwrap();
    source.set_len(end).unwrap();
    let mount = Mount::new(scratch.at(""), "");
    let native = mount.at("a.0000.raw/+0..+9.000011/a_c0000-0063.0000.raw");
    let view = View::of(native, "");
    assert!(!view.names("").contains(&"errors.txt".into()));
    assert_eq!(view.json("header.json")["cards"]["BLOCSIZE"], BLOCK);
    assert_eq!(view.json("channels/0063/info.json")["shape"][0], rows);
    assert_eq!(
        view.bytes("channels/0063/+9.00001../data.bin"),
        [1, 2, 3, 4]
    );
}

#[test]
fn a_real_card_always_has_a_decimal_point() {
    let (file, _) = noise_file(1, 4096, "TBIN=5e-7 OBSBW=2");
    let view = Scratch::with("a.0000.raw", file).into_view("");
    let native = view.bytes(&view.only("a.0000.raw/channels/0000/pol0/resample=1000000", ".raw"));
    let value: [u8; 30] = keyword(&native, "TBIN    =");
    assert_eq!(String::from_utf8_lossy(&value).trim(), "1.0E-6");
}
