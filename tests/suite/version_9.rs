//! Version 9 frame files that frameCPP wrote. `tests/faults/v9/expected.json` has what it was given.

use std::fs;

use serde_json::{Value, json};

use crate::saved::{Index, in_each_state};
use crate::support::*;

const T: f64 = 1_400_000_000.0;
const MASKS: &str = "X-V9_masks-1400000000-3.gwf";

fn folder() -> String {
    format!("{FAULTS}/v9")
}

fn expected() -> serde_json::Map<String, Value> {
    serde_json::from_slice(&fs::read(format!("{FAULTS}/v9/expected.json")).unwrap()).unwrap()
}

/// A vector of expected.json as little-endian bytes.
fn bytes_of(vector: &Value) -> Vec<u8> {
    let dtype = vector["dtype"].as_str().unwrap();
    let bits: usize = dtype
        .trim_start_matches(char::is_alphabetic)
        .parse()
        .unwrap();
    let word = |value: &Value| match dtype {
        "float32" | "complex64" => (value.as_f64().unwrap() as f32).to_le_bytes().to_vec(),
        "float64" | "complex128" => value.as_f64().unwrap().to_le_bytes().to_vec(),
        _ => value.as_number().unwrap().as_i128().unwrap().to_le_bytes()[..bits / 8].to_vec(),
    };
    vector["values"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(word)
        .collect()
}

/// The flagged times of a series, in seconds after T, each with its value.
fn flagged(view: &View, series: &str) -> Vec<(f64, f64, u64)> {
    let info = view.json(&format!("{series}/info.json"));
    let seconds = |time: &Value| time.as_str().unwrap().parse::<f64>().unwrap() - T;
    let entries = info["validity"]["flagged"].as_array().unwrap().iter();
    let entry = |own: &Value| {
        (
            seconds(&own["gps_start"]),
            seconds(&own["gps_end"]),
            own["dataValid"].as_u64().unwrap(),
        )
    };
    entries.map(entry).collect()
}

#[test]
fn every_channel_has_the_values_that_framecpp_was_given() {
    let view = View::of(folder(), "");
    let mut compared = 0;
    for (file, contents) in expected() {
        let header = view.json(&format!("{file}/header.json"));
        assert_eq!(
            (&header["version"], &header["indexed_by"]),
            (&json!(9), &json!("toc")),
            "{file}"
        );
        for channel in view.names(&format!("{file}/channels")) {
            if let Some(vector) = contents["vectors"].get(&channel) {
                let path = format!("{file}/channels/{channel}/data.bin");
                assert_eq!(view.bytes(&path), bytes_of(vector), "{path}");
                compared += 1;
            }
        }
    }
    assert_eq!(compared, 7 * 14 + 15 + 4 + 1);
    let checked = gwfs(["check", &folder()]);
    assert_eq!(checked.code, 0, "{}{}", checked.out, checked.err);
}

#[test]
fn the_other_structures_are_read_though_the_dictionary_misleads() {
    let file = "X-V9_structures-1400000000-3.gwf";
    let (view, expected) = (View::of(format!("{}/{file}", folder()), ""), expected());
    let vectors = &expected[file]["vectors"];
    for column in ["index", "gain"] {
        let npy = view.bytes(&format!("tables/gains/columns/{column}.npy"));
        assert!(npy.ends_with(&bytes_of(&vectors[column])), "{column}");
    }
    let weights = view.bytes("blocks/000000/channels/X1:SPECTRUM/aux/weights/data.bin");
    assert_eq!(weights, bytes_of(&vectors["weights"])[..64]);
    assert_eq!(
        view.text("tables/events/columns/frequency.txt"),
        "100.5\n".repeat(3)
    );
    assert_eq!(
        view.text("tables/messages/columns/alarm.txt"),
        "ALARM\n".repeat(3)
    );
    let detector = &view.json("header.json")["detectors"][0];
    assert_eq!(
        (&detector["prefix"], &detector["latitude"]),
        (&json!("H1"), &json!(0.75))
    );
}

#[test]
fn files_join_and_their_masks_show_with_any_index() {
    let expected = expected();
    let halves = ["X-V9_gzip-1400000000-3.gwf", "X-V9_gzip-1400000003-3.gwf"];
    let whole = halves
        .map(|file| bytes_of(&expected[file]["vectors"]["X1:F64"]))
        .concat();
    in_each_state(folder(), &mut fastrand::Rng::with_seed(9), |view, _| {
        let slice = view.bytes("@all/X-V9_gzip/channels/X1:F64/1400000002..+2/data.bin");
        assert_eq!(slice, whole[2 * 64 * 8..4 * 64 * 8]);
        let quarters = "@all/X-V9_masks/channels/X1:MASK_QUARTERS/1400000000..+3";
        assert_eq!(flagged(view, quarters), [(1.5, 1.75, 3)]);
    });
}

#[test]
fn the_saved_index_spares_opening_them() {
    let index = Index::of(folder());
    let view = index.view(folder(), "");
    let segments = view.text("@all/X-V9_gzip/channels/X1:F64/spans.txt");
    assert_eq!(
        (&*segments, view.counter("files_opened")),
        ("1400000000 1400000006\n", 0)
    );
}

#[test]
fn a_mask_flags_its_own_samples_and_so_does_the_native_file() {
    let view = View::of(format!("{}/{MASKS}", folder()), "");
    let each_second = [(0.3125, 0.375, 1), (0.375, 0.4375, 2), (0.9375, 1.0, 255)];
    let shifted = |by: f64| each_second.map(|(start, end, value)| (start + by, end + by, value));
    for (series, expected) in [
        ("X1:I16", vec![]),
        ("X1:FLAGGED", vec![(1.0, 2.0, 2)]),
        ("X1:MASK_QUARTERS", vec![(1.5, 1.75, 3)]),
        ("X1:MASK_EACH", [0.0, 1.0, 2.0].map(shifted).concat()),
    ] {
        let path = format!("channels/{series}");
        assert_eq!(flagged(&view, &path), expected, "{series}");
        let native = Scratch::with("a.gwf", view.bytes(&view.only(&path, ".gwf"))).into_view("");
        assert_eq!(
            flagged(&native, &format!("a.gwf/{path}")),
            expected,
            "{series}"
        );
        assert_eq!(
            native.bytes(&format!("a.gwf/{path}/data.txt")),
            view.bytes(&format!("{path}/data.txt"))
        );
    }
}

#[test]
fn a_flipped_bit_never_changes_a_mask_without_a_word() {
    let mut bytes = fs::read(format!("{}/{MASKS}", folder())).unwrap();
    let mask = memchr::memmem::find(&bytes, &[4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3, 0]).unwrap();
    bytes[mask + 10] = 0;
    let view = Scratch::with("a.gwf", bytes).into_view("");
    assert_mentions(
        &view.text("a.gwf/channels/X1:MASK_QUARTERS/errors.txt"),
        &["FrVect", "checksum"],
    );
}
