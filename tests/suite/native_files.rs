//! What gwfs writes for other programs: the checksums and the history of a frame file, and the cards of a RAW file.

use serde_json::json;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::ramp;

const STRAIN: &str = "@all/X-X1_DEMO/channels/X1:STRAIN";
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What POSIX cksum prints for these bytes.
fn cksum(bytes: &[u8]) -> u32 {
    let printed = shell(Scratch::with("bytes", bytes).at(""), "cksum < bytes");
    rows(&printed.out)[0][0].parse().unwrap()
}

/// Requires the checksums of the header and of the whole file, which are in FrEndOfFile.
#[track_caller]
pub fn assert_has_checksums(file: &[u8]) {
    let field =
        |from_end: usize| u32::from_le_bytes(*file[file.len() - from_end..].first_chunk().unwrap());
    assert_eq!(file[39], 1);
    assert_eq!(field(12), cksum(&file[..40]));
    assert_eq!(field(4), cksum(&file[..file.len() - 4]));
}

#[test]
fn a_frame_file_has_every_checksum_however_it_is_read() {
    for series in [
        "+20..+14.padded",
        "+20..+14.padded/finite",
        "whiten/1400000013..+4",
        "+0..+8/with=X1:*",
    ] {
        let view = View::of(EXAMPLE, "");
        let path = view.only(&format!("{STRAIN}/{series}"), ".gwf");
        let in_order = view.bytes(&path);
        assert_has_checksums(&in_order);

        let other = View::of(EXAMPLE, "");
        let file = other.0.file(&path).unwrap();
        let mut backwards = vec![0; in_order.len()];
        for (number, piece) in backwards.chunks_mut(5000).enumerate().rev() {
            file.read_at(5000 * number as u64, piece).unwrap();
        }
        assert!(backwards == in_order, "{path}");
    }
}

#[test]
fn the_checksums_cost_no_second_pass_over_the_samples() {
    let scratch = Scratch::new();
    for start in 0..48 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 1 << 17));
    }
    // The samples are three times what the cache holds.
    let view = scratch.view("cache-size=16M");
    let path = view.only("@all/X-R/channels/X1:A/0..48", ".gwf");
    view.0.stat(&path).unwrap();
    assert_eq!(view.counter("bytes_decoded"), 0);
    assert_has_checksums(&view.bytes(&path));
    assert!(view.counter("bytes_decoded") < 60 * MIB);
}

#[test]
fn a_written_file_tells_its_path_and_the_version_of_gwfs() {
    let view = View::of(EXAMPLE, "");
    let in_file = "X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN/bandpass=35..350";
    let joined = format!("{STRAIN}/whiten/1400000013..+4");
    let group = format!("{STRAIN}/with=X1:LOCKED/+0..+4");
    for (directory, told) in [
        (format!("frames/{in_file}"), in_file),
        (joined.clone(), &joined),
        (
            "frames/@channels/X1%3ASTRAIN/whiten/1400000013..+4".into(),
            &joined,
        ),
        (group.clone(), &group),
    ] {
        let history = format!("gwfs {VERSION}: {told}");
        let native = Scratch::with("a.gwf", view.bytes(&view.only(&directory, ".gwf")));
        let header = native.view("").json("a.gwf/header.json");
        assert_eq!(
            header["history"],
            json!([{ "name": "gwfs", "time": 0, "comment": history }])
        );
        let h5 = view.bytes(&format!("{directory}/data.h5"));
        assert!(
            memchr::memmem::find(&h5, history.as_bytes()).is_some(),
            "{directory}"
        );
    }
}

/// gwpy wrote the file from the values 0 to 15, with t0=-2, and LAL reads it so.
#[test]
fn a_time_before_gps_zero_is_read_as_lal_reads_it() {
    let view = View::of(format!("{FAULTS}/frame/before-gps-zero.gwf"), "");
    assert_eq!(view.text("channels/X1:A/spans.txt"), "-2 2\n");
    for described in ["header.json", "channels/X1:A/info.json"] {
        assert_mentions(
            &view.json(described)["assumptions"].to_string(),
            &["4294967294", "-2"],
        );
    }
    assert_eq!(
        f64s(&view.bytes("channels/X1:A/-0.5..0.5/data.bin")),
        [6.0, 7.0, 8.0, 9.0]
    );

    let copies = Scratch::new();
    for name in ["X-X1_A--2-2.gwf", "X-X1_A-0-2.gwf"] {
        copies.put(name, view.bytes(&format!("channels/X1:A/frames=2/{name}")));
    }
    assert_eq!(
        view.only("channels/X1:A", ".gwf"),
        "channels/X1:A/X-X1_A--2-4.gwf"
    );
    let joined = copies
        .view("")
        .bytes("@all/X-X1_A/channels/X1:A/-2..2/data.bin");
    assert_eq!(f64s(&joined), Vec::from_iter((0..16).map(f64::from)));

    let in_2050 =
        Writer::new(8, false).frame(2_209_000_000, 1.0, &[Channel::plain("A", 1.0, ramp(0, 1))]);
    let future = Scratch::with("a.gwf", in_2050.finish()).into_view("");
    assert_eq!(
        future.text("a.gwf/channels/A/spans.txt"),
        "2209000000 2209000001\n"
    );
}

/// The values of one card, in each header of a RAW file.
fn card_values(file: &[u8], key: &str) -> Vec<f64> {
    let starts = memchr::memmem::find_iter(file, &format!("{key:<8}=")).collect::<Vec<_>>();
    let value = |start: usize| {
        str::from_utf8(&file[start + 9..start + 80])
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    starts.into_iter().map(value).collect()
}

/// The second of the file's two blocks has lost an eighth of its packets.
#[test]
fn a_raw_file_tells_what_each_of_its_blocks_has_lost() {
    let view = View::of(format!("{FAULTS}/raw/dropped.0000.raw"), "");
    for (series, expected) in [
        ("+0..+512us", &[0.0, 0.125][..]),
        ("channels/0001", &[0.0, 0.125]),
        ("+256us..", &[0.125]),
        ("+0..+256us", &[0.0]),
        ("+128us..+256us", &[0.0625]),
        ("blocks/000001", &[0.125]),
    ] {
        let file = view.bytes(&view.only(series, ".raw"));
        assert_eq!(card_values(&file, "DROPBLK"), expected, "{series}");
    }
}

#[test]
fn raw_files_of_other_times_have_other_names_and_the_old_name_resolves() {
    let view = View::of(format!("{FAULTS}/raw/dropped.0000.raw"), "");
    for (part, old_name) in [
        (".", "dropped_c0000-0001.0000.raw"),
        ("channels/0001", "dropped_c0001.0000.raw"),
    ] {
        let mut names = std::collections::BTreeSet::new();
        for slice in ["+0..+256us", "+256us..", "+0.."] {
            let listed = view.only(&format!("{part}/{slice}"), ".0000.raw");
            assert_eq!(
                view.bytes(&listed),
                view.bytes(&format!("{part}/{slice}/{old_name}"))
            );
            names.insert(listed.rsplit('/').next().unwrap().to_owned());
        }
        assert_eq!(names.len(), 3, "{names:?}");
    }
}

/// SIGPROC numbers Parkes 4.
#[test]
fn a_telescope_is_known_by_its_abbreviation() {
    let view = View::of(format!("{FAULTS}/raw/dropped.0000.raw"), "");
    let filterbank = view.bytes("filterbank/f4-i4.fil");
    assert!(memchr::memmem::find(&filterbank, b"telescope_id\x04\0\0\0").is_some());
}
