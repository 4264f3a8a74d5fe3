//! What is taken away in the source is closed through every path of the mount, within twice the refresh time.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{chown, symlink};
use std::time::Duration;

use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::{Sft, ramp, table};

const NOBODY: User = User::new(65534, 65534);

fn wait_twice_the_refresh_time() {
    std::thread::sleep(Duration::from_secs(2));
}

fn read_as_nobody(mount: &Mount, path: &str) -> Option<String> {
    NOBODY.run(|| {
        fs::read(mount.at(path))
            .ok()
            .map(|bytes| String::from_utf8_lossy(&bytes).into())
    })
}

fn names_as_nobody(mount: &Mount, path: &str) -> Vec<String> {
    NOBODY.run(|| mount.names(path))
}

#[test]
#[ignore = "needs root"]
fn one_target_among_20_000_is_closed_in_time() {
    for through in ["a list", "links"] {
        let scratch = Scratch::with("store/secret/X-R-10000-1.gwf", ramp_file(10_000, 1, 2));
        fs::create_dir(scratch.at("source")).unwrap();
        let mut lines = String::new();
        for start in 0..20_000 {
            let name = format!("X-R-{start}-1.gwf");
            let target = match start {
                10_000 => scratch.at("store/secret").join(&name),
                _ => scratch.put(&format!("store/open/{name}"), ramp_file(start, 1, 2)),
            };
            lines += &format!("{}\n", target.display());
            symlink(target, scratch.at("source").join(name)).unwrap();
        }
        let source = match through {
            "a list" => scratch.put("all.lcf", lines),
            _ => scratch.at("source"),
        };
        let mount = Mount::new(source, "allow_other,follow-symlinks");
        let paths = [
            "10000..10001/data.bin",
            "9999..10002/data.txt",
            "0..20000/info.json",
        ]
        .map(|path| format!("@all/X-R/channels/X1:A/{path}"));
        assert!(
            paths
                .iter()
                .all(|path| read_as_nobody(&mount, path).is_some())
        );
        // The folders have settled by then, so that nothing else has them read again.
        std::thread::sleep(Duration::from_secs(3));
        for path in paths.iter().chain(&paths) {
            assert!(read_as_nobody(&mount, path).is_some());
        }
        scratch.chmod("store/secret", 0o700);
        wait_twice_the_refresh_time();
        for path in &paths {
            assert!(
                NOBODY.run(|| mount.at(path).metadata().is_err()),
                "{through}: {path}"
            );
        }
        assert_eq!(mount.text("@all/X-R/files.txt").lines().count(), 19_999);
        assert_eq!(
            NOBODY.run(|| mount.bytes("@all/X-R/channels/X1:A/9999..10000/data.bin")),
            ramp(19_998, 2)
        );
        scratch.chmod("store/secret", 0o755);
        within(10.0, "opening again", || {
            read_as_nobody(&mount, &paths[0]).is_some()
        });
    }
}

#[test]
#[ignore = "needs root"]
fn after_a_closing_every_path_is_as_in_a_fresh_mount() {
    let scratch = Scratch::new();
    let mut lines = String::new();
    let mut put = |path: String, bytes: Vec<u8>| {
        lines += &format!("{}\n", scratch.put(&path, bytes).display())
    };
    for (number, folder) in ["secret", "open", "open"].into_iter().enumerate() {
        let start = 100 + number as u32;
        put(
            format!("{folder}/X-R-{start}-1.gwf"),
            ramp_file(start, 1, 2),
        );
        put(
            format!("{folder}/X-T-{start}-1.xml"),
            table("end_time:int_4s", &start.to_string()).into(),
        );
        put(
            format!("{folder}/{number}.sft"),
            Sft::nth(number as _, 0, 4).bytes(),
        );
    }
    put("secret/X-ONLY-100-1.gwf".into(), ramp_file(100, 1, 2));
    let list = scratch.put("all.lcf", lines);
    let paths = [
        "@all",
        "@all/X-ONLY",
        "@all/X-R/files.txt",
        "@all/X-R/channels/X1:A",
        "@all/X-R/channels/X1:A/info.json",
        "@all/X-R/channels/X1:A/+1..+1/data.txt",
        "@all/X-R/channels/X1:A/100..103.padded/data.txt",
        "@all/X-R/channels/X1:A/trend=1/data.txt",
        "@all/X-T/tables/t/data.tsv",
        "@all/X-T/tables/t/100..102/data.tsv",
        "@all/H1_1800SFT/timestamps.txt",
        "@all/H1_1800SFT/channels/H1/segments.txt",
    ];
    let look = |mount: &Mount, path: &str| match NOBODY.run(|| mount.at(path).is_dir()) {
        true => Some(names_as_nobody(mount, path).join(" ")),
        false => read_as_nobody(mount, path),
    };
    // Each path has a mount of its own, so that none is saved by another having noticed.
    let mounts = paths.map(|_| Mount::new(&list, "allow_other"));
    let look_at_all = || -> Vec<_> {
        mounts
            .iter()
            .zip(paths)
            .map(|(mount, path)| look(mount, path))
            .collect()
    };
    look_at_all();
    std::thread::sleep(Duration::from_secs(3));
    let before = look_at_all();
    scratch.chmod("secret", 0o700);
    wait_twice_the_refresh_time();
    let fresh = Mount::new(&list, "allow_other");
    for ((path, before), after) in paths.iter().zip(before).zip(look_at_all()) {
        assert_ne!(after, before, "{path}");
        assert_eq!(after, look(&fresh, path), "{path}");
    }
}

#[test]
#[ignore = "needs root"]
fn an_inner_list_whose_folder_is_closed_is_no_longer_used() {
    let scratch = Scratch::with("data/X-R-100-1.gwf", ramp_file(100, 1, 2));
    scratch.put(
        "inner/a.ffl",
        "../data/X-R-100-1.gwf 100 1\n/absent/secret.gwf 101 1\n"
            .replace("..", scratch.at("").to_str().unwrap()),
    );
    let mount = Mount::new(scratch.put("all.ffl", "inner/a.ffl 100 2\n"), "allow_other");
    assert_mentions(&read_as_nobody(&mount, "errors.txt").unwrap(), &["secret"]);
    assert_eq!(names_as_nobody(&mount, "@all"), ["X-R"]);
    scratch.chmod("inner", 0o700);
    wait_twice_the_refresh_time();
    assert_eq!(names_as_nobody(&mount, "@all"), [""; 0]);
    assert_eq!(names_as_nobody(&mount, ""), root_with(&["errors.txt"]));
    let errors = read_as_nobody(&mount, "errors.txt").unwrap();
    assert!(
        errors.contains("a.ffl") && !errors.contains("secret"),
        "{errors}"
    );
}

#[test]
#[ignore = "needs root"]
fn every_folder_on_a_chain_of_links_counts_also_for_stat() {
    let scratch = Scratch::with("x711/name.txt", "text");
    scratch.put("closed/inside.txt", "text");
    scratch.put("team/inside.txt", "text");
    let links = [
        ("hop.txt", "closed/hop"),
        ("up.txt", "closed/../x711/name.txt"),
        ("inside.txt", "closed/inside.txt"),
        ("absent.txt", "closed/absent.txt"),
        ("team.txt", "team/inside.txt"),
        ("direct.txt", "x711/name.txt"),
    ];
    symlink("../x711/name.txt", scratch.at("closed/hop")).unwrap();
    for (link, target) in links {
        symlink(target, scratch.at(link)).unwrap();
    }
    chown(scratch.at("team"), None, Some(60_010)).unwrap();
    for (folder, mode) in [("closed", 0o700), ("x711", 0o711), ("team", 0o750)] {
        scratch.chmod(folder, mode);
    }
    let mount = Mount::new(scratch.at(""), "allow_other");
    let outcome = |path: std::path::PathBuf| {
        let kind = |error: std::io::Error| error.kind();
        NOBODY.run(|| {
            (
                path.metadata().map(|file| file.len()).map_err(kind),
                fs::read(&path).map_err(kind),
            )
        })
    };
    for (link, _) in links {
        // Root goes first, so that the kernel has it all cached.
        shell(&mount.point, "ls -l; cat *.txt");
        assert_eq!(outcome(mount.at(link)), outcome(scratch.at(link)), "{link}");
    }
    assert_eq!(
        outcome(mount.at("hop.txt")).0,
        Err(ErrorKind::PermissionDenied)
    );
    assert_eq!(mount.text("hop.txt"), "text");
    let by_second_group = "setpriv --reuid 60001 --regid 60001 --groups 60010 cat team.txt";
    assert_eq!(shell(&mount.point, by_second_group).out, "text");
}

#[test]
#[ignore = "needs root"]
fn neither_errors_txt_nor_status_json_tells_of_a_closed_folder() {
    let mut block = Sft::nth(0, 0, 4).bytes();
    block[50] ^= 1;
    let scratch = Scratch::with("secret/bad.sft", block);
    let lines = format!(
        "{0}/bad.sft\n{0}/absent.sft\n",
        scratch.at("secret").display()
    );
    let mount = Mount::new(scratch.put("all.lcf", lines), "allow_other");
    assert_eq!(read_as_nobody(&mount, "bad.sft/channels/H1/data.bin"), None);
    let told = || {
        ["errors.txt", ".gwfs/status.json"]
            .map(|path| read_as_nobody(&mount, path).is_some_and(|text| text.contains(".sft")))
    };
    assert_eq!(told(), [true, true]);
    scratch.chmod("secret", 0o700);
    wait_twice_the_refresh_time();
    assert_eq!(told(), [false, false]);
}
