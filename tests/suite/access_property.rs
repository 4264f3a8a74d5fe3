//! Over random trees of modes, ACLs and links, with renames in between: whatever a second user reads through
//! the mount, they can read in the source.
//!
//! Each file holds its own number, so a read tells which file it came from, by whatever path it was reached.
//! The kernel, asked as that user, is the judge of what the source allows.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::access::deny_by_acl;
use crate::support::*;
use crate::write::table;

const USERS: [User; 3] = [
    User::new(60001, 60001),
    User::new(60002, 60001),
    User::new(60003, 60003),
];
const FOLDER_NAMES: [&str; 3] = ["a", "b", "c"];
const FILE_NAMES: [&str; 3] = ["plain", "X-T-1-1.xml", "X-T-2-1.xml"];

/// The top folder holds `source` and `outside`, which links may lead to.
struct Forest {
    scratch: Scratch,
    random: Rng,
    files_made: u32,
}

impl Forest {
    fn grow(seed: u64) -> Self {
        let mut forest = Self {
            scratch: Scratch::new(),
            random: Rng::with_seed(seed),
            files_made: 0,
        };
        for top in ["source", "outside"] {
            forest.make_folder(&forest.scratch.at(top), 2);
        }
        forest.scratch.chmod("source", 0o755);
        for _ in 0..4 {
            forest.replace_by_link();
        }
        forest
    }

    fn make_folder(&mut self, path: &Path, levels: u32) {
        fs::create_dir(path).unwrap();
        for name in FILE_NAMES {
            self.files_made += 1;
            let marker = format!("marker{}end", self.files_made);
            let text = if name == "plain" {
                marker
            } else {
                table("s:lstring", &marker)
            };
            fs::write(path.join(name), text).unwrap();
            self.set_access(&path.join(name));
        }
        for name in FOLDER_NAMES.iter().filter(|_| levels > 0) {
            self.make_folder(&path.join(name), levels - 1);
        }
        self.set_access(path);
    }

    fn set_access(&mut self, path: &Path) {
        let someone = USERS[self.random.usize(..USERS.len())];
        let owner = self.random.choice([0, 0, someone.uid]);
        chown(path, owner, self.random.choice([0, someone.gid])).unwrap();
        let any_mode = self.random.u32(..0o1000);
        let mode = self.random.choice([
            0o755, 0o755, 0o755, 0o755, 0o750, 0o700, 0o711, 0o705, any_mode,
        ]);
        fs::set_permissions(path, fs::Permissions::from_mode(mode.unwrap())).unwrap();
        if self.random.u8(..10) == 0 {
            deny_by_acl(path, USERS[self.random.usize(..USERS.len())].uid);
        }
    }

    /// Every entry below the two tops. Links are not followed.
    fn entries(&self) -> Vec<PathBuf> {
        let found = shell(
            self.scratch.at(""),
            "find source outside -mindepth 1 | LC_ALL=C sort",
        )
        .out;
        found.lines().map(|line| self.scratch.at(line)).collect()
    }

    /// Two files or two folders, neither of them inside the other.
    fn pick_pair(&mut self) -> (PathBuf, PathBuf) {
        let entries = self.entries();
        let names = if self.random.u8(..4) == 0 {
            FILE_NAMES
        } else {
            FOLDER_NAMES
        };
        let alike: Vec<&PathBuf> = entries
            .iter()
            .filter(|path| names.iter().any(|name| path.ends_with(name)))
            .collect();
        loop {
            let [first, second] = [(); 2].map(|()| alike[self.random.usize(..alike.len())].clone());
            if !first.starts_with(&second) && !second.starts_with(&first) {
                return (first, second);
            }
        }
    }

    fn replace_by_link(&mut self) {
        let (link, target) = self.pick_pair();
        self.files_made += 1;
        fs::rename(
            &link,
            self.scratch
                .at(&format!("outside/moved{}", self.files_made)),
        )
        .unwrap();
        symlink(target, link).unwrap();
    }

    fn change(&mut self) {
        let (first, second) = self.pick_pair();
        match self.random.u8(..3) {
            0 => self.replace_by_link(),
            1 if !first.is_symlink() => self.set_access(&first),
            _ => {
                let (here, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
                rustix::fs::renameat_with(here, first, here, second, exchange).unwrap();
            }
        }
    }

    fn readable_in_source(&self, user: User) -> HashSet<String> {
        let entries = self.entries();
        user.run(|| entries.iter().flat_map(|path| markers(path)).collect())
    }
}

/// The markers in a file, or none if it cannot be read.
fn markers(path: &Path) -> Vec<String> {
    let mut text = String::new();
    if File::open(path)
        .and_then(|mut file| file.read_to_string(&mut text))
        .is_err()
    {
        return Vec::new();
    }
    text.split("marker")
        .skip(1)
        .map(|rest| rest.split("end").next().unwrap().to_owned())
        .collect()
}

/// Tries every name, listed or not, and keeps each folder that opens.
fn explore(folder: &Path, levels: u32, found: &mut HashSet<String>, held: &mut Vec<File>) {
    for name in FILE_NAMES {
        found.extend(markers(&folder.join(name)));
        found.extend(markers(&folder.join(name).join("tables/t/data.tsv")));
    }
    found.extend(markers(&folder.join("@all/X-T/tables/t/data.tsv")));
    held.extend(File::open(folder));
    for name in FOLDER_NAMES.iter().filter(|_| levels > 0) {
        explore(&folder.join(name), levels - 1, found, held);
    }
}

#[test]
#[ignore = "needs root"]
fn whatever_a_second_user_reads_through_the_mount_they_can_read_in_the_source() {
    let (mut reads, mut reads_by_held, mut closed) = (0, 0, 0);
    for seed in 0..12 {
        let mut forest = Forest::grow(seed);
        let options = if seed % 2 == 0 {
            "allow_other"
        } else {
            "allow_other,follow-symlinks"
        };
        let mount = Mount::new(forest.scratch.at("source"), options);
        let user = USERS[seed as usize % USERS.len()];
        // A change may take two seconds to show, so what was open a moment ago is allowed too.
        let mut allowed = HashSet::new();
        let mut held: Vec<File> = Vec::new();
        for round in 0..8 {
            if round == 7 && seed < 3 {
                std::thread::sleep(std::time::Duration::from_secs(2));
                allowed.clear();
            }
            allowed.extend(forest.readable_in_source(user));
            let (mut by_path, mut by_held) = (HashSet::new(), HashSet::new());
            user.run(|| {
                for folder in &held {
                    explore(
                        format!("/proc/self/fd/{}", folder.as_raw_fd()).as_ref(),
                        1,
                        &mut by_held,
                        &mut Vec::new(),
                    );
                }
            });
            // Root goes before the user, so that the kernel and the daemon have even the closed files cached.
            let mut by_root = HashSet::new();
            explore(&mount.point, 3, &mut by_root, &mut Vec::new());
            user.run(|| explore(&mount.point, 2, &mut by_path, &mut held));
            let leaked: Vec<_> = by_path
                .union(&by_held)
                .filter(|marker| !allowed.contains(*marker))
                .collect();
            assert!(
                leaked.is_empty(),
                "seed {seed}, round {round}: {user:?} read {leaked:?}"
            );
            reads += by_path.len();
            reads_by_held += by_held.len();
            closed += by_root.difference(&allowed).count();
            for _ in 0..3 {
                forest.change();
            }
        }
    }
    assert!(
        reads > 300 && reads_by_held > 300 && closed > 300,
        "{reads} {reads_by_held} {closed}"
    );
}
