//! The transfer functions that diaggui draws in its FFT mode, and does not store.
//!
//! From A to B it is conj(csd) / asd_A². DTT's cross spectrum is that of B with A, so the conjugate gives the phase.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::ligolw::Trace;
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    Axis, Dtype, ReadKind, Samples, Scope, Series, Supply, Values, in_whole_units, read_f64s,
};

/// A transfer function for each cross spectrum whose channel A has an ASD, unless the document has that transfer
/// function itself.
pub fn transfer_functions(traces: &[Trace]) -> Vec<Trace> {
    let mut by_name = HashMap::new();
    for trace in traces {
        by_name
            .entry((trace.channel.as_str(), trace.quantity.as_str()))
            .or_insert(trace);
    }
    let mut found = Vec::new();
    for csd in traces {
        // A reference has a number of its own, so nothing tells which ASD was measured with it, and none is found.
        let Some(channel_a) = csd.quantity.strip_prefix("csd_vs_") else {
            continue;
        };
        let quantity = format!("transfer_vs_{channel_a}");
        if let Some(asd) = by_name.get(&(channel_a, "asd"))
            && !by_name.contains_key(&(csd.channel.as_str(), quantity.as_str()))
        {
            let (open_csd, open_asd, name) = (csd.open.clone(), asd.open.clone(), quantity.clone());
            let open = Arc::new(move || divide(open_csd()?, open_asd()?, &name));
            found.push(Trace {
                channel: csd.channel.clone(),
                quantity,
                open,
            });
        }
    }
    found
}

fn divide(csd: Series, asd: Series, quantity: &str) -> Result<Series> {
    if !csd.dtype().is_complex()
        || asd.dtype().is_complex()
        || csd.epoch() != asd.epoch()
        || !same_frequencies(&csd.axes()[0], &asd.axes()[0])?
    {
        let cause = format!(
            "the cross spectrum and the ASD of {} are not of one measurement",
            asd.name()
        );
        return Err(Error::damaged(format_args!(
            "{}/{quantity}: {cause}",
            csd.name()
        )));
    }
    let supply = Supply::stored(
        Arc::new(Ratio {
            csd: csd.clone(),
            asd,
        }),
        0,
    );
    let mut series = csd.with_values(Scope::Stored, Values::new(Dtype::C128, ""), supply);
    let facts = &mut series.description_mut().facts;
    facts.remove("row");
    facts.set(Scope::Channel, "quantity", quantity);
    facts.set(Scope::Stored, "computed_as", "conj(csd) / asd_a^2");
    Ok(series)
}

fn same_frequencies(a: &Axis, b: &Axis) -> Result<bool> {
    Ok(match (a, b) {
        (Axis::Grid(a), Axis::Grid(b)) => a == b,
        (Axis::Listed(a), Axis::Listed(b)) => {
            read_f64s(&*a.values, Dtype::F64, 0..a.len)?
                == read_f64s(&*b.values, Dtype::F64, 0..b.len)?
        }
        _ => false,
    })
}

struct Ratio {
    csd: Series,
    asd: Series,
}

impl Samples for Ratio {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let size = Dtype::C128.size() as usize;
        in_whole_units(size, offset, out, |first, out| {
            let points = first..first + (out.len() / size) as u64;
            let cross = read_f64s(&**self.csd.samples(), self.csd.dtype(), points.clone())?;
            let amplitudes = read_f64s(&**self.asd.samples(), self.asd.dtype(), points)?;
            let parts = cross
                .chunks_exact(2)
                .zip(amplitudes)
                .flat_map(|(z, a)| [z[0] / (a * a), -z[1] / (a * a)]);
            for (out, part) in out.as_chunks_mut().0.iter_mut().zip(parts) {
                *out = part.to_le_bytes();
            }
            Ok(())
        })
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.csd.samples().verified(kind) && self.asd.samples().verified(kind)
    }
}
