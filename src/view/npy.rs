//! numpy's .npy format, version 1.0.

use std::sync::Arc;

use crate::model::{Dtype, Node, Samples};

pub fn file(dtype: Dtype, shape: &[u64], samples: Arc<dyn Samples>) -> Node {
    let dimensions: Vec<String> = shape.iter().map(u64::to_string).collect();
    let tuple = dimensions.join(", ") + if shape.len() == 1 { "," } else { "" };
    let text = format!("{{'descr': '{}', 'fortran_order': False, 'shape': ({tuple}), }}", dtype.descr());
    // The values start at a multiple of 64 bytes, so that they can be mapped.
    let len = (10 + text.len() + 1).next_multiple_of(64) - 10;
    let header =
        [b"\x93NUMPY\x01\x00", &(len as u16).to_le_bytes()[..], format!("{text:0$}\n", len - 1).as_bytes()]
            .concat();
    Node::with_header(header, shape.iter().product::<u64>() * dtype.size(), samples)
}
