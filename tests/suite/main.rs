//! Tests through the library's tree, the program and real mounts.
//!
//! Those marked `ignore` need root or take a minute; `cargo test -- --include-ignored` runs them too.

mod access;
mod access_property;
mod access_withdrawn;
mod awkward;
mod beams;
mod commands;
mod cuts;
mod daemon;
mod damage;
mod follow;
mod frames;
mod growing;
mod growing_property;
mod handoff;
mod interrupts;
mod join_property;
mod joins;
mod layers;
mod ligolw;
mod limits;
mod live;
mod load;
mod mounts;
mod promises;
mod raw;
mod real_world;
mod reference;
mod remote;
mod server;
mod servers;
mod sets;
mod sft;
mod slices;
mod steps;
mod support;
mod views;
mod whitening;
mod write;
