//! The results of a release that were wrong, and have been corrected.

pub struct Correction {
    /// The releases that gave the wrong result. The snapshot of any other release still holds that result.
    pub releases: &'static [&'static str],
    /// A reported break is excused if it holds all of these.
    pub parts: &'static [&'static str],
    pub reason: &'static str,
}

pub const CORRECTIONS: &[Correction] = &[
    Correction {
        releases: &["843af33"],
        parts: &["filterbank/", ".input_divided_by was 7.0, and is 127.0"],
        reason: "rawspec widens 4-bit values to 8 bits and divides by 127, so 4-bit filterbanks were 329 times too high",
    },
    Correction {
        releases: &["843af33", "a7e805d"],
        parts: &[
            "/@all/",
            ".described_by was \"frames/X-X1_DEMO-1400000000-8.gwf\", and is \"frames/",
        ],
        reason: "a slice was described by the first file of its data set, even if it had no sample from that file",
    },
    Correction {
        releases: &["843af33"],
        parts: &["/@all/", "/X-X1_LOCKED-", ".gwf .s"],
        reason: "the native file of a joined ADC channel lacked its dataValid",
    },
    Correction {
        releases: &["843af33"],
        parts: &["/@all/", "/X-X1_SEISMIC_Z-", ".gwf .s"],
        reason: "the native file of a joined ADC channel lacked its slope, bias and dataValid",
    },
    Correction {
        releases: &["843af33"],
        parts: &[".sft .s"],
        reason: "a native SFT file lost the comments of its source",
    },
    Correction {
        releases: &["a7e805d"],
        parts: &["/resample=", "/data.bin .approximately"],
        reason: "resampling left no noise at the new Nyquist frequency, which broke every matched filter",
    },
    Correction {
        releases: &["a7e805d"],
        parts: &["/bandpass=35..350/", "data.bin .approximately"],
        reason: "the upper skirt of a band was wider than a quarter of the band",
    },
    Correction {
        releases: &["a7e805d"],
        parts: &["/bandpass=60..80/"],
        reason: "the skirts of a band under an octave were wider than a quarter of it, so its filter is longer now",
    },
    Correction {
        releases: &["a7e805d"],
        parts: &["/whiten/", "data.bin .approximately"],
        reason: "whitening took a plain mean for the level, so a strong line left an offset; it is weighted now",
    },
    Correction {
        releases: &["843af33", "a7e805d", "3d210f8"],
        parts: &[".gwf .s"],
        reason: "a native frame file lacked its checksums, so FrCheck called it corrupt, and did not say where it came from",
    },
    Correction {
        releases: &["a7e805d", "3d210f8"],
        parts: &["/data.h5 .s"],
        reason: "data.h5 did not say where it came from",
    },
    Correction {
        releases: &["843af33", "a7e805d", "3d210f8"],
        parts: &[".raw is no longer listed"],
        reason: "the name of a native RAW file lacked its time, so slices overwrote each other; the old name still opens",
    },
];
