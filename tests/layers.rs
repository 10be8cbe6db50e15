//! The folders of `src/` are those of `docs/architecture.md`, and each uses only the ones before it.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use std::fs;
use std::path::Path;

fn documented_folders() -> Vec<String> {
    let page = fs::read_to_string("docs/architecture.md").unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Folder")).skip(2);
    rows.map_while(|row| row.split('`').nth(1)).map(str::to_owned).collect()
}

/// Without the unit tests, which may build their settings from a config's text.
fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        _ if path.file_stem().unwrap() == "tests" => String::new(),
        Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap().split("mod tests {").next().unwrap().to_owned(),
    }
}

#[test]
fn each_folder_uses_only_those_before_it() {
    let folders = documented_folders();
    for (index, folder) in folders.iter().enumerate() {
        for path in source(&Path::new("src").join(folder)).split("crate::").skip(1) {
            let used = path.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            assert!(folders[..=index].iter().any(|allowed| allowed == used), "{folder} uses crate::{used}");
        }
    }
}

#[test]
fn every_folder_is_documented() {
    let entries = fs::read_dir("src").unwrap().map(|entry| entry.unwrap()).filter(|entry| entry.path().is_dir());
    let mut found: Vec<_> = entries.map(|entry| entry.file_name().into_string().unwrap()).collect();
    let mut documented = documented_folders();
    found.retain(|name| name != "fuzzing");
    found.sort();
    documented.sort();
    assert_eq!(found, documented);
}
