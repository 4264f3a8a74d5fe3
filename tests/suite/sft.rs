use std::f64::consts::TAU;

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::{Sft, sfts};

/// `dt * sum(x[j] exp(-2 pi i j k / S))` for 16 samples at 16 Hz.
fn transform(signal: impl Fn(f64) -> f64) -> Sft {
    let part = |bin: f64, wave: fn(f64) -> f64| {
        (0..16)
            .map(|j| f64::from(j) / 16.0)
            .map(|t| signal(t) * wave(-TAU * t * bin) / 16.0)
            .sum::<f64>()
    };
    let parts = (0..9)
        .flat_map(|bin| [f64::cos, f64::sin].map(|wave| part(bin.into(), wave) as f32))
        .collect();
    Sft {
        tbase: 1.0,
        parts,
        ..Sft::nth(0, 0, 9)
    }
}

#[test]
fn the_worked_examples_of_the_specification() {
    for (block, bin, value) in [
        (transform(|_| 1.0), 0, 1.0),
        (transform(|t| (TAU * 2.0 * t).cos()), 2, 0.5),
    ] {
        let scratch = Scratch::with("a.sft", block.bytes());
        let view = scratch.view("");
        let numbers = |name: &str| -> Vec<Vec<f64>> {
            let text = view.text(&format!("a.sft/blocks/000000/{name}"));
            rows(&text)
                .iter()
                .map(|row| row.iter().map(|field| field.parse().unwrap()).collect())
                .collect()
        };
        for (number, (row, asd)) in numbers("data.txt")
            .iter()
            .zip(numbers("asd.txt"))
            .enumerate()
        {
            let want = if number == bin { value } else { 0.0 };
            assert!(
                row[0] == number as f64 && (row[1] - want).abs() < 1e-7 && row[2].abs() < 1e-7,
                "{row:?}"
            );
            assert!((asd[1] - 2f64.sqrt() * want).abs() < 1e-7);
        }
    }
}

#[test]
fn byte_order_and_comment_length_change_from_block_to_block() {
    let blocks = [
        Sft {
            comment: b"caf\xe9\0\0\0\0".into(),
            detector: *b"Q7",
            ..Sft::nth(0, 10, 5)
        },
        Sft {
            big_endian: true,
            detector: *b"Q7",
            ..Sft::nth(1, 10, 5)
        },
        Sft {
            comment: [&[b'x'; 999][..], &[0]].concat(),
            detector: *b"Q7",
            ..Sft::nth(3, 10, 5)
        },
    ];
    let scratch = Scratch::with("no-extension", sfts(blocks.clone()));
    let view = scratch.view("");
    assert_eq!(
        view.names("no-extension"),
        [
            "original",
            "header.json",
            "blocks.txt",
            "channels",
            "blocks",
            "timestamps.txt"
        ]
    );
    assert_eq!(view.json("no-extension/header.json")["comment"], "café");
    assert_eq!(
        view.bytes("no-extension/channels/Q7/data.bin"),
        blocks.map(|block| block.data()).concat()
    );
    assert_eq!(
        rows(&view.text("no-extension/channels/Q7/segments.txt"))[1],
        ["1000005400.000000000", "1000007200.000000000", "2", "1"]
    );
}

#[test]
fn every_broken_rule_is_reported() {
    let second = || Sft::nth(1, 10, 4);
    for (block, cause) in [
        (
            Sft {
                gps: (1_000_001_800, 1_000_000_000),
                ..second()
            },
            "gps_nsec",
        ),
        (
            Sft {
                gps: (-5, 0),
                ..second()
            },
            "gps_sec is negative",
        ),
        (
            Sft {
                gps: (1_000_000_000, 0),
                ..second()
            },
            "is not after",
        ),
        (
            Sft {
                comment: b"abc\0".into(),
                ..second()
            },
            "multiple of 8",
        ),
        (
            Sft {
                comment: b"12345678".into(),
                ..second()
            },
            "does not end in NUL",
        ),
        (
            Sft {
                comment: b"123\0x\0\0\0".into(),
                ..second()
            },
            "after its NUL",
        ),
        (
            Sft {
                version: 2.0,
                ..second()
            },
            "its version differs",
        ),
        (
            Sft {
                version: 4.0,
                ..second()
            },
            "not 1, 2 or 3",
        ),
        (
            Sft {
                tbase: 900.0,
                ..second()
            },
            "its tbase differs",
        ),
        (
            Sft {
                tbase: f64::NAN,
                ..second()
            },
            "tbase is NaN",
        ),
        (
            Sft {
                first_bin: -1,
                ..second()
            },
            "first_frequency_index is negative",
        ),
        (Sft::nth(1, 11, 4), "its first_frequency_index differs"),
        (Sft::nth(1, 10, 5), "its nsamples differs"),
        (Sft::nth(1, 10, 0), "must be positive"),
        (
            Sft {
                detector: *b"L1",
                ..second()
            },
            "its detector differs",
        ),
        (
            Sft {
                detector: *b"h1",
                ..second()
            },
            "capital letter",
        ),
        (
            Sft {
                window: 2,
                ..second()
            },
            "its windowspec differs",
        ),
    ] {
        let scratch = Scratch::with("a.sft", sfts([Sft::nth(0, 10, 4), block]));
        let view = scratch.view("");
        assert_mentions(
            &view.text("a.sft/errors.txt"),
            &["a.sft: block 1 at byte 80", cause],
        );
        assert_eq!(
            view.bytes("a.sft/blocks/000000/data.bin"),
            Sft::nth(0, 10, 4).data()
        );
    }
}

#[test]
fn a_band_reads_only_its_bins_and_says_that_it_is_unverified() {
    let mut bytes = sfts((0..20).map(|number| Sft::nth(number, 180_000, 3600)));
    bytes[60] ^= 1;
    let (scratch, band) = (
        Scratch::with("a.sft", bytes),
        "a.sft/channels/H1/100.5..100.75Hz",
    );
    let view = scratch.view("");
    assert_eq!(view.json(&format!("{band}/info.json"))["verified"], false);
    let before = view.counter("bytes_read");
    assert_eq!(
        view.bytes(&format!("{band}/data.bin")),
        (0..20)
            .flat_map(|number| Sft::nth(number, 180_900, 450).data())
            .collect::<Vec<_>>()
    );
    assert_eq!(view.counter("bytes_read") - before, 20 * 450 * 8);
    assert_mentions(
        &view.failure("a.sft/channels/H1/data.bin").1,
        &["a.sft: block 0 at byte 0", "checksum mismatch"],
    );
    assert_eq!(
        scratch
            .view("verify=always")
            .failure(&format!("{band}/data.bin"))
            .0,
        ErrorKind::Damaged
    );
    assert_eq!(
        scratch
            .view("verify=never")
            .bytes("a.sft/channels/H1/data.bin")
            .len(),
        20 * 3600 * 8
    );
}

#[test]
fn a_name_is_taken_apart_and_held_to_the_headers() {
    let (honest, lying) = (
        "H-2_H1_1800SFT_O4SIM+R1+CSTRAIN+WRECT_NBF0100Hz0W0000Hz4-1000000000-3600.sft",
        "H-3_H1_1800SFT_NBF0100Hz1W0000Hz4_O3_Gated-1000000000-3600.sft",
    );
    let scratch = Scratch::new();
    for name in [honest, lying] {
        scratch.put(
            name,
            sfts((0..2).map(|number| Sft::nth(number, 180_000, 4))),
        );
    }
    let [honest, lying] = [honest, lying]
        .map(|name| scratch.view("").json(&format!("{name}/header.json"))["file_name"].clone());
    assert_eq!(
        (
            &honest["style"],
            &honest["observing_run"],
            &honest["disagreements"]
        ),
        (&json!("public"), &json!(4), &json!([]))
    );
    assert_eq!(
        (&lying["style"], &lying["description"]),
        (&json!("old"), &json!("O3_Gated"))
    );
    let want = [
        "blocks: the name says 3, the headers say 2",
        "first_frequency_index: the name says 180001, the headers say 180000",
    ];
    assert_eq!(lying["disagreements"], json!(want));
}

#[test]
fn an_array_of_doubles_that_starts_with_one_is_no_sft() {
    for first in [1.0f64, 2.0, 3.0] {
        let bytes: Vec<u8> = (0..100)
            .flat_map(|index| (first + f64::from(index) * 0.37).to_le_bytes())
            .collect();
        assert_eq!(
            Scratch::with("values.dat", &bytes)
                .view("")
                .bytes("values.dat"),
            bytes
        );
    }
}

#[test]
fn a_broken_first_header_is_recognised_without_an_extension() {
    for (name, block) in [
        (
            "block",
            Sft {
                tbase: -1.0,
                ..Sft::nth(0, 0, 4)
            },
        ),
        (
            "SFT-bad",
            Sft {
                detector: *b"??",
                ..Sft::nth(0, 0, 0)
            },
        ),
    ] {
        assert_mentions(
            &Scratch::with(name, block.bytes())
                .view("")
                .text(&format!("{name}/errors.txt")),
            &["block 0 at byte 0"],
        );
    }
}
