//! What the server answers (RFC 5804 §1.2), and what the connection does next.

use std::sync::Arc;

use super::wire::string;
use crate::service::scripts::ScriptError;

pub enum Next {
    Command,
    StartTls(Arc<rustls::ServerConfig>),
    Close,
}

pub struct Response {
    pub bytes: Vec<u8>,
    pub next: Next,
}

impl Response {
    pub(super) fn new(status: &str, code: impl AsRef<[u8]>, text: impl AsRef<[u8]>) -> Self {
        let code = if code.as_ref().is_empty() { Vec::new() } else { [b" (", code.as_ref(), b")"].concat() };
        Self { bytes: [status.as_bytes(), &code, b" ", &string(text), b"\r\n"].concat(), next: Next::Command }
    }

    pub(super) fn ok(text: &str) -> Self {
        Self::new("OK", "", text)
    }

    pub(super) fn no(code: &str, text: impl AsRef<[u8]>) -> Self {
        Self::new("NO", code, text)
    }

    pub fn bye(code: &str, text: impl AsRef<[u8]>) -> Self {
        Self { next: Next::Close, ..Self::new("BYE", code, text) }
    }

    /// These lines, and then a plain `OK`.
    pub(super) fn after(lines: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let lines = lines.into_iter().flat_map(|line| line.into_iter().chain(*b"\r\n"));
        Self { bytes: lines.chain(*b"OK\r\n").collect(), next: Next::Command }
    }

    /// The answer for a valid script: its warnings if it has any, and otherwise `text`.
    pub(super) fn checked(warnings: &[String], text: &str) -> Self {
        if warnings.is_empty() { Self::ok(text) } else { Self::new("OK", "WARNINGS", warnings.join("\r\n")) }
    }
}

impl From<ScriptError> for Response {
    fn from(fault: ScriptError) -> Self {
        let code = match fault {
            ScriptError::BadName | ScriptError::Empty | ScriptError::Invalid(_) => "",
            ScriptError::Nonexistent => "NONEXISTENT",
            ScriptError::AlreadyExists => "ALREADYEXISTS",
            ScriptError::Active => "ACTIVE",
            ScriptError::TooMany(_) => "QUOTA/MAXSCRIPTS",
            ScriptError::TooLarge(_) => "QUOTA/MAXSIZE",
            ScriptError::NoRoom(_) => "QUOTA",
            ScriptError::Unavailable => "TRYLATER",
        };
        Self::no(code, fault.to_string())
    }
}
