//! An axis of a picture: values to positions, and where its ticks go.
//!
//! plotters' own axes are not used, since they loop or overflow on ranges such as 1e-300 to 1e300.

#[derive(Clone, Copy, PartialEq)]
pub enum Spacing {
    Linear,
    Logarithmic,
}

pub struct Tick {
    pub fraction: f64,
    /// A minor tick has none.
    pub label: Option<String>,
}

#[derive(Clone)]
pub struct Scale {
    low: f64,
    high: f64,
    log: bool,
    pub label: String,
}

/// The least and greatest finite value seen, and the least positive one.
#[derive(Clone, Copy)]
pub struct Extent {
    pub least: f64,
    pub most: f64,
    pub least_positive: f64,
}

impl Extent {
    pub const EMPTY: Self = Self {
        least: f64::INFINITY,
        most: f64::NEG_INFINITY,
        least_positive: f64::INFINITY,
    };

    pub fn covering(values: impl IntoIterator<Item = f64>) -> Self {
        let mut extent = Self::EMPTY;
        for value in values {
            extent.add(value);
        }
        extent
    }

    #[inline]
    pub fn add(&mut self, value: f64) {
        if !value.is_finite() {
            return;
        }
        self.least = self.least.min(value);
        self.most = self.most.max(value);
        if value > 0.0 {
            self.least_positive = self.least_positive.min(value);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.least > self.most
    }

    /// The preferred spacing if nothing is negative and the positive values span at least `ratio`. Else it is linear.
    pub fn spacing(&self, preferred: Spacing, ratio: f64) -> Spacing {
        let suits_logarithms =
            self.least >= 0.0 && self.most > 0.0 && self.most >= ratio * self.least_positive;
        if suits_logarithms {
            preferred
        } else {
            Spacing::Linear
        }
    }
}

impl Scale {
    /// An empty or single-valued extent is widened.
    pub fn new(extent: Extent, spacing: Spacing, label: impl Into<String>) -> Self {
        let log = spacing == Spacing::Logarithmic;
        let (low, high) = if extent.is_empty() {
            (0.0, 1.0)
        } else if log {
            // Twelve decades are as many as can be read.
            (
                extent.least_positive.max(extent.most * 1e-12).log10(),
                extent.most.log10(),
            )
        } else {
            (extent.least.max(-1e307), extent.most.min(1e307))
        };
        let size = low.abs().max(high.abs());
        let is_wide_enough = high - low > size * 1e-13 && high - low > 1e-300;
        let widen = if is_wide_enough {
            0.0
        } else if log || size < 1e-290 {
            1.0
        } else {
            size / 10.0
        };
        Self {
            low: low - widen,
            high: high.max(low) + widen,
            log: log && !extent.is_empty(),
            label: label.into(),
        }
    }

    pub fn linear(low: f64, high: f64, label: impl Into<String>) -> Self {
        Self::new(Extent::covering([low, high]), Spacing::Linear, label)
    }

    pub fn with_margin(mut self) -> Self {
        let margin = (self.high - self.low) / 25.0;
        self.low -= margin;
        self.high += margin;
        self
    }

    /// The place of a value on the scale: 0 at the low end and 1 at the high end. NaN if the value has no place.
    #[inline]
    pub fn fraction(&self, value: f64) -> f64 {
        let value = if !self.log {
            value
        } else if value > 0.0 {
            value.log10()
        } else {
            f64::NAN
        };
        (value - self.low) / (self.high - self.low)
    }

    pub fn value(&self, fraction: f64) -> f64 {
        let value = self.low + fraction * (self.high - self.low);
        if self.log { 10f64.powf(value) } else { value }
    }

    /// About `wanted` ticks with labels, and perhaps minor ones between them.
    pub fn ticks(&self, wanted: f64) -> Vec<Tick> {
        let ticks = self.ticks_up_to(wanted);
        // One label alone, as a low panel may get, gives no scale.
        match ticks.iter().filter(|tick| tick.label.is_some()).count() {
            0 | 1 => self.ticks_up_to(2.0 * wanted),
            _ => ticks,
        }
    }

    fn ticks_up_to(&self, wanted: f64) -> Vec<Tick> {
        let mut ticks = if self.log && self.high - self.low > 1.0 {
            self.decades(wanted)
        } else {
            self.round_values(wanted)
        };
        ticks.retain(|tick| (-1e-9..=1.0 + 1e-9).contains(&tick.fraction));
        ticks
    }

    fn decades(&self, wanted: f64) -> Vec<Tick> {
        let span = self.high - self.low;
        let decades_per_label = (span / wanted).ceil() as i32;
        let last_digit = if span < 8.0 { 9 } else { 1 };
        let mut ticks = Vec::new();
        for power in self.low.floor() as i32..=self.high.ceil() as i32 {
            for digit in 1..=last_digit {
                let scientific = format!("{digit}e{power}");
                let value: f64 = scientific.parse().expect("it is written as a number");
                let has_label = if digit == 1 {
                    power % decades_per_label == 0
                } else {
                    span < 2.5 && (digit == 2 || digit == 5)
                };
                let text = if (-3..=4).contains(&power) {
                    value.to_string()
                } else {
                    scientific
                };
                ticks.push(Tick {
                    fraction: self.fraction(value),
                    label: has_label.then_some(text),
                });
            }
        }
        ticks
    }

    fn round_values(&self, wanted: f64) -> Vec<Tick> {
        let low = self.value(0.0);
        let high = self.value(1.0);
        let rough = (high - low) / wanted;
        let size = low.abs().max(high.abs());
        if !(rough > 0.0 && size.is_finite()) {
            return Vec::new();
        }
        let decade = 10f64.powf(rough.log10().floor());
        let step = decade
            * [1.0, 2.0, 5.0]
                .into_iter()
                .find(|factor| factor * decade >= rough)
                .unwrap_or(10.0);
        let place = (step * 1.01).log10().floor() as i32;
        let power = size.log10().floor() as i32;
        let label = |value: f64| match value {
            0.0 => "0".to_owned(),
            _ if (-3..=5).contains(&power) => format!("{value:.*}", (-place).max(0) as usize),
            _ => format!(
                "{:.*}e{power}",
                (power - place).max(0) as usize,
                value / 10f64.powi(power)
            ),
        };
        let values =
            (0..=2 * wanted as usize).map(|index| ((low / step).ceil() + index as f64) * step);
        values
            .map(|value| Tick {
                fraction: self.fraction(value),
                label: Some(label(value)),
            })
            .collect()
    }
}

/// A number to four significant digits, for a caption.
pub fn significant(value: f64) -> String {
    let scientific = format!("{value:.3e}");
    let rounded: f64 = scientific.parse().expect("it is written as a number");
    match rounded.abs() {
        0.0 | 1e-3..1e6 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: &Scale) -> Vec<String> {
        scale
            .ticks(5.0)
            .into_iter()
            .filter_map(|tick| tick.label)
            .collect()
    }

    #[test]
    fn ticks_are_round_at_any_magnitude() {
        assert_eq!(
            labels(&Scale::linear(0.0, 1.0, "")),
            ["0", "0.2", "0.4", "0.6", "0.8", "1.0"]
        );
        assert_eq!(
            labels(&Scale::linear(-2.1e-22, 2.1e-22, "")),
            ["-2e-22", "-1e-22", "0", "1e-22", "2e-22"]
        );
        assert_eq!(
            labels(&Scale::new(
                Extent::covering([0.0, 8.0, 2e4]),
                Spacing::Logarithmic,
                ""
            )),
            ["10", "100", "1000", "10000"]
        );
    }

    #[test]
    fn a_low_panel_has_two_labels_at_least() {
        for tenths in 1..200 {
            let reach = f64::from(tenths) / 10.0;
            let ticks = Scale::linear(280.0 - reach, 280.0 + reach, "").ticks(3.25);
            assert!((2..=5).contains(&ticks.len()), "{reach}");
        }
    }

    #[test]
    fn every_extent_gives_a_usable_scale() {
        let values = [
            0.0,
            -0.0,
            5e-324,
            1e-300,
            1.0,
            1.0 + f64::EPSILON,
            -7.0,
            f64::MAX,
            f64::MIN,
            f64::NAN,
        ];
        for (a, b) in values.iter().flat_map(|a| values.map(|b| (*a, b))) {
            let extent = Extent::covering([a, b]);
            let scale =
                Scale::new(extent, extent.spacing(Spacing::Logarithmic, 1.0), "").with_margin();
            assert!(
                scale.low < scale.high && (scale.high - scale.low).is_finite(),
                "{a} {b}"
            );
            assert!(scale.ticks(8.0).len() < 120, "{a} {b}");
        }
    }
}
