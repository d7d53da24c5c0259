//! The client's side of SMTP (RFC 5321), as much as the relay and sender verification need.
//!
//! We have our own client because a stored copy must go out with its envelope's own bytes, which need not be UTF-8. The
//! copy must also be streamed from the spool, and get a separate result for each recipient.

use std::fmt::{self, Display};
use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, ToSocketAddrs};

use crate::smtp::address::Address;
use crate::smtp::envelope::Parameters;
use crate::text::escape::{Escaped, clip};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// RFC 5321 §4.5.3.2.6: a client that gives up sooner on the reply to the end of the data causes duplicate deliveries.
const REPLY_TIMEOUT: Duration = Duration::from_secs(600);
const LONGEST_REPLY: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub code: u16,
    lines: Vec<String>,
}

impl Response {
    pub fn is_positive(&self) -> bool {
        (200..300).contains(&self.code)
    }

    pub fn is_permanent(&self) -> bool {
        self.code >= 500
    }
}

impl Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, clip(&self.lines.join(" "), 500))
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

pub async fn read_response(stream: impl AsyncBufRead + Unpin) -> io::Result<Response> {
    let (mut stream, mut lines) = (stream.take(LONGEST_REPLY), Vec::new());
    loop {
        let mut line = Vec::new();
        stream.read_until(b'\n', &mut line).await?;
        if line.is_empty() {
            return Err(io::Error::other("it closed the connection"));
        }
        let code = match line.get(..3).and_then(|code| str::from_utf8(code).ok()?.parse().ok()) {
            Some(code @ 200..600) if line.ends_with(b"\n") => code,
            _ => return Err(io::Error::other("it does not speak SMTP")),
        };
        lines.push(Escaped(line[4..].trim_ascii()).to_string());
        if line[3] != b'-' {
            return Ok(Response { code, lines });
        }
    }
}

pub struct Client {
    stream: BufReader<TcpStream>,
    /// The lines of the answer to EHLO, in upper case.
    extensions: Vec<String>,
}

impl Client {
    /// Connects and sends EHLO, or else HELO. A refusal at this stage says nothing about any message, so it is returned
    /// as an error.
    pub async fn connect(server: impl ToSocketAddrs, our_name: &str) -> io::Result<Self> {
        within(CONNECT_TIMEOUT, async {
            let stream = TcpStream::connect(server).await?;
            stream.set_nodelay(true)?;
            let mut client = Self { stream: BufReader::new(stream), extensions: Vec::new() };
            let mut response = client.response().await?;
            if response.is_positive() {
                response = client.command(format!("EHLO {our_name}").as_bytes()).await?;
                if response.is_permanent() {
                    response = client.command(format!("HELO {our_name}").as_bytes()).await?;
                }
            }
            if !response.is_positive() {
                return Err(io::Error::other(format!("it answered {response}")));
            }
            client.extensions = response.lines.iter().skip(1).map(|line| line.to_ascii_uppercase()).collect();
            Ok(client)
        })
        .await
    }

    pub fn offers(&self, extension: &str) -> bool {
        self.extensions.iter().any(|line| line.split(' ').next() == Some(extension))
    }

    /// The server's limit on the size of a message. `SIZE 0` means that there is no limit (RFC 1870 §4).
    pub fn size_limit(&self) -> Option<i64> {
        let limit = self.extensions.iter().find_map(|line| line.strip_prefix("SIZE ")?.parse().ok())?;
        (limit > 0).then_some(limit)
    }

    async fn response(&mut self) -> io::Result<Response> {
        within(REPLY_TIMEOUT, read_response(&mut self.stream)).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        within(REPLY_TIMEOUT, self.stream.write_all(bytes)).await
    }

    pub async fn command(&mut self, line: &[u8]) -> io::Result<Response> {
        self.write(&[line, b"\r\n"].concat()).await?;
        self.response().await
    }

    /// Parameters that the server has not offered to take are left out.
    async fn path_command(
        &mut self,
        verb: &str,
        address: &Address,
        parameters: &Parameters,
    ) -> io::Result<Response> {
        let mut allowed = Vec::new();
        for (extension, names) in [
            ("DSN", &["RET", "ENVID", "NOTIFY", "ORCPT"][..]),
            ("8BITMIME", &["BODY"]),
            ("SMTPUTF8", &["SMTPUTF8"]),
            ("REQUIRETLS", &["REQUIRETLS"]),
        ] {
            if self.offers(extension) {
                allowed.extend(names);
            }
        }
        let parameters = parameters.only(&allowed).to_string();
        let line = [verb.as_bytes(), &address.path(), b" ", parameters.as_bytes()].concat();
        self.command(line.trim_ascii_end()).await
    }

    /// Tells Postfix who the client of the next message was. A server that does not offer XFORWARD is told nothing.
    pub async fn forward_client(&mut self, attributes: &Parameters) -> io::Result<()> {
        if !self.offers("XFORWARD") {
            return Ok(());
        }
        let mut response = self.command(format!("XFORWARD {attributes}").as_bytes()).await?;
        if response.is_permanent() {
            // Postfix may have refused a host name. Send the address alone, which decides whether a filter trusts the
            // message.
            response = self.command(format!("XFORWARD {}", attributes.only(&["ADDR"])).as_bytes()).await?;
        }
        if response.is_positive() {
            Ok(())
        } else {
            Err(io::Error::other(format!("it answered XFORWARD with {response}")))
        }
    }

    pub async fn mail(&mut self, sender: &Address, parameters: &Parameters) -> io::Result<Response> {
        self.path_command("MAIL FROM:", sender, parameters).await
    }

    pub async fn rcpt(&mut self, recipient: &Address, parameters: &Parameters) -> io::Result<Response> {
        self.path_command("RCPT TO:", recipient, parameters).await
    }

    pub async fn quit(mut self) {
        let _ = within(Duration::from_secs(1), self.command(b"QUIT")).await;
    }
}

/// Prepares a message for DATA (RFC 5321 §4.5.2), in pieces cut anywhere. A bare LF becomes CRLF,
/// so no content can end the data early, whatever the server takes for a line.
pub struct Stuffer {
    last: u8,
}

impl Stuffer {
    pub fn new() -> Self {
        Self { last: b'\n' }
    }

    pub fn stuff(&mut self, piece: &[u8], out: &mut Vec<u8>) {
        for &byte in piece {
            match (self.last, byte) {
                (b'\n', b'.') => out.push(b'.'),
                (b'\r', b'\n') => {}
                (_, b'\n') => out.push(b'\r'),
                _ => {}
            }
            out.push(byte);
            self.last = byte;
        }
    }

    /// Ends the last line if it is open, and adds the dot without its line end.
    pub fn finish(self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.last == b'\n' { b"." } else { b"\r\n." });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn no_content_ends_the_data_early(text in "[.\r\na]{0,20}", cut in 0_usize..20) {
            let (mut stuffer, mut out) = (Stuffer::new(), Vec::new());
            let (front, back) = text.as_bytes().split_at(cut.min(text.len()));
            stuffer.stuff(front, &mut out);
            stuffer.stuff(back, &mut out);
            let lines: Vec<_> = out.split_inclusive(|&byte| byte == b'\n').collect();
            prop_assert!(!lines.contains(&&b".\r\n"[..]));
            let unstuffed: Vec<_> = lines.iter().map(|line| line.strip_prefix(b".").unwrap_or(line)).collect();
            prop_assert_eq!(unstuffed.concat(), crate::message::body::crlf(&text));
        }

        #[test]
        fn any_reply_gives_one_printable_line_or_an_error(text in "(250[- ]|[0-9a\r\n\u{1b}é-]){0,12}") {
            if let Ok(response) = read_response(text.as_bytes()).now_or_never().unwrap() {
                prop_assert!(!response.to_string().contains(char::is_control));
            }
        }
    }
}
