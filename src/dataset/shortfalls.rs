//! The files that a join could use only in part, or not at all.

use hashbrown::HashSet;

use super::Members;
use gwfs_base::error::{Error, Problems, Result};

pub struct Shortfalls<'a> {
    members: &'a dyn Members,
    /// The lines of errors.txt. They begin with the folders that were left out.
    pub problems: Problems,
    /// The files that may hold data that the join lacks.
    lacking: Vec<(usize, Error)>,
}

impl<'a> Shortfalls<'a> {
    pub fn new(members: &'a dyn Members) -> Self {
        Self {
            members,
            problems: members.left_out().clone(),
            lacking: Vec::new(),
        }
    }

    /// `opened` is the inner result of [`catch_unusable`](super::catch_unusable).
    pub fn note_if_unusable<T>(&mut self, member: usize, opened: Result<T>) -> Option<T> {
        match opened {
            Ok(file) => Some(file),
            Err(error) => {
                self.problems.push(error.clone());
                self.lacking.push((member, error));
                None
            }
        }
    }

    /// Notes a file that has an errors.txt, though none of its data is lost.
    pub fn note_damaged(&mut self, member: usize) {
        self.problems.push(self.partly_joined(member));
    }

    pub fn note_incomplete(&mut self, member: usize) {
        self.note_damaged(member);
        self.lacking.push((member, self.partly_joined(member)));
    }

    fn partly_joined(&self, member: usize) -> Error {
        Error::damaged(format_args!(
            "{}: only what is whole is joined; see its errors.txt",
            self.members.path(member)
        ))
    }

    /// Why a gap in the join may be none in the data. A file that has a sound copy of the same name is no reason.
    pub fn padding_refusal(&self) -> Option<Error> {
        if self.lacking.is_empty() {
            return self.members.left_out().first().cloned();
        }
        let lacking: HashSet<usize> = self.lacking.iter().map(|(member, _)| *member).collect();
        let sound = (0..self.members.len()).filter(|member| !lacking.contains(member));
        let sound_names: HashSet<String> =
            sound.map(|member| self.members.file_name(member)).collect();
        let without_copy = self
            .lacking
            .iter()
            .find(|(member, _)| !sound_names.contains(&self.members.file_name(*member)));
        without_copy
            .map(|(_, error)| error)
            .or(self.members.left_out().first())
            .cloned()
    }
}
