//! The layout that the mappings file and the general database share: comments, includes and
//! continued lines.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::text::diagnostic::{Diagnostic, Place};
use crate::text::file::{Loader, TABLE_LIMIT, TextFile};

pub const MAX_INCLUDE_DEPTH: usize = 3;
/// The advice for an operator who has given us Messaging Server's XML Unified Configuration.
pub const EXPORT_ADVICE: &str = "run msconfig, and save what `edit mappings` shows as mappings, `edit rewrites` \
    and (after an empty line) `edit channels` as imta.cnf, and `edit aliases` as aliases";
const MAX_LINE: usize = 16 << 10;

/// One logical line: a physical line and its continuation lines, without their trailing backslashes.
pub struct Line<'a> {
    pub file: &'a Arc<TextFile>,
    pub number: u32,
    /// Slices of the file's text. Never empty.
    pub pieces: &'a [&'a str],
}

impl Line<'_> {
    pub fn place(&self) -> Place {
        self.file.place_of(self.pieces[0])
    }
}

/// Resolves a path that may start with `IMTA_TABLE:` or `PMDF_TABLE:`, the name of the configuration folder.
pub fn table_path(written: &str, config_folder: &Path, base: &Path) -> PathBuf {
    match written.split_once(':') {
        Some((prefix, rest))
            if ["IMTA_TABLE", "PMDF_TABLE"].iter().any(|name| prefix.eq_ignore_ascii_case(name)) =>
        {
            config_folder.join(rest)
        }
        _ => base.join(written),
    }
}

pub struct Reader<'a, F> {
    pub loader: &'a mut Loader,
    pub config_folder: &'a Path,
    /// Gets each line that is not blank, a comment or an include, and a list to put findings in.
    pub visit: F,
}

impl<F: FnMut(Line<'_>, &mut Vec<Diagnostic>)> Reader<'_, F> {
    pub fn read(&mut self, path: &Path, depth: usize) {
        if let Some(file) = self.loader.read(path, TABLE_LIMIT) {
            self.walk(&Arc::new(file), path.parent().unwrap_or(path), depth);
        }
    }

    pub fn walk(&mut self, file: &Arc<TextFile>, folder: &Path, depth: usize) {
        if file.text.trim_start().starts_with("<?xml") {
            let cause = "this is a Unified Configuration, and no table";
            return self.loader.report.push(file.place(0).error(cause, EXPORT_ADVICE));
        }
        let (mut lines, mut pieces, mut findings) = (file.lines(), Vec::new(), Vec::new());
        while let Some((number, mut text)) = lines.next() {
            if text.trim().is_empty() || text.starts_with(['!', ';']) {
                continue;
            } else if let Some(written) = text.strip_prefix('<') {
                let path = table_path(written.trim(), self.config_folder, folder);
                self.include(&path, file.place_of(text), depth + 1);
                continue;
            }
            pieces.clear();
            while let Some(front) = text.trim_end().strip_suffix('\\') {
                pieces.push(front);
                text = lines
                    .find(|(_, next)| !next.starts_with('!'))
                    .map_or(&front[front.len()..], |(_, next)| next);
            }
            pieces.push(text);
            let line = Line { file, number, pieces: &pieces };
            if pieces.iter().map(|piece| piece.len()).sum::<usize>() > MAX_LINE {
                findings.push(
                    line.place().error(format!("this line is over {MAX_LINE} bytes"), "split the entry"),
                );
            } else {
                (self.visit)(line, &mut findings);
            }
            self.loader.report.extend(findings.drain(..));
        }
    }

    fn include(&mut self, path: &Path, place: Place, depth: usize) {
        if depth > MAX_INCLUDE_DEPTH {
            let cause = format!("includes nest deeper than {MAX_INCLUDE_DEPTH}");
            self.loader.report.push(place.error(cause, "check that no file includes itself"));
        } else if path.exists() {
            self.read(path, depth);
        } else {
            self.loader.watch(path);
            let cause = format!("{} does not exist", path.display());
            self.loader.report.push(place.error(cause, "correct the path"));
        }
    }
}
