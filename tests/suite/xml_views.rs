//! data.xml and psd.xml. The peer tests give them to igwn-ligolw, metaio and LAL.

use crate::saved::in_each_state;
use crate::support::*;
use gwfs_testing::write::{document, flag_document, table};

/// A view of a copy of the file, as `a.xml`.
fn read_back(view: &View, path: &str) -> View {
    let copy = Scratch::with("a.xml", view.bytes(path)).into_view("");
    assert!(copy.0.read("a.xml/errors.txt").is_err(), "{path}");
    copy
}

#[test]
fn awkward_cells_read_back_the_same() {
    let columns = "s:lstring z:complex_16 b:blob f:float last:int_8u";
    let rows = [
        r#""a \"b\", &lt;c&gt; &amp; \\ é&#13;",1.5+i-2,"AAEC/w==",1e-45,18446744073709551615"#,
        r#""",nan+iinf,"",-inf,0"#,
        ",,,,,",
    ];
    for (columns, stream) in [
        (columns, rows.join(",\n")),
        (columns, rows[..2].join(",\n")),
        (columns, String::new()),
        ("only:int_4s", "1,\n,\n2,\n,".into()),
        ("only:int_4s", "7".into()),
    ] {
        let view = Scratch::with("a.xml", table(columns, &stream)).into_view("");
        let copy = read_back(&view, "a.xml/tables/t/data.xml");
        assert_eq!(
            copy.text("a.xml/tables/t/data.tsv"),
            view.text("a.xml/tables/t/data.tsv")
        );
        let described = |view: &View| view.json("a.xml/tables/t/info.json")["columns"].clone();
        assert_eq!(described(&copy), described(&view), "{stream}");
    }
}

#[test]
fn a_cut_of_a_join_has_the_sources_column_names_with_any_index() {
    let scratch = Scratch::new();
    for (start, kind) in [(100, "int_4s"), (110, "real_4")] {
        let columns = format!(
            r#"<Column Name="process:process_id" Type="int_8s"/><Column Name="snr" Type="{kind}"/>"#
        );
        let stream = format!(r#"<Stream Delimiter=",">{start},5,{start},9</Stream>"#);
        let text = document(&format!(
            r#"<Table Name="t:table">{columns}{stream}</Table>"#
        ));
        scratch.put(&format!("X-T-{start}-10.xml"), text);
    }
    in_each_state(
        scratch.at(""),
        &mut fastrand::Rng::with_seed(1),
        |view, _| {
            let columns = [
                r#"Name="process:process_id" Type="int_8s""#,
                r#"Name="snr" Type="real_8""#,
            ];
            let text = view.text("@all/X-T/tables/t/snr=8../data.xml");
            assert_mentions(&text, &columns);
            assert_mentions(&text, &[">\n100,9.0,\n110,9.0\n"]);
        },
    );
}

#[test]
fn a_flag_keeps_its_name_and_its_nanoseconds() {
    let text = flag_document(
        &[(1_500_000_001, 2_000_000_000)],
        &[(1_000_000_000, 4_000_000_000)],
    );
    let view = Scratch::with("X-F-1-3.xml", text).into_view("");
    for flag in ["X-F-1-3.xml/flags/X1:F:1", "@all/X-F/flags/X1:F:1"] {
        let copy = read_back(&view, &format!("{flag}/data.xml"));
        assert_eq!(
            copy.text("a.xml/flags/X1:F:1/active.txt"),
            "1.500000001 2\n"
        );
        assert_eq!(copy.text("a.xml/flags/X1:F:1/known.txt"), "1 4\n");
    }
}

#[test]
fn a_psd_is_the_square_of_the_asd_and_its_size_costs_nothing() {
    let view = View::of(EXAMPLE, "");
    let band = "@channels/X1:STRAIN/1400000000..+24/asd=4/30..300Hz";
    view.0.stat(format!("{band}/psd.xml")).unwrap();
    assert_eq!(view.counter("blocks_decoded"), 0);
    let copy = read_back(&view, &format!("{band}/psd.xml"));
    let squares = Vec::from_iter(
        f64s(&view.bytes(&format!("{band}/data.bin")))
            .iter()
            .map(|own| own * own),
    );
    assert_eq!(f64s(&copy.bytes("a.xml/channels/X1/psd/data.bin")), squares);
    let info = copy.json("a.xml/channels/X1/psd/info.json");
    assert_eq!(
        (info["f0"].as_f64(), info["df"].as_f64()),
        (Some(30.0), Some(0.25))
    );

    let pair = read_back(
        &view,
        "@channels/X1:STRAIN/+0..+8/with=X1:SEISMIC_Z/asd=1/psd.xml",
    );
    assert_eq!(pair.names("a.xml/channels"), ["X1:STRAIN", "X1:SEISMIC_Z"]);
}
