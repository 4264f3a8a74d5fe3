use std::net::TcpListener;

use gwfs::ErrorKind;
use serde_json::json;

use crate::support::*;
use gwfs_testing::write::{document, gzip, table};

fn view_of(text: impl AsRef<[u8]>) -> (Scratch, View) {
    let scratch = Scratch::with("a.xml", text);
    let view = View::of(scratch.at("a.xml"), "");
    (scratch, view)
}

#[test]
fn a_document_reads_the_same_however_it_was_saved() {
    let clean = table("s:lstring n:int_4s", "\"café\nü\",1,\n\"b\",2")
        .replace("<Table", "<Param Name=\"é\">ñ\nx</Param><Table");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
    for saved in [
        clean.clone().into_bytes(),
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(&clean.replace("utf-8", "UTF-16"), u16::to_be_bytes),
        gzip(&utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes)),
        latin1(&clean.replace("utf-8", "ISO-8859-1")),
        latin1(&clean),
        clean
            .replace("\"b\"", "<![CDATA[\"b\"]]><!-- , -->")
            .replace("café", "caf&#xe9;")
            .into_bytes(),
    ] {
        let (_scratch, view) = view_of(&saved);
        assert_eq!(view.text("tables/t/data.tsv"), "s\tn\ncafé\\nü\t1\nb\t2\n");
        assert_eq!(view.json("header.json")["params"], json!({ "é": "ñ\nx" }));
        assert_eq!(view.failure("errors.txt").0, ErrorKind::NotFound);
    }
}

#[test]
fn other_xml_stays_an_ordinary_file() {
    for text in [
        "<?xml version='1.0'?><svg><LIGO_LW/></svg>",
        "<!-- LIGO_LW --><html/>",
        "LIGO_LW <LIGO_LW/>",
    ] {
        for bytes in [text.as_bytes().to_vec(), gzip(text.as_bytes())] {
            assert_eq!(
                Scratch::with("a.xml", &bytes).view("").bytes("a.xml"),
                bytes
            );
        }
    }
}

#[test]
fn a_bad_token_or_row_is_reported_with_its_place() {
    for (stream, rows, parts) in [
        (
            "1,2,\n3,x,\n5,6",
            3,
            ["row 2, column b", "'x' is not of the type int16"],
        ),
        (
            "1,2,\n3,70000",
            2,
            ["row 2, column b", "'70000' is not of the type int16"],
        ),
        (
            "1,2,\n3",
            1,
            ["row 2, column b", "after 1 of the row's 2 values"],
        ),
        (
            "1,2\n3,4,\n5,6",
            0,
            ["row 1, column b", "delimiter is missing"],
        ),
        ("1,2,\n\"3,4", 1, ["row 2, column a", "never closed"]),
    ] {
        let (_scratch, view) = view_of(table("a:real_8 b:int_2s", stream));
        assert_eq!(view.json("tables/t/info.json")["rows"], rows, "{stream}");
        assert_mentions(&view.text("tables/t/errors.txt"), &parts);
        assert_mentions(&view.text("errors.txt"), &["a.xml: Table t", parts[0]]);
    }
    let (_scratch, view) = view_of(table("a:real_8 b:int_2s", "1,x"));
    assert_eq!(view.text("tables/t/data.tsv"), "a\tb\n1.0\tx\n");
    assert_eq!(view.failure("tables/t/columns/b.npy").0, ErrorKind::Damaged);
}

#[test]
fn the_spellings_of_old_writers() {
    let (_scratch, view) = view_of(
        table("g:t:ID:ilwd:char_u", "")
            .replace("Name=\"g\" Type=\"t:ID:", "Name=\"g:t:ID\" Type=\"")
            .replace("\n\n", "\"\\040 \\000a\\,\""),
    );
    assert_eq!(view.text("tables/t/data.tsv"), "ID\n2000612c\n");
    let (_scratch, view) = view_of(
        table(
            "s:char_v n:INT_8S z:real8",
            "'file.c\\,v';010;\"1.\";\n\"\";;",
        )
        .replace("Delimiter=\",\"", "Delimiter=';'"),
    );
    assert_eq!(
        view.text("tables/t/data.tsv"),
        "s\tn\tz\nfile.c,v\t10\t1.0\n\t\t\n"
    );
    assert_eq!(
        view.names("tables/t/columns"),
        ["s.txt", "n.txt", "z.txt", "z.npy"]
    );
}

#[test]
fn long_tables_are_right_wherever_their_lines_break() {
    let row = |number: usize| {
        format!(
            "{number},\"line\n{number},\",{}",
            if number.is_multiple_of(3) { "" } else { "0.5" }
        )
    };
    let want: String = (0..60_000)
        .map(|number| {
            format!(
                "{number}\tline\\n{number},\t{}\n",
                if number % 3 == 0 { "" } else { "0.5" }
            )
        })
        .collect();
    for joint in [",\n", ",", "\n,"] {
        let (_scratch, view) = view_of(table(
            "n:int s:lstring x:float",
            &(0..60_000).map(row).collect::<Vec<_>>().join(joint),
        ));
        assert_eq!(
            view.json("tables/t/info.json")["columns"][2]["nulls"],
            20_000
        );
        assert_eq!(view.counter("cells_converted"), 0);
        assert_eq!(
            view.bytes("tables/t/columns/n.npy")[128..],
            (0..60_000i32)
                .flat_map(i32::to_le_bytes)
                .collect::<Vec<_>>()
        );
        assert_eq!(
            view.counter("cells_converted"),
            60_000,
            "one column alone is converted"
        );
        assert!(view.text("tables/t/data.tsv") == format!("n\ts\tx\n{want}"));
    }
}

#[test]
fn long_arrays_in_text_and_base64() {
    use base64::Engine;
    let values: Vec<i32> = (0..300_000).map(|number| number * 7 - 1000).collect();
    let packed = base64::engine::general_purpose::STANDARD.encode(
        values
            .iter()
            .flat_map(|value| value.to_be_bytes())
            .collect::<Vec<_>>(),
    );
    let lines: Vec<_> = packed
        .as_bytes()
        .chunks(61)
        .map(|line| str::from_utf8(line).unwrap())
        .collect();
    let text: Vec<_> = values.iter().map(i32::to_string).collect();
    for (encoding, stream, shape) in [
        ("Text", text.join(" "), [100_000, 3]),
        ("base64", lines.join("\n\t"), [3, 100_000]),
    ] {
        let array = format!(
            "<Array Name='a' Type='int'><Dim>100000</Dim><Dim>3</Dim><Stream Encoding='{encoding}'>{stream}</Stream></Array>"
        );
        let (_scratch, view) = view_of(document(&array));
        assert_eq!(view.json("arrays/a/info.json")["shape"], json!(shape));
        assert!(
            view.bytes("arrays/a/data.bin")
                == values
                    .iter()
                    .flat_map(|value| value.to_le_bytes())
                    .collect::<Vec<_>>()
        );
        let (_scratch, view) = view_of(document(&array.replace(">3<", ">4<")));
        assert_mentions(
            &view.text("arrays/a/errors.txt"),
            &["promise 400000 values", "holds 300000"],
        );
    }
}

#[test]
fn nothing_is_fetched_and_no_entity_expanded() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (secret, url) = (
        Scratch::with("secret", "hidden"),
        format!("http://{}/", listener.local_addr().unwrap()),
    );
    let doctype = format!(
        "<!DOCTYPE LIGO_LW SYSTEM '{url}' [<!ENTITY a 'hidden'><!ENTITY b SYSTEM 'file://{}'>]>",
        secret.at("secret").display()
    );
    let remote = format!(
        "<Param Name='p'>&a;&b;</Param><Array Name='r' Type='int'><Stream Type='Remote'>{url}</Stream></Array><Table"
    );
    let (_scratch, view) = view_of(
        table("s:lstring", "\"&a;\"")
            .replace("<Table", &remote)
            .replace("<LIGO_LW>", &format!("{doctype}<LIGO_LW>")),
    );
    assert_eq!(view.json("header.json")["params"]["p"], "&a;&b;");
    assert_eq!(view.text("tables/t/data.tsv"), "s\n&a;\n");
    assert_mentions(&view.text("errors.txt"), &["&a; is not expanded"]);
    assert_mentions(&view.text("arrays/r/errors.txt"), &["Remote"]);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn text_stays_text_in_a_spreadsheet() {
    let (_scratch, view) = view_of(table(
        "=s:lstring n:int",
        "\"=1+1\",-1,\"@a\",2,\"b,\\\"c\",3,\" -x\",4",
    ));
    assert_eq!(
        view.text("tables/t/spreadsheet.csv"),
        "\u{feff}'=s,n\r\n'=1+1,-1\r\n'@a,2\r\n\"b,\"\"c\",3\r\n' -x,4\r\n"
    );
}

#[test]
fn params_and_times_are_typed() {
    let header = View::of(FIXTURES, "").json("ligolw/structure.xml/header.json");
    let params = &header["params"];
    assert_eq!(
        [
            &params["count"],
            &params["gain"],
            &params["z"],
            &params["absent"],
            &params["noted"]
        ],
        [
            &json!(7),
            &json!(1.5),
            &json!({ "re": 1.0, "im": -2.0 }),
            &json!(null),
            &json!(3)
        ]
    );
    assert_eq!(
        ["iso", "unix", "gps"].map(|name| header["times"][name]["gps"].clone()),
        [
            "1187008882.400000000",
            "1187008882.500000000",
            "1187008882.429464000"
        ]
    );
    assert_eq!(header["comments"], json!(["a comment with <, > and &"]));
}

#[test]
fn diagnostics_objects_read_alike_in_both_byte_orders_and_time_units() {
    let view = View::of(format!("{FIXTURES}/ligolw"), "views=txt,tsv");
    for kind in [
        "timeseries",
        "spectrum",
        "transfer",
        "coefficients",
        "histogram",
    ] {
        let files = view.files(&format!("dtt_{kind}_le.xml"));
        assert!(files.iter().all(|file| !file.ends_with("errors.txt")));
        for file in files.iter().filter(|file| !file.contains("/original/")) {
            assert_eq!(
                without_fingerprint(&view.text(file)),
                without_fingerprint(&view.text(&file.replace("_le.", "_be."))),
                "{file}"
            );
        }
    }
}

#[test]
fn a_time_series_starts_at_t0_less_tp_and_statistics_are_columns() {
    let view = View::of(format!("{FIXTURES}/ligolw/dtt_timeseries_le.xml"), "");
    let info = view.json("channels/X1:TS-3/timeseries/info.json");
    assert_eq!(
        (&info["gps_start"], &info["sample_rate"]),
        (&json!("1262106540.050109863"), &json!(16.0))
    );
    assert_eq!(
        info["columns"],
        json!(["gps", "mean", "stddev", "min", "max", "rms"])
    );
    let (stored, shown) = (
        f32s(&view.bytes("blocks/Result[3]/arrays/unnamed/data.bin")),
        f32s(&view.bytes("channels/X1:TS-3/timeseries/data.bin")),
    );
    assert_eq!(shown[5..10], [1, 13, 25, 37, 49].map(|index| stored[index]));
}

#[test]
fn histograms_and_coefficients_are_labelled_tables() {
    let params = |pairs: &str| {
        pairs
            .split(' ')
            .map(|pair| format!("<Param Name='{}</Param>", pair.replace('=', "'>")))
            .collect::<String>()
    };
    let array = |name, dims: &str, values| {
        format!("<Array Name='{name}' Type='double'>{dims}<Stream>{values}</Stream></Array>")
    };
    let histogram = params("Subtype=6 NBinx=2 XLowEdge=-1 XSpacing=0.5")
        + &array("Contents", "<Dim>4</Dim>", "1 2 3 4")
        + &array("Errors", "<Dim>4</Dim>", "5 6 7 8");
    let coefficients = params("Subtype=7 N=2 ChannelB[1]=B ChannelA[0]=A")
        + &array("", "<Dim>2</Dim><Dim>3</Dim>", "10 1 0.5 20 1 0.25");
    let (_scratch, view) = view_of(document(&format!(
        "<LIGO_LW Name='h' Type='Histogram'>{histogram}</LIGO_LW><LIGO_LW Name='c' Type='Coefficients'>{coefficients}</LIGO_LW>"
    )));
    let want = "x_low x_high contents error\n-inf -1.0 1.0 5.0\n-1.0 -0.5 2.0 6.0\n-0.5 0.0 3.0 7.0\n0.0 inf 4.0 8.0\n";
    assert_eq!(
        view.text("blocks/h/tables/histogram/data.tsv"),
        want.replace(' ', "\t")
    );
    assert_eq!(
        view.text("blocks/c/tables/coefficients/data.tsv"),
        "row frequency A B\n0 10.0 1.0 0.5\n1 20.0 1.0 0.25\n".replace(' ', "\t")
    );
}
