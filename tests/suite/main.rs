//! Tests through the library's tree, the program and real mounts.
//!
//! Those marked `ignore` need root or take a minute; `cargo test -- --include-ignored` runs them too.

mod access;
mod access_property;
mod access_withdrawn;
mod awkward;
mod beams;
mod channels;
mod commands;
mod cuts;
mod daemon;
mod damage;
mod follow;
mod frame_files;
mod frames;
#[path = "../fuzz/targets.rs"]
mod fuzz_targets;
mod given_device;
mod groups;
mod growing;
mod growing_property;
mod handoff;
mod index;
mod index_faults;
mod index_vectors;
mod interrupts;
mod join_property;
mod joins;
mod layers;
mod ligolw;
mod limits;
mod live;
mod load;
mod long_joins;
mod loud_events;
mod mounts;
mod named_segments;
mod native_files;
mod omissions;
mod one_answer;
mod one_answer_property;
mod originals;
mod paths;
mod promises;
mod raw;
mod real_world;
mod reference;
mod references;
mod remote;
mod run;
mod saved;
mod segments;
mod server;
mod servers;
mod sets;
mod sft;
mod slices;
mod spectra;
mod steps;
mod support;
mod tape;
mod version_9;
mod views;
mod whitening;

mod xml_views;
