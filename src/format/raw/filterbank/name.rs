//! The name of a filterbank, which says all that it holds: `[PREFIX.]f<F>-i<I>[-p4|-stokes][-down].fil` or `.h5`.

use gwfs_base::error::{Error, ErrorKind, Result};

#[derive(Clone, Copy, PartialEq)]
pub struct Resolution {
    pub fft_len: u64,
    pub summed: u64,
}

/// What is made of the two polarisations.
#[derive(Clone, Copy, PartialEq)]
pub enum Products {
    TotalPower,
    /// XX*, YY*, Re XY* and Im XY*.
    Cross,
    /// I, Q, U and V.
    Stokes,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FileKind {
    Sigproc,
    Fbh5,
}

#[derive(Clone, Copy)]
pub struct FilterbankName {
    pub resolution: Resolution,
    pub products: Products,
    /// Whether frequency falls along the channels, whatever the sideband.
    pub is_descending: bool,
    pub container: FileKind,
}

pub const FORM: &str = "[PREFIX.]f<F>-i<I>[-p4|-stokes].fil or .h5, for any FFT length F and any count I of spectra summed";
pub const DESCENDING: &str =
    "-down before the extension gives falling frequency, which pulsar tools need";

impl Products {
    pub fn count(self) -> u64 {
        if self == Self::TotalPower { 1 } else { 4 }
    }
}

impl Resolution {
    /// A resolution that makes a picture about square. It fits however few the rows are.
    pub fn square_for(rows: u64) -> Self {
        let fft_len = 1 << (rows.max(1).ilog2() / 2).min(10);
        Self {
            fft_len,
            summed: (rows / fft_len / 256).max(1),
        }
    }

    pub fn stem(self) -> String {
        format!("f{}-i{}", self.fft_len, self.summed)
    }

    fn parse(text: &str) -> Option<Self> {
        let (fft_len, summed) = text.strip_prefix('f')?.split_once("-i")?;
        let number = |text: &str| match text.parse::<u64>() {
            Ok(number @ 1..) if number.to_string() == text => Some(number),
            _ => None,
        };
        Some(Self {
            fft_len: number(fft_len)?,
            summed: number(summed)?,
        })
    }
}

impl FilterbankName {
    pub fn parse(name: &str) -> Result<Self> {
        let (stem, container) = match name.rsplit_once('.') {
            Some((stem, "fil")) => (stem, FileKind::Sigproc),
            Some((stem, "h5")) => (stem, FileKind::Fbh5),
            _ => return Err(Error::not_found(name)),
        };
        let stem = stem.rsplit_once('.').map_or(stem, |(_prefix, rest)| rest);
        let without_down = stem.strip_suffix("-down");
        let stem = without_down.unwrap_or(stem);
        let (stem, products) = match stem.rsplit_once('-') {
            Some((stem, "p4")) => (stem, Products::Cross),
            Some((stem, "stokes")) => (stem, Products::Stokes),
            _ => (stem, Products::TotalPower),
        };
        match Resolution::parse(stem) {
            Some(resolution) => Ok(Self {
                resolution,
                products,
                is_descending: without_down.is_some(),
                container,
            }),
            None => Err(Error::new(
                ErrorKind::NotFound,
                format_args!(
                    "{name}: a filterbank is named {FORM}, from 1 on and with no leading zeros; {DESCENDING}"
                ),
            )),
        }
    }
}
