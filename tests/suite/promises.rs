//! Every view, step and cut is held to the same promises.
//!
//! Their names are taken from gwfs's own tables of them, by way of the help and the messages that list those. So one that is added
//! fails these tests until it has an example here.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use gwfs::{ErrorKind, Kind, Options};
use rustix::process::{Pid, Signal, kill_process};

use crate::segments::SECOND;
use crate::server::Server;
use crate::steps::bytes_of;
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::{Sft, cards, flag_document, sfts, triggers};

pub const STRAIN: &str = "@all/X-R/channels/A";
const TABLE: &str = "@all/X1-T/tables/t";

/// For each form of a step in the help, a name that takes it.
const STEP_EXAMPLES: &[(&str, &str)] = &[
    ("highpass=F", "highpass=10"),
    ("lowpass=F", "lowpass=100"),
    ("bandpass=LOW..HIGH", "bandpass=30..60"),
    ("notch=F,F,...", "notch=60,120"),
    ("resample=RATE", "resample=100"),
    ("trend=SECONDS", "trend=1"),
    ("bit=N", "bit=1"),
    ("value=V", "value=..0"),
    ("whiten", "whiten"),
    ("finite", "finite"),
    ("during=X", "during=S=1"),
    ("during=FLAG@PATH", "during=X1:F:1@lists%2Fflags.xml"),
    ("during=@PATH", "during=@lists%2Fsegments.txt"),
    (
        "during=FLAG=active",
        "outside=X1:F:1@lists%2Fflags.xml=active",
    ),
    ("during=X,pad=A..B", "during=S=1,pad=0.25..+0.5"),
    ("outside=X", "outside=S=bit0"),
    ("with=CHANNEL", "with=A"),
    ("asd=SECONDS", "asd=1"),
    ("asd=SECONDS,tukey=A", "asd=1,tukey=0.2,mean"),
    ("coherence=SECONDS", "with=A/coherence=1"),
    ("transfer=SECONDS", "with=A/transfer=1"),
];
const CUT_EXAMPLES: &[(&str, &str)] = &[
    ("START..END", "1001..2000"),
    ("COLUMN=LOW..HIGH", "snr=8..500"),
    ("COLUMN=VALUE", "snr=9"),
    ("during=X", "during=S=1"),
    ("outside=X", "outside=S=1"),
];

/// A data set of each format, in so many files of one second or one block, with so many samples in each.
pub fn archive(files: u32, samples: u32) -> Scratch {
    let scratch = Scratch::new();
    put_segments(&scratch, 2);
    let mut random = fastrand::Rng::with_seed(24);
    for number in 0..files {
        let start = 1000 + number;
        // They are whole, so that they have bits.
        let noise = Vec::from_iter((0..samples).map(|_| f64::from(random.i16(..))));
        let channel = Channel::plain("A", samples.into(), bytes_of(&noise));
        let state = Channel::plain("S", 1.0, bytes_of(&[f64::from(number % 4).min(1.0)]));
        let frame = Writer::new(8, false).frame(start, 1.0, &[channel, state]);
        scratch.put(&format!("X-R-{start}-1.gwf"), frame.finish());
        let rows = (0..samples / 8).map(|_| (start, random.u32(5..1000)));
        scratch.put(&format!("X1-T-{start}-1.xml"), triggers(rows));
        let block = Sft::nth(number as i32, 0, samples as i32);
        scratch.put(&format!("H-1_H1_1800SFT-{number}-1800.sft"), sfts([block]));
        let mut raw = cards(&format!(
            "BLOCSIZE={} PIPERBLK=1 PKTIDX={number}",
            8 * samples
        ));
        raw.extend((0..8 * samples).map(|_| random.u8(..)));
        scratch.put(&format!("scan.{number:04}.raw"), raw);
    }
    scratch
}

/// The items of the list that ends a message.
fn listed_after(words: &str, message: &str) -> Vec<String> {
    let (_, list) = message
        .split_once(words)
        .unwrap_or_else(|| panic!("{message}"));
    list.split(", ").map(String::from).collect()
}

/// A series of each kind, a band, and a table.
fn plain_directories() -> [String; 6] {
    [
        format!("{STRAIN}/1000.."),
        "@all/H1_1800SFT/channels/H1".into(),
        "@all/scan/channels/0000".into(),
        "@all/scan/channels/0000/pol0".into(),
        "@all/scan/+0..".into(),
        TABLE.into(),
    ]
}

/// The files of each view.
fn files_of_views(scratch: &Scratch) -> Vec<Vec<String>> {
    let refusal = "views=none".parse::<Options>().unwrap_err().to_string();
    let files_with = |view_name: &str| {
        let view = scratch.view(&format!("views={view_name}"));
        let mut files = BTreeSet::new();
        for directory in plain_directories() {
            for entry in view.0.list(&directory).unwrap() {
                let path = format!("{directory}/{}", entry.name.display());
                match entry.kind {
                    Kind::File => files.extend([path]),
                    _ if path.ends_with("/channels") || path.ends_with("pol1") => {}
                    _ => files.extend(view.files(&path)),
                }
            }
        }
        files
    };
    let of_any_view = &files_with("bin") & &files_with("npy");
    let own_files = |name: String| {
        let own = Vec::from_iter(&files_with(&name) - &of_any_view);
        assert!(!own.is_empty(), "the view {name} has no example");
        own
    };
    listed_after("the views are ", &refusal)
        .into_iter()
        .map(own_files)
        .collect()
}

/// The example of each form of a step in the registry.
pub fn step_examples() -> Vec<&'static str> {
    let help = gwfs(["help", "paths"]).out;
    let section = help.split("\n\n").find(|own| own.starts_with("Steps"));
    let example_of = |line: &str| {
        let form = line.split_whitespace().next().unwrap();
        let example = STEP_EXAMPLES.iter().find(|(own, _)| *own == form);
        example
            .unwrap_or_else(|| panic!("the step {form} has no example"))
            .1
    };
    // After the heading, each form has a line of meaning and a line of example.
    section
        .unwrap()
        .lines()
        .skip(1)
        .step_by(2)
        .map(example_of)
        .collect()
}

/// The files that the examples name. Their segments hold for `seconds` of every four, from GPS 1000 to 2000.
pub fn put_segments(scratch: &Scratch, seconds: u64) {
    let starts = || (1000..2000).step_by(4);
    let lines = starts().map(|start| format!("{start} {}\n", start + seconds));
    scratch.deliver("lists/segments.txt", lines.collect::<String>());
    let active = Vec::from_iter(starts().map(|start| (start * SECOND, (start + seconds) * SECOND)));
    scratch.deliver(
        "lists/flags.xml",
        flag_document(&active, &[(0, 2000 * SECOND)]),
    );
}

/// Whether the example is a spectrum, which no slice in time can follow.
pub fn is_spectrum(example: &str) -> bool {
    ["asd=", "coherence=", "transfer="]
        .iter()
        .any(|name| example.contains(name))
}

/// A directory for each step after a slice, and for each cut.
fn derived_directories(view: &View) -> Vec<String> {
    let after_slice = |example| format!("{STRAIN}/1000../{example}");
    let mut directories = Vec::from_iter(step_examples().into_iter().map(after_slice));
    let (_, refusal) = view.failure(&format!("{TABLE}/snr>1"));
    for cut in listed_after("the cuts are ", &refusal) {
        let example = CUT_EXAMPLES.iter().find(|(form, _)| *form == cut);
        let (_, example) = example.unwrap_or_else(|| panic!("the cut {cut} has no example"));
        directories.push(format!("{TABLE}/{example}"));
    }
    directories
}

/// Every file of every view, and the text of every step and cut.
fn subjects(scratch: &Scratch) -> Vec<Vec<String>> {
    let mut subjects = files_of_views(scratch);
    for directory in derived_directories(&scratch.view("")) {
        let name = if directory.starts_with(TABLE) {
            "data.tsv"
        } else {
            "data.txt"
        };
        subjects.push(vec![format!("{directory}/{name}")]);
    }
    subjects.push(scratch.view("").files(&format!("{STRAIN}/frames=1000")));
    subjects
}

#[test]
fn each_has_an_exact_size_and_the_same_bytes_however_it_is_read() {
    let scratch = archive(20, 16_384);
    let plain = scratch.view("");
    let mut paths = files_of_views(&scratch).concat();
    for directory in derived_directories(&plain) {
        let files = plain.files(&directory).into_iter();
        // The views have had their turn above, and pictures take long.
        paths.extend(files.filter(|path| !path.ends_with(".png")));
    }
    for example in step_examples() {
        if !is_spectrum(example) {
            paths.push(format!("{STRAIN}/{example}/1003..1017.padded/data.txt"));
        }
    }
    let views = ["cache-size=32M,io-depth=1", "cache-size=4G"].map(|options| scratch.view(options));
    let mut random = fastrand::Rng::with_seed(1);
    for path in paths {
        let size = plain.0.stat(&path).unwrap().len as usize;
        let whole = plain.bytes(&path);
        assert_eq!(whole.len(), size, "{path}");
        let mut pieces = Vec::from_iter((0..12).map(|_| {
            let len = 1 << random.usize(..20);
            (random.usize(..=size), random.usize(1..=len))
        }));
        pieces.extend([(size.saturating_sub(3), 100), (0, 1)]);
        let read = |view: &View, pieces: &[(usize, usize)]| {
            let file = view.0.file(&path).unwrap();
            for &(offset, len) in pieces {
                // A byte that is left as it was would show.
                let mut bytes = vec![0xa5; len];
                let read = file.read_at(offset as u64, &mut bytes).unwrap();
                assert!(
                    bytes[..read] == whole[offset..size.min(offset + len)],
                    "{path} at {offset}"
                );
            }
        };
        read(&views[0], &pieces);
        scope(|scope| {
            for share in pieces.chunks(4) {
                scope.spawn(|| read(&views[1], share));
            }
        });
    }
}

/// Reads the start of each path, all at once, and gives the daemon's peak memory.
fn peak_of_readers(mount: &Mount, paths: &[String]) -> u64 {
    scope(|scope| {
        for path in paths {
            scope.spawn(move || {
                let file =
                    File::open(mount.at(path)).unwrap_or_else(|error| panic!("{path}: {error}"));
                let copied = std::io::copy(&mut file.take(6 * MIB), &mut std::io::sink());
                copied.unwrap_or_else(|error| panic!("{path}: {error}"));
            });
        }
    });
    mount.memory("VmHWM")
}

/// The same file by sixteen paths, so that no reader can take another's work.
fn sixteen_apart(path: &str) -> Vec<String> {
    let apart = |number: usize| match path.split_once("/1000../") {
        Some((channel, rest)) => format!("{channel}/{}../{rest}", 1000 + number),
        None if path.starts_with(TABLE) => {
            path.replacen(TABLE, &format!("{TABLE}/snr={number}.."), 1)
        }
        None if path.ends_with(".sft") => path.into(),
        None => {
            let directory = plain_directories()
                .into_iter()
                .find(|own| path.starts_with(own))
                .unwrap();
            path.replacen(
                &directory,
                &format!("{directory}/+0..{}", " ".repeat(number)),
                1,
            )
        }
    };
    (0..16).map(apart).collect()
}

#[test]
#[ignore = "takes minutes"]
fn each_stays_within_the_memory_bound_under_sixteen_readers() {
    let scratch = archive(72, 16_384);
    let mut paths = subjects(&scratch).concat();
    // A native frame is named for its own times, and a shorter slice has fewer chunks.
    paths.retain(|path| !path.ends_with(".gwf") && !path.contains("data.zarr/c/2"));
    let view = scratch.view("");
    let mut groups = Vec::from_iter(paths.iter().map(|path| sixteen_apart(path)));
    let native = |start| view.only(&format!("{STRAIN}/{start}.."), ".gwf");
    groups.push((1000..1016).map(native).collect());
    let mount = Mount::new(scratch.at(""), "cache-size=64M");
    for paths in groups {
        let peak = peak_of_readers(&mount, &paths);
        assert!(peak < (64 + 128) * MIB, "{}: {} MiB", paths[0], peak / MIB);
    }
    println!("peak: {} MiB", mount.memory("VmHWM") / MIB);
}

#[test]
#[ignore = "takes a minute"]
fn the_heaviest_work_stays_within_the_bound_too() {
    let scratch = archive(300, 16_384);
    let slices = |rest: &str, count: u32| {
        let slice = |number| format!("{STRAIN}/{}../{rest}", 1000 + number % 16);
        Vec::from_iter((0..count).map(slice))
    };
    let filterbank = |number| format!("@all/scan/filterbank/{number}.f1048576-i4.fil");
    let own_taps = |number| format!("{STRAIN}/1000../highpass=0.3{number}/data.bin");
    let at_new_places = |number| format!("{STRAIN}/{}..+8/data.txt", 1000 + number);
    for paths in [
        slices("highpass=0.3/data.bin", 16),
        slices("whiten/data.bin", 16),
        slices("whiten/bandpass=30..300/+10..+63/spectrogram.png", 4),
        (0..8).map(own_taps).collect(),
        (0..16).map(filterbank).collect(),
        (0..256).map(at_new_places).collect(),
    ] {
        let peak = peak_of_readers(&Mount::new(scratch.at(""), "cache-size=64M"), &paths);
        println!("{}: {} MiB", paths[0], peak / MIB);
        assert!(peak < (64 + 128) * MIB, "{}", paths[0]);
    }
}

#[test]
#[ignore = "takes half a minute"]
fn slices_of_a_thousand_channels_stay_within_the_bound() {
    let scratch = Scratch::new();
    for start in 1000..1013 {
        let channel = |number| Channel::plain(&format!("C{number}"), 32.0, bytes_of(&[1.0; 32]));
        let frame =
            Writer::new(8, false).frame(start, 1.0, &Vec::from_iter((0..1000).map(channel)));
        scratch.put(&format!("X-R-{start}-1.gwf"), frame.finish_with_toc());
    }
    let slice = |number| format!("@all/X-R/channels/C0/with=C*/1000.{number:02}..1013/data.npy");
    let paths = Vec::from_iter((0..24).map(slice));
    for readers in [1, 8] {
        let mount = Mount::new(scratch.at(""), "cache-size=32M");
        for some in paths.chunks(readers) {
            peak_of_readers(&mount, some);
        }
        let peak = mount.memory("VmHWM");
        println!("{readers} readers: {} MiB", peak / MIB);
        assert!(peak < (32 + 128) * MIB);
    }
}

#[test]
fn work_that_cannot_fit_is_refused_with_the_size_that_it_needs() {
    let scratch = archive(130, 16_384);
    let path = format!("{STRAIN}/1000../highpass=0.27/+0..+1/data.bin");
    let (kind, message) = scratch.view("cache-size=16M").failure(&path);
    assert_eq!(kind, ErrorKind::NoData, "{message}");
    let (_, rest) = message.split_once("cache-size=").unwrap();
    let needed: u64 = rest.split_once('M').unwrap().0.parse().unwrap();
    scratch
        .view(&format!("cache-size={}M", needed - 1))
        .failure(&path);
    let bytes = scratch.view(&format!("cache-size={needed}M")).bytes(&path);
    assert!(bytes == scratch.view("").bytes(&path));
}

/// Block k of the top level needs blocks k and k + 1 of the level below, and so on down.
#[test]
fn a_deep_nest_of_steps_makes_no_block_twice() {
    // This is the least cache that admits the nest, so the cache alone cannot prevent repeats.
    const DEPTH: u64 = 36;
    const FILES: u32 = 360;
    let scratch = archive(FILES, 16_384);
    let view = scratch.view("cache-size=102M,refresh=never");
    let nest = "lowpass=4000/".repeat(DEPTH as usize);
    let file = view
        .0
        .file(format!("{STRAIN}/1000../{nest}data.bin"))
        .unwrap();
    let misses = || {
        view.json(".gwfs/status.json")["cache"]["misses"]
            .as_u64()
            .unwrap()
    };
    let before = misses();
    file.read_at(0, &mut [0; 8]).unwrap();
    let most = DEPTH * (DEPTH + 1) / 2 + u64::from(FILES);
    assert!(misses() - before <= most, "{}", misses() - before);
}

pub fn start(program: &str, mount: &Mount, path: &str) -> Child {
    let mut command = Command::new(program);
    command
        .arg(mount.at(path))
        .stdout(Stdio::null())
        .spawn()
        .unwrap()
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

pub fn has_ended(child: &mut Child) -> bool {
    child.try_wait().unwrap().is_some()
}

/// False if the reader was done without asking much of the server.
fn is_stopped_by_a_signal(scratch: &Scratch, path: &str, is_looked_up_first: bool) -> bool {
    let server = Server::of(scratch.at(""));
    server.speak_webdav();
    let is_slow = Arc::new(AtomicBool::new(false));
    let shared = is_slow.clone();
    server.on_reads(move |response| {
        if shared.load(Ordering::Relaxed) {
            sleep(Duration::from_millis(200));
        }
        response
    });
    let mount = Mount::new(server.at(""), "io-depth=1,refresh=never");
    if is_looked_up_first {
        fs::metadata(mount.at(path)).unwrap();
    }
    is_slow.store(true, Ordering::Relaxed);
    server.take_log();
    let mut reader = start("cat", &mount, path);
    let mut reads = 0;
    within(30.0, path, || {
        reads += server
            .take_log()
            .iter()
            .filter(|request| request.is_read())
            .count();
        reads >= 2 || has_ended(&mut reader)
    });
    if has_ended(&mut reader) {
        return false;
    }
    signal(&reader, Signal::INT);
    within(1.0, &format!("the reader of {path} is free"), || {
        has_ended(&mut reader)
    });
    sleep(Duration::from_millis(1200));
    server.take_log();
    sleep(Duration::from_millis(500));
    assert_eq!(server.take_log().len(), 0, "{path} is still worked on");

    is_slow.store(false, Ordering::Relaxed);
    let (mut start, mut expected) = ([0; 64], [0; 64]);
    File::open(mount.at(path))
        .unwrap()
        .read_at(&mut start, 0)
        .unwrap();
    scratch
        .view("")
        .0
        .file(path)
        .unwrap()
        .read_at(0, &mut expected)
        .unwrap();
    assert!(start == expected && mount.status()["errors"] == 0, "{path}");
    true
}

#[test]
#[ignore = "takes half a minute, and needs the cores to itself"]
fn each_stops_when_its_reader_does() {
    let scratch = archive(48, 16_384);
    let largest = |files: Vec<String>| {
        let view = scratch.view("");
        files
            .into_iter()
            .max_by_key(|path| view.0.stat(path).unwrap().len)
            .unwrap()
    };
    let paths = Vec::from_iter(subjects(&scratch).into_iter().map(largest));
    for some in paths.chunks(4) {
        scope(|scope| {
            for path in some {
                let is_stopped =
                    |is_looked_up_first| is_stopped_by_a_signal(&scratch, path, is_looked_up_first);
                scope.spawn(move || assert!([true, false].into_iter().any(is_stopped), "{path}"));
            }
        });
    }
}
