//! What the fuzz targets and the unit tests do with any bytes at all. None of it may panic or hang.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gwfs::{Kind, Tree};
use gwfs_format::{FormatCaches, Report};
use gwfs_storage::url::{
    SourceUrl, encoded_names, is_url, shown, site_of, tag_of, without_secrets,
};
use gwfs_testing::{EXAMPLE, source_of};

/// This much is read at each end of a view.
const END: u64 = 1 << 11;
const ENTRIES: usize = 40;

/// Runs the fuzz target of this name.
pub fn target(name: &str, bytes: &[u8]) {
    match name {
        "frame" => file("X-A-1000000000-4.gwf", bytes),
        "sft" => file("a.sft", bytes),
        "raw" => file("a.0000.raw", bytes),
        "ligolw" => file("X-A-1000000000-4.xml", bytes),
        "codecs" => gwfs_format::exercise_codecs(bytes),
        "slice" => slice(bytes),
        "url" => url(bytes),
        "index" => gwfs_http::exercise_index_page(bytes),
        "propfind" => gwfs_http::exercise_propfind(bytes),
        "list" => list(bytes),
        _ => panic!("there is no fuzz target {name}"),
    }
}

/// Checks `bytes` as a file of this name, and reads what its tree and `@all` show.
fn file(name: &str, bytes: &[u8]) {
    let (_file, source) = source_of(bytes);
    // Damage is expected here. Only a panic or a hang is a fault.
    gwfs_format::by_name(name)
        .unwrap()
        .check(
            &source,
            &FormatCaches::new(&source.runtime),
            &mut Report::default(),
        )
        .ok();
    gwfs_format::detect(&source).unwrap();
    // The tree takes a hundred times longer than the parser alone.
    if cfg!(fuzzing)
        && !bytes
            .iter()
            .fold(0u8, |sum, byte| sum.wrapping_add(*byte))
            .is_multiple_of(8)
    {
        return;
    }

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    // The length picks the readings that headers cannot, and now and then the slow views.
    let options = [
        "verify=never",
        "verify=never,raw-real,raw-npol2=one,raw-2bit=high",
        "verify=always",
    ][bytes.len() % 3];
    let views = if bytes.len().is_multiple_of(127) {
        ""
    } else {
        ["views=txt,tsv,native", "views=bin,csv,npy,filterbank"][bytes.len() % 2]
    };
    let tree = Tree::open(folder.path(), format!("{options},{views}").parse().unwrap()).unwrap();
    for top in [name, "@all"].map(Path::new) {
        for entry in tree.list(top).unwrap_or_default() {
            read_all(&tree, &top.join(entry.name), &mut ENTRIES.clone());
        }
    }
}

/// Takes `name` for a path of slices, steps or cuts of each kind of series in the example archive.
fn slice(name: &[u8]) {
    static TREE: std::sync::LazyLock<Tree> = std::sync::LazyLock::new(|| {
        Tree::open(EXAMPLE, "views=bin,txt,native".parse().unwrap()).unwrap()
    });
    let name = String::from_utf8_lossy(name);
    if name.split('/').any(|part| ["", "..", "."].contains(&part)) {
        return;
    }
    for series in [
        "@all/X-X1_DEMO/channels/X1:STRAIN",
        "@all/X-X1_DEMO/channels/X1:LOCKED",
        "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral",
        "@all/demo_guppi",
        "@all/demo_guppi/channels/0001/pol0",
        "@all/X1_1800SFT_demo/channels/X1",
        "@all/demo_guppi/channels/0001",
        "raw/demo_guppi.0000.raw/blocks/000001",
        "xml/swept_sine.xml/channels/X1:PENDULUM_OUT/transfer_vs_X1:PENDULUM_EXC",
    ] {
        assert_eq!(TREE.stat(series).unwrap().kind, Kind::Directory);
        read_all(&TREE, &Path::new(series).join(&*name), &mut 12);
    }
}

/// A URL that parses has a path that leads back to it, and that holds nothing of its secret.
fn url(text: &[u8]) {
    without_secrets(&String::from_utf8_lossy(text));
    if !is_url(OsStr::from_bytes(text).as_ref()) {
        return;
    }
    let Ok(url) = SourceUrl::parse(text) else {
        return;
    };
    assert_eq!(tag_of(&url.path).is_some(), url.secret.is_some());
    let plain = format!(
        "{}{}",
        site_of(&url.path).display(),
        encoded_names(&url.path)
    );
    let again = SourceUrl::parse(plain.as_bytes()).unwrap();
    assert!(again.secret.is_none());
    assert_eq!(again.path, shown(&url.path));
}

/// Takes `bytes` for a list. Without the option `remote`, no line of it can make gwfs contact a host.
fn list(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(["a.ffl", "a.txt"][bytes.len() % 2]);
    std::fs::write(&path, bytes).unwrap();
    let Ok(tree) = Tree::open(&path, Default::default()) else {
        return;
    };
    // A line may name any file on this machine, so failures are expected, and no such file is read through.
    tree.read("errors.txt").ok();
    for entry in tree.list("@all").unwrap_or_default() {
        tree.read(Path::new("@all").join(entry.name).join("files.txt"))
            .ok();
    }
}

fn read_all(tree: &Tree, path: &Path, left: &mut usize) {
    let Some(fewer) = left.checked_sub(1) else {
        return;
    };
    *left = fewer;
    if let Ok(file) = tree.file(path) {
        // These read their whole series, whose size a few bytes of header can claim.
        let reads_all = [".png", ".wav", ".sft", ".gwf", "asd.txt"]
            .iter()
            .any(|end| path.to_string_lossy().ends_with(end));
        if !reads_all
            || !tree
                .stat(path.with_file_name("data.bin"))
                .is_ok_and(|data| data.len > 1 << 20)
        {
            for offset in [0, file.len().saturating_sub(END)] {
                file.read_at(offset, &mut [0; END as usize]).ok();
            }
        }
        return;
    }
    let entries = tree.list(path).unwrap_or_default();
    // Of many directories, only the first and the last are entered.
    let many = entries.len() > 2 && entries.iter().all(|entry| entry.kind == Kind::Directory);
    let step = if many { entries.len() - 1 } else { 1 };
    for entry in entries.iter().step_by(step) {
        read_all(tree, &path.join(&entry.name), left);
    }
}

#[cfg(test)]
mod tests {
    /// The inputs with which the fuzz targets found faults, and some that they started from.
    #[test]
    fn kept_inputs_do_no_harm() {
        let kept = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/kept");
        for folder in std::fs::read_dir(kept).unwrap().map(Result::unwrap) {
            let target = folder.file_name().into_string().unwrap();
            let inputs: Vec<_> = std::fs::read_dir(folder.path())
                .unwrap()
                .map(|entry| entry.unwrap().path())
                .collect();
            assert!(!inputs.is_empty(), "{target}");
            for input in inputs {
                let bytes = std::fs::read(&input).unwrap();
                let (done, outcome) = std::sync::mpsc::channel();
                let target = target.clone();
                std::thread::spawn(move || {
                    super::target(&target, &bytes);
                    done.send(())
                });
                let outcome = outcome.recv_timeout(std::time::Duration::from_secs(60));
                assert_eq!(outcome, Ok(()), "{} hangs or panics", input.display());
            }
        }
    }
}
