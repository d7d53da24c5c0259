//! Writes a kept policy into a folder, as a set-up that can be loaded from there.
//!
//! The exported settings name the exported tables and scripts. For all that is not kept, such as users' scripts, secrets
//! and the state, they name the live files. So a comparison with the live policy shows only what the policy changed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::keeping::plain_path;
use super::store::{History, KeptFile, KeptPolicy};
use crate::config::document::with_strings_changed;
use crate::config::urls::without_url_scheme;

/// Where a file goes within the export. One from outside the folder of the settings keeps its whole path.
fn path_of_copy(policy: &KeptPolicy, path: &Path) -> PathBuf {
    match path.strip_prefix(policy.folder()) {
        Ok(within) => within.into(),
        Err(_) => Path::new("outside").join(path.strip_prefix("/").unwrap_or(path)),
    }
}

fn names_what_is_not_kept(key: &[&str]) -> bool {
    matches!(
        key,
        ["secrets", _]
            | ["tls", "certificate" | "key"]
            | ["site", "state_dir" | "postfix"]
            | ["sieve", "user" | "collection" | "household" | "domain" | "folder_key"]
            | ["channel", _, "filter"]
    )
}

/// What the exported settings say in place of `value`, if that is a path which would mean another file there.
fn exported_path(policy: &KeptPolicy, key: &[&str], value: &str) -> Option<String> {
    let written = without_url_scheme(value);
    let path = plain_path(&policy.folder().join(written));
    let is_folder = matches!(key, ["sieve", "global"] | ["list", _, "files"]);
    let is_kept = match policy.files.get(&path) {
        Some(file) => matches!(file, KeptFile::Text(_)),
        None => is_folder && policy.files.keys().any(|file| file.starts_with(&path)),
    };
    if is_kept {
        let copy = path_of_copy(policy, &path);
        return (copy != Path::new(written)).then(|| copy.to_string_lossy().into());
    }
    let is_path = is_folder || names_what_is_not_kept(key) || policy.files.contains_key(&path);
    let is_relative = !written.starts_with(['/', '~']) && !written.contains(':');
    (is_path && is_relative).then(|| policy.folder().join(written).to_string_lossy().into())
}

fn exported_settings(policy: &KeptPolicy, text: &str, state_dir: &Path) -> String {
    let text = with_strings_changed(text, |key, value| exported_path(policy, key, value));
    // By default the state folder lies beside the settings, so the export must name the live one. The key is tried at the
    // top and under `[site]`. If it is set already, neither text parses.
    let line = format!("state_dir = {}\n", serde_json::Value::from(plain_path(state_dir).to_string_lossy()));
    let with_state_dir =
        [format!("site.{line}{text}"), text.replacen("[site]\n", &format!("[site]\n{line}"), 1)];
    with_state_dir.into_iter().find(|text| text.parse::<toml::Table>().is_ok()).unwrap_or(text)
}

/// Writes the policy's files into `folder`, which must be new or empty. Gives the path of each copy with that of its
/// original. The settings come first.
pub fn export(
    history: &History,
    policy: &KeptPolicy,
    state_dir: &Path,
    folder: &Path,
) -> Result<Vec<(PathBuf, PathBuf)>> {
    let is_in_use = folder.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!is_in_use, "{} is not empty, and nothing was written; name a new folder", folder.display());
    let mut written = Vec::new();
    for original in policy.files.keys() {
        let Some(mut text) = history.text(policy, original)? else { continue };
        if *original == policy.settings {
            text = exported_settings(policy, &text, state_dir);
        }
        let copy = folder.join(path_of_copy(policy, original));
        fs::create_dir_all(copy.parent().unwrap_or(folder))
            .and_then(|()| fs::write(&copy, text))
            .with_context(|| format!("cannot write {}", copy.display()))?;
        written.push((copy, original.clone()));
    }
    written.sort_by_key(|(_, original)| *original != policy.settings);
    Ok(written)
}
