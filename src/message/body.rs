//! Bytes of any length in bounded memory: past a threshold they move to an unnamed file.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

/// The most that is kept in memory, and the size of the pieces in which a file is read.
pub const CHUNK: usize = 256 << 10;
/// A smaller read of the file fetches this much, so that many small parts cost few system calls.
const READ_AHEAD: u64 = 16 << 10;

#[derive(Debug)]
pub struct Body {
    /// Holds the first `in_file` bytes, once the body has outgrown memory. The rest is in `tail`.
    file: Option<File>,
    in_file: u64,
    tail: Vec<u8>,
    /// The offset and bytes of what was last read ahead. The file only grows, so they stay true.
    ahead: Mutex<(u64, Vec<u8>)>,
    scratch: Arc<Path>,
}

impl Body {
    /// `scratch` is the folder for the overflow file. The caller chooses it, because the system's temporary folder may
    /// be a RAM disk.
    pub fn new(scratch: Arc<Path>) -> Self {
        Self { file: None, in_file: 0, tail: Vec::new(), ahead: Mutex::default(), scratch }
    }

    /// Stays in memory whatever its size.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self { tail: bytes, ..Self::new(std::env::temp_dir().into()) }
    }

    /// An empty body that overflows into the same folder.
    pub fn sibling(&self) -> Self {
        Self::new(self.scratch.clone())
    }

    pub fn len(&self) -> u64 {
        self.in_file + self.tail.len() as u64
    }

    pub fn all(&self) -> Range<u64> {
        0..self.len()
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        let end = range.end.min(self.len());
        let start = range.start.min(end);
        let in_tail = |at: u64| at.saturating_sub(self.in_file) as usize;
        let tail = &self.tail[in_tail(start)..in_tail(end)];
        let file = match &self.file {
            Some(file) if start < self.in_file => file,
            _ => return Ok(tail.into()),
        };
        let fetch = |end: u64| {
            let mut bytes = vec![0; (end.min(self.in_file) - start) as usize];
            file.read_exact_at(&mut bytes, start).map(|()| bytes)
        };
        let end = end.min(self.in_file);
        let mut bytes = if end - start < READ_AHEAD {
            let (at, ahead) = &mut *self.ahead.lock();
            if start < *at || end > *at + ahead.len() as u64 {
                (*at, *ahead) = (start, fetch(start + READ_AHEAD)?);
            }
            ahead[(start - *at) as usize..(end - *at) as usize].to_vec()
        } else {
            fetch(end)?
        };
        bytes.extend_from_slice(tail);
        Ok(bytes.into())
    }

    /// Whether `bytes` stand at the offset `at`.
    pub(super) fn has_at(&self, at: u64, bytes: &[u8]) -> io::Result<bool> {
        Ok(*self.read(at..at + bytes.len() as u64)? == *bytes)
    }

    pub fn chunks(&self, range: Range<u64>) -> impl Iterator<Item = io::Result<Cow<'_, [u8]>>> {
        let end = range.end.min(self.len());
        (range.start..end).step_by(CHUNK).map(move |start| self.read(start..end.min(start + CHUNK as u64)))
    }

    pub fn copy_to(&self, range: Range<u64>, out: &mut impl Write) -> io::Result<()> {
        self.chunks(range).try_for_each(|chunk| out.write_all(&chunk?))
    }

    pub fn reader(&self, range: Range<u64>) -> impl Read {
        Reader { body: self, range }
    }

    pub fn cursor(&self) -> impl Read + io::Seek {
        Reader { body: self, range: self.all() }
    }

    /// Calls `visit` with the offset and bytes of each line, its line end included. A line longer
    /// than [`CHUNK`] comes in pieces.
    pub fn each_line<B>(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        self.each_run_of_lines(range, |mut at, mut rest| {
            while !rest.is_empty() {
                let (line, after) = rest.split_at(first_line_length(rest));
                visit(at, line)?;
                (at, rest) = (at + line.len() as u64, after);
            }
            ControlFlow::Continue(())
        })
    }

    /// As [`Self::each_line`], with as many whole lines at a time as fit in a [`CHUNK`].
    pub(super) fn each_run_of_lines<B>(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let (mut at, end) = (range.start, range.end.min(self.len()));
        while at < end {
            let chunk = self.read(at..end.min(at + CHUNK as u64))?;
            let is_last = at + chunk.len() as u64 == end;
            let whole_lines = match memchr::memrchr(b'\n', &chunk) {
                Some(at) if !is_last => at + 1,
                _ => chunk.len(),
            };
            if let ControlFlow::Break(found) = visit(at, &chunk[..whole_lines]) {
                return Ok(Some(found));
            }
            at += whole_lines as u64;
        }
        Ok(None)
    }
}

/// The length of the first line of `text`, with its line end.
pub(super) fn first_line_length(text: &[u8]) -> usize {
    memchr::memchr(b'\n', text).map_or(text.len(), |at| at + 1)
}

struct Reader<'a> {
    body: &'a Body,
    range: Range<u64>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Range { start, end } = self.range;
        let bytes = self.body.read(start..end.min(start.saturating_add(buffer.len() as u64)))?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.range.start += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl io::Seek for Reader<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let offset = match to {
            io::SeekFrom::Start(offset) => Some(offset),
            io::SeekFrom::End(distance) => self.range.end.checked_add_signed(distance),
            io::SeekFrom::Current(distance) => self.range.start.checked_add_signed(distance),
        };
        self.range.start =
            offset.filter(|&offset| offset <= self.range.end).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.range.start)
    }
}

impl Write for Body {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.tail.len() + bytes.len() > CHUNK {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(&self.scratch)?),
            };
            file.write_all(&self.tail)?;
            file.write_all(bytes)?;
            self.in_file += (self.tail.len() + bytes.len()) as u64;
            self.tail.clear();
        } else {
            self.tail.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn without_line_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Appends `bytes` with each bare LF turned into CRLF.
pub fn push_crlf(out: &mut Vec<u8>, bytes: &[u8]) {
    let mut start = 0;
    for at in memchr::memchr_iter(b'\n', bytes) {
        out.extend_from_slice(&bytes[start..at]);
        if out.last() != Some(&b'\r') {
            out.push(b'\r');
        }
        out.push(b'\n');
        start = at + 1;
    }
    out.extend_from_slice(&bytes[start..]);
}

pub fn crlf(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut out = Vec::with_capacity(bytes.as_ref().len());
    push_crlf(&mut out, bytes.as_ref());
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_body_reads_back_the_same_by_range_and_by_line() {
        let bytes: Vec<u8> =
            (0..90_000).flat_map(|number| format!("line {number}\r\n").into_bytes()).collect();
        let mut body = Body::from_bytes(Vec::new());
        bytes.chunks(65_535).for_each(|chunk| body.write_all(chunk).unwrap());
        assert!(body.tail.len() <= CHUNK && body.in_file > 0);
        assert_eq!(body.read(7..body.len() - 3).unwrap(), &bytes[7..bytes.len() - 3]);
        let mut rng = fastrand::Rng::with_seed(1);
        for near in [0, READ_AHEAD as usize, body.in_file as usize, bytes.len()].repeat(200) {
            let start = rng.usize(near.saturating_sub(100)..=near);
            let end = bytes.len().min(start + rng.usize(..200));
            assert_eq!(body.read(start as u64..end as u64).unwrap(), &bytes[start..end]);
        }
        let mut count = 0;
        let each = |at: u64, line: &[u8]| {
            assert_eq!(line, format!("line {count}\r\n").as_bytes());
            assert!(bytes[at as usize..].starts_with(line));
            count += 1;
            ControlFlow::<()>::Continue(())
        };
        body.each_line(body.all(), each).unwrap();
        assert_eq!(count, 90_000);
    }
}
