//! Random paths over random histories of an archive. A new process with no index, one with a warm index, an old mount and
//! `--follow` all give the same answer, and equal fingerprints mean equal bytes.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::ops::Range;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use gwfs::ErrorKind;

use crate::follow::Follower;
use crate::one_answer::past_refresh;
use crate::promises::{STRAIN, is_spectrum, put_segments, step_examples};
use crate::saved::{Index, let_settle};
use crate::segments::frame_of;
use crate::steps::{bytes_of, worst};
use crate::support::*;
use gwfs_testing::write::frame::Channel;

const RATE: u32 = 512;
const FILE_SECONDS: u32 = 16;
const ORIGIN: u32 = 1024;
/// With a folder for each, these are more than the 16 folders from which the index has a map.
const FIRST_FILES: Range<u32> = 3..23;
/// The examples of the registry have no pattern.
const PATTERN: &str = "with=M*";

/// The data set R has the channels A and M1, and in a few files M2. The data set STATE has S.
struct Archive {
    scratch: Scratch,
    random: Rng,
    /// The numbers of R's files.
    files: BTreeSet<u32>,
}

fn start_of(number: u32) -> u32 {
    ORIGIN + FILE_SECONDS * number
}

/// The earliest files go into folders that have been there for long.
fn name_of(dataset: &str, number: u32) -> String {
    let folder = if number < FIRST_FILES.start {
        10
    } else {
        number
    };
    format!(
        "{folder}/X-{dataset}-{}-{FILE_SECONDS}.gwf",
        start_of(number)
    )
}

impl Archive {
    fn new(seed: u64) -> Self {
        let mut archive = Self {
            scratch: Scratch::new(),
            random: Rng::with_seed(seed),
            files: BTreeSet::new(),
        };
        for number in FIRST_FILES {
            let has_m2 = archive.random.u8(..6) == 0;
            archive.put_data(number, has_m2);
            archive.put_state(number);
        }
        put_segments(&archive.scratch, 2);
        let_settle();
        archive
    }

    /// Whole numbers, so that they have bits.
    fn noise(&mut self, name: &str, rate: u32) -> Channel {
        let values = (0..rate * FILE_SECONDS).map(|_| f64::from(self.random.i16(..)));
        Channel::plain(name, rate.into(), bytes_of(&Vec::from_iter(values)))
    }

    fn put_data(&mut self, number: u32, has_m2: bool) {
        let mut channels = vec![self.noise("A", RATE), self.noise("M1", RATE)];
        if has_m2 {
            channels.push(self.noise("M2", RATE));
        }
        let file = frame_of(start_of(number), FILE_SECONDS, &channels);
        self.scratch.deliver(&name_of("R", number), file);
        self.files.insert(number);
    }

    /// The state is 0 for a few seconds of each file, and otherwise 1.
    fn put_state(&mut self, number: u32) {
        let mut values = [1.0; FILE_SECONDS as usize];
        values[self.random.usize(..12)..][..4].fill(0.0);
        let channel = Channel::plain("S", 1.0, bytes_of(&values));
        let file = frame_of(start_of(number), FILE_SECONDS, &[channel]);
        self.scratch.deliver(&name_of("STATE", number), file);
    }

    fn next_number(&self) -> u32 {
        self.files.last().unwrap() + 1
    }

    /// A file arrives at either end or in a gap, is replaced, or leaves. Or the files of segments are written anew.
    fn change(&mut self) {
        let any = self.random.u32(..self.next_number());
        let has_m2 = self.random.u8(..3) == 0;
        match self.random.u8(..7) {
            0 => self.put_data(self.next_number(), has_m2),
            1 => self.put_data(any % FIRST_FILES.start, has_m2),
            2 => self.put_state(any + 1),
            3 if self.files.remove(&any) => self.scratch.remove(&name_of("R", any)),
            4 => put_segments(&self.scratch, self.random.u64(1..4)),
            _ => self.put_data(any, has_m2),
        }
    }

    fn random_slice(&mut self) -> String {
        let start = self.random.u32(ORIGIN..start_of(self.next_number()));
        let seconds = self.random.u32(4..20);
        match self.random.u8(..8) {
            0 => format!("+{}..+{seconds}.padded", self.random.u32(..40)),
            1 => format!("last={seconds}"),
            2 => format!("{}...padded", start_of(self.next_number()) - seconds),
            3 => format!("{start}..+{seconds}"),
            4 => format!("{start}+-{}.padded", seconds / 2),
            _ => format!("{start}..+{seconds}.padded"),
        }
    }

    /// A path that has the step, before or after the slice. Half of them have a second step.
    fn random_path(&mut self, step: &str, steps: &[&str]) -> String {
        let mut names = vec![step.to_owned()];
        let other = *self.random.choice(steps).unwrap();
        if self.random.bool() && keeps_form(other) {
            names.insert(0, other.into());
        }
        let last_place = names.len() - usize::from(is_spectrum(step));
        let place = self.random.usize(..=last_place);
        names.insert(place, self.random_slice());
        format!("{STRAIN}/{}", names.join("/"))
    }
}

/// Whether most other steps can follow this one.
fn keeps_form(step: &str) -> bool {
    let changes_it = ["trend=", "resample=", "bit="];
    !is_spectrum(step) && !changes_it.iter().any(|name| step.starts_with(name))
}

fn all_steps() -> Vec<&'static str> {
    [step_examples(), vec![PATTERN]].concat()
}

/// The bytes of a file, or the errno of its failure.
type Answer = Result<Vec<u8>, i32>;

fn answer_of(view: &View, path: &str) -> Answer {
    let to_errno = |error: gwfs::Error| match error.kind() {
        ErrorKind::NotFound => libc::ENOENT,
        ErrorKind::NoData => libc::ENODATA,
        _ => panic!("{path}: {error}"),
    };
    view.0.read(path).map_err(to_errno)
}

fn new_process_index_and_old_mount_agree(seed: u64) {
    let mut archive = Archive::new(seed);
    let source = archive.scratch.at("");
    let index = Index::of(&source);
    let mount = Mount::new(&source, "refresh=0.1");
    let steps = all_steps();
    let mut paths = Vec::new();
    for step in [steps.clone(), steps.clone()].concat() {
        paths.push(archive.random_path(step, &steps));
    }
    let mut by_fingerprint = HashMap::new();
    let (mut readable, mut fingerprints_met_again) = (0, 0);
    const ROUNDS: usize = 4;
    for round in 0..ROUNDS {
        for directory in &paths {
            let (cold, indexed) = (View::of(&source, "index="), index.view(&source, ""));
            let [info, data] = ["info.json", "data.npy"].map(|name| {
                let path = format!("{directory}/{name}");
                let wanted = answer_of(&cold, &path);
                let in_mount = fs::read(mount.at(&path));
                let in_mount = in_mount.map_err(|error| error.raw_os_error().unwrap());
                let case = format!("seed {seed}, round {round}, {path}");
                assert!(
                    answer_of(&indexed, &path) == wanted,
                    "the index differs: {case}"
                );
                assert!(in_mount == wanted, "the mount differs: {case}");
                wanted
            });
            if let (Ok(info), Ok(data)) = (info, data) {
                readable += 1;
                let info: serde_json::Value = serde_json::from_slice(&info).unwrap();
                let fingerprint = info["fingerprint"].as_str().unwrap().to_owned();
                if let Some(earlier) = by_fingerprint.insert((directory, fingerprint), data.clone())
                {
                    assert!(earlier == data, "seed {seed}, round {round}, {directory}");
                    fingerprints_met_again += 1;
                }
            }
        }
        for _ in 0..4 {
            archive.change();
        }
        past_refresh();
    }
    assert!(2 * readable > ROUNDS * paths.len(), "{readable}");
    assert!(fingerprints_met_again >= paths.len() / 2);
}

/// The numbers of a data.txt, row after row.
fn numbers(text: &[u8]) -> Vec<f64> {
    let lines = str::from_utf8(text).unwrap().split_inclusive('\n');
    let whole_rows = lines.filter(|line| line.ends_with('\n') && !line.starts_with('#'));
    let words = whole_rows.flat_map(str::split_ascii_whitespace);
    words.map(|word| word.parse().unwrap()).collect()
}

/// Filters run on other blocks of samples in another slice, so their rounding differs.
#[track_caller]
fn assert_same_numbers(found: &[f64], wanted: &[f64], what: &str) {
    assert_eq!(found.len(), wanted.len(), "{what}");
    let pairs = found.iter().zip(wanted);
    let real = pairs.filter(|(found, wanted)| !(found.is_nan() && wanted.is_nan()));
    let error = worst(real.map(|(found, wanted)| found - wanted));
    assert!(error < 1e-6, "{what}: off by {error}");
}

fn followed_samples_are_those_that_are_read_later(seed: u64) {
    let mut archive = Archive::new(seed);
    // A pattern's channels must stay the same for its rows to make one file.
    for number in FIRST_FILES.end - 2..FIRST_FILES.end {
        archive.put_data(number, false);
    }
    let mut steps = all_steps();
    steps.retain(|step| !is_spectrum(step));
    let start = start_of(FIRST_FILES.end) - 5;
    let mut followers = Vec::new();
    for step in &steps {
        let before = *archive.random.choice(&steps).unwrap();
        let is_combined = keeps_form(before) && *step != "bit=1" && before != "whiten";
        let before = if is_combined { before } else { "" };
        let stages = format!("{STRAIN}/{before}/{step}");
        let follower = Follower::of(
            &archive.scratch,
            &format!("{stages}/{start}...padded/data.txt"),
        );
        followers.push((stages, follower));
    }
    // The state lags by up to a file. One file never comes, and two come in the wrong order.
    let first = FIRST_FILES.end;
    for numbers in [&[0][..], &[2, 1], &[3], &[5], &[6, 7, 8, 9, 10, 11, 12, 13]] {
        sleep(Duration::from_millis(archive.random.u64(100..400)));
        for number in numbers {
            archive.put_data(first + number, false);
        }
        sleep(Duration::from_millis(archive.random.u64(..200)));
        for number in
            numbers.iter().copied().min().unwrap()..=numbers.iter().copied().max().unwrap()
        {
            archive.put_state(first + number);
        }
    }
    let view = archive.scratch.view("");
    let mut without_samples = 0;
    for (stages, follower) in followers {
        let slice = format!("{stages}/{start}..{}.padded", start_of(first + 7));
        let what = format!("seed {seed}, {stages}");
        let Ok(wanted) = answer_of(&view, &format!("{slice}/data.txt")) else {
            // A filter can be longer than each segment that the step before it keeps.
            assert_eq!(numbers(&follower.written()), [0.0; 0], "{what}");
            without_samples += 1;
            continue;
        };
        within(30.0, &what, || {
            follower.written().len() >= wanted.len() || follower.has_failed()
        });
        let found = numbers(
            follower
                .written()
                .get(..wanted.len())
                .unwrap_or_else(|| panic!("{what}: {}", follower.told())),
        );
        assert_same_numbers(&found, &numbers(&wanted), &what);
    }
    assert!(4 * without_samples < steps.len(), "{without_samples}");
}

/// The seeds are 1 alone, or as many as GWFS_SEEDS says.
fn seeds() -> Range<u64> {
    1..1 + std::env::var("GWFS_SEEDS").map_or(1, |count| count.parse().unwrap())
}

#[test]
fn a_new_process_a_warm_index_and_an_old_mount_agree() {
    for seed in seeds() {
        new_process_index_and_old_mount_agree(seed);
    }
}

#[test]
fn what_is_followed_is_what_is_read_later() {
    for seed in seeds() {
        followed_samples_are_those_that_are_read_later(seed);
    }
}

/// A step that asked for too little input would lose the edges of a slice.
#[test]
fn a_slice_of_each_step_is_that_part_of_its_full_view() {
    let mut archive = Archive::new(1);
    archive.scratch.remove(&name_of("R", 12));
    archive.put_data(50, false);
    let view = archive.scratch.view("");
    for step in step_examples() {
        if is_spectrum(step) {
            continue;
        }
        for start in [
            start_of(12) - 9,
            archive.random.u32(start_of(13)..start_of(20)),
        ] {
            let slice = format!("{start}..+11.padded/data.txt");
            // After a first slice the step is taken on all of the series, which is long enough for `whiten` to go by epochs.
            let of_full_view =
                view.bytes(&format!("{STRAIN}/{ORIGIN}...padded/finite/{step}/{slice}"));
            let of_window = view.bytes(&format!("{STRAIN}/{step}/{slice}"));
            assert_same_numbers(&numbers(&of_window), &numbers(&of_full_view), step);
        }
    }
}
