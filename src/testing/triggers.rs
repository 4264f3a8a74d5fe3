//! An archive of one-second trigger files, each with one row, for the tests of growth.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub const TABLE: &str = "@all/X1-T/tables/t";

/// Delivers the file of one second. It appears whole, in a folder for each ten seconds.
pub fn arrive(top: &Path, second: u32) -> PathBuf {
    let columns = r#"<Column Name="peak_time" Type="int_4s"/>"#;
    let table = format!(r#"<Table Name="t:table">{columns}<Stream>{second}</Stream></Table>"#);
    let path = top.join(format!("{}/X1-T-{second}-1.xml", second / 10));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let unfinished = path.with_extension("tmp");
    fs::write(&unfinished, format!("<LIGO_LW>{table}</LIGO_LW>")).unwrap();
    fs::rename(unfinished, &path).unwrap();
    path
}

/// Makes its folders look long settled, so that they are not read again unless they change.
pub fn settle(top: &Path) {
    let long_ago = SystemTime::now() - Duration::from_secs(86_400);
    let folders = fs::read_dir(top)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for folder in folders.chain([top.into()]) {
        fs::File::open(folder)
            .unwrap()
            .set_modified(long_ago)
            .unwrap();
    }
}

/// The data.tsv of these seconds.
pub fn rows(seconds: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let rows: String = seconds
        .into_iter()
        .map(|second| format!("{second}\n"))
        .collect();
    format!("peak_time\n{rows}").into_bytes()
}
