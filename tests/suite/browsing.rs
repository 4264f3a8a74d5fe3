//! What a newcomer can learn from the tree itself, with no manual.

use std::fs;

use serde_json::json;

use crate::support::*;
use gwfs::ErrorKind;
use gwfs_testing::write::{cards, frame::ramp_file, raw_block};

const SCREEN_LINES: usize = 32;

/// Runs the commands of one task at the top of a mount. Each is one call of ls, cat, grep or cp.
#[track_caller]
fn task(mount: &Mount, commands: &[&str]) -> String {
    assert!(commands.len() <= 3);
    let mut last_output = String::new();
    for command in commands {
        let program = command.split(' ').next().unwrap();
        assert!(["ls", "cat", "grep", "cp"].contains(&program));
        let ran = shell(&mount.point, command);
        assert_eq!((ran.code, &*ran.err), (0, ""), "{command}");
        last_output = ran.out;
    }
    last_output
}

/// The paths that a help.txt offers.
fn examples(help: &str) -> Vec<&str> {
    let lines = help.lines().skip_while(|line| !line.contains("not listed"));
    let indented = lines.skip(1).take_while(|line| line.starts_with("  "));
    indented
        .map(|line| line.split_whitespace().next().unwrap())
        .collect()
}

fn tsv_row<'a>(text: &'a str, first_field: &str) -> Vec<&'a str> {
    let mut rows = text.lines().map(|line| Vec::from_iter(line.split('\t')));
    rows.find(|row| row[0] == first_field)
        .unwrap_or_else(|| panic!("no {first_field} in: {text}"))
}

#[test]
fn each_task_of_a_newcomer_takes_three_commands_at_most() {
    let (mount, home) = (Mount::new(EXAMPLE, ""), Scratch::new());
    let home = home.at("");
    assert_mentions(&task(&mount, &["ls"]), &["@help.txt", "@info"]);
    let help = task(&mount, &["cat @help.txt"]);
    assert!(help.lines().count() <= SCREEN_LINES);
    assert_mentions(
        &help,
        &[
            "cat @info/datasets.tsv",
            "grep -l NAME FOLDER/*/channels.txt",
            "FILE/blocks/N/",
            "@files/",
            "cat @info/errors.txt",
        ],
    );

    let holdings = task(&mount, &["cat @info/datasets.tsv"]);
    assert_eq!(holdings.lines().count(), 6);
    let with_channel = task(&mount, &["grep -l X1:STRAIN frames/*/channels.txt"]);
    assert_eq!(with_channel.lines().count(), 4);
    let scan = task(&mount, &["grep DEMO_OFF @info/datasets.tsv"]);
    assert!(scan.starts_with("demo_off\traw\t2\t"), "{scan}");

    let channel_help = task(&mount, &["cat @channels/X1:STRAIN/help.txt"]);
    let four_seconds = format!("@channels/X1:STRAIN/{}", examples(&channel_help)[0]);
    let text = task(&mount, &[&format!("cat {four_seconds}")]);
    assert_eq!(text.lines().count(), 4 * 2048);

    let block = "sft/*Hz0W*/blocks/000003";
    let text = task(
        &mount,
        &[
            "ls sft",
            "ls sft/*/blocks",
            &format!("cat {block}/data.txt"),
        ],
    );
    assert_eq!(text.lines().count(), 360);

    let output = "xml/swept_sine.xml/channels/X1:PENDULUM_OUT";
    let transfer = format!("cat {output}/transfer_vs_X1:PENDULUM_EXC/data.txt");
    let text = task(&mount, &["ls xml/*/channels/*", &transfer]);
    assert!(
        rows(&text).len() > 10 && rows(&text)[0].len() == 3,
        "{text}"
    );

    let table = "cat @all/X1-DEMO_TRIGGERS/tables/sngl_inspiral/spreadsheet.csv";
    let text = task(&mount, &["ls @all/*/tables", table]);
    assert_eq!(text.lines().count(), 66);

    let original = "frames/X-X1_DEMO-1400000000-8.gwf";
    let channel = format!("{original}/channels/X1:STRAIN/data.npy");
    task(&mount, &[&format!("cp {channel} {}", home.display())]);
    assert_eq!(
        fs::read(home.join("data.npy")).unwrap(),
        mount.bytes(&channel)
    );
    task(
        &mount,
        &[&format!("cp @files/{original} {}/a", home.display())],
    );
    assert_eq!(
        fs::read(home.join("a")).unwrap(),
        fs::read(format!("{EXAMPLE}/{original}")).unwrap()
    );

    assert_eq!(
        task(&mount, &["cat @info/errors.txt"]),
        "Nothing has failed.\n"
    );
    for slice in ["1400000022..+4", "1400000030..+4"] {
        assert!(
            mount
                .errno(&format!("@channels/X1:STRAIN/{slice}/data.txt"))
                .is_some()
        );
    }
    let causes = task(&mount, &["cat @info/errors.txt"]);
    let newest = causes.lines().next().unwrap();
    assert_mentions(newest, &["no data from 1400000030 to 1400000032"]);
    assert_mentions(&causes, &["no data from 1400000024 to 1400000026"]);
}

/// Checks one help.txt, and gives the number of its examples.
fn check_help(view: &View, directory: &str) -> usize {
    let help = view.text(&format!("{directory}/help.txt"));
    assert!(help.lines().count() <= SCREEN_LINES, "{directory}: {help}");
    for example in examples(&help) {
        let path = format!("{directory}/{example}");
        assert!(!view.bytes(&path).is_empty(), "{path}");
    }
    examples(&help).len()
}

#[test]
fn every_example_in_a_help_file_works_on_its_data() {
    let view = View::of(EXAMPLE, "");
    let strain = "@channels/X1:STRAIN";
    for directory in [
        "frames/X-X1_DEMO-1400000008-8.gwf/channels/X1:STRAIN",
        "@all/X-X1_DEMO/channels/X1:STRAIN",
        "@all/X-X1_DEMO/channels/X1:LOCKED",
        strain,
        &format!("{strain}/highpass=20"),
        &format!("{strain}/with=X1:SEISMIC_Z/1400000002..+8"),
        &format!("{strain}/1400000002..+8/asd=1"),
        "@all/X1_1800SFT_demo/channels/X1",
        "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral",
        "@all/demo_guppi",
        "raw/demo_off.0001.raw",
        "@all/demo_guppi/channels/0001",
    ] {
        assert!(check_help(&view, directory) > 0, "{directory}");
    }

    let view = View::of(FIXTURES, "views=lean");
    let mut count = 0;
    for file in [
        "frame/cpp-v8-gaps.gwf",
        "frame/cpp-v8-spectra.gwf",
        "frame/frl-v8-oddvectors.gwf",
        "frame/frl-v8-times.gwf",
        "ligolw/nulls.xml",
        "ligolw/floats.xml",
        "ligolw/dtt_dim_quirks.xml",
        "ligolw/dtt_histogram_le.xml",
        "raw/dropped.0000.raw",
        "raw/bb_real_onechan.0000.raw",
        "sft/V-1_V1_4SFT_rectDC-1238166018-4.sft",
    ] {
        for path in view
            .files(file)
            .iter()
            .filter(|path| !path.contains("/blocks/"))
        {
            count += path
                .strip_suffix("/help.txt")
                .map_or(0, |directory| check_help(&view, directory));
        }
    }
    assert!(count > 50, "{count}");
}

#[test]
fn help_says_why_a_view_is_missing() {
    let view = View::of(EXAMPLE, "");
    let spectrum = "xml/swept_sine.xml/channels/X1:PENDULUM_OUT/transfer_vs_X1:PENDULUM_EXC";
    let help = view.text(&format!("{spectrum}/help.txt"));
    let (here, missing) = help.split_once("Not here:").unwrap();
    assert_mentions(here, &["data.txt", "plot.png"]);
    assert_mentions(missing, &["audio.wav", "it needs"]);
    assert_mentions(missing, &["LOW..HIGHHz"]);
    assert!(!here.contains("audio.wav"));
}

#[test]
fn the_root_is_listed_without_reading_below_it() {
    let mount = Mount::new(EXAMPLE, "");
    assert_eq!(
        shell(&mount.point, "ls -l >/dev/null && cat @help.txt").code,
        0
    );
    let status = mount.status();
    let only_file = fs::metadata(format!("{EXAMPLE}/README.txt")).unwrap();
    assert!(status["counters"]["bytes_read"].as_u64().unwrap() <= only_file.len());
    assert_eq!(status["counters"]["directories_read"], 1, "{status}");
    for names in [
        "@all",
        "@all/X-X1_DEMO/channels",
        "raw/demo_off.0000.raw/blocks",
    ] {
        let listed = mount.names(names);
        assert!(
            !listed
                .iter()
                .any(|name| name.ends_with(".txt") || name.starts_with('@'))
        );
    }
}

#[test]
fn info_tells_of_each_data_set_and_each_file() {
    let view = View::of(EXAMPLE, "");
    let files = view.text("@info/files.tsv");
    let on_disk = shell(EXAMPLE, "find . -type f -printf '%P %s\\n'").out;
    assert_eq!(files.lines().count(), 1 + on_disk.lines().count());
    let mut frame_bytes = 0;
    for row in rows(&on_disk) {
        assert_eq!(tsv_row(&files, row[0])[2], row[1]);
        if row[0].ends_with(".gwf") {
            frame_bytes += row[1].parse::<u64>().unwrap();
        }
    }
    assert_eq!(
        tsv_row(&files, "frames/X-X1_DEMO-1400000032-8.gwf")[3..],
        ["X-X1_DEMO", "1400000032", "1400000040", ""]
    );
    assert_mentions(tsv_row(&files, "xml/psd.xml.gz")[6], &["-GPS-SECONDS"]);

    let datasets = view.text("@info/datasets.tsv");
    assert_eq!(
        tsv_row(&datasets, "X-X1_DEMO")[1..7],
        [
            "frame",
            "4",
            &frame_bytes.to_string(),
            "1400000000",
            "1400000040",
            "32"
        ]
    );
    assert_eq!(
        tsv_row(&datasets, "X1_1800SFT_demo")[8..11],
        ["100", "100.4", "X1"]
    );
    assert_eq!(
        tsv_row(&datasets, "demo_guppi")[8..],
        ["1418000000", "1422000000", "", "DEMO"]
    );
    assert_eq!(view.text("raw/@info/datasets.tsv").lines().count(), 3);
    assert!(
        view.text("raw/@info/files.tsv")
            .contains("\ndemo_off.0000.raw\t")
    );
}

#[test]
fn files_tsv_opens_no_frame_file_and_follows_the_folder() {
    let scratch = Scratch::with("X-R-100-1.gwf", "not a frame file");
    scratch.put("a\tb\n.gwf", "x");
    let view = scratch.view("refresh=0");
    let files = view.text("@info/files.tsv");
    assert_eq!(view.counter("bytes_read"), 0);
    assert_eq!(files.lines().count(), 3);
    assert!(files.lines().all(|line| line.split('\t').count() == 7));

    scratch.deliver("X-R-101-1.gwf", "nor this");
    within(5.0, "the new file is counted", || {
        tsv_row(&view.text("@info/datasets.tsv"), "X-R")[2..4] == ["2", "24"]
    });
}

#[test]
#[ignore = "needs root"]
fn with_allow_other_info_tells_nothing_of_closed_files() {
    let scratch = Scratch::with("X-OPEN-100-1.gwf", ramp_file(100, 1, 16));
    scratch.put("closed/X-SECRET-100-1.gwf", "damaged");
    scratch.put("X-SECRET-200-1.gwf", "damaged");
    scratch.chmod("closed", 0o700);
    scratch.chmod("X-SECRET-200-1.gwf", 0o600);
    let mount = Mount::new(scratch.at(""), "allow_other");
    for file in ["closed/X-SECRET-100-1.gwf", "X-SECRET-200-1.gwf"] {
        assert!(mount.errno(&format!("{file}/header.json")).is_some());
    }
    let texts = User::new(1234, 1234).run(|| {
        ["datasets.tsv", "files.tsv", "errors.txt"].map(|name| mount.text(&format!("@info/{name}")))
    });
    assert!(texts[0].contains("X-OPEN") && texts[1].contains("X-OPEN"));
    assert!(!texts.concat().contains("SECRET"), "{texts:?}");
}

#[test]
fn lean_lists_only_the_plain_data_and_the_descriptions() {
    let view = View::of(EXAMPLE, "views=lean");
    let channel = "frames/X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN";
    let mut names = view.names(channel);
    names.sort();
    assert_eq!(
        names,
        [
            "data.npy",
            "data.txt",
            "help.txt",
            "info.json",
            "segments.txt"
        ]
    );
    for folder in ["frames", "raw", "sft", "xml", "@all"] {
        for path in view.files(folder) {
            let endings = [".txt", ".npy", ".tsv", ".json", ".lcf", ".ffl"];
            assert!(
                endings.iter().any(|ending| path.ends_with(ending)),
                "{path}"
            );
        }
    }
    assert!(
        view.bytes(&format!("{channel}/plot.png"))
            .starts_with(b"\x89PNG")
    );
}

#[test]
fn levels_and_frequencies_of_a_raw_file_are_those_of_its_bytes() {
    // Each time sample is two polarisations of (re, im). A quarter of the second one's values are at the limit.
    let sample_pair = [3, -4, 127, 0, -3, 4, 0, 0].map(|value: i8| value as u8);
    let block = [cards("PKTIDX=0 OBSBW=-0.002"), sample_pair.repeat(64)].concat();
    let view = Scratch::with("a.0000.raw", block).into_view("");
    for scan in ["a.0000.raw", "@all/a"] {
        let levels = view.text(&format!("{scan}/levels.tsv"));
        let number = |row: usize, column: usize| rows(&levels)[row][column].parse::<f64>().unwrap();
        assert!((number(1, 2) - 12.5f64.sqrt()).abs() < 1e-4, "{levels}");
        assert_eq!(
            [number(1, 3), number(2, 2), number(2, 3)],
            [0.0, 63.5, 0.25]
        );
        assert_mentions(
            &levels,
            &["the first 64 samples of blocks 0 of 1, in 2 of 2 channels"],
        );
        let channels = view.text(&format!("{scan}/channels.tsv"));
        assert_eq!(tsv_row(&channels, "0000")[2], "1400000500");
        assert_eq!(tsv_row(&channels, "0001")[2], "1399999500");
        assert_mentions(&view.text(&format!("{scan}/header.txt")), &["OBSFREQ"]);
        assert_eq!(view.json(&format!("{scan}/header.json"))["duration"], 0.064);
    }
}

#[test]
fn a_scan_tells_of_the_block_that_one_node_lacks() {
    let scratch = Scratch::new();
    for (node, megahertz, blocks) in [(0, "1400", &[0, 1, 2, 3][..]), (1, "1400.002", &[0, 1, 3])] {
        let words = format!("OBSFREQ={megahertz}");
        let bytes = blocks.iter().flat_map(|number| raw_block(*number, &words));
        scratch.put(
            &format!("blc0{node}_guppi_1_X_0001.0000.raw"),
            Vec::from_iter(bytes),
        );
    }
    let view = scratch.view("");
    let scan = "@all/guppi_1_X_0001";
    assert_eq!(
        view.json(&format!("{scan}/header.json"))["missing_blocks"],
        json!(1)
    );

    let band = format!("{scan}/1399.999..1400.003MHz");
    assert!(!view.names(&band).iter().any(|name| name.ends_with(".raw")));
    let reason = "its nodes differ in their times";
    assert_mentions(&view.text(&format!("{band}/help.txt")), &[reason]);
    let (kind, message) = view.failure(&format!("{band}/guppi_1_X_0001.0000.raw"));
    assert_eq!(kind, ErrorKind::NotFound);
    assert_mentions(&message, &[reason]);
}

#[test]
fn a_channel_that_is_not_found_names_the_files_that_were_not_searched() {
    let scratch = Scratch::with("X-R-100-1.gwf", ramp_file(100, 1, 16));
    scratch.put("first.gwf", ramp_file(200, 1, 16));
    scratch.put("sub/second.gwf", ramp_file(300, 1, 16));
    let (_, message) = scratch
        .view("")
        .failure("@channels/X1:OTHER/100..+1/data.txt");
    assert_mentions(
        &message,
        &[
            "2 files are in no data set and were not searched",
            "@info/files.tsv",
        ],
    );
}

#[test]
fn a_slice_that_no_data_set_covers_is_told_of_the_nearest_alone() {
    let scratch = Scratch::new();
    for (kind, start) in [("EARLY", 100), ("NEAR", 5000), ("LATE", 9000)] {
        scratch.put(&format!("X-{kind}-{start}-4.gwf"), ramp_file(start, 4, 16));
    }
    let view = scratch.view("");
    let channel = &view.names("@all/X-NEAR/channels")[0];
    let (_, message) = view.failure(&format!("@channels/{channel}/5010..+1/data.txt"));
    assert_mentions(&message, &["X-NEAR", "5004"]);
    assert!(
        !message.contains("EARLY") && !message.contains("LATE"),
        "{message}"
    );
}

#[test]
fn gwfs_ls_in_a_mount_gives_what_ls_gives() {
    let mount = Mount::new(EXAMPLE, "");
    for directory in ["@channels/X1:STRAIN/1400000002..+4", "frames", "."] {
        let script =
            format!("diff <($GWFS ls {directory} | tr -d / | sort) <(ls {directory} | sort)");
        let ran = shell(&mount.point, &script);
        assert_eq!(ran.code, 0, "{directory}: {}{}", ran.out, ran.err);
    }
}

#[test]
fn a_bad_checksum_and_an_empty_document_are_named() {
    let scratch = Scratch::with("a.sft", fixture("sft/crc_block1.sft"));
    scratch.put("a.xml", "");
    let mount = Mount::new(scratch.at(""), "");
    assert_eq!(mount.errno("a.sft/blocks/000001/data.txt"), Some(5));
    assert_mentions(
        &task(&mount, &["ls @info", "cat @info/errors.txt"]),
        &["a.sft", "checksum mismatch"],
    );
    assert_mentions(
        &task(&mount, &["grep a.xml @info/files.tsv"]),
        &["it is empty"],
    );
    scratch.put("list.txt", "");
    for (command, file) in [
        ("$GWFS cat a.xml/header.json", "a.xml"),
        ("$GWFS ls a.xml/header.json", "a.xml"),
        ("$GWFS ls list.txt/@all", "list.txt"),
    ] {
        let ran = shell(scratch.at(""), command);
        assert_ne!(ran.code, 0);
        assert_mentions(&ran.err, &[file, "it is empty"]);
    }
}
