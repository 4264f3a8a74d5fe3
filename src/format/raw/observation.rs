//! What a header says was observed: by which beam and feed, and where that pointed.
//!
//! Files of one name may be of different beams or runs. They are joined only if they agree in all of this.

use super::cards::Cards;

/// Two pointings are the same if they are no more degrees apart than this: a minute of arc.
const SAME_POINTING: f64 = 1.0 / 60.0;
const DEGREES_PER_HOUR: f64 = 15.0;
const FEED_CARDS: [&str; 3] = ["FRONTEND", "FEED", "FD_POLN"];

/// A text is empty where there is no such card.
#[derive(Clone)]
pub struct Observation {
    pub telescope: String,
    pub source_name: String,
    pub beam: Option<i32>,
    pub reference_beam: Option<i32>,
    feed: [String; FEED_CARDS.len()],
    pub right_ascension: Angle,
    pub declination: Angle,
    /// Whether the telescope tracks a source. Otherwise the pointing moves, and tells nothing of which observation it
    /// is.
    is_tracking: bool,
}

#[derive(Clone)]
pub struct Angle {
    text: String,
    /// The angle as SIGPROC packs it. None if the text is no angle.
    pub packed: Option<f64>,
    /// Whether the text gave a right ascension in degrees, though it should be in hours.
    was_in_degrees: bool,
}

impl Angle {
    fn new(text: String) -> Self {
        Self {
            packed: packed_angle(&text),
            text,
            was_in_degrees: false,
        }
    }

    /// RA_STR is in degrees if it is too large for hours, or if it repeats RA, which always is.
    fn right_ascension(cards: &Cards) -> Self {
        let mut angle = Self::new(cards.text("RA_STR"));
        let Some(value) = angle.packed.map(unpacked_angle) else {
            return angle;
        };
        let repeats_ra = cards
            .real("RA")
            .is_ok_and(|ra| ra.is_some_and(|ra| value > 0.1 && (ra - value).abs() < 0.01));
        if value >= 24.0 || repeats_ra {
            angle.packed = Some(pack(split_seconds(3600.0 * value / DEGREES_PER_HOUR)));
            angle.was_in_degrees = true;
        }
        angle
    }
}

impl Observation {
    pub fn from_cards(cards: &Cards) -> Self {
        // The cards only describe, and header.txt shows them whatever they hold.
        let beam = |key| match cards.integer(key) {
            Ok(Some(beam @ 0..=0x7fff_ffff)) => Some(beam as i32),
            _ => None,
        };
        let mode = cards.text("TRK_MODE");
        Self {
            telescope: cards.text("TELESCOP"),
            source_name: cards.text("SRC_NAME"),
            beam: beam("BEAM_ID"),
            reference_beam: beam("REFBEAM"),
            feed: FEED_CARDS.map(|key| cards.text(key)),
            right_ascension: Angle::right_ascension(cards),
            declination: Angle::new(cards.text("DEC_STR")),
            is_tracking: mode.is_empty() || mode.eq_ignore_ascii_case("TRACK"),
        }
    }

    /// What makes the two different observations. A card that either lacks does not.
    pub fn difference_from(&self, other: &Self) -> Option<&'static str> {
        let differ = |(own, other): (&String, &String)| {
            !own.is_empty() && !other.is_empty() && !own.eq_ignore_ascii_case(other)
        };
        if self.beam.zip(other.beam).is_some_and(|(a, b)| a != b) {
            Some("beam")
        } else if differ((&self.source_name, &other.source_name)) {
            Some("source")
        } else if self.feed.iter().zip(&other.feed).any(differ) {
            Some("feed")
        } else if self
            .degrees_from(other)
            .is_some_and(|apart| apart > SAME_POINTING)
        {
            Some("pointing")
        } else {
            None
        }
    }

    /// The angle between two pointings. It is exact only for small angles, which is where it matters.
    fn degrees_from(&self, other: &Self) -> Option<f64> {
        let ((own_ra, own_dec), (ra, dec)) = (self.pointing()?, other.pointing()?);
        let along = (own_ra - ra + 180.0).rem_euclid(360.0) - 180.0;
        Some((along * dec.to_radians().cos()).hypot(own_dec - dec))
    }

    /// The direction of the pointing, in degrees.
    fn pointing(&self) -> Option<(f64, f64)> {
        let hours = unpacked_angle(self.right_ascension.packed?);
        let declination = unpacked_angle(self.declination.packed?);
        self.is_tracking
            .then_some((hours * DEGREES_PER_HOUR, declination))
    }

    /// What the header of a filterbank states without knowing it.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (keyword, angle) in [
            ("src_raj", &self.right_ascension),
            ("src_dej", &self.declination),
        ] {
            let text = &angle.text;
            if angle.packed.is_none() {
                warnings.push(format!(
                    "{keyword} is 0: the source gives '{text}', which is no angle"
                ));
            }
            if angle.was_in_degrees {
                warnings.push(format!(
                    "{keyword}: the source's '{text}' is taken to be in degrees, not hours"
                ));
            }
        }
        warnings
    }
}

/// A packed angle in hours or degrees, as FBH5 has it.
pub fn unpacked_angle(packed: f64) -> f64 {
    let size = packed.abs();
    ((size / 1e4).floor() + (size / 1e2 % 1e2).floor() / 60.0 + size % 1e2 / 3600.0)
        .copysign(packed)
}

/// An angle as SIGPROC packs it: `-12:10:58.8` is -121058.8. The last field that is given may have a
/// fraction, so `5.5` and `5:30` are both 53000.
fn packed_angle(text: &str) -> Option<f64> {
    let mut fields = Vec::new();
    for field in text
        .trim_start_matches(['+', '-'])
        .split([':', ' '])
        .filter(|field| !field.is_empty())
    {
        match field.parse::<f64>() {
            Ok(value @ 0.0..1e3) => fields.push(value),
            _ => return None,
        }
    }
    let packed = pack(match fields[..] {
        [whole, minutes, seconds] => (whole, minutes, seconds),
        [whole, minutes] => split_seconds(3600.0 * whole + 60.0 * minutes),
        [whole] => split_seconds(3600.0 * whole),
        _ => return None,
    });
    Some(if text.starts_with('-') {
        -packed
    } else {
        packed
    })
}

fn pack((whole, minutes, seconds): (f64, f64, f64)) -> f64 {
    1e4 * whole + 1e2 * minutes + seconds
}

/// Whole hours or degrees, whole minutes, and seconds.
fn split_seconds(seconds: f64) -> (f64, f64, f64) {
    // Without rounding, 5.1 hours could come out as 5 minutes and 59.999999999 seconds.
    let seconds = (seconds * 1e6).round() / 1e6;
    (
        (seconds / 3600.0).floor(),
        (seconds % 3600.0 / 60.0).floor(),
        seconds % 60.0,
    )
}
