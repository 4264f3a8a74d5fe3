//! `gwfs help paths`, its page in docs/, and what is said of a name that is not understood.

use gwfs::ErrorKind;

use crate::support::*;

const STRAIN: &str = "@channels/X1:STRAIN";
const TRIGGERS: &str = "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral";

#[test]
fn the_page_has_all_that_the_help_says_and_each_example_works() {
    let help = gwfs(["help", "paths"]);
    assert_eq!((help.code, &gwfs(["paths"]).out), (0, &help.out));
    let page = include_str!("../../docs/paths.md");
    for line in help.out.lines().filter(|line| line.starts_with("  ")) {
        assert!(page.contains(line), "docs/paths.md lacks: {line}");
    }
    let view = View::of(EXAMPLE, "");
    let fingerprint =
        view.json(&format!("{STRAIN}/1400000000..+8/info.json"))["fingerprint"].clone();
    let examples = Vec::from_iter(
        help.out
            .lines()
            .filter_map(|line| line.strip_prefix("      ")),
    );
    let steps = view.failure(&format!("{STRAIN}/none=1")).1;
    assert!(examples.len() > steps.split(", ").count());
    for example in examples {
        let path = example
            .trim()
            .replace("$STRAIN", STRAIN)
            .replace("$TRIGGERS", TRIGGERS);
        let path = path.replace("$HEX", fingerprint.as_str().unwrap());
        assert!(!view.bytes(&path).is_empty(), "{path}");
    }
}

#[test]
fn cat_tells_of_a_misspelt_channel_through_a_mount() {
    let mount = Mount::new(EXAMPLE, "");
    for step in ["during=X1:LOKED=1", "with=X1:LOKED@X-X1_DEMO"] {
        let path = mount.at(&format!("{STRAIN}/{step}/spans.txt"));
        assert_mentions(
            &gwfs(["cat", path.to_str().unwrap()]).err,
            &["did you mean X1:LOCKED?"],
        );
    }
}

#[test]
fn a_name_that_is_not_understood_says_what_would_be() {
    let view = View::of(EXAMPLE, "");
    for directory in [
        STRAIN,
        "@all/X-X1_DEMO/channels/X1:STRAIN",
        "@channels/X1:STRAIN/1400000000..+4",
        "@channels/X1:STRAIN/with=X1:LOCKED",
        "frames/X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN",
    ] {
        for (name, advice) in [
            ("whitten", "did you mean whiten?"),
            ("durring=X1:LOCKED=1", "did you mean during=?"),
            ("smooth", "the steps are highpass=, "),
            ("psd=4", "did you mean asd=?"),
            ("highpass", "the step is written highpass=F"),
            ("during=X1:LOCKED>0", "CHANNEL=LOW..HIGH"),
        ] {
            let (kind, message) = view.failure(&format!("{directory}/{name}"));
            assert_eq!(kind, ErrorKind::NotFound, "{message}");
            assert_mentions(&message, &[advice]);
        }
    }
    for (path, advice) in [
        (
            format!("{STRAIN}/smooth/data.txt"),
            "the steps are highpass=, ",
        ),
        (
            format!("{TRIGGERS}/loud/data.tsv"),
            "the cuts are START..END, ",
        ),
    ] {
        let told = gwfs(["cat", &format!("{EXAMPLE}/{path}")]).err;
        assert_mentions(&told, &[&path, advice]);
    }
    assert_mentions(
        &view.failure(&format!("{TRIGGERS}/snrr=8..")).1,
        &["did you mean snr?"],
    );
}
