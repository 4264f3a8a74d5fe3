//! Holds this commit to every release: what a release showed is still there, and unchanged.
//!
//! Additions pass. A removal or a change fails, unless `corrections.rs` lists it with its reason.

mod api;
mod corrections;
mod observe;
mod unlisted;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;

use serde_json::{Value, json};

use corrections::CORRECTIONS;

/// Lists that may gain items. Any other list, such as a shape, must keep its length.
const GROWING_LISTS: &[&str] = &["assumptions", "lines", "warnings"];

/// Lists of messages. Their wording is free, but they must not appear or vanish.
const MESSAGE_LISTS: &[&str] = &["errors"];

/// Adds the place of each thing in `released` that `now` lacks or has changed.
fn find_breaks(place: &str, released: &Value, now: &Value, breaks: &mut Vec<String>) {
    let key = place.rsplit('.').next().unwrap();
    let holds = match (released, now) {
        (Value::Object(released), Value::Object(now)) => {
            for (key, value) in released {
                match now.get(key) {
                    Some(current) => find_breaks(&format!("{place}.{key}"), value, current, breaks),
                    None => breaks.push(format!("{place}.{key} is gone")),
                }
            }
            true
        }
        (Value::Array(released), Value::Array(now)) if GROWING_LISTS.contains(&key) => {
            released.iter().all(|item| now.contains(item))
        }
        (Value::Array(released), Value::Array(now)) if MESSAGE_LISTS.contains(&key) => {
            released.is_empty() == now.is_empty()
        }
        (Value::Array(released), Value::Array(now)) if key == "approximately" => {
            are_near(released, now)
        }
        (Value::Array(released), Value::Array(now)) if released.len() == now.len() => {
            for (index, (value, current)) in released.iter().zip(now).enumerate() {
                find_breaks(&format!("{place}.{index}"), value, current, breaks);
            }
            true
        }
        _ => released == now,
    };
    if !holds {
        breaks.push(format!("{place} was {released}, and is {now}"));
    }
}

/// The first number is an rms, and gives the scale.
fn are_near(released: &[Value], now: &[Value]) -> bool {
    let tolerance = 1e-5 * released[0].as_f64().unwrap();
    let is_near = |(then, now): (&Value, &Value)| {
        now.as_f64()
            .is_some_and(|now| (now - then.as_f64().unwrap()).abs() <= tolerance)
    };
    released.len() == now.len() && released.iter().zip(now).all(is_near)
}

fn read_snapshot(path: &Path) -> Vec<(String, Value)> {
    let text = BufReader::new(liblzma::read::XzDecoder::new(fs::File::open(path).unwrap()));
    text.lines()
        .map(|line| serde_json::from_str(&line.unwrap()).unwrap())
        .collect()
}

#[test]
fn all_that_a_release_showed_is_still_there() {
    let now = observe::observe(Path::new(env!("CARGO_BIN_EXE_gwfs")));
    let mut breaks = Vec::new();
    let mut compared = 0;
    for snapshot in fs::read_dir(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/release/snapshots"
    ))
    .unwrap()
    {
        for (name, released) in read_snapshot(&snapshot.unwrap().path()) {
            match now.get(&name) {
                Some(current) => find_breaks(&format!("{name} "), &released, current, &mut breaks),
                None => breaks.push(format!("{name} is gone")),
            }
            compared += 1;
        }
    }
    assert!(
        compared > 10_000,
        "the snapshots hold only {compared} observations"
    );
    for correction in CORRECTIONS {
        let before = breaks.len();
        breaks.retain(|found| !correction.parts.iter().all(|part| found.contains(part)));
        assert!(
            breaks.len() < before,
            "this correction excuses nothing: {}",
            correction.reason
        );
    }
    let first_breaks = breaks[..breaks.len().min(40)].join("\n");
    assert!(
        breaks.is_empty(),
        "{} breaks of a release, among them:\n{first_breaks}",
        breaks.len()
    );
}

#[test]
fn additions_pass_and_removals_or_changes_fail() {
    let released =
        json!({ "shape": [2], "unit": "m", "assumptions": ["a"], "errors": ["old words"] });
    for (now, count) in [
        (
            json!({ "shape": [2], "unit": "m", "assumptions": ["b", "a"], "errors": ["new"], "more": 1 }),
            0,
        ),
        (
            json!({ "shape": [2, 1], "unit": "m", "assumptions": ["a"], "errors": ["old words"] }),
            1,
        ),
        (json!({ "shape": [3], "assumptions": [], "errors": [] }), 4),
    ] {
        let mut breaks = Vec::new();
        find_breaks("", &released, &now, &mut breaks);
        assert_eq!(breaks.len(), count, "{breaks:?}");
    }
}

#[test]
fn computed_values_may_differ_only_by_rounding() {
    let released = [json!(2e-21), json!(1e-21)];
    assert!(are_near(&released, &[json!(2e-21), json!(1.000001e-21)]));
    assert!(!are_near(&released, &[json!(2e-21), json!(1.001e-21)]));
    assert!(!are_near(&released, &[json!(2e-21), Value::Null]));
}
