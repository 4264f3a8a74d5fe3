//! Nothing is dropped in silence, and a refusal says where the data are missing.

use gwfs::ErrorKind;
use serde_json::json;

use crate::named_segments::{TABLE, flags, ramps_and_triggers, trigger_times};
use crate::segments::{RAMP, frame_of, ramps};
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, ramp_file};

fn put(scratch: &Scratch, dataset: &str, start: u32, seconds: u32, rate: f64, names: &[&str]) {
    let values = vec![rate; (f64::from(seconds) * rate).round() as usize];
    let channels = Vec::from_iter(
        names
            .iter()
            .map(|name| Channel::plain(name, rate, bytes_of(&values))),
    );
    scratch.put(
        &format!("X-{dataset}-{start}-{seconds}.gwf"),
        frame_of(start, seconds, &channels),
    );
}

/// What `gwfs cat` prints on stderr for a file that it can read.
fn warning(scratch: &Scratch, path: &str) -> String {
    let ran = gwfs(["cat", scratch.at(path).to_str().unwrap()]);
    assert_eq!(ran.code, 0, "{}", ran.err);
    ran.err
}

#[test]
fn a_gap_in_another_channel_is_told() {
    let scratch = ramps(2);
    for (start, names) in [
        (100, &["X1:B", "X1:C"][..]),
        (104, &["X1:C"]),
        (108, &["X1:B", "X1:C"]),
    ] {
        put(&scratch, "PEM", start, 4, 2.0, names);
    }
    let (view, mount) = (scratch.view(""), Mount::new(scratch.at(""), ""));
    let gap = json!({"X1:B": {"count": 1, "seconds": 4.0, "spans": [["104.000000000", "108.000000000"]]}});
    for path in [
        "100..112/with=X1:C/with=X1:B",
        "100..112/with=X1:B/trend=1/mean",
        "with=X1:B/100..112.padded",
        "100..112/with=X1:B/coherence=2",
    ] {
        let path = format!("{RAMP}/{path}");
        assert_eq!(
            view.json(&format!("{path}/info.json"))["channel_gaps"],
            gap,
            "{path}"
        );
        let told = ["X1:B has no data from 104 to 108", &path];
        assert_mentions(&warning(&scratch, &format!("{path}/data.txt")), &told);
        mount.text(&format!("{path}/data.txt"));
        assert_mentions(
            mount.status()["recent_errors"][0]["message"]
                .as_str()
                .unwrap(),
            &told,
        );
    }
    let frames = gwfs([
        "ls",
        scratch
            .at(&format!("{RAMP}/with=X1:B/frames=16"))
            .to_str()
            .unwrap(),
    ]);
    assert_mentions(&frames.err, &["X1:B has no data from 104 to 108"]);
    for path in [
        "100..112/with=X1:C",
        "with=X1:B/108..112",
        "100..112/with=X1:B/100..104",
    ] {
        assert_eq!(
            warning(&scratch, &format!("{RAMP}/{path}/data.txt")),
            "",
            "{path}"
        );
    }
}

#[test]
fn rows_and_samples_of_unknown_times_are_told() {
    let scratch = ramps_and_triggers();
    scratch.put("X1-FLAGS-100-16.xml", flags(&[(102, 104)], &[(102, 104)]));
    let view = scratch.view("");
    assert_eq!(trigger_times(&view, "outside=X1:F:1"), [0; 0]);
    for cuts in ["outside=X1:F:1", "during=X1:F:1/snr=5"] {
        let info = view.json(&format!("{TABLE}/{cuts}/info.json"));
        assert_eq!(
            (&info["unknown_rows"], &info["unknown_times"]["count"]),
            (&14.into(), &2.into())
        );
        let told = warning(&scratch, &format!("{TABLE}/{cuts}/columns/snr.txt"));
        assert_mentions(&told, &["14 rows", "from 100 to 102", "FLAG=active"]);
    }
    let told = warning(&scratch, &format!("{RAMP}/during=X1:F:1/asd=2/data.txt"));
    assert_mentions(
        &told,
        &["samples are left out", "from 100 to 102", "FLAG=active"],
    );
    for path in [
        format!("{RAMP}/during=X1:F:1/102..104/data.txt"),
        format!("{TABLE}/outside=X1:F:1=active/data.tsv"),
    ] {
        assert_eq!(warning(&scratch, &path), "", "{path}");
    }
}

#[test]
fn a_flag_that_is_known_for_no_row_is_refused_as_for_a_series() {
    let scratch = ramps_and_triggers();
    scratch.put("X1-FLAGS-100-16.xml", flags(&[(102, 104)], &[]));
    let view = scratch.view("");
    for path in [
        format!("{TABLE}/during=X1:F:1/data.tsv"),
        format!("{RAMP}/outside=X1:F:1/data.txt"),
    ] {
        let (kind, message) = view.failure(&path);
        assert_eq!(kind, ErrorKind::NoData, "{message}");
        assert_mentions(&message, &["it is unknown", "FLAG=active"]);
    }
    assert_eq!(trigger_times(&view, "during=X1:F:1=active"), [102, 103]);
    assert_eq!(trigger_times(&view, "snr=9/during=X1:F:1"), [0; 0]);
}

/// Raw channels, and second and minute trends of one name.
fn with_trends() -> Scratch {
    let scratch = Scratch::new();
    put(&scratch, "HOFT", 120, 120, 4.0, &["X1:STRAIN"]);
    put(
        &scratch,
        "R",
        120,
        120,
        2.0,
        &["X1:PEM-A", "X1:PEM-B", "X1:OWN,m-trend", "X1:AT@X-R"],
    );
    put(&scratch, "T", 120, 120, 1.0, &["X1:PEM-C.mean"]);
    put(&scratch, "M", 120, 120, 1.0 / 60.0, &["X1:PEM-C.mean"]);
    scratch
}

#[test]
fn a_pattern_leaves_out_the_trends_that_it_matches_twice() {
    let view = with_trends().into_view("");
    for path in ["120..124/with=X1:PEM-*", "with=X1:PEM-*/120..124"] {
        let info = view.json(&format!("@channels/X1:STRAIN/{path}/info.json"));
        let names = Vec::from_iter(
            info["channels"]
                .as_array()
                .unwrap()
                .iter()
                .map(|own| &own["name"]),
        );
        assert_eq!(names, ["X1:STRAIN", "X1:PEM-A", "X1:PEM-B"]);
        assert_eq!(info["ambiguous_channels"], json!(["X1:PEM-C.mean"]));
    }
    let scratch = with_trends();
    let mount = Mount::new(scratch.at(""), "");
    for name in ["X1:PEM-C.mean", "X1:PEM-C*"] {
        let path = mount.at(&format!(
            "@channels/X1:STRAIN/120..124/with={name}/spans.txt"
        ));
        assert_mentions(
            &gwfs(["cat", path.to_str().unwrap()]).err,
            &["X1:PEM-C.mean@X-M, X1:PEM-C.mean@X-T"],
        );
    }
}

#[test]
fn a_name_may_ask_for_a_data_set_or_a_trend() {
    let view = with_trends().into_view("");
    for (name, dataset, samples) in [
        ("X1:PEM-C.mean", "X-T", 120),
        ("X1:PEM-C.mean,s-trend", "X-T", 120),
        ("X1:PEM-C.mean,m-trend", "X-M", 2),
        ("X1:PEM-C.mean%2Cm-trend", "X-M", 2),
        ("X1:PEM-C.mean@X-M", "X-M", 2),
        ("X1:OWN,m-trend", "X-R", 240),
        ("X1:AT@X-R", "X-R", 240),
    ] {
        for slice in ["180+-60", "last=120", "finite/+0.."] {
            let info = view.json(&format!("@channels/{name}/{slice}/info.json"));
            assert_eq!(
                (&info["dataset"], &info["shape"][0]),
                (&dataset.into(), &samples.into()),
                "{name}"
            );
        }
    }
    assert_eq!(
        view.names("@channels/X1:PEM-C.mean,m-trend"),
        ["info.json", "help.txt", "X-M"]
    );
    for (name, dataset) in [
        ("X1:PEM-C.mean,m-trend", "X-M"),
        ("X1:PEM-*,s-trend", "X-T"),
        ("X1:OWN,m-trend", "X-R"),
    ] {
        let info = view.json(&format!(
            "@channels/X1:STRAIN/with={name}/120..240/info.json"
        ));
        assert_eq!(info["channels"].as_array().unwrap().len(), 2);
        assert_eq!(info["channels"][1]["found_in"], dataset, "{name}");
    }
    for name in ["X1:PEM-A,m-trend", "X1:PEM-A@X-M"] {
        let (kind, message) = view.failure(&format!("@channels/{name}/120..240/data.txt"));
        assert_eq!(kind, ErrorKind::NotFound);
        assert_mentions(
            &message,
            &["channels.tsv has the data sets and rates of X1:PEM-A"],
        );
    }
}

#[test]
fn the_count_of_a_minute_trend_leaves_out_its_empty_minutes() {
    let minutes = |name, values: &[f64]| Channel::plain(name, 1.0 / 60.0, bytes_of(values));
    let channels = [
        minutes("T.mean", &[20.0, 0.0, 21.0]),
        minutes("T.n", &[960.0, 0.0, 960.0]),
    ];
    let view = Scratch::with("X-M-120-180.gwf", frame_of(120, 180, &channels)).into_view("");
    let values =
        |name: &str| f64s(&view.bytes(&format!("@channels/T.mean,m-trend/{name}/data.bin")));
    assert_eq!(values("120..300"), [20.0, 0.0, 21.0]);
    assert_eq!(values("during=T.n=1.."), [20.0, 21.0]);
}

#[test]
fn a_refusal_tells_what_a_filter_takes_and_where_the_data_begin() {
    let scratch = Scratch::with("X-R-1000-4000.gwf", ramp_file(1000, 4000, 1));
    let view = scratch.view("");
    let taps = view
        .text(&format!("{RAMP}/bandpass=0.03..0.1/filter.txt"))
        .lines()
        .count();
    let first = 1000 + taps / 2;
    for channel in [RAMP, "X-R-1000-4000.gwf/channels/X1:A"] {
        let refusal = |slice: &str| {
            view.failure(&format!("{channel}/bandpass=0.03..0.1/{slice}/data.txt"))
                .1
        };
        let takes = format!("filtering takes {} s from each end", taps / 2);
        assert_mentions(
            &refusal("1200..+60"),
            &[&takes, &format!("the data after that begin at {first}")],
        );
        assert_mentions(
            &refusal("1500..+200"),
            &[&takes, &format!("from 1500 to {first}")],
        );
        assert_mentions(
            &refusal("4900..+60"),
            &[
                &takes,
                &format!("the data before that end at {}", 5000 - taps / 2),
            ],
        );
    }
    let message = ramps(1)
        .view("")
        .failure(&format!("{RAMP}/highpass=0.1/101..102/data.txt"))
        .1;
    assert_mentions(&message, &[" s from each end", "at 100"]);
}

#[test]
fn a_segment_of_no_whole_samples_is_refused_with_lengths_that_work() {
    let channel = Channel::plain("A", 2.5, bytes_of(&[1.0; 100]));
    let view = Scratch::with("a.gwf", frame_of(100, 40, &[channel])).into_view("");
    assert_mentions(
        &view.failure("a.gwf/channels/A/asd=3/data.txt").1,
        &["are 2.8 and 3.2 s"],
    );
    for (seconds, samples) in [("2.8", 7), ("3.2", 8)] {
        assert_eq!(
            view.json(&format!("a.gwf/channels/A/asd={seconds}/info.json"))["steps"][0]["nperseg"],
            samples
        );
    }
}
