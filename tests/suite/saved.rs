//! A saved index for tests: filling it, harming it, and taking a view through it in each state that it can be in.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::support::*;

pub struct Index(Scratch);

impl Index {
    pub fn new() -> Self {
        Self(Scratch::new())
    }

    #[track_caller]
    pub fn of(source: impl AsRef<Path>) -> Self {
        let index = Self::new();
        let ran = index.fill(source);
        assert_eq!(ran.code, 0, "{}", ran.err);
        index
    }

    pub fn folder(&self) -> PathBuf {
        self.0.at("index")
    }

    pub fn file(&self) -> PathBuf {
        self.folder().join("gwfs-index.sqlite")
    }

    pub fn option(&self) -> String {
        format!("index={}", self.folder().display())
    }

    pub fn fill(&self, source: impl AsRef<Path>) -> Ran {
        gwfs([
            "index",
            source.as_ref().to_str().unwrap(),
            "-o",
            &self.option(),
        ])
    }

    /// Each view stands for a new process. What it has learnt is written when it is dropped.
    pub fn view(&self, source: impl AsRef<Path>, options: &str) -> View {
        View::of(source, &format!("{},{options}", self.option()))
    }

    pub fn len(&self) -> u64 {
        fs::metadata(self.file()).unwrap().len()
    }

    pub fn holds(&self, text: &str) -> bool {
        memchr::memmem::find(&fs::read(self.file()).unwrap(), text.as_bytes()).is_some()
    }

    /// Flips bits in bytes that are in use, since most of a small database is zeros.
    pub fn harm(&self, random: &mut Rng) {
        let mut bytes = fs::read(self.file()).unwrap();
        let used = Vec::from_iter((0..bytes.len()).filter(|at| bytes[*at] != 0));
        for _ in 0..random.usize(1..12) {
            bytes[used[random.usize(..used.len())]] ^= 1 << random.u8(..8);
        }
        fs::write(self.file(), bytes).unwrap();
    }
}

/// Nothing is saved of a file that was written within the last tick of its clock.
pub fn let_settle() {
    std::thread::sleep(std::time::Duration::from_millis(20));
}

/// With no index, and then with one that is empty, filled by reading, filled ahead, and damaged.
pub fn in_each_state(
    source: impl AsRef<Path>,
    random: &mut Rng,
    mut check: impl FnMut(&View, &mut Rng),
) {
    let source = source.as_ref();
    check(&View::of(source, "index="), random);
    let index = Index::new();
    let_settle();
    for _cold_and_warm in 0..2 {
        check(&index.view(source, ""), random);
    }
    index.fill(source);
    check(&index.view(source, ""), random);
    index.harm(random);
    check(&index.view(source, ""), random);
}

pub fn warnings(view: &View) -> String {
    view.json(".gwfs/status.json")["recent_errors"].to_string()
}
