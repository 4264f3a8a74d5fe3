//! The results of a release that were wrong, and have been corrected.

pub struct Correction {
    /// A reported break is excused if it holds all of these.
    pub parts: &'static [&'static str],
    pub reason: &'static str,
}

pub const CORRECTIONS: &[Correction] = &[Correction {
    parts: &["filterbank/", ".input_divided_by was 7.0, and is 127.0"],
    reason: "rawspec widens 4-bit values to 8 bits and divides by 127, so 4-bit filterbanks were 329 times too high",
}];
