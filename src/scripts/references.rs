//! Follows a script's includes and the names of its lists and meters without running it, so that a typo is found
//! before mail meets it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::tz::Offset;
use jiff::{ToSpan, civil};

use super::files::script_path;
use super::library::Library;
use crate::sieve::{self, Fetched, Inclusion, MAX_COMPILED, MAX_INCLUDE_DEPTH, Privilege, Reference, Script};
use crate::system::clock::Time;
use crate::text::diagnostic::{Diagnostic, Location, Place, Report};
use crate::text::file::display_name;

/// Where a script's `include` without `:global` looks.
#[derive(Clone, Copy)]
pub enum Personal<'a> {
    /// The script has no owner, so the global folder is searched.
    Global,
    In(&'a Path),
    /// The owner's scripts are not in files that we can find, so such includes are not checked.
    Unknown,
}

fn is_long_past(date: civil::Date) -> bool {
    date.saturating_add(1.year()) < Offset::UTC.to_datetime(Time::now().timestamp()).date()
}

/// Whether a user's script is too large together with all that it may include. `fetch` finds an included script.
pub fn is_too_costly(script: &Script, fetch: impl Fn(&Inclusion) -> Fetched) -> bool {
    let inclusions = |script: &Script| -> Vec<Inclusion> { script.inclusions().cloned().collect() };
    let (mut size, mut waiting, mut seen) = (script.size, inclusions(script), HashSet::new());
    while size <= MAX_COMPILED
        && let Some(inclusion) = waiting.pop()
    {
        if seen.insert((inclusion.name.clone(), inclusion.is_global))
            && let Fetched::Script(included) = fetch(&inclusion)
        {
            size += included.size;
            waiting.extend(inclusions(&included));
        }
    }
    size > MAX_COMPILED
}

/// The error for a script of which [`is_too_costly`] is true.
pub fn too_costly(script: &Script) -> Diagnostic {
    let cure = "use fewer regular expressions, or smaller counts in `{…}`";
    Place::from(Location::whole(script.name().clone())).error(sieve::too_costly(), cure)
}

pub struct Resolver<'a> {
    library: &'a Library,
    pub report: Report,
    /// Included files that are missing or broken.
    pub wanted: Vec<PathBuf>,
    open: Vec<Arc<str>>,
    done: HashSet<Arc<str>>,
}

impl<'a> Resolver<'a> {
    pub fn new(library: &'a Library) -> Self {
        Self {
            library,
            report: Report::default(),
            wanted: Vec::new(),
            open: Vec::new(),
            done: HashSet::new(),
        }
    }

    pub fn follow(&mut self, script: &Script, personal: Personal<'_>) {
        if !self.done.insert(script.name().clone()) {
            return;
        }
        if self.open.is_empty() && script.privilege == Privilege::User {
            let fetch = |inclusion: &Inclusion| match personal {
                _ if inclusion.is_global => self.library.global_script(&inclusion.name),
                Personal::In(folder) => {
                    self.library.file(&script_path(folder, &inclusion.name), Privilege::User)
                }
                Personal::Global | Personal::Unknown => Fetched::None,
            };
            if is_too_costly(script, fetch) {
                return self.report.push(too_costly(script));
            }
        }
        self.open.push(script.name().clone());
        for (reference, place) in script.references() {
            let definitions = &self.library.definitions;
            match reference {
                Reference::List(name) if let Err(cause) = definitions.check_list(name) => {
                    let is_tested = script.first(&Reference::TestedList(name.clone())).is_some();
                    let cure = "correct the name, or add the list there";
                    self.report.push(if is_tested {
                        place.warning(cause, cure)
                    } else {
                        place.error(cause, cure)
                    });
                }
                Reference::Meter(Some(name), kind)
                    if let Err(cause) = definitions.meter(&String::from_utf8_lossy(name), *kind) =>
                {
                    self.report.push(place.error(cause, "correct the name, or add a [meter.NAME] section"));
                }
                Reference::Date(date) if is_long_past(*date) => self.report.push(place.warning(
                    format!("{date} is over a year ago, so this test no longer changes its result"),
                    "correct the date, or remove the test",
                )),
                Reference::Script(inclusion) => self.include(script, inclusion, personal, place),
                _ => {}
            }
        }
        self.open.pop();
    }

    fn include(&mut self, from: &Script, inclusion: &Inclusion, personal: Personal<'_>, place: Place) {
        let Inclusion { name, is_global, once, is_optional } = inclusion;
        let folder = match personal {
            Personal::In(folder) if !is_global => Some(folder),
            Personal::Unknown if !is_global => return,
            _ => self.library.global.as_deref(),
        };
        let Some(included) = self.fetch(from, name, folder, *is_optional, &place) else { return };
        if self.open.contains(included.name()) && !once {
            let cause = format!("`{name}` includes itself");
            self.report.push(place.error(cause, "remove this include, or add `:once`"));
        } else if self.open.len() > MAX_INCLUDE_DEPTH {
            let cause = format!("includes nest deeper than {MAX_INCLUDE_DEPTH}");
            self.report.push(place.error(cause, "include this script higher up"));
        } else {
            self.follow(&included, personal);
        }
    }

    fn fetch(
        &mut self,
        from: &Script,
        name: &str,
        folder: Option<&Path>,
        is_optional: bool,
        place: &Place,
    ) -> Option<Arc<Script>> {
        let path = folder.map(|folder| script_path(folder, name));
        let missing = format!("there is no script `{name}` to include");
        let (cause, cure) = match (path.as_ref().map(|path| self.library.file(path, from.privilege)), &path) {
            (Some(Fetched::Script(script)), _) => return Some(script),
            (Some(Fetched::Broken(error)), _) => (
                format!("`{name}` has an error at {}: {}", error.place.location, error.cause),
                error.cure.to_string(),
            ),
            (Some(Fetched::CouldNotTell(why)), _) => (why, "make it readable".into()),
            _ if is_optional => return None,
            (_, Some(path)) => (missing, format!("correct the name, or write {}", display_name(path))),
            (_, None) => (missing, "set `global` under [sieve]".into()),
        };
        self.report.push(place.clone().error(cause, cure));
        self.wanted.extend(path);
        None
    }
}
