//! The files and names that are made for other tools. `tests/peers/test_handoff.py` opens them with those tools.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{cards, ramp};

const STRAIN: &str = "@all/X-X1_DEMO/channels/X1:STRAIN";

#[test]
fn spans_lie_beside_every_segments_txt() {
    let view = View::of(EXAMPLE, "");
    for folder in ["@all/X-X1_DEMO", STRAIN, &format!("{STRAIN}/finite")] {
        assert_eq!(
            view.text(&format!("{folder}/spans.txt")),
            "1400000000 1400000024\n1400000032 1400000040\n"
        );
    }
    assert_eq!(
        view.text(&format!("{STRAIN}/+0.5..+1/spans.txt")),
        "1400000000.5 1400000001.5\n"
    );
}

#[test]
fn a_series_with_gaps_has_no_hdf5_file() {
    let view = View::of(EXAMPLE, "");
    assert!(
        !view
            .names(&format!("{STRAIN}/finite"))
            .contains(&"data.h5".into())
    );
    let (kind, message) = view.failure(&format!("{STRAIN}/finite/data.h5"));
    assert!(
        kind == ErrorKind::NotFound && message.contains("padded"),
        "{message}"
    );
    let padded = format!("{STRAIN}/+0..+40.padded");
    assert!(
        view.bytes(&format!("{padded}/data.h5"))
            .ends_with(&view.bytes(&format!("{padded}/data.bin")))
    );
}

#[test]
fn every_new_file_joins_views() {
    let view = View::of(EXAMPLE, "views=npy");
    let unlisted = [
        ("@all/X-X1_DEMO", "spans.txt"),
        (STRAIN, "spans.txt"),
        ("frames/X-X1_DEMO-1400000000-8.gwf", "channels.tsv"),
        (
            "frames/X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN",
            "data.h5",
        ),
        ("@all/X1_1800SFT_demo", "timestamps.txt"),
        ("@all/X1_1800SFT_demo/channels/X1", "timestamps.txt"),
        ("@all/demo_guppi", "waterfall.png"),
        ("@all/demo_guppi/channels/0000/pol0", "data.sigmf-meta"),
        (
            "@all/demo_guppi/1419..1420MHz",
            "demo_guppi_c0001-0001_1400000000_n32768.0000.raw",
        ),
    ];
    for (folder, name) in unlisted {
        assert!(
            View::of(EXAMPLE, "").names(folder).contains(&name.into()),
            "{name}"
        );
        assert!(!view.names(folder).contains(&name.into()), "{name}");
        assert!(!view.bytes(&format!("{folder}/{name}")).is_empty());
    }
}

#[test]
fn with_portable_names_no_listed_path_has_a_colon() {
    let scratch = Scratch::with("12:00/X-A:B-100-1.gwf", ramp_file(100, 1, 16));
    let mount = Mount::new(scratch.at(""), "names=portable,views=bin");
    let found = shell(
        &mount.point,
        "find . -name data.bin -exec cat {} + | wc -c; find . | grep -c :",
    );
    assert_eq!(found.out, format!("{}\n0\n", 3 * 16 * 8), "{}", found.err);
    assert_eq!(
        mount.names("12%3A00/X-A%3AB-100-1.gwf/channels"),
        ["X1%3AA"]
    );
    assert!(mount.at("12:00/X-A:B-100-1.gwf/channels/X1:A").is_dir());
    // A file that is really named so keeps its name, and the other its colon.
    scratch.put("both/a:b", "colon");
    scratch.put("both/a%3Ab", "percent");
    assert_eq!(
        shell(mount.at("both"), "LC_ALL=C; cat *").out,
        "percentcolon"
    );
}

#[test]
fn channels_tsv_cuts_nothing_short() {
    let unit = "a unit that is longer than the column of channels.txt\tand has a tab";
    let channels = [
        Channel {
            unit,
            ..Channel::plain("X1:A", 1.0 / 3.0, ramp(0, 1))
        },
        Channel {
            unit: "",
            ..Channel::plain("X1:B", 1.0, ramp(0, 3))
        },
    ];
    let view = Scratch::with(
        "a.gwf",
        Writer::new(8, false).frame(100, 3.0, &channels).finish(),
    )
    .into_view("");
    let want = format!(
        "name\tkind\tdtype\trate\tsamples\tunit\nX1:A\tproc\tfloat64\t{}\t1\t{}\nX1:B\tproc\tfloat64\t1\t3\t\n",
        1.0 / 3.0,
        unit.replace('\t', "\\t")
    );
    assert_eq!(view.text("a.gwf/channels.tsv"), want);
}

/// Two channels of 1 MHz around `centre`, with 64 samples a block. Every value of a channel is its frequency less 1400.
pub fn node(centre: i32, blocks: &[u32], more: &str) -> Vec<u8> {
    let block = |number: &u32| {
        let words = format!(
            "OBSNCHAN=2 BLOCSIZE=512 OBSFREQ={centre} OBSBW=2 TBIN=1e-6 PIPERBLK=1 PKTIDX={number} {more}"
        );
        let value = (centre - 1400) as u8;
        [cards(&words), vec![value - 1; 256], vec![value; 256]].concat()
    };
    blocks.iter().flat_map(block).collect()
}

#[test]
fn nodes_join_in_frequency_and_a_missing_one_stays_a_gap() {
    let scratch = Scratch::with("blc00/blc00_scan.0000.raw", node(1408, &[0, 1], ""));
    scratch.put("blc02/blc02_scan.0000.raw", node(1404, &[1], ""));
    scratch.put("blc03/blc03_scan.0000.raw", node(1402, &[0, 1], ""));
    scratch.put("blc04/blc04_scan.0000.raw", node(1412, &[0, 1], "NBITS=4"));
    let view = scratch.view("");
    assert_eq!(
        view.names("@all"),
        [
            "blc00_scan",
            "blc02_scan",
            "blc03_scan",
            "blc04_scan",
            "scan"
        ]
    );
    assert_eq!(
        view.names("@all/scan/channels"),
        ["0000", "0001", "0002", "0003", "0006", "0007"]
    );
    assert_eq!(
        view.json("@all/scan/channels/0006/info.json")["centre_frequency"],
        1407.5e6
    );
    assert_eq!(view.json("@all/scan/header.json")["missing_channels"], 2);
    assert_mentions(
        &view.text("@all/scan/errors.txt"),
        &["blc04_scan", "another kind"],
    );
    // With F = 1, a spectrum is the sum of 64 samples of four equal values, each divided by 127.
    let bytes = view.bytes("@all/scan/filterbank/f1-i64.fil");
    let levels: Vec<f32> = f32s(&bytes[bytes.len() - 64..])
        .iter()
        .map(|power| (127.0 * (power / 256.0).sqrt()).round())
        .collect();
    assert_eq!(
        levels,
        [
            1., 2., 0., 0., 0., 0., 7., 8., 1., 2., 3., 4., 0., 0., 7., 8.
        ]
    );
    assert_eq!(
        view.failure("@all/scan/1404..1408MHz/header.json").0,
        ErrorKind::NoData
    );
    assert_eq!(
        view.names("@all/scan/1404..1408MHz.padded/channels"),
        ["0003", "0006"]
    );
    assert_eq!(
        view.failure("@all/scan/+0..+100us/header.json").0,
        ErrorKind::NoData
    );
}

#[test]
fn a_slice_of_a_recording_has_its_channels_and_a_native_file() {
    let scratch = Scratch::with(
        "blc00_s.0000.raw",
        node(1402, &[0, 1, 2], "NDROP=5 ANTNMS00='ea01,ea02'"),
    );
    scratch.put("blc01_s.0000.raw", node(1404, &[0, 1, 2], "NDROP=1"));
    let view = scratch.view("");
    let slice = "@all/s/+70us..+80us/1402.9..1403.1MHz";
    assert_eq!(view.names(&format!("{slice}/channels")), ["0001", "0002"]);
    let native = Scratch::with("n.0000.raw", view.bytes(&view.only(slice, ".raw"))).into_view("");
    for (own, theirs, value, hertz) in
        [("0001", "0000", 2, 1402.5e6), ("0002", "0001", 3, 1403.5e6)]
    {
        let copy = format!("n.0000.raw/channels/{theirs}");
        assert_eq!(native.bytes(&format!("{copy}/data.bin")), [value; 80 * 4]);
        assert_eq!(
            native.json(&format!("{copy}/info.json"))["centre_frequency"],
            hertz
        );
        assert_eq!(
            native.text(&format!("{copy}/data.txt")),
            view.text(&format!("{slice}/channels/{own}/data.txt"))
        );
    }
    assert_eq!(
        view.json(&format!("{slice}/header.json"))["dropped_packets"],
        12
    );
    let info = view.json("blc00_s.0000.raw/channels/0000/info.json");
    assert_eq!(
        (&info["dropped_packets"], &info["antenna_name"]),
        (&json!(15), &json!("ea01"))
    );
    assert_eq!(
        view.json("blc00_s.0000.raw/channels/0000/+0..+1us/info.json")["dropped_packets"],
        5
    );
}

#[test]
fn filterbanks_are_named_after_their_scan_and_take_any_prefix() {
    let view = View::of(EXAMPLE, "");
    for (folder, prefix) in [
        ("@all/demo_guppi", "demo_guppi"),
        ("@all/demo_guppi/channels/0002", "demo_guppi_c0002"),
    ] {
        let names = view.names(&format!("{folder}/filterbank"));
        assert!(
            names.contains(&"f8-i128.fil".into())
                && names.contains(&format!("{prefix}.f8-i128.h5")),
            "{names:?}"
        );
    }
    assert_eq!(
        view.bytes("@all/demo_guppi/filterbank/ON.1.f64-i2.fil"),
        view.bytes("@all/demo_guppi/filterbank/f64-i2.fil")
    );
}

/// 64 channels, in blocks of 128 MiB that take no room on the disk.
fn sparse_scan(blocks: u64) -> Scratch {
    let scratch = Scratch::new();
    let file = fs::File::create(scratch.at("a.0000.raw")).unwrap();
    let mut offset = 0;
    for number in 0..blocks {
        let header = cards(&format!(
            "OBSNCHAN=64 BLOCSIZE=134217728 OBSFREQ=1400 OBSBW=64 TBIN=1e-6 PIPERBLK=1 PKTIDX={number}"
        ));
        file.write_all_at(&header, offset).unwrap();
        offset += header.len() as u64 + (1 << 27);
    }
    file.set_len(offset).unwrap();
    scratch
}

/// This needs Linux 6.6, as docs/formats.md says.
#[test]
fn a_filterbanks_header_and_one_coarse_channel_cost_little() {
    let scratch = sparse_scan(108);
    let mount = Mount::new(scratch.at("a.0000.raw"), "");
    let bytes_read = || mount.status()["counters"]["bytes_read"].as_u64().unwrap();
    for name in [
        "f1048576-i51.fil",
        "f1024-i3072.fil",
        "f8-i128.fil",
        "f1048576-i51.h5",
    ] {
        let before = bytes_read();
        let mut file = std::io::BufReader::with_capacity(
            128 << 10,
            fs::File::open(mount.at(&format!("filterbank/{name}"))).unwrap(),
        );
        file.read_exact(&mut [0; 200]).unwrap();
        assert!(bytes_read() - before < 32 * MIB, "{name}");
    }
    let file = fs::File::open(mount.at("filterbank/f1024-i3072.fil")).unwrap();
    let header_len = file.metadata().unwrap().len() - 18 * 64 * 4096;
    let before = bytes_read();
    for spectrum in 0..3 {
        file.read_exact_at(&mut [0; 4096], header_len + (64 * spectrum + 17) * 4096)
            .unwrap();
    }
    assert_eq!(bytes_read() - before, 3 * 1024 * 3072 * 4);
}

#[test]
fn a_very_long_fft_needs_the_memory_for_it() {
    let scratch = sparse_scan(256);
    let path = "a.0000.raw/channels/0000/filterbank/f134217728-i1.fil";
    let (kind, message) = scratch.view("").failure(path);
    assert!(
        kind == ErrorKind::NoData && message.contains("cache-size=4561M"),
        "{message}"
    );
    assert!(scratch.view("cache-size=4561M").0.stat(path).unwrap().len > 1 << 29);
}
