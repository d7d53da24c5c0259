//! Packets: a length, a letter and a payload.

use std::ffi::CString;
use std::net::SocketAddr;
use std::ops::Range;

use bytes::{Buf, Bytes};
use indymilter::message::Message;
use indymilter::message::command::{Command, OptNegPayload};
use indymilter::message::reply::Reply;
use indymilter::{Actions, MacroStage, ProtoOpts};

use crate::smtp::address::parse_ip;
use crate::text::file::lenient_text;

/// The largest packet that we accept, which is the most that libmilter can be set to take.
const MAX_PACKET: usize = 1 << 20;
const FIRST_INBOX_SIZE: usize = 2 << 10;
/// An inbox grows beyond this size only to hold one packet that is larger.
const FULL_INBOX_SIZE: usize = 64 << 10;

#[derive(Debug, PartialEq)]
pub enum Packet<'a> {
    Negotiate(OptNegPayload),
    /// The letter of the command that the macros are for, and then their names and values, each ended by NUL.
    Macros(u8, &'a [u8]),
    Connect {
        name: String,
        address: Option<SocketAddr>,
    },
    Helo(String),
    /// The path, then its parameters.
    Mail(Vec<CString>),
    Rcpt(Vec<CString>),
    Header {
        name: &'a [u8],
        value: &'a [u8],
    },
    EndOfHeader,
    Body(&'a [u8]),
    EndOfMessage(&'a [u8]),
    Abort,
    /// DATA and unknown SMTP commands, from an MTA that cannot leave them out.
    Other,
    Quit,
    /// Quit, with another SMTP session to follow.
    Restart,
}

/// What has been read from a connection. Packets borrow from it.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    unread: Range<usize>,
}

impl Inbox {
    /// The buffer to read into next, which is never empty. Call this only after every whole packet has been taken.
    pub fn room(&mut self) -> &mut [u8] {
        // The buffer grows only as bytes arrive, so a packet cannot make us allocate just by announcing a large length.
        let grown = if self.unread.end == self.bytes.len() { 2 * self.bytes.len() } else { 0 };
        let size = grown.clamp(FIRST_INBOX_SIZE, FULL_INBOX_SIZE.max(4 + self.length().unwrap_or(0)));
        if self.unread.start > 0 {
            self.bytes.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        self.bytes.resize(size.max(self.bytes.len()).max(self.unread.end + 1), 0);
        &mut self.bytes[self.unread.end..]
    }

    /// Records that `count` bytes were read into [`Self::room`].
    pub fn filled(&mut self, count: usize) {
        self.unread.end += count;
    }

    fn length(&self) -> Option<usize> {
        self.bytes[self.unread.clone()].first_chunk().map(|&length| u32::from_be_bytes(length) as usize)
    }

    /// The next packet, if all of it has come.
    pub fn take(&mut self) -> Result<Option<Packet<'_>>, String> {
        let Some(length) = self.length() else { return Ok(None) };
        if !(1..=MAX_PACKET).contains(&length) {
            return Err(format!("a packet of {length} bytes; is this an MTA speaking the milter protocol?"));
        } else if self.unread.len() < 4 + length {
            return Ok(None);
        }
        let packet = &self.bytes[self.unread.start + 4..][..length];
        self.unread.start += 4 + length;
        decode(packet[0], &packet[1..]).map(Some)
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let count = std::io::Read::read(&mut bytes, self.room()).unwrap_or(0);
            self.filled(count);
        }
    }
}

fn decode<'a>(kind: u8, mut payload: &'a [u8]) -> Result<Packet<'a>, String> {
    let text = |bytes: &[u8]| lenient_text(bytes).into_owned();
    let string = |payload: &mut &'a [u8]| {
        let end = memchr::memchr(0, payload)
            .ok_or_else(|| format!("a `{}` packet that is cut short", kind.escape_ascii()))?;
        let string = &payload[..end];
        payload.advance(end + 1);
        Ok::<_, String>(string)
    };
    // We decode some packets ourselves, because indymilter's codec refuses forms that real MTAs send: no macros at all,
    // `IPv6:` before an address, and address families that it does not know. It would also copy the message.
    Ok(match kind {
        b'D' => Packet::Macros(payload.try_get_u8().unwrap_or_default(), payload),
        b'C' => {
            let name = text(string(&mut payload)?);
            let (family, port) = (payload.try_get_u8().ok(), payload.try_get_u16().ok());
            let ip = match (family, string(&mut payload)) {
                (Some(b'4' | b'6'), Ok(ip)) => parse_ip(&text(ip)),
                _ => None,
            };
            Packet::Connect { name, address: ip.zip(port).map(SocketAddr::from) }
        }
        b'L' => Packet::Header { name: string(&mut payload)?, value: string(&mut payload)? },
        b'B' => Packet::Body(payload),
        b'E' => Packet::EndOfMessage(payload),
        _ => match Command::parse_command(Message::new(kind, Bytes::copy_from_slice(payload)))
            .map_err(|error| error.to_string())?
        {
            Command::OptNeg(offer) => Packet::Negotiate(offer),
            Command::Helo(helo) => Packet::Helo(text(helo.hostname.as_bytes())),
            Command::Mail(mail) => Packet::Mail(mail.args),
            Command::Rcpt(rcpt) => Packet::Rcpt(rcpt.args),
            Command::Eoh => Packet::EndOfHeader,
            Command::Abort => Packet::Abort,
            Command::Quit => Packet::Quit,
            Command::QuitNc => Packet::Restart,
            _ => Packet::Other,
        },
    })
}

pub fn put(reply: Reply, out: &mut Vec<u8>) {
    let Message { kind, buffer } = reply.into_message();
    out.extend((buffer.len() as u32 + 1).to_be_bytes());
    out.push(kind);
    out.extend_from_slice(&buffer);
}

/// Writes the reply to the MTA's negotiation. We encode it ourselves, because indymilter's codec would need the macros
/// as a new map for each connection.
pub fn put_negotiation(
    version: u32,
    actions: Actions,
    options: ProtoOpts,
    macros: &[(MacroStage, &str)],
    out: &mut Vec<u8>,
) {
    let length = 13 + macros.iter().map(|(_, names)| 5 + names.len()).sum::<usize>();
    out.extend((length as u32).to_be_bytes());
    out.push(b'O');
    out.extend([version, actions.bits(), options.bits()].map(u32::to_be_bytes).as_flattened());
    for &(stage, names) in macros {
        out.extend(i32::from(stage).to_be_bytes());
        out.extend_from_slice(names.as_bytes());
        out.push(0);
    }
}

/// Nothing that we send holds a NUL; one that did would be left out.
pub fn c_string(bytes: impl Into<Vec<u8>>) -> CString {
    let mut bytes = bytes.into();
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).unwrap_or_default()
}

/// The milter reply for an SMTP refusal. Each `%` is doubled, because both MTAs read it as the start of a format.
pub fn refusal(reply: &crate::smtp::reply::Reply) -> Reply {
    Reply::ReplyCode { reply: c_string(reply.wire().replace('%', "%%")) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn clients_are_read_as_either_mta_writes_them() {
        for (payload, expected) in [
            (&b"h\x006\0\x19IPv6:2001:db8:0:0:0:0:0:1\0"[..], Some("[2001:db8::1]:25")),
            (b"h\x006\0\x19::ffff:192.0.2.1\0", Some("192.0.2.1:25")),
            (b"h\0U", None),
            (b"h\0?\0\x19whatever\0", None),
        ] {
            let address = expected.map(|text| text.parse().unwrap());
            assert_eq!(decode(b'C', payload), Ok(Packet::Connect { name: "h".into(), address }));
        }
    }

    #[test]
    fn a_negotiation_is_written_as_the_codec_writes_it() {
        let (actions, opts) = (Actions::ADD_HEADER, ProtoOpts::NO_DATA);
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        put_negotiation(6, actions, opts, &[(MacroStage::Eoh, "i j")], &mut ours);
        let macros = [(MacroStage::Eoh, c_string("i j"))].into();
        put(Reply::OptNeg { version: 6, actions, opts, macros }, &mut theirs);
        assert_eq!(ours, theirs);
    }

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn a_packet_is_taken_only_when_it_is_whole(kind in "[A-U]", payload in "[a46\0]{0,16}", cut in 0_usize..21) {
            let packet = [&(payload.len() as u32 + 1).to_be_bytes(), kind.as_bytes(), payload.as_bytes()].concat();
            let (mut inbox, (front, back)) = (Inbox::default(), packet.split_at(cut.min(packet.len() - 1)));
            inbox.feed(front);
            prop_assert_eq!(inbox.take(), Ok(None));
            inbox.feed(back);
            prop_assert!(inbox.take() != Ok(None) && inbox.unread.is_empty());
        }
    }

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn packets_come_out_whole_however_the_reads_are_cut(
            sizes in prop::collection::vec(prop_oneof![0_usize..9, 2040_usize..2050, 65_530_usize..70_000], 1..9),
            most in prop_oneof![700_usize..3000, Just(usize::MAX)],
        ) {
            let bodies: Vec<Vec<u8>> = sizes.iter().map(|&size| (0..size).map(|at| (at + size) as u8).collect()).collect();
            let packet = |body: &Vec<u8>| [&(body.len() as u32 + 1).to_be_bytes()[..], b"B", body].concat();
            let sent: Vec<_> = bodies.iter().flat_map(packet).collect();
            let (mut inbox, mut rest, mut taken) = (Inbox::default(), &sent[..], Vec::new());
            while !rest.is_empty() {
                let count = inbox.room().len().min(most).min(rest.len());
                inbox.feed(rest.split_off(..count).unwrap());
                while let Some(Packet::Body(body)) = inbox.take().unwrap() {
                    taken.push(body.to_vec());
                }
            }
            prop_assert!(taken == bodies && inbox.bytes.len() <= 70_005);
        }
    }
}
