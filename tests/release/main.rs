//! Holds this commit to every release: what a release showed is still there, and unchanged.
//!
//! Additions pass. A removal or a change fails, unless `corrections.rs` lists it for that release, with its reason.

mod api;
mod corrections;
mod observe;
mod unlisted;

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;

use serde_json::{Value, json};

use corrections::{CORRECTIONS, Correction};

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

/// The snapshot of each release, by the release's commit.
fn read_snapshots() -> BTreeMap<String, Vec<(String, Value)>> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/release/snapshots");
    let mut snapshots = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let release = path.file_prefix().unwrap().to_str().unwrap();
        snapshots.insert(release.to_owned(), read_snapshot(&path));
    }
    snapshots
}

/// Removes the breaks of one release that its own corrections excuse, and adds a line for a correction that excuses none.
fn excuse(release: &str, corrections: &[Correction], breaks: &mut Vec<String>) {
    let mut idle = Vec::new();
    for correction in corrections {
        if !correction.releases.contains(&release) {
            continue;
        }
        let before = breaks.len();
        breaks.retain(|found| !correction.parts.iter().all(|part| found.contains(part)));
        if breaks.len() == before {
            idle.push(format!(
                "a correction excuses nothing: {}",
                correction.reason
            ));
        }
    }
    breaks.splice(0..0, idle);
}

#[test]
fn all_that_a_release_showed_is_still_there() {
    let snapshots = read_snapshots();
    for release in CORRECTIONS.iter().flat_map(|own| own.releases) {
        assert!(
            snapshots.contains_key(*release),
            "{release} has no snapshot"
        );
    }
    let released_names = snapshots.values().flatten().map(|(name, _)| name.as_str());
    let program = Path::new(env!("CARGO_BIN_EXE_gwfs"));
    let now = observe::observe(program, &Vec::from_iter(released_names));
    let mut report = String::new();
    for (release, snapshot) in &snapshots {
        assert!(snapshot.len() > 5_000, "the snapshot of {release} is short");
        let mut breaks = Vec::new();
        for (name, released) in snapshot {
            let Some(current) = now.get(name) else {
                breaks.push(format!("{name} is gone"));
                continue;
            };
            if current.get(observe::NO_LONGER_LISTED).is_some() {
                breaks.push(format!("{name} is no longer listed"));
            }
            find_breaks(&format!("{name} "), released, current, &mut breaks);
        }
        excuse(release, CORRECTIONS, &mut breaks);
        if !breaks.is_empty() {
            let first_breaks = breaks[..breaks.len().min(40)].join("\n");
            let count = breaks.len();
            report += &format!("{count} breaks of {release}, among them:\n{first_breaks}\n");
        }
    }
    assert!(report.is_empty(), "{report}");
}

#[test]
fn a_correction_excuses_only_the_releases_that_it_names() {
    let corrections = [Correction {
        releases: &["old"],
        parts: &["a.sft"],
        reason: "it was wrong",
    }];
    let left_of = |release, found: &str| {
        let mut breaks = vec![found.to_owned()];
        excuse(release, &corrections, &mut breaks);
        breaks.len()
    };
    assert_eq!(left_of("old", "a.sft has changed"), 0);
    assert_eq!(left_of("new", "a.sft has changed"), 1);
    assert_eq!(left_of("old", "b.sft has changed"), 2);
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
