//! The saved index: what it spares, and that it changes no answer.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use fastrand::Rng;
use gwfs::{ErrorKind, Kind};

use crate::saved::*;
use crate::support::*;
use gwfs_testing::write::frame::{Adc, Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, ramp, sfts};

const CHANNEL: &str = "@all/X-R/channels/X1:A";

/// Every file below `path` that tells of the data, or its failure.
fn answers(
    view: &View,
    path: &str,
    depth: usize,
    all: &mut BTreeMap<String, Result<Vec<u8>, String>>,
) {
    let entries = match view.0.list(path) {
        Ok(entries) => entries,
        Err(error) => return drop(all.insert(path.into(), Err(error.to_string()))),
    };
    for entry in entries {
        let name = entry.name.to_str().unwrap();
        let path = format!("{path}/{name}");
        let is_wanted = [".json", ".bin", ".tsv", "s.txt", ".gwf", ".sft"]
            .iter()
            .any(|end| name.ends_with(end));
        // With an index, channels.tsv goes by more files.
        if entry.kind == Kind::File && is_wanted && name != "channels.tsv" {
            all.insert(
                path.clone(),
                view.0.read(&path).map_err(|error| error.to_string()),
            );
        } else if entry.kind == Kind::Directory
            && depth > 0
            && !["filterbank", "data.zarr"].contains(&name)
        {
            answers(view, &path, depth - 1, all);
        }
    }
}

#[test]
fn every_join_of_the_sample_files_is_the_same_in_each_state_of_the_index() {
    let mut random = Rng::with_seed(25);
    let mut sources = vec![EXAMPLE.into(), FIXTURES.into()];
    for kind in ["frame-sets", "ligolw-sets", "sft-sets"] {
        let folders = fs::read_dir(Path::new(FAULTS).join(kind)).unwrap();
        sources.extend(folders.map(|folder| folder.unwrap().path()));
    }
    sources
        .extend(["raw", "frame", "replicas/replicas.lcf"].map(|name| Path::new(FAULTS).join(name)));
    let mut compared = 0;
    for source in sources {
        let mut without_index = None;
        in_each_state(&source, &mut random, |view, _| {
            let mut found = BTreeMap::new();
            answers(view, "@all", 5, &mut found);
            for steps in ["with=X1:*/1400000004..+8", "during=X1:LOCKED=1"] {
                let path = format!("@all/X-X1_DEMO/channels/X1:STRAIN/{steps}");
                answers(view, &path, 0, &mut found);
            }
            let expected = without_index.get_or_insert(found.clone());
            assert!(expected.keys().eq(found.keys()), "{source:?}");
            for (path, answer) in found {
                assert!(answer == expected[&path], "{source:?}: {path}");
                compared += 1;
            }
        });
    }
    assert!(compared > 3000, "{compared}");
}

#[test]
fn what_was_read_or_indexed_is_told_again_with_no_file_opened() {
    let paths = [
        "@all/X-X1_DEMO/channels/X1:STRAIN/segments.txt",
        "@all/X-X1_DEMO/channels.tsv",
        "@all/X1_1800SFT_demo/timestamps.txt",
        "@all/demo_guppi/files.txt",
        "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral/info.json",
    ];
    let told = |view: &View| paths.map(|path| view.text(path));
    let expected = told(&View::of(EXAMPLE, "index="));
    let by_reading = Index::new();
    told(&by_reading.view(EXAMPLE, ""));
    for index in [by_reading, Index::of(EXAMPLE)] {
        let view = index.view(EXAMPLE, "");
        assert_eq!(told(&view), expected);
        assert_eq!(
            [
                view.counter("files_opened"),
                view.counter("directories_read")
            ],
            [0, 0]
        );
        assert_eq!(warnings(&view), "[]");
    }
}

fn seconds(count: u32) -> Scratch {
    let scratch = Scratch::new();
    for start in 100..100 + count {
        scratch.put(
            &format!("{}/X-R-{start}-1.gwf", start / 4),
            ramp_file(start, 1, 2),
        );
    }
    scratch
}

#[test]
fn a_mount_and_the_commands_share_the_index_that_the_environment_names() {
    let (scratch, index) = (seconds(8), Index::new());
    let_settle();
    let with_index = format!("export GWFS_INDEX='{}';", index.folder().display());
    let ran = shell(
        scratch.at(""),
        &format!("{with_index} $GWFS cat {CHANNEL}/spans.txt"),
    );
    assert_eq!((&*ran.out, &*ran.err), ("100 108\n", ""));
    let mount = Mount::new(scratch.at(""), &index.option());
    assert_eq!(mount.text(&format!("{CHANNEL}/spans.txt")), "100 108\n");
    assert_eq!(mount.status()["counters"]["files_opened"], 0);
    mount.text("@all/X-R/channels.tsv");
    within(5.0, "the mount's findings", || {
        let view = index.view(scratch.at(""), "");
        view.text("@channels/channels.tsv");
        view.counter("files_opened") == 0
    });
}

#[test]
fn a_second_run_reads_only_what_has_changed_and_forgets_what_has_gone() {
    let scratch = seconds(400);
    scratch.put("25/X-R-90-1.gwf", &ramp_file(90, 1, 2)[..900]);
    let index = Index::new();
    let first = index.fill(scratch.at(""));
    assert_eq!(
        first.out,
        "400 indexed, 0 unchanged, 1 damaged, 0 offline, 0 failed\n"
    );
    assert_mentions(&first.err, &["X-R-90-1.gwf"]);
    scratch.deliver("25/X-R-101-1.gwf", ramp_file(101, 1, 4));
    scratch.put("new/X-R-500-1.gwf", ramp_file(500, 1, 2));
    let second = index.fill(scratch.at(""));
    assert_eq!(
        (second.code, &*second.out),
        (
            0,
            "2 indexed, 399 unchanged, 1 damaged, 0 offline, 0 failed\n"
        )
    );
    let full = index.len();
    for folder in 26..125 {
        fs::remove_dir_all(scratch.at(&folder.to_string())).unwrap();
    }
    assert_mentions(&index.fill(scratch.at("")).out, &["0 indexed, 5 unchanged"]);
    assert!(index.len() < full / 2, "{} of {full}", index.len());
}

#[test]
fn a_file_that_is_replaced_in_place_with_its_time_set_back_is_read_again_with_a_warning() {
    let file = |first| {
        let channel = Channel::plain("X1:A", 2.0, ramp(first, 2)).with_mask(&[1, first as u8], 2.0);
        Writer::new(8, false).frame(100, 1.0, &[channel]).finish()
    };
    let scratch = Scratch::with("X-R-100-1.gwf", file(1));
    let index = Index::of(scratch.at(""));
    let time = fs::metadata(scratch.at("X-R-100-1.gwf"))
        .unwrap()
        .modified()
        .unwrap();
    let path = scratch.put("X-R-100-1.gwf", file(0));
    fs::File::open(path).unwrap().set_modified(time).unwrap();
    let view = index.view(scratch.at(""), "");
    assert_eq!(view.text(&format!("{CHANNEL}/spans.txt")), "100 100.5\n");
    assert_mentions(&warnings(&view), &["out of date", "X-R-100-1.gwf"]);
}

/// A file that has 9 for each sample.
fn copy_of(start: u32) -> Vec<u8> {
    let channel = Channel::plain("X1:A", 2.0, [9f64.to_le_bytes(); 2].concat());
    Writer::new(8, false).frame(start, 1.0, &[channel]).finish()
}

#[test]
fn by_its_map_a_slice_sees_what_has_come_to_its_own_folders_to_new_ones_and_to_a_gap() {
    let scratch = seconds(200);
    scratch.remove("50/X-R-201-1.gwf");
    let index = Index::of(scratch.at(""));
    let read = |slice: &str| {
        f64s(
            &index
                .view(scratch.at(""), "")
                .bytes(&format!("{CHANNEL}/{slice}/data.bin")),
        )
    };
    assert_eq!(read("150..+9"), f64s(&ramp(300, 18)));
    scratch.put("60/X-R-201-1.gwf", copy_of(201));
    assert_eq!(read("201..+1.padded"), [9.0; 2]);
    scratch.put("37/X-R-0150-1.gwf", copy_of(150));
    assert_eq!(read("150..+1"), [9.0; 2]);
    scratch.put("0/X-R-160-1.gwf", copy_of(160));
    assert_eq!(read("160..+1"), [9.0; 2]);
    scratch.put("74/X-R-300-1.gwf", copy_of(300));
    assert_eq!(read("last=1"), [9.0; 2]);
    fs::remove_dir_all(scratch.at("45")).unwrap();
    assert!(read("180..+1.padded")[0].is_nan());
    for folder in fs::read_dir(scratch.at("")).unwrap() {
        for file in fs::read_dir(folder.unwrap().path()).unwrap() {
            fs::remove_file(file.unwrap().path()).unwrap();
        }
    }
    let absence = index
        .view(scratch.at(""), "")
        .0
        .stat("@all/X-R")
        .unwrap_err();
    assert_eq!(absence.kind(), ErrorKind::NotFound);
}

#[test]
fn a_mount_that_began_by_the_map_comes_to_see_a_copy_in_any_folder() {
    let scratch = seconds(200);
    let index = Index::of(scratch.at(""));
    scratch.put("30/X-R-250-1.gwf", copy_of(250));
    let mount = Mount::new(scratch.at(""), &format!("refresh=0.2,{}", index.option()));
    within(10.0, "the copy", || {
        mount.values(&format!("{CHANNEL}/250..+1")) == [9.0; 2]
    });
}

#[test]
fn a_flag_on_one_channel_costs_the_index_little() {
    let archive = |flagged_in: fn(u32) -> usize| {
        let scratch = Scratch::new();
        for start in 0..60 {
            let channel = |number: usize| Channel {
                adc: Some(Adc {
                    slope: 1.0 + number as f32,
                    data_valid: u16::from(number == flagged_in(start)),
                }),
                ..Channel::plain(&format!("X1:{number}"), 1.0, ramp(0, 1))
            };
            let file =
                Writer::new(8, false).frame(start, 1.0, &Vec::from_iter((0..4096).map(channel)));
            scratch.put(&format!("X-R-{start}-1.gwf"), file.finish());
        }
        Index::of(scratch.at("")).len()
    };
    let (agreeing, flagged) = (archive(|_| 0), archive(|start| start as usize));
    assert!(flagged < agreeing + 60 * 4000, "{agreeing}, {flagged}");
}

#[test]
fn the_index_is_never_in_the_source() {
    let scratch = seconds(2);
    let elsewhere = Scratch::new();
    std::os::unix::fs::symlink(scratch.at(""), elsewhere.at("link")).unwrap();
    let by_link = format!("{}/new/../link/index", elsewhere.at("").display());
    for script in [
        "$GWFS index . --index index".into(),
        "GWFS_INDEX=25/index $GWFS index .".into(),
        format!("$GWFS cat {CHANNEL}/spans.txt --index '{by_link}'"),
        format!(
            "$GWFS mount . '{}' -o index=index",
            elsewhere.at("mnt").display()
        ),
        format!(
            "$GWFS mount . '{0}' -o index='{0}/index'",
            elsewhere.at("mnt").display()
        ),
    ] {
        let ran = shell(scratch.at(""), &script);
        assert_eq!(
            ran.code,
            if script.contains(" cat ") { 1 } else { 2 },
            "{script}"
        );
        assert_mentions(&ran.err, &["it lies in the"]);
    }
    let ran = shell(
        scratch.at(""),
        &format!("GWFS_INDEX=index $GWFS cat {CHANNEL}/spans.txt"),
    );
    assert_eq!((ran.code, &*ran.out), (0, "100 102\n"));
    assert_mentions(&ran.err, &["warning", "is not used"]);
    assert_eq!(shell(scratch.at(""), "find . -name '*index*'").out, "");
    assert_eq!(
        shell(scratch.at(""), "env -u GWFS_INDEX $GWFS index .").code,
        2
    );
}

#[test]
fn check_reads_the_source_and_never_the_index() {
    let scratch = Scratch::with("a.sft", sfts([Sft::nth(0, 0, 4)]));
    let index = Index::new();
    let_settle();
    let ran = gwfs([
        "check",
        scratch.at("").to_str().unwrap(),
        "-o",
        &index.option(),
    ]);
    assert_eq!(ran.out, "1 checked, 0 damaged\n");
    assert!(!index.folder().exists());
}
