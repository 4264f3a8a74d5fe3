//! `gwfs help paths`: every name that a path may have though no directory lists it.

use gwfs_rows::CUTS;
use gwfs_slice::{NameHelp, SLICES};
use gwfs_step::help_on_steps;
use gwfs_view::FRAMES;

const INTRODUCTION: &str = "\
A slice, a step or a cut is a directory that is reached by its name and is not listed. They nest, from left to right.
The examples are of the example archive:

  STRAIN=@channels/X1:STRAIN
  TRIGGERS=@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral
";

/// The views, the tree and the RAW format understand these.
const OTHERS: &[NameHelp] = &[
    FRAMES,
    NameHelp {
        form: "NAME@DATASET",
        meaning: "in @channels or a step: that data set's channel; NAME,s-trend and NAME,m-trend pick by the rate",
        example: "@channels/X1:STRAIN@X-X1_DEMO/1400000016+-2/data.npy",
    },
    NameHelp {
        form: "fingerprint=HEX",
        meaning: "the same directory, but only while it is made from the same files; info.json has the number",
        example: "$STRAIN/1400000000..+8/fingerprint=$HEX/data.npy",
    },
    NameHelp {
        form: "f<F>-i<I>.fil",
        meaning: "in filterbank/ of RAW voltages: FFTs of length F, with I summed; also .h5",
        example: "@all/demo_guppi/filterbank/f64-i4.fil",
    },
];

pub fn page() -> String {
    let sections = [
        ("Slices of a series", SLICES.to_vec()),
        ("Steps on a series", help_on_steps().collect()),
        ("Cuts on a table", CUTS.to_vec()),
        ("Others", OTHERS.to_vec()),
    ];
    let mut page = String::from(INTRODUCTION);
    for (heading, names) in sections {
        page += &format!("\n{heading}\n");
        for NameHelp {
            form,
            meaning,
            example,
        } in names
        {
            page += &format!("  {form:<19} {meaning}\n      {example}\n");
        }
    }
    page
}
