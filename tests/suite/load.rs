//! Memory under load.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, cards, gzip, ramp, sfts, table};

const BOUND: u64 = (32 + 128) * MIB;

/// Files of each format, far more than the cache holds, and what some of their views must be.
fn large_archive(scratch: &Scratch, random: &mut fastrand::Rng) -> Vec<(String, Vec<u8>)> {
    let mut views = Vec::new();
    for start in 0..40 {
        scratch.put(
            &format!("frames/X-R-{}-4.gwf", 4 * start),
            ramp_file(4 * start, 4, 32768),
        );
    }
    views.push((
        "@all/X-R/channels/X1:A/0..160/data.bin".into(),
        ramp(0, 160 * 32768),
    ));
    scratch.put("long.gwf", ramp_file(1000, 100, 65536));
    views.push((
        "long.gwf/channels/X1:A/data.bin".into(),
        ramp(65_536_000, 6_553_600),
    ));

    scratch.put(
        "a.sft",
        sfts((0..100).map(|number| Sft {
            big_endian: number % 2 == 0,
            ..Sft::nth(number, 0, 18_000)
        })),
    );
    views.push((
        "a.sft/channels/H1/data.bin".into(),
        (0..100)
            .flat_map(|number| Sft::nth(number, 0, 18_000).data())
            .collect(),
    ));
    views.push((
        "a.sft/channels/H1/2..3Hz/data.bin".into(),
        (0..100)
            .flat_map(|number| Sft::nth(number, 3600, 1800).data())
            .collect(),
    ));

    let blocks: Vec<Vec<u8>> = (0..8)
        .map(|_| (0..1 << 21).map(|_| random.u8(..)).collect())
        .collect();
    let block = |(number, data): (usize, &Vec<u8>)| {
        [
            cards(&format!("BLOCSIZE=2097152 PKTIDX={}", number << 15)),
            data.clone(),
        ]
        .concat()
    };
    scratch.put(
        "a.0000.raw",
        blocks
            .iter()
            .enumerate()
            .flat_map(block)
            .collect::<Vec<_>>(),
    );
    views.push((
        "a.0000.raw/channels/0001/data.bin".into(),
        blocks
            .iter()
            .flat_map(|data| data[1 << 20..].to_vec())
            .collect(),
    ));

    let lines = |joint: &str, end: &str| {
        (0..600_000)
            .map(|row| format!("{row}{joint}{}.5{joint}w{row}{end}", row % 977))
            .collect::<String>()
    };
    scratch.put(
        "a.xml.gz",
        gzip(table("n:int x:double s:lstring", &lines(",", ",\n")).as_bytes()),
    );
    views.push((
        "a.xml.gz/tables/t/data.tsv".into(),
        format!("n\tx\ts\n{}", lines("\t", "\n")).into(),
    ));
    // Its data set changes all the time, and it must not.
    scratch.put("passing/X-P-100-1.gwf", ramp_file(100, 1, 4096));
    views.push((
        "@all/X-P/channels/X1:A/100..101/data.bin".into(),
        ramp(100 * 4096, 4096),
    ));
    let at_leisure = scratch.view("");
    for path in [
        "@all/X-R/channels/X1:A/highpass=20/resample=4096/1..159/data.bin",
        "@all/X-R/channels/X1:A/10..14/spectrogram.png",
        "a.0000.raw/filterbank/f1024-i4.fil",
    ] {
        views.push((path.into(), at_leisure.bytes(path)));
    }
    views
}

#[test]
#[ignore = "takes over a minute"]
fn sixteen_readers_for_a_minute_while_files_come_and_go() {
    let scratch = Scratch::new();
    let views = large_archive(&scratch, &mut fastrand::Rng::with_seed(8));
    let (mount, start, passing) = (
        Mount::new(scratch.at(""), "cache-size=32M"),
        Instant::now(),
        AtomicU64::new(0),
    );
    let running = || start.elapsed() < Duration::from_secs(60);
    let read = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        while running() {
            let (path, want) = &views[random.usize(..views.len())];
            let (file, offset) = (
                File::open(mount.at(path)).unwrap_or_else(|error| panic!("{path}: {error}")),
                random.usize(..want.len()),
            );
            // Otherwise the kernel would soon answer everything itself.
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            let mut bytes = vec![0; random.usize(..2 << 20).min(want.len() - offset)];
            file.read_exact_at(&mut bytes, offset as u64)
                .unwrap_or_else(|error| panic!("{path}: {error}"));
            assert!(
                bytes == want[offset..offset + bytes.len()],
                "{path} at {offset}"
            );
            let second = random.u64(..8);
            match fs::read(mount.at(&format!("@all/X-P/channels/X1:A/{second}..+1/data.bin"))) {
                Ok(bytes) => {
                    assert!(bytes == ramp(second * 4096, 4096));
                    passing.fetch_add(1, Ordering::Relaxed);
                }
                // The file is not there, or has just gone.
                Err(error) => assert!(
                    matches!(error.raw_os_error(), Some(libc::ENODATA | libc::ESTALE)),
                    "{error}"
                ),
            }
        }
    };
    std::thread::scope(|scope| {
        (0..16).for_each(|seed| drop(scope.spawn(move || read(seed))));
        let mut random = fastrand::Rng::with_seed(9);
        while running() {
            let second = random.u32(..8);
            let name = format!("passing/X-P-{second}-1.gwf");
            fs::remove_file(scratch.at(&name))
                .unwrap_or_else(|_| scratch.deliver(&name, ramp_file(second, 1, 4096)));
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    let (peak, evictions) = (
        mount.memory("VmHWM"),
        mount.status()["cache"]["evictions"].as_u64().unwrap(),
    );
    println!(
        "peak {} MiB, {evictions} evictions, {passing:?} reads of passing files",
        peak / MIB
    );
    assert!(peak < BOUND && evictions > 100 && passing.into_inner() > 100);
}

#[test]
#[ignore = "needs root, and takes a minute"]
fn memory_comes_back_after_a_million_entries() {
    let channels: Vec<_> = (0..5000)
        .map(|number| Channel::plain(&format!("X1:CHANNEL_{number}"), 256.0, ramp(0, 16)))
        .collect();
    let scratch = Scratch::with(
        "0.gwf",
        Writer::new(8, false).frame(0, 0.0625, &channels).finish(),
    );
    (1..7).for_each(|number| {
        std::os::unix::fs::symlink("0.gwf", scratch.at(&format!("{number}.gwf"))).unwrap()
    });
    let mount = Mount::new(scratch.at(""), "cache-size=32M");
    let found = std::process::Command::new("find")
        .arg(&mount.point)
        .args(["-printf", "."])
        .output()
        .unwrap();
    assert!(
        found.status.success() && found.stdout.len() > 1_000_000,
        "{}",
        found.stdout.len()
    );
    let held = mount.memory("VmRSS");
    // A remount makes the kernel drop this mount's names, and no other's.
    rustix::mount::mount_remount(&mount.point, rustix::mount::MountFlags::RDONLY, "")
        .expect("only root can remount");
    println!("held: {} MiB", held / MIB);
    // All the entries together take twice the bound. `held` may be far less, since the kernel may drop names at any time.
    within(20.0, "the memory's return", || {
        mount.memory("VmRSS") < BOUND
    });
    println!(
        "{} entries: {} MiB, then {} MiB",
        found.stdout.len(),
        held / MIB,
        mount.memory("VmRSS") / MIB
    );
}

/// Each file is one narrow band of 300 blocks, so the join knows three million of them.
#[test]
#[ignore = "writes 200 MB"]
fn a_join_of_10_000_sft_files_stays_within_the_bound() {
    let scratch = Scratch::new();
    for bin in 0..10_000 {
        scratch.put(
            &format!("H-300_H1_1800SFT-{bin}-1.sft"),
            sfts((0..300).map(|number| Sft::nth(number, bin, 1))),
        );
    }
    let mount = Mount::new(scratch.at(""), "cache-size=32M");
    let rows = mount.bytes("@all/H1_1800SFT/channels/H1/+3600..+3600/data.bin");
    assert!(
        rows == [2, 3]
            .map(|number| Sft::nth(number, 0, 10_000).data())
            .concat()
    );
    let peak = mount.memory("VmHWM");
    println!("peak: {} MiB", peak / MIB);
    assert!(peak < BOUND, "{} MiB", peak / MIB);
}
