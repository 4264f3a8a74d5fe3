//! How the channel or flag that a step names is found, and what its files mean for the result.

use std::fs::{self, File};
use std::io::Read;

use gwfs::ErrorKind;

use crate::segments::{RAMP, SECOND, add_state, frame_of, integers, ramps};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, ramp_file};
use gwfs_testing::write::{flag_document, ramp, triggers};

fn pair(start: u32, seconds: u32, state: i32) -> Vec<u8> {
    let own = Channel::plain("X1:A", 1.0, ramp(start.into(), seconds.into()));
    frame_of(
        start,
        seconds,
        &[own, integers("X1:S", 1.0, &vec![state; seconds as usize])],
    )
}

#[test]
fn the_same_file_or_data_set_comes_first_and_an_ambiguous_name_is_refused() {
    let scratch = Scratch::with("X-PAIR-100-4.gwf", pair(100, 4, 7));
    scratch.put("X-R-100-4.gwf", ramp_file(100, 4, 1));
    scratch.put("X-R-200-4.gwf", ramp_file(200, 4, 1));
    add_state(&scratch, 100, &[1.0; 4]);
    add_state(&scratch, 200, &[1.0; 4]);
    let view = scratch.view("");
    let keeps_all =
        |path: &str| assert_eq!(view.bytes(&format!("{path}/data.bin")).len(), 32, "{path}");
    keeps_all("X-PAIR-100-4.gwf/channels/X1:A/during=X1:S=7");
    keeps_all("@all/X-PAIR/channels/X1:A/during=X1:S=7/100..104");
    keeps_all("X-PAIR-100-4.gwf/channels/X1:A/during=X1:S@X-STATE=1");
    for subject in [
        "X-R-100-4.gwf/channels/X1:A".into(),
        format!("{RAMP}/100..104"),
    ] {
        for name in ["during=X1:S=1", "with=X1:S/info.json"] {
            let (_, message) = view.failure(&format!("{subject}/{name}"));
            assert_mentions(&message, &["X1:S@X-PAIR", "X1:S@X-STATE"]);
        }
        keeps_all(&format!("{subject}/during=X1:S@X-PAIR=7"));
    }
    // Only one has it at this time.
    keeps_all(&format!("{RAMP}/200..204/during=X1:S=1"));
    for (name, advice) in [
        ("with=X1:T", "did you mean X1:"),
        ("during=X1:S", "X1:S=V"),
        ("with=X1:S@X-NONE", "no data set"),
    ] {
        let (kind, message) = view.failure(&format!("{RAMP}/{name}"));
        assert_eq!(kind, ErrorKind::NotFound, "{message}");
        assert_mentions(&message, &[advice]);
    }
}

#[test]
fn a_channel_is_found_in_a_diagnostics_document_and_in_a_growing_scan() {
    let view = View::of(format!("{FIXTURES}/ligolw/dtt_timeseries_le.xml"), "");
    let alone = view.text("channels/X1:TS-1/timeseries/data.txt");
    let beside = view.text("channels/X1:TS-0/timeseries/with=X1:TS-1/data.txt");
    let last = |text: &str| {
        Vec::from_iter(
            rows(text)
                .iter()
                .map(|row| row.last().unwrap().parse::<f32>().unwrap()),
        )
    };
    assert_eq!(last(&beside), last(&alone));

    let scratch = Scratch::new();
    let view = scratch.view("refresh=0");
    for (files, name) in [(1, "demo_guppi.0000.raw"), (2, "demo_guppi.0001.raw")] {
        scratch.put(name, fs::read(format!("{EXAMPLE}/raw/{name}")).unwrap());
        let channels = "@all/demo_guppi/channels";
        let [first, second] =
            ["0000", "0001"].map(|name| view.bytes(&format!("{channels}/{name}/data.bin")));
        assert_eq!(first.len(), files * 16384 * 4);
        let samples = first.chunks(4).zip(second.chunks(4));
        let expected = Vec::from_iter(samples.flat_map(|(first, second)| [first, second].concat()));
        assert!(
            view.bytes(&format!("{channels}/0000/with=0001/data.npy"))
                .ends_with(&expected)
        );
    }
}

#[test]
fn a_flag_is_found_in_its_own_document_and_in_another_folder() {
    let flag = flag_document(
        &[(100 * SECOND, 101 * SECOND)],
        &[(100 * SECOND, 104 * SECOND)],
    );
    let rows = triggers([(100, 8), (102, 9)]);
    let both = flag.replace("</LIGO_LW>", rows.split_once("<LIGO_LW>").unwrap().1);
    let alone = Scratch::with("both.xml", both);
    let view = View::of(alone.at("both.xml"), "");
    assert_eq!(view.text("tables/t/outside=X1:F:1/columns/snr.txt"), "9\n");

    let scratch = Scratch::with("triggers/X1-T-100-4.xml", rows);
    scratch.put("dq/X1-FLAGS-100-4.xml", flag);
    let view = scratch.view("");
    for table in [
        "triggers/X1-T-100-4.xml/tables/t",
        "triggers/@all/X1-T/tables/t/100..104",
    ] {
        assert_eq!(
            view.text(&format!("{table}/during=X1:F:1/columns/snr.txt")),
            "8\n"
        );
    }
}

#[test]
fn only_the_times_in_question_are_read() {
    let scratch = Scratch::new();
    for start in 1000..1600 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 2));
        add_state(&scratch, start, &[1.0]);
    }
    for path in [
        "1300..1304/during=X1:S=1",
        "during=X1:S=1/1300..1304",
        "with=X1:S/trend=2/mean/1300..1304",
    ] {
        let view = scratch.view("");
        assert!(!view.bytes(&format!("{RAMP}/{path}/data.npy")).is_empty());
        // Up to eight files of each data set tell its names.
        assert!(
            view.counter("files_opened") < 50,
            "{path}: {}",
            view.counter("files_opened")
        );
        assert!(
            view.counter("blocks_decoded") <= 24,
            "{path}: {}",
            view.counter("blocks_decoded")
        );
    }
}

#[test]
fn its_files_count_for_the_version() {
    let scratch = ramps(1);
    add_state(&scratch, 100, &[1.0; 2]);
    let mount = Mount::new(scratch.at(""), "refresh=0.1");
    let paths = [
        "X-R-100-4.gwf/channels/X1:A/during=X1:S=1".into(),
        format!("{RAMP}/100..104/during=X1:S=1"),
        format!("{RAMP}/during=X1:S=1/100..104.padded/finite"),
        format!("{RAMP}/100..104/with=X1:S"),
        "@channels/X1:A/with=X1:S/100..".into(),
    ];
    let fingerprint =
        |path: &String| mount.json(&format!("{path}/info.json"))["fingerprint"].clone();
    let has_spans = |path: &String, wanted: &str| {
        fs::read_to_string(mount.at(&format!("{path}/spans.txt"))).is_ok_and(|text| text == wanted)
    };
    let before = paths.each_ref().map(fingerprint);
    let mut handles = paths
        .each_ref()
        .map(|path| File::open(mount.at(&format!("{path}/data.txt"))).unwrap());

    add_state(&scratch, 102, &[1.0; 2]);
    for ((path, before), handle) in paths.iter().zip(before).zip(&mut handles) {
        within(5.0, path, || has_spans(path, "100 104\n"));
        within(5.0, path, || fingerprint(path) != before);
        let pinned = format!("{path}/fingerprint={}/data.txt", before.as_str().unwrap());
        assert_eq!(mount.errno(&pinned), Some(libc::ESTALE), "{path}");
        let mut text = String::new();
        handle.read_to_string(&mut text).unwrap();
        assert_eq!(text.lines().count(), 2, "{path}");
    }

    // A file of another time is none of its files.
    let settled = fingerprint(&paths[1]);
    add_state(&scratch, 110, &[1.0; 2]);
    within(5.0, "the new file", || {
        mount.text("@all/X-STATE/files.txt").contains("110")
    });
    assert_eq!(fingerprint(&paths[1]), settled);
    assert_eq!(
        scratch.view("").json(&format!("{}/info.json", paths[1]))["fingerprint"],
        settled
    );

    scratch.remove("X-STATE-100-2.gwf");
    within(5.0, "the removal", || has_spans(&paths[0], "102 104\n"));
}

#[test]
fn a_held_directory_keeps_to_one_version() {
    let scratch = Scratch::with("X-PAIR-100-1.gwf", pair(100, 1, 7));
    let mount = Mount::new(scratch.at(""), "refresh=0.1");
    for (number, directory) in ["with=X1:S", "with=X1:S/100..", "100../with=X1:S"]
        .iter()
        .enumerate()
    {
        let start = 101 + number as u32;
        scratch.put("later", pair(start, 1, 7));
        let arrival = format!(
            "mv '{}' '{}'",
            scratch.at("later").display(),
            scratch.at(&format!("X-PAIR-{start}-1.gwf")).display()
        );
        let script = format!("cat spans.txt; {arrival}; sleep 1.5; wc -l <data.txt");
        let ran = shell(
            mount.at(&format!("@all/X-PAIR/channels/X1:A/{directory}")),
            &script,
        );
        assert_eq!(
            ran.out,
            format!("100 {start}\n{}\n", number + 1),
            "{directory}: {}",
            ran.err
        );
    }
}

#[test]
fn with_allow_other_it_must_be_one_that_everyone_may_read() {
    let scratch = ramps(1);
    add_state(&scratch, 100, &[1.0; 4]);
    scratch.put(
        "X1-FLAGS-100-4.xml",
        flag_document(&[], &[(100 * SECOND, 104 * SECOND)]),
    );
    let view = scratch.view("allow_other,refresh=0.1");
    let mut paths = Vec::new();
    for subject in [
        "X-R-100-4.gwf/channels/X1:A",
        RAMP,
        "@channels/X1:A/100..104",
    ] {
        paths.extend(
            ["during=X1:S=1", "outside=X1:F:1", "with=X1:S"]
                .map(|name| format!("{subject}/{name}/data.npy")),
        );
    }
    assert!(paths.iter().all(|path| !view.bytes(path).is_empty()));
    scratch.chmod("X-STATE-100-4.gwf", 0o640);
    scratch.chmod("X1-FLAGS-100-4.xml", 0o640);
    for path in &paths {
        within(5.0, path, || view.0.read(path).is_err());
        assert!(!scratch.view("").bytes(path).is_empty());
    }
}
