//! The saved index as the storage sees it: the calls that it spares, and the stored formats of all releases.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Indexed, IndexingWatcher, Tree};
use crate::faulty_tree;
use gwfs_base::error::Result;
use gwfs_base::gauge::Counter;
use gwfs_saved::IndexKey;
use gwfs_testing::EXAMPLE;
use gwfs_testing::triggers::{self, TABLE};
use gwfs_testing::{Call, Faults};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/release/index");
const FRAMES: [&str; 3] = ["1400000000-8", "1400000008-8", "1400000032-8"];
const OTHER_FILES: [&str; 3] = [
    "raw/demo_guppi.0000.raw",
    "sft/X-44_X1_1800SFT_demo_NBF0100Hz0W0000Hz360-1400000000-86400.sft",
    "xml/X1-DEMO_TRIGGERS-1400000000-24.xml.gz",
];
const DATABASE: &str = "gwfs-index.sqlite";
const PAGE: &[u8] = b"a fetched page";

/// The files that have been read, and those that were unchanged.
#[derive(Default)]
struct Counts([Counter; 2]);

impl IndexingWatcher for Counts {
    fn expect_files(&self, _count: usize) {}

    fn file_done(&self, outcome: Indexed) -> Result<()> {
        self.0[0].add(matches!(outcome, Indexed::Now).into());
        self.0[1].add(matches!(outcome, Indexed::Before).into());
        Ok(())
    }
}

fn fill(tree: &Tree) -> [u64; 2] {
    let counts = Counts::default();
    tree.namespace.fill_index(&counts).unwrap();
    counts.0.map(|count| count.get())
}

fn unpacked(name: &str) -> Vec<u8> {
    let file = fs::File::open(format!("{STORED}/{name}.xz")).unwrap();
    let mut bytes = Vec::new();
    liblzma::read::XzDecoder::new(file)
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

fn put(path: PathBuf, bytes: Vec<u8>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// It has enough folders for a map.
fn archive() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let example = |name: &str| fs::read(format!("{EXAMPLE}/{name}")).unwrap();
    for times in FRAMES {
        let name = format!("X-X1_DEMO-{times}.gwf");
        put(
            folder.path().join(times).join(&name),
            example(&format!("frames/{name}")),
        );
    }
    for name in OTHER_FILES {
        put(folder.path().join(name), example(name));
    }
    for name in ["X-GZIP-1400000000-4608.gwf", "X-ZERO-1400000000-4608.gwf"] {
        put(folder.path().join("long").join(name), unpacked(name));
    }
    for number in 0..100 {
        fs::create_dir(folder.path().join(format!("empty{number}"))).unwrap();
    }
    // A join of files that have only just been written is checked once more.
    std::thread::sleep(Duration::from_millis(100));
    folder
}

fn tree_with_index(archive: &Path, index: &Path) -> (Tree, Faults) {
    let (tree, faults) = faulty_tree(archive, &format!("refresh=never,index={}", index.display()));
    faults.give_fixed_identities_below(&archive.canonicalize().unwrap());
    (tree, faults)
}

fn key_of_page() -> IndexKey {
    IndexKey::new("https://example.org/a.gwf".as_ref(), Some(1000), 7)
}

fn require_all_to_be_used(archive: &Path, index: &Path) {
    let (without_index, _) = faulty_tree(archive, "index=");
    let (tree, faults) = tree_with_index(archive, index);
    let counters = &tree.namespace.runtime().counters;
    let calls = Arc::new(Counter::default());
    let counted = calls.clone();
    faults.set(move |call, _| {
        counted.add(u64::from(matches!(
            call,
            Call::Stat | Call::List | Call::Open
        )));
        Ok(())
    });
    let slice = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000006..+4/data.bin";
    assert!(tree.read(slice).unwrap() == without_index.read(slice).unwrap());
    assert!(calls.get() <= 30, "{}", calls.get());

    faults.set(|call, path| match call {
        Call::Open | Call::List => Err(io::Error::other(format!("{path:?} is in the index"))),
        _ => Ok(()),
    });
    for path in [
        "@all/X-X1_DEMO/channels/X1:LOCKED/segments.txt",
        "@channels/channels.tsv",
        "@all/X1_1800SFT_demo/timestamps.txt",
        "@all/demo_guppi/files.txt",
        "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral/info.json",
    ] {
        assert_eq!(
            tree.read(path).unwrap(),
            without_index.read(path).unwrap(),
            "{path}"
        );
    }
    assert_eq!(fill(&tree), [0, 8]);

    faults.clear();
    let value = |sample: u32| sample / 100 % 7919;
    let as_floats =
        (4600 * 256..4601 * 256).flat_map(|sample| f64::from(value(sample)).to_le_bytes());
    let as_integers = (4600 * 512..4601 * 512).flat_map(|sample| value(sample).to_le_bytes());
    for (dataset, expected) in [
        ("GZIP", Vec::from_iter(as_floats)),
        ("ZERO", Vec::from_iter(as_integers)),
    ] {
        let before = [counters.bytes_decoded.get(), counters.bytes_read.get()];
        let path = format!("@all/X-{dataset}/channels/X1:LONG/1400004600..+1/data.bin");
        assert_eq!(tree.read(path).unwrap(), expected);
        assert!(
            counters.bytes_decoded.get() - before[0] <= 256 << 10,
            "{dataset}"
        );
        let file_len = unpacked(&format!("X-{dataset}-1400000000-4608.gwf")).len() as u64;
        assert!(dataset == "GZIP" || counters.bytes_read.get() - before[1] < file_len);
    }
    let index = tree.namespace.runtime().index().unwrap();
    assert_eq!(
        index.page_at(&key_of_page(), 4100),
        Some((4096, PAGE.into()))
    );
    assert_eq!(tree.namespace.runtime().log.total(), 0);
}

#[test]
fn an_index_of_this_format_spares_all_that_it_should() {
    let (archive, index) = (archive(), tempfile::tempdir().unwrap());
    let (tree, _) = tree_with_index(archive.path(), index.path());
    assert_eq!(fill(&tree), [8, 0]);
    let saved = tree.namespace.runtime().index().unwrap();
    saved.keep_pages(&key_of_page(), 4096, PAGE);
    drop(tree);
    let for_release = Path::new(gwfs_testing::TOP).join("target/index-of-this-format");
    put(
        for_release.join(DATABASE),
        fs::read(index.path().join(DATABASE)).unwrap(),
    );
    require_all_to_be_used(archive.path(), index.path());
}

#[test]
fn so_does_that_of_each_release() {
    let archive = archive();
    let names = fs::read_dir(STORED)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let formats = Vec::from_iter(names.filter(|name| name.starts_with("format-")));
    assert!(!formats.is_empty());
    for name in formats {
        let index = tempfile::tempdir().unwrap();
        put(
            index.path().join(DATABASE),
            unpacked(name.trim_end_matches(".xz")),
        );
        require_all_to_be_used(archive.path(), index.path());
    }
}

#[test]
fn a_file_that_was_indexed_before_it_went_to_tape_is_known_and_not_opened() {
    let (archive, index) = (archive(), tempfile::tempdir().unwrap());
    let paths = [
        "@all/X-X1_DEMO/channels/X1:STRAIN/segments.txt",
        "@all/X-X1_DEMO/channels/X1:STRAIN/1400000004..+8/segments.txt",
        "@all/X1_1800SFT_demo/timestamps.txt",
        "@all/demo_guppi/files.txt",
    ];
    let (tree, _) = tree_with_index(archive.path(), index.path());
    let expected = paths.map(|path| tree.read(path).unwrap());
    drop(tree);
    let frames = FRAMES.map(|times| format!("{times}/X-X1_DEMO-{times}.gwf"));
    for name in frames.iter().map(String::as_str).chain(OTHER_FILES) {
        let path = archive.path().join(name);
        let len = fs::metadata(&path).unwrap().len();
        fs::File::create(path).unwrap().set_len(len).unwrap();
    }
    let options = format!("offline=avoid,index={}", index.path().display());
    let (tree, faults) = faulty_tree(archive.path(), &options);
    faults.give_fixed_identities_below(&archive.path().canonicalize().unwrap());
    assert_eq!(paths.map(|path| tree.read(path).unwrap()), expected);
    assert_eq!(tree.namespace.runtime().counters.files_opened.get(), 0);
}

#[test]
fn a_joined_table_with_a_file_on_tape_is_the_same_with_an_index() {
    let (archive, index) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let files = [10, 11, 12].map(|second| triggers::arrive(archive.path(), second));
    let (data, errors) = (format!("{TABLE}/data.tsv"), format!("{TABLE}/errors.txt"));
    let (tree, _) = tree_with_index(archive.path(), index.path());
    assert_eq!(fill(&tree), [3, 0]);
    assert_eq!(tree.read(&data).unwrap(), b"peak_time\n10\n11\n12\n");
    drop(tree);
    let len = fs::metadata(&files[1]).unwrap().len();
    fs::File::create(&files[1]).unwrap().set_len(len).unwrap();
    for index in [Path::new(""), index.path()] {
        let options = format!("offline=avoid,index={}", index.display());
        let (tree, faults) = faulty_tree(archive.path(), &options);
        faults.give_fixed_identities_below(&archive.path().canonicalize().unwrap());
        assert_eq!(tree.read(&data).unwrap(), b"peak_time\n10\n12\n");
        let told = String::from_utf8(tree.read(&errors).unwrap()).unwrap();
        assert!(
            told.contains("X1-T-11-1.xml") && told.contains("offline"),
            "{told}"
        );
    }
}

#[test]
fn a_failure_of_the_storage_is_never_saved() {
    let archive = archive();
    let path = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000000..+40.padded/data.bin";
    let expected = faulty_tree(archive.path(), "index=").0.read(path).unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    let mut failures = 0;
    for _ in 0..40 {
        let index = tempfile::tempdir().unwrap();
        let (tree, faults) = tree_with_index(archive.path(), index.path());
        let (calls, failing) = (Counter::default(), random.u64(0..40));
        faults.set(move |_, path| {
            calls.add(u64::from(!path.to_string_lossy().contains("empty")));
            match calls.get() == failing {
                true => Err(io::Error::other("the storage fails")),
                false => Ok(()),
            }
        });
        match tree.read(path) {
            Ok(bytes) => assert!(bytes == expected),
            Err(_) => failures += 1,
        }
        drop(tree);
        assert!(
            tree_with_index(archive.path(), index.path())
                .0
                .read(path)
                .unwrap()
                == expected
        );
    }
    assert!(failures > 10, "{failures}");
}
