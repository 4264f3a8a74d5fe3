//! Small things that every other module uses. They import nothing else of gwfs.

pub mod descriptor_limit;
pub mod error;
pub mod gauge;
pub mod ids;
pub mod job;
pub mod limits;
pub mod once;
pub mod parallel;
pub mod room;
pub mod simd;
pub mod text;
pub mod turn;
pub mod waiting;
pub mod weak_map;
