//! 7z archives.

use std::io;

use sevenz_rust2::{ArchiveReader, Error, Password};

use super::search::{Container, Inner, Search};

pub const MARK: &[u8] = b"7z\xBC\xAF\x27\x1C";
/// The most memory, in KiB, for an archive's directory or its dictionary. 7-Zip's strongest usual setting takes 64 MiB.
const MEMORY: usize = 80 << 10;

pub fn list(search: &mut Search<'_>, container: Container<'_>, inner: &mut Inner<'_>) -> io::Result<()> {
    let Container { name, file, .. } = container;
    let mut failure = None;
    let listed = ArchiveReader::new_with_memory_limit(file.cursor(), Password::empty(), MEMORY).and_then(
        |mut archive| {
            archive.set_thread_count(1);
            for entry in archive.archive().files.iter().filter(|entry| !entry.is_directory()) {
                search.see(entry.name());
            }
            archive.for_each_entries(|entry, packed| {
                let visited = match search.extract(name, file, packed) {
                    Ok(Some(_)) if entry.is_directory() => Ok(()),
                    Ok(Some(content)) => inner(search, entry.name(), &content),
                    Ok(None) => return Err(io::Error::from(io::ErrorKind::InvalidData).into()),
                    Err(error) => Err(error),
                };
                failure = failure.take().or(visited.err());
                Ok(true)
            })
        },
    );
    match listed {
        Ok(()) => {}
        Err(Error::UnsupportedCompressionMethod(method)) if method.contains("AES") => {
            search.note_encrypted(name);
        }
        Err(_) => search.give_up(name, "it is damaged, too large, or packed by a rare method"),
    }
    failure.map_or(Ok(()), Err)
}
