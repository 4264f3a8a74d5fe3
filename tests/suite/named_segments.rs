//! `FLAG@PATH`, `@PATH`, `FLAG=active` and `pad=`.

use std::fs;

use gwfs::ErrorKind;

use crate::segments::{RAMP, SECOND, add_state, ramps};
use crate::support::*;
use gwfs_testing::write::{flag_document, gzip, triggers};

pub const TABLE: &str = "@all/X1-T/tables/t";

pub fn flags(active: &[(u64, u64)], known: &[(u64, u64)]) -> String {
    let in_nanos = |spans: &[(u64, u64)]| {
        Vec::from_iter(
            spans
                .iter()
                .map(|(start, end)| (start * SECOND, end * SECOND)),
        )
    };
    flag_document(&in_nanos(active), &in_nanos(known))
}

/// X1:A at 2 Hz from 100 to 116, and a trigger at each of those seconds.
pub fn ramps_and_triggers() -> Scratch {
    let scratch = ramps(2);
    scratch.put(
        "X1-T-100-16.xml",
        triggers((100..116).map(|time| (time, 5))),
    );
    scratch
}

pub fn trigger_times(view: &View, cut: &str) -> Vec<u32> {
    let text = view.text(&format!("{TABLE}/{cut}/columns/peak_time.txt"));
    text.lines()
        .map(|line| line.trim().parse().unwrap())
        .collect()
}

/// The spans that a step keeps of the ramp. They are the same whether it is sliced first, later or never.
fn spans(view: &View, step: &str) -> String {
    let wanted = view.text(&format!("{RAMP}/{step}/spans.txt"));
    assert_eq!(
        view.text(&format!("{RAMP}/100..116/{step}/spans.txt")),
        wanted,
        "{step}"
    );
    for line in wanted.lines() {
        let slice = line.replace(' ', "..");
        assert_eq!(
            view.text(&format!("{RAMP}/{step}/{slice}/spans.txt"))
                .trim(),
            line,
            "{step}"
        );
    }
    wanted.trim().replace('\n', ", ")
}

#[test]
fn a_text_file_reads_alike_however_it_was_saved() {
    let plain = "101 103\n106 107.5\n";
    let utf16 = Vec::from_iter(
        format!("\u{feff}{plain}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes),
    );
    let saved: [&[u8]; 11] = [
        plain.as_bytes(),
        b"# seg\tstart\tstop\tduration\n0\t101\t103\t2\n1\t106\t107.5\t1.5\n",
        b"; by segwizard\n\n  101 103 2   # a remark\n106 107.5 1.5",
        b"\xef\xbb\xbf101 103\r\n106 107.5\r\n",
        b"101 103\r106 107.5\r",
        b"\"Start time\",\"End time\"\r\n\"101\",\"103\"\r\n106,107.5\r\n,\r\n",
        b"# M\xfcller\n101;103\n106;107.5\n",
        b"1.010000000000000000e+02 1.030000000000000000e+02\n1.06e+02 1.075E2\n",
        b"106 107.5\n102 103\n101 102.5\n105 105\n",
        &utf16,
        &gzip(plain.as_bytes()),
    ];
    for bytes in saved {
        let scratch = ramps_and_triggers();
        scratch.put("my lists/a=b,c@d.txt", bytes);
        let (view, path) = (scratch.view(""), "@my%20lists%2Fa=b,c@d.txt");
        assert_eq!(
            spans(&view, &format!("during={path}")),
            "101 103, 106 107.5"
        );
        assert_eq!(
            spans(&view, &format!("outside={path}")),
            "100 101, 103 106, 107.5 116"
        );
        assert_eq!(
            trigger_times(&view, &format!("during={path}")),
            [101, 102, 106, 107]
        );
    }
}

#[test]
fn a_line_that_could_be_misread_fails_the_file() {
    for (text, cause) in [
        (
            "101 103\n106 2\n",
            "line 2: the segment ends at 2, which is before its start",
        ),
        (
            "0 101 103\n",
            "line 1: the last column, 103, is not the duration",
        ),
        (
            "0 101 103 2\n1 106 10",
            "line 2: the row has another number of columns",
        ),
        (
            "101,5 103,5\n",
            "line 1: the last column, 5, is not the duration",
        ),
        ("101 103\nstart end\n", "line 2: 'start' is not a number"),
        ("101 2min\n", "line 1: '2min' is not a number"),
        ("101\n", "line 1: a row is START END"),
        ("<?xml version='1.0'?>\n", "write FLAG@PATH"),
    ] {
        let scratch = ramps(2);
        scratch.put("s.txt", text);
        let (kind, message) = scratch
            .view("")
            .failure(&format!("{RAMP}/during=@s.txt/data.txt"));
        assert_eq!(kind, ErrorKind::Damaged, "{message}");
        assert_mentions(&message, &["s.txt: line ", cause]);
    }
    let scratch = ramps(2);
    fs::File::create(scratch.at("s.txt"))
        .unwrap()
        .set_len(1 << 40)
        .unwrap();
    assert_mentions(
        &scratch
            .view("")
            .failure(&format!("{RAMP}/during=@s.txt/data.txt"))
            .1,
        &["limit of 32 MiB"],
    );
}

#[test]
fn a_flag_is_taken_from_a_document_of_any_name() {
    let scratch = ramps_and_triggers();
    scratch.put("segments.xml", flags(&[(101, 103)], &[(100, 116)]));
    scratch.put(
        "a/b/vetoes",
        gzip(flags(&[(104, 105)], &[(100, 116)]).as_bytes()),
    );
    let view = scratch.view("");
    assert_eq!(spans(&view, "during=X1:F:1@segments.xml"), "101 103");
    assert_eq!(spans(&view, "during=X1:F:1@a%2Fb%2Fvetoes"), "104 105");
    assert_eq!(
        trigger_times(&view, "during=X1:F:1@%2Fsegments.xml"),
        [101, 102]
    );
    assert_eq!(
        view.text("X-R-100-4.gwf/channels/X1:A/during=X1:F:1@segments.xml/spans.txt"),
        "101 103\n"
    );
    for (name, advice) in [
        (
            "X1:F:1",
            "segments.xml has it, but is in no data set, since its name gives no times; write X1:F:1@segments.xml",
        ),
        ("X1:G:1", "write X1:G:1@PATH"),
        ("X1:G:1@segments.xml", "the document has no flag X1:G:1"),
        ("X1:F:1@X1-T-100-16.xml", "the file has no flags"),
        ("X1:F:1@absent.xml", "no data set or file"),
        ("X1:F:1@a%2Fb", "no such file"),
    ] {
        let (kind, message) = view.failure(&format!("{RAMP}/during={name}/data.txt"));
        assert_eq!(kind, ErrorKind::NotFound, "{message}");
        assert_mentions(&message, &[advice]);
    }
}

#[test]
fn active_goes_by_the_active_times_alone() {
    let scratch = ramps_and_triggers();
    scratch.put(
        "X1-FLAGS-100-16.xml",
        flags(&[(102, 104), (110, 111)], &[(102, 106)]),
    );
    let view = scratch.view("");
    assert_eq!(spans(&view, "during=X1:F:1"), "102 104");
    assert_eq!(spans(&view, "during=X1:F:1=active"), "102 104, 110 111");
    assert_eq!(
        spans(&view, "outside=X1:F:1@X1-FLAGS=Active"),
        "100 102, 104 110, 111 116"
    );
    assert_eq!(trigger_times(&view, "outside=X1:F:1=active").len(), 13);
    assert_eq!(
        view.json(&format!("{TABLE}/outside=X1:F:1=active/info.json"))["unknown_rows"],
        0
    );
}

#[test]
fn padding_reaches_over_the_edges_of_slices_and_files() {
    let scratch = ramps_and_triggers();
    scratch.put("s.txt", "103 104\n108 112\n");
    scratch.put("X1-FLAGS-100-4.xml", flags(&[(103, 104)], &[(100, 104)]));
    scratch.put("X1-FLAGS-104-4.xml", flags(&[], &[(104, 108)]));
    scratch.put("X1-FLAGS-108-8.xml", flags(&[(108, 112)], &[(108, 116)]));
    add_state(&scratch, 100, &[0.0, 0.0, 0.0, 1.0]);
    add_state(&scratch, 104, &[0.0; 4]);
    add_state(&scratch, 108, &[1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]);
    let view = scratch.view("");
    for criterion in ["@s.txt", "X1:F:1", "X1:F:1=active", "X1:S=1"] {
        for (padding, during, outside) in [
            ("-1..+2", "102 106, 107 114", "100 102, 106 107, 114 116"),
            ("1..-1500ms", "109 110.5", "100 109, 110.5 116"),
            ("+2..3", "105 107, 110 115", "100 105, 107 110, 115 116"),
            ("-3..-2", "100 102, 105 110", "102 105, 110 116"),
        ] {
            assert_eq!(
                spans(&view, &format!("during={criterion},pad={padding}")),
                during
            );
            assert_eq!(
                spans(&view, &format!("outside={criterion},pad={padding}")),
                outside
            );
        }
        assert_eq!(
            trigger_times(&view, &format!("104..108/outside={criterion},pad=-1..+2")),
            [106]
        );
    }
    for padding in ["1", "..1", "1...2", "-1e10..0"] {
        assert_eq!(
            view.failure(&format!("{RAMP}/during=@s.txt,pad={padding}"))
                .0,
            ErrorKind::NotFound
        );
    }
}

const SUBJECTS: [&str; 4] = [
    "X-R-100-4.gwf/channels/X1:A",
    RAMP,
    "@channels/X1:A/100..104",
    "@channels/X1:A/100..104/finite",
];

#[test]
fn a_named_file_counts_for_the_version() {
    let scratch = ramps(1);
    let put = |end: u64| {
        scratch.deliver("in/s.txt", format!("101 {end}\n"));
        scratch.deliver("in/s.xml", flags(&[(101, end)], &[(100, 116)]));
    };
    put(102);
    let mount = Mount::new(scratch.at(""), "refresh=0.1");
    let in_each = |step: &str| SUBJECTS.map(|subject| format!("{subject}/{step}"));
    let paths = [
        in_each("during=@in%2Fs.txt"),
        in_each("during=X1:F:1@in%2Fs.xml"),
    ]
    .concat();
    let fingerprint =
        |path: &String| mount.json(&format!("{path}/info.json"))["fingerprint"].clone();
    let before = Vec::from_iter(paths.iter().map(fingerprint));
    put(103);
    for (path, before) in paths.iter().zip(before) {
        let spans = mount.at(&format!("{path}/spans.txt"));
        within(5.0, path, || {
            fs::read_to_string(&spans).is_ok_and(|text| text == "101 103\n")
        });
        within(5.0, path, || fingerprint(path) != before);
        assert_eq!(
            scratch.view("").json(&format!("{path}/info.json"))["fingerprint"],
            fingerprint(path)
        );
    }
    fs::remove_dir_all(scratch.at("in")).unwrap();
    for path in &paths {
        within(5.0, path, || {
            mount.errno(&format!("{path}/spans.txt")) == Some(libc::ENOENT)
        });
        let told = gwfs([
            "cat",
            mount.at(&format!("{path}/spans.txt")).to_str().unwrap(),
        ])
        .err;
        assert_mentions(&told, &["in/s.", "there is no such file in"]);
    }
}

#[test]
fn no_path_leads_out_of_the_source_or_to_a_closed_file() {
    let outside = Scratch::with("secret.txt", "101 103\n");
    let scratch = ramps(1);
    scratch.put("open/s.txt", "101 103\n");
    std::os::unix::fs::symlink(outside.at("secret.txt"), scratch.at("link.txt")).unwrap();
    let view = scratch.view("allow_other,refresh=0.1");
    let absolute = outside
        .at("secret.txt")
        .to_str()
        .unwrap()
        .replace('/', "%2F");
    for path in [
        absolute.clone(),
        format!("..%2F..{absolute}"),
        "%2E%2E".into(),
        "link.txt".into(),
        "a%00b".into(),
        String::new(),
    ] {
        assert_eq!(
            view.failure(&format!("{RAMP}/during=@{path}/spans.txt")).0,
            ErrorKind::NotFound,
            "{path}"
        );
    }
    let paths = SUBJECTS.map(|subject| format!("{subject}/during=@open%2Fs.txt/spans.txt"));
    for (closed, mode) in [("open/s.txt", 0o640), ("open", 0o750)] {
        for path in &paths {
            within(5.0, path, || view.0.read(path).is_ok());
        }
        scratch.chmod(closed, mode);
        for path in &paths {
            within(5.0, path, || view.0.read(path).is_err());
            assert_mentions(
                &view.failure(path).1,
                &["no such file that everyone may read"],
            );
            assert_eq!(scratch.view("").text(path), "101 103\n");
        }
        scratch.chmod(closed, 0o755);
    }
}
