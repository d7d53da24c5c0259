//! `[secrets]`: passwords and keys that are kept in files of their own, and named as `${NAME}`.

use std::collections::BTreeMap;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::values::FilePath;
use super::{ClusterSection, DnsList, LdapSection, Secret};
use crate::text::diagnostic::Place;
use crate::text::file::Loader;

const SIZE_LIMIT: u64 = 64 << 10;

/// Each secret, by its placeholder `${NAME}`.
#[derive(Debug, Default)]
pub struct Secrets(BTreeMap<String, Secret>);

impl Secrets {
    pub(super) fn read(files: &BTreeMap<String, FilePath>, folder: &Path, loader: &mut Loader) -> Self {
        let mut secrets = BTreeMap::new();
        for (name, path) in files {
            let Some(file) = loader.read_secret(&folder.join(&path.0), SIZE_LIMIT) else { continue };
            let mut lines = file.text.lines().filter(|line| !line.trim().is_empty());
            match (lines.next(), lines.next()) {
                (Some(secret), None) => {
                    secrets.insert(format!("${{{name}}}"), Secret(secret.into()));
                }
                _ => loader.report.push(
                    Place::from(file.location(1))
                        .error("a secret is one line", "put it, and nothing else, in this file"),
                ),
            }
        }
        Self(secrets)
    }

    /// Replaces each placeholder with its secret, which is encoded unless the placeholder is the whole text.
    fn fill(&self, text: &mut Secret, encode: impl Fn(&str) -> String) {
        if let Some(whole) = self.0.get(&text.0) {
            *text = whole.clone();
            return;
        }
        for (placeholder, secret) in &self.0 {
            text.0 = text.0.replace(placeholder, &encode(&secret.0));
        }
    }

    /// Fills secrets into a connection string. Each is escaped, so that it stays one value whatever characters it
    /// holds.
    fn fill_connection(&self, text: &mut Secret) {
        if text.0.contains("://") {
            return self.fill(text, |secret| utf8_percent_encode(secret, NON_ALPHANUMERIC).to_string());
        }
        let escaped = |c: char| if c.is_alphanumeric() { c.to_string() } else { format!("\\{c}") };
        self.fill(text, |secret| secret.chars().map(escaped).collect());
    }

    pub(super) fn fill_servers(&self, ldap: Option<&mut LdapSection>, cluster: Option<&mut ClusterSection>) {
        if let Some(ldap) = ldap {
            self.fill(&mut ldap.password, str::to_owned);
        }
        if let Some(cluster) = cluster {
            let texts = cluster.redis.iter_mut().chain(&mut cluster.sentinels).chain(&mut cluster.postgres);
            texts.for_each(|text| self.fill_connection(text));
        }
    }

    pub fn fill_zones(&self, lists: &mut [DnsList]) {
        for list in lists {
            for (placeholder, secret) in &self.0 {
                list.zone.fill(placeholder, &Secret(secret.0.trim().into()));
            }
        }
    }
}
