//! Each module imports only those below it, as docs/architecture.md says.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 17] = [
    "base", "model", "slice", "hdf5", "memory", "dsp", "runtime", "storage", "step", "cut", "view",
    "join", "format", "tree", "fuse", "daemon", "cli",
];

/// The code of each file below a folder, without its tests.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(sources(&path));
        } else if !path.to_str().unwrap().ends_with("tests.rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            found.push((
                path,
                code.lines()
                    .filter(|line| !line.trim_start().starts_with("//"))
                    .collect::<Vec<_>>()
                    .join("\n"),
            ));
        }
    }
    found
}

fn layer(name: &str) -> Vec<(PathBuf, String)> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name))
}

#[test]
fn no_module_imports_one_above_it() {
    for (level, name) in LAYERS.into_iter().enumerate() {
        for (path, code) in layer(name) {
            for import in code.split("crate::").skip(1) {
                let target = import.split(|c: char| !c.is_alphanumeric()).next().unwrap();
                assert!(
                    LAYERS[..=level].contains(&target),
                    "{} imports {target}",
                    path.display()
                );
                assert!(
                    !(target == "view" && ["join", "format"].contains(&name)),
                    "{} imports a view",
                    path.display()
                );
            }
        }
    }
}

#[test]
fn only_the_storage_touches_source_files() {
    for name in ["model", "slice", "view", "join", "format", "tree"] {
        for (path, code) in layer(name) {
            for call in [
                "std::fs",
                "rustix::fs",
                ".canonicalize(",
                ".metadata()",
                ".exists()",
                ".is_dir()",
            ] {
                assert!(!code.contains(call), "{} uses {call}", path.display());
            }
        }
    }
}
