//! The URLs and logical names by which Messaging Server and PMDF point to a file or to the directory.

/// `ldap:` and `ssrd:` URLs both stand for the entries under `[ldap]`.
pub fn names_directory(source: &str) -> bool {
    source
        .split_once(':')
        .is_some_and(|(scheme, _)| ["ldap", "ldaps", "ssrd"].contains(&&*scheme.to_lowercase()))
}

/// Strips a prefix such as `file:` or `IMTA_TABLE:`. Messaging Server and PMDF name a file by a URL, and the
/// configuration's folder by a logical name.
pub fn without_url_scheme(path: &str) -> &str {
    let mut rest = path;
    for prefix in ["file://", "file:", "/IMTA_TABLE:", "/PMDF_TABLE:", "IMTA_TABLE:", "PMDF_TABLE:"] {
        if let Some((start, after)) = rest.split_at_checked(prefix.len())
            && start.eq_ignore_ascii_case(prefix)
        {
            rest = after;
        }
    }
    rest
}
