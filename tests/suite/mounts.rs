//! Real mounts, read as programs read them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use crate::support::*;

#[test]
fn random_reads_of_every_view_equal_the_whole_file() {
    let (view, mount, mut random) = (
        View::of(EXAMPLE, ""),
        Mount::new(EXAMPLE, ""),
        fastrand::Rng::with_seed(7),
    );
    let tops = [
        "frames/X-X1_DEMO-1400000008-8.gwf/channels",
        "@all/X-X1_DEMO/channels/X1:SEISMIC_Z/+20..+15.padded",
        "@all/X1_1800SFT_demo",
        "@all/X1_1800SFT_demo/channels/X1/100.1..100.3Hz",
        "@all/demo_guppi/channels/0001",
        "@all/demo_guppi/filterbank",
        "raw/demo_guppi.0001.raw/blocks/000001",
        "@all/X1-DEMO_TRIGGERS",
        "xml",
    ];
    for path in tops.iter().flat_map(|top| view.files(top)) {
        let (whole, file, direct) = (
            view.bytes(&path),
            File::open(mount.at(&path)).unwrap(),
            view.0.file(&path).unwrap(),
        );
        let metadata = file.metadata().unwrap();
        assert_eq!(
            (metadata.len(), metadata.blocks()),
            (whole.len() as u64, whole.len().div_ceil(512) as u64),
            "{path}"
        );
        // The kernel asks for whole pages, so the odd offsets are put to the tree as well.
        for _ in 0..20 {
            let (offset, longest) = (random.usize(..=whole.len()), 1 << random.u8(..17));
            let mut bytes = vec![0; random.usize(..=longest)];
            let want = &whole[offset..whole.len().min(offset + bytes.len())];
            let len = file.read_at(&mut bytes, offset as u64).unwrap();
            assert!(bytes[..len] == *want, "{path} at {offset}");
            bytes.fill(0xaa);
            let len = direct.read_at(offset as u64, &mut bytes).unwrap();
            assert!(bytes[..len] == *want, "{path} at {offset}");
        }
        assert!(fs::read(mount.at(&path)).unwrap() == whole, "{path}");
    }
}

#[test]
fn tar_diff_tail_and_awk_just_work() {
    let (mount, scratch) = (
        Mount::new(EXAMPLE, "views=bin,npy,txt,tsv,native,zarr"),
        Scratch::new(),
    );
    let script = format!(
        "tar -S -C {0} -cf - frames xml | tar xf - && diff -r frames {0}/frames && diff -r xml {0}/xml && chmod -R u+w . &&
         cd {0}/frames/*16-8.gwf/channels/X1:LOCKED && tail -1 data.txt && awk '{{ sum += $2 }} END {{ print NR, sum }}' data.txt",
        mount.point.display()
    );
    let ran = shell(scratch.at(""), &script);
    assert_eq!(
        (rows(&ran.out), ran.err.as_str()),
        (
            vec![vec!["1400000023.937500000", "0"], vec!["128", "120"]],
            ""
        )
    );
}

#[test]
fn mounting_reads_nothing_and_a_long_listing_opens_no_data_file() {
    let mount = Mount::new(EXAMPLE, "");
    assert_eq!(mount.status()["counters"]["directories_read"], 0);
    assert_eq!(
        shell(&mount.point, "ls -l frames sft raw | grep -c ^d").out,
        "10\n"
    );
    assert_eq!(mount.status()["counters"]["files_opened"], 0);
}

#[test]
fn each_failure_has_its_errno_and_every_write_is_erofs() {
    let (mount, channel) = (Mount::new(EXAMPLE, ""), "@all/X-X1_DEMO/channels/X1:STRAIN");
    assert_eq!(
        mount.errno(&format!("{channel}/+20..+10/data.bin")),
        Some(libc::ENODATA)
    );
    assert_eq!(
        mount.errno(&format!("{channel}/twenty/data.bin")),
        Some(libc::ENOENT)
    );
    for directory in ["frames", "@all", channel] {
        assert_eq!(
            mount.errno(&format!("{directory}/{}", "n".repeat(256))),
            Some(libc::ENAMETOOLONG)
        );
    }
    let (old, new) = (mount.at("README.txt"), mount.at("new"));
    let writes = [
        fs::write(&old, ""),
        fs::write(&new, ""),
        fs::create_dir(&new),
        fs::remove_file(&old),
        fs::rename(&old, &new),
        symlink("a", &new),
    ];
    assert_eq!(
        writes.map(|result| result.unwrap_err().raw_os_error()),
        [Some(libc::EROFS); 6]
    );
}

#[test]
fn times_owner_and_permissions_come_from_the_source() {
    let scratch = Scratch::with("a.gwf", fixture("frame/cpp-v8-gaps.gwf"));
    scratch.chmod("a.gwf", 0o640);
    let (mount, source) = (
        Mount::new(scratch.at(""), ""),
        fs::metadata(scratch.at("a.gwf")).unwrap(),
    );
    for (path, mode) in [("a.gwf", 0o550), ("a.gwf/header.json", 0o440)] {
        let shown = fs::metadata(mount.at(path)).unwrap();
        assert_eq!(
            (shown.mode() & 0o777, shown.uid(), shown.modified().unwrap()),
            (mode, source.uid(), source.modified().unwrap())
        );
    }
}

#[test]
fn a_rewound_directory_shows_what_is_there_now() {
    let scratch = Scratch::with("old.txt", "");
    let mount = Mount::new(scratch.at(""), "");
    let mut directory = rustix::fs::Dir::new(File::open(&mount.point).unwrap()).unwrap();
    let mut has = |name: &std::ffi::CStr| {
        directory.rewind();
        directory
            .by_ref()
            .map(Result::unwrap)
            .filter(|entry| entry.file_name() == name)
            .count()
            == 1
    };
    assert!(has(c"old.txt") && !has(c"new.txt"));
    fs::rename(scratch.at("old.txt"), scratch.at("new.txt")).unwrap();
    assert!(has(c"new.txt") && !has(c"old.txt"));
}

#[test]
fn a_listing_gives_the_inode_numbers_that_stat_gives() {
    // The kernel asks for attributes only with the first part of a listing, so this one is long.
    let scratch = Scratch::with("a.xml", gwfs_testing::write::table("n:int", "1"));
    for number in 0..1000 {
        scratch.put(&format!("many/{number}.txt"), "");
        scratch.put(&format!("many/{number}.gwf"), "");
    }
    let mount = Mount::new(scratch.at(""), "");
    let compare = |directory: &str| {
        let listing = rustix::fs::Dir::new(File::open(mount.at(directory)).unwrap()).unwrap();
        let entries: Vec<_> = listing.map(Result::unwrap).collect();
        assert!(entries.len() > 3);
        for entry in entries {
            let path = mount
                .at(directory)
                .join(entry.file_name().to_str().unwrap());
            assert_eq!(
                entry.ino(),
                fs::metadata(&path).unwrap().ino(),
                "{}",
                path.display()
            );
        }
    };
    ["many", "a.xml", "a.xml/tables/t", "a.xml/tables/t"]
        .into_iter()
        .for_each(compare);
    let _old_version = File::open(mount.at("many/999.txt")).unwrap();
    scratch.put("many/999.txt", "new");
    within(2.0, "the new version", || {
        fs::read(mount.at("many/999.txt")).is_ok_and(|bytes| bytes == b"new")
    });
    compare("many");
}

#[test]
fn df_shows_the_filesystem_of_the_source() {
    let mount = Mount::new(EXAMPLE, "");
    let [shown, source] =
        [&*mount.point, EXAMPLE.as_ref()].map(|path| rustix::fs::statvfs(path).unwrap());
    assert!(shown.f_blocks > 0);
    assert_eq!(
        (shown.f_blocks, shown.f_frsize, shown.f_namemax),
        (source.f_blocks, source.f_frsize, 255)
    );
}

#[test]
fn loops_special_files_and_the_mount_point_itself_are_left_out() {
    let scratch = Scratch::with("sub/plain.txt", "text");
    for (link, target) in [
        ("sub/up", ".."),
        ("sub/self", "self"),
        ("sub/root", "/"),
        ("into", "mnt/sub"),
        ("device", "/dev/null"),
        ("good", "sub/plain.txt"),
    ] {
        symlink(target, scratch.at(link)).unwrap();
    }
    assert_eq!(shell(scratch.at(""), "mkfifo fifo.gwf").code, 0);
    let mount = Mount::on(scratch.at(""), Some(scratch.at("mnt")), "threads=1");
    let ran = shell(&mount.point, "find . | LC_ALL=C sort | xargs; cat good");
    assert_eq!(
        ran.out,
        ". ./.gwfs ./.gwfs/status.json ./@all ./@channels ./@channels/channels.tsv \
         ./@files ./@files/good ./@files/sub ./@files/sub/plain.txt ./@help.txt \
         ./@info ./@info/datasets.tsv ./@info/errors.txt ./@info/files.tsv ./good ./sub ./sub/plain.txt\ntext"
    );
}
