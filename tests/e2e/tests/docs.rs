//! The manual's tables pass `broker check`, and its links lead somewhere.

use std::path::{Path, PathBuf};

use e2e::{Folder, repository};

fn pages() -> Vec<(PathBuf, String)> {
    let folders =
        ["docs", "docs/plugins"].map(|folder| repository().join(folder).read_dir().unwrap());
    let files = folders
        .into_iter()
        .flatten()
        .map(|file| file.unwrap().path())
        .chain([repository().join("README.md")]);
    let pages = files.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn every_whole_table_passes() {
    let mut checked = 0;
    for (path, text) in pages() {
        for block in text.split("```ron\n").skip(1).filter(|block| block.starts_with("Robot(")) {
            let folder = Folder::example("robot.ron", &[]);
            folder.write("robot.ron", block.split("```").next().unwrap());
            let output = folder.command(&["check", "--routes", "robot.ron"]).output().unwrap();
            assert!(
                output.status.success(),
                "{}: {}",
                path.display(),
                String::from_utf8_lossy(&output.stderr)
            );
            checked += 1;
        }
    }
    assert!(checked > 1);
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = std::fs::read_to_string(page).unwrap();
    text.lines().filter(|line| line.starts_with('#')).any(|line| {
        let words = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "") == anchor
    })
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let mut broken = Vec::new();
    for (path, text) in pages() {
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { path.clone() } else { path.with_file_name("").join(file) };
            if !target.exists() || !anchor.is_empty() && !has_heading(&target, anchor) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
