//! `@all`, and lists as the source.

use gwfs::ErrorKind;

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, ramp, sfts, table};

#[test]
fn of_overlapping_files_the_first_in_path_order_wins() {
    let scratch = Scratch::with("b/X-R-100-4.gwf", ramp_file(100, 4, 2));
    scratch.put(
        "a/X-R-101-1.gwf",
        Writer::new(8, false)
            .frame(101, 1.0, &[Channel::plain("X1:A", 2.0, ramp(0, 2))])
            .finish(),
    );
    let view = scratch.view("");
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:A/100..104/data.bin"),
        [ramp(200, 2), ramp(0, 2), ramp(204, 4)].concat()
    );
    assert_eq!(
        view.bytes("b/@all/X-R/channels/X1:A/100..104/data.bin"),
        ramp(200, 8)
    );
    assert_eq!(
        rows(&view.text("@all/X-R/files.txt"))[1],
        ["a/X-R-101-1.gwf", "101.000000000", "102.000000000"]
    );
    assert!(!view.names("b").contains(&"@all".into()));
}

/// The second file belies its name, the third lacks the channel, and the fifth is empty.
fn odd_files() -> Scratch {
    let scratch = Scratch::new();
    for (start, bytes) in [
        (100, ramp_file(100, 1, 2)),
        (101, ramp_file(500, 1, 2)),
        (102, Writer::new(8, false).frame(102, 1.0, &[]).finish()),
        (103, ramp_file(103, 1, 2)),
        (104, Vec::new()),
        (105, ramp_file(105, 1, 2)),
    ] {
        scratch.put(&format!("X-R-{start}-1.gwf"), bytes);
    }
    scratch
}

#[test]
fn what_a_survey_reveals_fails_at_lookup_and_damage_is_never_padded() {
    let scratch = odd_files();
    let view = scratch.view("");
    let lookup = |slice: &str| {
        view.0
            .stat(format!("@all/X-R/channels/X1:A/{slice}"))
            .unwrap_err()
    };
    assert_eq!(
        [lookup("101..+1").kind(), lookup("102..+1").kind()],
        [ErrorKind::NoData; 2]
    );
    for slice in ["103..106", "103..106.padded"] {
        assert_eq!(lookup(slice).kind(), ErrorKind::Damaged);
        assert_mentions(&lookup(slice).to_string(), &["X-R-104-1.gwf"]);
    }
    assert_mentions(
        &view.text("@all/X-R/channels/X1:A/errors.txt"),
        &["X-R-104-1.gwf"],
    );
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:A/500..501/data.bin"),
        ramp(1000, 2)
    );
    assert_mentions(&view.text("@all/X-R/files.txt"), &["X-R-101-1.gwf\t500.0"]);
}

#[test]
fn without_a_survey_a_file_that_differs_fails_on_its_own_span() {
    for (start, cause) in [
        (101, "the name covers"),
        (102, "no such channel"),
        (104, "the file has 0 bytes"),
    ] {
        let scratch = odd_files();
        let view = scratch.view("survey=never");
        let file = view
            .0
            .file("@all/X-R/channels/X1:A/100..106/data.bin")
            .unwrap();
        let error = file.read_at(16 * (start - 100), &mut [0; 16]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged);
        assert_mentions(&error.to_string(), &[&format!("X-R-{start}-1.gwf"), cause]);
        assert_eq!(
            view.bytes("@all/X-R/channels/X1:A/103..104/data.bin"),
            ramp(206, 2)
        );
    }
}

#[test]
fn verified_holds_only_if_it_holds_for_every_file_of_the_slice() {
    let scratch = Scratch::with("X-R-100-1.gwf", ramp_file(100, 1, 2));
    let mut writer = Writer::new(8, false);
    writer.checksums = false;
    scratch.put(
        "X-R-101-1.gwf",
        writer
            .frame(101, 1.0, &[Channel::plain("X1:A", 2.0, ramp(202, 2))])
            .finish(),
    );
    let verified = |slice: &str| {
        scratch
            .view("")
            .json(&format!("@all/X-R/channels/X1:A/{slice}/info.json"))["verified"]
            .clone()
    };
    assert_eq!([verified("100..101"), verified("100..102")], [true, false]);
}

#[test]
fn a_closed_folder_is_left_out_and_told_and_its_gaps_are_not_padded() {
    let scratch = Scratch::with("a/X-R-100-1.gwf", ramp_file(100, 1, 2));
    scratch.put("lost+found/X-R-104-1.gwf", ramp_file(104, 1, 2));
    scratch.put("b/X-R-101-1.gwf", ramp_file(101, 1, 2));
    scratch.put("c/X-R-102-1.gwf", ramp_file(102, 1, 2));
    // No permission shuts root out, so root takes another user's part.
    let unprivileged = |test: &(dyn Fn() + Sync)| {
        if rustix::process::geteuid().is_root() {
            User::new(65534, 65534).run(test)
        } else {
            test()
        }
    };
    scratch.chmod("lost+found", 0);
    unprivileged(&|| {
        assert_eq!(scratch.view("").names("@all"), ["X-R"]);
        assert_eq!(
            scratch
                .view("")
                .bytes("@all/X-R/channels/X1:A/100..104.padded/data.bin")
                .len(),
            64
        );
    });
    scratch.chmod("b", 0);
    unprivileged(&|| {
        let view = scratch.view("");
        assert_mentions(
            &view.text("@all/errors.txt"),
            &["b: Permission denied", "left out"],
        );
        assert_mentions(&view.text("@all/X-R/errors.txt"), &["b: Permission denied"]);
        assert_eq!(
            view.bytes("@all/X-R/channels/X1:A/102..103.padded/data.bin"),
            ramp(204, 2)
        );
        let (kind, message) = view.failure("@all/X-R/channels/X1:A/100..103.padded/data.bin");
        assert_eq!(kind, ErrorKind::Damaged);
        assert_mentions(&message, &["b: Permission denied"]);
    });
    scratch.chmod("b", 0o755);
    scratch.chmod("lost+found", 0o755);
}

#[test]
fn an_sft_file_that_is_cut_is_told_and_its_gap_is_not_padded() {
    let scratch = Scratch::new();
    let name = |number: i32| format!("H-1_H1_1800SFT-{}-1800.sft", 1_000_000_000 + 1800 * number);
    for number in 0..3 {
        let bytes = sfts([Sft::nth(number, 0, 2)]);
        scratch.put(
            &name(number),
            &bytes[..bytes.len() - usize::from(number == 1)],
        );
    }
    let channel = "@all/H1_1800SFT/channels/H1";
    assert_mentions(
        &scratch.view("").text(&format!("{channel}/errors.txt")),
        &[&name(1)],
    );
    assert_mentions(
        &scratch
            .view("")
            .failure(&format!("{channel}/...padded/data.bin"))
            .1,
        &[&name(1)],
    );
    scratch.put(&format!("mirror/{}", name(1)), sfts([Sft::nth(1, 0, 2)]));
    assert_eq!(
        scratch
            .view("")
            .bytes(&format!("{channel}/+0..+7200.padded/data.bin"))
            .len(),
        4 * 16
    );
}

#[test]
fn sfts_join_in_time_and_in_frequency() {
    let scratch = Scratch::new();
    for (number, first) in [(0, 0), (0, 4), (1, 0), (1, 4)] {
        let name = format!(
            "H-1_H1_1800SFT_NBF0000Hz{first}W0000Hz4-{}-1800.sft",
            1_000_000_000 + 1800 * number
        );
        scratch.put(&name, sfts([Sft::nth(number, first, 4)]));
    }
    let want = [Sft::nth(0, 0, 8).data(), Sft::nth(1, 0, 8).data()].concat();
    assert_eq!(
        scratch
            .view("")
            .bytes("@all/H1_1800SFT/channels/H1/data.bin"),
        want
    );
}

#[test]
fn tables_join_by_column_name_and_one_that_is_unreadable_is_told() {
    let scratch = Scratch::with("a/X-T-200-10.xml", table("n:int", "3,4"));
    scratch.put(
        "b/X-T-100-10.xml.gz",
        gwfs_testing::write::gzip(table("n:int_2s", "-1,2").as_bytes()),
    );
    scratch.put("b/X-T-300-10.xml", table("other:real_4", "5"));
    scratch.put(
        "b/X-T-400-10.xml",
        table("n:int", "6").replace("Delimiter=\",\"", "Encoding=\"base64\""),
    );
    let view = scratch.view("");
    assert_eq!(
        view.text("@all/X-T/tables/t/data.tsv"),
        "n\tother\n-1\t\n2\t\n3\t\n4\t\n\t5.0\n"
    );
    let info = view.json("@all/X-T/tables/t/info.json");
    assert_eq!(
        info["columns"][0],
        serde_json::json!({ "name": "n", "type": "int", "nulls": 1 })
    );
    assert_eq!(info["left_out"][0]["file"], "b/X-T-400-10.xml");
    assert_mentions(
        &view.text("@all/X-T/tables/t/errors.txt"),
        &["X-T-400-10.xml", "base64"],
    );
}

#[test]
fn columns_of_one_name_in_different_units_stay_apart() {
    let in_unit = |unit: &str, value| {
        table("d:real_8", value).replace("Type=", &format!("Unit=\"{unit}\" Type="))
    };
    let scratch = Scratch::with("X-T-100-10.xml", in_unit("Mpc", "1"));
    scratch.put("X-T-110-10.xml", in_unit("Gpc", "2"));
    assert_eq!(
        scratch.view("").text("@all/X-T/tables/t/data.tsv"),
        "d\td\n1.0\t\n\t2.0\n"
    );
}

#[test]
fn a_real_entry_gives_way_to_ours_and_can_still_be_reached() {
    let scratch = Scratch::with("@all", "mine");
    scratch.put("@all~2", "also mine");
    let view = scratch.view("");
    assert_eq!(view.names(""), root_with(&["@all~2", "@all~2~2"]));
    assert_eq!(
        [view.text("@all~2"), view.text("@all~2~2")],
        ["mine", "also mine"]
    );
}

#[test]
fn caches_and_ffl_lists_are_sources() {
    let scratch = Scratch::new();
    let first = scratch.put("my data/X-R-100-1.gwf", ramp_file(100, 1, 2));
    scratch.put("more/X-R-101-1.gwf", ramp_file(101, 1, 2));
    scratch.put("more/inner.ffl", "X-R-101-1.gwf 101 1 0 0\n../list.ffl\n");
    let url = format!("file://localhost{}", first.display()).replace(' ', "%20");
    let cache = format!(
        "\u{feff}# found\r\nX R 100 1 {url}\r\n\r\nX R 101 1 more/X-R-101-1.gwf\r\nX R 102 1 https://example.org/X-R-102-1.gwf\r\n"
    );
    for (name, text, problem) in [
        (
            "list.txt",
            cache,
            "line 5: https://example.org/X-R-102-1.gwf is remote",
        ),
        (
            "list.ffl",
            format!(
                "{} 100 1 0 0\nmore/inner.ffl\ngone.gwf 1 1 0 0",
                first.display()
            ),
            "gone.gwf: No such file",
        ),
    ] {
        let view = View::of(scratch.put(name, text), "");
        assert_eq!(
            view.names(""),
            root_with(&["errors.txt", "X-R-100-1.gwf", "X-R-101-1.gwf"])
        );
        assert_eq!(
            view.bytes("@all/X-R/channels/X1:A/100..102/data.bin"),
            ramp(200, 4)
        );
        assert_mentions(&view.text("errors.txt"), &[problem]);
    }
    scratch.put("odd.gwf", ramp_file(7, 2, 2));
    assert_eq!(
        View::of(scratch.put("raw.ffl", "odd.gwf 7 2 0 0"), "")
            .bytes("@all/raw/channels/X1:A/8../data.bin"),
        ramp(16, 2)
    );
    let refusal = gwfs::Tree::open(
        scratch.put("notes.txt", "no list\n"),
        gwfs::Options::default(),
    )
    .err()
    .unwrap();
    assert_eq!(refusal.kind(), ErrorKind::Usage);
}

#[test]
fn among_100_000_files_a_slice_opens_only_those_that_it_touches() {
    let scratch = Scratch::new();
    let empty: Vec<_> = (0..10)
        .map(|number| scratch.put(&format!("empty{number}.md"), ""))
        .collect();
    for number in 0..100_000u32 {
        let (start, folder) = (1_000_000_000 + 4 * number, number / 1000);
        let name = format!("{folder}/X-R-{start}-4.gwf");
        if (50_000..50_300).contains(&number) || number % 1000 == 0 || number == 99_999 {
            scratch.put(&name, ramp_file(start, 4, 16));
        } else {
            std::fs::hard_link(&empty[number as usize % 10], scratch.at(&name)).unwrap();
        }
    }
    // A folder that has only just changed is read twice, in case its clock has not ticked yet.
    for folder in (0..100)
        .map(|number| number.to_string())
        .chain([String::new()])
    {
        std::fs::File::open(scratch.at(&folder))
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }
    let view = scratch.view("");
    assert_eq!(view.names("@all"), ["X-R"]);
    assert_eq!(
        (
            view.counter("files_opened"),
            view.counter("directories_read")
        ),
        (0, 101)
    );
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:A/1000200005..+10/data.bin"),
        ramp(1_000_200_005 * 16, 160)
    );
    assert_eq!(view.counter("files_opened"), 3 + 1);

    std::thread::sleep(std::time::Duration::from_millis(600));
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:A/1000200000..+1200/data.bin"),
        ramp(1_000_200_000 * 16, 1200 * 16)
    );
    assert_eq!(view.counter("directories_read"), 101);
}

#[test]
fn few_source_files_are_kept_open_and_none_while_idle() {
    let scratch = Scratch::new();
    for start in 0..300 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 2));
    }
    let mount = Mount::with_descriptor_limit(scratch.at(""), 256);
    let open_sources = || {
        let descriptors =
            std::fs::read_dir(format!("/proc/{}/fd", mount.pid.as_raw_nonzero())).unwrap();
        // A descriptor may be closed while the others are looked at.
        let targets =
            descriptors.filter_map(|entry| std::fs::read_link(entry.unwrap().path()).ok());
        targets
            .filter(|target| target.starts_with(scratch.at("")))
            .count()
    };
    assert_eq!(
        mount.bytes("@all/X-R/channels/X1:A/0..300/data.bin"),
        ramp(0, 600)
    );
    assert!((1..=64).contains(&open_sources()), "{}", open_sources());
    within(4.0, "closing", || open_sources() == 0);
}

#[test]
fn channel_after_channel_opens_each_file_once() {
    let scratch = Scratch::new();
    for start in 0..150 {
        scratch.put(&format!("X-R-{start}-1.gwf"), ramp_file(start, 1, 200));
    }
    let mount = Mount::with_descriptor_limit(scratch.at(""), 1024);
    for slice in ["0..150", "1..149", "2..148"] {
        mount.bytes(&format!("@all/X-R/channels/X1:A/{slice}/info.json"));
    }
    assert_eq!(
        mount.json(".gwfs/status.json")["counters"]["files_opened"],
        150
    );
}

#[test]
fn a_join_of_more_files_than_the_cache_keeps_is_made_once() {
    let scratch = Scratch::new();
    for number in 0..3000 {
        scratch.put(
            &format!("H-1_H1_1800SFT-{}-1800.sft", 1_000_000_000 + 1800 * number),
            sfts([Sft::nth(number, 0, 2)]),
        );
        scratch.put(
            &format!("X-T-{number}-1.xml"),
            table("n:int", &number.to_string()),
        );
    }
    let mount = Mount::new(scratch.at(""), "cache-size=16M");
    let opened = || mount.status()["counters"]["files_opened"].as_u64().unwrap();
    for (directory, file, want) in [
        (
            "@all/H1_1800SFT/channels/H1",
            "data.bin",
            (0..3000)
                .flat_map(|number| Sft::nth(number, 0, 2).data())
                .collect(),
        ),
        (
            "@all/X-T/tables/t",
            "columns/n.txt",
            (0..3000)
                .map(|number| format!("{number}\n"))
                .collect::<String>()
                .into_bytes(),
        ),
    ] {
        let before = opened();
        assert!(std::fs::read(mount.at(directory).join(file)).unwrap() == want);
        assert!(
            opened() - before <= 4 * 3000,
            "{directory}: {}",
            opened() - before
        );
    }
}
