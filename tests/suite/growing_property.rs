//! Files arrive, grow, are replaced and leave at random, while several readers work. Each read has to equal the archive
//! as it was at one moment not long before, or fail with ESTALE.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::triggers;

const REFRESH: Duration = Duration::from_millis(200);
const SLOW_JOIN: Duration = Duration::from_millis(500);
const CHANGES: usize = 150;

/// For each second that has a whole file, the number of the change that wrote it.
type Model = BTreeMap<u32, u32>;

#[derive(Clone, Copy)]
enum Format {
    Frames,
    Triggers,
}

impl Format {
    fn name(self, second: u32) -> String {
        match self {
            Self::Frames => format!("{}/X-R-{second}-1.gwf", second / 8),
            Self::Triggers => format!("{}/X1-T-{second}-1.xml", second / 8),
        }
    }

    fn file(self, second: u32, change: u32) -> Vec<u8> {
        let values = [second, change]
            .map(|value| f64::from(value).to_le_bytes())
            .concat();
        let channel = Channel::plain("X1:A", 2.0, values);
        match self {
            Self::Frames => Writer::new(8, false)
                .frame(second, 1.0, &[channel])
                .finish(),
            Self::Triggers => triggers([(second, change)]).into(),
        }
    }

    /// Each with the first second that it shows.
    fn paths(self) -> [(&'static str, u32); 3] {
        match self {
            Self::Frames => [
                ("@all/X-R/channels/X1:A/1000...padded/data.bin", 1000),
                ("@all/X-R/channels/X1:A/finite/data.bin", 1000),
                ("@all/X-R/channels/X1:A/1009...padded/data.bin", 1009),
            ],
            Self::Triggers => [
                ("@all/X1-T/tables/t/data.tsv", 1000),
                ("@all/X1-T/tables/t/peak_time=1005../data.tsv", 1005),
                ("@all/X1-T/tables/t/1009../data.tsv", 1009),
            ],
        }
    }

    fn parse(self, bytes: Vec<u8>) -> Vec<(u32, u32)> {
        let numbers: Vec<u32> = match self {
            Self::Frames => f64s(&bytes)
                .into_iter()
                .filter(|value| !value.is_nan())
                .map(|value| value as u32)
                .collect(),
            Self::Triggers => {
                let text = String::from_utf8(bytes).unwrap();
                text.split_whitespace()
                    .skip(2)
                    .map(|word| word.parse().unwrap())
                    .collect()
            }
        };
        numbers.chunks(2).map(|pair| (pair[0], pair[1])).collect()
    }
}

struct Archive {
    format: Format,
    scratch: Scratch,
    /// Each state, with the time just before it was brought about.
    history: Mutex<Vec<(Instant, Model)>>,
}

impl Archive {
    fn change(&self, number: u32, random: &mut fastrand::Rng) {
        let mut model = self.history.lock().unwrap().last().unwrap().1.clone();
        let seconds = Vec::from_iter(model.keys().copied());
        let next = seconds.last().map_or(1000, |last| last + 1);
        let record = |model| self.history.lock().unwrap().push((Instant::now(), model));
        let choice = if seconds.len() < 12 {
            0
        } else {
            random.usize(0..6)
        };
        let second = match choice {
            0 | 1 => next,
            2 => next + 1,
            3 => seconds[0],
            _ => *random.choice(&seconds).unwrap(),
        };
        let (name, bytes) = (self.format.name(second), self.format.file(second, number));
        match choice {
            3 | 4 => model.remove(&second),
            _ => model.insert(second, number),
        };
        match choice {
            1 => {
                let (start, rest) = bytes.split_at(random.usize(0..bytes.len() - 12));
                let path = self.scratch.put(&name, start);
                sleep(Duration::from_millis(random.u64(0..60)));
                record(model);
                File::options()
                    .append(true)
                    .open(path)
                    .unwrap()
                    .write_all(rest)
                    .unwrap();
            }
            3 | 4 => {
                record(model);
                self.scratch.remove(&name);
            }
            _ => {
                record(model);
                self.scratch.deliver(&name, bytes);
            }
        }
    }

    fn any_state_since(&self, since: Instant, holds: impl Fn(&Model) -> bool) -> bool {
        let history = self.history.lock().unwrap();
        // A state lasts until the next has been brought about, which is surely before the one after that is begun.
        let oldest = history
            .partition_point(|(begun, _)| *begun < since)
            .saturating_sub(2);
        history[oldest..].iter().any(|(_, model)| holds(model))
    }

    /// Whether it had just these files, from the second `first` on, at some time after `since`.
    fn had(&self, seen: &[(u32, u32)], first: u32, since: Instant) -> bool {
        self.any_state_since(since, |model| {
            let shown = model
                .range(first..)
                .map(|(second, change)| (*second, *change));
            shown.eq(seen.iter().copied())
        })
    }

    fn had_file(&self, (second, change): (u32, u32), since: Instant) -> bool {
        self.any_state_since(since, |model| model.get(&second) == Some(&change))
    }
}

fn reads_equal_the_model(format: Format, seed: u64) {
    let archive = Archive {
        format,
        scratch: Scratch::new(),
        history: Mutex::new(vec![(Instant::now(), Model::new())]),
    };
    let mut random = fastrand::Rng::with_seed(seed);
    for number in 0..12 {
        archive.change(number, &mut random);
    }
    let options = format!("refresh={}", REFRESH.as_secs_f64());
    let (mount, view) = (
        Mount::new(archive.scratch.at(""), &options),
        archive.scratch.view(&options),
    );
    let by_mount = |path: &str| match fs::read(mount.at(path)) {
        Err(error) if error.raw_os_error() == Some(libc::ESTALE) => None,
        outcome => {
            Some(outcome.unwrap_or_else(|error| panic!("{path}: {error}: {}", mount.status())))
        }
    };
    let by_tree = |path: &str| match view.0.read(path) {
        Err(error) if error.kind() == gwfs::ErrorKind::Changed => None,
        outcome => Some(outcome.unwrap_or_else(|error| panic!("{path}: {error}"))),
    };
    let is_done = AtomicBool::new(false);
    let keep_reading = |read: &(dyn Fn(&str) -> Option<Vec<u8>> + Sync),
                        (path, first): (&str, u32)| {
        let (mut right, mut stale) = (0, 0);
        while !is_done.load(Ordering::Relaxed) {
            let started = Instant::now();
            let since = started - 2 * REFRESH;
            match read(path).map(|bytes| format.parse(bytes)) {
                // The docs promise no one moment of so slow a join, but each of its files must have been there.
                Some(seen) if started.elapsed() > SLOW_JOIN => {
                    assert!(
                        seen.iter().all(|file| archive.had_file(*file, since)),
                        "{path}: {seen:?}"
                    );
                }
                Some(seen) => {
                    assert!(archive.had(&seen, first, since), "{path}: {seen:?}");
                    right += 1;
                }
                None => stale += 1,
            }
            sleep(Duration::from_millis(10));
        }
        assert!(
            right > 4 * stale,
            "{path}: {right} right, and {stale} stale"
        );
    };
    scope(|scope| {
        for path in format.paths() {
            let (keep_reading, by_mount, by_tree) = (&keep_reading, &by_mount, &by_tree);
            scope.spawn(move || keep_reading(by_mount, path));
            scope.spawn(move || keep_reading(by_tree, path));
        }
        for number in 12..CHANGES as u32 {
            sleep(Duration::from_millis(random.u64(10..50)));
            archive.change(number, &mut random);
        }
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn reads_of_frames_equal_the_model_at_one_moment() {
    reads_equal_the_model(Format::Frames, 1);
}

#[test]
fn reads_of_triggers_equal_the_model_at_one_moment() {
    reads_equal_the_model(Format::Triggers, 2);
}
