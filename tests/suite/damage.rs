//! Cut and flipped files: what is whole is shown, the rest is told, and nothing is ever wrong.

use std::collections::HashMap;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::{Sft, ramp, sfts, table};

const OPTIONS: &str = "views=bin,tsv,verify=always";

/// Each file of values that can be read, by its path, with the name that its info.json gives.
fn values(view: &View, path: &str, found: &mut HashMap<String, Vec<u8>>) {
    for entry in view.0.list(path).unwrap_or_default() {
        let path = format!("{path}/{}", entry.name.display());
        match view.0.stat(&path) {
            Ok(metadata) if metadata.kind == gwfs::Kind::Directory => values(view, &path, found),
            Ok(metadata) if metadata.len < 4 * MIB => found.extend(
                view.0
                    .read(&path)
                    .ok()
                    .filter(|_| path.contains("/data."))
                    .map(|bytes| (path, bytes)),
            ),
            _ => {}
        }
    }
}

/// Whether `some` are lines of `table`, in its order and none of them twice.
fn has_lines(table: &[u8], some: &[u8]) -> bool {
    let mut lines = table.split(|byte| *byte == b'\n');
    some.split(|byte| *byte == b'\n')
        .all(|line| lines.any(|known| known == line))
}

/// Whether `channel` is nothing but whole blocks, each used at most once.
fn is_made_of(channel: &[u8], blocks: &[&[u8]]) -> bool {
    channel.is_empty()
        || (0..blocks.len()).any(|used| {
            let others = [&blocks[..used], &blocks[used + 1..]].concat();
            channel
                .strip_prefix(blocks[used])
                .is_some_and(|rest| is_made_of(rest, &others))
        })
}

fn harm_every_fixture(format: &str, has_checksums: fn(&str) -> bool) {
    let (mut random, mut kept) = (fastrand::Rng::with_seed(6), 0);
    for name in View::of(FIXTURES, "").names(format) {
        let good = fixture(&format!("{format}/{name}"));
        let read = |bytes: &[u8]| {
            let mut found = HashMap::new();
            values(
                &Scratch::with(&name, bytes).view(OPTIONS),
                &name,
                &mut found,
            );
            found
        };
        let right = read(&good);
        // Blocks may be renumbered by damage, so values count as right if the good file has them under that name.
        let last_two = |path: &str| {
            path.rsplit('/')
                .take(2)
                .map(|name| name.replace(|c: char| c.is_numeric() || c == '~', ""))
                .collect::<Vec<_>>()
        };
        let is_right = |path: &str, bytes: &[u8]| {
            let candidates: Vec<(&String, &Vec<u8>)> = right
                .iter()
                .filter(|(known, _)| last_two(known) == last_two(path))
                .collect();
            if candidates.iter().any(|(_, known)| *known == bytes) {
                return true;
            }
            if path.ends_with(".tsv") {
                return candidates.iter().any(|(_, known)| has_lines(known, bytes));
            }
            if format == "ligolw" {
                // An Array that is cut shows the values before the cut.
                return candidates.iter().any(|(_, known)| known.starts_with(bytes));
            }
            if path.contains("/blocks/") {
                return false;
            }
            // A channel may have lost whole blocks. A RAW file is only ever cut, and its blocks hold all channels.
            if format == "raw" {
                return right
                    .get(path)
                    .is_some_and(|known| known.starts_with(bytes));
            }
            let is_own_block = |known: &str| {
                known.contains("/blocks/") && (format == "sft" || last_two(known) == last_two(path))
            };
            let blocks: Vec<&[u8]> = right
                .iter()
                .filter(|(known, _)| is_own_block(known))
                .map(|(_, block)| &block[..])
                .collect();
            is_made_of(bytes, &blocks)
        };
        for round in 0..30 {
            let (mut bad, at) = (good.clone(), random.usize(..good.len()));
            if round % 3 == 0 {
                bad.truncate(at)
            } else {
                bad[at] ^= 1 << random.u8(..8)
            }
            for (path, bytes) in read(&bad) {
                let covered = has_checksums(&name) || round % 3 == 0;
                assert!(
                    !covered || is_right(&path, &bytes),
                    "{path} after round {round} at byte {at}"
                );
                let same_size = right
                    .get(&path)
                    .filter(|known| known.len() == bytes.len() && !path.contains("/blocks/"));
                assert!(
                    !covered || same_size.is_none_or(|known| *known == bytes),
                    "{path} after round {round} at byte {at}"
                );
                kept += usize::from(covered);
            }
        }
    }
    assert!(kept > 100, "only {kept} files of values were compared");
}

#[test]
fn harmed_frames() {
    harm_every_fixture("frame", |name| {
        name.contains("-v8-") && !name.contains("nochecksum")
    });
}

#[test]
fn harmed_sfts() {
    harm_every_fixture("sft", |name| {
        !name.starts_with("v1") && !name.starts_with("crc")
    });
}

#[test]
fn harmed_raw_files() {
    harm_every_fixture("raw", |_| false);
}

#[test]
fn harmed_documents() {
    harm_every_fixture("ligolw", |name| !name.ends_with(".xml"));
}

fn three_frames() -> Vec<u8> {
    let add = |writer: Writer, start: u32| {
        writer.frame(
            start,
            1.0,
            &[Channel::plain(
                "A",
                8192.0,
                ramp(8192 * u64::from(start), 8192),
            )],
        )
    };
    (0..3).fold(Writer::new(8, false), add).finish()
}

#[test]
fn a_failed_checksum_is_eio_on_that_block_alone() {
    let (mut frames, mut blocks) = (
        three_frames(),
        sfts((0..3).map(|number| Sft::nth(number, 0, 8192))),
    );
    for bytes in [&mut frames, &mut blocks] {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    }
    let scratch = Scratch::with("a.gwf", frames);
    scratch.put("a.sft", blocks);
    let mount = Mount::new(scratch.at(""), "");
    for (block, channel, last) in [
        (
            "a.gwf/blocks/#/channels/A",
            "a.gwf/channels/A",
            ramp(16384, 8192),
        ),
        (
            "a.sft/blocks/#",
            "a.sft/channels/H1",
            Sft::nth(2, 0, 8192).data(),
        ),
    ] {
        let errors = ["000000", "000001", "000002"]
            .map(|number| mount.errno(&format!("{}/data.bin", block.replace('#', number))));
        assert_eq!(errors, [None, Some(libc::EIO), None]);
        assert_eq!(mount.errno(&format!("{channel}/data.bin")), Some(libc::EIO));
        assert!(
            command("tail")
                .arg("-c65536")
                .arg(mount.at(channel).join("data.bin"))
                .output()
                .unwrap()
                .stdout
                == last
        );
    }
    assert_mentions(
        &mount.status()["recent_errors"].to_string(),
        &[
            "a.gwf: FrVect at byte",
            "a.sft: block 1 at byte 65584",
            "checksum mismatch",
        ],
    );
}

#[test]
fn a_cut_file_shows_what_is_whole() {
    let (frames, document) = (three_frames(), table("n:int", "10,20,30"));
    let scratch = Scratch::with("a.gwf", &frames[..frames.len() - 30_000]);
    scratch.put(
        "X-T-1-1.xml",
        &document[..document.find("0\n</Stream>").unwrap()],
    );
    let view = scratch.view("");
    assert_eq!(view.bytes("a.gwf/channels/A/0..2/data.bin"), ramp(0, 16384));
    assert_mentions(&view.text("a.gwf/errors.txt"), &["a.gwf", "at byte"]);
    assert_eq!(view.text("X-T-1-1.xml/tables/t/data.tsv"), "n\n10\n20\n");
    assert_mentions(
        &view.text("X-T-1-1.xml/errors.txt"),
        &["ends before its end tag"],
    );
}

#[test]
fn a_file_that_cannot_be_opened_has_only_its_bytes_and_errors_txt() {
    for name in ["a.GWF", "a.sft", "a.0.raw", "X-T-1-1.xml.gz"] {
        for bytes in [
            "",
            "not what the name says, but long enough for any header to be looked for in it, or so one hopes",
        ] {
            let scratch = Scratch::with(name, bytes);
            assert_eq!(scratch.view("").names(name), ["original", "errors.txt"]);
            assert_mentions(
                &scratch.view("").text(&format!("{name}/errors.txt")),
                &[name, "at byte"],
            );
        }
    }
}
