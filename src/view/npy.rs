//! numpy's .npy format, version 1.0: a short header, and then the bytes of data.bin.

use std::sync::Arc;

use gwfs_model::{Dtype, Node, Samples, SizedBytes};

const MAGIC_AND_VERSION: &[u8] = b"\x93NUMPY\x01\x00";
/// The values start at a multiple of this, so that they can be mapped.
const ALIGNMENT: usize = 64;

pub fn file(dtype: Dtype, shape: &[u64], samples: Arc<dyn Samples>) -> Node {
    let len = shape.iter().product::<u64>() * dtype.size();
    Node::file(SizedBytes::new(len, samples).after_header(header(dtype, shape)))
}

fn header(dtype: Dtype, shape: &[u64]) -> Vec<u8> {
    let lengths: Vec<String> = shape.iter().map(u64::to_string).collect();
    let tuple = lengths.join(", ") + if shape.len() == 1 { "," } else { "" };
    let dictionary = format!(
        "{{'descr': '{}', 'fortran_order': False, 'shape': ({tuple}), }}",
        dtype.descr()
    );
    let prefix_len = MAGIC_AND_VERSION.len() + size_of::<u16>();
    let total_len = (prefix_len + dictionary.len() + 1).next_multiple_of(ALIGNMENT);
    let mut header = MAGIC_AND_VERSION.to_vec();
    header.extend(((total_len - prefix_len) as u16).to_le_bytes());
    header.extend(dictionary.bytes());
    header.resize(total_len - 1, b' ');
    header.push(b'\n');
    header
}
