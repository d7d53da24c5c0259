//! Character sets, by the labels that mailers write, converted to UTF-8 a piece at a time.

use encoding_rs::{BIG5, EUC_KR, Encoding, GBK, ISO_2022_JP, SHIFT_JIS, UTF_8, WINDOWS_874, WINDOWS_1252};
use mail_parser::decoders::charsets::map::charset_decoder;

use super::base64_digits;

pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// A run of UTF-7 that is longer than this is cut.
const LONGEST_RUN: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Charset {
    /// One that browsers know.
    Web(&'static Encoding),
    /// RFC 1557.
    Iso2022Kr,
    /// RFC 1843.
    Hz,
    Utf7,
    Ibm850,
}

impl Charset {
    /// `None` if the bytes are best matched as they are: UTF-8, ASCII, or a label that nobody knows.
    pub fn named(label: &str) -> Option<Self> {
        let label =
            label.trim_matches(['"', '\'', ' ']).split(['(', ' ', ',', '*']).next()?.to_ascii_lowercase();
        let plain: String =
            label.trim_start_matches("x-").chars().filter(char::is_ascii_alphanumeric).collect();
        let encoding = match &*plain {
            "utf8" | "usascii" | "ascii" => return None,
            "iso2022kr" | "csiso2022kr" => return Some(Self::Iso2022Kr),
            "hzgb2312" | "hz" => return Some(Self::Hz),
            "utf7" | "unicode11utf7" => return Some(Self::Utf7),
            "cp850" | "ibm850" | "850" => return Some(Self::Ibm850),
            "cp932" | "ms932" | "mscp932" | "windows932" | "shiftjis" => SHIFT_JIS,
            "cp949" | "ms949" | "windows949" | "uhc" | "euckr" | "ksc56011987" => EUC_KR,
            "cp936" | "ms936" | "windows936" | "euccn" => GBK,
            "cp950" | "ms950" | "windows950" => BIG5,
            "cp874" | "ms874" | "tis620" => WINDOWS_874,
            "iso2022jp1" | "iso2022jp2" | "iso2022jp3" | "iso2022jpms" | "cp50220" | "cp50221" => ISO_2022_JP,
            "latin1" => WINDOWS_1252,
            _ => [label.replace('_', "-"), label, plain.replace("windows", "cp"), plain]
                .iter()
                .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))?,
        };
        (encoding != UTF_8).then_some(Self::Web(encoding))
    }

    /// Whether this character set has shift states or is otherwise not ASCII-compatible. If so, each encoded word is
    /// decoded alone. Otherwise adjacent words are joined first, because mailers split a character between two.
    pub fn has_shifts(self) -> bool {
        !matches!(self, Self::Web(encoding) if encoding.is_ascii_compatible())
    }

    pub fn decode(self, bytes: &[u8]) -> String {
        Decoder::new(self).feed(bytes, true)
    }
}

pub struct Decoder {
    charset: Charset,
    inner: encoding_rs::Decoder,
    /// The start of an escape or a run, whose end is still to come.
    pending: Vec<u8>,
    is_shifted: bool,
}

impl Decoder {
    pub fn new(charset: Charset) -> Self {
        let encoding = match charset {
            Charset::Web(encoding) => encoding,
            Charset::Iso2022Kr => EUC_KR,
            Charset::Hz => GBK,
            Charset::Utf7 | Charset::Ibm850 => UTF_8,
        };
        Self { charset, inner: encoding.new_decoder(), pending: Vec::new(), is_shifted: false }
    }

    pub fn feed(&mut self, bytes: &[u8], is_last: bool) -> String {
        let unshifted;
        let bytes = match self.charset {
            Charset::Web(_) => bytes,
            Charset::Ibm850 => return decode_ibm850(bytes),
            Charset::Utf7 => return self.utf7(bytes, is_last),
            Charset::Iso2022Kr | Charset::Hz => {
                unshifted = self.unshift(bytes);
                &unshifted
            }
        };
        let mut text =
            String::with_capacity(self.inner.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
        let _ = self.inner.decode_to_string(bytes, &mut text, is_last);
        text
    }

    /// Converts ISO-2022-KR to EUC-KR, or HZ to GBK. Each writes the eight-bit set with its top bits cleared, between
    /// marks that shift in and out.
    fn unshift(&mut self, bytes: &[u8]) -> Vec<u8> {
        let is_hz = self.charset == Charset::Hz;
        let mut out = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            self.pending.push(byte);
            match self.pending[..] {
                [b'~'] | [b'~', b'\r'] if is_hz => continue,
                [b'~', b'{' | b'}'] if is_hz => self.is_shifted = byte == b'{',
                [b'~', b'~'] if is_hz => out.push(b'~'),
                [b'~', .., b'\n'] if is_hz => {}
                [0x1B] | [0x1B, b'$'] | [0x1B, b'$', b')'] if !is_hz => continue,
                [0x1B, b'$', b')', b'C'] => {}
                [0x0E | 0x0F] if !is_hz => self.is_shifted = byte == 0x0E,
                [0x21..=0x7E] if self.is_shifted => continue,
                [first @ 0x21..=0x7E, 0x21..=0x7E] if self.is_shifted => {
                    out.extend([first | 0x80, byte | 0x80])
                }
                _ => out.extend_from_slice(&self.pending),
            }
            self.is_shifted &= byte != b'\n';
            self.pending.clear();
        }
        out
    }

    /// Decodes UTF-7 (RFC 2152).
    fn utf7(&mut self, bytes: &[u8], is_last: bool) -> String {
        let mut text = String::new();
        for &byte in bytes {
            if self.is_shifted && base64_digits::is_digit(&byte) && self.pending.len() < LONGEST_RUN {
                self.pending.push(byte);
            } else if self.is_shifted {
                let is_plus = self.pending.is_empty();
                text += &if is_plus { "+".into() } else { self.end_run() };
                if byte != b'-' {
                    text.push(byte.into());
                }
                self.is_shifted = false;
            } else if byte == b'+' {
                self.is_shifted = true;
            } else {
                text.push(byte.into());
            }
        }
        if is_last { text + &self.end_run() } else { text }
    }

    fn end_run(&mut self) -> String {
        let units = base64_digits::decode(&std::mem::take(&mut self.pending));
        encoding_rs::UTF_16BE.decode_without_bom_handling(&units[..units.len() / 2 * 2]).0.into_owned()
    }
}

fn decode_ibm850(bytes: &[u8]) -> String {
    charset_decoder(b"ibm850").map_or_else(String::new, |decode| decode(bytes))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const SAMPLES: [(&str, &[u8], &str); 8] = [
        ("CP932", b"\x90\xBF\x8B\x81\x8F\x91", "請求書"),
        ("cp949", b"\xC7\xD1\xB1\xDB \x8C\x63", "한글 똠"),
        ("ISO-2022-KR", b"\x1B$)Ca \x0EGQ1[\x0F b", "a 한글 b"),
        ("hz-gb-2312", b"~~a~{VPND~}~\r\nb", "~a中文b"),
        ("UTF-7", b"1 +- 1 +IKw-x +AOQ", "1 + 1 €x ä"),
        ("cp850", b"\x84", "ä"),
        ("'ISO_8859_2' (Latin)", b"\xB3", "ł"),
        ("utf-16", b"\xFE\xFF\x00\xE4", "ä"),
    ];

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_text_reads_the_same_however_it_is_cut(sample in 0..SAMPLES.len(), size in 1..20_usize, noise: Vec<u8>) {
            let (label, bytes, text) = SAMPLES[sample];
            let charset = Charset::named(label).unwrap();
            let in_pieces = |bytes: &[u8]| {
                let mut decoder = Decoder::new(charset);
                bytes.chunks(size).map(|piece| decoder.feed(piece, false)).collect::<String>() + &decoder.feed(&[], true)
            };
            prop_assert_eq!(in_pieces(bytes), text);
            prop_assert_eq!(in_pieces(&noise), charset.decode(&noise));
        }
    }
}
