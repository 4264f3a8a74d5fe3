//! `@all`, and lists as the source.

use gwfs::ErrorKind;

use crate::support::*;
use crate::write::frame::{Channel, Writer, ramp_file};
use crate::write::{Sft, ramp, sfts, table};

#[test]
fn of_overlapping_files_the_first_in_path_order_wins() {
    let scratch = Scratch::with("b/X-R-100-4.gwf", ramp_file(100, 4, 2));
    scratch.put(
        "a/X-R-101-1.gwf",
        Writer::new(8, false).frame(101, 1.0, &[Channel::plain("X1:A", 2.0, ramp(0, 2))]).finish(),
    );
    let view = scratch.view("");
    assert_eq!(
        view.bytes("@all/X-R/channels/X1:A/100..104/data.bin"),
        [ramp(200, 2), ramp(0, 2), ramp(204, 4)].concat()
    );
    assert_eq!(view.bytes("b/@all/X-R/channels/X1:A/100..104/data.bin"), ramp(200, 8));
    assert_eq!(
        rows(&view.text("@all/X-R/files.txt"))[1],
        ["a/X-R-101-1.gwf", "101.000000000", "102.000000000"]
    );
    assert!(!view.names("b").contains(&"@all".into()));
}

#[test]
fn a_file_that_belies_its_name_or_lacks_the_channel_fails_its_own_span() {
    let scratch = Scratch::new();
    for (start, bytes) in [
        (100, ramp_file(100, 1, 2)),
        (101, ramp_file(500, 1, 2)),
        (102, Writer::new(8, false).frame(102, 1.0, &[]).finish()),
        (103, ramp_file(103, 1, 2)),
    ] {
        scratch.put(&format!("X-R-{start}-1.gwf"), bytes);
    }
    let view = scratch.view("");
    for (start, cause) in [(101, "the name covers"), (102, "no such channel")] {
        let (kind, message) = view.failure(&format!("@all/X-R/channels/X1:A/{start}..+1/data.bin"));
        assert_eq!(kind, ErrorKind::Damaged);
        assert_mentions(&message, &[&format!("X-R-{start}-1.gwf"), cause]);
    }
    assert_eq!(view.bytes("@all/X-R/channels/X1:A/103../data.bin"), ramp(206, 2));
}

#[test]
fn sfts_join_in_time_and_in_frequency() {
    let scratch = Scratch::new();
    for (number, first) in [(0, 0), (0, 4), (1, 0), (1, 4)] {
        let name =
            format!("H-1_H1_1800SFT_NBF0000Hz{first}W0000Hz4-{}-1800.sft", 1_000_000_000 + 1800 * number);
        scratch.put(&name, sfts([Sft::nth(number, first, 4)]));
    }
    let want = [Sft::nth(0, 0, 8).data(), Sft::nth(1, 0, 8).data()].concat();
    assert_eq!(scratch.view("").bytes("@all/H1_1800SFT/channels/H1/data.bin"), want);
}

#[test]
fn tables_of_the_same_columns_join_in_time_order() {
    let scratch = Scratch::with("a/X-T-200-10.xml", table("n:int", "3,4"));
    scratch.put("b/X-T-100-10.xml.gz", crate::write::gzip(table("n:int_4s", "1,2").as_bytes()));
    scratch.put("b/X-T-300-10.xml", table("other:int", "5"));
    let view = scratch.view("");
    assert_eq!(view.text("@all/X-T/tables/t/data.tsv"), "n\n1\n2\n3\n4\n");
    assert_eq!(view.text("@all/X-T/tables/t~2/data.tsv"), "other\n5\n");
}

#[test]
fn a_real_entry_gives_way_to_ours_and_can_still_be_reached() {
    let scratch = Scratch::with("@all", "mine");
    scratch.put("@all~2", "also mine");
    let view = scratch.view("");
    assert_eq!(view.names(""), [".gwfs", "@all", "@all~2", "@all~2~2"]);
    assert_eq!([view.text("@all~2"), view.text("@all~2~2")], ["mine", "also mine"]);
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
        ("list.txt", cache, "line 5: https://example.org/X-R-102-1.gwf is remote"),
        (
            "list.ffl",
            format!("{} 100 1 0 0\nmore/inner.ffl\ngone.gwf 1 1 0 0", first.display()),
            "gone.gwf: No such file",
        ),
    ] {
        let view = View::of(scratch.put(name, text), "");
        assert_eq!(view.names(""), [".gwfs", "@all", "errors.txt", "X-R-100-1.gwf", "X-R-101-1.gwf"]);
        assert_eq!(view.bytes("@all/X-R/channels/X1:A/100..102/data.bin"), ramp(200, 4));
        assert_mentions(&view.text("errors.txt"), &[problem]);
    }
    scratch.put("odd.gwf", ramp_file(7, 2, 2));
    assert_eq!(
        View::of(scratch.put("raw.ffl", "odd.gwf 7 2 0 0"), "").bytes("@all/raw/channels/X1:A/8../data.bin"),
        ramp(16, 2)
    );
    let refusal =
        gwfs::Tree::open(scratch.put("notes.txt", "no list\n"), gwfs::Options::default()).err().unwrap();
    assert_eq!(refusal.kind(), ErrorKind::Usage);
}

#[test]
fn among_100_000_files_a_slice_opens_only_those_that_it_touches() {
    let scratch = Scratch::new();
    let empty: Vec<_> = (0..10).map(|number| scratch.put(&format!("empty{number}.md"), "")).collect();
    for number in 0..100_000u32 {
        let (start, folder) = (1_000_000_000 + 4 * number, number / 1000);
        let name = format!("{folder}/X-R-{start}-4.gwf");
        if (50_000..50_300).contains(&number) || number % 1000 == 0 || number == 99_999 {
            scratch.put(&name, ramp_file(start, 4, 16));
        } else {
            std::fs::hard_link(&empty[number as usize % 10], scratch.at(&name)).unwrap();
        }
    }
    std::thread::sleep(std::time::Duration::from_millis(50));
    let view = scratch.view("");
    assert_eq!(view.names("@all"), ["X-R"]);
    assert_eq!((view.counter("files_opened"), view.counter("directories_read")), (0, 101));
    assert_eq!(view.bytes("@all/X-R/channels/X1:A/1000200005..+10/data.bin"), ramp(1_000_200_005 * 16, 160));
    assert_eq!(view.counter("files_opened"), 3 + 2);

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
    let mount = Mount::new(scratch.at(""), "");
    let open_sources = || {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", mount.pid.as_raw_nonzero())).unwrap();
        // A descriptor may be closed while the others are looked at.
        let targets = descriptors.filter_map(|entry| std::fs::read_link(entry.unwrap().path()).ok());
        targets.filter(|target| target.starts_with(scratch.at(""))).count()
    };
    assert_eq!(mount.bytes("@all/X-R/channels/X1:A/0..300/data.bin"), ramp(0, 600));
    assert!((1..=64).contains(&open_sources()), "{}", open_sources());
    within(4.0, "closing", || open_sources() == 0);
}

#[test]
fn a_join_of_more_files_than_the_cache_keeps_is_made_once() {
    let scratch = Scratch::new();
    for number in 0..3000 {
        scratch.put(
            &format!("H-1_H1_1800SFT-{}-1800.sft", 1_000_000_000 + 1800 * number),
            sfts([Sft::nth(number, 0, 2)]),
        );
        scratch.put(&format!("X-T-{number}-1.xml"), table("n:int", &number.to_string()));
    }
    let mount = Mount::new(scratch.at(""), "cache-size=16M");
    let opened = || mount.status()["counters"]["files_opened"].as_u64().unwrap();
    for (directory, file, want) in [
        (
            "@all/H1_1800SFT/channels/H1",
            "data.bin",
            (0..3000).flat_map(|number| Sft::nth(number, 0, 2).data()).collect(),
        ),
        (
            "@all/X-T/tables/t",
            "columns/n.txt",
            (0..3000).map(|number| format!("{number}\n")).collect::<String>().into_bytes(),
        ),
    ] {
        let before = opened();
        assert!(std::fs::read(mount.at(directory).join(file)).unwrap() == want);
        assert!(opened() - before <= 4 * 3000, "{directory}: {}", opened() - before);
    }
}
