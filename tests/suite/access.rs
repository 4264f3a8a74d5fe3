//! What a second user can and cannot read.

use std::os::unix::fs::{chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;

use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::{Sft, ramp};

const NOBODY: u32 = 65534;

fn as_nobody(script: &str) -> Ran {
    command("sh")
        .args(["-c", script])
        .uid(NOBODY)
        .gid(NOBODY)
        .current_dir("/")
        .output()
        .expect("only root can become another user")
        .into()
}

fn can_read(path: impl AsRef<Path>) -> bool {
    as_nobody(&format!("cat '{}'", path.as_ref().display())).code == 0
}

/// Files from GPS 100 on: public, private, in a private folder, for the group alone, and behind a link that leaves.
fn archive() -> Scratch {
    let scratch = Scratch::new();
    for (folder, start) in [
        ("source", 100),
        ("source", 101),
        ("source/private", 102),
        ("source", 103),
        ("outside", 104),
        ("closed", 105),
    ] {
        scratch.put(
            &format!("{folder}/X-R-{start}-1.gwf"),
            ramp_file(start, 1, 2),
        );
    }
    for (path, mode) in [
        ("source/X-R-101-1.gwf", 0o600),
        ("source/private", 0o700),
        ("source/X-R-103-1.gwf", 0o640),
        ("closed", 0o700),
    ] {
        scratch.chmod(path, mode);
    }
    chown(scratch.at("source/X-R-103-1.gwf"), None, Some(NOBODY))
        .expect("only root can give a file away");
    for (link, target) in [
        ("X-R-104-1.gwf", "../outside/X-R-104-1.gwf"),
        ("X-R-105-1.gwf", "../closed/X-R-105-1.gwf"),
        ("inward.gwf", "private/X-R-102-1.gwf"),
    ] {
        symlink(target, scratch.at("source").join(link)).unwrap();
    }
    scratch
}

#[test]
#[ignore = "needs root"]
fn a_mount_is_private_by_default() {
    let scratch = archive();
    let mount = Mount::new(scratch.at("source"), "");
    assert!(
        !can_read(mount.at("X-R-100-1.gwf/header.json"))
            && !can_read(mount.at(".gwfs/status.json"))
    );
    assert_eq!(
        std::fs::read(mount.at("@all/X-R/channels/X1:A/100..106/data.bin")).unwrap(),
        ramp(200, 12)
    );
}

#[test]
#[ignore = "needs root"]
fn with_allow_other_nobody_reads_more_than_in_the_source() {
    let scratch = archive();
    for (options, joined) in [("allow_other", 1), ("allow_other,follow-symlinks", 2)] {
        let mount = Mount::new(scratch.at("source"), options);
        for name in [
            "X-R-100-1.gwf",
            "X-R-101-1.gwf",
            "private/X-R-102-1.gwf",
            "X-R-103-1.gwf",
            "X-R-104-1.gwf",
            "X-R-105-1.gwf",
            "inward.gwf",
        ] {
            let (path, followed) = (
                mount.at(name).join("channels/X1:A/data.bin"),
                joined == 2 || !name.contains("104"),
            );
            // The owner goes first, so that the kernel has it all cached.
            std::fs::read(&path).ok();
            assert_eq!(
                can_read(path),
                followed && can_read(scratch.at("source").join(name)),
                "{options}: {name}"
            );
        }
        let files = as_nobody(&format!(
            "cut -f1 {}",
            mount.at("@all/X-R/files.txt").display()
        ))
        .out;
        assert_eq!(
            files.lines().collect::<Vec<_>>(),
            ["X-R-100-1.gwf", "X-R-104-1.gwf"][..joined]
        );
        assert!(
            !can_read(mount.at("private/@all/X-R/files.txt"))
                && !can_read(mount.at("@all/X-R/channels/X1:A/101..102/data.bin"))
        );
        assert_mentions(
            &as_nobody(&format!("touch {}", mount.at("new").display())).err,
            &["Read-only"],
        );
    }
}

#[test]
#[ignore = "needs root"]
fn what_is_closed_later_or_above_the_source_is_closed_in_the_mount() {
    let scratch = archive();
    assert!(!can_read(
        Mount::new(scratch.at("closed/X-R-105-1.gwf"), "allow_other").at("header.json")
    ));
    assert!(!can_read(
        Mount::new(scratch.put("a.ffl", "closed/X-R-105-1.gwf"), "allow_other")
            .at("X-R-105-1.gwf/header.json")
    ));
    let mount = Mount::new(scratch.at("source"), "allow_other");
    let paths = [
        "X-R-100-1.gwf/channels/X1:A/data.bin",
        "@all/X-R/channels/X1:A/100..101/data.bin",
    ]
    .map(|path| mount.at(path));
    assert!(paths.iter().all(can_read));
    scratch.chmod("source/X-R-100-1.gwf", 0o600);
    within(2.0, "closing", || !paths.iter().any(can_read));
}

/// Gives a file or folder a POSIX list that lets everyone read and search it, except one user.
pub fn deny_by_acl(path: &Path, uid: u32) {
    // After the version come tag, permissions and id for the owner, the user, the group, the mask and others.
    let mut list = 2u32.to_le_bytes().to_vec();
    for (tag, permissions, id) in [
        (1u16, 7u16, !0),
        (2, 0, uid),
        (4, 5, !0),
        (0x10, 5, !0),
        (0x20, 5, !0),
    ] {
        list.extend(
            [
                &tag.to_le_bytes()[..],
                &permissions.to_le_bytes(),
                &id.to_le_bytes(),
            ]
            .concat(),
        );
    }
    rustix::fs::setxattr(
        path,
        "system.posix_acl_access",
        &list,
        rustix::fs::XattrFlags::empty(),
    )
    .expect("the temporary folder's filesystem must have POSIX ACLs");
}

#[test]
#[ignore = "needs root"]
fn a_user_whom_an_acl_denies_reads_nothing() {
    for denied in ["source/sub/X-R-200-1.gwf", "source/sub", "source", ""] {
        let scratch = Scratch::with("source/sub/X-R-200-1.gwf", ramp_file(200, 1, 2));
        let mount = Mount::new(scratch.at("source"), "allow_other");
        let paths = [
            "sub/X-R-200-1.gwf/channels/X1:A/data.bin",
            "@all/X-R/channels/X1:A/200..201/data.bin",
        ];
        assert!(paths.iter().all(|path| can_read(mount.at(path))));
        deny_by_acl(&scratch.at(denied), NOBODY);
        assert!(!can_read(scratch.at("source/sub/X-R-200-1.gwf")));
        within(2.0, denied, || {
            !paths.iter().any(|path| can_read(mount.at(path)))
        });
        assert_eq!(
            mount.bytes(paths[0]),
            ramp(400, 2),
            "the owner still reads it"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_held_folder_does_not_lead_into_the_closed_one_that_replaces_it() {
    for target in ["private", "../closed"] {
        let scratch = archive();
        scratch.put("source/open/inner/public.txt", "public");
        scratch.put(&format!("source/{target}/inner/secret.txt"), "secret");
        let mount = Mount::new(scratch.at("source"), "allow_other,follow-symlinks");
        let user = User::new(NOBODY, NOBODY);
        let held = user.run(|| std::fs::File::open(mount.at("open/inner")).unwrap());
        std::fs::rename(scratch.at("source/open"), scratch.at("source/moved")).unwrap();
        symlink(target, scratch.at("source/open")).unwrap();
        // Once while the kernel still trusts what it knows of the folder, and once after.
        for pause in [0, 1100] {
            std::thread::sleep(std::time::Duration::from_millis(pause));
            let opened = user.run(|| {
                rustix::fs::openat(&held, "secret.txt", rustix::fs::OFlags::RDONLY, 0.into())
            });
            assert_eq!(opened.err(), Some(rustix::io::Errno::STALE));
            assert!(!can_read(mount.at("open/inner/secret.txt")));
        }
    }
}

#[test]
#[ignore = "needs root"]
fn status_names_only_files_that_everyone_may_read() {
    let (scratch, mut block) = (archive(), Sft::nth(0, 0, 4).bytes());
    block[50] ^= 1;
    let mount = Mount::new(scratch.at("source"), "allow_other");
    for name in ["public.sft", "private/secret.sft"] {
        scratch.put(&format!("source/{name}"), &block);
        assert_eq!(
            mount.errno(&format!("{name}/channels/H1/data.bin")),
            Some(libc::EIO)
        );
    }
    assert_eq!(
        mount.errno("private/@all/H1_1800SFT/channels/H1/data.bin"),
        Some(libc::EIO)
    );
    let status = as_nobody(&format!("cat {}", mount.at(".gwfs/status.json").display())).out;
    assert!(
        status.contains("public.sft") && !status.contains("secret"),
        "{status}"
    );
}

#[test]
#[ignore = "needs root"]
fn a_user_who_cannot_mount_is_told_why_and_can_still_browse() {
    let scratch = archive();
    std::fs::copy(GWFS, scratch.at("gwfs")).unwrap();
    std::fs::create_dir(scratch.at("mnt")).unwrap();
    let prefix = format!(
        "cd {}; export FUSERMOUNT_PATH=/absent; ./gwfs",
        scratch.at("").display()
    );
    let lack = if as_nobody("test -r /dev/fuse -a -w /dev/fuse").code == 0 {
        "fusermount3 is missing"
    } else {
        "/dev/fuse is closed to you"
    };
    assert_mentions(
        &as_nobody(&format!("{prefix} mount source mnt")).err,
        &[lack, "`gwfs ls` and `gwfs cat` need neither"],
    );
    assert_eq!(
        as_nobody(&format!("{prefix} ls source/X-R-100-1.gwf/channels")).out,
        "X1:A\n"
    );
    assert_mentions(
        &as_nobody(&format!("{prefix} ls source/X-R-101-1.gwf")).err,
        &["Permission denied"],
    );
    for closed in [
        "source/X-R-101-1.gwf",
        "source/private",
        "closed/X-R-105-1.gwf",
    ] {
        assert_eq!(
            as_nobody(&format!("{prefix} check {closed}")).code,
            1,
            "{closed}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn an_original_is_as_closed_as_its_file() {
    let scratch = archive();
    let mount = Mount::new(scratch.at("source"), "allow_other");
    for (path, is_open) in [
        ("X-R-100-1.gwf", true),
        ("X-R-101-1.gwf", false),
        ("private/X-R-102-1.gwf", false),
        ("X-R-103-1.gwf", true),
        ("X-R-104-1.gwf", false),
        ("X-R-105-1.gwf", false),
        ("inward.gwf", false),
    ] {
        let name = path.rsplit('/').next().unwrap();
        for way in [format!("@files/{path}"), format!("{path}/original/{name}")] {
            assert_eq!(can_read(mount.at(&way)), is_open, "{way}");
        }
    }
    assert_eq!(mount.text("@all/X-R/files.ffl").lines().count(), 1);
    scratch.chmod("source/X-R-100-1.gwf", 0o600);
    for way in [
        "@files/X-R-100-1.gwf",
        "X-R-100-1.gwf/original/X-R-100-1.gwf",
    ] {
        within(3.0, "the file is closed", || !can_read(mount.at(way)));
    }
}
