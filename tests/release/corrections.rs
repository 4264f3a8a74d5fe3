//! The results of a release that were wrong, and have been corrected.

pub struct Correction {
    /// A reported break is excused if it holds all of these.
    pub parts: &'static [&'static str],
    pub reason: &'static str,
}

pub const CORRECTIONS: &[Correction] = &[];
