//! Reads messages from files as mail programs save them: .eml, mbox and Maildir.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Field, Message};
use crate::text::file::narrow;

/// The files under `path`: itself, a Maildir's messages with its subfolders', or a folder's files.
pub fn files(path: &Path) -> Result<Vec<PathBuf>> {
    fn walk(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> io::Result<()> {
        let is_maildir = folder.join("cur").is_dir() || folder.join("new").is_dir();
        for entry in folder.read_dir()? {
            let entry = entry?;
            let (name, path) = (entry.file_name(), entry.path());
            if path.is_dir() && depth < 16 && !(is_maildir && name == "tmp") {
                walk(&path, depth + 1, found)?;
            } else if path.is_file() && !is_maildir && !name.as_encoded_bytes().starts_with(b".") {
                found.push(path);
            }
        }
        Ok(())
    }
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut found = Vec::new();
    walk(path, 0, &mut found).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no messages", path.display());
    found.sort();
    Ok(found)
}

/// The messages of one file, read one at a time. One that is larger than `limit` is cut short just
/// past it, so that the policy finds it too large as it would in an SMTP session.
pub struct Messages {
    reader: Box<dyn BufRead>,
    limit: u64,
    /// The `From ` line of the next message, in an mbox.
    separator: Option<Vec<u8>>,
    is_done: bool,
    pub is_mbox: bool,
    /// How many bytes the last message took.
    pub last_size: u64,
}

impl Messages {
    pub fn open(path: &Path, limit: u64) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new(Box::new(io::stdin().lock()), limit);
        }
        Self::new(Box::new(BufReader::new(File::open(path)?)), limit)
    }

    pub fn new(mut reader: Box<dyn BufRead>, limit: u64) -> Result<Self> {
        let front = reader.fill_buf()?;
        if front.starts_with(b"\xD0\xCF\x11\xE0") {
            bail!("this is an Outlook .msg file; save the message as .eml");
        }
        // A file with wide text, a byte order mark, leading white space or bare CR line ends must be converted before
        // it is parsed, so it is read whole.
        let has_bare_cr = front.contains(&b'\r') && !front.contains(&b'\n');
        if front.iter().take(4).any(|&byte| byte == 0 || byte >= 0xEF)
            || has_bare_cr
            || front.first().is_some_and(u8::is_ascii_whitespace)
        {
            let mut bytes = Vec::new();
            reader.take(4 * limit).read_to_end(&mut bytes)?;
            let mut bytes = narrow(bytes).map_err(anyhow::Error::msg)?.trim_ascii_start().to_vec();
            if !bytes.contains(&b'\n') {
                bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
            }
            reader = Box::new(Cursor::new(bytes));
        }
        let is_mbox = is_separator(reader.fill_buf()?);
        let mut messages = Self { reader, limit, separator: None, is_done: false, is_mbox, last_size: 0 };
        if is_mbox {
            messages.separator = Some(messages.line()?);
        }
        Ok(messages)
    }

    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.reader.by_ref().take(self.limit + 1).read_until(b'\n', &mut line)?;
        if line.ends_with(b"\r\r\n") {
            line.remove(line.len() - 2);
        }
        Ok(line)
    }

    fn read(&mut self) -> Result<Message> {
        let (separator, mut bytes, mut blank) = (self.separator.take(), Vec::new(), 0);
        self.last_size = 0;
        loop {
            let line = self.line().inspect_err(|_| self.is_done = true)?;
            self.last_size += line.len() as u64;
            self.is_done = line.is_empty();
            if self.is_done || (self.is_mbox && blank > 0 && is_separator(&line)) {
                // The empty line before a separator belongs to the mbox.
                bytes.truncate(bytes.len().saturating_sub(if self.is_mbox { blank } else { 0 }));
                self.separator = Some(line);
                break;
            }
            blank = if line.trim_ascii().is_empty() { line.len() } else { 0 };
            let quotes = line.iter().take_while(|&&byte| byte == b'>').count();
            let is_quoted = self.is_mbox && quotes > 0 && line[quotes..].starts_with(b"From ");
            if bytes.len() as u64 <= self.limit {
                bytes.extend_from_slice(&line[usize::from(is_quoted)..]);
            } else if !self.is_mbox {
                self.is_done = true;
                break;
            }
        }
        let mut message = Message::parse(&bytes);
        ensure!(!message.fields.is_empty(), "line 1 is no header field, so this is not a mail message");
        let sender = separator
            .as_ref()
            .and_then(|line| line.split(|&byte| byte == b' ').nth(1))
            .filter(|sender| sender.contains(&b'@'));
        if let Some(sender) = sender
            && message.field("Return-Path").is_none()
        {
            message.fields.insert(0, Field::verbatim(b"Return-Path", sender.trim_ascii()));
        }
        Ok(message)
    }
}

fn is_separator(line: &[u8]) -> bool {
    line.strip_prefix(b"From ").is_some_and(|rest| !rest.trim_ascii_start().starts_with(b":"))
}

impl Iterator for Messages {
    type Item = Result<Message>;

    fn next(&mut self) -> Option<Result<Message>> {
        (!self.is_done).then(|| self.read())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn an_mbox_gives_back_the_bodies_that_went_in(bodies in prop::collection::vec("((From a|>From b|text|)\n){0,4}", 1..4)) {
            let quoted = |body: &String| body.replace(">From", ">>From").replace("From a", ">From a");
            let mbox: String = bodies.iter().map(|body| format!("From a@x.test Mon Jan  5 2026\nTo: b@x.test\n\n{}\n", quoted(body))).collect();
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, mbox).unwrap();
            let body = |message: Result<Message>| message.unwrap().body.read(0..u64::MAX).unwrap().into_owned();
            let read: Vec<_> = Messages::open(file.path(), 1000).unwrap().map(body).collect();
            prop_assert_eq!(read, bodies.iter().map(crate::message::body::crlf).collect::<Vec<_>>());
        }
    }
}
