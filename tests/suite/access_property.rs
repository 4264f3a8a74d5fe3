//! Over random trees of modes, ACLs, chains of links and lists, with changes in between: whatever a second user reads through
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
use gwfs_testing::write::table;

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
        symlink(self.by_detour(target), link).unwrap();
    }

    /// A way to `target` through up to two further links, each in any folder.
    fn by_detour(&mut self, mut target: PathBuf) -> PathBuf {
        let mut folders = self.entries();
        folders.retain(|path| path.is_dir() && !path.is_symlink());
        for _ in 0..self.random.u8(..3) {
            self.files_made += 1;
            let hop =
                folders[self.random.usize(..folders.len())].join(format!("hop{}", self.files_made));
            symlink(target, &hop).unwrap();
            target = hop;
        }
        target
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

/// What a user can learn of one path: its size and its markers.
fn learn(user: User, path: &Path) -> (bool, Vec<String>) {
    user.run(|| (path.metadata().is_ok(), markers(path)))
}

/// A list of `count` files, each with a marker of its own. Sixty are reached by detours through a forest, and half
/// of those are named in lists within the list.
struct ListedForest {
    forest: Forest,
    list: PathBuf,
    /// The start of each of the sixty, its path as it is listed, and the inner list that has it.
    watched: Vec<(usize, PathBuf, Option<PathBuf>)>,
}

impl ListedForest {
    fn grow(seed: u64, count: usize) -> Self {
        let mut forest = Forest::grow(seed);
        let mut folders = forest.entries();
        folders.retain(|path| path.is_dir() && !path.is_symlink());
        fs::create_dir(forest.scratch.at("links")).unwrap();
        let mut lines = String::new();
        let mut watched = Vec::new();
        for start in 0..count {
            let name = format!("X-L-{start}-1.xml");
            let text = table(
                "end_time:int_4s s:lstring",
                &format!("{start},marker{start}end"),
            );
            if start % (count / 60) != 0 {
                lines += &format!(
                    "{}\n",
                    forest.scratch.put(&format!("bulk/{name}"), text).display()
                );
                continue;
            }
            let [folder, other] = [(); 2].map(|()| &folders[forest.random.usize(..folders.len())]);
            fs::write(folder.join(&name), text).unwrap();
            let link = forest.scratch.at("links").join(&name);
            symlink(forest.by_detour(folder.join(&name)), &link).unwrap();
            let inner = forest
                .random
                .bool()
                .then(|| other.join(format!("{start}.ffl")));
            if let Some(inner) = &inner {
                fs::write(inner, link.to_str().unwrap()).unwrap();
            }
            lines += &format!("{}\n", inner.as_ref().unwrap_or(&link).display());
            watched.push((start, link, inner));
        }
        let list = forest.scratch.put("all.ffl", lines);
        Self {
            forest,
            list,
            watched,
        }
    }

    /// It starts open, so that there is much to take away.
    fn open_all(&self) {
        shell(self.forest.scratch.at(""), "chmod -R a+rX source outside");
    }

    fn change_permissions(&mut self) {
        let mut entries = self.forest.entries();
        entries.retain(|path| !path.is_symlink());
        let folders: Vec<_> = entries
            .iter()
            .filter(|path| path.is_dir())
            .cloned()
            .collect();
        for among in [&entries, &entries, &entries, &folders, &folders].repeat(2) {
            let path = &among[self.forest.random.usize(..among.len())];
            self.forest.set_access(path);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn what_is_taken_away_from_a_warm_list_is_closed_on_every_path() {
    let (mut reads, mut taken_away) = (0, 0);
    for (seed, count) in [(0, 60), (1, 60), (2, 120), (3, 6000)] {
        let mut listed = ListedForest::grow(seed, count);
        listed.open_all();
        let mount = Mount::new(&listed.list, "allow_other");
        let user = USERS[seed as usize % USERS.len()];
        let mut read_before = HashSet::new();
        for round in 0..4 {
            let mut denied = HashSet::new();
            let mut read = HashSet::new();
            // The order decides which request is the first to meet a closed file.
            listed.forest.random.shuffle(&mut listed.watched);
            let whole = mount.at("@all/X-L/tables/t/data.tsv");
            if round % 2 == 1 {
                read.extend(learn(user, &whole).1);
            }
            for (start, link, inner) in &listed.watched {
                let knows_name = inner
                    .as_ref()
                    .is_none_or(|inner| user.run(|| File::open(inner).is_ok()));
                let (may_stat, in_source) = learn(user, link);
                if !knows_name || in_source.is_empty() {
                    denied.insert(start.to_string());
                }
                let entry = mount.at(&format!("X-L-{start}-1.xml"));
                // Root goes before the user, so that the kernel has even the closed files cached.
                markers(&entry.join("tables/t/data.tsv"));
                assert!(
                    !learn(user, &entry).0 || (knows_name && may_stat),
                    "seed {seed}, round {round}: stat of {start}"
                );
                read.extend(learn(user, &entry.join("tables/t/data.tsv")).1);
                read.extend(
                    learn(
                        user,
                        &mount.at(&format!("@all/X-L/tables/t/{start}..+1/data.tsv")),
                    )
                    .1,
                );
            }
            read.extend(learn(user, &whole).1);
            let leaked: Vec<_> = read.intersection(&denied).collect();
            assert!(
                leaked.is_empty(),
                "seed {seed}, round {round}: {user:?} read {leaked:?}"
            );
            assert!(
                read.len() >= count - 60,
                "seed {seed}, round {round}: the open files are lost"
            );
            reads += read.len() - (count - 60);
            taken_away += read_before.intersection(&denied).count();
            read_before = read;
            listed.change_permissions();
            std::thread::sleep(std::time::Duration::from_secs(2));
        }
    }
    assert!(reads > 200 && taken_away > 40, "{reads} {taken_away}");
}
