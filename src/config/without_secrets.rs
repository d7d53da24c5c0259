//! Takes the passwords and keys out of a policy's files, so that a copy of them can be kept.

use super::ListZone;
use super::document::with_strings_changed;

/// Stands where a secret was. It is valid as a password and as a label of a DNS zone, so the file still loads.
pub const SECRET_REMOVED: &str = "secret-removed";

/// The text of `sievegate.toml` without its secrets. A `${NAME}` stays, since it only names a file.
pub fn settings_without_secrets(text: &str) -> String {
    with_strings_changed(text, |key, value| match key {
        ["ldap", "password"] => Some(removed(value).into()),
        ["cluster", "redis" | "sentinels" | "postgres"] => Some(connection_without_password(value)),
        ["protection", "rbl" | "dnswl", ..] => Some(without_zone_keys(value)),
        _ => None,
    })
}

/// The text of a table without the customer's keys that its `dns_verify` callouts hold.
pub fn table_without_secrets(text: &str) -> String {
    let mut follows_callout = false;
    let clean = |line: &str| {
        let has_callout = follows_callout || line.to_ascii_lowercase().contains("dns_verify");
        follows_callout = has_callout && line.trim_end().ends_with('\\');
        if has_callout { without_zone_keys(line) } else { line.into() }
    };
    text.split_inclusive('\n').map(clean).collect()
}

fn removed(secret: &str) -> &str {
    let only_names_a_file = secret.starts_with("${") && secret.find('}') == Some(secret.len() - 1);
    if secret.is_empty() || only_names_a_file { secret } else { SECRET_REMOVED }
}

fn without_zone_keys(text: &str) -> String {
    let is_of_zone = |c: char| c.is_ascii_alphanumeric() || "-_.${}".contains(c);
    let mut clean = text.to_owned();
    for word in text.split(|c| !is_of_zone(c)) {
        // A callout's zone may follow the parts of an address, such as `$3.$2.$1.$0.`.
        let zone = word.trim_start_matches(|c: char| "$.".contains(c) || c.is_ascii_digit());
        let zone = word[..word.len() - zone.len()].rfind('.').map_or(word, |dot| &word[dot + 1..]);
        let parsed = ListZone::new(zone);
        for label in zone.split('.').filter(|label| parsed.is_key(label)) {
            clean = clean.replace(label, removed(label));
        }
    }
    clean
}

/// `text` is a URL, or PostgreSQL's `keyword=value` pairs.
fn connection_without_password(text: &str) -> String {
    let mut text = text.to_owned();
    if let Some(scheme_end) = text.find("://")
        && let Some(at) = text.rfind('@')
        && let Some(colon) = text.get(scheme_end + 3..at).and_then(|login| login.find(':'))
    {
        let password = scheme_end + 3 + colon + 1..at;
        let replacement = removed(&text[password.clone()]).to_owned();
        text.replace_range(password, &replacement);
    }
    let is_url = text.contains("://");
    let (mut clean, mut rest) = (String::new(), &*text);
    while let Some(value) = value_of_next_password(rest) {
        let length = if is_url { value.find('&').unwrap_or(value.len()) } else { length_of_value(value) };
        clean += &rest[..rest.len() - value.len()];
        clean += removed(&value[..length]);
        rest = &value[length..];
    }
    clean + rest
}

/// What follows the next `password=` or `pass=` in `text`.
fn value_of_next_password(text: &str) -> Option<&str> {
    text.match_indices("pass").find_map(|(at, _)| {
        let after_keyword = text[at + "pass".len()..].trim_start_matches("word");
        Some(after_keyword.trim_start().strip_prefix('=')?.trim_start())
    })
}

/// The length of the value that `text` starts with. It may be in single quotes, and a backslash escapes a character.
fn length_of_value(text: &str) -> usize {
    let is_quoted = text.starts_with('\'');
    let mut characters = text.char_indices().skip(usize::from(is_quoted));
    while let Some((at, c)) = characters.next() {
        match c {
            '\\' => drop(characters.next()),
            '\'' if is_quoted => return at + 1,
            _ if c.is_whitespace() && !is_quoted => return at,
            _ => {}
        }
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn only_the_secret_goes() {
        for (settings, clean) in [
            ("ldap.password = 'a b' # why", "ldap.password = \"secret-removed\" # why"),
            ("ldap.password = '${ldap}'", "ldap.password = '${ldap}'"),
            ("cluster.redis = 'redis://:pw@h:1/0'", "cluster.redis = \"redis://:secret-removed@h:1/0\""),
            ("cluster.postgres = 'postgres://u@h:5432/d'", "cluster.postgres = 'postgres://u@h:5432/d'"),
            ("protection.rbl = ['bl.example.net']", "protection.rbl = ['bl.example.net']"),
            ("protection.rbl = ['${k}.zen.dq.example.net']", "protection.rbl = ['${k}.zen.dq.example.net']"),
        ] {
            assert_eq!(settings_without_secrets(settings), clean);
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn no_secret_is_left(
            secret in "[0-9]?[zZ]{3}[a-z0-9]{0,20}",
            form in prop::sample::select(vec![
                "[ldap]\npassword = '''KEY'''",
                "cluster = { postgres = 'host=h password = KEY user=u' }",
                "cluster.postgres = \"password='a \\\\' KEY' user=u\"",
                "cluster.postgres = 'postgres://h/d?password=KEY&user=u'",
                "cluster.sentinels = ['redis://h', 'redis://u:a@KEY@h']",
                "cluster.redis = 'unix:///r.sock?pass=KEY'",
                "protection.rbl = [{ zone = 'KEY.zen.dq.example.net' }, 'KEY.zen.dq.example.net=127.0.0.2']",
            ]),
        ) {
            let clean = settings_without_secrets(&form.replace("KEY", &secret));
            prop_assert!(!clean.contains(&secret) && clean.parse::<toml::Table>().is_ok(), "{clean}");
            let table = format!(" * $[dns_verify,dns_verify, \\\n $3.$2.$1.$0.{secret}.zen.dq.example.net]\n");
            prop_assert!(!table_without_secrets(&table).contains(&secret));
        }
    }
}
