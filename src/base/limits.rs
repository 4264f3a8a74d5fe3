//! Limits on input, each well above real files. docs/semantics.md lists them for users.

/// A limit in bytes as messages give it: `256 MiB`.
pub fn in_bytes(limit: u64) -> String {
    let power = limit.trailing_zeros() / 10;
    let unit = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    format!("{} {unit}", limit >> (10 * power))
}

/// A limit that is a power of two as messages give it: `2^36`.
pub fn as_power(limit: u64) -> String {
    format!("2^{}", limit.ilog2())
}

/// Bytes in one series. It keeps every size and offset of every view inside 64 bits.
pub const SERIES_BYTES: u64 = 1 << 50;
/// Dimensions of one array.
pub const DIMENSIONS: usize = 16;
/// Samples that `.padded` or a filterbank may put into gaps.
pub const GAP_FILL: u64 = 1 << 36;
/// Samples behind one plot, spectrum or sound.
pub const QUICK_LOOK_SAMPLES: u64 = 1 << 28;
/// Taps of a filter.
pub const FILTER_TAPS: u64 = 1 << 21;
/// Samples that `finite` or on.txt looks through...
pub const SCANNED_SAMPLES: u64 = 1 << 36;
/// ...and the runs that it may find.
pub const RUNS: u64 = 1 << 20;
/// Bytes of a text file of segments. It may have as many segments as there may be runs.
pub const SEGMENT_FILE_BYTES: u64 = 32 << 20;
/// Channels side by side.
pub const GROUP_CHANNELS: usize = 1024;
/// Files in the folder of `frames=`.
pub const FRAME_FILES: usize = 1 << 20;

/// Samples in one segment of a spectrum.
pub const SPECTRUM_SEGMENT: u64 = 1 << 25;
/// FFT length of a filterbank.
pub const FILTERBANK_FFT: u64 = 1 << 27;
/// Fine channels of a filterbank. Its header holds their count in an i32.
pub const FILTERBANK_CHANNELS: u64 = 1 << 31;
/// Lists within lists.
pub const LIST_NESTING: usize = 8;
/// Names in a path, nested slices included.
pub const PATH_DEPTH: usize = 128;
/// Frames or blocks in one file.
pub const BLOCKS: usize = 1 << 22;

/// Bytes of a frame's table of contents, a vector of strings, or a LAL cache or .ffl list.
pub const METADATA_BYTES: u64 = 256 << 20;
/// Cells in a table of a frame file's events or messages.
pub const EVENT_CELLS: u64 = 1 << 25;
/// Values in the arrays of any other frame structure.
pub const STRUCTURE_VALUES: u64 = 1 << 18;
/// Decoded bytes in one frame vector.
pub const VECTOR_BYTES: u64 = 64 << 30;

/// With `survey=auto`, one survey of frame files reads no more than this many files...
pub const SURVEY_FILES: usize = 20_000;
/// ...and keeps no more than this of their frames.
pub const SURVEY_BYTES: u64 = 128 << 20;
/// A look-up fixes the versions of no more than this many files that it has no other need to open.
pub const PINNED_FILES: usize = 20_000;

/// Bytes of an SFT comment.
pub const SFT_COMMENT: u64 = 16 << 20;
/// Cards in one RAW header.
pub const RAW_CARDS: usize = 4096;
/// Channels in one RAW block.
pub const RAW_CHANNELS: u64 = 1 << 20;
/// Antennas in one RAW block.
pub const RAW_ANTENNAS: u64 = 4096;

/// Depth of nested XML elements.
pub const XML_DEPTH: usize = 64;
/// Elements in one XML document.
pub const XML_ELEMENTS: usize = 1_000_000;
/// Bytes of one tag, one text outside a Stream, or one row of a Stream.
pub const XML_TEXT: usize = 64 << 20;
/// Columns of one table.
pub const TABLE_COLUMNS: usize = 10_000;
/// Bins along one dimension of a histogram.
pub const HISTOGRAM_BINS: u64 = 1 << 22;
/// Any compressed document may expand to this size...
pub const EXPANSION_FLOOR: u64 = 128 << 20;
/// ...and past it, to this many times its compressed size.
pub const EXPANSION_RATIO: u64 = 500;
/// Bytes in all temporary files together.
pub const SPILL_BYTES: u64 = 16 << 30;

/// Redirects of one request.
pub const REDIRECTS: usize = 10;
/// Replies that one range, of at most 1 MiB, may come in.
pub const REPLIES_FOR_A_RANGE: usize = 4096;
/// Bytes of an index page or of a reply to PROPFIND...
pub const LISTING_BYTES: u64 = 128 << 20;
/// ...the entries in it...
pub const LISTING_ENTRIES: usize = 500_000;
/// ...all their names...
pub const LISTING_NAME_BYTES: u64 = 32 << 20;
/// ...and one tag or text of the page...
pub const INDEX_TOKEN_BYTES: u64 = 1 << 20;
/// ...or of the reply.
pub const PROPFIND_TOKEN_BYTES: u64 = 64 << 10;
/// Bytes of a name on a server. FUSE takes no longer one.
pub const REMOTE_NAME_BYTES: usize = 1024;
/// Folders of a server that one `@all` or one check walks through. Links there can make them endless.
pub const REMOTE_FOLDERS: usize = 20_000;
/// The size that a server may claim for a file.
pub const REMOTE_FILE_BYTES: u64 = 16 << 40;
/// Bytes of remote files in all temporary files together.
pub const COPIED_BYTES: u64 = 32 << 30;
