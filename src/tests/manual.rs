//! The manual's examples parse, and its links lead somewhere.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Parser as _;

use crate::config::{Config, Scene};
use crate::display::simulated::Profile;

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files =
        fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path()).chain([root.join("README.md")]);
    files
        .filter(|path| path.extension().unwrap() == "md")
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn every_file_in_it_is_read() {
    let mut count = 0;
    for (path, page) in pages() {
        for text in blocks(&page, "toml").inspect(|_| count += 1) {
            let read = match path.file_stem().unwrap().to_str().unwrap() {
                "scenes" => Scene::parse(text).map(drop),
                "profiles" => text.parse::<Profile>().map(drop).map_err(|error| error.to_string()),
                _ => Config::parse(text).map(drop),
            };
            assert_eq!(read, Ok(()), "{path:?}");
        }
    }
    assert!(count >= 5);
}

#[test]
fn every_command_in_it_is_understood() {
    let mut count = 0;
    for line in pages().iter().flat_map(|(_, page)| blocks(page, "sh")).flat_map(str::lines) {
        // What is in single quotes is one word.
        let parts = line.split(" #").next().unwrap().split('\'').zip([false, true].into_iter().cycle());
        let words =
            parts.flat_map(|(part, is_quoted)| if is_quoted { vec![part] } else { part.split_whitespace().collect() });
        let words: Vec<&str> = words.skip_while(|word| word.contains('=')).collect();
        if matches!(words[..], ["overplane" | "scripts/run", ..]) {
            crate::cli::Args::try_parse_from(words).unwrap_or_else(|error| panic!("{line}: {error}"));
            count += 1;
        }
    }
    assert!(count >= 12);
}

#[test]
fn every_link_has_its_file_and_its_heading() {
    for (path, page) in pages() {
        for link in page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let is_it = |line: &str| {
                line.split_once("# ").is_some_and(|(_, title)| title.to_lowercase().replace(' ', "-") == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || fs::read_to_string(target).unwrap().lines().any(is_it)),
                "{path:?}: {link}"
            );
        }
    }
}
