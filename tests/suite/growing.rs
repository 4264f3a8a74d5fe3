//! `@all` while files arrive and leave.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use gwfs::ErrorKind;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::one_answer::past_refresh;
use crate::server::{Response, Server};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::{Sft, gzip, ramp, raw_block, sfts, table, triggers};

const CHANNEL: &str = "@all/X-R/channels/X1:A";
const TABLE: &str = "@all/X1-T/tables/t";
const QUICK: &str = "refresh=0.1";

/// The name and the bytes of file `number` in a data set of each format.
fn files_numbered(number: u32) -> [(String, Vec<u8>); 4] {
    let (second, sft_start) = (1000 + number, 1_000_000_000 + 1800 * number);
    let blocks = [2 * number, 2 * number + 1].map(|block| raw_block(block as usize, ""));
    [
        (format!("X-R-{second}-1.gwf"), ramp_file(second, 1, 1024)),
        (
            format!("X1-T-{second}-1.xml.gz"),
            gzip(triggers([(second, number)]).as_bytes()),
        ),
        (
            format!("H-1_H1_1800SFT-{sft_start}-1800.sft"),
            sfts([Sft::nth(number as i32, 0, 8)]),
        ),
        (format!("scan.{number:04}.raw"), blocks.concat()),
    ]
}

fn archive(numbers: impl IntoIterator<Item = u32>) -> Scratch {
    let scratch = Scratch::new();
    for (name, bytes) in numbers.into_iter().flat_map(files_numbered) {
        scratch.deliver(&name, bytes);
    }
    scratch
}

fn is_in_kernel_cache(path: &Path) -> bool {
    // SAFETY: the file is read-only, and no byte of the mapping is touched.
    let map = unsafe { memmap2::Mmap::map(&File::open(path).unwrap()) }.unwrap();
    let mut is_resident = 0;
    // SAFETY: the first byte lies in the mapping, and the answer for its one page takes one byte.
    let status = unsafe { libc::mincore(map.as_ptr().cast_mut().cast(), 1, &mut is_resident) };
    status == 0 && is_resident & 1 == 1
}

#[test]
fn a_past_slice_stays_as_it_is_while_files_come_and_go() {
    let scratch = archive((0..60).filter(|number| *number != 50));
    // This process holds directories for other tests, and their paths must not end as these do.
    let above = Scratch::new();
    std::os::unix::fs::symlink(scratch.at(""), above.at("past")).unwrap();
    let mount = Mount::new(above.at(""), QUICK);
    let paths = [
        format!("past/{CHANNEL}/1020..1030/data.npy"),
        format!("past/{CHANNEL}/1020..1030/info.json"),
        format!("past/{CHANNEL}/1020..1022/spectrogram.png"),
        format!("past/{CHANNEL}/1001..1060.padded/data.bin"),
        format!("past/{CHANNEL}/1020..1030/lowpass=100/data.bin"),
        format!("past/{CHANNEL}/lowpass=100/1020..1030/data.bin"),
        format!("past/{CHANNEL}/trend=1/max/1020..1030/data.txt"),
        format!("past/{TABLE}/1020..1030/data.tsv"),
        format!("past/{TABLE}/1020..1030/snr=25../times.npy"),
        "past/@all/H1_1800SFT/channels/H1/1000036000..+5h/data.bin".into(),
        "past/@all/scan/channels/0001/+2..+1/data.bin".into(),
    ];
    let identity = |path: &String| {
        let metadata = fs::metadata(mount.at(path)).unwrap();
        (metadata.ino(), metadata.modified().unwrap())
    };
    let before = paths
        .each_ref()
        .map(|path| (mount.bytes(path), identity(path)));

    let wholes = [
        format!("past/{CHANNEL}/segments.txt"),
        format!("past/{TABLE}/info.json"),
    ];
    let wholes_before = wholes.each_ref().map(|path| mount.text(path));

    for (name, bytes) in files_numbered(60) {
        scratch.deliver(&name, bytes);
    }
    // The first file of a RAW recording has the header for all.
    for (name, _) in &files_numbered(0)[..3] {
        scratch.remove(name);
    }
    scratch.chmod("X1-T-1040-1.xml.gz", 0o444);
    past_refresh();
    for (path, before) in wholes.iter().zip(wholes_before) {
        assert_ne!(mount.text(path), before);
    }
    let decoded = || {
        mount.status()["counters"]["blocks_decoded"]
            .as_u64()
            .unwrap()
    };
    let decoded_before = decoded();
    for (path, (bytes, was)) in paths.iter().zip(before) {
        assert_eq!(identity(path), was, "{path}");
        assert!(is_in_kernel_cache(&mount.at(path)), "{path}");
        assert!(mount.bytes(path) == bytes, "{path}");
    }
    // A new slice and the mirror find the same blocks.
    assert!(mount.bytes(&format!("past/{CHANNEL}/1021..1023/data.bin")) == ramp(1021 * 1024, 2048));
    assert!(mount.bytes("past/X-R-1025-1.gwf/channels/X1:A/data.bin") == ramp(1025 * 1024, 1024));
    assert_eq!(decoded(), decoded_before);
    assert_eq!(mount.status()["errors"], 0);
}

#[test]
fn a_file_that_overlaps_a_known_slice_shows_with_the_next_check() {
    let scratch = Scratch::with("b/X-R-1000-1.gwf", ramp_file(1000, 1, 2));
    let view = scratch.view(QUICK);
    let path = format!("{CHANNEL}/1000..1001/data.bin");
    assert_eq!(view.bytes(&path), ramp(2000, 2));
    let other = Writer::new(8, false).frame(1000, 1.0, &[Channel::plain("X1:A", 2.0, ramp(7, 2))]);
    scratch.deliver("a/X-R-1000-1.gwf", other.finish());
    within(3.0, "the first in path order", || {
        view.bytes(&path) == ramp(7, 2)
    });
}

#[test]
fn a_held_directory_gives_one_version_and_a_path_gives_the_latest() {
    let scratch = archive(0..5);
    let mount = Mount::new(scratch.at(""), QUICK);
    let read_in = |directory: &File, name: &str| {
        let file = rustix::fs::openat(directory, name, OFlags::RDONLY, Mode::empty())?;
        let mut text = String::new();
        File::from(file).read_to_string(&mut text).unwrap();
        Ok::<_, Errno>(text.lines().count())
    };
    let names = [
        (TABLE.to_owned(), ["times.txt", "columns/snr.txt"]),
        (format!("{TABLE}/snr=0.."), ["times.txt", "columns/snr.txt"]),
        (format!("{TABLE}/1000.."), ["times.txt", "columns/snr.txt"]),
        (format!("{CHANNEL}/trend=1"), ["data.txt", "data.txt"]),
    ];
    let held = names.each_ref().map(|(path, _)| {
        rustix::fs::open(
            mount.at(path),
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .map(File::from)
        .unwrap()
    });
    for (directory, (_, [first, _])) in held.iter().zip(&names) {
        assert_eq!(read_in(directory, first), Ok(5));
    }

    for (name, bytes) in files_numbered(5) {
        scratch.deliver(&name, bytes);
    }
    past_refresh();
    for (directory, (path, files)) in held.iter().zip(&names) {
        assert_eq!(
            mount.text(&format!("{path}/{}", files[0])).lines().count(),
            6,
            "{path}"
        );
        let second = read_in(directory, files[1]);
        assert!(
            [Ok(5), Err(Errno::STALE)].contains(&second),
            "{path}: {second:?}"
        );
    }
    // Once no path leads there, the old version is served for as long as its files last.
    sleep(Duration::from_millis(1500));
    for (directory, (path, files)) in held.iter().zip(&names) {
        assert_eq!(read_in(directory, files[1]), Ok(5), "{path}");
    }
    for (name, _) in files_numbered(0) {
        scratch.remove(&name);
    }
    past_refresh();
    for (directory, (path, files)) in held.iter().zip(&names) {
        assert_eq!(read_in(directory, files[1]), Err(Errno::STALE), "{path}");
        assert_eq!(
            mount.text(&format!("{path}/{}", files[1])).lines().count(),
            5,
            "{path}"
        );
    }
}

#[test]
fn a_shell_keeps_its_version_of_a_table_until_it_leaves_and_tar_keeps_that_of_a_slice() {
    let scratch = archive(0..5);
    let mount = Mount::new(scratch.at(""), QUICK);
    let spare = archive(5..9);
    let (from, to) = (spare.at(""), scratch.at(""));
    let script = format!(
        "set -e; grow() {{ cp {from}/*-100$1-* {to}; sleep 0.3; }}
        wc -l < {TABLE}/times.txt; grow 5
        cd {TABLE}; cat times.txt | wc -l; grow 6; cat columns/snr.txt | wc -l
        cd /; cd - > /dev/null; cat times.txt | wc -l; grow 7
        cd /; cd {point}/{CHANNEL}/1000..; grow 8; tar cf - . | tar tf - | grep -c spectrogram.png; wc -c < data.bin",
        from = from.display(),
        to = to.display(),
        point = mount.point.display(),
    );
    let ran = shell(&mount.point, &script);
    assert_eq!(
        (ran.code, &*ran.out),
        (0, "5\n6\n6\n7\n1\n65536\n"),
        "{}",
        ran.err
    );
}

#[test]
fn an_unfinished_newest_file_has_not_arrived_unless_it_is_abandoned() {
    let scratch = archive(0..3);
    let view = scratch.view("refresh=0");
    let wholes = [
        (
            "X-R",
            "channels/X1:A/1000../data.bin",
            "channels/X1:A/errors.txt",
        ),
        ("X1-T", "tables/t/data.tsv", "tables/t/errors.txt"),
        (
            "H1_1800SFT",
            "channels/H1/data.bin",
            "channels/H1/errors.txt",
        ),
        ("scan", "channels/0001/data.bin", "errors.txt"),
    ];
    for ((dataset, data, errors), (name, bytes)) in wholes.into_iter().zip(files_numbered(3)) {
        let at = |path| format!("@all/{dataset}/{path}");
        let observe = || (view.bytes(&at(data)), view.text(&at("files.txt")));
        let before = observe();
        for len in [0, 3, 45, bytes.len() * 2 / 3, bytes.len() - 20] {
            scratch.put(&name, &bytes[..len]);
            assert!(observe() == before, "{name} at {len} bytes");
            assert_eq!(view.failure(&at(errors)).0, ErrorKind::NotFound, "{name}");
        }
        let file = File::options().write(true).open(scratch.at(&name)).unwrap();
        file.set_modified(SystemTime::now() - Duration::from_secs(3600))
            .unwrap();
        if dataset != "X-R" {
            assert_mentions(&view.text(&at(errors)), &[&name]);
        }
        assert_mentions(&observe().1, &[&name]);
        scratch.put(&name, &bytes);
        assert!(observe().0.len() > before.0.len(), "{name}");
    }

    // A file that a later one has overtaken is damaged at once.
    scratch.put("X-R-1004-1.gwf", &ramp_file(1004, 1, 1024)[..100]);
    scratch.put("X-R-1005-1.gwf", ramp_file(1005, 1, 1024));
    let (kind, message) = view.failure(&format!("{CHANNEL}/1000...padded/data.bin"));
    assert!(
        kind == ErrorKind::Damaged && message.contains("X-R-1004-1.gwf"),
        "{message}"
    );
}

#[test]
fn deleted_files_are_simply_gone_though_no_listing_has_shown_it() {
    let scratch = archive(0..100);
    let view = scratch.view("refresh=never");
    view.names("@all");
    for (name, _) in (0..90).flat_map(files_numbered) {
        scratch.remove(&name);
    }
    assert!(view.bytes(&format!("{CHANNEL}/+0../data.bin")) == ramp(1090 * 1024, 10 * 1024));
    assert_eq!(view.json(&format!("{TABLE}/info.json"))["rows"], 10);
    assert_eq!(
        view.json("@all/H1_1800SFT/channels/H1/info.json")["shape"][0],
        10
    );
    for path in [TABLE, CHANNEL, "@all/H1_1800SFT/channels/H1", "@all/scan"] {
        assert!(!view.names(path).contains(&"errors.txt".into()), "{path}");
    }
}

#[test]
fn by_url_a_known_slice_lists_no_folder_and_a_broken_link_is_no_deleted_file() {
    let scratch = Scratch::new();
    for second in 1000..1040 {
        scratch.put(
            &format!("{second}/X-R-{second}-1.gwf"),
            ramp_file(second, 1, 2),
        );
    }
    let server = Server::of(scratch.at(""));
    let view = View::of(server.at(""), QUICK);
    let slice = |name| format!("{CHANNEL}/{name}/data.bin");
    view.bytes(&slice("1020..1021"));
    past_refresh();
    server.take_log();
    assert_eq!(view.bytes(&slice("1020..1021")), ramp(2040, 2));
    let targets = Vec::from_iter(server.take_log().into_iter().map(|request| request.target));
    assert_eq!(targets, ["/1000/X-R-1000-1.gwf", "/1020/X-R-1020-1.gwf"]);

    let view = View::of(server.at(""), "refresh=never");
    view.names("@all");
    scratch.remove("1010/X-R-1010-1.gwf");
    server.hook(
        |request, response| match request.target.ends_with("1030-1.gwf") {
            true => Response::new(404, ""),
            false => response,
        },
    );
    assert!(f64s(&view.bytes(&slice("1009..1012.padded")))[2].is_nan());
    let (kind, message) = view.failure(&slice("1029..1032.padded"));
    assert!(
        kind == ErrorKind::Damaged && message.contains("X-R-1030-1.gwf"),
        "{message}"
    );
}

#[test]
fn a_longer_file_that_is_copied_over_a_member_is_not_taken_for_an_append() {
    let scratch = archive(0..3);
    let view = scratch.view("survey=never");
    let file = view
        .0
        .file(format!("{CHANNEL}/1000..1003/data.bin"))
        .unwrap();
    let channels = ["X1:A", "X1:B"].map(|name| Channel::plain(name, 1024.0, ramp(7, 1024)));
    scratch.put(
        "X-R-1001-1.gwf",
        Writer::new(8, false).frame(1001, 1.0, &channels).finish(),
    );
    assert_eq!(
        file.read_at(8 * 1024, &mut [0; 8]).unwrap_err().kind(),
        ErrorKind::Changed
    );
}

#[test]
fn the_time_moves_whenever_the_bytes_do() {
    let scratch = archive(0..3);
    let view = scratch.view("refresh=0");
    let observe = |path: &str| (view.bytes(path), view.0.stat(path).unwrap().modified);
    let changes: [(&str, &dyn Fn()); 2] = [
        ("@all/H1_1800SFT/timestamps.txt", &|| {
            drop(scratch.put(&files_numbered(1)[2].0, &files_numbered(7)[2].1))
        }),
        (&format!("{CHANNEL}/1000..1003.padded/data.bin"), &|| {
            scratch.remove("X-R-1001-1.gwf")
        }),
    ];
    for (path, change) in changes {
        let before = observe(path);
        sleep(Duration::from_millis(20));
        change();
        let after = observe(path);
        assert!(
            after.0 != before.0 && after.0.len() == before.0.len() && after.1 > before.1,
            "{path}"
        );
    }
    // The SFT that now belies its name is found at its true time.
    let slice = view.json("@all/H1_1800SFT/channels/H1/1000012600..+1/info.json");
    assert_eq!(slice["shape"][0], 1);
}

#[test]
fn last_leads_to_the_slice_that_ends_at_the_newest_data() {
    let scratch = archive(0..10);
    scratch.put(
        "X1-L-1000-1.xml",
        table(
            "peak_time:int_4s last:int_4s fingerprint:int_4s",
            "1000,2,0,1000,3,1",
        ),
    );
    let mount = Mount::new(scratch.at(""), QUICK);
    let target = |path: &str| {
        fs::read_link(mount.at(path))
            .unwrap()
            .into_os_string()
            .into_string()
            .unwrap()
    };
    for (path, slice) in [
        (format!("{CHANNEL}/last=2.5"), "1007.5..1010"),
        (format!("{CHANNEL}/last=1min.padded"), "950..1010.padded"),
        (format!("{CHANNEL}/trend=2/mean/last=4"), "1006..1010"),
        (format!("{TABLE}/last=3"), "1007..1010"),
        (
            "@all/H1_1800SFT/channels/H1/last=1h".into(),
            "1000014400..1000018000",
        ),
    ] {
        assert_eq!(target(&path), slice);
    }
    // A filter has no value for the newest samples of its input.
    for series in [&format!("{CHANNEL}/lowpass=100"), "@all/scan/channels/0001"] {
        let whole = mount.bytes(&format!("{series}/data.bin"));
        let newest = mount.bytes(&format!("{series}/last=0.5/data.bin"));
        assert!(whole.ends_with(&newest) && newest.len() >= 2000, "{series}");
    }
    assert_eq!(
        mount.text("@all/X1-L/tables/t/last=3/columns/last.txt"),
        "3\n"
    );
    assert_eq!(
        mount.text("@all/X1-L/tables/t/fingerprint=0/columns/last.txt"),
        "2\n"
    );
    assert!(
        !mount
            .names(CHANNEL)
            .iter()
            .any(|name| name.contains("last"))
    );

    scratch.deliver("X-R-1010-1.gwf", ramp_file(1010, 1, 1024));
    scratch.put("X-R-1011-1.gwf", &ramp_file(1011, 1, 1024)[..100]);
    let path = format!("{CHANNEL}/last=2/data.bin");
    within(2.0, "the new end", || {
        mount.bytes(&path) == ramp(1009 * 1024, 2048)
    });
    assert!(scratch.view("").bytes(&path) == ramp(1009 * 1024, 2048));
    assert_eq!(
        shell(
            scratch.at(""),
            &format!("$GWFS cat {TABLE}/last=1/times.txt")
        )
        .out,
        "1009.000000000\n"
    );
    assert_mentions(
        &scratch
            .view("")
            .failure(&format!("{CHANNEL}/last=x/data.bin"))
            .1,
        &["not a length of time"],
    );
}

#[test]
fn a_fingerprint_is_the_same_on_every_mount_and_gives_those_bytes_or_estale() {
    let scratch = archive(0..5);
    let list: String = (0..5)
        .flat_map(files_numbered)
        .map(|(name, _)| name + "\n")
        .collect();
    let mount = Mount::new(scratch.at(""), QUICK);
    let listed = View::of(scratch.put("all.lcf", list), "");
    let paths = [
        (format!("{CHANNEL}/1001..1003"), "data.zarr/c/0", false),
        (format!("{CHANNEL}/1001.."), "data.zarr/c/0", true),
        (format!("{CHANNEL}/trend=1"), "data.txt", true),
        (TABLE.into(), "snr=1../data.tsv", true),
        ("@all/H1_1800SFT/channels/H1".into(), "data.bin", true),
        ("X-R-1001-1.gwf/channels/X1:A".into(), "data.bin", false),
    ];
    let pinned = paths.each_ref().map(|(directory, file, _)| {
        let info = format!("{directory}/info.json");
        let fingerprint = mount.json(&info)["fingerprint"].clone();
        assert_eq!(
            listed.json(&info)["fingerprint"],
            fingerprint,
            "{directory}"
        );
        let pinned = format!(
            "{directory}/fingerprint={}/{file}",
            fingerprint.as_str().unwrap()
        );
        let bytes = mount.bytes(&pinned);
        assert!(
            bytes == mount.bytes(&format!("{directory}/{file}")),
            "{pinned}"
        );
        (pinned, bytes)
    });

    for (name, bytes) in files_numbered(5) {
        scratch.deliver(&name, bytes);
    }
    past_refresh();
    for ((path, bytes), (.., has_grown)) in pinned.iter().zip(paths) {
        match has_grown {
            true => assert_eq!(mount.errno(path), Some(libc::ESTALE), "{path}"),
            false => assert!(mount.bytes(path) == *bytes, "{path}"),
        }
    }
    // The same length, and the same time of writing.
    let file = File::options()
        .write(true)
        .open(scratch.at("X-R-1001-1.gwf"))
        .unwrap();
    let written = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"x", 2000).unwrap();
    file.set_modified(written).unwrap();
    past_refresh();
    for (path, _) in &pinned {
        assert_eq!(mount.errno(path), Some(libc::ESTALE), "{path}");
    }
    assert_eq!(
        mount.errno(&format!("{TABLE}/fingerprint=12/data.tsv")),
        Some(libc::ENOENT)
    );
}

#[test]
#[ignore = "it takes most of a minute"]
fn on_a_ring_of_files_memory_and_descriptors_level_off() {
    let scratch = archive(0..20);
    let mount = Mount::new(scratch.at(""), "refresh=0.02,cache-size=32M");
    let descriptors = format!("/proc/{}/fd", mount.pid.as_raw_nonzero());
    let mut samples = Vec::new();
    for number in 20..1520 {
        for ((name, bytes), (oldest, _)) in files_numbered(number)
            .into_iter()
            .zip(files_numbered(number - 20))
        {
            scratch.deliver(&name, bytes);
            scratch.remove(&oldest);
        }
        sleep(Duration::from_millis(25));
        for path in [
            format!("{CHANNEL}/last=5/data.bin"),
            format!("{TABLE}/data.tsv"),
        ] {
            mount.bytes(&path);
        }
        if number % 500 == 19 {
            // A file that has been deleted is told by the name that its descriptor has.
            let targets = fs::read_dir(&descriptors)
                .unwrap()
                .flat_map(|entry| fs::read_link(entry?.path()));
            let held = targets.filter_map(|path| {
                path.to_str()?.split("X-R-").nth(1)?[..4]
                    .parse::<u32>()
                    .ok()
            });
            assert!(held.min().unwrap() + 500 > 1000 + number);
            samples.push(mount.status()["cache"]["index_bytes"].as_u64().unwrap());
        }
    }
    assert!(samples[2] < samples[1] + samples[1] / 4, "{samples:?}");
    assert!(mount.memory("VmHWM") < (32 + 128) * MIB);
    assert_eq!(mount.status()["errors"], 0);
}
