//! The tree on slow storage: many requests are in flight, within bounds, and few outlast their reader.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::Tree;
use crate::Options;
use crate::faulty_tree;
use gwfs_base::parallel::cores;
use gwfs_testing::EXAMPLE;
use gwfs_testing::{Call, Faults};

const FILES: usize = 24;
const STRAIN: &str = "@all/X-X1_DEMO/channels/X1:STRAIN";
const SFTS: &str = "@all/X1_1800SFT_demo/channels/X1";

/// The reads of source files that are in flight, and the most that have been.
#[derive(Default)]
struct Traffic {
    in_flight: AtomicUsize,
    most_in_flight: AtomicUsize,
}

fn slow_down(faults: &Faults) -> Arc<Traffic> {
    let traffic = Arc::new(Traffic::default());
    let shared = traffic.clone();
    faults.set(move |call, _| {
        if call == Call::Read {
            let in_flight = shared.in_flight.fetch_add(1, SeqCst) + 1;
            shared.most_in_flight.fetch_max(in_flight, SeqCst);
            sleep(Duration::from_millis(20));
            shared.in_flight.fetch_sub(1, SeqCst);
        }
        Ok(())
    });
    traffic
}

fn example() -> Tree {
    Tree::open(EXAMPLE, Options::default()).unwrap()
}

/// A series of the example archive, as a file for each of its first so many stretches of `seconds`.
fn split_up(series: &str, seconds: usize, extension: &str) -> TempDir {
    let tree = example();
    let folder = tempfile::tempdir().unwrap();
    for number in 0..FILES {
        let slice = format!("{series}/+{}..+{seconds}", number * seconds);
        // The example has gaps, and no file comes of those.
        let Ok(entries) = tree.list(&slice) else {
            continue;
        };
        let mut names = entries.iter().map(|entry| entry.name.to_str().unwrap());
        let name = names.find(|name| name.ends_with(extension)).unwrap();
        fs::write(
            folder.path().join(name),
            tree.read(format!("{slice}/{name}")).unwrap(),
        )
        .unwrap();
    }
    folder
}

/// The path of the only channel of the only data set.
fn only_channel(source: &Path) -> String {
    let tree = Tree::open(source, Options::default()).unwrap();
    let first_in = |path: &str| {
        tree.list(path)
            .unwrap()
            .remove(0)
            .name
            .into_string()
            .unwrap()
    };
    let channels = format!("@all/{}/channels", first_in("@all"));
    format!("{channels}/{}", first_in(&channels))
}

/// The most reads in flight while the file is found, and while it is read; and its bytes.
fn depths(source: &Path, options: &str, path: &str) -> ([usize; 2], Vec<u8>) {
    let (tree, faults) = faulty_tree(source, options);
    let traffic = slow_down(&faults);
    let file = tree.file(path).unwrap();
    let len = tree.stat(path).unwrap().len;
    let while_finding = traffic.most_in_flight.swap(0, SeqCst);
    let mut bytes = vec![0; len as usize];
    assert_eq!(file.read_at(0, &mut bytes).unwrap(), bytes.len());
    ([while_finding, traffic.most_in_flight.load(SeqCst)], bytes)
}

/// A thread for each core does not reach this.
fn is_deep(depth: usize) -> bool {
    depth >= 8 && depth > cores()
}

#[test]
fn frames_are_surveyed_and_read_side_by_side_up_to_the_depth() {
    let folder = split_up(STRAIN, 1, ".gwf");
    let path = format!("{}/+0..+{FILES}/data.bin", only_channel(folder.path()));
    let expected = example()
        .read(format!("{STRAIN}/+0..+{FILES}/data.bin"))
        .unwrap();

    let ([finding, reading], bytes) = depths(folder.path(), "", &path);
    assert!(is_deep(finding) && is_deep(reading), "{finding}, {reading}");
    assert!(bytes == expected);

    let ([_, reading], bytes) = depths(folder.path(), "survey=never", &path);
    assert!(is_deep(reading), "{reading}");
    assert!(bytes == expected);

    let ([finding, _], _) = depths(folder.path(), "io-depth=5", &path);
    assert!((2..=5).contains(&finding), "{finding}");
}

#[test]
fn sfts_are_fetched_side_by_side_from_many_files_and_from_one() {
    let band = format!("+0..+{}/100.1..100.2Hz/data.bin", FILES * 1800);
    let expected = example().read(format!("{SFTS}/{band}")).unwrap();
    let folder = split_up(SFTS, 1800, ".sft");
    let path = format!("{}/{band}", only_channel(folder.path()));
    let ([finding, reading], bytes) = depths(folder.path(), "", &path);
    assert!(is_deep(finding) && is_deep(reading), "{finding}, {reading}");
    assert!(bytes == expected);

    let tree = example();
    let entries = tree.list(SFTS).unwrap();
    let whole = entries
        .iter()
        .find(|entry| Path::new(&entry.name).extension() == Some("sft".as_ref()));
    let one_file = tempfile::tempdir().unwrap();
    let bytes = tree
        .read(Path::new(SFTS).join(&whole.unwrap().name))
        .unwrap();
    fs::write(one_file.path().join("all.sft"), bytes).unwrap();
    let ([finding, reading], bytes) =
        depths(one_file.path(), "", &format!("all.sft/channels/X1/{band}"));
    assert!(is_deep(finding) && is_deep(reading), "{finding}, {reading}");
    assert!(bytes == expected);
}

#[test]
fn a_join_looks_up_only_the_files_that_it_cannot_simply_open() {
    let folder = split_up(SFTS, 1800, ".sft");
    let channel = only_channel(folder.path());
    let mut files: Vec<_> = fs::read_dir(folder.path())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort();
    let (tree, faults) = faulty_tree(folder.path(), "refresh=never");
    tree.list("@all").unwrap();

    // The listing has shown regular files, and two of them are now something else.
    let elsewhere = tempfile::tempdir().unwrap();
    let (link, fifo) = (&files[0], &files[files.len() - 1]);
    fs::rename(link, elsewhere.path().join("target")).unwrap();
    std::os::unix::fs::symlink(elsewhere.path().join("target"), link).unwrap();
    fs::remove_file(fifo).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, fifo, 0o644.into()).unwrap();

    // A file that is found gone has the others checked once more, so only the look-ups before their reads count.
    let (looked_up, read) = (
        Arc::new(Mutex::new(BTreeSet::new())),
        Mutex::new(BTreeSet::new()),
    );
    let noted = looked_up.clone();
    faults.set(move |call, path| {
        if call == Call::Read {
            read.lock().insert(path.to_owned());
        }
        if call == Call::Stat
            && path.extension() == Some("sft".as_ref())
            && !read.lock().contains(path)
        {
            noted.lock().insert(path.file_name().unwrap().to_owned());
        }
        Ok(())
    });
    let bytes = tree.read(format!("{channel}/data.bin")).unwrap();
    let names = [link, fifo].map(|path| path.file_name().unwrap().to_owned());
    assert_eq!(*looked_up.lock(), names.clone().into());

    let all = example()
        .read(format!("{SFTS}/+0..+{}/data.bin", FILES * 1800))
        .unwrap();
    assert!(bytes == all[..all.len() / files.len() * (files.len() - 1)]);
    let listed = tree.read("@all/X1_1800SFT_demo/files.txt").unwrap();
    let listed = String::from_utf8(listed).unwrap();
    assert_eq!(
        names.map(|name| listed.contains(name.to_str().unwrap())),
        [true, false]
    );
}

#[test]
fn tables_are_opened_side_by_side() {
    let folder = tempfile::tempdir().unwrap();
    let document = Path::new(EXAMPLE).join("xml/X1-DEMO_TRIGGERS-1400000000-24.xml.gz");
    for number in 0..FILES {
        fs::copy(
            &document,
            folder.path().join(format!("X1-T-{number}-1.xml.gz")),
        )
        .unwrap();
    }
    let path = "@all/X1-T/tables/sngl_inspiral/columns/snr.txt";
    let ([finding, _], bytes) = depths(folder.path(), "", path);
    assert!(is_deep(finding), "{finding}");
    let one = example()
        .read("xml/X1-DEMO_TRIGGERS-1400000000-24.xml.gz/tables/sngl_inspiral/columns/snr.txt");
    assert!(bytes == one.unwrap().repeat(FILES));
}

#[test]
fn read_ahead_that_has_waited_too_long_is_dropped() {
    let runtime = gwfs_runtime::Runtime::new(gwfs_runtime::Settings::default());
    let started = Arc::new(AtomicUsize::new(0));
    for number in 0..400 {
        let started = started.clone();
        runtime.background.prepare(
            gwfs_memory::BlockKey::new(0, number),
            gwfs_runtime::Threads::OnePerCore,
            move || {
                started.fetch_add(1, SeqCst);
                sleep(Duration::from_millis(200));
                Ok(())
            },
        );
    }
    sleep(Duration::from_millis(1500));
    assert!((1..=3 * cores()).contains(&started.load(SeqCst)));
}
