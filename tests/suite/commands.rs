//! `ls`, `tree`, `cat` and `check`.

use serde_json::{Value, json};

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::{ramp, table};

#[test]
fn paths_run_through_data_files_without_a_mount() {
    let run = |arguments: &str| shell(EXAMPLE, &format!("$GWFS {arguments}"));
    assert_eq!(
        run("ls").out,
        "@help.txt\n@all\n@channels\n@files\n@info\nREADME.txt\nframes\nraw\nsegments\nsft\nxml\n"
    );
    assert_eq!(run("ls xml/psd.xml.gz/channels/").out, "X1\n");
    assert_eq!(
        run("tree -L 2 xml/psd.xml.gz/channels").out,
        "xml/psd.xml.gz/channels\n└── X1\n    └── psd\n"
    );
    let listing = run("ls -l frames/@all/X-X1_DEMO/channels/X1:STRAIN/+0..+1").out;
    assert!(
        rows(&listing)
            .iter()
            .any(|row| row[1] == "16384" && row[3] == "data.bin"),
        "{listing}"
    );
    let ran = run(
        "cat absent/data.bin frames/X-X1_DEMO-1400000032-8.gwf/channels/X1:LOCKED/segments.txt xml",
    );
    assert_eq!(
        (ran.code, ran.out.as_str()),
        (1, "1400000032.000000000 1400000040.000000000 0 128\n")
    );
    assert_mentions(
        &ran.err,
        &["absent/data.bin: no such file", "xml: it is a directory"],
    );
}

#[test]
fn cat_into_head_ends_quietly() {
    let ran = shell(
        EXAMPLE,
        "$GWFS cat @all/X-X1_DEMO/channels/X1:STRAIN/+0..+24/data.txt | head -1",
    );
    assert_eq!(
        (ran.code, ran.out.lines().count(), ran.err.as_str()),
        (0, 1, "")
    );
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let nasty = "\x1b\x7f\u{9b}\u{202e}\u{2066}mark";
    let channel = Channel::plain(nasty, 2.0, ramp(0, 2));
    let scratch = Scratch::with(
        &format!("{nasty}/X-R-1-1.gwf"),
        Writer::new(8, false).frame(1, 1.0, &[channel]).finish(),
    );
    scratch.put(&format!("{nasty}.gwf"), "");
    scratch.put("a.xml", table("s:lstring", &format!("\"{nasty}\"")));
    let view = scratch.view("");
    let channel = format!("@all/X-R/channels/{}", view.names("@all/X-R/channels")[0]);
    for arguments in [
        "ls",
        "ls -l",
        "tree -L 1",
        "ls @all/X-R/channels",
        "check .",
        "check --json .",
        "cat @all/X-R/files.txt",
        "cat */X-R-1-1.gwf/channels.txt",
        "cat *mark.gwf/errors.txt",
        &format!("cat '{channel}/info.json'"),
    ] {
        let arguments = arguments
            .replace("*/", &format!("{nasty}/"))
            .replace("*mark", nasty);
        let shown = shell(scratch.at(""), &format!("$GWFS {arguments} 2>&1")).out;
        let is_plain = shown
            .chars()
            .all(|c| c.is_ascii_graphic() || " \t\n├└─│".contains(c));
        assert!(
            shown.contains("mark") && is_plain,
            "{arguments:?}: {shown:?}"
        );
    }
    assert_eq!(view.json(&format!("{channel}/info.json"))["name"], nasty);
    assert_eq!(
        view.text("a.xml/tables/t/data.tsv"),
        format!("s\n{nasty}\n")
    );
    // The release 843af33 left bidirectional controls in names as they were.
    assert_eq!(
        view.bytes("@all/X-R/channels/%1B%7F%C2%9B\u{202e}\u{2066}mark/1..2/data.bin"),
        ramp(0, 2)
    );
}

#[test]
fn a_cache_size_with_no_unit_is_warned_of() {
    assert_mentions(
        &shell(EXAMPLE, "$GWFS ls -o cache-size=512").err,
        &["512 bytes", "512M"],
    );
    for size in ["512M", "512B", "536870912"] {
        assert_eq!(
            shell(EXAMPLE, &format!("$GWFS ls --cache-size {size}")).err,
            ""
        );
    }
}

#[test]
fn check_fails_on_whatever_it_could_not_read() {
    let packed = gwfs_testing::write::gzip(table("n:int", "1").as_bytes());
    let scratch = Scratch::with("cut/coinc.xml.gz", &packed[..20]);
    for number in 0..2000 {
        scratch.put(&format!("many/{number}.gwf"), "");
    }
    let links = "mkdir dangling looping other && ln -s gone dangling/a.gwf && ln -s a.sft looping/a.sft && ln -s gone other/a";
    assert_eq!(shell(scratch.at(""), links).code, 0);
    for (arguments, code, part) in [
        ("dangling", 1, "dangling/a.gwf"),
        ("--json looping", 1, "\"path\": \"looping/a.sft\""),
        ("other", 0, "0 checked"),
        ("cut", 1, "cut/coinc.xml.gz"),
        ("many | head -1", 1, "many/0.gwf"),
    ] {
        let ran = shell(scratch.at(""), &format!("$GWFS check {arguments}"));
        assert!(
            ran.code == code && ran.out.contains(part),
            "{arguments}: {} {}",
            ran.code,
            ran.out
        );
    }
}

#[test]
fn check_finds_the_damaged_fixtures_and_no_others() {
    let ran = shell(FIXTURES, "$GWFS check --json .");
    let report: Value = serde_json::from_str(&ran.out).unwrap();
    let damaged: Value = report["files"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|file| file["ok"] == false)
        .map(|file| file["path"].clone())
        .collect();
    let want = [
        "./raw/truncated_data.0000.raw",
        "./sft/crc_block1.sft",
        "./sft/nan.sft",
        "./sft/time_backwards.sft",
        "./sft/truncated.sft",
    ];
    assert_eq!((ran.code, damaged), (1, json!(want)));
    assert!(report["checked"].as_u64().unwrap() > 90);
}

#[test]
fn check_has_three_exit_codes() {
    let (mut frame, scratch) = (
        fixture("frame/frl-v8-gzip.gwf"),
        Scratch::with("good.ffl", format!("{EXAMPLE}/xml/psd.xml.gz 0 1 0 0")),
    );
    frame[20_000] ^= 1;
    scratch.put("bad.gwf", frame);
    scratch.put("bad.xml", gwfs_testing::write::table("n:int", "1,x"));
    scratch.put("notes.txt", "words");
    for (paths, code, part) in [
        (EXAMPLE, 0, "15 checked, 0 damaged"),
        ("good.ffl", 0, "1 checked"),
        ("bad.gwf", 1, "checksum"),
        ("bad.xml", 1, "row 2"),
        ("absent", 2, "absent"),
        ("notes.txt", 2, "notes.txt"),
        ("", 2, "PATH"),
    ] {
        let ran = shell(scratch.at(""), &format!("$GWFS check {paths} 2>&1"));
        assert!(
            ran.code == code && ran.out.contains(part),
            "{paths}: {} {}",
            ran.code,
            ran.out
        );
    }
}

#[test]
fn the_man_page_and_completions_know_every_command_and_setting() {
    assert_mentions(
        &gwfs(["man"]).out,
        &[".TH gwfs 1", "gwfs unmount", "foreground", "cache\\-size"],
    );
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&gwfs(["completions", shell]).out, &["unmount", "raw-2bit"]);
    }
}
