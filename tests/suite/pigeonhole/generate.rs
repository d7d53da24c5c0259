//! Seeded scripts and messages. They draw on one small vocabulary, so that tests often match.
//!
//! The forms on which we differ from Pigeonhole on purpose are left out. docs/sieve.md lists them,
//! and the test of deliberate differences holds both sides to what it says.

use fastrand::Rng;

const WORDS: &[&str] = &[
    "offer",
    "Offer",
    "OFFER",
    "ärger",
    "ÄRGER",
    "a",
    "b",
    "a b",
    "7",
    "007",
    "12",
    "7 (high)",
    "5.7",
    "none",
    "",
    "a*b",
    "ann",
    "Ann+news",
    "example.org",
    "EXAMPLE.com",
    "ann@example.org",
    "news",
    "text",
    "html",
    "plain",
    "invoice",
];
const GLOBS: &[&str] = &[
    "*", "?*", "*?", "*a*", "o*r", "*@*", "*@*.*", "??", "?ffer", "* *", r"a\\*b", "*e*e*", "", "*.ORG",
    "??rger", "**",
];
const REGEXES: &[&str] = &[
    "^offer",
    "r$",
    "^(.*)@(.*)$",
    "[0-9]+",
    "^[[:upper:]]+$",
    "(o|ä)(f+)",
    "a.b",
    "^$",
    r"\\.org$",
    "e{2,}|f{2}",
    "^([^ ]*) ([^ ]*)",
    r"[\\*]",
    r"\\<news\\>",
    "(x)?(a)",
];
const FIELDS: &[&str] = &["Subject", "subject", "X-A", "x-a", "X-B", "To", "From", "X-None"];
const ADDRESSES: &[&str] = &[
    "ann@example.org",
    "Ann+news@Example.ORG",
    "Bob <bob@example.com>",
    "\"Doe, J\" <j.doe@example.com> (work)",
    "\"a b\"@example.net",
    "Team: cy@example.org, dee+@example.org;",
    "=?utf-8?q?=C3=84rger?= <a+b+c@example.com>",
    "Nobody:;, eve@example.net",
];
const DATES: &[&str] = &[
    "Mon, 5 Jan 2026 09:07:00 +0000",
    "31 Dec 2025 23:30:59 -0530",
    "Sun, 29 Feb 2004 00:15 +1300 (NZDT)",
    "5 Jan 26 09:00:00 GMT",
    "not a date",
];
const EXTENSIONS: &str = r#""body", "comparator-i;ascii-numeric", "copy", "date", "editheader", "encoded-character", "envelope",
    "extracttext", "fileinto", "foreverypart", "ihave", "imap4flags", "index", "mailbox", "mime", "regex", "reject", "relational",
    "subaddress", "enotify""#;

pub struct Pair {
    pub script: String,
    pub message: String,
    pub sender: &'static str,
    pub recipient: &'static str,
}

pub fn pair(seed: u64) -> Pair {
    let mut generator = Generator {
        rng: Rng::with_seed(seed),
        has_variables: !seed.is_multiple_of(8),
        probes: 0,
        loops: 0,
        has_kept: false,
        has_delivered: false,
        has_deleted: false,
        has_anychild: false,
        descends_in_loop: false,
    };
    let variables = if generator.has_variables { r#", "variables""# } else { "" };
    // Pigeonhole wants variables for extracttext.
    let extensions =
        if generator.has_variables { EXTENSIONS.into() } else { EXTENSIONS.replace("\"extracttext\", ", "") };
    let sender = generator.pick(&["shop@example.com", "Ann+news@EXAMPLE.com"]);
    Pair {
        script: format!("require [{extensions}{variables}];\n{}", generator.block(0, 9)),
        message: generator.message(),
        sender,
        recipient: generator.pick(&["ann@example.org", "ann+news@example.org"]),
    }
}

struct Generator {
    rng: Rng,
    has_variables: bool,
    probes: usize,
    loops: usize,
    has_kept: bool,
    has_delivered: bool,
    has_deleted: bool,
    has_anychild: bool,
    descends_in_loop: bool,
}

/// Pigeonhole drops the tests before a constant that settles their list, and so their captures.
fn without_late_constants(tests: &str) -> String {
    let first = [":matches", ":regex"].into_iter().filter_map(|tag| tests.find(tag)).min();
    let (before, after) = tests.split_at(first.unwrap_or(tests.len()));
    format!("{before}{}", after.replace("true", "size :over 0").replace("false", "size :under 1"))
}

/// For what may run after `deleteheader`, when Pigeonhole can lose the raw body.
fn without_raw_body(text: &str) -> String {
    text.replace("body :raw", "body :content \"text\"")
}

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.rng.usize(..choices.len())]
    }

    fn maybe(&mut self, text: &'static str) -> &'static str {
        self.pick(&[text, "", ""])
    }

    fn several(&mut self, most: usize, separator: &str, mut item: impl FnMut(&mut Self) -> String) -> String {
        (0..self.rng.usize(1..=most)).map(|_| item(self)).collect::<Vec<_>>().join(separator)
    }

    fn list(&mut self, choices: &[&'static str]) -> String {
        format!("[{}]", self.several(2, ", ", |this| format!("\"{}\"", this.pick(choices))))
    }

    fn string(&mut self) -> String {
        let special =
            ["${v}", "${V}${w}", "${1}", "${0}", "${2}", "${}", "${hex:41 62}", "${unicode:e4}", r#"\"\\"#];
        let piece = |this: &mut Self| {
            if this.rng.u8(..3) == 0 { this.pick(&special) } else { this.pick(WORDS) }.to_owned()
        };
        format!("\"{}\"", self.several(2, "", piece))
    }

    /// The tags and the keys of a match.
    fn matching(&mut self) -> (String, String) {
        let comparator = self.maybe(r#":comparator "i;octet" "#);
        let ordering = self.pick(&["", r#":comparator "i;octet" "#, r#":comparator "i;ascii-numeric" "#]);
        let relation = self.pick(&["gt", "ge", "lt", "le", "eq", "ne"]);
        match self.rng.u8(..8) {
            0 => (format!("{comparator}:is"), self.list(WORDS)),
            1 => (format!("{comparator}:contains"), self.list(WORDS)),
            2 => (format!("{comparator}:contains"), self.string()),
            3 | 4 => (format!("{comparator}:matches"), self.list(GLOBS)),
            5 => (format!("{comparator}:regex"), self.list(REGEXES)),
            6 => (format!("{ordering}:value \"{relation}\""), self.list(WORDS)),
            _ => (
                format!(":count \"{relation}\" :comparator \"i;ascii-numeric\""),
                self.list(&["0", "1", "2", "3"]),
            ),
        }
    }

    fn index(&mut self) -> &'static str {
        self.pick(&["", "", "", ":index 1", ":index 2", ":index 1 :last", ":last :index 2"])
    }

    fn test(&mut self, depth: usize) -> String {
        let (tags, keys) = self.matching();
        let index = if tags.contains(":count") { "" } else { self.index() };
        let part = self.pick(&["", ":all", ":localpart", ":domain", ":user", ":detail"]);
        match self.rng.u8(if depth > 1 { 3 } else { 0 }..17) {
            0 => format!("not {}", self.test(depth + 1)),
            1 | 2 => format!(
                "{} ({})",
                self.pick(&["allof", "anyof", "not allof", "not AnyOf"]),
                without_late_constants(&self.several(3, ", ", |this| this.test(depth + 1)))
            ),
            3 => self
                .pick(&[
                    "true",
                    "false",
                    "not true",
                    "size :over 1K",
                    "size :under 100",
                    "ihave \"fileinto\"",
                ])
                .into(),
            4 => format!("exists {}", self.list(FIELDS)),
            5 | 6 => format!("address {part} {index} {tags} {} {keys}", self.list(&["to", "From", "Cc"])),
            7 => format!("envelope {part} {tags} {} {keys}", self.list(&["from", "TO"])),
            8 | 9 if !tags.contains(":count") && !tags.contains(":value") => {
                let transforms = [
                    "",
                    ":text",
                    ":raw",
                    ":content \"text\"",
                    ":content \"text/html\"",
                    ":content [\"application\", \"message\"]",
                ];
                let transform = self.pick(&transforms[if tags.contains(":contains") { 0 } else { 2 }..]);
                let test = format!("body {transform} {tags} {keys}");
                if self.has_deleted { without_raw_body(&test) } else { test }
            }
            10 => {
                let zone = self.pick(&["", ":originalzone", ":zone \"-0800\"", ":zone \"+0545\""]);
                let parts = [
                    "year", "month", "day", "date", "julian", "hour", "minute", "second", "time", "iso8601",
                    "zone", "weekday",
                ];
                format!(
                    "date {zone} :matches \"{}\" \"{}\" \"*\"",
                    self.pick(&["date", "received"]),
                    self.pick(&parts)
                )
            }
            11 if self.has_variables => {
                let comparator =
                    if tags.contains(":comparator") { "" } else { ":comparator \"i;ascii-casemap\"" };
                format!("string {comparator} {tags} {} {keys}", self.string())
            }
            12 => {
                let value = self.pick(&[":type", ":subtype", ":contenttype"]);
                let scope = self.maybe(":anychild");
                self.has_anychild |= !scope.is_empty();
                self.descends_in_loop |= !scope.is_empty() && self.loops > 0;
                format!("header :mime {scope} {value} {tags} \"Content-Type\" {keys}")
            }
            13 if self.rng.bool() => {
                format!(
                    "header :mime :param \"{}\" :contains \"Content-Type\" {}",
                    self.pick(&["charset", "name"]),
                    self.list(&["UTF", "voice", "x"])
                )
            }
            13 => format!("hasflag {}", self.list(&["a", "B", "offer"])),
            _ => format!("header {index} {tags} {} {keys}", self.list(FIELDS)),
        }
    }

    /// Leaves a mark in the header, which shows that it ran and what the variables held.
    fn probe(&mut self) -> String {
        self.probes += 1;
        format!("addheader :last \"X-P{}\" \"<${{0}}|${{1}}|${{2}}|${{v}}>\";\n", self.probes)
    }

    fn block(&mut self, depth: usize, most: usize) -> String {
        self.several(most, "", |this| this.command(depth))
    }

    fn body(&mut self, depth: usize) -> String {
        format!(
            "{{\n{}{}}}\n",
            self.probe(),
            if self.rng.bool() { self.block(depth + 1, 2) } else { String::new() }
        )
    }

    fn delete_header(&mut self) -> String {
        // If the only edit between two deliveries deletes nothing, Pigeonhole lets later edits
        // reach the second copy.
        let edit = if self.has_delivered { self.probe() } else { String::new() };
        self.has_deleted = true;
        match self.matching() {
            (tags, keys) if self.rng.bool() && !tags.contains(":count") => {
                format!(
                    "{edit}deleteheader {} {tags} \"{}\" {keys};\n",
                    self.index(),
                    self.pick(&FIELDS[..5])
                )
            }
            _ => format!(
                "{edit}deleteheader {} \"{}\";\n",
                self.index(),
                self.pick(&["X-A", "subject", "Received"])
            ),
        }
    }

    fn delivery(&mut self, choices: &[&'static str]) -> &'static str {
        self.has_delivered = true;
        self.pick(choices)
    }

    fn command(&mut self, depth: usize) -> String {
        match self.rng.u8(if depth > 2 { 13 } else { 0 }..24) {
            0..10 => format!("if {} {}", self.test(0), self.body(depth)),
            10 | 11 => format!(
                "if {} {}elsif {} {}else {}",
                self.test(0),
                self.body(depth),
                self.test(0),
                self.body(depth),
                self.body(depth)
            ),
            12 => {
                self.descends_in_loop |= self.loops > 0;
                self.loops += 1;
                let text = format!("foreverypart :name \"l{}\" ", self.loops) + &self.body(depth);
                self.loops -= 1;
                if self.has_deleted { without_raw_body(&text) } else { text }
            }
            13 | 14 if self.has_variables => {
                let modifiers = [
                    self.pick(&["", ":lower", ":upper"]),
                    self.pick(&["", ":upperfirst", ":lowerfirst"]),
                    self.pick(&["", "", ":quotewildcard", ":length", ":encodeurl"]),
                ];
                format!("set {} \"{}\" {};\n", modifiers.join(" "), self.pick(&["v", "W"]), self.string())
            }
            15 => format!("addheader \"{}\" \"{}\";\n", self.pick(&FIELDS[..5]), self.pick(WORDS)),
            16 => self.delete_header(),
            17 => format!(
                "{} \"{}\";\n",
                self.pick(&["addflag", "setflag", "removeflag"]),
                self.pick(&["a", "b A", "offer"])
            ),
            18 if self.loops > 0 => self.pick(&["break;\n", "break :name \"l1\";\n"]).into(),
            19 if self.loops > 0 && self.has_variables => {
                "if header :mime :subtype \"Content-Type\" \"plain\" { extracttext \"v\"; }\n".into()
            }
            19 | 20 => format!("fileinto :create {};\n", self.delivery(&["\"A\"", ":copy \"B\""])),
            21 => format!(
                "redirect {};\n",
                self.delivery(&["\"b@example.net\"", "\"C <c@example.net>\"", ":copy \"root@far.test\""])
            ),
            22 if self.loops == 0 && !std::mem::replace(&mut self.has_kept, true) => {
                self.delivery(&["keep;\n", "KEEP;\n", "fileinto \"INBOX\";\n"]).into()
            }
            22 => self.pick(&["discard;\n", "discard;\n", "stop;\n", "reject text:\nNo.\n.\n;\n"]).into(),
            23 if self.rng.bool() => "reject \"No\";\n".into(),
            _ => self.probe(),
        }
    }

    fn value(&mut self) -> String {
        let special = ["=?iso-8859-1?Q?=E4rger?=", "=?utf-8?B?T2ZmZXI=?=", "a\n b", "a\n\tb"];
        self.several(2, " ", |this| {
            if this.rng.u8(..5) == 0 { this.pick(&special) } else { this.pick(WORDS) }.into()
        })
    }

    fn entity(&mut self, depth: usize) -> String {
        let text = self.several(3, "\n", |this| this.pick(WORDS).into());
        match self.rng.u8(..if depth > 1 { 5 } else { 9 }) {
            // Pigeonhole's `:anychild` stops at a part that has no fields.
            0 if depth > 0 && self.has_anychild => format!("Content-Language: en\n\n{text}\n"),
            0 => format!("\n{text}\n"),
            1 => format!("Content-Type: text/plain; charset=utf-8\n\nsee --b0 here\n{text}\n"),
            2 => "Content-Type: TEXT/Plain; charset=\"iso-8859-1\"\nContent-Transfer-Encoding: quoted-printable\n\n=E4rger of=\nfer\n".into(),
            3 => "Content-Type: text/html; charset=utf-8\n\n<b>offer</b>".into(),
            4 => "Content-Type: application/pdf; name=\"invoice\"\nContent-Transfer-Encoding: base64\n\naW52b2lj\nZSA3\n".into(),
            5 if depth > 0 => format!("Content-Type: message/rfc822\n\nSubject: news\n{}", self.entity(depth + 1)),
            _ => {
                // In a loop, Pigeonhole takes the parts after a container for children of its last part.
                let mut is_full = false;
                let parts = self.several(3, "", |this| {
                    let entity = this.entity(depth + 1);
                    let part = if is_full { String::new() } else { format!("--b{depth}\n{entity}\n") };
                    let is_container = entity.starts_with("Content-Type: multipart")
                        || entity.starts_with("Content-Type: message");
                    is_full |= is_container && this.descends_in_loop;
                    part
                });
                format!("Content-Type: multipart/mixed; boundary=b{depth}\n\n{parts}--b{depth}--\n")
            }
        }
    }

    fn message(&mut self) -> String {
        let mut head = format!(
            "Received: from a by b; {}\nDate: {}\nFrom: {}\n",
            self.pick(DATES),
            self.pick(DATES),
            self.pick(&ADDRESSES[..5])
        );
        head += &self.several(2, "", |this| {
            format!(
                "{}: {}\n",
                this.pick(&["To", "Cc"]),
                this.several(3, ", ", |this| this.pick(ADDRESSES).into())
            )
        });
        head += &self.several(5, "", |this| format!("{}: {}\n", this.pick(&FIELDS[..5]), this.value()));
        format!("{head}MIME-Version: 1.0\n{}", self.entity(0))
    }
}
