//! Finds card numbers (ISO/IEC 7812) and IBANs (ISO 13616) in text that arrives a character at a time.
//!
//! The text is cut into groups of letters and digits. A number is one group, or several with only spaces, dashes or dots
//! between them.

use std::collections::VecDeque;

use super::stock::Numbers;
use crate::text::invisible::is_invisible;

/// The most numbers of one kind that are told apart.
pub const MAX_NUMBERS: usize = 10_000;
const MAX_GROUPS: usize = 12;
const LONGEST_IBAN: usize = 34;

/// Words that people write before a number, sometimes with no space between.
const LABELS: &[&str] = &["IBAN", "VISA", "AMEX", "MASTERCARD", "CARD", "CC", "MC"];
const LONGEST_GROUP: usize = "IBAN".len() + LONGEST_IBAN;

/// The sizes of the groups in which people write a card number.
const CARD_LAYOUTS: &[&[usize]] =
    &[&[4, 4, 4, 4], &[4, 4, 4, 4, 3], &[4, 4, 4, 3], &[4, 6, 5], &[4, 6, 4], &[8, 8]];

/// The countries whose IBANs have each length.
const IBAN_LENGTHS: &[(usize, &str)] = &[
    (15, "NO"),
    (16, "BE"),
    (18, "DK FI FK FO GL NL SD"),
    (19, "MK SI"),
    (20, "AT BA EE KZ LT LU MN XK"),
    (21, "CH HR LI LV"),
    (22, "BG BH CR DE GB GE IE ME RS VA"),
    (23, "AE GI IL IQ OM SO TL"),
    (24, "AD CZ ES MD PK RO SA SE SK TN VG"),
    (25, "LY PT ST"),
    (26, "IS TR"),
    (27, "BI DJ FR GR IT MC MR SM"),
    (28, "AL AZ BY CY DO GT HN HU LB NI PL SV"),
    (29, "BR EG PS QA UA"),
    (30, "JO KW MU YE"),
    (31, "MT SC"),
    (32, "LC"),
    (33, "RU"),
];

pub struct Scanner<'a> {
    found: &'a mut Numbers,
    /// The latest groups, with only spaces, dashes or dots between them.
    groups: VecDeque<Group>,
    open: Group,
}

#[derive(Default)]
struct Group {
    /// In upper case.
    text: String,
    /// Whether a dot and nothing else stands before it, as before the decimals of a fraction.
    follows_dot: bool,
    starts_a_line: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(found: &'a mut Numbers) -> Self {
        Self { found, groups: VecDeque::new(), open: Group::default() }
    }

    pub fn read(&mut self, text: &str) {
        text.chars().for_each(|c| self.take(c));
    }

    pub fn take(&mut self, c: char) {
        match c {
            _ if c.is_ascii_alphanumeric() => {
                if self.open.text.len() <= LONGEST_GROUP {
                    self.open.text.push(c.to_ascii_uppercase());
                }
            }
            '０'..='９' => self.take(char::from(b'0' + (u32::from(c) - u32::from('０')) as u8)),
            // A `>` starts each quoted line. U+FFFD is what a no-break space in an unknown character set becomes.
            _ if c.is_whitespace() || matches!(c, '.' | '>' | '-' | '\u{2010}'..='\u{2015}' | '\u{FFFD}') => {
                let follows_dot = c == '.' && !self.open.text.is_empty();
                self.close_group();
                self.open.follows_dot = follows_dot;
                self.open.starts_a_line |= c == '\n';
            }
            // Text in UTF-16 has a NUL beside each digit.
            _ if c == '\0' || (!c.is_ascii() && is_invisible(c)) => {}
            _ => self.interrupt(),
        }
    }

    /// Call this at the end of the text, and wherever no number can go on.
    pub fn interrupt(&mut self) {
        self.close_group();
        self.groups.clear();
        self.open.follows_dot = false;
    }

    fn close_group(&mut self) {
        if self.open.text.is_empty() {
            return;
        }
        if !has_digit(&self.open.text) {
            // A word without a digit starts no number, unless it is the country of an IBAN.
            if self.groups.len() == 1 && !has_digit(&self.groups[0].text) {
                self.groups.clear();
            }
            if self.groups.is_empty() && self.open.text.len() != 2 {
                return self.open.text.clear();
            }
        }
        self.open.text.drain(..label_length(&self.open.text));
        if self.groups.len() == MAX_GROUPS {
            self.groups.pop_front();
        }
        self.groups.push_back(std::mem::take(&mut self.open));
        let groups = &*self.groups.make_contiguous();
        for start in 0..groups.len() {
            let (before, own) = groups.split_at(start);
            let known = if is_card(before.last(), own) {
                &mut self.found.cards
            } else if is_iban(own) {
                &mut self.found.ibans
            } else {
                continue;
            };
            if known.len() < MAX_NUMBERS {
                known.insert(joined(own));
            }
            return self.groups.clear();
        }
    }
}

fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

/// The length of the label that is joined to the front of a number, or 0 if there is none.
fn label_length(text: &str) -> usize {
    // MC is a label, but also starts the IBANs of Monaco, which have this length.
    const IBAN_OF_MONACO: usize = 27;
    if !has_digit(text) || text.len() == IBAN_OF_MONACO {
        return 0;
    }
    let label = LABELS.iter().find(|label| text.strip_prefix(**label).is_some_and(|rest| rest.len() >= 4));
    label.map_or(0, |label| label.len())
}

fn joined(groups: &[Group]) -> String {
    groups.iter().map(|group| &*group.text).collect()
}

fn is_card(before: Option<&Group>, groups: &[Group]) -> bool {
    let is_digits = |group: &Group| group.text.bytes().all(|byte| byte.is_ascii_digit());
    let stands_alone = match groups {
        [only] => only.text.len() >= 13 && !(only.follows_dot && before.is_some_and(is_digits)),
        // After another group of four, these are the middle of a longer number, such as a parcel's.
        _ => {
            CARD_LAYOUTS
                .iter()
                .any(|layout| groups.iter().map(|group| group.text.len()).eq(layout.iter().copied()))
                && !before.is_some_and(|group| {
                    group.text.len() == 4 && group.text.bytes().skip(2).all(|byte| byte.is_ascii_digit())
                })
        }
    };
    // A number may be wrapped once. With more line ends in it, it is a column of smaller numbers.
    let is_column = groups[1..].iter().filter(|group| group.starts_a_line).count() > 1;
    if !stands_alone || is_column || !groups.iter().all(is_digits) {
        return false;
    }
    let digits = joined(groups);
    has_issuer(&digits) && passes_luhn(&digits)
}

/// Whether a large card scheme has numbers of this length that start in this way.
fn has_issuer(digits: &str) -> bool {
    let start: u32 = digits[..4].parse().unwrap_or(0);
    match digits.len() {
        // Diners Club
        14 => matches!(start, 3000..=3059 | 3600..=3699 | 3800..=3999),
        // American Express
        15 => matches!(start, 3400..=3499 | 3700..=3799),
        // Mir, Mastercard, JCB, Visa, Mastercard, Discover and UnionPay
        16 => {
            matches!(start, 2200..=2204 | 2221..=2720 | 3528..=3589 | 4000..=4999 | 5100..=5599 | 6011 | 6200..=6299 | 6440..=6599)
        }
        // UnionPay
        19 => matches!(start, 6200..=6299),
        _ => false,
    }
}

fn passes_luhn(digits: &str) -> bool {
    let weighted = digits.bytes().rev().enumerate().map(|(index, digit)| {
        let value = u32::from(digit - b'0') << (index % 2);
        value / 10 + value % 10
    });
    weighted.sum::<u32>() % 10 == 0
}

fn is_iban(groups: &[Group]) -> bool {
    if groups[0].text.len() < 2 || groups[0].text.as_bytes()[0].is_ascii_digit() {
        return false;
    }
    let text = joined(groups);
    let [b'A'..=b'Z', b'A'..=b'Z', b'0'..=b'9', b'0'..=b'9', ..] = text.as_bytes() else { return false };
    let (front, account) = text.split_at(4);
    let has_length = IBAN_LENGTHS
        .iter()
        .any(|&(length, countries)| length == text.len() && countries.contains(&front[..2]));
    let values = account.chars().chain(front.chars()).filter_map(|c| c.to_digit(36));
    has_length && values.fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97) == 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// How many cards and how many IBANs.
    fn count(text: &str) -> (usize, usize) {
        let mut found = Numbers::default();
        let mut scanner = Scanner::new(&mut found);
        scanner.read(text);
        scanner.interrupt();
        (found.cards.len(), found.ibans.len())
    }

    #[test]
    fn numbers_are_found_as_people_write_them() {
        for (text, expected) in [
            ("Card: 4111 1111 1111 1111, 4111-1111-1111-1111 or 4111111111111111.", (1, 0)),
            ("4111\u{A0}1111\r\n1111 – 1111 1228 123", (1, 0)),
            ("{\\rtf1 4111 1111\n> 1111 1111}", (1, 0)),
            ("3782 822463 10005 5555 5555 5555 4444", (2, 0)),
            ("iban de89 3704 0044 0532 0130 00 and GB82WEST12345698765432", (0, 2)),
            (
                "to DE 89 3704 0044 0532 0130 00, IBANGB82WEST12345698765432 or MC5811222000010123456789030",
                (0, 3),
            ),
            ("Visa4111 1111 1111 1111, cc5555555555554444", (2, 0)),
            ("4111\r\n1111\r\n1111\r\n1111", (0, 0)),
            ("4111 1111 1111 1112, DE88 3704 0044 0532 0130 00", (0, 0)),
            ("0.4111111111111111 x4111111111111111 94111111111111111 9400 4111 1111 1111 1111", (0, 0)),
        ] {
            assert_eq!(count(text), expected, "{text}");
        }
    }

    #[test]
    fn full_width_digits_are_read_like_others() {
        assert_eq!(count("４１１１ １１１１ １１１１ １１１１"), (1, 0));
        let mut found = Numbers::default();
        let mut scanner = Scanner::new(&mut found);
        scanner.read(&"１".repeat(1000));
        assert_eq!(scanner.open.text.len(), LONGEST_GROUP + 1);
    }

    /// Run with `--nocapture` to see the figures in docs/rules.md.
    #[test]
    fn other_numbers_seldom_pass() {
        let mut random = fastrand::Rng::with_seed(1);
        for (form, most) in [
            ("+49 ## #### ####", 0),
            ("(###) ###-####", 0),
            ("###-#######-#######", 0),
            ("1Z###AA###########", 0),
            ("94## #### #### #### #### ##", 0),
            ("#### #### ####", 0),
            ("Your order no ######## of 2026-12-1# for ###.## EUR ships as JJD################", 0),
            ("Sent at 2026122#1#3#2#, ref ####-####-##, call 0800 ### #### or +44 20 #### ####", 0),
            ("##############", 60),
            ("###############", 50),
            ("################", 300),
        ] {
            let mut sample =
                || form.chars().map(|c| if c == '#' { random.digit(10) } else { c }).collect::<String>();
            let alarms = (0..10_000).filter(|_| count(&sample()) != (0, 0)).count();
            println!("{form}: {alarms} in 10,000");
            assert!(alarms <= most, "{form}: {alarms}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn no_text_around_a_number_hides_it(before in "[0-9A-Zé .-]{0,60}", after in "\\PC{0,20}") {
            let (cards, ibans) = count(&format!("{before}: 4111 1111 1111 1111 or DE89370400440532013000 {after}"));
            prop_assert!(cards > 0 && ibans > 0);
        }
    }
}
