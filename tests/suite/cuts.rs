//! Cuts on tables, their times, and the flags of segment tables.

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::{gzip, table};

const COLUMNS: &str = "peak_time:int_4s peak_time_ns:int_4s snr:real_4 ifo:lstring id:int_8s";
const ROWS: &str = r#"101,999999999,8.1,"H1",9007199254740993,
102,0,7.9,"L1",9007199254740992,
100,500000000,,"a/b",,
,,20,"H1",4,
103,1,nan,"H1",5"#;

fn ids(view: &View, cut: &str) -> Vec<String> {
    view.text(&format!("a.xml/tables/t/{cut}/columns/id.txt"))
        .lines()
        .map(String::from)
        .collect()
}

#[test]
fn a_cut_keeps_exactly_the_rows_that_meet_it() {
    let view = Scratch::with("a.xml", table(COLUMNS, ROWS)).into_view("");
    let (odd, even) = ("9007199254740993", "9007199254740992");
    let cases: [(&str, &[&str]); 14] = [
        ("101..102", &[odd]),
        ("101.999999999..+1ns", &[odd]),
        ("102..", &[even, "5"]),
        ("..101", &[""]),
        ("+1..+1", &[odd, even]),
        ("snr=8.1..", &[odd, "4"]),
        ("SNR=..8.1", &[even]),
        ("snr=..", &[odd, even, "4"]),
        ("snr=7.9", &[even]),
        ("id=9007199254740993", &[odd]),
        ("id=4.5..1e3", &["5"]),
        ("ifo=a%2Fb", &[""]),
        ("ifo=H1/100..110/snr=8..", &[odd]),
        ("ifo=V1", &[]),
    ];
    for (cut, want) in cases {
        assert_eq!(ids(&view, cut), want, "{cut}");
    }
    let info = view.json("a.xml/tables/t/ifo=H1/100..110/info.json");
    assert_eq!(
        (&info["rows"], &info["cuts"]),
        (&json!(2), &json!(["ifo=H1", "100..110"]))
    );
    // Without the row that has no id, the ids are an array again.
    assert!(
        view.names("a.xml/tables/t/ifo=H1/columns")
            .contains(&"id.npy".into())
    );
    assert_eq!(
        view.text("a.xml/tables/t/ifo=V1/data.tsv"),
        "peak_time\tpeak_time_ns\tsnr\tifo\tid\n"
    );
    for (cut, kind, cause) in [
        ("rho=1", ErrorKind::NotFound, "no column rho"),
        ("snr>8", ErrorKind::NotFound, "COLUMN=LOW.."),
        ("snr<=8", ErrorKind::NotFound, "COLUMN=..HIGH"),
        ("snr=high", ErrorKind::NotFound, "not a number"),
        ("snr=9..8", ErrorKind::NoData, "backwards"),
        ("102..101", ErrorKind::NoData, "backwards"),
        ("10..20Hz", ErrorKind::NotFound, "needs a column"),
    ] {
        let (found, message) = view.failure(&format!("a.xml/tables/t/{cut}/data.tsv"));
        assert_eq!(found, kind, "{message}");
        assert_mentions(&message, &[cut, cause]);
    }
}

#[test]
fn a_cut_of_many_chunks_and_one_on_a_bad_token() {
    let stream: Vec<String> = (0..200_000)
        .map(|row| format!("{row},{}", row % 1000))
        .collect();
    let scratch = Scratch::with("a.xml", table("id:int_4s x:int_4s", &stream.join(",\n")));
    scratch.put("b.xml", table("id:int_4s x:int_4s", "1,2,3,oops"));
    let view = scratch.view("");
    assert_eq!(
        ids(&view, "x=999/id=150000.."),
        (150..200)
            .map(|k| (1000 * k + 999).to_string())
            .collect::<Vec<_>>()
    );
    assert_mentions(&view.text("b.xml/tables/t/id=1/data.tsv"), &["1\t2\n"]);
    assert_mentions(&view.failure("b.xml/tables/t/x=2/data.tsv").1, &["oops"]);
}

#[test]
fn a_timed_table_has_its_times() {
    let scratch = Scratch::with("a.xml", table(COLUMNS, ROWS));
    scratch.put("b.xml", table("start_time:int_4s end_time:int_4s", "1,2"));
    scratch.put("c.gwf", fixture("frame/frl-v8-structures.gwf"));
    let view = scratch.view("");
    assert_eq!(
        view.text("a.xml/tables/t/times.txt"),
        "101.999999999\n102.000000000\n100.500000000\n\n103.000000001\n"
    );
    let array = f64s(&view.bytes("a.xml/tables/t/times.npy")[128..]);
    assert!(array[2] == 100.5 && array[3].is_nan() && array.len() == 5);
    assert!(!view.names("b.xml/tables/t").contains(&"times.txt".into()));
    let times = view.text("c.gwf/tables/events/columns/gps.txt");
    let first = times.lines().next().unwrap();
    assert_eq!(
        view.text(&format!("c.gwf/tables/events/{first}..+1ns/times.txt"))
            .lines()
            .next(),
        Some(first)
    );
}

#[test]
fn a_time_cut_of_a_join_opens_only_the_files_of_that_time() {
    let scratch = Scratch::new();
    for start in (1000..4000).step_by(10).filter(|start| *start != 2020) {
        let rows = format!("{start},0,5,{},0,9", start + 7);
        scratch.put(
            &format!("X-T-{start}-10.xml.gz"),
            gzip(table("peak_time:int_4s peak_time_ns:int_4s snr:real_4", &rows).as_bytes()),
        );
    }
    let view = scratch.view("");
    let cut = "@all/X-T/tables/t/2005..+30";
    assert_eq!(
        view.text(&format!("{cut}/columns/peak_time.txt")),
        "2007\n2010\n2017\n2030\n"
    );
    assert_eq!(
        view.text(&format!("{cut}/snr=8../sources.txt")),
        "X-T-2000-10.xml.gz\t0\t1\nX-T-2010-10.xml.gz\t1\t1\nX-T-2030-10.xml.gz\t2\t0\n"
    );
    assert_eq!(
        view.json(&format!("{cut}/info.json"))["no_files"][0]["gps_start"],
        "2020.000000000"
    );
    assert_eq!(
        view.text("@all/X-T/tables/t/2021..+5/data.tsv"),
        "peak_time\tpeak_time_ns\tsnr\n"
    );
    assert_eq!(view.counter("files_opened"), 4);
    assert_eq!(
        view.json("@all/X-T/tables/t/snr=8../info.json")["rows"],
        299
    );
    assert_eq!(
        view.text("@all/X-T/tables/t/+1..+10/times.txt"),
        "1007.000000000\n1010.000000000\n"
    );
}

/// The values are those of tests/faults/README.md.
#[test]
fn flags_are_right_across_files_whose_ids_collide() {
    let view = View::of(format!("{FAULTS}/ligolw-sets/flags"), "");
    assert!(view.names("@all/X-DQ_Segments").contains(&"flags".into()));
    assert_eq!(
        view.names("@all/X-DQ_Segments/flags"),
        ["X1:OVERFLOW:1", "X1:READY:1"]
    );
    assert_eq!(
        view.text("@all/X-DQ_Segments/flags/X1:OVERFLOW:1/active.txt"),
        "1000000020 1000000021\n"
    );
    assert_eq!(
        view.text("@all/X-DQ_Segments/flags/X1:OVERFLOW:1/known.txt"),
        "1000000000 1000000032\n"
    );
    assert_eq!(
        view.text("X-DQ_Segments-1000000000-16.xml/flags/X1:OVERFLOW:1/active.txt"),
        ""
    );
}

#[test]
fn a_segment_that_is_lost_is_told() {
    let sound = std::fs::read_to_string(format!(
        "{FAULTS}/ligolw-sets/flags/X-DQ_Segments-1000000000-16.xml"
    ))
    .unwrap();
    let scratch = Scratch::with(
        "X-S-1000000000-16.xml",
        sound.replacen("0,1000000000", "7,1000000000", 1),
    );
    scratch.put("X-S-1000000016-16.xml", "no XML");
    let errors = scratch
        .view("")
        .text("@all/X-S/flags/X1:READY:1/errors.txt");
    assert_mentions(
        &errors,
        &[
            "row 0 is left out: no flag has its id",
            "X-S-1000000016-16.xml",
        ],
    );
}

#[test]
fn what_diaggui_and_a_coincidence_imply_is_shown() {
    let view = View::of(format!("{FAULTS}/ligolw"), "");
    assert_eq!(
        f64s(&view.bytes("fft.xml/channels/X1:OUT/transfer_vs_X1:IN/data.bin")),
        [0.0, -2.0, 1.0, -1.0]
    );
    assert_eq!(
        f64s(&view.bytes("coinc.xml/channels/X1/snr/data.bin")),
        [12.0, 0.0]
    );
    assert_eq!(
        f64s(&view.bytes("coinc.xml/channels/Y1/snr/data.bin")),
        [5.0, 0.0]
    );
}

#[test]
fn a_plus_gives_a_width_and_a_fraction_brings_in_the_nanoseconds() {
    let columns = "peak_time:int_4s peak_time_ns:int_4s f:real_4 x:real_8 id:int_4s";
    let row = |n: i32| {
        format!(
            "{},470000000,{},{:.1},{n}",
            1_400_000_000 + n,
            50 * n,
            f64::from(n - 4) / 10.0
        )
    };
    let text = table(columns, &Vec::from_iter((0..12).map(row)).join(",\n"));
    let view = Scratch::with("a.xml", text).into_view("");
    for (cut, wanted) in [
        ("f=100..+400", 2..10),
        ("id=3..+2", 3..5),
        ("x=0.1..+0.2", 5..7),
        ("x=-0.2..+0.2", 2..6),
        ("x=..+0.2", 0..6),
        ("peak_time=1400000004.4..1400000004.5", 4..5),
        ("peak_time=1400000004.47..+1", 4..5),
        ("peak_time=1400000004..+1.470000001", 4..6),
        ("peak_time=1400000004.470000001..", 5..12),
        ("peak_time=..1.40000000447e9", 0..4),
        ("peak_time=1400000004.47", 4..5),
        ("peak_time=1400000004.5", 0..0),
        ("peak_time=1400000004", 4..5),
        ("id=3.5..5.5", 4..6),
    ] {
        let wanted = Vec::from_iter(wanted.map(|id: i32| id.to_string()));
        assert_eq!(ids(&view, cut), wanted, "{cut}");
    }
}

#[test]
fn in_a_join_the_time_of_a_row_is_that_of_its_own_file() {
    let scratch = Scratch::with(
        "X-T-100-10.xml",
        table("end_time:int_4s id:int_4s", "101,1"),
    );
    let with_peak = table("end_time:int_4s peak_time:int_4s id:int_4s", "125,111,2");
    scratch.put("X-T-110-10.xml", with_peak);
    let view = scratch.view("");
    for cut in ["100..+20", "id=1../100..+20", "+0..+20", "."] {
        let times = view.text(&format!("@all/X-T/tables/t/{cut}/times.txt"));
        assert_eq!(times, "101.000000000\n111.000000000\n", "{cut}");
    }
}
