//! What a growing archive costs in calls to the storage, and what happens when a second look at it is slow or fails.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tree;
use crate::faulty_tree;
use gwfs_base::error::ErrorKind;
use gwfs_testing::EXAMPLE;
use gwfs_testing::triggers::{TABLE, arrive, rows, settle};
use gwfs_testing::{Call, Faults};

const QUICK: &str = "refresh=0.1";
const PAST_REFRESH: Duration = Duration::from_millis(150);

type Calls = Arc<Mutex<Vec<(Call, String)>>>;

fn record(faults: &Faults) -> Calls {
    let calls = Calls::default();
    let seen = calls.clone();
    faults.set(move |call, path| {
        seen.lock().push((
            call,
            path.file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
        ));
        Ok(())
    });
    calls
}

fn archive(seconds: std::ops::Range<u32>) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for second in seconds {
        arrive(folder.path(), second);
    }
    settle(folder.path());
    folder
}

fn cut(tree: &Tree, name: &str) -> crate::Result<Vec<u8>> {
    tree.read(format!("{TABLE}/{name}/data.tsv"))
}

#[test]
fn after_a_new_file_no_other_is_read_again_and_no_other_folder_listed() {
    let folder = archive(1000..1195);
    let (tree, faults) = faulty_tree(folder.path(), QUICK);
    let paths = ["data.tsv", "peak_time=1100../data.tsv", "1000../times.npy"];
    let read_all = || paths.map(|path| tree.read(format!("{TABLE}/{path}")).unwrap());
    read_all();
    let calls = record(&faults);
    arrive(folder.path(), 1195);
    sleep(PAST_REFRESH);
    assert_eq!(read_all()[..2], [rows(1000..1196), rows(1100..1196)]);
    for (call, name) in calls.lock().iter().filter(|(call, _)| *call != Call::Stat) {
        assert!(
            ["119", "X1-T-1195-1.xml"].contains(&&**name),
            "{call:?} {name}"
        );
    }
}

#[test]
fn a_slow_folder_is_waited_for_by_those_who_need_it_and_by_nobody_else() {
    let folder = archive(1000..1035);
    let (tree, faults) = faulty_tree(folder.path(), QUICK);
    assert_eq!(cut(&tree, "1005..1010").unwrap(), rows(1005..1010));
    faults.set(|call, _| {
        if call == Call::List {
            sleep(Duration::from_millis(2500));
        }
        Ok(())
    });
    arrive(folder.path(), 1035);
    sleep(PAST_REFRESH);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| cut(&tree, "1030..1040").unwrap());
        sleep(PAST_REFRESH);
        let started = Instant::now();
        assert_eq!(cut(&tree, "1005..1010").unwrap(), rows(1005..1010));
        assert_eq!(cut(&tree, "1012..1013").unwrap(), rows([1012]));
        assert!(started.elapsed() < Duration::from_millis(1500) && !first.is_finished());

        // The check that is under way has missed this folder, and so does not count for a later request.
        arrive(folder.path(), 1040);
        sleep(PAST_REFRESH);
        faults.clear();
        assert_eq!(cut(&tree, "1035..1045").unwrap(), rows([1035, 1040]));
        assert_eq!(first.join().unwrap(), rows(1030..1036));
    });
}

#[test]
fn a_first_file_that_hangs_holds_up_one_request_and_no_other() {
    let folder = archive(1000..1020);
    let (tree, faults) = faulty_tree(folder.path(), QUICK);
    cut(&tree, "1005..1010").unwrap();
    faults.set(|_, path| {
        if path.ends_with("X1-T-1000-1.xml") {
            sleep(Duration::from_secs(2));
        }
        Ok(())
    });
    sleep(PAST_REFRESH);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| cut(&tree, "1005..1010").unwrap());
        sleep(Duration::from_millis(500));
        assert_eq!(cut(&tree, "1010..1012").unwrap(), rows(1010..1012));
        assert!(!first.is_finished());
    });
}

#[test]
fn while_a_second_look_fails_nothing_is_padded_or_called_absent() {
    let folder = tempfile::tempdir().unwrap();
    let add = |start: u32| {
        let name = format!("X-X1_DEMO-{start}-8.gwf");
        fs::copy(
            Path::new(EXAMPLE).join("frames").join(&name),
            folder.path().join(name),
        )
        .unwrap();
    };
    add(1400000000);
    let (tree, faults) = faulty_tree(folder.path(), QUICK);
    let slice = |name| format!("@all/X-X1_DEMO/channels/X1:SEISMIC_Z/{name}/data.bin");
    let (known, padded) = (slice("1400000001..+2"), slice("1400000000..+16.padded"));
    let (before, with_padding) = (tree.read(&known).unwrap(), tree.read(&padded).unwrap());
    add(1400000008);
    faults.set(|call, _| match call {
        Call::List => Err(io::Error::other("the folder fails")),
        _ => Ok(()),
    });
    sleep(PAST_REFRESH);
    let unknown = [
        padded.clone(),
        slice("1400000000.."),
        slice("1400000009..+1"),
        slice("last=1"),
        "@all/X-X1_DEMO/files.txt".into(),
        "@all/X-X1_DEMO/channels/X1:NEW/info.json".into(),
        "@all/X-NEW/files.txt".into(),
    ];
    for path in unknown {
        assert_eq!(
            tree.read(&path).unwrap_err().kind(),
            ErrorKind::Io,
            "{path}"
        );
    }
    // Known files answer this one, so the failure of its check in the background can only go to the log.
    sleep(Duration::from_secs(1));
    assert_eq!(tree.read(&known).unwrap(), before);
    let status = String::from_utf8(tree.read(".gwfs/status.json").unwrap()).unwrap();
    assert!(status.contains("the folder fails"), "{status}");

    faults.clear();
    let example = Tree::open(EXAMPLE, crate::Options::default()).unwrap();
    let true_values = example.read(&padded).unwrap();
    assert!(tree.read(&padded).unwrap() == true_values && true_values != with_padding);
}

#[test]
fn a_failure_at_any_call_of_a_second_look_gives_no_old_answer() {
    let mut failures = 0;
    for failing in 0.. {
        let folder = archive(1008..1012);
        let (tree, faults) = faulty_tree(folder.path(), "refresh=0,io-depth=1");
        cut(&tree, "1000..").unwrap();
        arrive(folder.path(), 1012);
        fs::remove_file(folder.path().join("100/X1-T-1008-1.xml")).unwrap();
        let count = Arc::new(Mutex::new(0));
        let counted = count.clone();
        faults.set(move |_, _| {
            *counted.lock() += 1;
            match *counted.lock() > failing {
                true => Err(io::Error::other("the storage fails")),
                false => Ok(()),
            }
        });
        match cut(&tree, "1000..") {
            Ok(bytes) => assert_eq!(bytes, rows(1009..1013), "from call {failing} on"),
            Err(error) => {
                assert_eq!(
                    error.kind(),
                    ErrorKind::Io,
                    "from call {failing} on: {error}"
                );
                failures += 1;
            }
        }
        faults.clear();
        assert_eq!(cut(&tree, "1000..").unwrap(), rows(1009..1013));
        if *count.lock() <= failing {
            break;
        }
    }
    assert!(failures > 10, "{failures}");
}

#[test]
fn a_list_that_is_appended_to_has_only_its_tail_read() {
    let folder = archive(1000..1003);
    let line = |second: u32| format!("{}/X1-T-{second}-1.xml {second} 1 0 0\n", second / 10);
    let elsewhere =
        (0..20_000).map(|second| format!("/no/X1-OTHER-{second}-1.xml {second} 1 0 0\n"));
    let list = folder.path().join("all.ffl");
    fs::write(
        &list,
        line(1000) + &String::from_iter(elsewhere) + &line(1001),
    )
    .unwrap();
    let (tree, _) = faulty_tree(&list, QUICK);
    assert_eq!(cut(&tree, "1000..").unwrap(), rows(1000..1002));
    let bytes_read = || tree.namespace.runtime().counters.bytes_read.get();
    let append = |text: &str| {
        let mut file = fs::File::options().append(true).open(&list).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        sleep(PAST_REFRESH);
    };

    let before = bytes_read();
    append(&(line(1002) + &line(1000) + "ftp://host/a.gwf\n"));
    assert_eq!(cut(&tree, "1000..").unwrap(), rows(1000..1003));
    assert!(bytes_read() - before < 10_000, "{}", bytes_read() - before);
    let errors = String::from_utf8(tree.read("errors.txt").unwrap()).unwrap();
    assert!(errors.starts_with("all.ffl: line 20005: "), "{errors}");

    // A line that was first seen in part is not taken for two.
    arrive(folder.path(), 1003);
    append(&line(1003)[..9]);
    assert_eq!(cut(&tree, "1000..").unwrap(), rows(1000..1003));
    append(&line(1003)[9..]);
    assert_eq!(cut(&tree, "1000..").unwrap(), rows(1000..1004));

    // Nor is a list that was written anew taken for an appended one because it is longer.
    let text = fs::read_to_string(&list).unwrap();
    fs::write(
        &list,
        text.replace(&line(1000), "# It has been taken out of this list.\n"),
    )
    .unwrap();
    sleep(PAST_REFRESH);
    assert_eq!(cut(&tree, "1000..").unwrap(), rows(1001..1004));
}

#[test]
fn entering_a_very_long_run_looks_at_few_of_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let name = |number: u32| format!("X-X1_DEMO-{}-8.gwf", 1400000000 + 8 * number);
    let frames = Path::new(EXAMPLE).join("frames");
    let mut list = String::new();
    for number in 0..30_000 {
        let own = if number < 2 { &frames } else { folder.path() };
        list += &format!("{}\n", own.join(name(number)).display());
    }
    fs::write(folder.path().join("all.lcf"), list).unwrap();
    let (tree, faults) = faulty_tree(&folder.path().join("all.lcf"), "");
    let calls = record(&faults);
    let run = "@all/X-X1_DEMO/channels/X1:SEISMIC_Z/1400000000..1400240000";
    assert!(
        tree.list(run)
            .unwrap()
            .iter()
            .any(|entry| entry.name == "data.bin")
    );
    let info = String::from_utf8(tree.read(format!("{run}/info.json")).unwrap()).unwrap();
    assert!(info.contains(r#""fingerprint": null"#), "{info}");
    tree.file(format!("{run}/data.bin"))
        .unwrap()
        .read_at(0, &mut [0; 8])
        .unwrap();
    assert!(calls.lock().len() < 200, "{}", calls.lock().len());
}
