//! Files as real recorders and writers make them, and slices as people type them.
//!
//! In a "ramp", each sample is 1 + its number counted from GPS 1400000400.

use std::f64::consts::{PI, TAU};
use std::fs;
use std::io::Write;

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{cards, document, gzip, ramp, raw_data, table};

fn faults() -> Mount {
    Mount::new(FAULTS, "")
}

fn one_frame(channel: Channel) -> Scratch {
    Scratch::with(
        "a.gwf",
        Writer::new(8, false).frame(1000, 1.0, &[channel]).finish(),
    )
}

/// FrameL wrote the file, and reads 1400000402 to 1400000403 as missing.
#[test]
fn what_framel_marks_as_missing_is_a_gap_in_every_view() {
    let mount = faults();
    let file = "frame/X-merged-1400000400-4.gwf";
    let runs = "1400000400.000000000 1400000402.000000000 0 8\n1400000403.000000000 1400000404.000000000 8 4\n";
    for channel in [
        "channels/X1:TEMP",
        "channels/X1:POWER",
        "blocks/000000/channels/X1:POWER",
    ] {
        let channel = format!("{file}/{channel}");
        assert_eq!(mount.text(&format!("{channel}/segments.txt")), runs);
        assert_eq!(
            mount.json(&format!("{channel}/info.json"))["contiguous"],
            false
        );
        assert!(
            rows(&mount.text(&format!("{channel}/data.txt")))
                .iter()
                .all(|row| row[1] != "0.0")
        );
        assert_eq!(
            mount.errno(&format!("{channel}/+1..+2/data.bin")),
            Some(libc::ENODATA)
        );
        assert_eq!(
            mount
                .text(&format!("{channel}/...padded/data.txt"))
                .matches("nan")
                .count(),
            4
        );
    }
    assert_eq!(
        rows(&mount.text(&format!("{file}/channels.txt")))[0][4],
        "12"
    );
    let native = mount.bytes(&format!(
        "{file}/channels/X1:POWER/X-X1_POWER-1400000400-4.gwf"
    ));
    assert_eq!(
        Scratch::with("a.gwf", native)
            .view("")
            .text("a.gwf/channels/X1:POWER/segments.txt"),
        runs
    );
}

#[test]
fn a_mask_may_be_coarser_than_its_samples_and_must_be_sound() {
    let masked = |mask: &[u8], rate| Channel::plain("A", 8.0, ramp(0, 8)).with_mask(mask, rate);
    let scratch = one_frame(masked(&[0, 1, 0, 1], 4.0));
    assert_eq!(
        scratch.view("").bytes("a.gwf/channels/A/data.bin"),
        [ramp(2, 2), ramp(6, 2)].concat()
    );
    assert_eq!(
        one_frame(masked(&[0], 1.0))
            .view("")
            .bytes("a.gwf/channels/A/data.bin"),
        b""
    );
    let short = one_frame(masked(&[1, 0], 4.0));
    assert_mentions(
        &short.view("").text("a.gwf/channels/A/errors.txt"),
        &["does not cover"],
    );

    let good = fs::read(scratch.at("a.gwf")).unwrap();
    let name_at = good
        .windows(9)
        .position(|bytes| bytes == b"Available")
        .unwrap();
    // The mask's number is 6 bytes before its name.
    for at in [name_at, name_at - 6] {
        let mut flipped = good.clone();
        flipped[at] ^= 1;
        let flipped = Scratch::with("a.gwf", flipped);
        assert!(
            flipped
                .view("")
                .0
                .read("a.gwf/channels/A/data.bin")
                .is_err(),
            "byte {at}"
        );
    }
}

#[test]
fn a_change_of_unit_or_of_heterodyne_frequency_starts_a_new_run() {
    let mount = faults();
    let channel = "frame/unit-changes.gwf/channels/X1:POS";
    for (run, unit, value) in [
        ("1400000400..1400000401", "um", 1000.0),
        ("1400000401..1400000402", "mm", 1.0),
    ] {
        assert_eq!(
            mount.json(&format!("{channel}/{run}/info.json"))["unit"],
            unit
        );
        assert_eq!(mount.values(&format!("{channel}/{run}")), [value; 4]);
    }
    assert_eq!(
        mount.errno(&format!("{channel}/+0..+2/data.bin")),
        Some(libc::ENODATA)
    );

    let mixed = |f_shift| {
        [Channel {
            f_shift,
            ..Channel::plain("A", 4.0, ramp(0, 4))
        }]
    };
    let file = Writer::new(8, false)
        .frame(10, 1.0, &mixed(50.0))
        .frame(11, 1.0, &mixed(60.0))
        .finish();
    let scratch = Scratch::with("a.gwf", file);
    let info = scratch.view("").json("a.gwf/channels/A/11..12/info.json");
    assert_eq!(
        (&info["FrProcData"]["fShift"], &info["heterodyne_frequency"]),
        (&json!(60.0), &json!(60.0))
    );
}

#[test]
fn dx_is_in_the_unit_that_the_vector_names() {
    let mount = faults();
    for name in ["HOURS", "MINUTES", "MS", "T0GPS", "T0SEC", "TRANGE"] {
        let segments = mount.text(&format!(
            "frame/X-xunit-1400000400-14400.gwf/channels/X1:{name}/segments.txt"
        ));
        assert_eq!(
            segments, "1400000400.000000000 1400014800.000000000 0 4\n",
            "{name}"
        );
    }
    let unknown = one_frame(Channel {
        unit_x: "ticks",
        ..Channel::plain("A", 4.0, ramp(0, 4))
    });
    assert_mentions(
        &unknown.view("").json("a.gwf/channels/A/info.json")["assumptions"].to_string(),
        &["ticks"],
    );

    let series = fs::read_to_string(format!("{FAULTS}/ligolw/series.xml")).unwrap();
    let scratch = Scratch::with(
        "a.xml",
        series.replace("Name=\"Time\" ", "Name=\"Time\" Unit=\"ms\" "),
    );
    assert_eq!(
        scratch.view("").json("a.xml/channels/X1/ts/info.json")["sample_rate"],
        1000.0
    );
}

/// lalframe reads the first of these slices so too.
#[test]
fn a_slice_between_printed_times_holds_the_rows_that_were_printed() {
    let mount = faults();
    let channel = format!(
        "frame/X-K-1400000400-1.gwf/channels/{}",
        mount.names("frame/X-K-1400000400-1.gwf/channels")[0]
    );
    let half = mount.values(&format!("{channel}/1400000400.000244141..+0.5"));
    assert_eq!((half[0], half.len()), (5.0, 8192));
    let text = mount.text(&format!("{channel}/data.txt"));
    let times: Vec<&str> = rows(&text).iter().map(|row| row[0]).collect();
    for first in 0..40 {
        let want: Vec<f64> = (first + 1..first + 4).map(|value| value as f64).collect();
        for end in [times[first + 3], "+0.00018310546875"] {
            assert_eq!(
                mount.values(&format!("{channel}/{}..{end}", times[first])),
                want,
                "row {first}"
            );
        }
    }
}

/// The specification refers `phase` to the start of the data.
#[test]
fn the_phase_of_a_heterodyned_slice_is_that_of_its_first_sample() {
    let mount = faults();
    let slice = "frame/heterodyned.gwf/channels/X1:STRAIN/+0.5..+0.5";
    let want = (0.25 + TAU * 101.0 * 0.5) % TAU;
    assert!((want - 0.25 - PI).abs() < 1e-9);
    let native = Scratch::with(
        "a.gwf",
        mount.bytes(&format!("{slice}/X-X1_STRAIN-1400000000-1.gwf")),
    );
    let written =
        native.view("").json("a.gwf/channels/X1:STRAIN/info.json")["FrProcData"]["phase"].clone();
    for phase in [
        written,
        mount.json(&format!("{slice}/info.json"))["heterodyne_phase"].clone(),
    ] {
        assert!((phase.as_f64().unwrap() - want).abs() < 1e-6, "{phase}");
    }

    // Each of these frames starts at phase 0, though a second holds 10.25 turns.
    let mixed = [Channel {
        f_shift: 10.25,
        ..Channel::plain("A", 4.0, ramp(0, 4))
    }];
    let scratch = Scratch::with(
        "a.gwf",
        Writer::new(8, false)
            .frame(10, 1.0, &mixed)
            .frame(11, 1.0, &mixed)
            .finish(),
    );
    let native = Scratch::with(
        "b.gwf",
        scratch
            .view("")
            .bytes("a.gwf/channels/A/10.5../X-A-10-2.gwf"),
    );
    for (block, want) in [("000000", TAU / 8.0), ("000001", 0.0)] {
        let info = native
            .view("")
            .json(&format!("b.gwf/blocks/{block}/channels/A/info.json"));
        assert!(
            (info["FrProcData"]["phase"].as_f64().unwrap() - want).abs() < 1e-6,
            "{block}"
        );
    }
}

#[test]
fn the_packets_in_a_raw_block_follow_from_all_its_cards() {
    let mount = faults();
    assert_eq!(
        mount.json("raw/requantised.0013.raw/header.json")["utc_start"],
        "2020-05-31T12:03:24.800000000Z"
    );
    let padded = mount.json("raw/second_block_lost.0000.raw/channels/0000/...padded/info.json");
    let stored = mount.json("raw/second_block_lost.0000.raw/channels/0000/info.json");
    assert_eq!(
        (&stored["shape"][0], &padded["shape"][0]),
        (&json!(512), &json!(768))
    );

    // The cards of the public Voyager file: 13 files of 128 blocks of 516,608 samples have gone before it.
    let voyager = cards(
        "BLOCSIZE=33062912 OBSNCHAN=64 NBITS=2 PKTSIZE=8192 NPKT=16144 NDROP=0 PKTIDX=26863616 TBIN=1E-06",
    );
    let header = Scratch::with("a.0013.raw", voyager)
        .view("")
        .json("a.0013.raw/header.json");
    assert_eq!(header["utc_start"], "2020-05-31T00:14:19.635712000Z");

    let disputed = Scratch::with(
        "a.0000.raw",
        [cards("PKTIDX=80 NPKT=5"), raw_data(0)].concat(),
    );
    assert_mentions(
        &disputed.view("").json("a.0000.raw/header.json")["assumptions"].to_string(),
        &["NPKT differs"],
    );
}

/// Both files hold the same draws from numpy, at their own precision.
#[test]
fn raw_floats_are_served_as_float32() {
    let mount = faults();
    let source = fs::read(format!("{FAULTS}/raw/beam_float32.0000.raw")).unwrap();
    let (first, second) = source.split_at(source.len() / 2);
    let last_channel = [&first[first.len() - 4096..], &second[second.len() - 4096..]].concat();
    assert!(mount.bytes("raw/beam_float32.0000.raw/channels/0003/data.bin") == last_channel);
    let halves = f32s(&mount.bytes("raw/beam_float16.0000.raw/channels/0003/data.bin"));
    assert_eq!(halves.len(), 2048);
    for (half, single) in halves.iter().zip(f32s(&last_channel)) {
        assert!(
            (half - single).abs() <= single.abs() / 2048.0 + 1e-7,
            "{half} {single}"
        );
    }
    let channel = "raw/beam_float16.0000.raw/channels/0003";
    assert_eq!(
        mount.json(&format!("{channel}/info.json"))["dtype"],
        "float32"
    );
    assert_eq!(
        f32s(&mount.bytes(&format!("{channel}/pol1/data.bin")))[..2],
        halves[2..4]
    );
    let native = Scratch::with(
        "a.0.raw",
        mount.bytes(&format!("{channel}/beam_float16_c0003.0000.raw")),
    );
    assert_eq!(
        f32s(&native.view("").bytes("a.0.raw/channels/0000/data.bin")),
        halves
    );

    // With a block lost between the two, a spectrum over all three has the power of the two, by Parseval.
    let pktidx = second
        .windows(6)
        .position(|bytes| bytes == b"PKTIDX")
        .unwrap();
    let mut later = second.to_vec();
    later[pktidx + 27..pktidx + 30].copy_from_slice(b"512");
    let scratch = Scratch::with("a.0000.raw", [first, &later].concat());
    let spectrum = scratch
        .view("")
        .bytes("a.0000.raw/channels/0003/filterbank/f1-i768.fil");
    let power: f32 = f32s(&last_channel).iter().map(|value| value * value).sum();
    assert!((f32s(&spectrum[spectrum.len() - 4..])[0] / power - 1.0).abs() < 1e-4);
}

#[test]
fn only_the_parkes_kind_of_vdif_is_read() {
    let mount = faults();
    let source = fs::read(format!("{FAULTS}/raw/wideband.0000.raw")).unwrap();
    let blocks: Vec<&[u8]> = source.chunks(source.len() / 3).collect();
    let samples: Vec<u8> = blocks
        .iter()
        .flat_map(|block| block[block.len() - 32768..].to_vec())
        .collect();
    assert!(mount.bytes("raw/wideband.0000.raw/channels/0000/data.bin") == samples);
    let info = mount.json("raw/wideband.0000.raw/channels/0000/info.json");
    assert_eq!(
        (&info["dtype"], &info["shape"]),
        (&json!("int16"), &json!([3 * 4096, 2, 2]))
    );
    assert_eq!(
        (&info["utc_start"], &info["contiguous"]),
        (&json!("2020-05-31T12:00:00.000000000Z"), &json!(true))
    );
    // A block lasts 32 microseconds.
    let alone = Scratch::with("a.0000.raw", blocks[2])
        .view("")
        .json("a.0000.raw/header.json");
    assert_eq!(alone["utc_start"], "2020-05-31T12:00:00.000064000Z");
    let lost = Scratch::with("a.0000.raw", [blocks[0], blocks[2]].concat());
    assert_eq!(
        lost.view("").json("a.0000.raw/channels/0000/info.json")["contiguous"],
        false
    );

    for (words, cause) in [
        ("PKTFMT='VDIF' NBITS=16 TELESCOP='VLA'", "VDIF"),
        ("DATATYPE='POSIT'", "DATATYPE"),
    ] {
        let other = Scratch::with("a.0000.raw", [cards(words), raw_data(0)].concat());
        assert_mentions(&other.view("").text("a.0000.raw/errors.txt"), &[cause]);
    }
}

/// rawspec reads decimal hours and degrees, and scales 4-bit values as 8-bit ones.
#[test]
fn a_filterbank_follows_rawspec_in_position_and_scale() {
    let mount = faults();
    let file = mount.bytes("raw/decimal_position.0000.raw/filterbank/f8-i1.fil");
    for (keyword, want) in [(b"src_raj", 53000.0), (b"src_dej", -221500.0)] {
        let at = file.windows(7).position(|bytes| bytes == keyword).unwrap() + 7;
        assert_eq!(f64s(&file[at..at + 8]), [want]);
    }
    let channel = "raw/four_bit.0000.raw/channels/0000";
    let values = mount.bytes(&format!("{channel}/data.bin"));
    let power: f32 = values
        .iter()
        .map(|value| (f32::from(*value as i8) / 127.0).powi(2))
        .sum();
    let spectrum = mount.bytes(&format!("{channel}/filterbank/f1-i768.fil"));
    assert!((f32s(&spectrum[spectrum.len() - 4..])[0] / power - 1.0).abs() < 1e-4);

    let nowhere = Scratch::with("a.0000.raw", [cards("RA_STR='n/a'"), raw_data(0)].concat());
    assert_mentions(
        &nowhere.view("").text("a.0000.raw/filterbank/info.json"),
        &["src_raj is 0", "n/a"],
    );
}

/// The sweep has 0.7, 0.9 and 1.5 Hz, as float32, with the values 1, 2 and 3.
#[test]
fn a_band_is_compared_in_the_type_of_its_axis() {
    let mount = faults();
    for (band, want) in [
        ("0.7..2Hz", &[1.0, 2.0, 3.0][..]),
        ("0.5..0.9Hz", &[1.0]),
        ("0..2Hz/0.9..1.5Hz", &[2.0]),
    ] {
        assert_eq!(
            mount.values(&format!(
                "ligolw/sweep.xml/channels/X1:OUT/transfer_vs_X1:IN/{band}"
            )),
            want
        );
    }
}

#[test]
fn a_lal_series_says_which_frequencies_it_took() {
    let mount = faults();
    for (channel, f0, stored) in [
        ("Z1", 0.0, "row 0 stores 20"),
        ("W1", 10.0, "row 1 stores 20"),
    ] {
        let info = mount.json(&format!("ligolw/psd.xml/channels/{channel}/psd/info.json"));
        assert_eq!(info["f0"], f0);
        assert_mentions(
            &info["assumptions"].to_string(),
            &["f0 + i * Scale", stored],
        );
    }
    assert!(mount.json("ligolw/series.xml/channels/X1/psd/info.json")["assumptions"].is_null());
}

fn in_every_compression(text: &[u8]) -> [(&'static str, Vec<u8>); 4] {
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip2.write_all(text).unwrap();
    [
        ("gz", gzip(text)),
        ("bz2", bzip2.finish().unwrap()),
        ("xz", liblzma::encode_all(text, 1).unwrap()),
        ("zst", zstd::encode_all(text, 1).unwrap()),
    ]
}

#[test]
fn padding_and_skippable_frames_are_passed_over() {
    let mount = faults();
    let want = mount.text("ligolw/coinc.xml/tables/sngl_inspiral/data.tsv");
    for name in ["padded.xml.gz", "skippable.xml.zst"] {
        assert_eq!(
            mount.text(&format!("ligolw/{name}/tables/sngl_inspiral/data.tsv")),
            want
        );
        assert_eq!(
            mount.errno(&format!("ligolw/{name}/errors.txt")),
            Some(libc::ENOENT)
        );
    }
    let text = table("n:int", "1,2");
    let (start, end) = text.as_bytes().split_at(90);
    for ((ending, first), (_, second)) in in_every_compression(start)
        .into_iter()
        .zip(in_every_compression(end))
    {
        let padded = [first, second, vec![0; 70_001]].concat();
        let scratch = Scratch::with("a", &padded);
        assert_eq!(
            scratch.view("").text("a/tables/t/data.tsv"),
            "n\n1\n2\n",
            "{ending}"
        );
        scratch.put(
            "X-T-1-1.xml.gz",
            [&padded[..], b"no padding, but other bytes"].concat(),
        );
        assert_eq!(
            scratch.view("").names("X-T-1-1.xml.gz"),
            ["original", "errors.txt"],
            "{ending}"
        );
    }
}

#[test]
fn a_list_may_be_compressed_and_may_name_this_host() {
    let mount = Mount::new(format!("{FAULTS}/lists/packed.lcf.gz"), "");
    assert_eq!(mount.names(""), root_with(&["X-L-1400000400-1.gwf"]));

    let scratch = Scratch::new();
    let file = scratch.put("odd.gwf", ramp_file(7, 1, 2));
    let host = shell("/", "uname -n").out.trim().to_uppercase();
    let line = format!("file://{host}{} 7 1 0 0\n", file.display());
    for (ending, packed) in in_every_compression(line.as_bytes()) {
        let inner = scratch.put(&format!("raw.ffl.{ending}"), &packed);
        let outer = scratch.put("raw.ffl", format!("raw.ffl.{ending}"));
        for list in [inner, outer, scratch.put("raw", &packed)] {
            assert_eq!(
                View::of(list, "").bytes("@all/raw/channels/X1:A/7..8/data.bin"),
                ramp(14, 2),
                "{ending}"
            );
        }
    }
}

/// Each value is its row's number. The times start at 1126259400, and the frequencies at 90 Hz, 0.5 Hz apart.
#[test]
fn slices_as_people_type_them() {
    let mount = faults();
    for name in [
        "100..101hz",
        "100..101 Hz",
        "0.1..0.101kHz",
        "100Hz../..101HZ",
        "1e2..+1Hz",
    ] {
        assert_eq!(
            mount.values(&format!("ligolw/series.xml/channels/X1/psd/{name}")),
            [20.0, 21.0],
            "{name}"
        );
    }
    for name in [
        "1.126259461e9..+4",
        "2015-09-14T09:50:44+00:00..+4",
        "2015-09-14T11:50:44+02:00..2015-09-14T02:50:48-0700",
        "2015-09-14 09:50:44 UTC..+4",
        "+61../..+4s",
        "+1min../+1000MS..+4s",
    ] {
        let values = mount.values(&format!("ligolw/series.xml/channels/X1/ts/{name}"));
        assert_eq!(values, [61.0, 62.0, 63.0, 64.0], "{name}");
    }
}

#[test]
fn a_slice_that_fails_tells_why_and_keeps_its_errno() {
    let mount = faults();
    for (name, errno, cause) in [
        (
            "ts/yesterday..+4",
            libc::ENOENT,
            "'yesterday' is not a time",
        ),
        ("ts/1..2..3", libc::ENOENT, "more than one"),
        ("psd/100..101", libc::ENOENT, "a band needs a unit"),
        ("ts/1126259404..4", libc::ENODATA, "backwards"),
        ("psd/101..100Hz", libc::ENODATA, "backwards"),
        ("ts/+0.2..+0.2", libc::ENODATA, "the slice is empty"),
    ] {
        let path = format!("ligolw/series.xml/channels/X1/{name}/data.txt");
        assert_eq!(mount.errno(&path), Some(errno), "{name}");
        assert_mentions(
            mount.status()["recent_errors"][0]["message"]
                .as_str()
                .unwrap(),
            &[cause],
        );
        let ran = gwfs(["cat", &format!("{FAULTS}/{path}")]);
        assert!(
            ran.code == 1 && ran.err.contains(cause),
            "{name}: {}",
            ran.err
        );
    }
    let errors = mount.status()["errors"].clone();
    assert_eq!(
        mount.errno("ligolw/series.xml/channels/X1/ts/.hidden"),
        Some(libc::ENOENT)
    );
    assert_eq!(
        mount.status()["errors"],
        errors,
        "a name that is merely absent is no error"
    );
}

#[test]
fn a_diagnostics_table_that_is_cut_after_its_array_is_refused() {
    let array = "<Array Name='Contents' Type='double'><Dim>1</Dim><Dim>3</Dim><Stream>1 2 3</Stream></Array>";
    let params = "<Param Name='Subtype'>0</Param><Param Name='NBinx'>1</Param>\
                  <Param Name='XLowEdge'>0</Param><Param Name='XSpacing'>1</Param>";
    for (kind, name) in [("Histogram", "histogram"), ("Coefficients", "coefficients")] {
        let whole = document(&format!(
            "<LIGO_LW Name='r' Type='{kind}'>{params}{array}<Param Name='N'>3</Param></LIGO_LW>"
        ));
        let path = format!("a.xml/blocks/r/tables/{name}");
        assert!(
            !Scratch::with("a.xml", &whole)
                .view("")
                .bytes(&format!("{path}/data.tsv"))
                .is_empty()
        );
        let cut = Scratch::with("a.xml", &whole[..whole.find("<Param Name='N'>").unwrap()]);
        assert_eq!(
            cut.view("").failure(&format!("{path}/data.tsv")).0,
            ErrorKind::NotFound
        );
        assert_mentions(
            &cut.view("").text(&format!("{path}/errors.txt")),
            &["cut short"],
        );
    }
}
