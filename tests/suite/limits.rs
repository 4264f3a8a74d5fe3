//! Input past a limit is refused clearly, within a second of processor time and 512 MiB of address space.

use crate::support::*;
use crate::write::frame::{Channel, Writer};
use crate::write::{Sft, cards, document, gzip, ramp};

fn refusal(name: &str, bytes: impl AsRef<[u8]>, command: &str) -> String {
    let scratch = Scratch::with(name, bytes);
    let ran = shell(
        scratch.at(""),
        &format!("ulimit -v 524288 -t 1; $GWFS {command}"),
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
