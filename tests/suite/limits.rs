//! Input past a limit is refused clearly, within three seconds of processor time and 512 MiB of address space.
//!
//! A test build on a busy machine needs about one second to reach the millionth XML element.

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::{Sft, cards, document, gzip, ramp, raw_block, table};

fn refusal(name: &str, bytes: impl AsRef<[u8]>, command: &str) -> String {
    let scratch = Scratch::with(name, bytes);
    let ran = shell(
        scratch.at(""),
        &format!("ulimit -v 524288 -t 3; $GWFS {command}"),
    );
    assert!(
        matches!(ran.code, 0 | 1),
        "{command} ended with {}: {}",
        ran.code,
        ran.err
    );
    ran.out + &ran.err
}

fn frame(channel: Channel) -> Vec<u8> {
    Writer::new(8, false).frame(1000, 1.0, &[channel]).finish()
}

#[test]
fn claims_of_2_to_the_60_samples() {
    let vector = Channel {
        count: 1 << 60,
        ..Channel::plain("A", 1.0, ramp(0, 4)).gzipped()
    };
    assert_mentions(
        &refusal("a.gwf", frame(vector), "cat a.gwf/channels/A/errors.txt"),
        &["FrVect at byte", "limit"],
    );
    let array =
        document("<Array Type='double'><Dim>1152921504606846976</Dim><Stream>1 2</Stream></Array>");
    assert_mentions(
        &refusal("a.xml", array, "check a.xml"),
        &["promise 1152921504606846976 values"],
    );
    assert_mentions(
        &refusal(
            "a.0.raw",
            cards("BLOCSIZE=1152921504606846976"),
            "check a.0.raw",
        ),
        &["BLOCSIZE", "limits"],
    );
    let mut block = Sft::nth(0, 0, 1).bytes();
    block[28..32].copy_from_slice(&i32::MAX.to_le_bytes());
    assert_mentions(
        &refusal("a.sft", block, "check a.sft"),
        &["needs 17179869224 bytes"],
    );
}

#[test]
fn decompression_bombs() {
    let bomb = [
        gzip(b"<LIGO_LW><Table><Stream>"),
        gzip(&vec![b' '; 1 << 20]).repeat(2000),
    ]
    .concat();
    assert_mentions(
        &refusal("a.xml.gz", bomb, "cat a.xml.gz/errors.txt"),
        &["gzip stream", "expands past the limit"],
    );
    let bomb = [b"<LIGO_LW>".to_vec(), vec![b' '; 1 << 24]]
        .map(|part| zstd::encode_all(&part[..], 1).unwrap());
    assert_mentions(
        &refusal(
            "a.xml.zst",
            [bomb[0].clone(), bomb[1].repeat(1000)].concat(),
            "check a.xml.zst",
        ),
        &["expands past the limit"],
    );
    let vector = Channel {
        count: 4,
        ..Channel::plain("A", 4.0, vec![0; 64 << 20]).gzipped()
    };
    assert_mentions(
        &refusal("a.gwf", frame(vector), "cat a.gwf/channels/A/data.bin"),
        &["FrVect at byte", "more"],
    );
}

#[test]
fn a_pointer_cycle() {
    let vector = Channel {
        next: Some(0),
        ..Channel::plain("A", 4.0, ramp(0, 4))
    };
    assert_mentions(
        &refusal("a.gwf", frame(vector), "check a.gwf"),
        &["a.gwf: FrVect at byte", "cycle"],
    );
}

#[test]
fn deep_nesting_endless_headers_and_vast_gaps() {
    assert_mentions(
        &refusal("a.xml", "<LIGO_LW>".repeat(100_000), "cat a.xml/errors.txt"),
        &["limit of 64 levels"],
    );
    assert_mentions(
        &refusal(
            "a.0.raw",
            format!("{:80}", "KEY     = 1").repeat(100_000),
            "check a.0.raw",
        ),
        &["limit of 4096 cards"],
    );
    let file = frame(Channel::plain("A", 16384.0, ramp(0, 16384)));
    assert_mentions(
        &refusal("a.gwf", &file, "ls a.gwf/channels/A/0..2000000000.padded"),
        &["limit of 2^36 samples"],
    );
    assert_mentions(
        &refusal(
            "a.gwf",
            &file,
            &format!("ls a.gwf/channels/A{}", "/+0..".repeat(500)),
        ),
        &["limit of 128 levels"],
    );
}

#[test]
fn names_that_ask_for_too_much() {
    let file = frame(Channel::plain("A", 16384.0, ramp(0, 16384)));
    let fast = "resample=268435456/resample=137438953472";
    for (name, limit) in [
        (
            format!("{fast}/finite"),
            "limit of 2^36 samples to look through",
        ),
        ("+0..+10000.padded/".to_owned() + fast, "limit of 1 PiB"),
    ] {
        let command = format!("cat a.gwf/channels/A/{name}/info.json");
        assert_mentions(&refusal("a.gwf", &file, &command), &[limit]);
    }
    let flicker = [1.0, f64::NAN]
        .map(f64::to_le_bytes)
        .concat()
        .repeat((1 << 20) + 100);
    let file = frame(Channel::plain("A", 1e7, flicker));
    assert_mentions(
        &refusal("a.gwf", file, "ls a.gwf/channels/A/finite"),
        &["limit of 2^20 runs"],
    );
    let command = "cat a.0.raw/filterbank/f268435456-i1.fil";
    assert_mentions(
        &refusal("a.0.raw", raw_block(0, ""), command),
        &["FFT length of 2^27", "2^31 fine"],
    );
}

#[test]
fn too_many_of_anything() {
    let dims = format!(
        "<Array Type='double'>{}<Stream>1</Stream></Array>",
        "<Dim>1</Dim>".repeat(17)
    );
    let columns = Vec::from_iter((0..10_001).map(|number| format!("c{number}:int"))).join(" ");
    let mut commented = Sft::nth(0, 0, 1).bytes();
    commented[44..48].copy_from_slice(&(17i32 << 20).to_le_bytes());
    commented.resize(18 << 20, 0);
    for (name, bytes, limit) in [
        ("a.xml", document(&dims).into_bytes(), "16"),
        ("a.xml", table(&columns, "").into(), "10000"),
        (
            "a.xml",
            document(&"<a/>".repeat(1_000_001)).into(),
            "1000000",
        ),
        (
            "a.xml",
            document(&format!("<Comment>{}</Comment>", "x".repeat(65 << 20))).into(),
            "64 MiB",
        ),
        (
            "a.0.raw",
            cards("OBSNCHAN=2097152 BLOCSIZE=8388608"),
            "limits",
        ),
        (
            "a.0.raw",
            cards("OBSNCHAN=8192 NANTS=8192 BLOCSIZE=32768"),
            "limits",
        ),
        ("a.sft", commented, "16 MiB"),
    ] {
        assert_mentions(
            &refusal(name, bytes, &format!("check {name}")),
            &["limit", limit],
        );
    }
    let nest = "for n in {1..9}; do echo $((n + 1)).ffl >$n.ffl; done; $GWFS cat 1.ffl/errors.txt";
    assert_mentions(
        &refusal("10.ffl", "a.gwf", &format!("--version; {nest}")),
        &["8 lists within lists"],
    );
}
