//! `@channels`, and the channels.tsv of a data set.

use std::fs;

use gwfs::{ErrorKind, Kind};
use serde_json::json;

use crate::saved::Index;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::ramp;

const A: &str = "@channels/X1:A";
/// What the values of each data set start from.
const RAW: u64 = 0;
const HOFT: u64 = 30_000;
const SLOW: u64 = 60_000;

fn put(scratch: &Scratch, dataset: &str, base: u64, start: u32, rate: u64, names: &[&str]) {
    let values = ramp(base + u64::from(start) * rate, 10 * rate);
    let channel = |name: &&str| Channel::plain(name, rate as f64, values.clone());
    let file = Writer::new(8, false).frame(start, 10.0, &Vec::from_iter(names.iter().map(channel)));
    scratch.put(
        &format!("{dataset}/X-{dataset}-{start}-10.gwf"),
        file.finish_with_toc(),
    );
}

/// X1:A is in R from 100 to 400, in HOFT from 200 to 500 but for 300 to 310, and at a lower rate in SLOW from 0 to 450.
fn archive() -> Scratch {
    let scratch = Scratch::new();
    for start in (0..500).step_by(10) {
        match start {
            230 => put(&scratch, "R", RAW, start, 4, &["X1:A", "X1:B", "X1:RARE"]),
            100..400 => put(&scratch, "R", RAW, start, 4, &["X1:A", "X1:B"]),
            _ => {}
        }
        if start >= 200 && start != 300 {
            put(&scratch, "HOFT", HOFT, start, 4, &["X1:A"]);
        }
        if start < 450 {
            put(&scratch, "SLOW", SLOW, start, 1, &["X1:A"]);
        }
    }
    scratch
}

#[test]
fn a_slice_is_of_the_best_data_set_that_covers_it_and_never_of_two() {
    let view = archive().into_view("");
    for (slice, dataset, values) in [
        ("210..220", "X-HOFT", ramp(HOFT + 840, 40)),
        ("295..305", "X-R", ramp(RAW + 1180, 40)),
        ("295..305.padded", "X-R", ramp(RAW + 1180, 40)),
        ("90..110", "X-SLOW", ramp(SLOW + 90, 20)),
        ("350..", "X-HOFT", ramp(HOFT + 1400, 600)),
        ("+5..+5", "X-SLOW", ramp(SLOW + 5, 5)),
        ("last=5", "X-HOFT", ramp(HOFT + 1980, 20)),
        ("295..305/+1..+1", "X-R", ramp(RAW + 1184, 4)),
    ] {
        assert_eq!(
            view.bytes(&format!("{A}/{slice}/data.bin")),
            values,
            "{slice}"
        );
        let info = view.json(&format!("{A}/{slice}/info.json"));
        let mut others = vec!["X-HOFT", "X-R", "X-SLOW"];
        others.retain(|other| *other != dataset);
        assert_eq!(
            json!([info["dataset"], info["other_datasets"]]),
            json!([dataset, others]),
            "{slice}"
        );
    }
    let (kind, message) = view.failure(&format!("{A}/100..480/data.bin"));
    assert_eq!(kind, ErrorKind::NoData);
    assert_mentions(
        &message,
        &["no one data set", "in X-SLOW", "from 450 to 480"],
    );
    assert_eq!(
        view.json(&format!("{A}/100..480.padded/info.json"))["dataset"],
        "X-SLOW"
    );
    assert!(
        view.json("@all/X-R/channels/X1:A/295..305/info.json")
            .get("dataset")
            .is_none()
    );
}

#[test]
fn a_step_goes_with_the_data_set_that_its_slice_picks() {
    let view = archive().into_view("");
    for (path, dataset) in [
        ("trend=5/max/295..305", "X-R"),
        ("trend=5/max/420..440", "X-HOFT"),
        ("trend=5/max/last=10", "X-HOFT"),
        ("trend=5/max", "X-HOFT"),
    ] {
        let direct = format!("@all/{dataset}/channels/X1:A/{path}");
        assert_eq!(
            view.text(&format!("{A}/{path}/data.txt")),
            view.text(&format!("{direct}/data.txt"))
        );
        assert_eq!(
            view.json(&format!("{A}/{path}/info.json"))["dataset"],
            dataset
        );
        assert_eq!(view.names(&format!("{A}/{path}")), view.names(&direct));
    }
}

#[test]
fn damage_gives_way_to_a_data_set_that_is_complete_and_never_to_padding() {
    let scratch = archive();
    scratch.put("HOFT/X-HOFT-210-10.gwf", "");
    scratch.put("HOFT/X-HOFT-470-10.gwf", "");
    let view = scratch.view("");
    assert_eq!(
        view.bytes(&format!("{A}/210..220/data.bin")),
        ramp(RAW + 840, 40)
    );
    let (kind, message) = view.failure(&format!("{A}/470..480.padded/data.bin"));
    assert_eq!(kind, ErrorKind::Damaged);
    assert_mentions(&message, &["X-HOFT-470-10.gwf"]);
}

#[test]
fn without_an_index_it_goes_by_a_few_files_and_says_so() {
    let scratch = archive();
    let view = scratch.view("index=");
    assert_eq!(view.names("@channels"), ["channels.tsv", "X1:A", "X1:B"]);
    assert!(view.counter("files_opened") <= 3 * 8);
    let rows_of_r = |based_on: &str, names: &[(&str, u32, u32)]| -> String {
        let row = |(name, start, end): &(&str, u32, u32)| {
            format!("{name}\tX-R\t4\tfloat64\tm\t{start}.000000000\t{end}.000000000\t{based_on}\n")
        };
        names.iter().map(row).collect()
    };
    let header = "name\tdataset\trate\tdtype\tunit\tgps_start\tgps_end\tbased_on\n";
    let usual = [("X1:A", 100, 400), ("X1:B", 100, 400)];
    let few = rows_of_r("a sample of 5 files", &usual);
    assert_eq!(view.text("@all/X-R/channels.tsv"), format!("{header}{few}"));
    let all = view.text("@channels/channels.tsv");
    assert!(
        all.starts_with(header) && all.contains(&few) && all.lines().count() == 5,
        "{all}"
    );
    assert_mentions(
        &view.failure("@channels/X1:RARE/230..+1/data.bin").1,
        &["up to 8 files of each data set"],
    );

    let index = Index::of(scratch.at(""));
    let view = index.view(scratch.at(""), "");
    assert_eq!(
        view.names("@channels"),
        ["channels.tsv", "X1:A", "X1:B", "X1:RARE"]
    );
    let complete = rows_of_r("all files", &[usual[0], usual[1], ("X1:RARE", 230, 240)]);
    assert_eq!(
        view.text("@all/X-R/channels.tsv"),
        format!("{header}{complete}")
    );
    assert_eq!(
        view.names("@channels/X1:RARE"),
        ["info.json", "help.txt", "X-R"]
    );
    assert_eq!(view.counter("files_opened"), 0);
    assert_eq!(
        view.bytes("@channels/X1:RARE/last=1/data.bin"),
        ramp(RAW + 956, 4)
    );
}

#[test]
fn a_channel_has_a_row_for_each_rate_that_it_has_had() {
    let scratch = Scratch::new();
    put(&scratch, "R", RAW, 0, 4, &["X1:A\tB"]);
    put(&scratch, "R", RAW, 10, 2, &["X1:A\tB"]);
    let text = scratch.view("").text("@channels/channels.tsv");
    let rows = Vec::from_iter(
        text.lines()
            .skip(1)
            .map(|line| Vec::from_iter(line.split('\t'))),
    );
    assert_eq!(
        rows,
        [
            [
                "X1:A%09B",
                "X-R",
                "2",
                "float64",
                "m",
                "10.000000000",
                "20.000000000",
                "all files"
            ],
            [
                "X1:A%09B",
                "X-R",
                "4",
                "float64",
                "m",
                "0.000000000",
                "10.000000000",
                "all files"
            ],
        ]
    );
}

#[test]
fn a_misspelt_name_suggests_the_nearest() {
    let view = View::of(EXAMPLE, "");
    for folder in [
        "@channels",
        "@all/X-X1_DEMO/channels",
        "frames/X-X1_DEMO-1400000000-8.gwf/channels",
    ] {
        for typed in ["X1:STRIAN", "x1:strain", "STRAIN", "H1:STRAIN"] {
            let (kind, message) = view.failure(&format!("{folder}/{typed}/+0..+1/data.bin"));
            assert_eq!(kind, ErrorKind::NotFound);
            assert_mentions(&message, &["did you mean X1:STRAIN?"]);
        }
        assert!(
            !view
                .failure(&format!("{folder}/Makefile"))
                .1
                .contains("did you mean")
        );
    }
    let ran = shell(EXAMPLE, "$GWFS cat @channels/X1:SEISMIC/last=1/data.txt");
    assert_mentions(&ran.err, &["did you mean X1:SEISMIC_Z?"]);
}

#[test]
fn in_a_mount_each_data_set_is_a_link_and_new_data_sets_show() {
    let scratch = archive();
    let mount = Mount::new(scratch.at(""), "refresh=0.2");
    let links = shell(
        &mount.point,
        "find @channels/X1:A -type l -printf '%f %l\\n'",
    )
    .out;
    assert_eq!(rows(&links)[1], ["X-R", "../../@all/X-R/channels/X1:A"]);
    assert_eq!(links.lines().count(), 3);
    assert_eq!(
        mount.bytes(&format!("{A}/X-R/210..220/data.bin")),
        ramp(RAW + 840, 40)
    );
    assert_eq!(
        mount.bytes("R/@channels/X1:A/X-R/210..220/data.bin"),
        ramp(RAW + 840, 40)
    );
    assert_eq!(
        fs::read_link(mount.at(&format!("{A}/last=5")))
            .unwrap()
            .to_str(),
        Some("495..500")
    );
    let tsv_len = fs::metadata(mount.at("@channels/channels.tsv"))
        .unwrap()
        .len();
    assert_eq!(mount.text("@channels/channels.tsv").len() as u64, tsv_len);
    let slice = format!("{A}/210..220");
    assert_eq!(
        mount.bytes(&format!("{slice}/data.bin")),
        ramp(HOFT + 840, 40)
    );
    put(&scratch, "FAST", 7, 210, 8, &["X1:A"]);
    within(3.0, "the better data set", || {
        mount.json(&format!("{slice}/info.json"))["dataset"] == "X-FAST"
    });
    assert_eq!(
        mount.bytes(&format!("{slice}/data.bin")),
        ramp(7 + 1680, 80)
    );
    assert_mentions(
        &mount.text("@channels/channels.tsv"),
        &["X1:A\tX-FAST\t8\t"],
    );

    assert_eq!(
        shell(scratch.at(""), "$GWFS tree @channels/X1:B").out,
        "@channels/X1:B\n├── info.json\n├── help.txt\n└── X-R\n"
    );
    let view = scratch.view("");
    assert_eq!(view.0.list(A).unwrap()[2].kind, Kind::Directory);
    assert_eq!(
        view.bytes("R/@channels/X1:A/X-R/210..220/data.bin"),
        ramp(RAW + 840, 40)
    );
}

#[test]
#[ignore = "needs root, for allow_other"]
fn with_allow_other_no_name_comes_from_a_closed_file() {
    let scratch = archive();
    put(&scratch, "OWN", 0, 0, 4, &["X1:SECRET"]);
    let index = Index::of(scratch.at(""));
    let mount = Mount::new(
        scratch.at(""),
        &format!("allow_other,refresh=0.2,{}", index.option()),
    );
    let is_shown = || {
        mount.names("@channels").contains(&"X1:SECRET".into())
            || mount.text("@channels/channels.tsv").contains("SECRET")
            || mount.errno("@channels/X1:SECRET/0..1/data.bin").is_none()
    };
    assert!(is_shown());
    scratch.chmod("OWN", 0o700);
    within(2.0, "closing", || !is_shown());
}
