//! A connection string, as libpq reads it: a URL, or `key=value` pairs. An error quotes no value.

use std::collections::BTreeMap;
use std::time::Duration;

use percent_encoding::percent_decode_str;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SOCKET_FOLDER: &str = "/var/run/postgresql";
/// Keys that the driver takes as they are.
const PASSED_ON: [&str; 12] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "sslnegotiation",
    "channel_binding",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
];
/// Keys that change nothing that we do.
const IGNORED: [&str; 6] = [
    "client_encoding",
    "fallback_application_name",
    "sslcompression",
    "sslsni",
    "krbsrvname",
    "load_balance_hosts",
];

type Pairs = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    Any,
    ReadWrite,
    Primary,
}

#[derive(Debug)]
pub struct Conninfo {
    /// The driver's settings for each host, in the order in which the hosts are written.
    pub hosts: Vec<tokio_postgres::Config>,
    /// The time limit for connecting to each host.
    pub connect_timeout: Duration,
    pub wanted: Wanted,
    pub ssl_mode: SslMode,
    pub root_certificate: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
}

fn decoded(text: &str) -> Result<String, String> {
    percent_decode_str(text).decode_utf8().map(Into::into).map_err(|_| "a % escape is not UTF-8".into())
}

fn pairs_of_url(rest: &str) -> Result<Pairs, String> {
    let (login, rest) = rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = (servers.split(','))
        .map(|server| server.rsplit_once(':').filter(|_| !server.ends_with(']')).unwrap_or((server, "")))
        .map(|(host, port)| (host.trim_matches(['[', ']']), port))
        .unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut pairs = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    for parameter in query.split_terminator('&') {
        pairs.push(match parameter.split_once('=').ok_or("a parameter has no `=`")? {
            ("ssl", "true") => ("sslmode", "require"),
            pair => pair,
        });
    }
    pairs.into_iter().map(|(key, value)| Ok((decoded(key)?, decoded(value)?))).collect()
}

fn pairs_of_words(mut text: &str) -> Result<Pairs, String> {
    let mut pairs = Pairs::new();
    while !text.trim().is_empty() {
        let (key, rest) = text.split_once('=').ok_or("this is neither a URL nor `key=value` pairs")?;
        let quoted = rest.trim_start().strip_prefix('\'');
        let (mut rest, mut value) = (quoted.unwrap_or(rest.trim_start()).chars(), String::new());
        loop {
            match (rest.next(), quoted) {
                (Some('\\'), _) => value.extend(rest.next()),
                (Some('\''), Some(_)) | (None, None) => break,
                (None, Some(_)) => return Err("a quote is not closed".into()),
                (Some(c), None) if c.is_whitespace() => break,
                (Some(c), _) => value.push(c),
            }
        }
        pairs.insert(key.trim().into(), value);
        text = rest.as_str();
    }
    Ok(pairs)
}

/// The driver's settings for each host. `shared` holds what is the same for all.
fn hosts(
    shared: &Pairs,
    names: &str,
    addresses: &str,
    ports: &str,
) -> Result<Vec<tokio_postgres::Config>, String> {
    let count = names.split(',').count().max(addresses.split(',').count());
    if ports.contains(',') && ports.split(',').count() != count {
        return Err("there must be one port, or one for each host".into());
    }
    let host = |index| {
        let [name, address] = [names, addresses].map(|list| list.split(',').nth(index).unwrap_or_default());
        let name = [name, address].into_iter().find(|name| !name.is_empty()).unwrap_or(SOCKET_FOLDER);
        let own =
            [("host", name), ("hostaddr", address), ("port", ports.split(',').nth(index).unwrap_or(ports))];
        let pairs = shared
            .iter()
            .map(|(key, value)| (&**key, &**value))
            .chain(own)
            .filter(|(_, value)| !value.is_empty());
        let words =
            pairs.map(|(key, value)| format!("{key}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'")));
        words.collect::<String>().parse().map_err(|error: tokio_postgres::Error| {
            std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
        })
    };
    (0..count).map(host).collect()
}

impl std::str::FromStr for Conninfo {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text.strip_prefix("postgresql://").or(text.strip_prefix("postgres://"));
        let mut pairs = url.map_or_else(|| pairs_of_words(text), pairs_of_url)?;
        let mut take = |key: &str| pairs.remove(key).filter(|value| !value.is_empty());
        let [root_certificate, certificate, key] = ["sslrootcert", "sslcert", "sslkey"].map(&mut take);
        let ssl_mode = match take("sslmode").as_deref() {
            None if root_certificate.as_deref() == Some("system") => SslMode::VerifyFull,
            Some("disable") => SslMode::Disable,
            None | Some("allow" | "prefer") => SslMode::Prefer,
            Some("require") => SslMode::Require,
            Some("verify-ca") => SslMode::VerifyCa,
            Some("verify-full") => SslMode::VerifyFull,
            Some(_) => {
                return Err("`sslmode` is disable, allow, prefer, require, verify-ca or verify-full".into());
            }
        };
        let wanted = match take("target_session_attrs").as_deref() {
            None | Some("any") => Wanted::Any,
            Some("read-write") => Wanted::ReadWrite,
            Some("primary") => Wanted::Primary,
            Some(_) => {
                return Err(
                    "mail must be written, so `target_session_attrs` is any, read-write or primary".into()
                );
            }
        };
        let connect_timeout = match take("connect_timeout").map(|seconds| seconds.parse::<i32>()) {
            None | Some(Ok(..=0)) => CONNECT_TIMEOUT,
            Some(Ok(seconds)) => Duration::from_secs(seconds.unsigned_abs().into()),
            Some(Err(_)) => return Err("`connect_timeout` is a number of seconds".into()),
        };
        if take("gssencmode").as_deref() == Some("require") {
            return Err("sievegate has no GSSAPI, which `gssencmode` requires".into());
        }
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|key| take(key).unwrap_or_default());
        if let Some(count) = take("keepalives_count") {
            pairs.insert("keepalives_retries".into(), count);
        }
        pairs.retain(|key, _| !IGNORED.contains(&&**key));
        if let Some(key) = pairs.keys().find(|key| !PASSED_ON.contains(&&***key)) {
            // The error names the key only if it is a plain word, since anything else may be a piece of a password.
            let is_word = key.chars().all(|c| c.is_ascii_lowercase() || c == '_');
            return Err(format!(
                "sievegate does not take the parameter `{}`",
                if is_word { key } else { "…" }
            ));
        }
        let handshake = match ssl_mode {
            SslMode::Disable => "disable",
            SslMode::Prefer => "prefer",
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => "require",
        };
        pairs.insert("sslmode".into(), handshake.into());
        let mut hosts = hosts(&pairs, &names, &addresses, &ports)?;
        // libpq uses no TLS on a Unix socket, whatever the mode.
        for host in &mut hosts {
            if matches!(host.get_hosts(), [tokio_postgres::config::Host::Unix(_)]) {
                host.ssl_mode(tokio_postgres::config::SslMode::Disable);
            }
        }
        Ok(Self { hosts, connect_timeout, wanted, ssl_mode, root_certificate, certificate, key })
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_host_has_its_own_port() {
        for text in [
            "postgres://u@a:1,[::1]/d?sslmode=verify-ca",
            "host = a,::1 port=1, user=u dbname='d' sslmode=verify-ca",
        ] {
            let parsed: Conninfo = text.parse().unwrap();
            let ports: Vec<_> = parsed.hosts.iter().map(|host| host.get_ports()).collect();
            assert_eq!((ports, parsed.ssl_mode), (vec![&[1][..], &[]], SslMode::VerifyCa));
            assert_eq!((parsed.hosts[1].get_user(), parsed.hosts[1].get_dbname()), (Some("u"), Some("d")));
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn any_password_arrives_whole(password in "[ -~é]{1,12}", noise in "[a-z='\\\\:/@?&,% ]{0,30}") {
            let url = format!("postgres://u:{}@h/d", utf8_percent_encode(&password, NON_ALPHANUMERIC));
            let words = format!("password='{}' host=h", password.replace('\\', r"\\").replace('\'', r"\'"));
            for text in [url, words] {
                let parsed: Conninfo = text.parse().unwrap();
                prop_assert_eq!(parsed.hosts[0].get_password(), Some(password.as_bytes()));
            }
            let _ = (noise.parse::<Conninfo>(), format!("postgres://{noise}").parse::<Conninfo>());
        }
    }
}
