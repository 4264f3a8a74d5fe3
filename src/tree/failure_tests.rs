//! The tree on storage that fails: a read is right or an error, and nothing of the failure is remembered.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::Tree;
use crate::faulty_tree;
use gwfs_base::error::{ErrorKind, Result};
use gwfs_base::job::Job;
use gwfs_model::Kind;
use gwfs_testing::Call;
use gwfs_testing::EXAMPLE;

const ERRORS: [Errno; 4] = [Errno::IO, Errno::STALE, Errno::MFILE, Errno::ACCESS];
/// One request at a time keeps the order of the calls, and so makes each of them fail in some round.
const IN_ORDER: &str = "io-depth=1";
const FAULTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/faults");

/// A file's bytes, or the names in a directory.
fn observe(tree: &Tree, path: &str) -> Result<Vec<u8>> {
    if tree.stat(path)?.kind == Kind::File {
        return tree.read(path);
    }
    Ok(format!("{:?}", tree.list(path)?).into_bytes())
}

/// What a second request gets, when the first was cancelled at one of its storage calls.
fn after_cancelling(source: &Path, options: &str, path: &str, call: usize) -> Vec<u8> {
    let (tree, faults) = faulty_tree(source, options);
    let (job, count) = (Arc::new(Job::default()), AtomicUsize::new(0));
    let shared = job.clone();
    faults.set(move |_, _| {
        if count.fetch_add(1, Ordering::Relaxed) == call {
            shared.cancel();
        }
        Ok(())
    });
    if let Err(error) = job.run(|| observe(&tree, path)) {
        assert_eq!(error.kind(), ErrorKind::Interrupted, "{path}: {error}");
    }
    observe(&tree, path).unwrap()
}

/// Fails each storage call of the read in turn, with each error, either once or from then on; and cancels at each.
fn fail_every_call(source: &Path, options: &str, path: &str) -> BTreeSet<Call> {
    let options = format!("{IN_ORDER},{options}");
    let (tree, faults) = faulty_tree(source, &options);
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = calls.clone();
    faults.set(move |call, _| {
        seen.lock().push(call);
        Ok(())
    });
    let healthy = observe(&tree, path).unwrap();
    let calls = calls.lock().clone();
    let mut failed_reads = 0;
    for (failing, call) in calls.iter().enumerate() {
        for (number, errno) in ERRORS.into_iter().enumerate() {
            let lasts = (failing + number) % 2 == 0;
            let what = format!("{path}, with {errno:?} at call {failing} ({call:?})");
            let (tree, faults) = faulty_tree(source, &options);
            let count = AtomicUsize::new(0);
            faults.set(move |_, _| match count.fetch_add(1, Ordering::Relaxed) {
                this if this == failing || (lasts && this > failing) => Err(io::Error::from(errno)),
                _ => Ok(()),
            });
            match observe(&tree, path) {
                Ok(bytes) => assert!(bytes == healthy, "wrong and silent: {what}"),
                Err(error) => {
                    let is_passing = matches!(
                        error.kind(),
                        ErrorKind::Io | ErrorKind::Changed | ErrorKind::Denied
                    );
                    assert!(is_passing, "{what} gives {:?}: {error}", error.kind());
                    failed_reads += 1;
                }
            }
            faults.clear();
            let afterwards = observe(&tree, path)
                .unwrap_or_else(|error| panic!("still failing after {what}: {error}"));
            assert!(afterwards == healthy, "still wrong after {what}");
        }
        let afterwards = after_cancelling(source, &options, path, failing);
        assert!(
            afterwards == healthy,
            "{path} is wrong after a cancel at call {failing}"
        );
    }
    assert!(failed_reads > 0, "{path}");
    calls.into_iter().collect()
}

#[test]
fn frames_in_a_file_and_in_a_join() {
    let frames = Path::new(EXAMPLE).join("frames");
    fail_every_call(&frames, "", "X-X1_DEMO-1400000008-8.gwf/channels.txt");
    fail_every_call(
        &frames,
        "",
        "X-X1_DEMO-1400000008-8.gwf/channels/X1:LOCKED/data.txt",
    );
    let holes = Path::new(FAULTS).join("frame-sets/holes");
    for path in [
        "",
        "X1:STRAIN/segments.txt",
        "X1:STRAIN/...padded/data.zarr/c/0",
        "X1:MIDDLE/+1..+6/data.bin",
    ] {
        fail_every_call(&holes, "", &format!("@all/X-hoft/channels/{path}"));
    }
    fail_every_call(
        &holes,
        "survey=never",
        "@all/X-hoft/channels/X1:STRAIN/+1..+2/data.bin",
    );
}

#[test]
fn sfts_raw_files_and_tables() {
    let example = Path::new(EXAMPLE);
    fail_every_call(
        &Path::new(FAULTS).join("sft-sets"),
        "",
        "@all/H1_16SFT_X/channels/H1/100.5..101Hz/data.bin",
    );
    fail_every_call(
        &example.join("raw"),
        "",
        "@all/demo_guppi/channels/0001/+0..+0.01/data.bin",
    );
    fail_every_call(
        &example.join("raw"),
        "",
        "@all/demo_guppi/channels/0001/segments.txt",
    );
    fail_every_call(
        &Path::new(FAULTS).join("ligolw-sets/jobs"),
        "",
        "@all/X1-INSPIRAL/tables/sngl_inspiral/data.tsv",
    );
    fail_every_call(
        &Path::new(FAULTS).join("ligolw-sets/merged"),
        "",
        "@all/X1-A_OMICRON/tables/sngl_burst/info.json",
    );
    fail_every_call(&example.join("xml"), "", "swept_sine.xml/channels");
}

#[test]
fn lists_links_and_files_that_are_told_by_their_contents() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let first_in = |folder: &str| {
        fs::read_dir(Path::new(FAULTS).join(folder))
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path()
    };
    fs::create_dir(at("deep")).unwrap();
    fs::copy(first_in("sft-sets/band-changes"), at("deep/SFT.00000")).unwrap();
    fs::copy(
        Path::new(EXAMPLE).join("raw/demo_guppi.0000.raw"),
        at("scan.raw"),
    )
    .unwrap();
    let mut packed = flate2::write::GzEncoder::new(
        fs::File::create(at("plain.gz")).unwrap(),
        flate2::Compression::fast(),
    );
    io::copy(
        &mut fs::File::open(first_in("ligolw-sets/drift")).unwrap(),
        &mut packed,
    )
    .unwrap();
    packed.finish().unwrap();
    fs::copy(
        Path::new(FAULTS).join("replicas/good/X-L-1400000400-1.gwf"),
        at("deep/target"),
    )
    .unwrap();
    std::os::unix::fs::symlink("deep/target", at("X-L-1400000400-1.gwf")).unwrap();
    fs::write(at("outer.ffl"), "deep/inner.ffl\n").unwrap();
    fs::write(
        at("deep/inner.ffl"),
        "../X-L-1400000400-1.gwf 1400000400 1 0 0\n",
    )
    .unwrap();

    let mut calls = fail_every_call(folder.path(), "", "@all");
    calls.extend(fail_every_call(
        folder.path(),
        "",
        "plain.gz/tables/sngl_burst/data.tsv",
    ));
    calls.extend(fail_every_call(&at("outer.ffl"), "", "@all/X-L/channels"));
    assert_eq!(
        calls,
        [
            Call::Stat,
            Call::ReadLink,
            Call::List,
            Call::Open,
            Call::Read,
            Call::Confirm
        ]
        .into()
    );
}

#[test]
fn with_refresh_never_the_storage_is_asked_once() {
    let path = "@all/X-X1_DEMO/channels/X1:LOCKED/1400000002..+10/info.json";
    let calls_after_a_pause = |options| {
        let (tree, faults) = faulty_tree(Path::new(EXAMPLE), options);
        tree.read(path).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(600));
        let count = Arc::new(AtomicUsize::new(0));
        let counted = count.clone();
        faults.set(move |_, _| {
            counted.fetch_add(1, Ordering::Relaxed);
            Ok(())
        });
        tree.read(path).unwrap();
        count.load(Ordering::Relaxed)
    };
    assert_eq!(calls_after_a_pause("refresh=never"), 0);
    assert_eq!(calls_after_a_pause("refresh=3600"), 0);
    assert!(calls_after_a_pause("") > 0);
}

#[test]
fn everything_is_freed_with_the_last_file_that_outlives_its_tree() {
    let tree = Tree::open(EXAMPLE, crate::Options::default()).unwrap();
    let runtime = Arc::downgrade(tree.namespace.runtime());
    let paths = [
        "@all/X-X1_DEMO/channels/X1:LOCKED/1400000002..+10/data.bin",
        "@all/X1_1800SFT_demo/channels/X1/data.bin",
        "@all/demo_guppi/filterbank/f16-i4.fil",
        "xml/swept_sine.xml/channels/X1:PENDULUM_OUT/transfer_vs_X1:PENDULUM_EXC/data.txt",
    ];
    let files = paths.map(|path| tree.file(path).unwrap());
    drop(tree);
    for file in &files {
        assert_eq!(file.read_at(0, &mut [0; 10]).unwrap(), 10);
    }
    drop(files);
    assert_eq!(runtime.strong_count(), 0);
}
