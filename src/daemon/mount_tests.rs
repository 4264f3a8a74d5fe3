//! Real mounts over storage that panics, hangs, is slow, or counts its calls.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::session;
use gwfs_fuse::Mount;
use gwfs_http::Router;
use gwfs_runtime::Runtime;
use gwfs_testing::EXAMPLE;
use gwfs_testing::triggers::{TABLE, arrive, rows, settle};
use gwfs_testing::{Call, Faults};
use gwfs_tree::{Mirror, Namespace, Options};

const HUNG_FILE: &str = "X-X1_DEMO-1400000008-8.gwf";

struct FaultyMount {
    faults: Faults,
    point: tempfile::TempDir,
    session: Option<fuser::BackgroundSession>,
}

impl FaultyMount {
    fn new(options: &str) -> Self {
        Self::of(EXAMPLE.as_ref(), options)
    }

    fn of(source: &Path, options: &str) -> Self {
        let options: Options = options.parse().unwrap();
        let runtime = Runtime::new(options.settings.clone());
        let faults = Faults::default();
        let mirror =
            Mirror::new(&runtime, faults.around(Router::shared(&runtime)), source).unwrap();
        let namespace = Namespace::new(mirror, options).unwrap();
        let point = tempfile::tempdir().unwrap();
        let (session, _) = session::mount(&Mount::new(namespace), point.path()).unwrap();
        Self {
            faults,
            point,
            session: Some(session.spawn().unwrap()),
        }
    }

    fn at(&self, path: &str) -> PathBuf {
        self.point.path().join(path)
    }

    /// Panics if the read takes half a minute.
    fn read(&self, path: &str) -> std::io::Result<Vec<u8>> {
        let (sender, result) = std::sync::mpsc::channel();
        let full_path = self.at(path);
        thread::spawn(move || sender.send(fs::read(full_path)));
        result
            .recv_timeout(Duration::from_secs(30))
            .unwrap_or_else(|_| panic!("{path} is blocked"))
    }
}

impl Drop for FaultyMount {
    fn drop(&mut self) {
        super::unmount(self.point.path(), super::Detach::Lazily).unwrap();
        // A reader that is still waiting would keep this process, which also serves it, from ever ending.
        self.faults.clear();
        if thread::panicking() {
            thread::sleep(Duration::from_secs(5));
        }
        // The session ends by itself once the last file is closed. Dropping it would wait for that.
        std::mem::forget(self.session.take());
    }
}

#[test]
fn a_panic_costs_one_request_and_no_worker() {
    let mount = FaultyMount::new("threads=1");
    mount.faults.set(|_, path| {
        if path.ends_with("README.txt") {
            panic!("on purpose")
        } else {
            Ok(())
        }
    });
    for _ in 0..3 {
        assert_eq!(
            mount.read("README.txt").unwrap_err().raw_os_error(),
            Some(libc::EIO)
        );
    }
    let status = String::from_utf8(mount.read(".gwfs/status.json").unwrap()).unwrap();
    assert!(status.contains("a bug in gwfs failed one request: on purpose"));
}

/// Lets the hung calls go on when it is dropped, also if the test fails.
struct Hang(Arc<AtomicBool>);

impl Drop for Hang {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

#[test]
fn twenty_readers_stuck_on_one_file_block_nobody_else() {
    let mount = FaultyMount::new("threads=4");
    let slice = |start: u32| format!("@all/X-X1_DEMO/channels/X1:STRAIN/+{start}..+1/data.bin");
    let healthy = mount.read(&slice(20)).unwrap();
    // The file has been part of a join, so the join keeps asking whether it has changed.
    mount
        .read("@all/X-X1_DEMO/channels/X1:LOCKED/+8..+1/data.bin")
        .unwrap();
    let stuck_paths: Vec<String> = (0..20)
        .map(|number| {
            format!(
                "frames/{HUNG_FILE}/channels/X1:STRAIN/+0..+{}/data.bin",
                1.0 + f64::from(number) / 4.0
            )
        })
        .collect();
    let stuck_files: Vec<fs::File> = stuck_paths
        .iter()
        .map(|path| fs::File::open(mount.at(path)).unwrap())
        .collect();

    let hang = Hang(Arc::new(AtomicBool::new(true)));
    let is_hung = hang.0.clone();
    let hung_reads = Arc::new(AtomicUsize::new(0));
    let counter = hung_reads.clone();
    mount.faults.set(move |call, path| {
        if call == Call::Read && path.ends_with(HUNG_FILE) {
            counter.fetch_add(1, Ordering::Relaxed);
        }
        while path.ends_with(HUNG_FILE) && is_hung.load(Ordering::Relaxed) {
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    });
    let read_all =
        |file: fs::File| thread::spawn(move || std::io::copy(&mut &file, &mut std::io::sink()));
    let readers: Vec<_> = stuck_files.into_iter().map(read_all).collect();
    let start = Instant::now();
    while hung_reads.load(Ordering::Relaxed) == 0 || start.elapsed() < Duration::from_millis(1200) {
        assert!(
            start.elapsed() < Duration::from_secs(10),
            "no read reached the file"
        );
        thread::sleep(Duration::from_millis(10));
    }

    mount.read(".gwfs/status.json").unwrap();
    mount
        .read("frames/X-X1_DEMO-1400000000-8.gwf/channels/X1:STRAIN/data.bin")
        .unwrap();
    assert_eq!(mount.read(&slice(21)).unwrap().len(), healthy.len());
    assert!(readers.iter().all(|reader| !reader.is_finished()));
    drop(hang);
    for reader in readers {
        assert!(reader.join().unwrap().unwrap() >= healthy.len() as u64);
    }
}

#[test]
fn a_cached_cut_costs_ten_calls_a_second_whatever_was_read_before() {
    let folder = tempfile::tempdir().unwrap();
    for second in 1000..4000 {
        arrive(folder.path(), second);
    }
    settle(folder.path());
    let mount = FaultyMount::of(folder.path(), "");
    let path = format!("{TABLE}/2000..+1/data.tsv");
    assert_eq!(
        mount.read(&format!("{TABLE}/data.tsv")).unwrap(),
        rows(1000..4000)
    );
    mount.read(&path).unwrap();
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    mount.faults.set(move |_, _| {
        counted.fetch_add(1, Ordering::Relaxed);
        Ok(())
    });
    for turn in 0..4 {
        // The oldest file goes each time, so the one that has told of the table is always another.
        arrive(folder.path(), 4000 + turn);
        fs::remove_file(
            folder
                .path()
                .join(format!("100/X1-T-{}-1.xml", 1000 + turn)),
        )
        .unwrap();
        thread::sleep(Duration::from_millis(1050));
        assert_eq!(mount.read(&path).unwrap(), rows([2000]));
    }
    let calls = calls.load(Ordering::Relaxed);
    assert!((4..=40).contains(&calls), "{calls}");
}

#[test]
fn slow_look_ups_end_in_open_files_while_files_come_and_go() {
    let folder = tempfile::tempdir().unwrap();
    let mut files = VecDeque::from_iter((1000..1060).map(|second| arrive(folder.path(), second)));
    let mount = FaultyMount::of(folder.path(), "refresh=0.2,io-depth=1");
    mount.faults.set(|_, _| {
        thread::sleep(Duration::from_millis(4));
        Ok(())
    });
    let read_whole_run = |path: &str| {
        let text = String::from_utf8(mount.read(&format!("{TABLE}/{path}")).unwrap()).unwrap();
        let seconds: Vec<u32> = text
            .lines()
            .skip(1)
            .map(|row| row.parse().unwrap())
            .collect();
        assert!(
            seconds.len() >= 40 && seconds.windows(2).all(|pair| pair[1] == pair[0] + 1),
            "{text}"
        );
    };
    thread::scope(|scope| {
        let paths = [
            "data.tsv",
            "data.tsv",
            "1020../data.tsv",
            "peak_time=1020../data.tsv",
        ];
        let readers = paths.map(|path| scope.spawn(move || [path; 3].map(read_whole_run)));
        for second in 1060.. {
            files.push_back(arrive(folder.path(), second));
            if second % 10 == 0 {
                fs::remove_file(files.pop_front().unwrap()).unwrap();
            }
            thread::sleep(Duration::from_millis(150));
            if readers.iter().all(|reader| reader.is_finished()) {
                break;
            }
        }
    });
}
