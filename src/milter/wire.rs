//! Packets: a length, a letter and a payload.

use std::ffi::CString;
use std::net::SocketAddr;

use bytes::{Buf, Bytes, BytesMut};
use indymilter::message::Message;
use indymilter::message::command::{Command, OptNegPayload};
use indymilter::message::reply::Reply;
use indymilter::{Actions, MacroStage, ProtoOpts};

use crate::address::parse_ip;

/// The most that libmilter can be asked to take.
const MAX_PACKET: usize = 1 << 20;

#[derive(Debug, PartialEq)]
pub enum Packet {
    Negotiate(OptNegPayload),
    /// The letter of the command that they are for, and names and values, each ended by NUL.
    Macros(u8, Bytes),
    Connect {
        name: String,
        address: Option<SocketAddr>,
    },
    Helo(String),
    /// The path, then its parameters.
    Mail(Vec<CString>),
    Rcpt(Vec<CString>),
    Header {
        name: Bytes,
        value: Bytes,
    },
    EndOfHeader,
    Body(Bytes),
    EndOfMessage(Bytes),
    Abort,
    /// DATA and unknown SMTP commands, from an MTA that cannot leave them out.
    Other,
    Quit,
    /// Quit, with another SMTP session to follow.
    Restart,
}

/// Takes one packet off the front, or makes room for the rest of it.
pub fn take(buffer: &mut BytesMut) -> Result<Option<Packet>, String> {
    let Some(length) = buffer.first_chunk().map(|&length| u32::from_be_bytes(length) as usize) else {
        return Ok(None);
    };
    if !(1..=MAX_PACKET).contains(&length) {
        return Err(format!("a packet of {length} bytes; is this an MTA speaking the milter protocol?"));
    } else if buffer.len() < 4 + length {
        buffer.reserve(4 + length - buffer.len());
        return Ok(None);
    }
    buffer.advance(4);
    let kind = buffer.get_u8();
    decode(kind, buffer.split_to(length - 1).freeze()).map(Some)
}

fn decode(kind: u8, mut payload: Bytes) -> Result<Packet, String> {
    let text = |bytes: &[u8]| crate::text_file::lenient_text(bytes).into_owned();
    let string = |payload: &mut Bytes| {
        let end = memchr::memchr(0, payload)
            .ok_or_else(|| format!("a `{}` packet that is cut short", kind.escape_ascii()))?;
        let string = payload.split_to(end);
        payload.advance(1);
        Ok::<_, String>(string)
    };
    // The codec refuses forms of these three that real MTAs send: no macros at all, `IPv6:` before
    // an address, and address families that it does not know.
    Ok(match kind {
        b'D' => Packet::Macros(payload.try_get_u8().unwrap_or_default(), payload),
        b'C' => {
            let name = text(&string(&mut payload)?);
            let (family, port) = (payload.try_get_u8().ok(), payload.try_get_u16().ok());
            let ip = string(&mut payload)
                .ok()
                .filter(|_| matches!(family, Some(b'4' | b'6')))
                .and_then(|ip| parse_ip(&text(&ip)));
            Packet::Connect { name, address: ip.zip(port).map(SocketAddr::from) }
        }
        b'L' => Packet::Header { name: string(&mut payload)?, value: string(&mut payload)? },
        _ => match Command::parse_command(Message::new(kind, payload)).map_err(|error| error.to_string())? {
            Command::OptNeg(offer) => Packet::Negotiate(offer),
            Command::Helo(helo) => Packet::Helo(text(helo.hostname.as_bytes())),
            Command::Mail(mail) => Packet::Mail(mail.args),
            Command::Rcpt(rcpt) => Packet::Rcpt(rcpt.args),
            Command::Eoh => Packet::EndOfHeader,
            Command::BodyChunk(chunk) => Packet::Body(chunk),
            Command::BodyEnd(chunk) => Packet::EndOfMessage(chunk),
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

/// The codec would want the macros as a new map for each connection.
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

/// Both MTAs read `%` as the start of a format.
pub fn refusal(reply: &crate::reply::Reply) -> Reply {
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
            assert_eq!(decode(b'C', payload.into()), Ok(Packet::Connect { name: "h".into(), address }));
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
            let mut buffer = BytesMut::from(&packet[..cut.min(packet.len() - 1)]);
            prop_assert_eq!(take(&mut buffer), Ok(None));
            buffer.extend_from_slice(&packet[buffer.len()..]);
            prop_assert!(take(&mut buffer) != Ok(None) && buffer.is_empty());
        }
    }
}
