//! `ls`, `tree`, `cat` and `check`.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn paths_run_through_data_files_without_a_mount() {
    let run = |arguments: &str| shell(EXAMPLE, &format!("$GWFS {arguments}"));
    assert_eq!(run("ls").out, "@all\nREADME.txt\nframes\nraw\nsft\nxml\n");
    assert_eq!(run("ls xml/psd.xml.gz/channels/").out, "X1\n");
    assert_eq!(
        run("tree -L 2 xml/psd.xml.gz/channels").out,
        "xml/psd.xml.gz/channels\n└── X1\n    └── psd\n"
    );
    let listing = run("ls -l frames/@all/X-X1_DEMO/channels/X1:STRAIN/+0..+1").out;
    assert!(rows(&listing).iter().any(|row| row[1] == "16384" && row[3] == "data.bin"), "{listing}");
    let ran =
        run("cat absent/data.bin frames/X-X1_DEMO-1400000032-8.gwf/channels/X1:LOCKED/segments.txt xml");
    assert_eq!((ran.code, ran.out.as_str()), (1, "1400000032.000000000 1400000040.000000000 0 128\n"));
    assert_mentions(&ran.err, &["absent/data.bin: no such file", "xml: it is a directory"]);
}

#[test]
fn cat_into_head_ends_quietly() {
    let ran = shell(EXAMPLE, "$GWFS cat @all/X-X1_DEMO/channels/X1:STRAIN/+0..+24/data.txt | head -1");
    assert_eq!((ran.code, ran.out.lines().count(), ran.err.as_str()), (0, 1, ""));
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let scratch = Scratch::with("\x1b[2J.gwf", "");
    let ran = shell(scratch.at(""), "$GWFS ls; $GWFS tree; $GWFS check .");
    assert!(ran.out.matches("[2J.gwf").count() == 3 && !ran.out.contains('\x1b'), "{}", ran.out);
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
    scratch.put("bad.xml", crate::write::table("n:int", "1,x"));
    scratch.put("notes.txt", "words");
    for (paths, code, part) in [
        (EXAMPLE, 0, "12 checked, 0 damaged"),
        ("good.ffl", 0, "1 checked"),
        ("bad.gwf", 1, "checksum"),
        ("bad.xml", 1, "row 2"),
        ("absent", 2, "absent"),
        ("notes.txt", 2, "notes.txt"),
        ("", 2, "PATH"),
    ] {
        let ran = shell(scratch.at(""), &format!("$GWFS check {paths} 2>&1"));
        assert!(ran.code == code && ran.out.contains(part), "{paths}: {} {}", ran.code, ran.out);
    }
}

#[test]
fn the_man_page_and_completions_know_every_command_and_setting() {
    assert_mentions(&gwfs(["man"]).out, &[".TH gwfs 1", "gwfs unmount", "foreground", "cache\\-size"]);
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&gwfs(["completions", shell]).out, &["unmount", "raw-2bit"]);
    }
}
