//! Finds the script files that the server loads only when mail needs them, so that `check` and `test` can read them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::scripts::Scripts;
use crate::config::{Config, ListedMilter};
use crate::scripts::references::{Personal, Resolver};
use crate::scripts::template::Template;
use crate::scripts::{FILE_LIMIT, own_files};
use crate::sieve::{self, Privilege, Reference, Script};
use crate::smtp::site::{Mailbox, Site};
use crate::text::diagnostic::{Diagnostic, Location, Place, Report};
use crate::text::file::{TextFile, display_name, unreadable};

/// The files that were found in the folders of scripts.
#[derive(Default)]
pub struct Survey {
    /// Users' and domains' scripts.
    pub personal: Vec<PathBuf>,
    pub global: Vec<PathBuf>,
    /// The folders in which the search began.
    pub folders: Vec<PathBuf>,
    /// The folders that this process has no permission to enter.
    pub closed_folders: Vec<PathBuf>,
}

impl Scripts {
    pub fn survey(&self, config: &Config) -> Survey {
        let mut survey = Survey::default();
        for (folder, pattern) in self.templates().filter_map(|template| template.files(config.folder())) {
            let pattern: Vec<_> = pattern.split('/').collect();
            collect_files(&folder, &pattern, &mut survey.personal, &mut survey.closed_folders);
            survey.folders.push(folder);
        }
        if let Some(folder) = &config.sieve.global {
            collect_files(&config.path(folder), &["*.sieve"], &mut survey.global, &mut survey.closed_folders);
            survey.folders.push(config.path(folder));
        }
        for paths in [&mut survey.personal, &mut survey.folders, &mut survey.closed_folders] {
            paths.sort();
            paths.dedup();
        }
        survey
    }

    /// The templates with `$~`. Their files are in users' home folders, which the survey does not search.
    pub fn templates_in_homes(&self) -> impl Iterator<Item = &Template> {
        self.templates().filter(|template| template.uses_home())
    }

    /// Every script, those that are loaded only on demand included.
    pub fn all(&self, config: &Config, report: &mut Report) -> Vec<Arc<Script>> {
        let Survey { personal, global, .. } = self.survey(config);
        let of_domains =
            self.domain_template().map(|template| files_of(template, config)).unwrap_or_default();
        let mut scripts = Vec::new();
        for path in &personal {
            let privilege = if of_domains.contains(path) { Privilege::Domain } else { Privilege::User };
            scripts.extend(compile_file(path, privilege, config, report));
        }
        for path in &global {
            scripts.extend(compile_file(path, Privilege::System, config, report));
        }
        scripts.extend(self.system_scripts().cloned());
        scripts
    }

    /// Checks the personal and global scripts. Their errors never stop the server, so they get a report of their own.
    pub fn check_personal(&self, config: &Config) -> Report {
        let mut report = Report::default();
        let scripts = self.all(config, &mut report);
        self.check_own_files(config, &mut report);
        self.check_references(config, &scripts, &mut report);
        report.extend(tests_before_the_scanner(config, || scripts.clone()));
        if !self.filing.is_possible() {
            let filing = scripts.iter().filter_map(|script| script.first(&Reference::Folder));
            report.extend(filing.map(|place| {
                place.warning(
                    "no `fileinto` is set under [sieve], so this mail goes to the inbox",
                    "set folders = \"header\" if Dovecot delivers, or else fileinto = \"$U+$S@$D\"",
                )
            }));
        }
        report
    }

    /// The users' script files whose owner can be told from the path, each with its owner and its template.
    fn owned_files(&self, config: &Config, site: &Site) -> Vec<(PathBuf, Mailbox, &Template)> {
        let mut owned = Vec::new();
        let templates = self.users_templates().filter(|template| template.uses_user());
        for template in templates {
            let Some((folder, _)) = template.files(config.folder()) else { continue };
            for path in files_of(template, config) {
                let owner =
                    template.owner_of(&path.strip_prefix(&folder).unwrap_or(&path).to_string_lossy(), site);
                owned.extend(owner.map(|owner| (path, owner, template)));
            }
        }
        owned
    }

    fn check_references(&self, config: &Config, scripts: &[Arc<Script>], report: &mut Report) {
        let (site, collections) = (config.to_site(), &self.library.collections);
        let mut folders = HashMap::new();
        if collections.remote.is_none() {
            for (path, owner, _) in self.owned_files(config, &site) {
                if let Some(folder) = collections.files.collection(&site, &owner) {
                    folders.insert(display_name(&path), folder);
                }
            }
        }
        let mut resolver = Resolver::new(&self.library);
        // Global scripts come last, because whether a cycle of includes is an error depends on the script where
        // it is entered, and each script is followed only once.
        for script in self.system_scripts().chain(scripts) {
            resolver.follow(
                script,
                folders.get(&**script.name()).map_or(Personal::Unknown, |folder| Personal::In(folder)),
            );
        }
        let known: Vec<_> = self.unresolved.sorted().into_iter().map(|error| &error.place).collect();
        report.extend(
            resolver.report.sorted().into_iter().filter(|error| !known.contains(&&error.place)).cloned(),
        );
    }

    /// Reports script folders that have disappeared, names in a letter case that is never looked for, and symbolic
    /// links that lead out of a user's own files.
    fn check_own_files(&self, config: &Config, report: &mut Report) {
        let whole = |path: &Path| Place::from(Location::whole(display_name(path)));
        for folder in self.folders(config) {
            if let Err(why) = self.library.known_folders().confirm(&folder, folder.exists()) {
                report.push(whole(&folder).error("mail that may have a script here gets 451", why));
            }
        }
        let site = config.to_site();
        for (path, owner, template) in self.owned_files(config, &site) {
            if let Some(wanted) = template.path(config.folder(), &site, &owner, None)
                && differs_in_case(&path, &wanted)
            {
                let cause = "this script never runs, since names are looked up in another letter case";
                report.push(whole(&path).warning(cause, format!("rename it to {}", display_name(&wanted))));
            }
            if path.is_symlink() && path.is_file() {
                let own = self.library.collections.files.own_files(&site, &owner, Some(template));
                if let Err(error) = own_files::read(&path, FILE_LIMIT, Some(&own))
                    && error.kind() == own_files::NO_SCRIPT
                {
                    report.push(unreadable(&display_name(&path), &error));
                }
            }
        }
    }
}

/// Warns of script tests that look for a spam scanner's fields, if the scanner may be Postfix's `content_filter`.
/// That filter runs after all milters, so a script never sees what it writes.
pub fn tests_before_the_scanner(
    config: &Config,
    scripts: impl FnOnce() -> Vec<Arc<Script>>,
) -> Vec<Diagnostic> {
    let Some(port) = config.postfix.as_ref().and_then(|postfix| postfix.main_port()) else {
        return Vec::new();
    };
    let filter = port.setting("content_filter");
    let is_scanned_first = port.milters().into_iter().any(ListedMilter::looks_like_a_scanner)
        || !config.sieve.upstream.relays.is_empty();
    if filter.is_empty() || is_scanned_first {
        return Vec::new();
    }
    let warning = |place: Place| {
        place.warning(
            format!("this test cannot see X-Spam-Flag or a score from the content_filter {filter}, which runs after sievegate"),
            "run the scanner as a milter before sievegate, as docs/spam.md shows",
        )
    };
    scripts().iter().filter_map(|script| script.first(&Reference::Scanner)).map(warning).collect()
}

fn compile_file(
    path: &Path,
    privilege: Privilege,
    config: &Config,
    report: &mut Report,
) -> Option<Arc<Script>> {
    let name = display_name(path);
    let bytes =
        report.take(own_files::read(path, FILE_LIMIT, None).map_err(|error| unreadable(&name, &error)))?;
    let decoded = TextFile::decode(name, bytes, report);
    let file = report.take(decoded)?;
    sieve::compile(file, privilege, config.sieve.reading(), report).map(Arc::new)
}

/// Whether two paths, read from their ends, have a name that is the same but for its letter case.
fn differs_in_case(one: &Path, other: &Path) -> bool {
    let lower = |name: &OsStr| name.to_string_lossy().to_lowercase();
    one.iter().rev().zip(other.iter().rev()).any(|(one, other)| one != other && lower(one) == lower(other))
}

fn files_of(template: &Template, config: &Config) -> BTreeSet<PathBuf> {
    let mut files = Vec::new();
    if let Some((folder, pattern)) = template.files(config.folder()) {
        collect_files(&folder, &pattern.split('/').collect::<Vec<_>>(), &mut files, &mut Vec::new());
    }
    files.into_iter().collect()
}

fn collect_files(folder: &Path, pattern: &[&str], files: &mut Vec<PathBuf>, closed: &mut Vec<PathBuf>) {
    let Some((name, deeper)) = pattern.split_first() else { return };
    let folder_or_here = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    if is_denied(&folder_or_here.join(".")) {
        return closed.push(folder_or_here.into());
    }
    for entry in folder_or_here.read_dir().into_iter().flatten().flatten() {
        let file_name = entry.file_name();
        if crate::pattern::covers(name, file_name.as_encoded_bytes())
            && (name.starts_with('.') || !file_name.as_encoded_bytes().starts_with(b"."))
        {
            if !deeper.is_empty() {
                collect_files(&folder.join(file_name), deeper, files, closed);
            } else if !entry.path().is_dir() {
                files.push(folder.join(file_name));
            }
        }
    }
}

fn is_denied(path: &Path) -> bool {
    path.metadata().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
