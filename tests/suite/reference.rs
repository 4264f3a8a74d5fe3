//! Every fixture against what a reference library read from it.

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::*;

fn sha(bytes: impl AsRef<[u8]>) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

fn for_each(format: &str, compare: impl Fn(&View, &str, &Value)) {
    let expected: Value = serde_json::from_slice(&fixture("expected.json")).unwrap();
    let files: Vec<_> = expected
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| path.starts_with(format))
        .collect();
    assert!(files.len() > 10);
    for (path, want) in files {
        let view = View::of(FIXTURES, want["options"].as_str().unwrap_or(""));
        assert_eq!(
            view.0.stat(format!("{path}/errors.txt")).is_ok(),
            want["damaged"] == true && want["bad_crc"] != true,
            "{path}"
        );
        let header = view.json(&format!("{path}/header.json"));
        assert_eq!(header["format"], format);
        // Only a file that no library reads whole may go without values to compare.
        let keys: &[&str] = match format {
            "frame" => &["channels"],
            "ligolw" => &["arrays", "tables"],
            "sft" if want["damaged"] == true => &[],
            "sft" => &["header", "sha256", "gps"],
            _ => &["header", "sha256"],
        };
        assert!(
            keys.iter().all(|key| !want[key].is_null()),
            "{path} lacks one of {keys:?}"
        );
        for (key, value) in want["header"].as_object().into_iter().flatten() {
            assert_eq!(&header[key], value, "{path}: {key}");
        }
        for (series, digest) in want["sha256"].as_object().into_iter().flatten() {
            assert_eq!(
                sha(view.bytes(&format!("{path}/{series}/data.bin"))),
                *digest,
                "{path}/{series}"
            );
        }
        compare(&view, path, want);
    }
}

/// The entries of `kind` in a directory and, through `blocks`, below it.
fn nested(view: &View, path: &str, kind: &str) -> Vec<String> {
    let below = |name: &str| {
        let entries = view.0.list(format!("{path}/{name}")).unwrap_or_default();
        entries
            .iter()
            .map(|entry| format!("{path}/{name}/{}", entry.name.display()))
            .collect::<Vec<_>>()
    };
    below(kind)
        .into_iter()
        .chain(
            below("blocks")
                .iter()
                .flat_map(|block| nested(view, block, kind)),
        )
        .collect()
}

#[test]
fn frames() {
    for_each("frame", |view, path, want| {
        let all: Vec<_> = nested(view, path, "channels")
            .into_iter()
            .map(|path| (view.json(&format!("{path}/info.json")), path))
            .collect();
        for channel in want["channels"].as_array().unwrap() {
            let named = all.iter().filter(|(info, _)| {
                info["name"] == channel["name"] && info["kind"] == channel["kind"]
            });
            let (mut blocks, whole): (Vec<_>, Vec<_>) =
                named.partition(|(_, path)| path.contains("/blocks/"));
            let data = |blocks: &[&(Value, String)]| {
                blocks
                    .iter()
                    .flat_map(|(_, path)| view.bytes(&format!("{path}/data.bin")))
                    .collect::<Vec<_>>()
            };
            blocks.retain(|(_, path)| path.rsplit('/').next() == whole[0].1.rsplit('/').next());
            assert_eq!(sha(data(&blocks)), channel["sha256"], "{path}: {channel}");
            let start = blocks[0].0["gps_start"].as_str().unwrap();
            assert_eq!(
                start.trim_end_matches('0').trim_end_matches('.'),
                channel["gps_start"],
                "{path}: {channel}"
            );
            blocks.sort_by_key(|(info, _)| info["gps_start"].to_string());
            assert_eq!(data(&whole[..1]), data(&blocks), "{path}: {channel}");
            assert_eq!(whole[0].0["dtype"], channel["dtype"]);
            if let Some(rate) = channel["sample_rate"].as_f64() {
                assert_eq!(whole[0].0["sample_rate"], rate, "{path}: {channel}");
            }
        }
    });
}

#[test]
fn sfts() {
    for_each("sft", |view, path, want| {
        for (number, start) in want["gps"].as_array().into_iter().flatten().enumerate() {
            assert_eq!(
                view.json(&format!("{path}/blocks/{number:06}/header.json"))["gps_start"],
                *start
            );
        }
    });
}

#[test]
fn raw_files_and_sequences() {
    for_each("raw", |_, path, want| {
        assert!(!want["sha256"].as_object().unwrap().is_empty(), "{path}")
    });
}

#[test]
fn ligolw_documents() {
    for_each("ligolw", |view, path, want| {
        let mut arrays: Vec<_> = nested(view, path, "arrays")
            .iter()
            .map(|array| sha(view.bytes(&format!("{array}/data.bin"))))
            .collect();
        arrays.sort();
        assert_eq!(Value::from(arrays), want["arrays"], "{path}");
        let tables = nested(view, path, "tables");
        for (number, want) in want["tables"].as_array().unwrap().iter().enumerate() {
            let (table, info) = (
                &tables[number],
                view.json(&format!("{}/info.json", tables[number])),
            );
            assert_eq!(
                (&info["name"], &info["rows"]),
                (&want["name"], &want["rows"]),
                "{table}"
            );
            for (index, (name, column)) in want["columns"].as_object().unwrap().iter().enumerate() {
                assert_eq!(
                    info["columns"][index]["nulls"], column["nulls"],
                    "{table}: {name}"
                );
                if let Some(want) = column["values"].as_array() {
                    compare_fields(
                        &view.text(&format!("{table}/columns/{name}.txt")),
                        want,
                        &column["type"],
                    );
                    continue;
                }
                let values = match view.0.read(format!("{table}/columns/{name}.npy")) {
                    Ok(npy) => npy[10 + usize::from(npy[8])..].to_vec(),
                    Err(_) => unescape(&view.text(&format!("{table}/columns/{name}.txt"))).into(),
                };
                assert_eq!(sha(values), column["sha256"], "{table}: {name}");
            }
        }
    });
}

/// A numeric column with nulls has no hash. Its fields are compared as numbers of the column's own precision.
fn compare_fields(text: &str, want: &[Value], type_name: &Value) {
    let canonical = |field: &str| match type_name.as_str().unwrap() {
        _ if field.is_empty() => String::new(),
        "real_4" | "float" | "complex_8" => field.parse::<f32>().unwrap().to_string(),
        "real_8" | "double" | "complex_16" => field.parse::<f64>().unwrap().to_string(),
        _ => field.to_owned(),
    };
    let got: Vec<Vec<String>> = text
        .lines()
        .map(|row| row.split('\t').map(canonical).collect())
        .collect();
    let fields = |row: &Value| {
        row.as_array()
            .unwrap()
            .iter()
            .map(|field| canonical(field.as_str().unwrap()))
            .collect()
    };
    assert_eq!(
        got,
        want.iter().map(fields).collect::<Vec<Vec<String>>>(),
        "{type_name}"
    );
}

fn unescape(text: &str) -> String {
    let plain = |part: &str| {
        part.replace("\\t", "\t")
            .replace("\\n", "\n")
            .replace("\\r", "\r")
    };
    text.split("\\\\").map(plain).collect::<Vec<_>>().join("\\")
}
