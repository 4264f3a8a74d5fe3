//! Sets of files as real archives have them, through a mount.
//!
//! In a "ramp", each sample is 1 + its number counted from GPS 1400000400, which is T. tests/peers/test_sets.py
//! reads the same frame files with gwpy and FrameL.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

const T: u64 = 1_400_000_400;
const ENODATA: Option<i32> = Some(61);

fn mount(set: &str) -> Mount {
    Mount::new(format!("{FAULTS}/{set}"), "")
}

/// The listed slices of a channel.
fn runs(mount: &Mount, channel: &str) -> Vec<String> {
    mount
        .names(channel)
        .into_iter()
        .filter(|name| name.contains(".."))
        .collect()
}

fn span(start: u64, end: u64) -> String {
    format!("{}..{}", T + start, T + end)
}

/// Seconds from T, at 4 Hz.
fn ramp(start: u64, end: u64) -> Vec<f64> {
    (4 * start..4 * end)
        .map(|number| number as f64 + 1.0)
        .collect()
}

fn only_channel(mount: &Mount, dataset: &str) -> String {
    let names = mount.names(&format!("@all/{dataset}/channels"));
    assert_eq!(names.len(), 1, "{names:?}");
    format!("@all/{dataset}/channels/{}", names[0])
}

#[test]
fn a_channel_that_is_absent_for_a_while_has_a_gap() {
    let mount = mount("frame-sets/holes");
    let strain = "@all/X-hoft/channels/X1:STRAIN";
    assert_eq!(runs(&mount, strain), [span(0, 4), span(6, 8), span(12, 16)]);
    assert_eq!(
        mount.errno(&format!("{strain}/{}/data.bin", span(0, 8))),
        ENODATA
    );
    let nans = |seconds: usize| vec![f64::NAN; 4 * seconds];
    let padded = [ramp(0, 4), nans(2), ramp(6, 8), nans(4), ramp(12, 16)].concat();
    assert_eq!(
        format!("{:?}", mount.values(&format!("{strain}/...padded"))),
        format!("{padded:?}")
    );
    assert_eq!(
        runs(&mount, "@all/X-hoft/channels/X1:MIDDLE"),
        [span(4, 12)]
    );
    assert!(
        mount
            .names("@all/X-hoft/channels")
            .contains(&"X1:MIDDLE".into())
    );
    assert!(!mount.at("@all/X-hoft/channels/X1:NOWHERE").exists());
}

#[test]
fn a_flagged_file_is_flagged_in_the_join_and_in_its_native_file() {
    let mount = mount("frame-sets/flagged");
    let channel = format!("@all/X-R/channels/{}", mount.names("@all/X-R/channels")[0]);
    let flags = |info: Value| -> Vec<Value> {
        let flagged = info["validity"]["flagged"].as_array().unwrap().iter();
        flagged
            .map(|entry| json!([entry["dataValid"], entry["gps_start"]]))
            .collect()
    };
    let bad = [json!([0xBAD, "1400000401.000000000"])];
    let slice = format!("{channel}/{}", span(0, 3));
    assert_eq!(flags(mount.json(&format!("{slice}/info.json"))), bad);
    assert!(flags(mount.json(&format!("{channel}/{}/info.json", span(2, 3)))).is_empty());
    let native = mount
        .names(&slice)
        .into_iter()
        .find(|name| name.ends_with(".gwf"))
        .unwrap();
    let copy = Scratch::with("a.gwf", mount.bytes(&format!("{slice}/{native}")));
    let name = channel.rsplit('/').next().unwrap();
    assert_eq!(
        flags(
            copy.view("")
                .json(&format!("a.gwf/channels/{name}/info.json"))
        ),
        bad
    );
}

#[test]
fn a_change_of_unit_starts_a_new_run() {
    let mount = mount("frame-sets/unit");
    let channel = only_channel(&mount, "X-U");
    assert_eq!(runs(&mount, &channel), [span(0, 1), span(1, 2)]);
    for (slice, unit, value) in [
        (span(0, 1), "10^-6 m", 1000.0),
        (span(1, 2), "10^-3 m", 1.0),
    ] {
        assert_eq!(
            mount.json(&format!("{channel}/{slice}/info.json"))["unit"],
            unit
        );
        assert_eq!(mount.values(&format!("{channel}/{slice}"))[0], value);
    }
    assert_eq!(
        mount.errno(&format!("{channel}/{}/data.bin", span(0, 2))),
        ENODATA
    );
}

#[test]
fn each_file_is_calibrated_by_its_own_slope() {
    let mount = mount("frame-sets/slope");
    for (dataset, mut calibrated) in [("X-A", vec![5.0, 20.0]), ("X-B", vec![10.0, 20.0])] {
        let channel = only_channel(&mount, dataset);
        assert!(
            mount
                .values(&format!("{channel}/{}", span(0, 2)))
                .iter()
                .all(|count| *count == 10.0)
        );
        let mut values = mount.values(&format!("{channel}/{}/calibrated", span(0, 2)));
        values.dedup();
        assert_eq!(values, calibrated);
        assert_eq!(
            mount.values(&format!("{channel}/{}/calibrated", span(0, 1)))[0],
            calibrated.remove(0)
        );
        assert_eq!(
            mount.json(&format!("{channel}/{}/info.json", span(1, 2)))["slope"],
            2.0
        );
    }
}

#[test]
fn names_that_are_rounded_outward_join() {
    let mount = mount("frame-sets/half-second");
    let channel = only_channel(&mount, "X-HALF");
    assert_eq!(runs(&mount, &channel), ["1400000400.5..1400000408.5"]);
    let values = mount.values(&format!("{channel}/1400000400.5..1400000408.5"));
    assert_eq!(values.len(), 32);
    assert!(
        values.windows(2).all(|pair| pair[1] == pair[0] + 1.0),
        "{values:?}"
    );
}

#[test]
fn where_grids_differ_the_runs_are_what_each_file_gives_alone() {
    let mount = mount("frame-sets/timing");
    for dataset in ["X-delay", "X-M"] {
        let files: Vec<String> = mount
            .names("")
            .into_iter()
            .filter(|name| name.starts_with(dataset))
            .collect();
        for name in mount.names(&format!("@all/{dataset}/channels")) {
            let channel = format!("@all/{dataset}/channels/{name}");
            let alone: String = files
                .iter()
                .map(|file| mount.text(&format!("{file}/channels/{name}/data.txt")))
                .collect();
            let joined: String = runs(&mount, &channel)
                .iter()
                .map(|run| mount.text(&format!("{channel}/{run}/data.txt")))
                .collect();
            assert_eq!(rows(&joined), rows(&alone), "{channel}");
        }
    }
}

#[test]
fn contents_beat_a_list_and_a_list_beats_a_name() {
    let folder = mount("frame-sets/misnamed");
    assert_eq!(folder.names("@all"), ["X-LONGER", "X-SHORTER"]);
    let longer = only_channel(&folder, "X-LONGER");
    assert_eq!(
        folder.values(&format!("{longer}/{}.padded", span(4, 12))),
        [5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0]
    );
    assert_eq!(runs(&folder, &longer), [span(0, 12)]);
    assert_eq!(
        runs(&folder, &only_channel(&folder, "X-SHORTER")),
        [span(0, 4)]
    );

    let list = mount("frame-sets/misnamed/true-times.ffl");
    assert_eq!(
        rows(&list.text("@all/X-LONGER/files.txt"))[0][2],
        "1400000412.000000000"
    );
    assert_eq!(
        list.values(&format!(
            "{}/{}",
            only_channel(&list, "true-times"),
            span(0, 4)
        )),
        [1.0, 2.0, 3.0, 4.0]
    );

    let ran = gwfs([
        "check",
        &format!("{FAULTS}/frame-sets/misnamed"),
        &format!("{FAULTS}/frame-sets/half-second"),
    ]);
    assert_eq!(
        (ran.code, ran.out.matches("warning").count()),
        (0, 2),
        "{}",
        ran.out
    );
    assert_mentions(
        &ran.out,
        &[
            "X-LONGER-1400000400-4.gwf: its name says 1400000400..1400000404, but it holds 1400000400..1400000412",
        ],
    );
}

#[test]
fn a_data_set_is_named_by_all_that_comes_before_the_times() {
    let mount = mount("frame-sets/dashes");
    assert_eq!(
        mount.names("@all"),
        ["X1-CAL-STRAIN_C00", "X1-CAL-STRAIN_C01"]
    );
    assert!(!mount.at("@all/X1-CAL").exists());
    let name = "X1-CAL-STRAIN_C00-1400000400-1.gwf";
    let alone = Scratch::with(
        name,
        fs::read(format!("{FAULTS}/frame-sets/dashes/{name}")).unwrap(),
    );
    assert_mentions(&alone.view("").text("@all/X1-CAL/files.txt"), &[name]);
}

#[test]
fn a_missing_or_empty_copy_gives_way_to_a_good_one() {
    for source in ["replicas", "replicas/replicas.lcf"] {
        let mount = mount(source);
        let channel = only_channel(&mount, "X-L");
        assert_eq!(
            mount.values(&format!("{channel}/{}", span(0, 1))),
            ramp(0, 1),
            "{source}"
        );
    }
}

/// LAL's LoadSFTs gives these rows.
#[test]
fn a_band_that_every_sft_has_resolves() {
    let mount = mount("sft-sets/band-changes");
    let band = "@all/H1_16SFT_X/channels/H1/100.5..101Hz";
    assert_eq!(
        mount.json(&format!("{band}/info.json"))["shape"],
        json!([8, 8])
    );
    let real_parts: Vec<f32> = f32s(&mount.bytes(&format!("{band}/data.bin")))
        .into_iter()
        .step_by(2)
        .collect();
    let expected: Vec<f32> = (0..8)
        .flat_map(|row| (8..16).map(move |bin| (100 * row + bin) as f32))
        .collect();
    assert_eq!(real_parts, expected);
    assert_eq!(
        mount.errno("@all/H1_16SFT_X/channels/H1/100..101.5Hz/data.bin"),
        ENODATA
    );
}

#[test]
fn no_trigger_is_lost_or_doubled_without_a_word() {
    let mount = mount("ligolw-sets");
    let snr = |table: &str| mount.text(&format!("{table}/columns/snr.txt"));
    let jobs = "jobs/@all/X1-INSPIRAL/tables/sngl_inspiral";
    assert_eq!(snr(jobs).lines().count(), 2);
    assert_mentions(&snr(jobs), &["25"]);

    let merged = "merged/@all/X1-A_OMICRON/tables/sngl_burst";
    assert_eq!(snr(merged), "7.5\n8.5\n");
    let left_out = mount.json(&format!("{merged}/info.json"))["left_out"].to_string();
    assert_mentions(
        &left_out,
        &[
            "1000000000-100.xml",
            "1000000100-100.xml",
            "part of X1-A_OMICRON-1000000000-200.xml",
        ],
    );

    let overlap =
        &mount.json("overlap/@all/X1-A_OMICRON/tables/sngl_burst/info.json")["overlaps"][0];
    assert_eq!(
        [&overlap["gps_start"], &overlap["gps_end"]],
        ["1000000090.000000000", "1000000100.000000000"]
    );

    let drift = "drift/@all/X1-A_OMICRON/tables/sngl_burst";
    assert_eq!(
        mount.names("drift/@all/X1-A_OMICRON/tables"),
        ["sngl_burst"]
    );
    assert_eq!(snr(drift), "7.5\n50.0\n80.0\n");
    assert_eq!(
        mount.text(&format!("{drift}/columns/event_id.txt")),
        "sngl_burst:event_id:0\n0\n0\n"
    );
}

/// gwpy reads X1:OVERFLOW:1 as active on 1000000020..1000000021 alone.
#[test]
fn sources_txt_tells_apart_the_ids_of_different_files() {
    let mount = mount("ligolw-sets/flags");
    let rows_by_file = |table: &str| -> Vec<(String, Vec<String>)> {
        let text = mount.text(&format!("@all/X-DQ_Segments/tables/{table}/data.tsv"));
        let sources = mount.text(&format!("@all/X-DQ_Segments/tables/{table}/sources.txt"));
        let mut found = Vec::new();
        for source in rows(&sources) {
            let own = rows(&text)
                .into_iter()
                .skip(1 + source[1].parse::<usize>().unwrap())
                .take(source[2].parse().unwrap());
            found.extend(own.map(|row| {
                (
                    source[0].to_owned(),
                    row.into_iter().map(String::from).collect(),
                )
            }));
        }
        found
    };
    let definers = rows_by_file("segment_definer");
    let is_overflow = |file: &String, id: &String| {
        definers
            .iter()
            .any(|(own, row)| own == file && row[0] == *id && row[2] == "OVERFLOW")
    };
    let active: Vec<_> = rows_by_file("segment")
        .into_iter()
        .filter(|(file, row)| is_overflow(file, &row[0]))
        .collect();
    assert_eq!(
        active
            .iter()
            .map(|(_, row)| [&row[1], &row[3]])
            .collect::<Vec<_>>(),
        [["1000000020", "1000000021"]]
    );
}

#[test]
fn documents_join_by_the_times_of_a_list() {
    let mount = mount("ligolw-sets/listed/ev.lcf");
    assert_eq!(mount.names("@all"), ["X1-COINC"]);
    let table = &mount.names("@all/X1-COINC/tables")[0];
    assert_eq!(
        mount.json(&format!("@all/X1-COINC/tables/{table}/info.json"))["rows"],
        3
    );
}
